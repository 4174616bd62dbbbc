/*
 * sweep.c
 *	  Turning a strip of finished rows into inserts and deletes in time order.
 *
 * That is the only order in which a multiversion B-tree can take them.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "port/pg_bitutils.h"

#include "mvbt/sweep.h"

#define RADIX_BITS 11
#define RADIX (1 << RADIX_BITS)

/* The rows in order of one of their times; equal ones by rank */
typedef struct Timeline
{
	int64 *times;
	int32 *ranks;
} Timeline;

static Timeline
timeline_create(int count)
{
	return (Timeline){
		MemoryContextAllocHuge(CurrentMemoryContext, count * sizeof(int64)),
		MemoryContextAllocHuge(CurrentMemoryContext, count * sizeof(int32))};
}

static inline int
digit_of(int64 time, int shift)
{
	return (int) ((((uint64) time ^ (uint64) PG_INT64_MIN) >> shift) % RADIX);
}

/* A radix sort, which skips the digits that all times have in common. */
static void
timeline_sort(Timeline *line, Timeline *spare, int count)
{
	for (int shift = 0; shift < 64; shift += RADIX_BITS)
	{
		int next[RADIX + 1] = {0};
		Timeline sorted = *spare;

		CHECK_FOR_INTERRUPTS();
		for (int i = 0; i < count; i++)
			next[digit_of(line->times[i], shift) + 1]++;
		if (next[digit_of(line->times[0], shift) + 1] == count)
			continue;
		for (int digit = 1; digit < RADIX; digit++)
			next[digit] += next[digit - 1];
		for (int i = 0; i < count; i++)
		{
			int to = next[digit_of(line->times[i], shift)]++;

			sorted.times[to] = line->times[i];
			sorted.ranks[to] = line->ranks[i];
		}
		*spare = *line;
		*line = sorted;
	}
}

static void
sort_events(const Sweep *sweep, Timeline *starts, Timeline *lasts)
{
	int count = sweep->strip->nrows;
	Timeline spare = timeline_create(count);

	*starts = timeline_create(count);
	*lasts = timeline_create(count);
	for (int32 rank = 0; rank < count; rank++)
	{
		Period period = row_period(sweep->mvbt->layout, sweep_row(sweep, rank));

		starts->times[rank] = period.start;
		lasts->times[rank] = period_last(&period);
		starts->ranks[rank] = lasts->ranks[rank] = rank;
	}
	timeline_sort(starts, &spare, count);
	timeline_sort(lasts, &spare, count);
	pfree(spare.times);
	pfree(spare.ranks);
}

/*
 * B is how many rows of the strip's average size fit a page when their columns
 * are as wide as the whole strip's.  A leaf goes on taking rows past B while
 * they really fit.  Its d is B/8, not the textbook's B/5: pages are born
 * emptier, so fewer rows are copied, and a page still yields dozens.
 */
static void
choose_capacities(Sweep *sweep)
{
	const Layout *layout = sweep->mvbt->layout;
	ColumnFit *fit = fit_create(layout->leaf, sweep->codings);
	int nrows = sweep->strip->nrows;
	Size empty_size = fit_size(fit);
	double key_bytes = 0;
	double row_bytes;
	int most;

	for (int32 rank = 0; rank < nrows; rank++)
	{
		const Row *row = sweep_row(sweep, rank);

		fit_add(fit, row, NULL, NULL);
		for (int i = 0; layout->leaf->has_references && i < layout->nkeys; i++)
			if (!layout->leaf->columns[i].by_value && !row_is_null(row, i))
				key_bytes +=
					value_size(&layout->leaf->columns[i], row->values[i]);
	}
	key_bytes /= nrows;
	for (int i = 0; i < layout->nkeys; i++)
		key_bytes += (fit->extents[i].bits + 1) / 8.0;
	row_bytes = (double) (fit_size(fit) - empty_size) / nrows + 1 / 4.0;

	most = Min(node_room_for_rows(layout->leaf) / row_bytes, COLUMNS_MAX_ROWS);
	most = Max(most, MIN_PAGE_CAPACITY);
	sweep->leaves = (Capacity){most, Max(most / 8, 2)};

	/* An entry is two keys, two times and a block number. */
	most = node_room_for_rows(layout->directory) / (2 * key_bytes + 20);
	most = Max(most, MIN_PAGE_CAPACITY);
	sweep->directories = (Capacity){most, most / 5};

	most = sweep->mvbt->page_capacity;
	if (most > 0 && most < sweep->leaves.most)
		sweep->leaves = (Capacity){most, most / 5};
	if (most > 0 && most < sweep->directories.most)
		sweep->directories = (Capacity){most, most / 5};
}

