/*
 * policy.c
 *	  When to fold, into which run, and which runs to merge.
 *
 * A fold copies every leaf that a new period starts or ends in.  Scattered
 * periods would have it copy most of a large tree, so they go to a small one.
 * Where autovacuum will come, a writer's work is bounded by pending_limit and
 * not by the size of the index.  Where it won't, writers also merge large runs,
 * so that there are O(log N) of them.
 *
 * While an old snapshot blocks the reuse of retired pages, all that is copied
 * makes the file longer.  Once the pages that wait are half as many as those in
 * use, rows go to new runs, and runs are merged only to make room in their
 * list.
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

/*
 * Removals leave extremes in doubt.  Once this share of the rows has gone, a
 * fold would copy most pages anyway, and VACUUM builds the trees afresh.
 */
#define REBUILD_SHARE 0.05

/* The most that a writer does at once */
typedef struct WorkLimit
{
	uint32 pending_pages; /* to fold */
	int64 merged_rows;
	uint32 retired_pages; /* of one fold, to put up for reuse */
	int64 copied_pages;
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

/* Set copied_pages, and lower merged_rows, by the pages that are blocked. */
static void
limit_copying(WorkLimit *limit, const SbIndex *sb, Relation heap)
{
	int64 blocked = store_blocked_pages(&sb->store, heap);
	int64 in_use = Max(RelationGetNumberOfBlocks(sb->index) - blocked, 1);
	SbMeta meta;

	limit->copied_pages = PG_INT32_MAX;
	if (blocked == 0)
		return;
	meta_read(sb, &meta);
	limit->copied_pages = Max(in_use / 2 - blocked, 0);
	limit->merged_rows =
		Min(limit->merged_rows,
			(int64) ((double) settled_as_one(&meta.settled).nrows *
					 (double) limit->copied_pages / (double) in_use));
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

/* Do a fold's changes fall into no more than so many leaves of a run? */
static bool
touches_at_most(const Fold *fold, const SbRun *run, int64 left)
{
	left -=
		tree_leaves_touched(fold->sb, PAGE_ROWS, run->rows, fold->rows, left);
	return left >= 0 &&
		   left >= tree_leaves_touched(fold->sb, PAGE_STEPS, run->steps,
									   fold->steps->events, left);
}

/* Dropping removed rows is VACUUM's work. */
static bool
is_cheap_to_change(const Fold *fold, const SbRun *run, const WorkLimit *limit)
{
	return !has_removed_rows(fold->sb, run->rows) &&
		   touches_at_most(fold, run,
						   FEW_LEAVES + Min(limit->copied_pages,
											(int64) fold->pending_taken *
												LEAVES_PER_PENDING_PAGE));
}

/*
 * Choose the largest run if few of its leaves would change, as with rows in
 * order of time.  Else choose the smallest, on the same terms, or else a new
 * one.
 */
static void
choose_target(Fold *fold, const WorkLimit *limit)
{
	Settled *settled = &fold->settled;
	uint32 last = settled->nruns - 1;

	if (is_cheap_to_change(fold, &settled->runs[0], limit))
		fold->target = 0;
	else if (settled->nruns == SB_MAX_RUNS ||
			 (last > 0 &&
			  is_cheap_to_change(fold, &settled->runs[last], limit)))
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

	fold_begin(&fold, sb);
	fold_take_pending(&fold,
					  Min(fold.meta.pending_pages - 1, limit->pending_pages));
	choose_target(&fold, limit);
	fold_drop_removed(&fold);
	fold_publish(&fold);
	fold_end(&fold, heap);

	fold_begin(&fold, sb);
	fold_take_runs_after(&fold, choose_merge(&fold.settled, limit));
	if (fold.replaced.count > 0)
		fold_drop_removed(&fold);
	fold_publish(&fold);
	fold_end(&fold, heap);
}

/* Fold as a writer does.  Needs the fold lock. */
static void
fold_a_little(const SbIndex *sb, Relation heap)
{
	WorkLimit limit = work_limit_of(sb, heap);

	store_release(&sb->store, heap, limit.retired_pages);
	limit_copying(&limit, sb, heap);
	if (fold_is_due(sb, &limit))
		fold_and_merge(sb, heap, &limit);
}

typedef struct Writer
{
	const SbIndex *sb;
	Relation heap;
} Writer;

static void
fold_for_writer(void *writer)
{
	fold_a_little(((Writer *) writer)->sb, ((Writer *) writer)->heap);
}

static void
give_back(void *writer, List *blocks)
{
	fold_give_back(((Writer *) writer)->sb, blocks);
}

/*
 * For a writer that has added a page: fold the pending list if it is too long.
 * The fold lock is only tried, so if a fold is under way the list grows on.
 */
void
fold_if_due(const SbIndex *sb, Relation heap)
{
	Writer writer = {sb, heap};
	SbMeta meta;

	meta_read(sb, &meta);
	if (meta.pending_pages <= pending_limit_in_pages(sb) ||
		!fold_try_lock(sb->index))
		return;
	attempt_for_insert(sb->index,
					   (OptionalWork){fold_for_writer, give_back, &writer});
	fold_unlock(sb->index);
}

/* Collect the changes that leave one run, no pending row and no removed one. */
static void
take_all(Fold *fold, const SbIndex *sb, bool afresh)
{
	fold_begin(fold, sb);
	if (afresh)
		fold_take_settled(fold);
	else
	{
		fold_take_runs_after(fold, 0);
		fold_drop_removed(fold);
	}
	fold_take_all_pending(fold);
}

/* Build the trees afresh, as one run.  Needs the fold lock. */
void
fold_afresh(const SbIndex *sb, Relation heap)
{
	Fold fold;

	store_release(&sb->store, heap, PG_UINT32_MAX);
	take_all(&fold, sb, true);
	fold_publish(&fold);
	fold_end(&fold, heap);
}

/* Leave one run, unless the file would grow too much.  Needs the fold lock. */
void
fold_for_vacuum(const SbIndex *sb, Relation heap)
{
	WorkLimit limit = {.merged_rows = PG_INT64_MAX};
	const SbRun *largest;
	SbMeta meta;
	Fold fold;
	int64 nremoved;
	bool fits;

	limit_copying(&limit, sb, heap);
	meta_read(sb, &meta);
	largest = &meta.settled.runs[0];
	nremoved = visit_removed_rows(sb, largest->rows, NULL, NULL);
	fits = limit.copied_pages >= meta.pending_pages &&
		   limit.merged_rows >=
			   settled_as_one(&meta.settled).nrows - largest->nrows;
	if (fits)
	{
		take_all(&fold, sb,
				 nremoved > 0 && limit.merged_rows >= largest->nrows &&
					 (double) (largest->nremoved + nremoved) >
						 REBUILD_SHARE * (double) largest->nrows);
		fits =
			limit.copied_pages == PG_INT32_MAX ||
			touches_at_most(&fold, largest,
							limit.copied_pages - (int64) fold.replaced.count);
		if (fits)
			fold_publish(&fold);
		fold_end(&fold, heap);
	}
	if (!fits)
		fold_a_little(sb, heap);
}
