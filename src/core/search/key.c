/*
 * key.c
 *	  Testing keys against a KeySearch, which is finished and not impossible.
 */
#include "postgres.h"

#include "core/search/key.h"

static int
compared_position(const KeySearch *search, const KeyTest *test, int span,
				  Datum value)
{
	Datum argument = test->arguments[span];
	int order = test->compare
					? DatumGetInt32(FunctionCall2Coll(
						  test->compare, test->collation, value, argument))
					: value_compare(&search->type->columns[test->column], value,
									argument);

	switch (test->strategy)
	{
		case BTLessStrategyNumber:
			return order < 0 ? 0 : 1;
		case BTLessEqualStrategyNumber:
			return order <= 0 ? 0 : 1;
		case BTGreaterEqualStrategyNumber:
			return order >= 0 ? 0 : -1;
		case BTGreaterStrategyNumber:
			return order > 0 ? 0 : -1;
		default:
			return order;
	}
}

static inline int
position(const KeySearch *search, const KeyTest *test, int span, Datum value,
		 bool is_null)
{
	Assert(span >= 0 && span < test->nspans);
	if (test->kind == KEY_IS_NULL)
		return is_null ? 0 : -1;
	if (is_null)
		return 1;
	if (test->kind == KEY_SPANS)
		return ((int64) value > test->spans[span].high) -
			   ((int64) value < test->spans[span].low);
	if (test->kind == KEY_COMPARE)
		return compared_position(search, test, span, value);
	return 0;
}

/* Is the value below (< 0), within (0) or above (> 0) one of a test's spans? */
int
key_test_position(const KeySearch *search, const KeyTest *test, int span,
				  Datum value, bool is_null)
{
	return position(search, test, span, value, is_null);
}

/* The first span that the value is not above; nspans if there is none */
int
key_test_seek(const KeySearch *search, const KeyTest *test, Datum value,
			  bool is_null)
{
	int low = 0;
	int high = test->nspans;

	while (low < high)
	{
		int middle = low + (high - low) / 2;

		if (position(search, test, middle, value, is_null) > 0)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

static inline int
cell_position(const KeySearch *search, const KeyTest *test, int span,
			  const Row *row, int offset)
{
	return position(search, test, span, row->values[offset + test->column],
					row_is_null(row, offset + test->column));
}

/*
 * Does the key lie on one side (-1 or 1) of all that can match?  Whatever the
 * tests, the keys for which this holds are at that end of the key order.
 */
static inline bool
key_is_beside(const KeySearch *search, const Row *row, int offset, int side)
{
	int last_column = search->ncolumns;

	for (int i = 0; i < search->nbounding; i++)
	{
		const KeyTest *test = &search->tests[i];
		int where;

		if (test->column > last_column)
			break;
		where = cell_position(search, test, side < 0 ? 0 : test->nspans - 1,
							  row, offset);
		if (side < 0 ? where < 0 : where > 0)
			return true;

		/* Later columns count only where this one has its pinned value. */
		if (where != 0 && test->pins)
			last_column = test->column;
	}
	return false;
}

/* Does the key come before all that can match? */
bool
key_is_before(const KeySearch *search, const Row *row, int offset)
{
	return key_is_beside(search, row, offset, -1);
}

/* Does the key come after all that can match? */
bool
key_is_after(const KeySearch *search, const Row *row, int offset)
{
	return key_is_beside(search, row, offset, 1);
}

/* Does the test accept a value from low's column up to high's? */
static bool
test_meets(const KeySearch *search, const KeyTest *test, const Row *low,
		   const Row *high, int high_offset)
{
	int span = key_test_seek(search, test, low->values[test->column],
							 row_is_null(low, test->column));

	return span < test->nspans &&
		   cell_position(search, test, span, high, high_offset) >= 0;
}

static inline bool
test_passes(const KeySearch *search, const KeyTest *test, const Row *row)
{
	return test->nspans == 1 ? cell_position(search, test, 0, row, 0) == 0
							 : test_meets(search, test, row, row, 0);
}

/* Does a key that is neither before nor after the search match it? */
bool
key_passes_rest(const KeySearch *search, const Row *row)
{
	for (int i = 0; i < search->ntests; i++)
		if (!search->tests[i].implied &&
			!test_passes(search, &search->tests[i], row))
			return false;
	return true;
}

/* Does a key pass every test? */
bool
key_matches(const KeySearch *search, const Row *row)
{
	for (int i = 0; i < search->ntests; i++)
		if (!test_passes(search, &search->tests[i], row))
			return false;
	return true;
}

/*
 * May a key from low to high match?  This looks at the columns in which the two
 * agree and the one after, and leaves the ends to key_is_before and _after.
 */
bool
key_may_lie_between(const KeySearch *search, const Row *low, const Row *high,
					int high_offset)
{
	int nshared = 0;

	for (int i = 0; i < search->ntests; i++)
	{
		const KeyTest *test = &search->tests[i];

		for (; nshared < test->column; nshared++)
			if (cell_compare(&search->type->columns[nshared], low, nshared,
							 high, high_offset + nshared) != 0)
				return true;
		if (!test_meets(search, test, low, high, high_offset))
			return false;
	}
	return true;
}
