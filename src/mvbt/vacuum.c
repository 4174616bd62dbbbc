/*
 * vacuum.c
 *	  VACUUM and mvbt.compact: removing dead rows, and merging runs.
 *
 * Dead rows are taken out of the heads' leaves, and in a run each copy is
 * marked.  Neither takes a new page.  The space comes back when the run is next
 * merged, which can wait if there is no room.
 */
#include "postgres.h"

#include "access/table.h"

#include "core/am/am.h"
#include "mvbt/am.h"
#include "mvbt/merge/merge.h"

typedef struct Removal
{
	const Mvbt *mvbt;
	MvbtMeta *meta; /* a copy, in which we count the dead anew */
	IndexBulkDeleteCallback is_dead;
	void *state;
	IndexBulkDeleteResult *stats;
} Removal;

/* Fill in the marks of a leaf's dead rows; returns whether any are new. */
static bool
find_dead(Removal *removal, Run *run, const NodePage *leaf, RowMarks *marks)
{
	bool changed = false;

	for (int row = 0; row < leaf->columns.nrows; row++)
	{
		ItemPointerData tid = leaf_tid(leaf, row);
		bool was_dead = leaf_is_removed(leaf, row);
		bool is_original;

		if (!was_dead && !removal->is_dead(&tid, removal->state))
			continue;
		marks[row / 32].removed |= 1U << row % 32;
		changed |= !was_dead;
		is_original = leaf_has_original(leaf, row);
		run->ndead_copies++;
		run->ndead_rows += is_original;
		removal->stats->tuples_removed += is_original && !was_dead;
	}
	return changed;
}

/*
 * Remove the dead rows of a block, if it is a leaf of a claimed run.  Nobody
 * else removes rows of such a run, so we may decide on an unlocked copy.
 */
static void
vacuum_page(Removal *removal, BlockNumber block, BufferAccessStrategy strategy)
{
	const Mvbt *mvbt = removal->mvbt;
	Buffer buffer =
		page_lock_bulk(mvbt->index, block, BUFFER_LOCK_SHARE, strategy);
	Page page = BufferGetPage(buffer);
	Run *run = page_is_ours(page)
				   ? mvbt_find_run(removal->meta, page_tag(page)->owner)
				   : NULL;
	RowMarks marks[COLUMNS_MASK_WORDS] = {0};
	PGAlignedBlock copy;
	NodePage leaf;

	if (run == NULL || page_tag(page)->level > 0)
	{
		UnlockReleaseBuffer(buffer);
		return;
	}
	node_open(&leaf, mvbt, block, page);
	node_move_to_copy(&leaf, copy.data);
	LockBuffer(buffer, BUFFER_LOCK_UNLOCK);

	if (find_dead(removal, run, &leaf, marks))
	{
		LockBuffer(buffer, BUFFER_LOCK_EXCLUSIVE);
		leaf_add_marks(mvbt, buffer, marks);
		LockBuffer(buffer, BUFFER_LOCK_UNLOCK);
	}
	ReleaseBuffer(buffer);
}

/* The heads' BlinkPruner */
static int
remove_from_head(const void *argument, Row *rows, int nrows)
{
	const Removal *removal = argument;
	const RowType *type = removal->mvbt->layout->leaf;
	int nkept = 0;

	for (int i = 0; i < nrows; i++)
	{
		const Row *row = row_at(type, rows, i);
		ItemPointerData tid = row_tid(removal->mvbt, row, InvalidBlockNumber);

		if (!removal->is_dead(&tid, removal->state))
			memmove(row_at(type, rows, nkept++), row, row_size(type));
	}
	removal->stats->tuples_removed += nrows - nkept;
	return nkept;
}

/* The minor lock keeps the head from being converted meanwhile. */
static void
vacuum_head(const Removal *removal, Head head)
{
	BlinkTree tree = mvbt_head_tree(removal->mvbt, head);

	Assert(merge_lock_is_held(removal->mvbt, MINOR_LOCK));
	tree.prune = remove_from_head;
	tree.prune_argument = removal;
	if (head.owner != 0)
		blink_prune(&tree);
}

/* Put the new counts in the metapage, and give up the claims. */
static void
save_dead_counts(const Mvbt *mvbt, MvbtMeta *counted)
{
	MetaEdit edit;
	MvbtMeta *meta = mvbt_edit_meta(mvbt, &edit);

	Assert(merge_lock_is_held(mvbt, MAJOR_LOCK));
	for (uint32 i = 0; i < counted->nruns; i++)
	{
		Run *run = mvbt_find_run(meta, counted->runs[i].owner);

		run->ndead_rows = counted->runs[i].ndead_rows;
		run->ndead_copies = counted->runs[i].ndead_copies;
		run->claimed = false;
	}
	store_edit_commit(&mvbt->store, &edit);
}

/*
 * ambulkdelete: remove the rows that the callback calls dead.  Holds
 * the major lock meanwhile, and releases it before waiting for the scans that
 * may still return their TIDs.
 */
