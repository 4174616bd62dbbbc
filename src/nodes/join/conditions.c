/*
 * conditions.c
 *	  Finding the keys and the periods in a join's conditions.
 *
 * A bound may be an expression over one side's rows, so COALESCE, casts and
 * "ts - interval '30 days'" need no code here.  What does need it is a clause
 * that is more than one comparison: "OR ... IS NULL", the range operators, and
 * OVERLAPS.
 */
#include "postgres.h"

#include "access/transam.h"
#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/selfuncs.h"
#include "utils/typcache.h"

#include "core/row/row.h"
#include "nodes/join/conditions.h"

#define NO_SIDE (-1)

typedef struct Matcher
{
	PlannerInfo *root;
	Relids relids[NSIDES]; /* an outer side without any is the parameters */
} Matcher;

/* "lesser <= greater", which a clause implies */
typedef struct Comparison
{
	Expr *clause;
	JoinSide lesser_side;
	JoinBound lesser;
	JoinBound greater;
	bool is_exact; /* "lesser < greater" implies the clause */
} Comparison;

/* An operand of a range operator or of OVERLAPS */
typedef struct Operand
{
	JoinBound start;
	JoinBound end;
	bool may_be_empty; /* though its start and end are known */
} Operand;

/* The side from whose rows an expression can be worked out, or NO_SIDE. */
static int
side_of(const Matcher *matcher, const void *expression)
{
	Node *node = (Node *) expression;
	Relids used = pull_varnos(matcher->root, node);

	if (contain_volatile_functions(node) || contain_subplans(node))
		return NO_SIDE;
	if (bms_is_empty(used))
		return bms_is_empty(matcher->relids[OUTER_SIDE]) ? OUTER_SIDE : NO_SIDE;
	for (int side = 0; side < NSIDES; side++)
		if (bms_is_subset(used, matcher->relids[side]))
			return side;
	return NO_SIDE;
}

/* The side of the first expression if the second is the other's; or NO_SIDE. */
static int
opposed_side(const Matcher *matcher, const void *first, const void *second)
{
	int side = side_of(matcher, first);

	return side != NO_SIDE && side_of(matcher, second) == !side ? side
																: NO_SIDE;
}

static bool
is_arithmetic(Oid function, List *arguments)
{
	const char *name = get_func_name(function);
	ListCell *cell;

	if (function >= FirstGenbkiObjectId ||
		((strstr(name, "div") || strstr(name, "mod")) &&
		 !IsA(llast(arguments), Const)))
		return false;
	foreach(cell, arguments)
	{
		char category;
		bool is_preferred;

		get_type_category_preferred(getBaseType(exprType(lfirst(cell))),
									&category, &is_preferred);
		if (!IsA(lfirst(cell), Const) && category != TYPCATEGORY_DATETIME &&
			category != TYPCATEGORY_NUMERIC &&
			category != TYPCATEGORY_TIMESPAN && category != TYPCATEGORY_RANGE)
			return false;
	}
	return true;
}

/*
 * Might an expression raise an error, short of an overflow?  We work a bound
 * out for every row, where the server might not for one whose key has no match.
 * It is a walker, and needs no context.
 */
bool
may_fail(Node *node, void *context)
{
	Oid function;

	if (node == NULL || IsA(node, PlaceHolderVar))
		return false;
	function = is_opclause(node) ? get_opcode(((OpExpr *) node)->opno)
								 : function_of((Expr *) node);
	if (IsA(node, CoerceViaIO) || IsA(node, CoerceToDomain) ||
		(OidIsValid(function) && !get_func_leakproof(function) &&
		 !is_arithmetic(function, is_opclause(node)
									  ? ((OpExpr *) node)->args
									  : ((FuncExpr *) node)->args)))
		return true;
	return expression_tree_walker(node, may_fail, context);
}

static bool
is_integer_type(Oid type)
{
	return type == INT2OID || type == INT4OID || type == INT8OID;
}

