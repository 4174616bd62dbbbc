/*
 * policy.c
 *	  Choosing the runs to merge.
 *
 * Merging only runs of like size rewrites each row O(log N) times and leaves
 * O(log N) runs.  The functions here look at nothing but the metapage that they
 * are given, and return an empty set if no merge is due.
 *
 * While an old snapshot blocks the reuse of retired pages, each merge makes the
 * file longer.  Then no more pages may wait than the runs have, unless the list
 * of runs is about to be full.
 */
#include "postgres.h"

#include "mvbt/merge/merge.h"

/* An inserter merges this many runs at once, */
#define FAN_IN 4
/* or this many while the pages that it retired earlier can't be reused. */
#define BLOCKED_FAN_IN 16

/*
 * A worker is launched for this many runs that are too large for an inserter.
 */
#define WORKER_FAN_IN 8

/* Runs are of like size up to this ratio. */
#define LIKE_SIZE 3

/* An inserter merges no more rows than fill about so many pages, */
#define SMALL_MERGE_PAGES 1000
#define TYPICAL_PAGE_ROWS 500

/* until there are this many runs and no worker can be launched, */
#define MANY_RUNS 24
/* or this many, since workers evidently achieve nothing. */
#define VERY_MANY_RUNS 32

/* With this many, the metapage is about to be full. */
#define TOO_MANY_RUNS (MVBT_MAX_RUNS - 4)

/* Positions in the list of runs, from the smallest run up */
typedef struct BySize
{
	int count;
	int positions[MVBT_MAX_RUNS];
	int64 sizes[MVBT_MAX_RUNS];
} BySize;

static int64
small_merge_rows(const Mvbt *mvbt)
{
	return (int64) SMALL_MERGE_PAGES *
		   (mvbt->page_capacity > 0 ? mvbt->page_capacity : TYPICAL_PAGE_ROWS);
}

static int64
count_all_rows(const MvbtMeta *meta)
{
	int64 nrows = 0;

	for (uint32 i = 0; i < meta->nruns; i++)
		nrows += run_live_rows(&meta->runs[i]);
	return nrows;
}

/* How many rows may be rewritten while so many pages are blocked */
static int64
affordable_rows(const MvbtMeta *meta, int64 blocked)
{
	double npages = 0;

	for (uint32 i = 0; i < meta->nruns; i++)
		npages += meta->runs[i].npages;
	return (int64) ((double) count_all_rows(meta) *
					Max(1 - (double) blocked / Max(npages, 1), 0));
}

static BySize
sort_by_size(const MvbtMeta *meta, bool with_claimed, int64 min_size)
{
	BySize runs = {0};

	for (uint32 i = 0; i < meta->nruns; i++)
	{
		int64 size = run_live_rows(&meta->runs[i]);
		int at;

		if ((meta->runs[i].claimed && !with_claimed) || size < min_size)
			continue;
		for (at = runs.count++; at > 0 && runs.sizes[at - 1] > size; at--)
		{
			runs.positions[at] = runs.positions[at - 1];
			runs.sizes[at] = runs.sizes[at - 1];
		}
		runs.positions[at] = (int) i;
		runs.sizes[at] = size;
	}
	return runs;
}

/*
 * The smallest runs of like size, at least fan_in of them, that have no more
 * than max_rows together.
 */
static RunSet
choose_alike(const BySize *runs, int fan_in, int64 max_rows)
{
	for (int first = 0; first + fan_in <= runs->count; first++)
	{
		int64 limit = LIKE_SIZE * runs->sizes[first];
		RunSet chosen = 0;
		int64 nrows = 0;
		int end = first;

		for (; end < runs->count && runs->sizes[end] <= limit &&
			   nrows + runs->sizes[end] <= max_rows;
			 end++)
		{
			chosen |= RUN_BIT(runs->positions[end]);
			nrows += runs->sizes[end];
		}
		if (end - first >= fan_in)
			return chosen;
	}
	return 0;
}

/* A RunChooser that only drops claims */
RunSet
choose_none(const Mvbt *mvbt, const MvbtMeta *meta, int64 blocked)
{
	return 0;
}

/* A RunChooser for removing dead rows, and for mvbt.compact */
RunSet
choose_all(const Mvbt *mvbt, const MvbtMeta *meta, int64 blocked)
{
	return RUN_BIT(meta->nruns) - 1;
}

/*
 * Unclaimed runs for the holder of the minor lock.  When the list is nearly
 * full, any two will do.
 */
RunSet
choose_small(const Mvbt *mvbt, const MvbtMeta *meta, int64 blocked)
{
	BySize runs = sort_by_size(meta, false, 0);
	RunSet chosen;

	if (meta->nruns < TOO_MANY_RUNS)
		return choose_alike(
			&runs, blocked > 0 ? BLOCKED_FAN_IN : FAN_IN,
			Min(small_merge_rows(mvbt), affordable_rows(meta, blocked)));

	chosen = choose_alike(&runs, 2, small_merge_rows(mvbt));
	if (chosen == 0 && runs.count >= 2)
		chosen = RUN_BIT(runs.positions[0]) | RUN_BIT(runs.positions[1]);
	return chosen;
}

/* A RunChooser for the merge worker, or an inserter that must do its work */
RunSet
choose_large(const Mvbt *mvbt, const MvbtMeta *meta, int64 blocked)
{
	bool has_many = meta->nruns >= MANY_RUNS;
	BySize runs = sort_by_size(meta, true,
							   has_many ? 0 : small_merge_rows(mvbt) / FAN_IN);
	int64 max_rows = affordable_rows(meta, blocked);

	if (meta->nruns >= VERY_MANY_RUNS)
		max_rows = Max(max_rows, count_all_rows(meta) / FAN_IN);
	return choose_alike(&runs, has_many ? FAN_IN : WORKER_FAN_IN, max_rows);
}

/* Are there so many runs that an inserter must do the large merge itself? */
bool
inserter_must_merge(const MvbtMeta *meta, bool worker_launched)
{
	return meta->nruns >= (worker_launched ? VERY_MANY_RUNS : MANY_RUNS);
}

/*
 * A RunChooser for VACUUM's cleanup.  It leaves each run more than LIKE_SIZE
 * times as large as all smaller ones together, and none with a quarter of its
 * entries dead.
 */
RunSet
choose_for_vacuum(const Mvbt *mvbt, const MvbtMeta *meta, int64 blocked)
{
	BySize runs = sort_by_size(meta, true, 0);
	RunSet chosen = 0;
	RunSet smaller = 0;
	int64 nsmaller = 0;
	int64 max_rows = affordable_rows(meta, blocked);

	for (int i = 0; i < runs.count && nsmaller + runs.sizes[i] <= max_rows; i++)
	{
		const Run *run = &meta->runs[runs.positions[i]];

		smaller |= RUN_BIT(runs.positions[i]);
		if ((i > 0 && runs.sizes[i] <= LIKE_SIZE * nsmaller) ||
			run->ndead_copies >= (run->ncopies + 3) / 4)
			chosen = smaller;
		nsmaller += runs.sizes[i];
	}
	return chosen;
}
