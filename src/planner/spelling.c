/*
 * spelling.c
 *	  Recognizing the spellings of a condition on time in a clause.
 *
 * A match_ function takes an expression apart.  A spell_ function recognizes
 * one form of clause and adds its tests to the result; spell_clause tries each.
 * "The pair" is the start and end columns of an index that has no range column.
 */
#include "postgres.h"

#include <math.h>

#include "catalog/pg_operator.h"
#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "optimizer/paths.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/typcache.h"

#include "core/exact/exact.h"
#include "core/row/row.h"
#include "planner/catalog.h"
#include "planner/spelling.h"

typedef struct Speller
{
	PlannerInfo *root;
	IndexOptInfo *index;
	const TimeColumns *time;
	Spelling *result;
	bool *is_denied; /* a function that its tests need */
} Speller;

/* An expression that stands for the start or the end of the index's period */
typedef struct Bound
{
	bool is_end;
	bool is_plain; /* a column of a pair, with no cast */
	Oid type;	   /* after any cast and calls */
	List *calls;   /* of monotone functions around it, the outermost first */
	CoalesceExpr *coalesce; /* that puts a value for a null, or NULL */
} Bound;

/* "bound op value" */
typedef struct Comparison
{
	Bound bound;
	StrategyNumber strategy;
	Expr *value;
	Expr *if_missing; /* the result if the bound is null */
} Comparison;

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

	*bound = (Bound){0};
	bound->is_plain = !is_cast && speller->time->is_pair;
	bound->type =
		is_cast ? exprType((Node *) expression) : speller->time->element_type;
	return is_period_bound(speller->index, speller->time,
						   is_cast ? argument_of(expression, 0) : expression,
						   &bound->is_end);
}

/* Are all of a call's arguments but one known before the scan? */
static bool
has_one_unknown(const Speller *speller, const FuncExpr *call, int position)
{
	ListCell *cell;

	foreach(cell, call->args)
		if (foreach_current_index(cell) != position &&
			!is_argument(speller, lfirst(cell)))
			return false;
	return true;
}

/*
 * A bound inside any monotone functions, and at most one COALESCE(..., value)
 */
static bool
match_nested_bound(const Speller *speller, Expr *expression, Bound *bound)
{
	CoalesceExpr *choice = (CoalesceExpr *) strip_relabel(expression);
	FuncExpr *call;
	int position;

	if (is_period_bound(speller->index, speller->time, expression,
						&bound->is_end))
		return true;
	if (IsA(choice, CoalesceExpr))
	{
		if (bound->coalesce != NULL || list_length(choice->args) != 2 ||
			!is_argument(speller, lsecond(choice->args)))
			return false;
		bound->coalesce = choice;
		return match_nested_bound(speller, linitial(choice->args), bound);
	}
	call = as_monotone_call((Expr *) choice, &position);
	if (call == NULL || speller->time->is_mapped ||
		!has_one_unknown(speller, call, position))
		return false;
	bound->calls = lappend(bound->calls, call);
	return match_nested_bound(speller, list_nth(call->args, position), bound);
}

static bool
match_bound(const Speller *speller, Expr *expression, Bound *bound)
{
	CoalesceExpr *choice = (CoalesceExpr *) strip_relabel(expression);
	Expr *compared =
		IsA(choice, CoalesceExpr) ? linitial(choice->args) : expression;
	Bound nested = {.type = getBaseType(exprType((Node *) expression))};

	if (!match_nested_bound(speller, expression, &nested))
		return false;

	/* A cast that a comparison would make anyway needs no bisection. */
	if (match_cast_bound(speller, compared, bound))
		bound->coalesce = nested.coalesce;
	else
		*bound = nested;
	return true;
}

