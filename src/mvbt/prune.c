/*
 * prune.c
 *	  Leaving dead rows out of a new run, or of a full leaf of the head.
 *
 * Closing a version is an UPDATE.  It leaves the old entry behind, with no end,
 * and every later search for that key would find it until VACUUM came.  So
 * whenever rows are rewritten anyway, we look up the likely ones in the table
 * and drop those that no snapshot can see.
 */
#include "postgres.h"

#include "access/tableam.h"
#include "access/visibilitymap.h"
#include "access/xlog.h"
#include "catalog/index.h"
#include "miscadmin.h"
#include "utils/snapmgr.h"

#include "mvbt/prune.h"

/*
 * table_index_delete_tuples takes no more TIDs than an index page holds.
 */
#define HORIZON_BATCH 256

static inline int
compare_candidates(DeadCandidate *a, DeadCandidate *b)
{
	int64 x = itemptr_encode(&a->tid);
	int64 y = itemptr_encode(&b->tid);

	return (x > y) - (x < y);
}

#define ST_SORT sort_candidates
#define ST_ELEMENT_TYPE DeadCandidate
#define ST_COMPARE(a, b) compare_candidates(a, b)
#define ST_CHECK_FOR_INTERRUPTS
#define ST_SCOPE static
#define ST_DEFINE
#include "lib/sort_template.h"

static int
find_candidates(const Mvbt *mvbt, const Row *rows, int nrows, Pruning pruning,
				DeadCandidate *candidates)
{
	const Layout *layout = mvbt->layout;
	int end = leaf_column(layout, LEAF_END);
	int64 open_end = PG_INT64_MIN;
	int count = 0;

	/* Whatever stands for "no end" in this table is the greatest end. */
	for (int i = 0; pruning == PRUNE_OPEN && i < nrows; i++)
		open_end = Max(open_end, row_int(row_at(layout->leaf, rows, i), end));
	for (int i = 0; i < nrows; i++)
	{
		const Row *row = row_at(layout->leaf, rows, i);

		if (row_int(row, end) >= open_end)
			candidates[count++] =
				(DeadCandidate){row_tid(mvbt, row, InvalidBlockNumber), i};
	}
	return count;
}

/*
 * Look candidates up in the table, and move those whose whole HOT chain is dead
 * to everyone to the front, in TID order.  Returns how many they are.  Locks
 * the table's pages, one at a time.
 */
int
filter_dead_candidates(Relation heap, DeadCandidate *candidates, int count)
{
	IndexFetchTableData *fetch = table_index_fetch_begin(heap);
	TupleTableSlot *slot = table_slot_create(heap, NULL);
	Buffer map = InvalidBuffer;
	SnapshotData not_vacuumable = {0};
	int ndead = 0;

	Assert(heap != NULL);
	sort_candidates(candidates, count);
	InitNonVacuumableSnapshot(not_vacuumable, GlobalVisTestFor(heap));
	for (int i = 0; i < count; i++)
	{
		ItemPointerData tid = candidates[i].tid;
		bool call_again = false;

		CHECK_FOR_INTERRUPTS();
		if (!VM_ALL_VISIBLE(heap, ItemPointerGetBlockNumber(&tid), &map) &&
			!table_index_fetch_tuple(fetch, &tid, &not_vacuumable, slot,
									 &call_again, NULL))
			candidates[ndead++] = candidates[i];
	}
	if (BufferIsValid(map))
		ReleaseBuffer(map);
	ExecDropSingleTupleTableSlot(slot);
	table_index_fetch_end(fetch);
	return ndead;
}

/*
 * A standby's snapshots may still see these rows, so log a recovery conflict
 * with the newest XID that deleted one.  The table tells us that XID as it does
 * for a B-tree's deletion of entries known to be dead.
 */