static void
sweep_begin(Sweep *sweep)
{
	const Layout *layout = sweep->mvbt->layout;
	const Strip *strip = sweep->strip;
	Size bitmap_bytes = (strip->nrows / 64 + 1) * sizeof(uint64);
	int start = leaf_column(layout, LEAF_START);
	int end = leaf_column(layout, LEAF_END);

	sweep->codings[start] =
		column_choose_filter(layout->leaf, start, strip->rows, strip->nrows);
	sweep->codings[end] =
		column_choose_filter(layout->leaf, end, strip->rows, strip->nrows);
	choose_capacities(sweep);
	sweep->unborn = memset(palloc(bitmap_bytes), 0xFF, bitmap_bytes);
}

/* Strips lie side by side if their times overlap, and otherwise in a row. */
static void
note_statistics(const Sweep *sweep, const Timeline *starts, double nleaves,
				double nalive)
{
	Run *run = sweep->run;
	int count = sweep->strip->nrows;
	int64 middle = starts->times[count / 2];

	if (run->width == 0)
		run->middle_start = middle;
	if (run->width == 0 || (run->middle_start >= starts->times[0] &&
							run->middle_start <= starts->times[count - 1]))
	{
		run->width += (uint32) (nleaves + 0.5);
		run->nalive += (int64) (nalive + 0.5);
	}
	run->last_start = Max(run->last_start, starts->times[count - 1]);
}

/*
 * Build the strip's MVBT, and enter its roots in the root directory.  Leaves
 * its allocations in the current context.
 *
 * In each instant rows end before others begin, and the weak condition is
 * looked at only afterwards: a version that is replaced causes no merge.
 */
void
sweep_strip(const Mvbt *mvbt, Run *run, const Strip *strip, Packer *roots)
{
	Sweep sweep = {.mvbt = mvbt, .run = run, .strip = strip};
	int count = strip->nrows;
	int nstarted = 0;
	int nended = 0;
	double leaf_sum = 0;
	double alive_sum = 0;
	Timeline starts;
	Timeline lasts;
	int64 horizon;

	sweep_begin(&sweep);
	sort_events(&sweep, &starts, &lasts);
	horizon = lasts.times[count - 1];
	sweep.now = starts.times[0];
	tree_begin(&sweep);

	while (nstarted < count || lasts.times[nended] < horizon)
	{
		CHECK_FOR_INTERRUPTS();
		if (nstarted < count && starts.times[nstarted] <= lasts.times[nended])
			sweep.now = starts.times[nstarted];
		else
			sweep.now = lasts.times[nended] + 1;

		while (lasts.times[nended] < sweep.now)
			tree_delete(&sweep, lasts.ranks[nended++]);
		while (nstarted < count && starts.times[nstarted] == sweep.now)
		{
			tree_insert(&sweep, starts.ranks[nstarted++]);
			leaf_sum += sweep.nlive_leaves;
			alive_sum += nstarted - nended;
		}
		tree_end_instant(&sweep);
	}
	tree_close(&sweep, sweep.root, horizon);
	sweep_write_roots(&sweep, roots);

	note_statistics(&sweep, &starts, leaf_sum / count, alive_sum / count);
	run->first = Min(run->first, starts.times[0]);
	run_extend(run, horizon);
	if (nended > 0)
		run_extend(run, lasts.times[nended - 1]);
}