/* A mutator that puts COALESCE's last argument in its place */
static Node *
with_fallback(Node *node, void *coalesce)
{
	if (node == coalesce)
		return copyObjectImpl(lsecond(((CoalesceExpr *) coalesce)->args));
	return expression_tree_mutator(node, with_fallback, coalesce);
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

/* A year is compared with an integer.  NULL if the value is not one. */
static Expr *
as_integer(Expr *value)
{
	Oid function = function_of(value);
	const Const *number = (Const *) value;
	Value exact = {0};

	if (function == F_NUMERIC_INT4 || function == F_FLOAT8_INT4)
		return argument_of(value, 0);
	if (ordinal_converts(INT8OID, exprType((Node *) value)))
		return value;
	if (!IsA(value, Const) || number->constisnull)
		return NULL;
	value_from_datum(&exact, NUMERICOID,
					 NumericGetDatum(datum_to_numeric(number->constvalue,
													  number->consttype)),
					 false);
	if (exact.kind != VALUE_FINITE || exact.number.exponent != 0 ||
		fabs(exact_to_float(&exact.number, false)) > PG_INT32_MAX)
		return NULL;
	return (Expr *) makeConst(INT4OID, -1, InvalidOid, sizeof(int32),
							  value_to_datum(&exact, INT4OID), false, true);
}

/*
 * The value as the bound's test needs it, or NULL.  Once the bound has been
 * through the time zone, the value must go through it too.
 */
static Expr *
value_for(const Speller *speller, const Bound *bound, Expr *value)
{
	Oid type = getBaseType(exprType((Node *) value));

	if (bound->calls != NIL)
		return OidIsValid(time_range_type(
				   linitial_node(FuncExpr, bound->calls)->funcresulttype))
				   ? as_base_type(value)
				   : as_integer(as_base_type(value));
	if (bound->type == TIMESTAMPTZOID && type != TIMESTAMPTZOID &&
		speller->time->element_type != TIMESTAMPTZOID)
		return (Expr *) makeFuncExpr(
			type == DATEOID ? F_TIMESTAMPTZ_DATE : F_TIMESTAMPTZ_TIMESTAMP,
			TIMESTAMPTZOID, list_make1(value), InvalidOid, InvalidOid,
			COERCE_EXPLICIT_CAST);
	return as_base_type(value);
}

/*
 * Completes a comparison from its clause, in which the bound may have a
 * fallback.
 */
static bool
finish_comparison(const Speller *speller, Expr *clause, Comparison *found)
{
	found->value = value_for(speller, &found->bound, found->value);
	found->if_missing =
		found->bound.coalesce != NULL
			? (Expr *) with_fallback((Node *) clause, found->bound.coalesce)
			: (Expr *) makeBoolConst(false, false);
	return found->value != NULL;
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
	if (!finish_comparison(speller, clause, found))
		return false;
	speller->result->suffices =
		found->bound.is_plain && !speller->time->is_mapped &&
		exprType((Node *) found->value) == speller->time->element_type;
	return true;
}

static Expr *
make_oid(Oid type, Oid value)
{
	return (Expr *) makeConst(type, -1, InvalidOid, sizeof(Oid),
							  ObjectIdGetDatum(value), false, true);
}

static Expr *
make_test(const Speller *speller, PrivateObject function, List *arguments)
{
	Oid found = private_object(speller->index, function);

	/* Without all its tests, a spelling is no use. */
	*speller->is_denied |= !OidIsValid(found);
	return (Expr *) makeFuncExpr(found, BYTEAOID, arguments, InvalidOid,
								 InvalidOid, COERCE_EXPLICIT_CALL);
}

static void
add_test(const Speller *speller, PrivateObject function, List *arguments)
{
	speller->result->limits_start = speller->result->limits_end = true;
	speller->result->tests = lappend(
		speller->result->tests,
		make_test(speller, function,
				  lcons(make_oid(REGTYPEOID, speller->time->element_type),
						arguments)));
}

/*
 * Add a call of bound_test, inside one of input_test for each function that the
 * bound is in.  InvalidStrategy asks just for an unbounded side.
 */
static void
add_bound_test(const Speller *speller, const Bound *bound,
			   StrategyNumber strategy, Expr *value, Expr *if_missing)
{
	Oid type = bound->calls == NIL
				   ? speller->time->element_type
				   : linitial_node(FuncExpr, bound->calls)->funcresulttype;
	Expr *test;
	ListCell *cell;

	if (bound->calls != NIL && !OidIsValid(time_range_type(type)))
		type = INT8OID;
	test = make_test(
		speller, BOUND_TEST_FUNCTION,
		list_make4(make_oid(REGTYPEOID, type),
				   make_text_constant(psprintf("%s %s",
											   bound->is_end ? "end" : "start",
											   strategy_names[strategy])),
				   value != NULL ? value
								 : (Expr *) makeNullConst(type, -1, InvalidOid),
				   if_missing));
	foreach(cell, bound->calls)
	{
		int position;
		const FuncExpr *call = as_monotone_call(lfirst(cell), &position);
		List *arguments = list_copy(call->args);
		ListCell *own = list_nth_cell(arguments, position);

		lfirst(own) = makeNullConst(exprType(lfirst(own)), -1, InvalidOid);
		test = make_test(
			speller, INPUT_TEST_FUNCTION,
			list_concat(list_make3(test, makeBoolConst(bound->is_end, false),
								   make_oid(REGPROCOID, call->funcid)),
						arguments));
	}
	speller->result->limits_start |= !bound->is_end &&
									 strategy != InvalidStrategy &&
									 strategy < BTEqualStrategyNumber;
	speller->result->limits_end |=
		bound->is_end && strategy > BTEqualStrategyNumber;
	speller->result->tests = lappend(speller->result->tests, test);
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
	*bound = (Bound){.is_end = function_of(clause) == F_UPPER_INF_ANYRANGE};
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
	add_bound_test(speller, &comparison.bound, comparison.strategy,
				   comparison.value, make_true());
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
		if (comparison.bound.is_plain && comparison.bound.coalesce == NULL)
			return false;
		add_bound_test(speller, &comparison.bound, comparison.strategy,
					   comparison.value, comparison.if_missing);
	}
	else if (match_null_test(speller, clause, &bound) && !bound.is_plain)
		add_bound_test(speller, &bound, BTEqualStrategyNumber, NULL,
					   make_true());
	else if (match_unbounded(speller, clause, &bound))
		add_bound_test(speller, &bound, InvalidStrategy, NULL, make_true());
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

/* A range made on the spot.  Returns its bounds, such as "[)", or NULL. */
static const char *
match_made_range(Expr *expression)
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
		case F_NUMRANGE_NUMERIC_NUMERIC:
			bounds = make_text_constant("[)");
			break;
		case F_INT4RANGE_INT4_INT4_TEXT:
		case F_INT8RANGE_INT8_INT8_TEXT:
		case F_DATERANGE_DATE_DATE_TEXT:
		case F_TSRANGE_TIMESTAMP_TIMESTAMP_TEXT:
		case F_TSTZRANGE_TIMESTAMPTZ_TIMESTAMPTZ_TEXT:
		case F_NUMRANGE_NUMERIC_NUMERIC_TEXT:
			bounds = (Const *) argument_of(expression, 2);
			break;
		default:
			return NULL;
	}
	if (!IsA(bounds, Const) || bounds->constisnull)
		return NULL;
	letters = TextDatumGetCString(bounds->constvalue);
	return strlen(letters) == 2 && strchr("[(", letters[0]) &&
				   strchr("])", letters[1])
			   ? letters
			   : NULL;
}

