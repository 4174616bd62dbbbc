/*
 * scan.c
 *	  Index, index-only and bitmap scans, as the executor sees them.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "pgstat.h"
#include "utils/memutils.h"

#include "mvbt/am.h"
#include "mvbt/scan.h"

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

void
mvbt_rescan(IndexScanDesc desc, ScanKey keys, int nkeys, ScanKey orderbys,
			int norderbys)
{
	Scan *scan = desc->opaque;

	if (keys && desc->numberOfKeys > 0)
		memmove(desc->keyData, keys, desc->numberOfKeys * sizeof(ScanKeyData));
	scan->started = false;
}

static void
start(Scan *scan)
{
	IndexScanDesc desc = scan->desc;
	MemoryContext old;

	pgstat_count_index_scan(desc->indexRelation);
	compat_count_search(desc);
	MemoryContextReset(scan->context);
	scan->batch = (Batch){0};
	scan->npending = 0;
	scan->tuple_room = 0;
	scan->may_lack_start = false;

	old = MemoryContextSwitchTo(scan->context);
	search_prepare(&scan->search, scan->mvbt.layout, desc->keyData,
				   desc->numberOfKeys);
	desc->xs_recheck = scan->search.keys.recheck || scan->search.time.recheck;
	scan->wants_rows = desc->xs_want_itup || scan->search.order != 0;
	scan_start(scan);
	scan->ordered =
		scan->search.order != 0
			? ordered_begin(scan, scan_order_decode(scan->search.order))
			: NULL;
	MemoryContextSwitchTo(old);
	scan->started = true;
}

/* Get the next batch that has rows; false at the end. */
static bool
next_batch(Scan *scan)
{
	MemoryContext old;
	bool found;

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
	return found;
}

/* As index_form_tuple would, but in one place for all rows of a scan. */
static IndexTuple
form_tuple(Scan *scan, const Row *row)
{
	TupleDesc desc = scan->desc->xs_itupdesc;
	Datum values[INDEX_MAX_KEYS];
	bool is_null[INDEX_MAX_KEYS];
	int64 range[PERIOD_RANGE_SIZE / sizeof(int64)];
	uint16 info = 0;
	uint16 unused = 0;
	Size offset;
	Size size;

	mvbt_deform_row(scan->mvbt.layout, row, values, is_null, range);
	for (int i = 0; i < desc->natts; i++)
		info |= is_null[i] ? INDEX_NULL_MASK : 0;
	offset = IndexInfoFindDataOffset(info);
	size = offset + heap_compute_data_size(desc, values, is_null);
	if (size > scan->tuple_room)
	{
		scan->tuple_room = 2 * size;
		scan->tuple = MemoryContextAlloc(scan->context, scan->tuple_room);
	}

	memset(scan->tuple, 0, size);
	heap_fill_tuple(desc, values, is_null, (char *) scan->tuple + offset,
					size - offset, &unused,
					info != 0 ? (bits8 *) (scan->tuple + 1) : NULL);
	scan->tuple->t_info = info | INDEX_VAR_MASK | (size & INDEX_SIZE_MASK);
	return scan->tuple;
}

bool
mvbt_get_tuple(IndexScanDesc desc, ScanDirection direction)
{
	Scan *scan = desc->opaque;
	Batch *batch = &scan->batch;

	do
	{
		if (!scan->started || batch->next == batch->count)
		{
			if (!next_batch(scan))
			{
				gate_leave(&scan->gate);
				return false;
			}
			gate_screen(&scan->gate, desc, &scan->mvbt.store, scan->meta,
						batch->tids, batch->count);
		}
		desc->xs_heaptid = batch->tids[batch->next++];
	} while (!ItemPointerIsValid(&desc->xs_heaptid));

	if (desc->xs_want_itup)
		desc->xs_itup = form_tuple(scan, row_at(scan->mvbt.layout->leaf,
												batch->rows, batch->next - 1));
	return true;
}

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

void
mvbt_end_scan(IndexScanDesc desc)
{
	Scan *scan = desc->opaque;

	gate_leave(&scan->gate);
	if (BufferIsValid(scan->meta))
		ReleaseBuffer(scan->meta);
	MemoryContextDelete(scan->context);
	pfree(scan);
}