static bool
is_calendar_type(Oid type)
{
	return type == DATEOID || type == TIMESTAMPOID || type == TIMESTAMPTZOID;
}

/* The type in which the server compares two times; InvalidOid for others. */
static Oid
common_type(Oid left, Oid right)
{
	if (is_integer_type(left) && is_integer_type(right))
		return INT8OID;
	if (!is_calendar_type(left) || !is_calendar_type(right))
		return InvalidOid;
	if (left == right)
		return left;
	return left == TIMESTAMPTZOID || right == TIMESTAMPTZOID ? TIMESTAMPTZOID
															 : TIMESTAMPOID;
}

/* The B-tree strategy of a built-in comparison of times, or InvalidStrategy. */
static int
time_strategy(Oid operator, Oid * left, Oid *right)
{
	op_input_types(operator, left, right);
	if (operator>=
		FirstNormalObjectId || !OidIsValid(common_type(*left, *right)))
		return InvalidStrategy;
	return get_op_opfamily_strategy(
		operator,
		lookup_type_cache(*left, TYPECACHE_BTREE_OPFAMILY)->btree_opf);
}

/* "a = b" or "a IS NOT DISTINCT FROM b".  Adds it to the conditions. */
static bool
match_key(const Matcher *matcher, Expr *clause, JoinConditions *conditions)
{
	bool nulls_are_equal =
		is_notclause(clause) && IsA(get_notclausearg(clause), DistinctExpr);
	OpExpr *equality =
		(OpExpr *) (nulls_are_equal ? get_notclausearg(clause) : clause);
	Oid functions[2] = {InvalidOid, InvalidOid};
	Oid types[2];
	int left_side;

	if (!(nulls_are_equal || is_opclause(clause)) ||
		list_length(equality->args) != 2 ||
		!op_hashjoinable(equality->opno, exprType(linitial(equality->args))) ||
		!op_strict(equality->opno))
		return false;
	left_side = opposed_side(matcher, linitial(equality->args),
							 lsecond(equality->args));
	if (left_side == NO_SIDE)
		return false;

	/* No hashable operator mixes calendar types, so values are their codes. */
	if (time_strategy(equality->opno, &types[0], &types[1]) !=
			BTEqualStrategyNumber &&
		!get_op_hash_functions(equality->opno, &functions[0], &functions[1]))
		return false;

	conditions->keys_are_exact = conditions->key_clauses == NIL &&
								 !nulls_are_equal && !OidIsValid(functions[0]);
	for (int i = 0; i < 2; i++)
	{
		SideConditions *side = &conditions->sides[i ^ left_side];

		side->keys = lappend(side->keys, list_nth(equality->args, i));
		side->hash_functions = lappend_oid(side->hash_functions, functions[i]);
	}
	conditions->collations =
		lappend_oid(conditions->collations, equality->inputcollid);
	conditions->nulls_are_equal =
		lappend_int(conditions->nulls_are_equal, nulls_are_equal);
	conditions->key_clauses = lappend(conditions->key_clauses, clause);
	return true;
}

/* "a < b", "a <= b", or either the other way round */
static bool
match_plain_comparison(const Matcher *matcher, Expr *clause, Comparison *found)
{
	OpExpr *operation = (OpExpr *) clause;
	JoinBound bounds[2];
	Oid types[2];
	int strategy;
	int side;
	bool is_flipped;

	if (!is_opclause(clause) || list_length(operation->args) != 2)
		return false;
	strategy = time_strategy(operation->opno, &types[0], &types[1]);
	if (strategy == InvalidStrategy || strategy == BTEqualStrategyNumber)
		return false;
	side = opposed_side(matcher, linitial(operation->args),
						lsecond(operation->args));
	if (side == NO_SIDE || may_fail((Node *) operation->args, NULL))
		return false;

	for (int i = 0; i < 2; i++)
		bounds[i] =
			(JoinBound){.expression = list_nth(operation->args, i),
						.type = types[i],
						.compared_as = common_type(types[0], types[1]),
						.if_tie = strategy == BTLessStrategyNumber ||
										  strategy == BTGreaterStrategyNumber
									  ? TIE_FAILS
									  : TIE_PASSES};
	is_flipped = strategy > BTEqualStrategyNumber;
	*found = (Comparison){clause, side ^ is_flipped, bounds[is_flipped],
						  bounds[!is_flipped], true};
	return true;
}

