/*
 * prune.c
 *	  Leaving dead rows out of a new run, or of a full leaf of the head.
 *
 * Closing a version is an update: it leaves an entry with no end behind, which
 * every later search for that key would find until VACUUM came.  We drop such
 * entries whenever rows are rewritten anyway.
 */
#include "postgres.h"

#include "access/tableam.h"
#include "access/visibilitymap.h"
#include "access/xlog.h"
#include "catalog/index.h"
#include "miscadmin.h"
#include "utils/snapmgr.h"

#include "core/storage/storage.h"
#include "mvbt/run/run.h"

/* The table takes no more TIDs at once than an index page would hold. */
#define HORIZON_BATCH 256

static inline int
compare_suspects(Suspect *a, Suspect *b)
{
	int64 x = itemptr_encode(&a->tid);
	int64 y = itemptr_encode(&b->tid);

	return (x > y) - (x < y);
}

#define ST_SORT sort_suspects
#define ST_ELEMENT_TYPE Suspect
#define ST_COMPARE(a, b) compare_suspects(a, b)
#define ST_CHECK_FOR_INTERRUPTS
#define ST_SCOPE static
#define ST_DEFINE
#include "lib/sort_template.h"

static int
find_suspects(const Mvbt *mvbt, const Strip *strip, Pruning pruning,
			  Suspect *suspects)
{
	const Layout *layout = mvbt->layout;
	int end = leaf_column(layout, LEAF_END);
	int64 open_end = PG_INT64_MIN;
	int count = 0;

	/* Whatever stands for "no end" in this table is the greatest end. */
	for (int i = 0; pruning == PRUNE_OPEN && i < strip->nrows; i++)
		open_end =
			Max(open_end, row_int(row_at(layout->leaf, strip->rows, i), end));
	for (int i = 0; i < strip->nrows; i++)
	{
		const Row *row = row_at(layout->leaf, strip->rows, i);

		if (row_int(row, end) >= open_end)
			suspects[count++] =
				(Suspect){row_tid(mvbt, row, InvalidBlockNumber), i};
	}
	return count;
}

/* Keep the suspects whose whole HOT chain is dead to everyone, in TID order. */
int
keep_dead(Relation heap, Suspect *suspects, int count)
{
	IndexFetchTableData *fetch = table_index_fetch_begin(heap);
	TupleTableSlot *slot = table_slot_create(heap, NULL);
	Buffer map = InvalidBuffer;
	SnapshotData not_vacuumable = {0};
	int ndead = 0;

	sort_suspects(suspects, count);
	InitNonVacuumableSnapshot(not_vacuumable, GlobalVisTestFor(heap));
	for (int i = 0; i < count; i++)
	{
		ItemPointerData tid = suspects[i].tid;
		bool call_again = false;

		CHECK_FOR_INTERRUPTS();
		if (!VM_ALL_VISIBLE(heap, ItemPointerGetBlockNumber(&tid), &map) &&
			!table_index_fetch_tuple(fetch, &tid, &not_vacuumable, slot,
									 &call_again, NULL))
			suspects[ndead++] = suspects[i];
	}
	if (BufferIsValid(map))
		ReleaseBuffer(map);
	ExecDropSingleTupleTableSlot(slot);
	table_index_fetch_end(fetch);
	return ndead;
}

/* A standby's snapshots may still see these rows. */
static void
log_conflict(const Mvbt *mvbt, const Suspect *dead, int count)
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

/* Take the dead among the suspects out of the rows. */
static void
remove_dead(const Mvbt *mvbt, Strip *strip, Suspect *suspects, int count)
{
	const RowType *type = mvbt->layout->leaf;
	Bitmapset *gone;
	int nkept = 0;

	if (count == 0)
		return;
	count = keep_dead(mvbt->heap, suspects, count);
	if (count == 0)
		return;
	if (RelationNeedsWAL(mvbt->index) && XLogStandbyInfoActive())
		log_conflict(mvbt, suspects, count);

	gone = bms_make_singleton(strip->nrows);
	for (int i = 0; i < count; i++)
		gone = bms_add_member(gone, suspects[i].rank);
	for (int i = 0; i < strip->nrows; i++)
		if (!bms_is_member(i, gone))
			memmove(row_at(type, strip->rows, nkept++),
					row_at(type, strip->rows, i), row_size(type));
	strip->nrows = nkept;
	bms_free(gone);
}

void
prune_strip(const Mvbt *mvbt, Strip *strip, Pruning pruning)
{
	Suspect *suspects;

	if (pruning == PRUNE_NONE || strip->nrows == 0)
		return;
	suspects = MemoryContextAllocHuge(CurrentMemoryContext,
									  strip->nrows * sizeof(Suspect));
	remove_dead(mvbt, strip, suspects,
				find_suspects(mvbt, strip, pruning, suspects));
	pfree(suspects);
}

/*
 * A BlinkPruner.  An update that closes a version, or changes other columns,
 * leaves two neighbours with one key and one start, of which the one that ends
 * later, or else either, is the old.  A key that changes all the time would
 * otherwise fill the head with those, and each search for it would visit them.
 */
int
prune_head_leaf(const void *argument, Row *rows, int nrows)
{
	const Mvbt *mvbt = argument;
	const Layout *layout = mvbt->layout;
	int end = leaf_column(layout, LEAF_END);
	Suspect *suspects = palloc(nrows * sizeof(Suspect));
	Strip strip = {rows, nrows};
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
				suspects[count++] =
					(Suspect){row_tid(mvbt, row_at(layout->leaf, rows, i),
									  InvalidBlockNumber),
							  i};
	}
	remove_dead(mvbt, &strip, suspects, count);
	return strip.nrows;
}
