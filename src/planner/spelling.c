/*
 * spelling.c
 *	  Recognizing the spellings of a condition on time in a clause.
 *
 * A match_ function takes an expression apart.  A spell_ function recognizes
 * one form of clause and adds its tests to the result; spell_clause tries each.
 * "The pair" is the start and end columns of an index that has no range column.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "optimizer/paths.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/typcache.h"

#include "core/row/row.h"
#include "planner/catalog.h"
#include "planner/spelling.h"

typedef struct Speller
{
	PlannerInfo *root;
	IndexOptInfo *index;
	const TimeColumns *time;
	Spelling *result;
} Speller;

/* An expression that stands for the start or the end of the index's period */
typedef struct Bound
{
	bool is_end;
	bool is_plain;	/* a column of a pair, with no cast */
	Oid type;		/* after any cast */
	Expr *fallback; /* what COALESCE puts for a null, or NULL */
} Bound;

/* "bound op value" */
typedef struct Comparison
{
	Bound bound;
	StrategyNumber strategy;
	Expr *value;
	Expr *if_missing; /* the result if the bound is null */
} Comparison;

static Expr *
strip_relabel(Expr *expression)
{
	while (IsA(expression, RelabelType))
		expression = castNode(RelabelType, expression)->arg;
	return expression;
}

static Oid
function_of(Expr *expression)
{
	return IsA(expression, FuncExpr) ? castNode(FuncExpr, expression)->funcid
									 : InvalidOid;
}

static Expr *
argument_of(Expr *function, int position)
{
	return list_nth(castNode(FuncExpr, function)->args, position);
}

static bool
is_time_column(IndexOptInfo *index, int column, Expr *expression)
{
	return match_index_to_operand((Node *) expression, column, index);
}

/*
 * Is an expression the start or the end of the index's period: a column of the
 * pair, or lower() or upper() of the range?  If so, *is_end says which.
 */
bool
is_period_bound(IndexOptInfo *index, const TimeColumns *time, Expr *expression,
				bool *is_end)
{
	Oid function = function_of(strip_relabel(expression));

	if (time->is_pair)
	{
		*is_end = is_time_column(index, time->first + 1, expression);
		return *is_end || is_time_column(index, time->first, expression);
	}
	*is_end = function == F_UPPER_ANYRANGE;
	return (*is_end || function == F_LOWER_ANYRANGE) &&
		   is_time_column(index, time->first,
						  argument_of(strip_relabel(expression), 0));
}

static bool
is_argument(const Speller *speller, Expr *expression)
{
	return is_index_argument(speller->root, speller->index, expression);
}

/*
 * A bound, perhaps cast to a wider type.  These casts do what the comparisons
 * between their two types do.
 */
static bool
match_cast_bound(const Speller *speller, Expr *expression, Bound *bound)
{
	Oid function = function_of(expression = strip_relabel(expression));
	bool is_cast =
		function == F_TIMESTAMP_DATE || function == F_TIMESTAMPTZ_DATE ||
		function == F_TIMESTAMPTZ_TIMESTAMP || function == F_INT8_INT4;

	bound->fallback = NULL;
	bound->is_plain = !is_cast && speller->time->is_pair;
	bound->type =
		is_cast ? exprType((Node *) expression) : speller->time->element_type;
	return is_period_bound(speller->index, speller->time,
						   is_cast ? argument_of(expression, 0) : expression,
						   &bound->is_end);
}

/* The same, perhaps inside COALESCE(bound, value) */
static bool
match_bound(const Speller *speller, Expr *expression, Bound *bound)
{
	List *choices;

	expression = strip_relabel(expression);
	if (!IsA(expression, CoalesceExpr))
		return match_cast_bound(speller, expression, bound);

	choices = castNode(CoalesceExpr, expression)->args;
	if (list_length(choices) != 2 ||
		!match_cast_bound(speller, linitial(choices), bound) ||
		!is_argument(speller, lsecond(choices)))
		return false;
	bound->fallback = lsecond(choices);
	return true;
}