/*
 * Whether a bound is null whenever a test is true.  Clears *is_exact unless
 * that holds the other way round too.
 */
static bool
implies_null(const Expr *test, const Expr *bound, bool *is_exact)
{
	Oid function = function_of(bound);

	if (IsA(test, NullTest) &&
		((const NullTest *) test)->nulltesttype == IS_NULL &&
		equal(((const NullTest *) test)->arg, bound))
		return true;
	if (!OidIsValid(function) || !func_strict(function) ||
		((const FuncExpr *) bound)->args == NIL)
		return false;
	if ((function == F_LOWER_ANYRANGE &&
		 function_of(test) == F_LOWER_INF_ANYRANGE) ||
				(function == F_UPPER_ANYRANGE &&
				 function_of(test) == F_UPPER_INF_ANYRANGE)
			? !equal(argument_of(test, 0), argument_of(bound, 0))
			: !implies_null(test, argument_of(bound, 0), is_exact))
		return false;
	*is_exact = false;
	return true;
}

/* "a < b OR b IS NULL", with any number of such tests, in any order */
static bool
match_comparison_or_null(const Matcher *matcher, Expr *clause,
						 Comparison *found)
{
	List *tests = list_copy(((BoolExpr *) clause)->args);
	bool has_comparison = false;
	ListCell *cell;

	foreach(cell, tests)
		if (!has_comparison &&
			match_plain_comparison(matcher, lfirst(cell), found))
		{
			has_comparison = true;
			tests = foreach_delete_current(tests, cell);
		}
	if (!has_comparison)
		return false;

	/* Any other null is still true of a pair in which the tested one is. */
	found->clause = clause;
	found->lesser.if_null = NULL_IS_GREATEST;
	found->greater.if_null = NULL_IS_LEAST;
	foreach(cell, tests)
		if (implies_null(lfirst(cell), found->lesser.expression,
						 &found->is_exact))
			found->lesser.if_null = NULL_IS_LEAST;
		else if (implies_null(lfirst(cell), found->greater.expression,
							  &found->is_exact))
			found->greater.if_null = NULL_IS_GREATEST;
		else
			return false;
	return true;
}

/* "t < COALESCE(vt, t)" implies "t < vt OR vt IS NULL". */
static bool
match_comparison_or_fallback(const Matcher *matcher, Expr *clause,
							 Comparison *found)
{
	for (int i = 0;
		 is_opclause(clause) && i < list_length(((OpExpr *) clause)->args); i++)
	{
		const CoalesceExpr *choice = list_nth(((OpExpr *) clause)->args, i);
		OpExpr *plain;

		if (!IsA(choice, CoalesceExpr))
			continue;
		plain = (OpExpr *) copyObject(clause);
		lfirst(list_nth_cell(plain->args, i)) = linitial(choice->args);
		if (!match_comparison_or_null(
				matcher,
				make_orclause(list_make2(
					plain, make_null_test(linitial(choice->args), IS_NULL))),
				found))
			continue;
		found->clause = clause;
		found->is_exact = false;
		return true;
	}
	return false;
}

static JoinBound
bound_from(Expr *expression, Oid type, NullMeans if_null)
{
	return (JoinBound){.expression = expression,
					   .type = type,
					   .compared_as = type,
					   .if_null = if_null};
}

