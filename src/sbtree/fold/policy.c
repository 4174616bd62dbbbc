/*
 * policy.c
 *	  When a writer folds, into which run, and which runs it merges.
 *
 * A fold copies every leaf that a new period starts or ends in.  Scattered
 * periods would have it copy most of a large tree, so they go to a small one.
 * Where autovacuum will come, a writer's work is bounded by pending_limit and
 * not by the size of the index.  Where it won't, writers also merge large runs,
 * so that there are O(log N) of them.
 */
#include "postgres.h"

#include "core/am/am.h"
#include "sbtree/fold/fold.h"
#include "sbtree/fold/walk.h"

/* Leaves that a fold may copy for each pending page, and in any case */
#define LEAVES_PER_PENDING_PAGE 4
#define FEW_LEAVES 8

/* Retired pages that may wait for reuse, for each page that is pending */
#define RETIRED_PER_PENDING_PAGE 4

/* A writer merges runs once the largest has only a share 1/FAN_IN of them. */
#define FAN_IN 4

/* The most that a writer does at once */
typedef struct WorkLimit
{
	uint32 pending_pages; /* to fold */
	int64 merged_rows;
	uint32 retired_pages; /* of one fold, to put up for reuse */
} WorkLimit;

static uint32
pending_limit_in_pages(const SbIndex *sb)
{
	const SbOptions *options = (const SbOptions *) sb->index->rd_options;

	return (options ? options->pending_limit : DEFAULT_PENDING_LIMIT) /
		   (BLCKSZ / 1024);
}

static WorkLimit
work_limit_of(const SbIndex *sb, Relation heap)
{
	if (!autovacuum_tends(heap))
		return (WorkLimit){PG_UINT32_MAX, PG_INT64_MAX, PG_UINT32_MAX};
	return (WorkLimit){.pending_pages = pending_limit_in_pages(sb),
					   .merged_rows = 100000,
					   .retired_pages = 8192};
}

/*
 * A long transaction, even the one that inserts, keeps retired pages from being
 * reused.  Folds then come ever more rarely, so that the file stays in
 * proportion to its rows.
 */
static bool
fold_is_due(const SbIndex *sb, const WorkLimit *limit)
{
	uint64 waiting = 0;
	SbMeta meta;

	meta_read(sb, &meta);
	for (uint32 i = 0; i < meta.store.nretired; i++)
		if (meta.store.retired[i].npages <= limit->retired_pages)
			waiting += meta.store.retired[i].npages;
	return meta.pending_pages > pending_limit_in_pages(sb) &&
		   (uint64) meta.pending_pages * RETIRED_PER_PENDING_PAGE >= waiting;
}

static bool
is_cheap_to_change(const Fold *fold, const SbRun *run)
{
	int64 left =
		FEW_LEAVES + (int64) fold->pending_taken * LEAVES_PER_PENDING_PAGE;

	left -=
		tree_leaves_touched(fold->sb, PAGE_ROWS, run->rows, fold->rows, left);
	return left >= 0 &&
		   left >= tree_leaves_touched(fold->sb, PAGE_STEPS, run->steps,
									   fold->steps->events, left);
}

/*
 * Choose the largest run if few of its leaves would change, as with rows in
 * order of time.  Else choose the smallest, on the same terms, or else a new
 * one.
 */
static void
choose_target(Fold *fold)
{
	Settled *settled = &fold->settled;
	uint32 last = settled->nruns - 1;

	if (is_cheap_to_change(fold, &settled->runs[0]))
		fold->target = 0;
	else if (settled->nruns == SB_MAX_RUNS ||
			 (last > 0 && is_cheap_to_change(fold, &settled->runs[last])))
		fold->target = last;
	else
	{
		fold->target = settled->nruns++;
		settled->runs[fold->target] = empty_run();
	}
}

/* The run to merge all smaller ones into; the last if none is due. */
static uint32
choose_merge(const Settled *settled, const WorkLimit *limit)
{
	uint32 chosen = settled->nruns - 1 - (settled->nruns == SB_MAX_RUNS);
	int64 smaller = 0;

	for (int i = (int) settled->nruns - 1; i >= 0; i--)
	{
		int64 nrows = settled->runs[i].nrows;

		if (smaller + nrows > limit->merged_rows)
			break;
		if (nrows * (FAN_IN - 1) <= smaller)
			chosen = i;
		smaller += nrows;
	}
	return chosen;
}

static void
fold_and_merge(const SbIndex *sb, Relation heap, const WorkLimit *limit)
{
	Fold fold;

	fold_begin(&fold, sb, rebuild_kilobytes());
	fold_take_pending(&fold,
					  Min(fold.meta.pending_pages - 1, limit->pending_pages));
	choose_target(&fold);
	fold_publish(&fold);
	fold_end(&fold, heap);

	fold_begin(&fold, sb, rebuild_kilobytes());
	fold_take_runs_after(&fold, choose_merge(&fold.settled, limit));
	fold_publish(&fold);
	fold_end(&fold, heap);
}

/*
 * For a writer that has added a page: fold the pending list if it is too long.
 * The fold lock is only tried, so if a fold is under way the list grows on.
 */
void
fold_if_due(const SbIndex *sb, Relation heap)
{
	WorkLimit limit = work_limit_of(sb, heap);
	SbMeta meta;

	meta_read(sb, &meta);
	if (meta.pending_pages <= pending_limit_in_pages(sb) ||
		!fold_try_lock(sb->index))
		return;
	store_release(&sb->store, heap, limit.retired_pages);
	if (fold_is_due(sb, &limit))
		fold_and_merge(sb, heap, &limit);
	fold_unlock(sb->index);
}
