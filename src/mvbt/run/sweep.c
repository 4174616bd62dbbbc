/*
 * sweep.c
 *	  Building a strip's MVBT, by replaying its rows in time order.
 *
 * A multiversion B-tree takes inserts and deletes only in the order of their
 * times.  So each row becomes an insert at its start and a delete after its
 * last instant, and these events are sorted.
 */
#include "postgres.h"

#include "miscadmin.h"

#include "core/cache.h"
#include "core/sort/sort.h"
#include "mvbt/run/sweep.h"

/* In time order the rows are scattered in memory, so fetch this far ahead. */
#define PREFETCH_ROWS 8

/* What a B-tree takes for a row besides its keys, free space included */
#define BTREE_ROW_BYTES 36

/* With d = B/8 a row takes up to so many times its size, in all its leaves. */
#define MOST_COPIES 2.4

/* The rows in order of one of their times; equal ones by rank */
typedef RadixItem *TimeOrder;

static inline int64
time_at(TimeOrder order, int i)
{
	return radix_to_signed((uint64) radix_key(order[i]));
}

static inline int32
rank_at(TimeOrder order, int i)
{
	return (int32) radix_tag(order[i]);
}

static void
sort_events(const Sweep *sweep, TimeOrder starts, TimeOrder lasts)
{
	int count = sweep->strip->nrows;
	RadixItem *spare = radix_allocate(count);

	for (int32 rank = 0; rank < count; rank++)
	{
		Period period = row_period(sweep->mvbt->layout, sweep_row(sweep, rank));

		starts[rank] = radix_item(radix_from_signed(period.start), rank);
		lasts[rank] = radix_item(radix_from_signed(period_last(&period)), rank);
	}
	radix_sort(starts, spare, count);
	radix_sort(lasts, spare, count);
	pfree(spare);
}

static inline void
prefetch_row(const Sweep *sweep, TimeOrder starts, int i)
{
	if (i < sweep->strip->nrows)
		cache_fetch_ends(sweep_row(sweep, rank_at(starts, i)),
						 row_size(sweep->mvbt->layout->leaf));
}

/* Average bytes in a row's keys */
typedef struct KeyBytes
{
	double whole;	 /* as a B-tree stores them */
	double coded;	 /* as a page of ours does, */
	double repeated; /* of which the row before has these too */
} KeyBytes;

static KeyBytes
measure_keys(const Sweep *sweep, const ColumnFit *fit)
{
	const RowType *type = fit->type;
	double share = 1.0 / sweep->strip->nrows;
	KeyBytes bytes = {0};

	for (int i = 0; i < sweep->mvbt->layout->nkeys; i++)
	{
		const RowColumn *column = &type->columns[i];

		bytes.coded += (fit->extents[i].bits + 1) / 8.0;
		bytes.whole += column->by_value ? column->length : 0;
		for (int32 rank = 0; !column->by_value && rank < sweep->strip->nrows;
			 rank++)
		{
			const Row *row = sweep_row(sweep, rank);
			double size =
				row_is_null(row, i)
					? 0
					: share * (double) value_size(column, row->values[i]);

			bytes.whole += size;
			bytes.coded += size;
			if (rank > 0 &&
				sweep_row(sweep, rank - 1)->values[i] == row->values[i])
				bytes.repeated += size;
		}
	}
	return bytes;
}

/*
 * Choose B and d.
 *
 * B is how many rows of the strip's average size fit a page when their columns
 * are as wide as the whole strip's.  A leaf goes on taking rows past B while
 * they really fit.  Its d is B/8, not the textbook's B/5: pages are born
 * emptier, so fewer rows are copied, and a page still yields dozens.  It is
 * B/16 where the copies might make the index larger than a B-tree.
 */