static Expr *
as_base_type(Expr *value)
{
	Oid type = getBaseType(exprType((Node *) value));

	if (type == exprType((Node *) value))
		return value;
	return (Expr *) makeRelabelType(value, type, -1, InvalidOid,
									COERCE_IMPLICIT_CAST);
}

/*
 * The value as the bound's test needs it.  Once the bound has been through the
 * time zone, the value must go through it too.
 */
static Expr *
value_for(const Speller *speller, const Bound *bound, Expr *value)
{
	Oid type = getBaseType(exprType((Node *) value));

	if (bound->type == TIMESTAMPTZOID && type != TIMESTAMPTZOID &&
		speller->time->element_type != TIMESTAMPTZOID)
		return (Expr *) makeFuncExpr(
			type == DATEOID ? F_TIMESTAMPTZ_DATE : F_TIMESTAMPTZ_TIMESTAMP,
			TIMESTAMPTZOID, list_make1(value), InvalidOid, InvalidOid,
			COERCE_EXPLICIT_CAST);
	return as_base_type(value);
}

static bool
match_comparison(const Speller *speller, Expr *clause, Comparison *found)
{
	OpExpr *operation = (OpExpr *) clause;
	bool on_left;

	/* A user may have added types to the family, and our tests know none. */
	if (!is_opclause(clause) || list_length(operation->args) != 2 ||
		operation->opno >= FirstNormalObjectId)
		return false;
	on_left = match_bound(speller, linitial(operation->args), &found->bound);
	if (!on_left &&
		!match_bound(speller, lsecond(operation->args), &found->bound))
		return false;
	found->value = list_nth(operation->args, on_left);
	found->strategy = get_op_opfamily_strategy(
		operation->opno,
		lookup_type_cache(found->bound.type, TYPECACHE_BTREE_OPFAMILY)
			->btree_opf);
	if (found->strategy == InvalidStrategy ||
		!is_argument(speller, found->value))
		return false;

	if (!on_left)
		found->strategy = BTMaxStrategyNumber + 1 - found->strategy;
	found->value = value_for(speller, &found->bound, found->value);
	found->if_missing = (Expr *) makeBoolConst(false, false);
	if (found->bound.fallback)
	{
		OpExpr *with_fallback = copyObject(operation);

		lfirst(list_nth_cell(with_fallback->args, !on_left)) =
			found->bound.fallback;
		found->if_missing = (Expr *) with_fallback;
	}
	speller->result->suffices =
		found->bound.is_plain &&
		exprType((Node *) found->value) == speller->time->element_type;
	speller->result->leakproof =
		found->bound.is_plain &&
		get_func_leakproof(get_opcode(operation->opno));
	return true;
}

static void
add_test(const Speller *speller, PrivateObject function, List *arguments)
{
	Const *type =
		makeConst(REGTYPEOID, -1, InvalidOid, sizeof(Oid),
				  ObjectIdGetDatum(speller->time->element_type), false, true);

	speller->result->tests =
		lappend(speller->result->tests,
				makeFuncExpr(private_object(speller->index, function), BYTEAOID,
							 lcons(type, arguments), InvalidOid, InvalidOid,
							 COERCE_EXPLICIT_CALL));
}

/*
 * Add a call of bound_test.  InvalidStrategy asks just for an unbounded side.
 */
static void
add_bound_test(const Speller *speller, bool is_end, StrategyNumber strategy,
			   Expr *value, Expr *if_missing)
{
	if (value == NULL)
		value =
			(Expr *) makeNullConst(speller->time->element_type, -1, InvalidOid);
	add_test(speller, BOUND_TEST_FUNCTION,
			 list_make3(
				 make_text_constant(psprintf("%s %s", is_end ? "end" : "start",
											 strategy_names[strategy])),
				 value, if_missing));
}

static Expr *
make_true(void)
{
	return (Expr *) makeBoolConst(true, false);
}

