/*
 * periodtest.c
 *	  The SQL functions that work out, at run time, which periods a condition on
 *	  time accepts.
 *
 * spelling.c puts calls of them into plans.  The first argument of each is the
 * type of the index's times, and the result is a PeriodTest: a union of boxes,
 * each an interval of starts by an interval of ends.  Bounds are compared as
 * Edges (core/row/period.h).  Any user can call them, so they check their
 * arguments.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "core/compat.h"
#include "planner/spelling.h"

/* The edges that one bound of a period may have */
typedef struct Edges
{
	Edge min;
	Edge max;
} Edges;

/* A value to compare the bounds with */
typedef struct Argument
{
	Oid time_type;
	Oid type;
	Datum value;
	PeriodTest *test;
} Argument;

static const Edges any_bound = {-EDGE_INFINITY, EDGE_INFINITY};
static const Edges no_bound = {EDGE_INFINITY, -EDGE_INFINITY};

PG_FUNCTION_INFO_V1(bound_test);
PG_FUNCTION_INFO_V1(range_test);
PG_FUNCTION_INFO_V1(overlaps_test);

/* Raises the error for a call that the planner would not have made. */
void
refuse_test_call(void)
{
	ereport(ERROR, (errcode(ERRCODE_INVALID_PARAMETER_VALUE),
					errmsg("invalid arguments for a function that is meant "
						   "for the planner")));
}

static Argument
begin_test(FunctionCallInfo fcinfo, Oid type)
{
	Argument argument = {.time_type = PG_GETARG_OID(0),
						 .type = type,
						 .test = palloc0(sizeof(PeriodTest))};

	if (PG_ARGISNULL(0) || time_map_of(argument.time_type) == 0 ||
		(!ordinal_converts(argument.time_type, type) &&
		 time_map_of(type) != time_map_of(argument.time_type)))
		refuse_test_call();
	SET_VARSIZE(argument.test, sizeof(PeriodTest));
	return argument;
}

/* The bounds that have a value, inclusive or not, for which "op" holds */
static Edges
comparing(const Argument *argument, bool is_end, StrategyNumber strategy)
{
	Span span = time_span(argument->time_type, strategy, argument->type,
						  argument->value, &argument->test->lossy);

	if (span.low > span.high)
		return no_bound;
	return (Edges){(Edge) span.low * 3 - is_end,
				   (Edge) span.high * 3 + !is_end};
}

static Edges
both(Edges a, Edges b)
{
	return (Edges){Max(a.min, b.min), Min(a.max, b.max)};
}

static Edges
missing(bool is_end)
{
	Edge edge = is_end ? EDGE_INFINITY : -EDGE_INFINITY;

	return (Edges){edge, edge};
}

/* Add the missing bound to those that reach as far as a value can. */
static bool
extend_to_missing(Edges *edges, bool is_end)
{
	if (is_end && edges->max >= (Edge) PG_INT64_MAX * 3)
		edges->max = EDGE_INFINITY;
	else if (!is_end && edges->min <= (Edge) PG_INT64_MIN * 3)
		edges->min = -EDGE_INFINITY;
	else
		return false;
	return true;
}

static Edges
or_missing(Edges edges, bool is_end)
{
	return extend_to_missing(&edges, is_end) ? edges : missing(is_end);
}

/* Accept periods by the bound on one side, and that on the other. */
static PeriodBox *
add_box(PeriodTest *test, bool is_end, Edges this, Edges other)
{
	Edges start = is_end ? other : this;
	Edges end = is_end ? this : other;

	Assert(test->nboxes < (int) lengthof(test->boxes));
	test->boxes[test->nboxes] =
		(PeriodBox){start.min, start.max, end.min, end.max};
	return &test->boxes[test->nboxes++];
}

static bool
text_is(const text *value, Size from, const char *word)
{
	return VARSIZE_ANY_EXHDR(value) == from + strlen(word) &&
		   memcmp(VARDATA_ANY(value) + from, word, strlen(word)) == 0;
}

/*
 * bound_test(type, 'end >', value, if_missing): the bound compares so with the
 * value, or it has no value and if_missing holds.  'end unbounded' is
 * upper_inf(), which unlike the others fails for an empty or null range.
 */
