/*
 * probe.c
 *	  Finding a point of the key order on a page.
 *
 * A search narrows a range of nodes to those equal to the probe and goes on
 * with their children.  Twins such as 1.0 and 1.00 are separate nodes, but
 * their children are adjacent and in order, so this holds for them too.
 */
#include "postgres.h"

#include "kbtree/page/probe.h"

/* Make a probe of a row's first columns.  It points to the row's values. */
void
probe_from_row(Probe *probe, const Row *row, int length, ProbeEnd end)
{
	Assert(length >= 0 && length <= KB_MAX_TIERS);
	probe->search = NULL;
	probe->length = length;
	probe->end = end;
	for (int i = 0; i < length; i++)
		probe->parts[i] = (ProbePart){.value = row->values[i],
									  .is_null = row_is_null(row, i)};
}

/* A test lists its spans in ascending order, whatever the index's is. */
static inline int
ascending_span(const KeySearch *search, const KeyTest *test, int span)
{
	return search->type->columns[test->column].descending
			   ? test->nspans - 1 - span
			   : span;
}

/* Does the index put a value before (< 0), within (0) or after a span? */
int
test_order(const KeySearch *search, const KeyTest *test, int span, Datum value,
		   bool is_null)
{
	const RowColumn *column = &search->type->columns[test->column];
	int wants_null = test->kind == KEY_IS_NULL;
	int order;

	if (is_null || wants_null)
		return column->nulls_first ? wants_null - is_null
								   : is_null - wants_null;
	order = key_test_position(search, test, ascending_span(search, test, span),
							  value, false);
	return column->descending ? (order < 0) - (order > 0) : order;
}

/* Does this span of a test accept just one value, or just null? */
bool
test_span_is_point(const KeySearch *search, const KeyTest *test, int span)
{
	if (test->kind == KEY_SPANS)
	{
		const Span *ends = &test->spans[ascending_span(search, test, span)];

		return ends->low == ends->high;
	}
	return test->kind == KEY_IS_NULL ||
		   (test->kind == KEY_COMPARE &&
			test->strategy == BTEqualStrategyNumber);
}

/* The span that holds a value, or else the next in a direction; -1 if none */
int
test_next_span(const KeySearch *search, const KeyTest *test, Datum value,
			   bool is_null, int direction)
{
	int low = 0;
	int high = test->nspans;

	while (low < high)
	{
		int middle = low + (high - low) / 2;
		int order = test_order(search, test, middle, value, is_null);

		if (order > 0 || (order == 0 && direction < 0))
			low = middle + 1;
		else
			high = middle;
	}
	return direction < 0 ? low - 1 : low < test->nspans ? low : -1;
}

/* Does a row's value lie in one of a test's spans? */
bool
test_accepts(const KeySearch *search, const KeyTest *test, const Row *row)
{
	Datum value = row->values[test->column];
	bool is_null = row_is_null(row, test->column);
	int span =
		test->nspans == 1 ? 0 : test_next_span(search, test, value, is_null, 1);

	return span >= 0 && test_order(search, test, span, value, is_null) == 0;
}

/*
 * Does the tail's row of a rank pass all tests?  Its own columns are tested
 * first, since they cost least to read.
 */
bool
tail_row_matches(const Trie *trie, int rank, const KeySearch *keys)
{
	const TailSlot *slot = tail_slot(trie, rank);
	bool is_whole = false;
	RowSpace space;

	unpack_slot(trie, slot, keys->ncolumns, &space.row);
	for (int i = keys->ntests - 1; i >= 0; i--)
	{
		const KeyTest *test = &keys->tests[i];

		if (test->column < slot->shared && !is_whole)
		{
			tail_row(trie, rank, &space.row);
			is_whole = true;
		}
		if (!test_accepts(keys, test, &space.row))
			return false;
	}
	return true;
}

/* The order of a stored value against one part of a probe */
static inline int
part_order(const RowColumn *column, const KeySearch *search,
		   const ProbePart *part, Mark mark, Datum value)
{
	int is_null = mark == MARK_NULL;

	if (mark == MARK_LOW)
		return -1;
	if (part->test)
		return test_order(search, part->test, part->span, value, is_null);
	if (is_null || part->is_null)
		return column->nulls_first ? part->is_null - is_null
								   : is_null - part->is_null;
	return column->descending ? value_compare(column, part->value, value)
							  : value_compare(column, value, part->value);
}

