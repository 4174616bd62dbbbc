/*
 * policy.c
 *	  Which runs to merge.
 *
 * Merging only runs of like size rewrites each row O(log N) times and leaves
 * O(log N) runs.
 */
#include "postgres.h"

#include "mvbt/merge.h"

/* An inserter merges this many runs at once, */
#define FAN_IN 4
/* or this many while the pages that it retired earlier can't be reused. */
#define PATIENT_FAN_IN 16

/* Runs are of like size up to this ratio. */
#define LIKE_SIZE 3

/* The most rows that an inserter merges while VACUUM may yet come */
#define SMALL_MERGE_ROWS 500000

/* With this many runs, it evidently doesn't. */
#define MANY_RUNS 24

/* With this many, the metapage is about to be full. */
#define TOO_MANY_RUNS (MVBT_MAX_RUNS - 4)

/* Positions in the list of runs, from the smallest run up */
typedef struct BySize
{
	int count;
	int positions[MVBT_MAX_RUNS];
	int64 sizes[MVBT_MAX_RUNS];
} BySize;

static BySize
sort_by_size(const MvbtMeta *meta, bool with_claimed)
{
	BySize runs = {0};

	for (uint32 i = 0; i < meta->nruns; i++)
	{
		int64 size = meta->runs[i].nrows - meta->runs[i].ndead_rows;
		int at;

		if (meta->runs[i].claimed && !with_claimed)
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

/* The smallest runs of like size of which there are fan_in; with max_rows. */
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

RunSet
choose_none(const MvbtMeta *meta)
{
	return 0;
}

RunSet
choose_all(const MvbtMeta *meta)
{
	return RUN_BIT(meta->nruns) - 1;
}

/* For the holder of the minor lock */
RunSet
choose_small(const MvbtMeta *meta, bool pages_are_stuck)
{
	BySize runs = sort_by_size(meta, false);
	RunSet chosen;

	if (meta->nruns < TOO_MANY_RUNS)
		return choose_alike(&runs,
							pages_are_stuck && meta->nruns < MANY_RUNS
								? PATIENT_FAN_IN
								: FAN_IN,
							SMALL_MERGE_ROWS);

	chosen = choose_alike(&runs, 2, PG_INT64_MAX);
	if (chosen == 0 && runs.count >= 2)
		chosen = RUN_BIT(runs.positions[0]) | RUN_BIT(runs.positions[1]);
	return chosen;
}

/* For an inserter that has done the small merges and got the major lock too */
RunSet
choose_large(const MvbtMeta *meta)
{
	BySize runs = sort_by_size(meta, true);

	return meta->nruns >= MANY_RUNS ? choose_alike(&runs, FAN_IN, PG_INT64_MAX)
									: 0;
}

/*
 * Leave each run more than LIKE_SIZE times as large as all smaller ones
 * together, and none with a quarter of its entries dead.
 */
RunSet
choose_for_vacuum(const MvbtMeta *meta)
{
	BySize runs = sort_by_size(meta, true);
	RunSet chosen = 0;
	RunSet smaller = 0;
	int64 nsmaller = 0;

	for (int i = 0; i < runs.count; i++)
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