static void
choose_capacities(Sweep *sweep)
{
	const Layout *layout = sweep->mvbt->layout;
	ColumnFit *fit = fit_create(layout->leaf, sweep->codings);
	int nrows = sweep->strip->nrows;
	Size empty_size = fit_size(fit);
	KeyBytes keys;
	double row_bytes;
	bool is_thrifty;
	int most;

	for (int32 rank = 0; rank < nrows; rank++)
		fit_add(fit, sweep_row(sweep, rank), NULL, NULL);
	keys = measure_keys(sweep, fit);
	row_bytes = (double) (fit_size(fit) - empty_size) / nrows + 1 / 4.0;
	is_thrifty = MOST_COPIES * (row_bytes - keys.repeated) >
				 keys.whole + BTREE_ROW_BYTES;

	most = Min(node_room_for_rows(layout->leaf) / row_bytes, COLUMNS_MAX_ROWS);
	most = Max(most, MIN_PAGE_CAPACITY);
	sweep->leaves = (Capacity){most, Max(most / (is_thrifty ? 16 : 8), 2)};

	/* An entry is two keys, two times and a block number. */
	most = node_room_for_rows(layout->directory) / (2 * keys.coded + 20);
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

/*
 * Add a strip, or a part of a parallel build, to the figures from which the
 * planner estimates.  They describe one instant, the first strip's median
 * start, so a strip counts only if its rows start on both sides of that.
 */
void
run_add_statistics(Run *run, Span starts, int64 middle_start, uint32 width,
				   int64 nalive)
{
	if (run->width == 0)
		run->middle_start = middle_start;
	if (run->width == 0 ||
		(run->middle_start >= starts.low && run->middle_start <= starts.high))
	{
		run->width += width;
		run->nalive += nalive;
	}
	run->last_start = Max(run->last_start, starts.high);
}

/*
 * Write the MVBT of a strip that has rows, enter its roots in the root
 * directory, and update the run's bounds and counts.  Leaves its allocations in
 * the current context.
 *
 * In each instant rows end before others begin, and the weak condition is
 * looked at only afterwards: a version that is replaced causes no merge.
 */
void
sweep_strip(const Mvbt *mvbt, Run *run, const Strip *strip, RunLoader *roots)
{
	Sweep sweep = {.mvbt = mvbt, .run = run, .strip = strip};
	int count = strip->nrows;
	int nstarted = 0;
	int nended = 0;
	double leaf_sum = 0;
	double alive_sum = 0;
	TimeOrder starts = radix_allocate(count);
	TimeOrder lasts = radix_allocate(count);
	int64 last; /* of the whole strip */

	Assert(count > 0);
	sweep_begin(&sweep);
	sort_events(&sweep, starts, lasts);
	last = time_at(lasts, count - 1);
	sweep.now = time_at(starts, 0);
	sweep_tree_begin(&sweep);

	while (nstarted < count || time_at(lasts, nended) < last)
	{
		CHECK_FOR_INTERRUPTS();
		if (nstarted < count &&
			time_at(starts, nstarted) <= time_at(lasts, nended))
			sweep.now = time_at(starts, nstarted);
		else
			sweep.now = time_at(lasts, nended) + 1;

		while (time_at(lasts, nended) < sweep.now)
			sweep_tree_delete(&sweep, rank_at(lasts, nended++));
		while (nstarted < count && time_at(starts, nstarted) == sweep.now)
		{
			prefetch_row(&sweep, starts, nstarted + PREFETCH_ROWS);
			sweep_tree_insert(&sweep, rank_at(starts, nstarted++));
			leaf_sum += sweep.nlive_leaves;
			alive_sum += nstarted - nended;
		}
		sweep_tree_end_instant(&sweep);
	}
	sweep_tree_close(&sweep, sweep.root, last);
	sweep_write_roots(&sweep, roots);

	run_add_statistics(
		run, (Span){time_at(starts, 0), time_at(starts, count - 1)},
		time_at(starts, count / 2), (uint32) (leaf_sum / count + 0.5),
		(int64) (alive_sum / count + 0.5));
	run->first = Min(run->first, time_at(starts, 0));
	run_extend(run, last);
	if (nended > 0)
		run_extend(run, time_at(lasts, nended - 1));
}
