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

/* Add a row to the tail of a page's image, if it has room. */
static bool
add_to_tail(const Trie *old, const Row *row, Page image)
{
	PageHeader header = (PageHeader) image;
	TailAddition addition;
	Probe probe;
	Place place;
	Trie trie;

	trie_open(&trie, old->tree, image, old->block);
	probe_from_row(&probe, row, trie.type->nsort, PROBE_AT);
	place = trie_place(&trie, &probe, trie_locate(&trie, &probe));
	if (!tail_prepare(&trie, row, place, &addition))
		return false;
	memcpy(image + HEAD_OFFSET(order) + place.tail, addition.order,
		   trie.ntail - place.tail + 1);
	memcpy(image + header->pd_lower, &addition.slot, sizeof(TailSlot));
	memcpy(image + addition.slot.offset, addition.packed.data, addition.size);
	header->pd_lower += sizeof(TailSlot);
	header->pd_upper = addition.slot.offset;
	return true;
}

/*
 * In the trie, one row of the tail can widen the codes of all others.  So if
 * the rows that stay don't fit a trie, those of the tail stay in the tail.
 */
static bool
encode_with_tail(const Trie *trie, const bool *to_remove, Page image)
{
	int nentries = trie->nrows + trie->ntail;
	bool *not_in_trie = palloc0(nentries + 1);
	PageBuilder *builder = page_builder_from_page(trie);
	Place place = {0};
	bool fits;

	for (int i = 0; i < nentries; i++)
		not_in_trie[i] =
			(next_item(trie, &place) & ITEM_IN_TAIL) || to_remove[i];
	page_builder_remove(builder, not_in_trie);
	fits = kb_encode_if_fits(builder, kb_links(trie), KB_MAX_ROWS, image);
	place = (Place){0};
	for (int i = 0; fits && i < nentries; i++)
	{
		RowSpace space;

		trie_read_next(trie, &place, &space.row);
		if (not_in_trie[i] && !to_remove[i])
			fits = add_to_tail(trie, &space.row, image);
	}
	return fits;
}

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
	PGAlignedBlock image;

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
		UnlockReleaseBuffer(buffer);
		return;
	}
	builder = page_builder_from_page(trie);
	page_builder_remove(builder, to_remove);
	if (kb_encode_if_fits(builder, kb_links(trie), KB_MAX_ROWS, image.data) ||
		encode_with_tail(trie, to_remove, image.data))
	{
		write_page(trie->tree->store.index, buffer, image.data);
		UnlockReleaseBuffer(buffer);
		return;
	}

	/* A full page's tail has lost the rows that it shared values with. */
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