static bool
is_range_constructor(const Expr *expression)
{
	switch (function_of(expression))
	{
		case F_INT4RANGE_INT4_INT4:
		case F_INT8RANGE_INT8_INT8:
		case F_DATERANGE_DATE_DATE:
		case F_TSRANGE_TIMESTAMP_TIMESTAMP:
		case F_TSTZRANGE_TIMESTAMPTZ_TIMESTAMPTZ:
			return true;
		case F_INT4RANGE_INT4_INT4_TEXT:
		case F_INT8RANGE_INT8_INT8_TEXT:
		case F_DATERANGE_DATE_DATE_TEXT:
		case F_TSRANGE_TIMESTAMP_TIMESTAMP_TEXT:
		case F_TSTZRANGE_TIMESTAMPTZ_TIMESTAMPTZ_TEXT:
			return IsA(argument_of(expression, 2), Const);
		default:
			return false;
	}
}

/*
 * A range of one of our types.  One that is made on the spot is not made here,
 * since that raises an error for a reversed pair, even in a row that would
 * never meet another.
 */
static bool
match_range(Expr *expression, Operand *operand)
{
	Oid range_type = getBaseType(exprType((Node *) expression));
	Oid type = get_range_subtype(range_type);

	if (!OidIsValid(type) || time_range_type(type) != range_type)
		return false;
	operand->may_be_empty = is_range_constructor(expression);
	if (operand->may_be_empty)
	{
		operand->start =
			bound_from(argument_of(expression, 0), type, NULL_IS_LEAST);
		operand->end =
			bound_from(argument_of(expression, 1), type, NULL_IS_GREATEST);
		return true;
	}
	operand->start = bound_from(expression, type, NULL_MATCHES_NOTHING);
	operand->start.is_range = true;
	operand->end = operand->start;
	return true;
}

/* OVERLAPS takes its bounds in either order, and may be true with one null. */
static Operand
overlaps_operand(List *pair, Oid type)
{
	MinMaxExpr *least = makeNode(MinMaxExpr);
	MinMaxExpr *greatest;

	least->minmaxtype = type;
	least->op = IS_LEAST;
	least->args = pair;
	least->location = -1;
	greatest = copyObject(least);
	greatest->op = IS_GREATEST;
	return (Operand){bound_from((Expr *) least, type, NULL_MATCHES_NOTHING),
					 bound_from((Expr *) greatest, type, NULL_MATCHES_NOTHING),
					 true};
}

/* The operands of "&&", of "@>" or "<@" with an element, or of OVERLAPS */
static bool
match_operands(Expr *clause, Operand operands[2], bool *is_exact)
{
	Oid function = is_opclause(clause) ? get_opcode(((OpExpr *) clause)->opno)
									   : function_of(clause);
	List *arguments = is_opclause(clause)	 ? ((OpExpr *) clause)->args
					  : OidIsValid(function) ? ((FuncExpr *) clause)->args
											 : NIL;
	int range = function == F_ELEM_CONTAINED_BY_RANGE;

	switch (function)
	{
		case F_RANGE_OVERLAPS:
			if (!match_range(linitial(arguments), &operands[0]) ||
				!match_range(lsecond(arguments), &operands[1]))
				return false;
			*is_exact = !operands[0].may_be_empty && !operands[1].may_be_empty;
			return true;
		case F_RANGE_CONTAINS_ELEM:
		case F_ELEM_CONTAINED_BY_RANGE:
			if (!match_range(list_nth(arguments, range), &operands[0]))
				return false;
			operands[1].start = operands[1].end =
				bound_from(list_nth(arguments, !range), operands[0].start.type,
						   NULL_MATCHES_NOTHING);
			*is_exact = true;
			return true;
		case F_OVERLAPS_TIMESTAMP_TIMESTAMP_TIMESTAMP_TIMESTAMP:
		case F_OVERLAPS_TIMESTAMPTZ_TIMESTAMPTZ_TIMESTAMPTZ_TIMESTAMPTZ:
			for (int i = 0; i < 2; i++)
				operands[i] = overlaps_operand(
					list_make2(list_nth(arguments, 2 * i),
							   list_nth(arguments, 2 * i + 1)),
					getBaseType(exprType(linitial(arguments))));
			*is_exact = false;
			return true;
		default:
			return false;
	}
}

