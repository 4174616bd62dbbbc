/*
 * vacuum.c
 *	  VACUUM and mvbt.compact for an sbtree.
 *
 * Both wait for the fold lock, and then fold the pending list and all runs into
 * one.  Neither waits for a reader to finish.
 */
#include "postgres.h"

#include "access/table.h"
#include "miscadmin.h"
#include "postmaster/autovacuum.h"

#include "core/am/am.h"
#include "sbtree/am.h"
#include "sbtree/fold/fold.h"

/*
 * Removals leave extremes in doubt.  Once this share of the rows has gone, a
 * fold would copy most pages anyway, and VACUUM builds the trees afresh.
 */
#define REBUILD_SHARE 0.05

static void
remove_if_dead(const Entry *entry, void *argument)
{
	Fold *fold = argument;
	ItemPointerData tid = entry->tid;

	if (!fold->is_dead(&tid, fold->argument))
		return;
	fold->ndead++;
	fold_change(fold, entry, -1);
}

/*
 * ambulkdelete: show every TID to the callback, and remove the dead rows.
 *
 * The removal is published before we return, which is before the table can free
 * a TID or mark its page all-visible.  Readers rely on that; see
 * read_view_take.
 */
IndexBulkDeleteResult *
sbtree_bulk_delete(IndexVacuumInfo *info, IndexBulkDeleteResult *stats,
				   IndexBulkDeleteCallback is_dead, void *argument)
{
	const SbIndex *sb = sbtree_open(info->index);
	Relation heap = table_open(info->index->rd_index->indrelid, NoLock);
	Fold fold;
	const SbRun *largest = &fold.meta.settled.runs[0];

	if (stats == NULL)
		stats = palloc0(sizeof(IndexBulkDeleteResult));
	fold_lock(info->index);
	store_release(&sb->store, heap, PG_UINT32_MAX);
	fold_begin(&fold, sb, rebuild_kilobytes());
	fold.is_dead = is_dead;
	fold.argument = argument;
	rows_visit(sb, largest->rows, remove_if_dead, &fold);
	if (fold.ndead > 0 && (double) (largest->nremoved + fold.ndead) >
							  REBUILD_SHARE * (double) largest->nrows)
		fold_take_settled(&fold);
	else
		fold_take_runs_after(&fold, 0);
	fold_take_all_pending(&fold);
	fold_publish(&fold);
	stats->tuples_removed += (double) fold.ndead;
	stats->pages_newly_deleted += fold.replaced.count;
	fold_end(&fold, heap);
	fold_unlock(info->index);
	table_close(heap, NoLock);
	return stats;
}

/* Leave one run, and return the number of its rows.  Needs the fold lock. */
static int64
settle(const SbIndex *sb, Relation heap, bool afresh)
{
	Fold fold;

	store_release(&sb->store, heap, PG_UINT32_MAX);
	fold_begin(&fold, sb, rebuild_kilobytes());
	if (afresh)
		fold_take_settled(&fold);
	else
		fold_take_runs_after(&fold, 0);
	fold_take_all_pending(&fold);
	fold_publish(&fold);
	fold_end(&fold, heap);
	return fold.settled.runs[0].nrows;
}

/*
 * amvacuumcleanup: leave one run, and free the pages that nobody needs.
 * Autovacuum's ANALYZE folds too, since a table that only grows gets that
 * sooner than a VACUUM.
 */
IndexBulkDeleteResult *
sbtree_vacuum_cleanup(IndexVacuumInfo *info, IndexBulkDeleteResult *stats)
{
	const SbIndex *sb = sbtree_open(info->index);
	Relation heap;
	int64 nrows;

	if (info->analyze_only && !compat_in_autovacuum())
		return stats;
	heap = table_open(info->index->rd_index->indrelid, NoLock);
	fold_lock(info->index);
	fold_reclaim(sb, info->strategy);
	nrows = settle(sb, heap, false);
	fold_unlock(info->index);
	table_close(heap, NoLock);
	if (info->analyze_only)
		return stats;

	if (stats == NULL)
		stats = palloc0(sizeof(IndexBulkDeleteResult));
	stats->num_index_tuples = (double) nrows;
	store_sweep(&sb->store, info->strategy, stats);
	return stats;
}

/* mvbt.compact: build the trees afresh, which makes all extremes certain. */
void
sbtree_compact(Relation heap, Relation index)
{
	fold_lock(index);
	settle(sbtree_open(index), heap, true);
	fold_unlock(index);
}
