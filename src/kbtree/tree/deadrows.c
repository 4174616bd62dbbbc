/*
 * deadrows.c
 *	  Dropping dead entries when an insert folds a leaf, without waiting for
 *	  VACUUM.
 *
 * Every such fold drops those that scans have killed: nbtree's simple deletion.
 *
 * An update that leaves the key alone adds another entry for it.  Those would
 * split pages for nothing, and a unique check would visit them all.  So when
 * such an insert folds a leaf, we ask the table about the keys that repeat:
 * nbtree's bottom-up deletion.  The table decides how much to look.
 *
 * A scan may still hold these TIDs.  They stay harmless until VACUUM frees
 * them, which it does only after waiting at the interlock.
 */
#include "postgres.h"

#include "access/tableam.h"

#include "kbtree/tree/tree.h"

static bool
repeats_key(const PageBuilder *builder, int row)
{
	Assert(page_builder_is_prepared(builder));
	return row < page_builder_entries(builder) &&
		   builder->shared[row] == builder->tree->nkeys;
}

static TM_IndexStatus *
list_row(TM_IndexDeleteOp *request, const PageBuilder *builder, int row)
{
	const KbTree *tree = builder->tree;

	request->deltids[request->ndeltids++] = (TM_IndexDelete){
		tid_from_datum(tree, request->iblknum,
					   builder->columns[tree->nkeys].cells[row]),
		(int16) row};

	/* We have no line pointers; the offset is only for error messages. */
	request->status[row] =
		(TM_IndexStatus){.idxoffnum = FirstOffsetNumber, .freespace = 1};
	return &request->status[row];
}

/*
 * List the rows whose key repeats.  Those with the new row's key are the most
 * likely to be dead.
 */
static void
list_repeats(const PageBuilder *builder, int newest, TM_IndexDeleteOp *request)
{
	int first = newest;
	int last = newest;

	while (repeats_key(builder, first))
		first--;
	while (repeats_key(builder, last + 1))
		last++;
	for (int row = 0; row < page_builder_entries(builder); row++)
		if (row != newest &&
			(repeats_key(builder, row) || repeats_key(builder, row + 1)))
			list_row(request, builder, row)->promising =
				row >= first && row <= last;
}

/* A standby's older snapshots may still see what is about to go. */
static void
log_conflict(Relation index, TransactionId horizon)
{
	FullTransactionId next = ReadNextFullTransactionId();
	uint32 age = XidFromFullTransactionId(next) - horizon;

	if (TransactionIdIsNormal(horizon))
		log_snapshot_conflict(index, FullTransactionIdFromU64(
										 U64FromFullTransactionId(next) - age));
}

static TM_IndexDeleteOp
begin_request(const PageBuilder *builder, BlockNumber block)
{
	return (TM_IndexDeleteOp){
		.irel = builder->tree->store.index,
		.iblknum = block,
		.deltids = palloc(builder->nrows * sizeof(TM_IndexDelete)),
		.status = palloc(builder->nrows * sizeof(TM_IndexStatus))};
}

/* Remove those of the listed rows that the table says are dead. */
static void
submit_request(TM_IndexDeleteOp *request, PageBuilder *builder, Relation heap)
{
	bool *to_remove = palloc0(builder->nrows);
	TransactionId horizon;

	if (request->ndeltids == 0)
		return;
	horizon = table_index_delete_tuples(heap, request);
	if (request->ndeltids == 0)
		return;

	for (int i = 0; i < request->ndeltids; i++)
		to_remove[request->deltids[i].id] =
			request->status[request->deltids[i].id].knowndeletable;
	log_conflict(request->irel, horizon);
	page_builder_remove(builder, to_remove);
}

/*
 * Remove a leaf's killed entries from its builder.  The leaf is exclusively
 * locked, and the builder has its rows and one more, at position newest.
 * Returns where that row is afterwards.  Share-locks pages of the table.
 */
int
kb_drop_killed(PageBuilder *builder, Relation heap, const Trie *leaf,
			   int newest)
{
	TM_IndexDeleteOp request = begin_request(builder, leaf->block);
	Place place = {0};
	int nbefore = 0;

	Assert(builder->nrows ==
		   leaf->nrows + leaf->ntail + trie_has_high_key(leaf) + 1);
	for (int row = 0; row < page_builder_entries(builder); row++)
		if (row != newest && item_is_killed(leaf, next_item(leaf, &place)))
		{
			list_row(&request, builder, row)->knowndeletable = true;
			nbefore += row < newest;
		}
	submit_request(&request, builder, heap);
	return newest - nbefore;
}

/* Likewise for its placeholders, which a fold has no use for. */
int
kb_drop_placeholders(PageBuilder *builder, int newest)
{
	const int64 *tids = builder->columns[builder->tree->nkeys].cells;
	bool *to_remove = palloc0(builder->nrows);
	int nbefore = 0;

	for (int row = 0; row < page_builder_entries(builder); row++)
	{
		to_remove[row] = is_placeholder_tid(tids[row]);
		nbefore += to_remove[row] && row < newest;
	}
	page_builder_remove(builder, to_remove);
	return newest - nbefore;
}

/*
 * Under the same lock, remove the dead rows among those whose key repeats.  The
 * row at newest stays.
 */
void
kb_drop_dead_versions(PageBuilder *builder, Relation heap, BlockNumber block,
					  int newest)
{
	TM_IndexDeleteOp request = begin_request(builder, block);

	request.bottomup = true;
	request.bottomupfreespace = builder->nrows;
	page_builder_prepare(builder);
	list_repeats(builder, newest, &request);
	submit_request(&request, builder, heap);
}