/*
 * "range @> value".  A range holds no null, even with both its bounds missing.
 */
static bool
spell_element(const Speller *speller, Expr *range, const char *bounds,
			  Expr *value)
{
	Oid type = get_range_subtype(exprType((Node *) range));
	Oid family = lookup_type_cache(type, TYPECACHE_BTREE_OPFAMILY)->btree_opf;
	Comparison sides[2] = {
		{.strategy = bounds[0] == '[' ? BTLessEqualStrategyNumber
									  : BTLessStrategyNumber},
		{.strategy = bounds[1] == ']' ? BTGreaterEqualStrategyNumber
									  : BTGreaterStrategyNumber}};

	value = as_base_type(value);
	for (int i = 0; i < 2; i++)
	{
		Comparison *side = &sides[i];
		Expr *clause = make_opclause(
			get_opfamily_member(family, type, type, (int16) side->strategy),
			BOOLOID, false, argument_of(range, i), value, InvalidOid,
			InvalidOid);
		CoalesceExpr *or_open = makeNode(CoalesceExpr);

		side->value = value;
		if (!speller->time->is_pair ||
			!match_bound(speller, argument_of(range, i), &side->bound) ||
			side->bound.is_end != i ||
			!finish_comparison(speller, clause, side))
			return false;
		or_open->coalescetype = BOOLOID;
		or_open->args =
			list_make2(side->if_missing, make_null_test(value, IS_NOT_NULL));
		or_open->location = -1;
		side->if_missing = side->bound.coalesce != NULL
							   ? (Expr *) or_open
							   : lsecond(or_open->args);
	}
	for (int i = 0; i < 2; i++)
		add_bound_test(speller, &sides[i].bound, sides[i].strategy,
					   sides[i].value, sides[i].if_missing);
	return true;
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
		Expr *range;
		Expr *value;
		Oid type;

		if (!holds && function != F_RANGE_OVERLAPS)
			continue;
		range = list_nth(operation->args, side);
		bounds = match_made_range(range);
		value = list_nth(operation->args, !side);
		if (bounds == NULL || !is_argument(speller, value))
			continue;
		if (holds)
			return spell_element(speller, range, bounds, value);
		if (speller->time->is_mapped ||
			!match_pair(speller, argument_of(range, 0), argument_of(range, 1)))
			continue;

		/* A discrete range moves an exclusive start up by one. */
		type = exprType((Node *) range);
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

/* "CASE WHEN bound IS NULL THEN true ELSE ... END", or with IS NOT NULL */
static bool
spell_case(const Speller *speller, const CaseExpr *choice)
{
	const CaseWhen *branch = linitial(choice->args);
	const NullTest *test = (NullTest *) branch->expr;
	Expr *results[] = {branch->result, choice->defresult};
	bool is_reversed;

	if (list_length(choice->args) != 1 || choice->arg != NULL ||
		!IsA(test, NullTest))
		return false;
	is_reversed = test->nulltesttype == IS_NOT_NULL;
	return equal(results[is_reversed], make_true()) &&
		   spell_or_missing(speller, results[!is_reversed],
							make_null_test(test->arg, IS_NULL));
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
	if (IsA(clause, CaseExpr))
		return spell_case(speller, (CaseExpr *) clause);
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
	bool is_denied = false;
	Speller speller = {root, index, time, spelling, &is_denied};

	*spelling = (Spelling){.exact = true};
	return spell_clause(&speller, clause) && !is_denied;
}

/* "NOT isempty(a * b)" as "a && b".  Any other clause is returned as it is. */
Expr *
plain_time_condition(Expr *clause)
{
	const OpExpr *common;

	if (!is_notclause(clause) ||
		function_of(get_notclausearg(clause)) != F_ISEMPTY_ANYRANGE)
		return clause;
	common = (OpExpr *) argument_of(get_notclausearg(clause), 0);
	if (!is_opclause(common) || get_opcode(common->opno) != F_RANGE_INTERSECT)
		return clause;
	return make_operation(OID_RANGE_OVERLAP_OP, linitial(common->args),
						  lsecond(common->args), InvalidOid);
}
