/*
 * vacuum.c
 *	  Removing dead rows from the leaves.
 *
 * Rows only ever move to the right, so a walk along the leaves misses none.  A
 * rewritten trie has no node without a row below it, which is how empty values
 * disappear.  This takes no new page, so splits that are pending wait for the
 * cleanup.
 */
#include "postgres.h"

#include "utils/memutils.h"

#include "kbtree/am.h"
#include "kbtree/tree/tree.h"

typedef struct Vacuum
{
	IndexBulkDeleteResult *stats;
	IndexBulkDeleteCallback is_dead;
	void *argument;
} Vacuum;

/* Mark the dead rows and the placeholders, and return how many are dead. */
static int
find_dead(const Vacuum *vacuum, const Trie *trie, bool *to_remove)
{
	Place place = {0};
	int ndead = 0;

	for (int i = 0; i < trie->nrows + trie->ntail; i++)
	{
		int item = next_item(trie, &place);
		ItemPointerData tid;

		if ((to_remove[i] = item_is_placeholder(trie, item)))
			continue;
		tid = item_tid(trie, item);
		to_remove[i] = vacuum->is_dead(&tid, vacuum->argument);
		ndead += to_remove[i];
		vacuum->stats->num_index_tuples += !to_remove[i];
	}
	vacuum->stats->tuples_removed += ndead;
	return ndead;
}

/*
 * Rewrite a leaf if it has dead rows.  It is exclusively locked, and released.
 */
static void
vacuum_leaf(const Vacuum *vacuum, const Trie *trie, Buffer buffer)
{
	bool *to_remove = palloc0(trie->nrows + trie->ntail + 1);

	Assert(buffer_is_locked_exclusively(buffer));
	Assert(trie->level == 0);
	if (find_dead(vacuum, trie, to_remove) == 0)
		UnlockReleaseBuffer(buffer);
	else
		kb_remove_rows(trie, buffer, to_remove);
}

/*
 * ambulkdelete: remove the entries whose TIDs the callback calls dead, locking
 * the leaves exclusively in turn.  Before it returns, it waits at the VACUUM
 * interlock for the scans that may still hold those TIDs.
 */
IndexBulkDeleteResult *
kbtree_bulk_delete(IndexVacuumInfo *info, IndexBulkDeleteResult *stats,
				   IndexBulkDeleteCallback is_dead, void *argument)
{
	const KbTree *tree = kb_checked_tree(info->index);
	Vacuum vacuum = {stats ? stats : palloc0(sizeof(IndexBulkDeleteResult)),
					 is_dead, argument};
	MemoryContext scratch = AllocSetContextCreate(
		CurrentMemoryContext, "kbtree vacuum", ALLOCSET_DEFAULT_SIZES);
	MemoryContext old = MemoryContextSwitchTo(scratch);
	BlockNumber block = kb_leftmost(tree, 0);
	CycleGuard guard = {0};
	Buffer buffer;
	Trie trie;

	vacuum.stats->num_index_tuples = 0;
	while ((buffer = kb_lock_live(tree, block, BUFFER_LOCK_EXCLUSIVE,
								  info->strategy, &trie)) != InvalidBuffer)
	{
		if (trie.level > 0)
		{
			trie_require(&trie, trie.block == KB_ROOT_BLOCK,
						 "siblings must be on one level");
			UnlockReleaseBuffer(buffer);
			block = kb_leftmost(tree, 0); /* the root has just grown */
		}
		else
		{
			block = trie.right;
			vacuum_leaf(&vacuum, &trie, buffer);
		}
		MemoryContextReset(scratch);
		cycle_guard_step(&guard, tree, block);
		compat_vacuum_delay_point();
	}
	MemoryContextSwitchTo(old);
	MemoryContextDelete(scratch);
	interlock_wait_for_scans(&tree->store);
	return vacuum.stats;
}

static void
free_pages(void *argument)
{
	const Tidying *tidying = argument;
	const Store *store = &kb_checked_tree(tidying->index)->store;

	store_release(store, tidying->heap, PG_UINT32_MAX);
	store_sweep(store, tidying->strategy, tidying->stats);
}

static void
prune_and_free_pages(void *argument)
{
	const Tidying *tidying = argument;

	tidying->stats->pages_newly_deleted =
		kb_prune(kb_checked_tree(tidying->index), tidying->strategy);
	free_pages(argument);
}

/*
 * amvacuumcleanup: delete the pages that a bulk delete has left empty, if one
 * ran, and free those deleted pages that no scan can reach any more.
 */
IndexBulkDeleteResult *
kbtree_vacuum_cleanup(IndexVacuumInfo *info, IndexBulkDeleteResult *stats)
{
	OptionalWork work = {stats != NULL ? prune_and_free_pages : free_pages};

	if (info->analyze_only)
		return stats;
	if (stats == NULL)
	{
		stats = palloc0(sizeof(IndexBulkDeleteResult));
		stats->estimated_count = true;
		stats->num_index_tuples = info->num_heap_tuples;
	}
	else if (!info->estimated_count)
		stats->num_index_tuples =
			Min(stats->num_index_tuples, info->num_heap_tuples);
	tidy_index(info, stats, work);
	return stats;
}
