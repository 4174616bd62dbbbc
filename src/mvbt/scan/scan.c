/*
 * scan.c
 *	  Index, index-only and bitmap scans, as the executor sees them.
 */
#include "postgres.h"

#include "pgstat.h"
#include "utils/memutils.h"

#include "mvbt/am.h"
#include "mvbt/scan/scan.h"

/* ambeginscan.  Nothing is read until the first row is asked for. */
IndexScanDesc
mvbt_begin_scan(Relation index, int nkeys, int norderbys)
{
	IndexScanDesc desc = RelationGetIndexScan(index, nkeys, norderbys);
	Scan *scan = palloc0(sizeof(Scan));

	scan->desc = desc;
	mvbt_open(&scan->mvbt, NULL, index);
	scan->context = AllocSetContextCreate(CurrentMemoryContext, "mvbt scan",
										  ALLOCSET_DEFAULT_SIZES);
	desc->xs_itupdesc = RelationGetDescr(index);
	desc->opaque = scan;
	return desc;
}

/* amrescan: start again, with new keys if any are given. */
void
mvbt_rescan(IndexScanDesc desc, ScanKey keys, int nkeys, ScanKey orderbys,
			int norderbys)
{
	Scan *scan = desc->opaque;

	scan_kill(scan);
	if (keys && desc->numberOfKeys > 0)
		memmove(desc->keyData, keys, desc->numberOfKeys * sizeof(ScanKeyData));
	scan->started = false;
}

/* Prepare the search, and read the metapage and the heads. */
static void
start(Scan *scan)
{
	IndexScanDesc desc = scan->desc;
	MemoryContext old;

	pgstat_count_index_scan(desc->indexRelation);
	compat_count_search(desc);
	MemoryContextReset(scan->context);
	scan->batch = (Batch){0};
	scan->stack_size = 0;
	scan->may_lack_start = false;

	old = MemoryContextSwitchTo(scan->context);
	search_prepare(&scan->search, scan->mvbt.layout, desc->keyData,
				   desc->numberOfKeys);
	scan->search.skips_killed = desc->ignore_killed_tuples;
	desc->xs_recheck = scan->search.keys.recheck || scan->search.time.recheck;
	scan->wants_rows = desc->xs_want_itup || scan->search.order != 0;
	if (scan->mvbt.layout->nkeys > 0)
		predicate_lock_keys(desc->indexRelation, &scan->search.keys,
							desc->xs_snapshot);
	else
		predicate_lock_time(desc->indexRelation, &scan->search.time,
							desc->xs_snapshot);
	if (desc->parallel_scan)
		scan_prepare_parallel(scan);
	scan_start(scan);
	if (desc->parallel_scan)
		scan_join_parallel(scan);
	scan->ordered =
		scan->search.order != 0
			? ordered_begin(scan, scan_order_decode(scan->search.order))
			: NULL;
	MemoryContextSwitchTo(old);
	scan->started = true;
	scan->nstarts++;
}

/* Get the next batch that has rows; false at the end. */
static bool
next_batch(Scan *scan)
{
	MemoryContext old;
	bool found;

	scan_kill(scan);
	if (!scan->started)
	{
		start(scan);
		if (scan->batch.count > 0)
			return true;
	}
	old = MemoryContextSwitchTo(scan->context);
	found =
		scan->ordered ? ordered_next(scan->ordered) : scan_read_next_leaf(scan);
	MemoryContextSwitchTo(old);
	if (!found)
		interlock_leave(&scan->interlock, &scan->meta);
	return found;
}

/*
 * amgettuple: return the next row; scans only go forward.  Between calls the
 * scan holds no lock.  Until its end it pins the metapage, and perhaps an
 * interlock page.
 */
bool
mvbt_get_tuple(IndexScanDesc desc, ScanDirection direction)
{
	Scan *scan = desc->opaque;
	Batch *batch = &scan->batch;

	if (desc->kill_prior_tuple)
		scan_note_dead(scan);
	do
	{
		if (!scan->started || batch->next == batch->count)
		{
			if (!next_batch(scan))
				return false;
			interlock_screen(&scan->interlock, desc, &scan->mvbt.store,
							 scan->meta, batch->tids, batch->count);
		}
		desc->xs_heaptid = batch->tids[batch->next++];
	} while (!ItemPointerIsValid(&desc->xs_heaptid));

	if (desc->xs_want_itup)
		desc->xs_itup =
			scan_form_tuple(scan, row_at(scan->mvbt.layout->leaf, batch->rows,
										 batch->next - 1));
	else if (desc->heapRelation)
		prefetch_rows(&scan->prefetch, desc->heapRelation, batch->tids,
					  batch->count, batch->next - 1);
	return true;
}

/* amgetbitmap: add all matching TIDs to the bitmap, and return their number. */
int64
mvbt_get_bitmap(IndexScanDesc desc, TIDBitmap *bitmap)
{
	Scan *scan = desc->opaque;
	int64 count = 0;

	while (next_batch(scan))
	{
		tbm_add_tuples(bitmap, scan->batch.tids, scan->batch.count,
					   desc->xs_recheck);
		count += scan->batch.count;
	}
	return count;
}

/* amendscan: kill the rows noted as dead, and release all pins and memory. */
void
mvbt_end_scan(IndexScanDesc desc)
{
	Scan *scan = desc->opaque;

	scan_kill(scan);
	interlock_leave(&scan->interlock, &scan->meta);
	if (scan->tuple)
		pfree(scan->tuple);
	if (scan->cache)
		directory_cache_free(scan->cache);
	MemoryContextDelete(scan->context);
	pfree(scan);
}