/* "GREATEST(a.vf, b.vf) < LEAST(a.vt, b.vt)".  Both pass over a null. */
static bool
match_extremes(const Matcher *matcher, const OpExpr *clause,
			   Operand operands[2])
{
	Oid types[2];
	int strategy = is_opclause(clause) && list_length(clause->args) == 2
					   ? time_strategy(clause->opno, &types[0], &types[1])
					   : InvalidStrategy;
	const MinMaxExpr *starts;
	const MinMaxExpr *ends;
	bool is_crossed;

	if (strategy == InvalidStrategy || strategy == BTEqualStrategyNumber ||
		types[0] != types[1])
		return false;
	starts = list_nth(clause->args, strategy > BTEqualStrategyNumber);
	ends = list_nth(clause->args, strategy < BTEqualStrategyNumber);
	if (!IsA(starts, MinMaxExpr) || starts->op != IS_GREATEST ||
		list_length(starts->args) != 2 || !IsA(ends, MinMaxExpr) ||
		ends->op != IS_LEAST || list_length(ends->args) != 2)
		return false;
	is_crossed = side_of(matcher, linitial(starts->args)) !=
				 side_of(matcher, linitial(ends->args));
	for (int i = 0; i < 2; i++)
		operands[i] = (Operand){
			bound_from(list_nth(starts->args, i), types[0], NULL_IS_LEAST),
			bound_from(list_nth(ends->args, i ^ is_crossed), types[0],
					   NULL_IS_GREATEST)};
	return true;
}

/* A clause that says by itself that two periods meet */
static bool
match_both_comparisons(const Matcher *matcher, Expr *clause,
					   JoinConditions *conditions)
{
	Operand operands[2];
	bool is_exact = false;
	List *bounds[2];
	int side;

	if (!match_operands(clause, operands, &is_exact) &&
		!match_extremes(matcher, (OpExpr *) clause, operands))
		return false;
	for (int i = 0; i < 2; i++)
		bounds[i] = list_make2(operands[i].start.expression,
							   operands[i].end.expression);
	side = opposed_side(matcher, bounds[0], bounds[1]);
	if (side == NO_SIDE ||
		may_fail((Node *) list_make2(bounds[0], bounds[1]), NULL))
		return false;
	for (int i = 0; i < 2; i++)
	{
		conditions->sides[i ^ side].start = operands[i].start;
		conditions->sides[i ^ side].end = operands[i].end;
	}
	conditions->time_is_exact = is_exact;
	conditions->time_clauses = list_make1(clause);
	return true;
}

/* Takes the keys from the clauses, and returns the comparisons among them. */
static List *
sort_clauses(const Matcher *matcher, List *clauses, JoinConditions *conditions)
{
	List *comparisons = NIL;
	ListCell *cell;

	*conditions =
		(JoinConditions){.keys_are_exact = true, .time_is_exact = true};
	foreach(cell, clauses)
	{
		Expr *clause = lfirst(cell);
		Comparison *found = palloc(sizeof(Comparison));

		if (match_key(matcher, clause, conditions))
			continue;
		conditions->other_clauses = lappend(conditions->other_clauses, clause);
		if (is_orclause(clause)
				? match_comparison_or_null(matcher, clause, found)
				: match_plain_comparison(matcher, clause, found) ||
					  match_comparison_or_fallback(matcher, clause, found))
			comparisons = lappend(comparisons, found);
	}
	return comparisons;
}

static void
use_comparison(JoinConditions *conditions, const Comparison *comparison)
{
	conditions->sides[comparison->lesser_side].start = comparison->lesser;
	conditions->sides[!comparison->lesser_side].end = comparison->greater;
	conditions->time_is_exact &= comparison->is_exact;
	conditions->time_clauses =
		lappend(conditions->time_clauses, comparison->clause);
	conditions->other_clauses =
		list_delete_ptr(conditions->other_clauses, comparison->clause);
}

