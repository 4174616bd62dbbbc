/*
 * scan.c
 *	  The access method's scan functions: handing a cursor's rows to the
 *	  executor.
 *
 * Between calls a scan holds no lock on a page and no pin on a leaf.  A scan of
 * a table keeps the metapage pinned until its end, and may pin an interlock
 * page (core/storage/interlock.h).
 */
#include "postgres.h"

#include "access/relscan.h"
#include "access/xact.h"
#include "pgstat.h"
#include "utils/memutils.h"

#include "kbtree/am.h"
#include "kbtree/kbtree.h"
#include "kbtree/scan/scan.h"
#include "kbtree/tree/tree.h"

typedef enum ScanPhase
{
	SCAN_UNPREPARED,
	SCAN_OUTSIDE, /* before the first row or after the last */
	SCAN_ON_ITEM,
	SCAN_SKIPPING /* on an item, and bound for the cursor's target */
} ScanPhase;

typedef struct KbScan
{
	ScanPhase phase;
	int direction; /* of the last fetch */
	CycleGuard guard;
	MemoryContext context; /* holds the search */
	TupleMaker *maker;
	Buffer meta; /* pinned once the scan has entered the interlock */
	Interlock interlock;
	Batch *marked; /* NULL if the mark is outside */
	int marked_item;
	Batch *batches[2]; /* the second is for moving on from the marked one */
	Cursor cursor;
} KbScan;

/* ambeginscan: allocate a scan.  Its keys come with kbtree_rescan. */
IndexScanDesc
kbtree_begin_scan(Relation index, int nkeys, int norderbys)
{
	IndexScanDesc desc = RelationGetIndexScan(index, nkeys, norderbys);
	KbScan *scan = palloc(sizeof(KbScan));

	memset(scan, 0, offsetof(KbScan, cursor));
	scan->context = AllocSetContextCreate(CurrentMemoryContext, "kbtree search",
										  ALLOCSET_DEFAULT_SIZES);
	scan->cursor.scan = desc;
	scan->cursor.slice = NULL;
	scan->cursor.tree = kb_checked_tree(index);
	desc->opaque = scan;
	desc->xs_itupdesc = RelationGetDescr(index);
	return desc;
}

/* Kill the entries found dead.  Call it before the cursor leaves its batch. */
static inline void
leave_batch(KbScan *scan)
{
	Batch *batch = scan->cursor.batch;

	if (scan->phase < SCAN_ON_ITEM || batch->ndead == 0)
		return;
	batch_kill(batch, &scan->interlock, scan->meta);
	batch->ndead = 0;
}

/*
 * amrescan: start again, with new keys if there are any.  They are read at the
 * first fetch.
 */
void
kbtree_rescan(IndexScanDesc desc, ScanKey keys, int nkeys, ScanKey orderbys,
			  int norderbys)
{
	KbScan *scan = desc->opaque;

	leave_batch(scan);
	if (keys && desc->numberOfKeys > 0)
		memcpy(desc->keyData, keys, desc->numberOfKeys * sizeof(ScanKeyData));
	scan->phase = SCAN_UNPREPARED;
	scan->marked = NULL;
}

/* amendscan: release the scan's pins and memory. */
void
kbtree_end_scan(IndexScanDesc desc)
{
	KbScan *scan = desc->opaque;

	leave_batch(scan);
	interlock_leave(&scan->interlock, &scan->meta);
	for (int i = 0; i < 2 && scan->batches[i]; i++)
		pfree(scan->batches[i]);
	if (scan->cursor.slice)
		pfree(scan->cursor.slice);
	if (scan->maker)
		pfree(scan->maker);
	MemoryContextDelete(scan->context);
	pfree(scan);
}

/* A bitmap scan has no table, and no need of the interlock. */
static void
enter_interlock(IndexScanDesc desc, KbScan *scan)
{
	if (desc->heapRelation == NULL)
		return;
	interlock_enter(&scan->interlock, desc,
					store_lock_meta(&scan->cursor.tree->store,
									BUFFER_LOCK_SHARE, &scan->meta));
	LockBuffer(scan->meta, BUFFER_LOCK_UNLOCK);
}

/*
 * A serializable scan locks its keys, if its conditions name them.  Any other
 * locks the leaves as it reads them, as a B-tree's does.
 */
static void
lock_predicate(IndexScanDesc desc, Cursor *cursor)
{
	const KeySearch *keys = &cursor->search.keys;

	cursor->locks_leaves =
		IsolationIsSerializable() && !predicate_covers_keys(keys);
	if (!cursor->locks_leaves)
		predicate_lock_keys(desc->indexRelation, keys, desc->xs_snapshot);
}

/* Read the keys and enter the VACUUM interlock, at the first fetch. */
static void
prepare(IndexScanDesc desc, KbScan *scan)
{
	const KbTree *tree = scan->cursor.tree;
	MemoryContext old =
		MemoryContextSwitchTo(MemoryContextGetParent(scan->context));

	if (desc->xs_want_itup && scan->maker == NULL)
		scan->maker = tuple_maker_create(tree);
	MemoryContextReset(scan->context);
	MemoryContextSwitchTo(scan->context);
	search_begin(&scan->cursor.search, tree, desc->keyData, desc->numberOfKeys);
	lock_predicate(desc, &scan->cursor);
	MemoryContextSwitchTo(old);

	scan->cursor.search.skips_killed = desc->ignore_killed_tuples;

	enter_interlock(desc, scan);
	pgstat_count_index_scan(desc->indexRelation);
	desc->xs_recheck = scan->cursor.search.keys.recheck;
	scan->phase = SCAN_OUTSIDE;
	scan->direction = 0;
}

