/*
 * search.c
 *	  What a search wants from a page of a run.
 *
 * A row is in every leaf that was alive during its period, and a node is in
 * every directory that was alive with it.  Each is taken just once, in the page
 * that holds its reference point: the first instant that it shares with the
 * search's window.  That is the window's first instant or its own, so a page
 * born after the window began yields only what began in it.
 *
 * A scan that goes back in time takes nodes, though not rows, at the last
 * instant that they share with the window.  Nothing below a directory then
 * starts after the directory's end.
 */
#include "postgres.h"

#include "port/pg_bitutils.h"

#include "core/opclass.h"
#include "mvbt/mvbt.h"
#include "mvbt/search.h"

/* Allocates in the current context. */
void
search_prepare(Search *search, const Layout *layout, ScanKey keys, int nkeys)
{
	search->order = 0;
	key_search_begin(&search->keys, layout->leaf, nkeys);
	period_search_begin(&search->time, &layout->time);
	for (int i = 0; i < nkeys; i++)
	{
		if (keys[i].sk_strategy == SCAN_ORDER_STRATEGY)
			search->order = DatumGetInt32(keys[i].sk_argument);
		else if (keys[i].sk_attno <= layout->nkeys)
			key_search_add(&search->keys, keys[i].sk_attno - 1, &keys[i]);
		else
			period_search_add(&search->time, &keys[i]);
	}
	search->latest_first = scan_order_decode(search->order).start_descends;
	key_search_finish(&search->keys);
	period_search_finish(&search->time);
}

static bool
run_may_have_keys(const KeySearch *keys, const Run *run)
{
	for (int i = 0; i < keys->ntests && keys->tests[i].column == 0; i++)
	{
		const KeyTest *test = &keys->tests[i];
		int span;

		if (test->kind == KEY_IS_NULL && !run->has_null_keys)
			return false;
		if (test->kind != KEY_SPANS)
			continue;
		span = key_test_seek(keys, test, Int64GetDatum(run->key_min), false);
		if (span == test->nspans || test->spans[span].low > run->key_max)
			return false;
	}
	return true;
}

/* Give the links, up to two, at which to enter a run.  Compares no keys. */
int
search_run(const Search *search, const Run *run, NodeLink *links)
{
	const PeriodSearch *time = &search->time;
	int count = 0;

	if (time->finds_regular && run->top.block != InvalidBlockNumber &&
		run->first <= time->window.high && run->last >= time->window.low)
		links[count++] = link_to_top(run->owner, run->top, false);
	if (time->finds_irregular && run->side.block != InvalidBlockNumber)
		links[count++] = link_to_top(run->owner, run->side, true);
	return count > 0 && run_may_have_keys(&search->keys, run) ? count : 0;
}

/* The earliest start of what has its reference point in this page */
static int64
earliest_start(const Search *search, const NodePage *node)
{
	return node->header->first > search->time.window.low ? node->header->first
														 : PG_INT64_MIN;
}

/* Of positions from low to high, the first whose key is not before the search
 */
