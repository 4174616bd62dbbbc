/*
 * versions.c
 *	  Dropping the dead versions of a key, without waiting for VACUUM.
 *
 * An update that leaves the key alone adds another entry for it.  Those would
 * split pages for nothing, and a unique check would visit them all.  So when
 * such an insert folds a leaf, we ask the table about the keys that repeat.
 * The table decides how much to look, as it does for a B-tree.
 *
 * A scan may still hold these TIDs.  They stay harmless until VACUUM frees
 * them, which it does only after waiting at the gate.
 */
#include "postgres.h"

#include "access/tableam.h"

#include "core/wal.h"
#include "kbtree/tree.h"

static bool
repeats_key(const Draft *draft, int row)
{
	return row < draft_entries(draft) &&
		   draft->shared[row] == draft->tree->nkeys;
}

/*
 * List the rows that share their key.  Those with the newest row's promise
 * most.
 */
static void
list_repeats(const Draft *draft, int newest, TM_IndexDeleteOp *request)
{
	const int64 *tids = draft->columns[draft->tree->nkeys].cells;
	int first = newest;
	int last = newest;

	while (repeats_key(draft, first))
		first--;
	while (repeats_key(draft, last + 1))
		last++;
	for (int row = 0; row < draft_entries(draft); row++)
	{
		TM_IndexDelete *entry = &request->deltids[request->ndeltids];

		if (row == newest ||
			!(repeats_key(draft, row) || repeats_key(draft, row + 1)))
			continue;
		entry->tid = tid_from_datum(draft->tree, request->iblknum, tids[row]);
		entry->id = (int16) row;

		/* We have no line pointers; the offset is only for error messages. */
		request->status[row] =
			(TM_IndexStatus){.idxoffnum = FirstOffsetNumber,
							 .promising = row >= first && row <= last,
							 .freespace = 1};
		request->ndeltids++;
	}
}

/* A standby's older snapshots may still see what is about to go. */
static void
warn_standbys(Relation index, TransactionId horizon)
{
	FullTransactionId next = ReadNextFullTransactionId();
	uint32 age = XidFromFullTransactionId(next) - horizon;

	if (TransactionIdIsNormal(horizon))
		log_snapshot_conflict(index, FullTransactionIdFromU64(
										 U64FromFullTransactionId(next) - age));
}

/* The draft is of a leaf that is exclusively locked, and has just got a row. */
void
kb_drop_dead_versions(Draft *draft, Relation heap, BlockNumber block,
					  int newest)
{
	TM_IndexDeleteOp request = {
		.irel = draft->tree->store.index,
		.iblknum = block,
		.bottomup = true,
		.bottomupfreespace = draft->nrows,
		.deltids = palloc(draft->nrows * sizeof(TM_IndexDelete)),
		.status = palloc(draft->nrows * sizeof(TM_IndexStatus))};
	bool *doomed = palloc0(draft->nrows);
	TransactionId horizon;

	draft_seal(draft);
	list_repeats(draft, newest, &request);
	if (request.ndeltids == 0)
		return;
	horizon = table_index_delete_tuples(heap, &request);
	if (request.ndeltids == 0)
		return;

	for (int i = 0; i < request.ndeltids; i++)
		doomed[request.deltids[i].id] =
			request.status[request.deltids[i].id].knowndeletable;
	warn_standbys(request.irel, horizon);
	draft_remove(draft, doomed);
}