IndexBulkDeleteResult *
mvbt_bulk_delete(IndexVacuumInfo *info, IndexBulkDeleteResult *stats,
				 IndexBulkDeleteCallback callback, void *state)
{
	Relation heap = table_open(info->index->rd_index->indrelid, NoLock);
	Removal removal = {.is_dead = callback, .state = state, .stats = stats};
	BlockNumber nblocks;
	Mvbt mvbt;

	mvbt_open(&mvbt, heap, info->index);
	removal.mvbt = &mvbt;
	if (stats == NULL)
		removal.stats = palloc0(sizeof(IndexBulkDeleteResult));
	merge_lock(&mvbt, MAJOR_LOCK);
	merge_lock(&mvbt, MINOR_LOCK);
	removal.meta = merge_claim(&mvbt, choose_all);
	vacuum_head(&removal, removal.meta->sealed);
	vacuum_head(&removal, removal.meta->head);
	merge_unlock(&mvbt, MINOR_LOCK);
	for (uint32 i = 0; i < removal.meta->nruns; i++)
		removal.meta->runs[i].ndead_rows = removal.meta->runs[i].ndead_copies =
			0;

	/* The file's own order is the quickest to read. */
	nblocks = RelationGetNumberOfBlocks(info->index);
	for (BlockNumber block = STORE_FIRST_BLOCK; block < nblocks; block++)
	{
		compat_vacuum_delay_point();
		vacuum_page(&removal, block, info->strategy);
	}
	save_dead_counts(&mvbt, removal.meta);
	merge_unlock(&mvbt, MAJOR_LOCK);

	interlock_wait_for_scans(&mvbt.store);
	pfree(removal.meta);
	table_close(heap, NoLock);
	return removal.stats;
}

/*
 * Convert the head if it has min_leaves, and merge the chosen runs.  Free pages
 * are collected first, so that the new run can use them.
 */
static void
merge_chosen(const Mvbt *mvbt, double min_leaves, RunChooser choose,
			 Pruning pruning, BufferAccessStrategy strategy,
			 IndexBulkDeleteResult *stats)
{
	MvbtMeta *meta;

	store_release(&mvbt->store, mvbt->heap, PG_UINT32_MAX);
	merge_free_abandoned(mvbt);
	store_sweep(&mvbt->store, strategy, stats);
	merge_lock(mvbt, MAJOR_LOCK);
	meta = merge_begin_major(mvbt, min_leaves, choose);
	merge_claimed(mvbt, meta, pruning, strategy);
	merge_unlock(mvbt, MAJOR_LOCK);
	store_recount(&mvbt->store, stats);
	pfree(meta);
}

static double
count_rows(const Mvbt *mvbt)
{
	MvbtMeta *meta = mvbt_copy_meta(mvbt);
	double count = (double) mvbt_count_pending(mvbt, meta);

	for (uint32 i = 0; i < meta->nruns; i++)
		count += (double) run_live_rows(&meta->runs[i]);
	pfree(meta);
	return count;
}

/*
 * A head of one page is no slower than a run would be.  Nor is a small head
 * worth a run while runs can hardly be merged.
 */
static void
merge_for_vacuum(void *argument)
{
	const Tidying *tidying = argument;
	Mvbt mvbt;

	mvbt_open(&mvbt, tidying->heap, tidying->index);
	merge_chosen(
		&mvbt,
		store_blocked_pages(&mvbt.store, mvbt.heap) > 0 ? mvbt.head_pages : 2,
		choose_for_vacuum, PRUNE_NONE, tidying->strategy, tidying->stats);
}

static void
give_back(void *argument, List *blocks)
{
	const Tidying *tidying = argument;
	Mvbt mvbt;

	mvbt_open(&mvbt, tidying->heap, tidying->index);
	merge_give_back(&mvbt, blocks);
}

/*
 * amvacuumcleanup: merge the runs that choose_for_vacuum picks, kill the open
 * rows that have died, and count.  Waits for each of the merge locks.
 */
IndexBulkDeleteResult *
mvbt_vacuum_cleanup(IndexVacuumInfo *info, IndexBulkDeleteResult *stats)
{
	Relation heap;
	Mvbt mvbt;

	if (info->analyze_only)
		return stats;
	if (stats == NULL)
		stats = palloc0(sizeof(IndexBulkDeleteResult));
	tidy_index(info, stats, (OptionalWork){merge_for_vacuum, give_back});

	heap = table_open(info->index->rd_index->indrelid, NoLock);
	mvbt_open(&mvbt, heap, info->index);
	merge_lock(&mvbt, MINOR_LOCK);
	expire_runs(&mvbt);
	merge_unlock(&mvbt, MINOR_LOCK);
	stats->num_index_tuples = count_rows(&mvbt);
	table_close(heap, NoLock);
	return stats;
}

/*
 * mvbt.compact: merge the whole index into one run, without the rows that are
 * dead to everyone.  The caller holds ShareUpdateExclusiveLock on the table.
 */
void
mvbt_compact(Relation heap, Relation index)
{
	IndexBulkDeleteResult stats = {0};
	Mvbt mvbt;

	Assert(compat_relation_is_locked(RelationGetRelid(heap),
									 ShareUpdateExclusiveLock));
	mvbt_open(&mvbt, heap, index);
	if (store_allows_compaction(&mvbt.store, heap))
		merge_chosen(&mvbt, 1, choose_all, PRUNE_ALL,
					 GetAccessStrategy(BAS_VACUUM), &stats);
}