static void
log_conflict(const Mvbt *mvbt, const DeadCandidate *dead, int count)
{
	TransactionId newest = InvalidTransactionId;

	for (int done = 0; done < count; done += HORIZON_BATCH)
	{
		TM_IndexDelete tids[HORIZON_BATCH];
		TM_IndexStatus states[HORIZON_BATCH];
		TM_IndexDeleteOp batch = {.irel = mvbt->index,
								  .ndeltids = Min(count - done, HORIZON_BATCH),
								  .deltids = tids,
								  .status = states};
		TransactionId horizon;

		for (int i = 0; i < batch.ndeltids; i++)
		{
			tids[i] = (TM_IndexDelete){dead[done + i].tid, i};
			states[i] =
				(TM_IndexStatus){.idxoffnum = i + 1, .knowndeletable = true};
		}
		horizon = table_index_delete_tuples(mvbt->heap, &batch);
		if (TransactionIdFollows(horizon, newest))
			newest = horizon;
	}
	if (TransactionIdIsNormal(newest))
	{
		FullTransactionId horizon = ReadNextFullTransactionId();

		horizon.value -= (uint32) (XidFromFullTransactionId(horizon) - newest);
		log_snapshot_conflict(mvbt->index, horizon);
	}
}

/*
 * Take the dead candidates out of the rows, and return how many rows are left.
 */
static int
remove_dead(const Mvbt *mvbt, Row *rows, int nrows, DeadCandidate *candidates,
			int count)
{
	const RowType *type = mvbt->layout->leaf;
	Bitmapset *gone;
	int nkept = 0;

	if (count == 0)
		return nrows;
	count = filter_dead_candidates(mvbt->heap, candidates, count);
	if (count == 0)
		return nrows;
	if (RelationNeedsWAL(mvbt->index) && XLogStandbyInfoActive())
		log_conflict(mvbt, candidates, count);

	gone = bms_make_singleton(nrows);
	for (int i = 0; i < count; i++)
		gone = bms_add_member(gone, candidates[i].position);
	for (int i = 0; i < nrows; i++)
		if (!bms_is_member(i, gone))
			memmove(row_at(type, rows, nkept++), row_at(type, rows, i),
					row_size(type));
	bms_free(gone);
	return nkept;
}

/*
 * Take dead rows out of an array of leaf rows, keeping the order of the rest.
 * Returns how many are left.  Needs the heap open, unless it's PRUNE_NONE.
 */
int
prune_rows(const Mvbt *mvbt, Row *rows, int nrows, Pruning pruning)
{
	DeadCandidate *candidates;

	if (pruning == PRUNE_NONE || nrows == 0)
		return nrows;
	candidates = MemoryContextAllocHuge(CurrentMemoryContext,
										nrows * sizeof(DeadCandidate));
	nrows =
		remove_dead(mvbt, rows, nrows, candidates,
					find_candidates(mvbt, rows, nrows, pruning, candidates));
	pfree(candidates);
	return nrows;
}

/*
 * The head's BlinkPruner; the argument is the Mvbt.
 *
 * An update that closes a version, or changes other columns, leaves two
 * neighbours with one key and one start.  The old one is that which ends later,
 * or either if they end together.  A key that changes all the time would fill
 * the head with such rows, and each search for it would visit them.
 */
int
prune_head_leaf(const void *argument, Row *rows, int nrows)
{
	const Mvbt *mvbt = argument;
	const Layout *layout = mvbt->layout;
	int end = leaf_column(layout, LEAF_END);
	DeadCandidate *candidates = palloc(nrows * sizeof(DeadCandidate));
	int count = 0;

	for (int first = 0, next; first < nrows; first = next)
	{
		const Row *leader = row_at(layout->leaf, rows, first);
		int64 latest = row_int(leader, end);

		for (next = first + 1; next < nrows; next++)
		{
			const Row *row = row_at(layout->leaf, rows, next);

			if (row_int(row, layout->nkeys + LEAF_START) !=
					row_int(leader, layout->nkeys + LEAF_START) ||
				mvbt_compare_keys(layout, row, 0, leader, 0) != 0)
				break;
			latest = Max(latest, row_int(row, end));
		}
		for (int i = first; i < next && next > first + 1; i++)
			if (row_int(row_at(layout->leaf, rows, i), end) == latest)
				candidates[count++] =
					(DeadCandidate){row_tid(mvbt, row_at(layout->leaf, rows, i),
											InvalidBlockNumber),
									i};
	}
	return remove_dead(mvbt, rows, nrows, candidates, count);
}
