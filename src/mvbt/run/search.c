/*
 * search.c
 *	  Finding what a search wants on a page of a run.
 *
 * A search has a window: a span of instants, at one of which every match holds.
 * A row is in every leaf that was alive during its period, and a node is in
 * every directory that was alive with it, so a search may meet either many
 * times.  It takes each just once, in the page that holds its reference point:
 * the first instant that it shares with the window.  That is the window's first
 * instant or its own, so a page born after the window began yields only what
 * began in it.
 *
 * A scan that goes back in time takes nodes, though not rows, at the last
 * instant that they share with the window.  Nothing below a directory then
 * starts after the directory's end.
 */
#include "postgres.h"

#include "utils/lsyscache.h"

#include "port/pg_bitutils.h"

#include "core/cache.h"
#include "core/row/row.h"
#include "mvbt/mvbt.h"
#include "mvbt/run/search.h"

/* Up to so many rows of a leaf are prefetched singly; for more, the page is. */
#define MANY_MATCHES 32

#define SAMPLED_ROWS 24

/* Returns false unless the scan key is a range operator on a range. */
static bool
add_key_period(Search *search, const Layout *layout, ScanKey key)
{
	KeyPeriod *period;

	if (key->sk_strategy < RANGE_BEFORE)
		return false;
	period = palloc(sizeof(KeyPeriod));
	period->key = key->sk_attno - 1;
	if (!find_time_columns(getBaseType(layout->leaf->columns[period->key].type),
						   0, &period->column) ||
		period->column.is_pair)
		return false;
	period_search_begin(&period->search, &period->column);
	period_search_add(&period->search, key);
	search->key_periods = lappend(search->key_periods, period);
	search->keys.recheck |= period->search.recheck;
	return true;
}

/* Does a row, with all its keys, meet the conditions on ranges among them? */
bool
key_periods_match(const Search *search, const Row *row)
{
	ListCell *cell;

	foreach(cell, search->key_periods)
	{
		const KeyPeriod *wanted = lfirst(cell);
		bool is_null = row_is_null(row, wanted->key);
		Period period = period_from_columns(
			&wanted->column, &row->values[wanted->key], &is_null);

		if (!period_matches(&wanted->search, &period))
			return false;
	}
	return true;
}

