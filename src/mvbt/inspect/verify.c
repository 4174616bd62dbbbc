/*
 * verify.c
 *	  mvbt.verify for the multiversion B-tree.
 *
 * The rules are listed in docs/internals/mvbt.md.  Runs don't change but for
 * their marks, and our snapshot keeps their pages from reuse, so all this
 * runs beside writers and VACUUM, and on a standby.
 */
#include "postgres.h"

#include "access/xact.h"
#include "utils/snapmgr.h"

#include "core/am/am.h"
#include "mvbt/am.h"
#include "mvbt/inspect/inspect.h"

typedef struct HeadCheck
{
	const Mvbt *mvbt;
	HeapCheck *table;
	Head head;
} HeadCheck;

/*
 * A row starts before the first instant that we read for its head.  An inserter
 * may have lowered that since, so read it again.
 */
static void
recheck_head_first(HeadCheck *check, const Row *row)
{
	MvbtMeta *meta = mvbt_copy_meta(check->mvbt);

	if (meta->head.owner == check->head.owner)
		check->head = meta->head;
	else if (meta->sealed.owner == check->head.owner)
		check->head = meta->sealed;
	else
		check->head.first = PG_INT64_MIN;
	pfree(meta);
	require_rule(row_instants(check->mvbt->layout->leaf, row).low >=
					 check->head.first,
				 check->mvbt->index, STORE_META_BLOCK,
				 "no row may begin before its head's first instant");
}

static void
check_head_row(const Row *row, void *argument)
{
	HeadCheck *check = argument;
	ItemPointerData tid = row_tid(check->mvbt, row, check->head.root);

	if (row_instants(check->mvbt->layout->leaf, row).low < check->head.first)
		recheck_head_first(check, row);
	heapcheck_add(check->table, &tid, row, check->head.root);
}

static bool
verify_head(const Mvbt *mvbt, Head head, HeapCheck *table)
{
	BlinkTree tree = mvbt_head_tree(mvbt, head);
	HeadCheck check = {mvbt, table, head};

	return head.owner == 0 ||
		   blink_verify(&tree, !TransactionStartedDuringRecovery(),
						check_head_row, &check);
}

static void
verify_meta(const Mvbt *mvbt, const MvbtMeta *meta)
{
	uint32 owners[MVBT_MAX_RUNS + 2] = {meta->head.owner, meta->sealed.owner};
	uint32 count = meta->sealed.owner != 0 ? 2 : 1;
	bool sound = true;

	for (uint32 i = 0; i < meta->nruns; i++)
		owners[count++] = meta->runs[i].owner;
	for (uint32 i = 0; i < count; i++)
	{
		sound &= owners[i] >= STORE_FIRST_OWNER &&
				 owners[i] < meta->store.next_owner;
		for (uint32 j = 0; j < i; j++)
			sound &= owners[i] != owners[j];
	}
	require_rule(sound, mvbt->index, STORE_META_BLOCK,
				 "each component must have an owner id of its own");
}

/*
 * Check all invariants, and that the index agrees with the table as an MVCC
 * snapshot, taken before the call, sees it.  Raises an error at the first
 * damage.
 */
void
mvbt_verify(Relation heap, Relation index, Snapshot snapshot)
{
	HeapCheck *table = NULL;
	MvbtMeta *meta;
	Mvbt mvbt;

	Assert(IsMVCCSnapshot(snapshot));
	mvbt_open(&mvbt, heap, index);

	/* As in a scan, start again if a head is converted while we read it. */
	do
	{
		if (table)
			heapcheck_end(table);
		table = heapcheck_begin(heap, index, mvbt.layout->leaf, mvbt_form_row);
		meta = mvbt_copy_meta(&mvbt);
		verify_meta(&mvbt, meta);
	} while (!verify_head(&mvbt, meta->sealed, table) ||
			 !verify_head(&mvbt, meta->head, table));

	for (uint32 i = 0; i < meta->nruns; i++)
		verify_run(&mvbt, &meta->runs[i], table, snapshot);
	heapcheck_compare(table, snapshot);
	heapcheck_end(table);
}