static bool
share_a_column(const JoinBound *first, const JoinBound *second)
{
	return list_intersection(pull_var_clause((Node *) first->expression,
											 PVC_INCLUDE_PLACEHOLDERS),
							 pull_var_clause((Node *) second->expression,
											 PVC_INCLUDE_PLACEHOLDERS)) != NIL;
}

static double
count_values(PlannerInfo *root, const JoinBound *bound)
{
	VariableStatData statistics;
	bool is_guess;
	double count;

	examine_variable(root, (Node *) bound->expression, 0, &statistics);
	count = get_variable_numdistinct(&statistics, &is_guess);
	ReleaseVariableStats(statistics);
	return count;
}

/*
 * Any two comparisons give right answers, but the higher this is, the fewer
 * rows they are likely to find.  They should be about one period, as in "vf <=
 * t AND t < vt".  Of two such pairs, the one whose bounds differ more is the
 * better.
 */
static double
merit(PlannerInfo *root, const Comparison *first, const Comparison *second)
{
	return 4 * (is_calendar_type(first->lesser.type) ==
				is_calendar_type(second->lesser.type)) +
		   2 * (share_a_column(&first->lesser, &second->greater) ||
				share_a_column(&first->greater, &second->lesser)) -
		   1 / Min(Min(count_values(root, &first->lesser),
					   count_values(root, &first->greater)),
				   Min(count_values(root, &second->lesser),
					   count_values(root, &second->greater)));
}

/*
 * Whether the clauses say that a period of the outer rows meets one of the
 * inner rows.  If so, it fills in the conditions.
 */
bool
match_overlap(PlannerInfo *root, List *clauses, Relids outer, Relids inner,
			  JoinConditions *conditions)
{
	Matcher matcher = {root, {outer, inner}};
	List *comparisons = sort_clauses(&matcher, clauses, conditions);
	const Comparison *best[2] = {NULL, NULL};
	ListCell *cell;
	ListCell *other;

	foreach(cell, conditions->other_clauses)
		if (match_both_comparisons(&matcher, lfirst(cell), conditions))
		{
			conditions->other_clauses =
				list_delete_cell(conditions->other_clauses, cell);
			return true;
		}

	foreach(cell, comparisons)
		foreach(other, comparisons)
		{
			const Comparison *first = lfirst(cell);
			const Comparison *second = lfirst(other);

			if (first->lesser_side == INNER_SIDE &&
				second->lesser_side == OUTER_SIDE &&
				(best[0] == NULL ||
				 merit(root, first, second) > merit(root, best[0], best[1])))
			{
				best[0] = first;
				best[1] = second;
			}
		}
	if (best[0] == NULL)
		return false;
	use_comparison(conditions, best[0]);
	use_comparison(conditions, best[1]);
	return true;
}

/*
 * The same for a search of the inner rows in the order of "time", from a bound
 * that the outer row gives.  A bound in the other direction is optional.  The
 * time must not need converting, which could change its order.
 */
bool
match_nearest(PlannerInfo *root, List *clauses, Relids outer, Relids inner,
			  Expr *time, JoinOrder order, JoinConditions *conditions)
{
	Matcher matcher = {root, {outer, inner}};
	List *comparisons = sort_clauses(&matcher, clauses, conditions);
	SideConditions *instant = &conditions->sides[INNER_SIDE];
	ListCell *cell;

	foreach(cell, comparisons)
	{
		const Comparison *comparison = lfirst(cell);
		bool is_start = comparison->lesser_side == INNER_SIDE;
		const JoinBound *bound =
			is_start ? &comparison->lesser : &comparison->greater;

		if (is_opclause(comparison->clause) && comparison->is_exact &&
			equal(strip_relabel(bound->expression), strip_relabel(time)) &&
			(is_integer_type(bound->type) ||
			 bound->type == bound->compared_as) &&
			(is_start ? instant->start : instant->end).expression == NULL)
			use_comparison(conditions, comparison);
	}
	conditions->order = order;
	if (order == ORDER_LATEST_FIRST)
		instant->end = instant->start;
	else
		instant->start = instant->end;
	return instant->start.expression != NULL;
}