/* Turn scan keys into a Search, which allocates in the current context. */
void
search_prepare(Search *search, const Layout *layout, ScanKey keys, int nkeys)
{
	search->order = 0;
	search->skips_killed = true;
	search->key_periods = NIL;
	key_search_begin(&search->keys, layout->leaf, nkeys);
	period_search_begin(&search->time, &layout->time);
	for (int i = 0; i < nkeys; i++)
	{
		if (keys[i].sk_strategy == SCAN_ORDER_STRATEGY)
			search->order = DatumGetInt32(keys[i].sk_argument);
		else if (keys[i].sk_attno > layout->nkeys)
			period_search_add(&search->time, &keys[i]);
		else if (!add_key_period(search, layout, &keys[i]))
			key_search_add(&search->keys, keys[i].sk_attno - 1, &keys[i]);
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

/*
 * Give the links at which to enter a run, its MVBT and its side list, and
 * return how many: 0 to 2.  Calls no comparison function, so the metapage may
 * be locked.
 */
int
search_run(const Search *search, const Run *run, NodeLink *links)
{
	const PeriodSearch *time = &search->time;
	int64 last = run->open_rows_died && search->skips_killed ? run->last_closed
															 : run->last;
	int count = 0;

	if (time->finds_regular && run->top.block != InvalidBlockNumber &&
		run->first <= time->window.high && last >= time->window.low)
		links[count++] = link_to_mvbt(run);
	if (time->finds_irregular && run->side.block != InvalidBlockNumber)
		links[count++] = link_to_side_list(run);
	return count > 0 && run_may_have_keys(&search->keys, run) ? count : 0;
}

/* The earliest start of what has its reference point in this page */
static int64
earliest_start(const Search *search, const NodePage *node)
{
	return node->header->first > search->time.window.low ? node->header->first
														 : PG_INT64_MIN;
}

/*
 * How many of a page's rows have a first key below a value, or not above it.
 * The key is an ordinal without nulls here.  Has no branch to mispredict.
 */
static inline int
count_first_keys(const NodePage *node, int64 value, bool or_equal)
{
	const ColumnHeader *header = &node->columns.headers[0];
	const char *codes = node->columns.page + header->codes;
	uint64 limit = (uint64) value - (uint64) header->base;
	int n = node->columns.nrows;
	int base = 0;

	if (n == 0 || value < (int128) header->base + !or_equal)
		return 0;
	limit -= !or_equal;
	for (; n > 1; n -= n / 2)
		base +=
			unpack_code(codes, header->bits, base + n / 2) <= limit ? n / 2 : 0;
	return base + (unpack_code(codes, header->bits, base) <= limit);
}

static bool
can_count_first_keys(const Search *search, const NodePage *node)
{
	return search->keys.has_first_span && node->columns.headers[0].nulls == 0;
}

/* Do tests on other keys, or of other kinds, narrow the search further? */
static bool
needs_comparisons(const Search *search, const NodePage *node)
{
	const KeySearch *keys = &search->keys;

	return can_count_first_keys(search, node) ? !keys->first_span_decides
											  : keys->nbounding > 0;
}

/* The first row whose key is not before the search */
static int
first_not_before(const Search *search, const NodePage *node)
{
	int low = can_count_first_keys(search, node)
				  ? count_first_keys(node, search->keys.first_span.low, false)
				  : 0;
	int high = needs_comparisons(search, node) ? node->columns.nrows : low;

	while (low < high)
	{
		int middle = low + (high - low) / 2;
		RowSpace space;

		columns_get(&node->columns, middle, 0, search->keys.ncolumns,
					&space.row);
		if (key_is_before(&search->keys, &space.row, 0))
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

/* The first row from low on whose key is after it; on a leaf, by galloping */
static int
first_after(const Search *search, const NodePage *node, int low)
{
	int high = can_count_first_keys(search, node)
				   ? count_first_keys(node, search->keys.first_span.high, true)
				   : node->columns.nrows;
	int stride = node->tag.level == 0 ? 2 : COLUMNS_MAX_ROWS;

	if (!needs_comparisons(search, node))
		return high;
	for (; low < high; stride = Min(stride * 4, COLUMNS_MAX_ROWS))
	{
		int middle = low + Min(stride, (high - low) / 2);
		RowSpace space;

		columns_get(&node->columns, middle, 0, search->keys.ncolumns,
					&space.row);
		if (key_is_after(&search->keys, &space.row, 0))
			high = middle;
		else
			low = middle + 1;
	}
	return low;
}

static inline uint32
unmarked_rows(const Search *search, RowMarks marks)
{
	return ~(marks.removed | (search->skips_killed ? marks.killed : 0));
}

/*
 * List the unmarked rows from low to below high whose two time columns may lie
 * within two spans.  The filters are coarse, so the caller tests each again.
 */
static void
filter_times(const Search *search, const NodePage *node, int low, int high,
			 int first_column, Span firsts, int last_column, Span lasts,
			 Matches *matches)
{
	uint32 mask[COLUMNS_MASK_WORDS];
	int first_word = low / 32;
	int end_word = (high + 31) / 32;
	int count = 0;

	matches->count = 0;
	if (low >= high)
		return;
	for (int word = first_word; word < end_word; word++)
		mask[word] = node->tag.level == 0
						 ? unmarked_rows(search, node->header->marks[word])
						 : ~0U;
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

/*
 * 0 if a child may have keys that match, -1 if all its keys are before the
 * search, and 1 if it has none for another reason.
 */
static int
child_key_side(const Search *search, const NodePage *directory, int row)
{
	const KeySearch *keys = &search->keys;
	int nkeys = directory->layout->nkeys;
	RowSpace space;

	if (keys->ntests == 0)
		return 0;
	if (keys->first_span_decides && keys->contiguous &&
		can_count_first_keys(search, directory) &&
		directory->columns.headers[nkeys].nulls == 0)
		return column_int(&directory->columns, nkeys, row) <
					   keys->first_span.low
				   ? -1
				   : column_int(&directory->columns, 0, row) >
						 keys->first_span.high;
	columns_get(&directory->columns, row, 0, nkeys + keys->ncolumns,
				&space.row);
	if (key_is_before(keys, &space.row, nkeys))
		return -1;
	if (directory->tag.kind == PAGE_MVBT_ROOTS &&
		key_is_after(keys, &space.row, 0))
		return 1;
	return !keys->contiguous &&
		   !key_may_lie_between(keys, &space.row, &space.row, nkeys);
}

/*
 * List the children that the search must visit from this page, which is locked
 * or a copy.
 *
 * Entries are in the order of their least keys, except in the root directory.
 * Those that are alive at one instant don't overlap.  So we go left from the
 * last that isn't after the search, and stop at one that is before it and alive
 * throughout the window.
 */
void
search_directory(const Search *search, const NodePage *directory,
				 Matches *matches)
{
	const Layout *layout = directory->layout;
	const NodeHeader *header = directory->header;
	Span window = search->time.window;
	Span firsts = {earliest_start(search, directory), window.high};
	Span lasts = {window.low, PG_INT64_MAX};
	bool in_order = directory->tag.kind != PAGE_MVBT_ROOTS;
	Span shared = {Max(window.low, header->first),
				   Min(window.high, header->last)};
	int first_kept;

	Assert(directory->tag.level > 0);
	if (search->latest_first)
	{
		firsts.low = PG_INT64_MIN;
		lasts.high = header->last < window.high ? header->last : PG_INT64_MAX;
	}
	filter_times(search, directory, 0,
				 in_order ? first_after(search, directory, 0)
						  : directory->columns.nrows,
				 entry_column(layout, ENTRY_FIRST), firsts,
				 entry_column(layout, ENTRY_LAST), lasts, matches);

	first_kept = matches->count;
	for (int i = matches->count - 1; i >= 0; i--)
	{
		int row = matches->rows[i];
		Span life = child_life(directory, row);
		int verdict;

		if (life.low < firsts.low || life.low > firsts.high ||
			life.high < lasts.low || life.high > lasts.high)
			continue;
		verdict = child_key_side(search, directory, row);
		if (verdict == 0)
			matches->rows[--first_kept] = row;
		else if (verdict < 0 && in_order && span_holds(life, shared))
			break;
	}
	matches->count -= first_kept;
	memmove(matches->rows, &matches->rows[first_kept],
			matches->count * sizeof(uint16));
}

/* List the rows of a leaf that the keys' order and the filters let pass. */
static inline void
list_candidates(const Search *search, const NodePage *leaf, Matches *matches)
{
	const Layout *layout = leaf->layout;
	Span starts = {Max(search->time.starts.low, earliest_start(search, leaf)),
				   search->time.starts.high};
	int low = first_not_before(search, leaf);
	int high = first_after(search, leaf, low);

	Assert(leaf->tag.level == 0);
	if (high - low <= MANY_MATCHES)
		columns_prefetch(&leaf->columns, low, high);

	/* The side list's columns have no filters, so all its rows pass this. */
	filter_times(search, leaf, low, high, leaf_column(layout, LEAF_START),
				 starts, leaf_column(layout, LEAF_END), search->time.ends,
				 matches);
}

static inline void
keep_matches(const Search *search, const NodePage *leaf, Matches *matches)
{
	const KeySearch *keys = &search->keys;
	const Layout *layout = leaf->layout;
	int64 earliest = earliest_start(search, leaf);
	IntColumn start =
		int_column(&leaf->columns, leaf_column(layout, LEAF_START));
	IntColumn end = int_column(&leaf->columns, leaf_column(layout, LEAF_END));
	IntColumn flags =
		int_column(&leaf->columns, leaf_column(layout, LEAF_FLAGS));
	int ncolumns = search->key_periods != NIL ? layout->nkeys : keys->ncolumns;
	int count = 0;

	for (int i = 0; i < matches->count; i++)
	{
		int row = matches->rows[i];
		Period period = {int_column_get(start, row), int_column_get(end, row),
						 int_column_get(flags, row)};
		RowSpace space;

		if (period.start < earliest || !period_matches(&search->time, &period))
			continue;
		if (!keys->contiguous || search->key_periods != NIL)
		{
			columns_get(&leaf->columns, row, 0, ncolumns, &space.row);
			if (!key_passes_rest(keys, &space.row) ||
				!key_periods_match(search, &space.row))
				continue;
		}
		matches->rows[count++] = row;
	}
	matches->count = count;
}

/*
 * List the rows that match and have their reference point in this page, which
 * is locked or a copy.
 */
void
search_leaf(const Search *search, const NodePage *leaf, Matches *matches)
{
	list_candidates(search, leaf, matches);

	/* Many rows touch all the page's cache lines; ask for them at once. */
	if (matches->count > MANY_MATCHES)
		for (int offset = 0; offset < BLCKSZ; offset += 64)
			cache_fetch(leaf->columns.page + offset);
	keep_matches(search, leaf, matches);
}

/* About how many those are, from a sample.  The list is scratch space. */
double
search_estimate_leaf(const Search *search, const NodePage *leaf,
					 Matches *matches)
{
	int ncandidates;
	int nsampled;

	list_candidates(search, leaf, matches);
	ncandidates = matches->count;
	matches->count = nsampled = Min(ncandidates, SAMPLED_ROWS);
	for (int i = 0; i < nsampled; i++)
		matches->rows[i] = matches->rows[i * ncandidates / nsampled];
	keep_matches(search, leaf, matches);
	return (double) ncandidates * matches->count / Max(nsampled, 1);
}