static inline int
entry_order(const Trie *trie, int column, int entry, bool of_dictionary,
			const KeySearch *search, const ProbePart *part)
{
	Datum value;
	Mark mark = trie_entry(trie, column, entry, of_dictionary, &value);

	return part_order(&trie->type->columns[column], search, part, mark, value);
}

/* The first entry whose order against the part is at least the given one */
static int
first_entry_from(const Trie *trie, int column, Range within, bool of_dictionary,
				 const KeySearch *search, const ProbePart *part, int least)
{
	while (within.from < within.to)
	{
		int middle = (within.from + within.to) / 2;

		if (entry_order(trie, column, middle, of_dictionary, search, part) <
			least)
			within.from = middle + 1;
		else
			within.to = middle;
	}
	return within.from;
}

/*
 * Of some nodes or dictionary entries that are in order, those that a part
 * accepts.  If there are none, the range is empty and lies where they would.
 */
Range
trie_equal_range(const Trie *trie, int column, Range within, bool of_dictionary,
				 const KeySearch *search, const ProbePart *part)
{
	while (within.from < within.to)
	{
		int middle = (within.from + within.to) / 2;
		int order =
			entry_order(trie, column, middle, of_dictionary, search, part);

		if (order < 0)
			within.from = middle + 1;
		else if (order > 0)
			within.to = middle;
		else if (!(trie->head->flags & HEAD_TWINS) &&
				 (!part->test ||
				  test_span_is_point(search, part->test, part->span)))
			return (Range){middle, middle + 1};
		else
			return (Range){
				first_entry_from(trie, column, (Range){within.from, middle},
								 of_dictionary, search, part, 0),
				first_entry_from(trie, column, (Range){middle + 1, within.to},
								 of_dictionary, search, part, 1)};
	}
	return (Range){within.from, within.from};
}

/*
 * How many rows of the trie, the high key included, come before a probe.  More
 * than nrows thus means that the probe belongs further right.  In the
 * directory, the row before that position has the downlink to follow.
 */
int
trie_locate(const Trie *trie, const Probe *probe)
{
	Range nodes = {0, trie->tiers[0].nnodes};
	const Tier *next = &trie->tiers[probe->length];

	Assert(probe->length <= trie->type->nsort);
	for (int i = 0; i < probe->length; i++)
	{
		nodes = trie_equal_range(trie, i, nodes, false, probe->search,
								 &probe->parts[i]);
		if (nodes.from == nodes.to)
			return trie_first_row(trie, i, nodes.from);
		if (i < trie->tree->nkeys)
			nodes = trie_children(trie, i, nodes);
	}

	if (probe->end == PROBE_AFTER ||
		(probe->end == PROBE_AT && probe->length == trie->type->nsort))
		nodes.from = nodes.to;
	else if (probe->end == PROBE_AT && nodes.from < nodes.to &&
			 tier_mark(next, trie_code(trie, next, nodes.from)) == MARK_LOW)
		nodes.from++;
	return trie_first_row(trie, probe->length, nodes.from);
}

static bool
row_is_before(const RowType *type, const Row *row, const Probe *probe)
{
	for (int i = 0; i < probe->length; i++)
	{
		int order = part_order(
			&type->columns[i], probe->search, &probe->parts[i],
			row_is_null(row, i) ? MARK_NULL : MARK_VALUE, row->values[i]);

		if (order != 0)
			return order < 0;
	}
	return probe->end == PROBE_AFTER ||
		   (probe->end == PROBE_AT && probe->length == type->nsort);
}

/*
 * The rank of the tail's first row that has at least so many rows of the trie
 * before it; ntail if there is none.
 */
int
tail_first_at(const Trie *trie, int position)
{
	int low = 0;
	int high = trie->ntail;

	while (low < high)
	{
		int middle = (low + high) / 2;

		if (tail_slot(trie, middle)->position < position)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

/* Complete the position that trie_locate gave with the place in the tail. */
Place
trie_place(const Trie *trie, const Probe *probe, int position)
{
	int low = tail_first_at(trie, position);
	int high = tail_first_at(trie, position + 1);

	/* Rows often arrive in order, so try the last one first. */
	for (int next = high - 1; low < high; next = (low + high) / 2)
	{
		RowSpace space;

		tail_row(trie, next, &space.row);
		if (row_is_before(trie->type, &space.row, probe))
			low = next + 1;
		else
			high = next;
	}
	return (Place){position, low};
}
