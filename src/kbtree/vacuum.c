/*
 * vacuum.c
 *	  Removing dead rows from the leaves.
 *
 * Rows only ever move to the right, so a walk along the leaves misses none.
 * A rewritten trie has no node without a row below it, which is how empty
 * values disappear.
 */
#include "postgres.h"

#include "access/table.h"
#include "utils/memutils.h"

#include "kbtree/am.h"
#include "kbtree/tree/tree.h"

typedef struct Vacuum
{
	IndexBulkDeleteResult *stats;
	IndexBulkDeleteCallback is_dead;
	void *argument;
} Vacuum;

/*
 * Rewrite a leaf if it has dead rows.  It is exclusively locked, and released.
 */
static void
vacuum_leaf(const Vacuum *vacuum, const Trie *trie, Buffer buffer)
{
	int nentries = trie->nrows + trie->ntail;
	bool *to_remove = palloc0(nentries + 1);
	int ndead = 0;
	Place place = {0};
	PageBuilder *builder;

	Assert(buffer_is_locked_exclusively(buffer));
	Assert(trie->level == 0);
	for (int i = 0; i < nentries; i++)
	{
		ItemPointerData tid = item_tid(trie, next_item(trie, &place));

		to_remove[i] = vacuum->is_dead(&tid, vacuum->argument);
		ndead += to_remove[i];
	}
	vacuum->stats->tuples_removed += ndead;
	vacuum->stats->num_index_tuples += nentries - ndead;
	if (ndead == 0)
	{
		kb_release(trie->tree, buffer);
		return;
	}
	builder = page_builder_from_page(trie);
	page_builder_remove(builder, to_remove);
	kb_rewrite(trie->tree, buffer, builder, InvalidBuffer, false);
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

/*
 * amvacuumcleanup: delete the pages that a bulk delete has left empty, if one
 * ran, and free those deleted pages that no scan can reach any more.
 */
IndexBulkDeleteResult *
kbtree_vacuum_cleanup(IndexVacuumInfo *info, IndexBulkDeleteResult *stats)
{
	const KbTree *tree;
	Relation heap;

	if (info->analyze_only)
		return stats;
	tree = kb_checked_tree(info->index);
	if (stats == NULL)
	{
		stats = palloc0(sizeof(IndexBulkDeleteResult));
		stats->estimated_count = true;
		stats->num_index_tuples = info->num_heap_tuples;
	}
	else
	{
		if (!info->estimated_count)
			stats->num_index_tuples =
				Min(stats->num_index_tuples, info->num_heap_tuples);
		stats->pages_newly_deleted = kb_prune(tree, info->strategy);
	}
	heap = table_open(info->index->rd_index->indrelid, NoLock);
	store_release(&tree->store, heap, PG_UINT32_MAX);
	table_close(heap, NoLock);
	store_sweep(&tree->store, info->strategy, stats);
	return stats;
}