static bool
match_null_test(const Speller *speller, Expr *clause, Bound *bound)
{
	return IsA(clause, NullTest) &&
		   castNode(NullTest, clause)->nulltesttype == IS_NULL &&
		   match_cast_bound(speller, castNode(NullTest, clause)->arg, bound);
}

/* lower_inf() or upper_inf() of the range */
static bool
match_unbounded(const Speller *speller, Expr *clause, Bound *bound)
{
	bound->is_end = function_of(clause) == F_UPPER_INF_ANYRANGE;
	bound->is_plain = false;
	return (bound->is_end || function_of(clause) == F_LOWER_INF_ANYRANGE) &&
		   is_time_column(speller->index, speller->time->first,
						  argument_of(clause, 0));
}

/* "bound op value OR bound IS NULL", in this order */
static bool
spell_or_missing(const Speller *speller, Expr *compared, Expr *missing)
{
	Comparison comparison;
	Bound bound;
	bool is_null_test = match_null_test(speller, missing, &bound);

	if (!(is_null_test || match_unbounded(speller, missing, &bound)) ||
		!match_comparison(speller, compared, &comparison) ||
		comparison.bound.is_end != bound.is_end)
		return false;
	speller->result->exact = is_null_test;
	speller->result->suffices &= bound.is_plain;
	speller->result->leakproof &= bound.is_plain;
	add_bound_test(speller, bound.is_end, comparison.strategy, comparison.value,
				   make_true());
	return true;
}

static bool
spell_one_bound(const Speller *speller, Expr *clause)
{
	Comparison comparison;
	Bound bound;

	/* The planner matches plain columns by itself. */
	if (match_comparison(speller, clause, &comparison))
	{
		if (comparison.bound.is_plain && comparison.bound.fallback == NULL)
			return false;
		add_bound_test(speller, comparison.bound.is_end, comparison.strategy,
					   comparison.value, comparison.if_missing);
	}
	else if (match_null_test(speller, clause, &bound) && !bound.is_plain)
		add_bound_test(speller, bound.is_end, BTEqualStrategyNumber, NULL,
					   make_true());
	else if (match_unbounded(speller, clause, &bound))
		add_bound_test(speller, bound.is_end, InvalidStrategy, NULL,
					   make_true());
	return speller->result->tests != NIL;
}

static bool
match_pair(const Speller *speller, Expr *start, Expr *end)
{
	Bound first;
	Bound second;

	return speller->time->is_pair && match_cast_bound(speller, start, &first) &&
		   match_cast_bound(speller, end, &second) && !first.is_end &&
		   second.is_end;
}

/* A range made of the pair.  Returns its bounds, such as "[)", or NULL. */
static const char *
match_range_of_pair(const Speller *speller, Expr *expression)
{
	Const *bounds;
	char *letters;

	switch (function_of(expression))
	{
		case F_INT4RANGE_INT4_INT4:
		case F_INT8RANGE_INT8_INT8:
		case F_DATERANGE_DATE_DATE:
		case F_TSRANGE_TIMESTAMP_TIMESTAMP:
		case F_TSTZRANGE_TIMESTAMPTZ_TIMESTAMPTZ:
			bounds = make_text_constant("[)");
			break;
		case F_INT4RANGE_INT4_INT4_TEXT:
		case F_INT8RANGE_INT8_INT8_TEXT:
		case F_DATERANGE_DATE_DATE_TEXT:
		case F_TSRANGE_TIMESTAMP_TIMESTAMP_TEXT:
		case F_TSTZRANGE_TIMESTAMPTZ_TIMESTAMPTZ_TEXT:
			bounds = (Const *) argument_of(expression, 2);
			break;
		default:
			return NULL;
	}
	if (!IsA(bounds, Const) || bounds->constisnull ||
		!match_pair(speller, argument_of(expression, 0),
					argument_of(expression, 1)))
		return NULL;
	letters = TextDatumGetCString(bounds->constvalue);
	return strlen(letters) == 2 && strchr("[(", letters[0]) &&
				   strchr("])", letters[1])
			   ? letters
			   : NULL;
}