/* A batch that may be overwritten */
static Batch *
unmarked_batch(KbScan *scan)
{
	Batch **batch =
		&scan->batches[scan->marked && scan->marked == scan->batches[0]];

	if (*batch == NULL)
		*batch = MemoryContextAlloc(MemoryContextGetParent(scan->context),
									sizeof(Batch));
	return *batch;
}

/* Make the cursor's batch, new or returned to, ready for its rows to go out. */
static void
enter_batch(IndexScanDesc desc, KbScan *scan)
{
	Batch *batch = scan->cursor.batch;

	if (!desc->xs_want_itup)
		return;
	tuple_maker_reset(scan->maker);
	if (!batch->screened)
		batch->screened =
			interlock_screen(&scan->interlock, desc, &scan->cursor.tree->store,
							 scan->meta, batch->tids, batch->matches.count);
}

static bool
next_batch(IndexScanDesc desc, KbScan *scan, int direction)
{
	Cursor *cursor = &scan->cursor;
	bool found;

	leave_batch(scan);
	if (scan->phase == SCAN_UNPREPARED)
		prepare(desc, scan);
	else if (!BufferIsValid(scan->meta))
		enter_interlock(desc, scan);
	if (direction != scan->direction)
		scan->guard = (CycleGuard){0};

	if (scan->phase == SCAN_OUTSIDE)
		found = cursor_start(cursor, unmarked_batch(scan), direction);
	else if (scan->phase == SCAN_SKIPPING)
		found = cursor_seek(cursor, unmarked_batch(scan), direction);
	else
		found = cursor_next_batch(cursor, unmarked_batch(scan), direction);
	scan->phase = found ? SCAN_ON_ITEM : SCAN_OUTSIDE;
	scan->direction = found ? direction : 0;
	if (found)
	{
		cycle_guard_step(&scan->guard, cursor->tree, cursor->batch->trie.block);
		enter_batch(desc, scan);
	}
	else if (scan->marked == NULL)
		interlock_leave(&scan->interlock, &scan->meta);
	return found;
}

/*
 * amgettuple: return the next match in either direction, or false at the end.
 * Passes over the TIDs that interlock_screen has made invalid.
 */
bool
kbtree_get_tuple(IndexScanDesc desc, ScanDirection way)
{
	KbScan *scan = desc->opaque;
	Cursor *cursor = &scan->cursor;
	int direction = ScanDirectionIsBackward(way) ? -1 : 1;

	if (unlikely(desc->kill_prior_tuple) && scan->phase == SCAN_ON_ITEM &&
		cursor->batch->ndead < MAX_ITEMS)
		cursor->batch->dead[cursor->batch->ndead++] = cursor->item;
	do
	{
		if (likely(scan->phase == SCAN_ON_ITEM) &&
			(unsigned) (cursor->item + direction) <
				(unsigned) cursor->batch->matches.count)
			cursor->item += direction;
		else if (!next_batch(desc, scan, direction))
			return false;
	} while (unlikely(!ItemPointerIsValid(&cursor->batch->tids[cursor->item])));

	desc->xs_heaptid = cursor->batch->tids[cursor->item];
	if (desc->xs_want_itup)
		desc->xs_itup = tuple_of_item(scan->maker, cursor->batch, cursor->item);
	return true;
}

/* amgetbitmap: add all matches to a bitmap, and return how many there are. */
int64
kbtree_get_bitmap(IndexScanDesc desc, TIDBitmap *bitmap)
{
	KbScan *scan = desc->opaque;
	int64 count = 0;

	while (next_batch(desc, scan, 1))
	{
		Batch *batch = scan->cursor.batch;

		tbm_add_tuples(bitmap, batch->tids, batch->matches.count,
					   desc->xs_recheck);
		count += batch->matches.count;
	}
	return count;
}

/* ammarkpos: remember the current row.  Its batch is kept, not read again. */
void
kbtree_mark_position(IndexScanDesc desc)
{
	KbScan *scan = desc->opaque;

	scan->marked = scan->phase == SCAN_ON_ITEM ? scan->cursor.batch : NULL;
	scan->marked_item = scan->marked ? scan->cursor.item : 0;
}

/* amrestrpos: go back to the marked row. */
void
kbtree_restore_position(IndexScanDesc desc)
{
	KbScan *scan = desc->opaque;

	leave_batch(scan);
	scan->guard = (CycleGuard){0};
	if (scan->marked == NULL)
	{
		scan->phase = Min(scan->phase, SCAN_OUTSIDE);
		return;
	}
	scan->phase = SCAN_ON_ITEM;
	scan->cursor.item = scan->marked_item;
	if (scan->cursor.batch != scan->marked)
	{
		scan->cursor.batch = scan->marked;
		enter_batch(desc, scan);
	}
}

/* Fill in the row that a scan returned last, and give its type. */
const RowType *
kbtree_current_row(IndexScanDesc desc, Row *row)
{
	const Cursor *cursor = &((KbScan *) desc->opaque)->cursor;

	Assert(((KbScan *) desc->opaque)->phase == SCAN_ON_ITEM);
	item_row(&cursor->batch->trie, cursor->batch->matches.items[cursor->item],
			 row);
	return cursor->tree->leaf;
}

/*
 * Have a scan leave out the other rows whose first columns equal those of the
 * row that it returned last.  It must keep its direction.
 */
void
kbtree_skip(IndexScanDesc desc, int ncolumns)
{
	KbScan *scan = desc->opaque;

	Assert(scan->phase == SCAN_ON_ITEM);
	if (!cursor_skip(&scan->cursor, ncolumns, scan->direction))
		scan->phase = SCAN_SKIPPING;
}
