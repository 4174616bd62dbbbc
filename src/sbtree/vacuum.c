/*
 * vacuum.c
 *	  VACUUM and mvbt.compact for an sbtree.
 *
 * VACUUM marks the dead rows in place.  Then, if there is room, it folds the
 * pending list and all runs into one.  Both steps wait for the fold lock, and
 * neither for a reader.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "postmaster/autovacuum.h"

#include "core/am/am.h"
#include "sbtree/am.h"
#include "sbtree/fold/fold.h"

/*
 * ambulkdelete: show every TID to the callback, and remove the dead rows.
 *
 * The removal is published before we return, which is before the table can free
 * a TID or mark its page all-visible.  Readers rely on that; see
 * read_view_lock_table.
 */
IndexBulkDeleteResult *
sbtree_bulk_delete(IndexVacuumInfo *info, IndexBulkDeleteResult *stats,
				   IndexBulkDeleteCallback is_dead, void *argument)
{
	if (stats == NULL)
		stats = palloc0(sizeof(IndexBulkDeleteResult));
	fold_lock(info->index);
	stats->tuples_removed +=
		(double) remove_dead_rows(sbtree_open(info->index), is_dead, argument);
	fold_unlock(info->index);
	return stats;
}

/* Free pages are collected first, so that the fold can use them. */
static void
settle(void *argument)
{
	const Tidying *tidying = argument;
	const SbIndex *sb = sbtree_open(tidying->index);

	fold_lock(sb->index);
	fold_reclaim(sb, tidying->strategy);
	store_release(&sb->store, tidying->heap, PG_UINT32_MAX);
	if (!tidying->analyze_only)
		store_sweep(&sb->store, tidying->strategy, tidying->stats);
	fold_for_vacuum(sb, tidying->heap);
	store_recount(&sb->store, tidying->stats);
	fold_unlock(sb->index);
}

static void
give_back(void *argument, List *blocks)
{
	const Tidying *tidying = argument;
	const SbIndex *sb = sbtree_open(tidying->index);

	fold_lock(sb->index);
	fold_reclaim(sb, tidying->strategy);
	store_release(&sb->store, tidying->heap, PG_UINT32_MAX);
	fold_unlock(sb->index);
}

static int64
count_rows(const SbIndex *sb)
{
	SbMeta meta;
	int64 count;

	fold_lock(sb->index);
	meta_read(sb, &meta);
	count = settled_as_one(&meta.settled).nrows + pending_count(sb, &meta);
	for (uint32 i = 0; i < meta.settled.nruns; i++)
		count -= visit_removed_rows(sb, meta.settled.runs[i].rows, NULL, NULL);
	fold_unlock(sb->index);
	return count;
}

/*
 * amvacuumcleanup: leave one run, and free the pages that nobody needs.
 * Autovacuum's ANALYZE folds too, since a table that only grows gets that
 * sooner than a VACUUM.
 */
IndexBulkDeleteResult *
sbtree_vacuum_cleanup(IndexVacuumInfo *info, IndexBulkDeleteResult *stats)
{
	OptionalWork work = {settle, give_back};

	if (info->analyze_only)
	{
		if (compat_in_autovacuum())
			tidy_index(info, &(IndexBulkDeleteResult){0}, work);
		return stats;
	}
	if (stats == NULL)
		stats = palloc0(sizeof(IndexBulkDeleteResult));
	tidy_index(info, stats, work);
	stats->num_index_tuples = (double) count_rows(sbtree_open(info->index));
	return stats;
}

/* mvbt.compact: build the trees afresh, which makes all extremes certain. */
void
sbtree_compact(Relation heap, Relation index)
{
	fold_lock(index);
	if (store_allows_compaction(&sbtree_open(index)->store, heap))
		fold_afresh(sbtree_open(index), heap);
	fold_unlock(index);
}
