/*
 * expire.c
 *	  Killing the open rows of runs, once updates have replaced them.
 *
 * A run's open rows are those that last until its last instant, usually because
 * they had no end yet.  While it has one, it must be searched for every later
 * instant.  In a table of versions most open rows are soon replaced, so after
 * each conversion we look them up in the table, a leaf at a time and only while
 * that pays.  When none is left the run ends, for a scan, with its last closed
 * row.
 */
#include "postgres.h"

#include "utils/memutils.h"

#include "mvbt/merge/merge.h"

/* One call looks up about so many rows at most; a page counts as several. */
#define LOOKUP_BUDGET 65536
#define LOOKUPS_PER_PAGE 16

/* Begin if one row in so many is dead, and go on at half that rate. */
#define LOOKUPS_PER_DEAD_ROW 4

typedef struct Expiry
{
	const Mvbt *mvbt;
	int budget;

	/* Of the run at hand */
	const Run *run;
	Search search;
	List *stack; /* of NodeLink */
	int nlooked_up;
	int ndead;
	bool has_survivors;
} Expiry;

/*
 * Kill the dead open rows of a leaf, given a copy.  Returns whether to go on.
 */
static bool
expire_leaf(Expiry *expiry, const NodePage *leaf, Matches *matches)
{
	DeadCandidate *candidates =
		palloc(leaf->columns.nrows * sizeof(DeadCandidate));
	RowMarks marks[COLUMNS_MASK_WORDS] = {0};
	int rate = LOOKUPS_PER_DEAD_ROW * (expiry->nlooked_up == 0 ? 1 : 2);
	int count = 0;
	int ndead;

	search_leaf(&expiry->search, leaf, matches);
	for (int i = 0; i < matches->count; i++)
	{
		int row = matches->rows[i];
		Period period = leaf_period(leaf, row);

		if (period_last(&period) == expiry->run->last)
			candidates[count++] = (DeadCandidate){leaf_tid(leaf, row), row};
	}
	if (count == 0)
		return true;
	ndead = filter_dead_candidates(expiry->mvbt->heap, candidates, count);
	expiry->budget -= count;
	expiry->nlooked_up += count;
	expiry->ndead += ndead;
	if (expiry->ndead * rate < expiry->nlooked_up)
		return false;

	for (int i = 0; i < ndead; i++)
		marks_set_killed(marks, candidates[i].position);
	if (!leaf_kill(expiry->mvbt, leaf->tag.owner, leaf->columns.block, marks) ||
		ndead < count)
		expiry->has_survivors = true;
	return true;
}

static void
push_link(Expiry *expiry, NodeLink link)
{
	NodeLink *copy = palloc(sizeof(NodeLink));

	*copy = link;
	expiry->stack = lappend(expiry->stack, copy);
}

/* Visit the leaves alive at a run's end; true if their open rows all died. */
static bool
expire_run(Expiry *expiry)
{
	const Run *run = expiry->run;
	Matches *matches = palloc(sizeof(Matches));
	char *copy = palloc(BLCKSZ);

	search_prepare(&expiry->search, expiry->mvbt->layout, NULL, 0);
	expiry->search.time.window = (Span){run->last, run->last};
	push_link(expiry, link_to_mvbt(run));
	while (expiry->stack != NIL && expiry->budget > 0)
	{
		NodeLink link = *(NodeLink *) llast(expiry->stack);
		NodePage node;

		node_copy(&node, expiry->mvbt, link, copy);
		expiry->budget -= LOOKUPS_PER_PAGE;
		expiry->stack = list_delete_last(expiry->stack);
		if (node_continuation(&node, &link))
			push_link(expiry, link);
		if (node.tag.level == 0)
		{
			if (!expire_leaf(expiry, &node, matches))
				return false;
			continue;
		}
		search_directory(&expiry->search, &node, matches);
		for (int i = 0; i < matches->count; i++)
			push_link(expiry, node_child(&node, matches->rows[i]));
	}
	return expiry->stack == NIL && !expiry->has_survivors;
}

/*
 * Kill what open rows the budget allows, and note in the metapage the runs that
 * have none left.  The newest run is first, since it tends to be the smallest.
 *
 * The caller holds the minor lock, so runs that are not claimed stay listed,
 * and VACUUM frees no TID that they have.
 */
void
expire_runs(const Mvbt *mvbt)
{
	MemoryContext context = AllocSetContextCreate(
		CurrentMemoryContext, "mvbt expiry", ALLOCSET_DEFAULT_SIZES);
	MemoryContext old = MemoryContextSwitchTo(context);
	MvbtMeta *meta = mvbt_copy_meta(mvbt);
	int budget = LOOKUP_BUDGET;

	Assert(merge_lock_is_held(mvbt, MINOR_LOCK));
	for (uint32 i = meta->nruns; i-- > 0;)
	{
		const Run *run = &meta->runs[i];
		Expiry expiry = {.mvbt = mvbt, .budget = budget, .run = run};

		if (run->claimed || run->open_rows_died ||
			run->top.block == InvalidBlockNumber)
			continue;
		if (expire_run(&expiry))
		{
			MetaEdit edit;

			mvbt_find_run(mvbt_edit_meta(mvbt, &edit), run->owner)
				->open_rows_died = true;
			store_edit_commit(&mvbt->store, &edit);
		}
		budget = expiry.budget;
	}
	MemoryContextSwitchTo(old);
	MemoryContextDelete(context);
}