static int
first_not_before(const KeySearch *keys, const NodePage *node, int offset,
				 const uint16 *rows, int low, int high)
{
	while (low < high)
	{
		int middle = low + (high - low) / 2;
		RowSpace space;

		columns_get(&node->columns, rows ? rows[middle] : middle, offset,
					offset + keys->ncolumns, &space.row);
		if (key_is_before(keys, &space.row, offset))
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

/* The first whose key is after it.  Few match as a rule, so gallop. */
static int
first_after(const KeySearch *keys, const NodePage *node, const uint16 *rows,
			int low, int high)
{
	for (int stride = 1; low < high; stride = Min(stride * 4, COLUMNS_MAX_ROWS))
	{
		int middle = low + Min(stride, (high - low) / 2);
		RowSpace space;

		columns_get(&node->columns, rows ? rows[middle] : middle, 0,
					keys->ncolumns, &space.row);
		if (key_is_after(keys, &space.row, 0))
			high = middle;
		else
			low = middle + 1;
	}
	return low;
}

/* List the rows from low to high that may have times within two spans. */
static void
filter_times(const NodePage *node, int low, int high, int first_column,
			 Span firsts, int last_column, Span lasts, Matches *matches)
{
	uint32 mask[COLUMNS_MASK_WORDS];
	int first_word = low / 32;
	int end_word = (high + 31) / 32;
	int count = 0;

	matches->count = 0;
	if (low >= high)
		return;
	for (int word = first_word; word < end_word; word++)
		mask[word] = node->tag.level == 0 ? ~node->header->dead[word] : ~0U;
	mask[first_word] &= ~0U << low % 32;
	mask[end_word - 1] &= ~0U >> (31 - (high - 1) % 32);

	column_narrow(&node->columns, first_column, firsts, first_word, end_word,
				  mask);
	column_narrow(&node->columns, last_column, lasts, first_word, end_word,
				  mask);
	for (int word = first_word; word < end_word; word++)
		for (uint32 bits = mask[word]; bits != 0; bits &= bits - 1)
			matches->rows[count++] = word * 32 + pg_rightmost_one_pos32(bits);
	matches->count = count;
}

static bool
entry_is_timely(const NodePage *directory, int row, Span firsts, Span lasts)
{
	int64 first = entry_field(directory, ENTRY_FIRST, row);
	int64 last = entry_field(directory, ENTRY_LAST, row);

	return first >= firsts.low && first <= firsts.high && last >= lasts.low &&
		   last <= lasts.high;
}

static bool
entry_may_have_keys(const KeySearch *keys, const NodePage *directory, int row)
{
	int nkeys = directory->layout->nkeys;
	RowSpace space;

	if (keys->ntests == 0)
		return true;
	columns_get(&directory->columns, row, 0, nkeys + keys->ncolumns,
				&space.row);
	return !key_is_before(keys, &space.row, nkeys) &&
		   !key_is_after(keys, &space.row, 0) &&
		   (keys->contiguous ||
			key_may_lie_between(keys, &space.row, &space.row, nkeys));
}

/*
 * Entries are in the order of their least keys, except in the root directory.
 * Those alive at one instant don't overlap, so their greatest keys are in order
 * too; but the vector filter lets a few others through.
 */
static int
skip_lower_keys(const Search *search, const NodePage *directory,
				Matches *matches, Span firsts, Span lasts)
{
	const KeySearch *keys = &search->keys;
	int count = 0;

	if (directory->tag.kind == PAGE_MVBT_NODE &&
		Max(search->time.window.low, directory->header->first) <
			Min(search->time.window.high, directory->header->last))
		return 0;
	for (int i = 0; i < matches->count; i++)
		if (entry_is_timely(directory, matches->rows[i], firsts, lasts))
			matches->rows[count++] = matches->rows[i];
	matches->count = count;
	return first_not_before(keys, directory, directory->layout->nkeys,
							matches->rows, 0, count);
}

void
search_directory(const Search *search, const NodePage *directory,
				 Matches *matches)
{
	const KeySearch *keys = &search->keys;
	const Layout *layout = directory->layout;
	Span firsts = {earliest_start(search, directory), search->time.window.high};
	Span lasts = {search->time.window.low, PG_INT64_MAX};
	bool ordered =
		keys->nbounding > 0 && directory->tag.kind != PAGE_MVBT_ROOTS;
	int end = directory->columns.nrows;
	int count = 0;

	if (search->latest_first)
	{
		firsts.low = PG_INT64_MIN;
		if (directory->header->last < search->time.window.high)
			lasts.high = directory->header->last;
	}
	if (ordered)
		end = first_after(keys, directory, NULL, 0, end);
	filter_times(directory, 0, end, entry_column(layout, ENTRY_FIRST), firsts,
				 entry_column(layout, ENTRY_LAST), lasts, matches);

	for (int i = ordered ? skip_lower_keys(search, directory, matches, firsts,
										   lasts)
						 : 0;
		 i < matches->count; i++)
	{
		int row = matches->rows[i];

		if (entry_is_timely(directory, row, firsts, lasts) &&
			entry_may_have_keys(keys, directory, row))
			matches->rows[count++] = row;
	}
	matches->count = count;
}

void
search_leaf(const Search *search, const NodePage *leaf, Matches *matches)
{
	const KeySearch *keys = &search->keys;
	const Layout *layout = leaf->layout;
	int64 earliest = earliest_start(search, leaf);
	Span starts = {Max(search->time.starts.low, earliest),
				   search->time.starts.high};
	int low = 0;
	int high = leaf->columns.nrows;
	int count = 0;

	if (keys->nbounding > 0)
	{
		low = first_not_before(keys, leaf, 0, NULL, low, high);
		high = first_after(keys, leaf, NULL, low, high);
	}

	/* The side list's columns have no filters, so all its rows pass this. */
	filter_times(leaf, low, high, leaf_column(layout, LEAF_START), starts,
				 leaf_column(layout, LEAF_END), search->time.ends, matches);

	for (int i = 0; i < matches->count; i++)
	{
		int row = matches->rows[i];
		Period period = leaf_period(leaf, row);
		RowSpace space;

		if (period.start < earliest || !period_matches(&search->time, &period))
			continue;
		if (!keys->contiguous)
		{
			columns_get(&leaf->columns, row, 0, keys->ncolumns, &space.row);
			if (!key_passes_rest(keys, &space.row))
				continue;
		}
		matches->rows[count++] = row;
	}
	matches->count = count;
}