/* A range holds no null, even with both its bounds missing. */
static void
add_element_tests(const Speller *speller, const char *bounds, Expr *value)
{
	NullTest *known = makeNode(NullTest);

	value = as_base_type(value);
	known->arg = value;
	known->nulltesttype = IS_NOT_NULL;
	known->location = -1;
	add_bound_test(speller, false,
				   bounds[0] == '[' ? BTLessEqualStrategyNumber
									: BTLessStrategyNumber,
				   value, (Expr *) known);
	add_bound_test(speller, true,
				   bounds[1] == ']' ? BTGreaterEqualStrategyNumber
									: BTGreaterStrategyNumber,
				   value, (Expr *) known);
}

/* "range of the pair @> value" and "&& range", either way round */
static bool
spell_range_of_pair(const Speller *speller, Expr *clause)
{
	OpExpr *operation = (OpExpr *) clause;
	Oid function =
		is_opclause(clause) ? get_opcode(operation->opno) : InvalidOid;

	for (int side = 0; side < 2; side++)
	{
		bool holds = function == (side == 0 ? F_RANGE_CONTAINS_ELEM
											: F_ELEM_CONTAINED_BY_RANGE);
		const char *bounds;
		Expr *value;
		Oid type;

		if (!holds && function != F_RANGE_OVERLAPS)
			continue;
		bounds = match_range_of_pair(speller, list_nth(operation->args, side));
		value = list_nth(operation->args, !side);
		if (bounds == NULL || !is_argument(speller, value))
			continue;

		if (holds)
		{
			add_element_tests(speller, bounds, value);
			return true;
		}

		/* A discrete range moves an exclusive start up by one. */
		type = exprType(list_nth(operation->args, side));
		speller->result->exact =
			bounds[0] == '[' || type == TSRANGEOID || type == TSTZRANGEOID;
		add_test(speller, RANGE_TEST_FUNCTION,
				 list_make2(make_text_constant(bounds), as_base_type(value)));
		return true;
	}
	return false;
}

static bool
spell_overlaps(const Speller *speller, Expr *clause)
{
	Oid function = function_of(clause);

	if (function != F_OVERLAPS_TIMESTAMP_TIMESTAMP_TIMESTAMP_TIMESTAMP &&
		function != F_OVERLAPS_TIMESTAMPTZ_TIMESTAMPTZ_TIMESTAMPTZ_TIMESTAMPTZ)
		return false;
	for (int pair = 0; pair <= 2; pair += 2)
	{
		Expr *a = argument_of(clause, 2 - pair);
		Expr *b = argument_of(clause, 3 - pair);

		if (match_pair(speller, argument_of(clause, pair),
					   argument_of(clause, pair + 1)) &&
			is_argument(speller, a) && is_argument(speller, b))
		{
			add_test(speller, OVERLAPS_TEST_FUNCTION,
					 list_make2(as_base_type(a), as_base_type(b)));
			return true;
		}
	}
	return false;
}

static bool
spell_clause(const Speller *speller, Expr *clause)
{
	if (is_orclause(clause))
	{
		List *arms = castNode(BoolExpr, clause)->args;

		return list_length(arms) == 2 &&
			   (spell_or_missing(speller, linitial(arms), lsecond(arms)) ||
				spell_or_missing(speller, lsecond(arms), linitial(arms)));
	}
	return spell_one_bound(speller, clause) ||
		   spell_range_of_pair(speller, clause) ||
		   spell_overlaps(speller, clause);
}

/*
 * If a clause is a condition on the index's time in a spelling that we know,
 * fill in *spelling and return true.  Returns false for one that the planner
 * can match to the index as it stands.
 */
bool
spell_time_condition(PlannerInfo *root, IndexOptInfo *index,
					 const TimeColumns *time, Expr *clause, Spelling *spelling)
{
	Speller speller = {root, index, time, spelling};

	*spelling = (Spelling){.exact = true};

	/* A clause's tests all call one function, which private_object may deny. */
	return spell_clause(&speller, clause) &&
		   OidIsValid(linitial_node(FuncExpr, spelling->tests)->funcid);
}
