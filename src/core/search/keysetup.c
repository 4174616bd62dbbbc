/*
 * keysetup.c
 *	  From scan keys to key tests.  Allocates in the current context.
 */
#include "postgres.h"

#include "utils/array.h"
#include "utils/lsyscache.h"

#include "core/search/key.h"
#include "core/search/ordinal.h"

typedef struct ArgumentOrder
{
	FmgrInfo *compare;
	Oid collation;
} ArgumentOrder;

/* Begin a search with room for so many conditions, on rows of a type. */
void
key_search_begin(KeySearch *search, const RowType *type, int max_tests)
{
	*search =
		(KeySearch){.type = type, .tests = palloc(max_tests * sizeof(KeyTest))};
}

/*
 * The arguments of which one must satisfy a scan key's operator: one, or an
 * array's elements.  Nulls satisfy nothing and are left out.
 */
int
scan_key_arguments(ScanKey key, Datum **arguments)
{
	ArrayType *array;
	bool *nulls;
	int16 length;
	bool by_value;
	char align;
	int count;
	int nkept = 0;

	*arguments = &key->sk_argument;
	if (key->sk_flags & SK_ISNULL)
		return 0;
	if (!(key->sk_flags & SK_SEARCHARRAY))
		return 1;

	array = DatumGetArrayTypeP(key->sk_argument);
	get_typlenbyvalalign(ARR_ELEMTYPE(array), &length, &by_value, &align);
	deconstruct_array(array, ARR_ELEMTYPE(array), length, by_value, align,
					  arguments, &nulls, &count);
	for (int i = 0; i < count; i++)
		if (!nulls[i])
			(*arguments)[nkept++] = (*arguments)[i];
	return nkept;
}

static int
compare_spans(const void *a, const void *b)
{
	int64 x = ((const Span *) a)->low;
	int64 y = ((const Span *) b)->low;

	return (x > y) - (x < y);
}

static void
make_spans(KeySearch *search, KeyTest *test, Oid argument_type, int count)
{
	Oid type = search->type->columns[test->column].input_type;
	Span *spans = palloc(count * sizeof(Span));
	int nspans = 0;

	for (int i = 0; i < count; i++)
	{
		spans[nspans] = ordinal_span(type, test->strategy, argument_type,
									 test->arguments[i], &search->recheck);
		nspans += spans[nspans].low <= spans[nspans].high;
	}
	if (nspans > 1)
		qsort(spans, nspans, sizeof(Span), compare_spans);

	test->kind = KEY_SPANS;
	test->spans = spans;
	test->nspans = Min(nspans, 1);
	for (int i = 1; i < nspans; i++)
	{
		Span *last = &spans[test->nspans - 1];

		if (spans[i].low <= last->high)
			last->high = Max(last->high, spans[i].high);
		else
			spans[test->nspans++] = spans[i];
	}
	test->pins = test->nspans == 1 && spans[0].low == spans[0].high;
}

/* NULL if the family has none for these types */
static FmgrInfo *
comparison_function(const RowColumn *column, Oid left, Oid right)
{
	Oid function =
		get_opfamily_proc(column->family, left, right, OPCLASS_COMPARE_PROC);
	FmgrInfo *info;

	if (!OidIsValid(function))
		return NULL;
	info = palloc(sizeof(FmgrInfo));
	fmgr_info(function, info);
	return info;
}

static int
compare_arguments(const void *a, const void *b, void *context)
{
	const ArgumentOrder *order = context;

	return DatumGetInt32(FunctionCall2Coll(order->compare, order->collation,
										   *(const Datum *) a,
										   *(const Datum *) b));
}

/* Returns false if the family lacks a function that the test needs. */
static bool
make_comparisons(KeySearch *search, KeyTest *test, Oid argument_type, int count)
{
	const RowColumn *column = &search->type->columns[test->column];

	test->kind = KEY_COMPARE;
	test->nspans = count;
	if (argument_type != column->input_type)
	{
		test->compare =
			comparison_function(column, column->input_type, argument_type);
		if (test->compare == NULL)
			return false;
	}
	if (count > 1)
	{
		ArgumentOrder order = {
			comparison_function(column, argument_type, argument_type),
			test->collation};

		if (order.compare == NULL)
			return false;
		qsort_arg(test->arguments, count, sizeof(Datum), compare_arguments,
				  &order);

		/* Of several limits, the widest decides. */
		if (test->strategy < BTEqualStrategyNumber)
			test->arguments += count - 1;
		if (test->strategy != BTEqualStrategyNumber)
			test->nspans = 1;
	}
	test->pins = test->nspans == 1 && test->strategy == BTEqualStrategyNumber;
	return true;
}

/* Returns false if the index can't apply the key's operator. */
static bool
make_operator_test(KeySearch *search, KeyTest *test, ScanKey key)
{
	const RowColumn *column = &search->type->columns[test->column];
	Oid type =
		OidIsValid(key->sk_subtype) ? key->sk_subtype : column->input_type;
	int count;

	/* An operator that is meant for time columns tells us nothing here. */
	if (key->sk_strategy > BTMaxStrategyNumber)
		return false;
	count = scan_key_arguments(key, &test->arguments);
	if ((column->ordinal && type == column->input_type) ||
		(column->converts && ordinal_converts(column->input_type, type)))
	{
		make_spans(search, test, type, count);
		return true;
	}
	return make_comparisons(search, test, type, count);
}

/* Add a condition on a key column, counted from 0. */
void
key_search_add(KeySearch *search, int column, ScanKey key)
{
	const RowColumn *info = &search->type->columns[column];
	KeyTest test = {.column = column,
					.nspans = 1,
					.strategy = key->sk_strategy,
					.collation = info->collation};
	int at;

	Assert(column >= 0 && column < search->type->ncolumns);
	if (key->sk_flags & (SK_SEARCHNULL | SK_SEARCHNOTNULL))
	{
		test.pins = (key->sk_flags & SK_SEARCHNULL) != 0;
		test.kind = test.pins ? KEY_IS_NULL : KEY_IS_NOT_NULL;
	}
	else if (!make_operator_test(search, &test, key))
	{
		search->recheck = true;
		return;
	}
	search->impossible |= test.nspans == 0;

	for (at = search->ntests++; at > 0; at--)
	{
		if (search->tests[at - 1].column <= column)
			break;
		search->tests[at] = search->tests[at - 1];
	}
	search->tests[at] = test;
}

static void
find_first_span(KeySearch *search)
{
	Span *span = &search->first_span;

	*span = (Span){PG_INT64_MIN, PG_INT64_MAX};
	search->first_span_decides = true;
	for (int i = 0; i < search->nbounding; i++)
	{
		const KeyTest *test = &search->tests[i];

		if (test->column > 0 || test->kind != KEY_SPANS || test->nspans == 0)
		{
			search->first_span_decides = false;
			continue;
		}
		search->has_first_span = true;
		span->low = Max(span->low, test->spans[0].low);
		span->high = Min(span->high, test->spans[test->nspans - 1].high);
	}
	search->impossible |= span->low > span->high;
}

/* After the last is added, work out which tests bound the search. */
void
key_search_finish(KeySearch *search)
{
	search->contiguous = true;
	for (int i = 0; i < search->ntests; i++)
	{
		KeyTest *test = &search->tests[i];

		Assert(test->column >= search->ncolumns - 1);
		if (test->column <= search->npinned)
		{
			search->nbounding = i + 1;
			test->implied = test->nspans == 1;
			if (test->pins)
				search->npinned = test->column + 1;
		}
		search->contiguous &= test->implied;
		search->ncolumns = test->column + 1;
	}
	find_first_span(search);
}