Datum
bound_test(PG_FUNCTION_ARGS)
{
	Argument argument =
		begin_test(fcinfo, get_fn_expr_argtype(fcinfo->flinfo, 2));
	const text *form =
		PG_ARGISNULL(1) ? cstring_to_text("") : PG_GETARG_TEXT_PP(1);
	bool is_end = VARSIZE_ANY_EXHDR(form) > 0 && *VARDATA_ANY(form) == 'e';
	StrategyNumber strategy = 0;
	Edges edges = no_bound;
	PeriodBox *box;

	while (!text_is(form, strlen(is_end ? "end " : "start "),
					strategy_names[strategy]))
		if (++strategy > BTMaxStrategyNumber)
			refuse_test_call();

	argument.value = PG_GETARG_DATUM(2);
	if (strategy > 0 && !PG_ARGISNULL(2))
		edges = comparing(&argument, is_end, strategy);
	if (PG_ARGISNULL(3) || !PG_GETARG_BOOL(3))
	{
		add_box(argument.test, is_end, edges, any_bound);
		PG_RETURN_POINTER(argument.test);
	}

	if (!extend_to_missing(&edges, is_end))
	{
		if (edges.min <= edges.max)
			add_box(argument.test, is_end, edges, any_bound);
		edges = missing(is_end);
	}
	box = add_box(argument.test, is_end, edges, any_bound);
	box->with_empty = box->with_null = strategy > 0;
	PG_RETURN_POINTER(argument.test);
}

/* range_test(type, '[)', range): a range made of the pair overlaps this one. */
Datum
range_test(PG_FUNCTION_ARGS)
{
	Oid range_type = get_fn_expr_argtype(fcinfo->flinfo, 2);
	TimeColumns other = {.element_type = get_range_subtype(range_type),
						 .range_type = range_type};
	Argument argument = begin_test(fcinfo, other.element_type);
	const char *bounds =
		PG_ARGISNULL(1) ? "" : text_to_cstring(PG_GETARG_TEXT_PP(1));
	Edges starts = any_bound;
	Edges ends = any_bound;
	Period window;

	if (strlen(bounds) != 2 ||
		time_range_type(other.element_type) != range_type)
		refuse_test_call();
	if (PG_ARGISNULL(2))
		PG_RETURN_POINTER(argument.test);
	window = period_from_range(&other, PG_GETARG_DATUM(2));
	if (window.flags & PERIOD_EMPTY)
		PG_RETURN_POINTER(argument.test);

	argument.value = Int64GetDatum(window.end);
	if (!(window.flags & PERIOD_NO_END))
		starts = or_missing(
			comparing(&argument, false,
					  bounds[0] == '[' && (window.flags & PERIOD_END_INCLUSIVE)
						  ? BTLessEqualStrategyNumber
						  : BTLessStrategyNumber),
			false);
	argument.value = Int64GetDatum(window.start);
	if (!(window.flags & PERIOD_NO_START))
		ends =
			or_missing(comparing(&argument, true,
								 bounds[1] == ']' && !(window.flags &
													   PERIOD_START_EXCLUSIVE)
									 ? BTGreaterEqualStrategyNumber
									 : BTGreaterStrategyNumber),
					   true);
	add_box(argument.test, false, starts, ends);
	argument.test->needs_length = strcmp(bounds, "[]") != 0;
	PG_RETURN_POINTER(argument.test);
}

/*
 * overlaps_test(type, a, b): the pair OVERLAPS (a, b).
 *
 * SQL takes the two values of a period in either order, and a null as unknown.
 * With a <= b, or b null, it is true if one value of the pair lies strictly
 * between a and b, or one is below a and the other above, or b is known and the
 * lesser value is a.
 */
Datum
overlaps_test(PG_FUNCTION_ARGS)
{
	Argument a = begin_test(fcinfo, get_fn_expr_argtype(fcinfo->flinfo, 1));
	Argument b = a;
	bool knows_both = !PG_ARGISNULL(1) && !PG_ARGISNULL(2);
	int first =
		knows_both ? PG_GETARG_INT64(1) > PG_GETARG_INT64(2) : PG_ARGISNULL(1);

	if (a.type != TIMESTAMPOID && a.type != TIMESTAMPTZOID)
		refuse_test_call();
	if (PG_ARGISNULL(1 + first))
		PG_RETURN_POINTER(a.test);
	a.value = PG_GETARG_DATUM(1 + first);
	b.value = PG_GETARG_DATUM(2 - first);

	for (int side = 0; side < 2; side++)
	{
		add_box(a.test, side, comparing(&a, side, BTLessStrategyNumber),
				comparing(&a, !side, BTGreaterStrategyNumber));
		if (!knows_both)
			continue;
		add_box(a.test, side,
				both(comparing(&a, side, BTGreaterStrategyNumber),
					 comparing(&b, side, BTLessStrategyNumber)),
				any_bound);
		add_box(a.test, side, comparing(&a, side, BTEqualStrategyNumber),
				comparing(&a, !side, BTGreaterEqualStrategyNumber));
	}
	PG_RETURN_POINTER(a.test);
}
