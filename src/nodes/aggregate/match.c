/*
 * match.c
 *	  Matching a query's grouping and results to an sbtree index.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "optimizer/tlist.h"
#include "rewrite/rewriteManip.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"

#include "nodes/aggregate/planning.h"

typedef struct Walk
{
	Match *match;
	bool after_join;
	bool with_aggregates;
} Walk;

/*
 * The server's aggregates that the node can work out.  A name stands for all
 * built-in aggregates that have it.  Each must take one argument at most, since
 * match_aggregate looks at no other.
 */
static const struct
{
	const char *name;
	Statistic statistic;
} known[] = {{"count", STATISTIC_COUNT},
			 {"sum", STATISTIC_SUM},
			 {"avg", STATISTIC_AVG},
			 {"min", STATISTIC_MIN},
			 {"max", STATISTIC_MAX},
			 {"var_pop", STATISTIC_VAR_POP},
			 {"var_samp", STATISTIC_VAR_SAMP},
			 {"variance", STATISTIC_VAR_SAMP},
			 {"stddev_pop", STATISTIC_STDDEV_POP},
			 {"stddev_samp", STATISTIC_STDDEV_SAMP},
			 {"stddev", STATISTIC_STDDEV_SAMP}};

static bool match_aggregate(Match *match, Aggref *aggref);

/* Which of some of the index's columns an expression is, or -1 */
static int
find_column(const Match *match, const Node *expression, int first, int end)
{
	for (int i = first; i < end; i++)
		if (equal(expression, list_nth(match->columns, i)))
			return i;
	return -1;
}

/* Which bound of the index's period an expression is, if either */
static ByBound
find_bound(const Match *match, Expr *expression)
{
	const TimeColumns *time = &match->sb->time;
	Oid function = function_of(expression);
	int column;

	if (time->is_pair)
	{
		column = find_column(match, (Node *) expression, time->first,
							 time->first + 2);
		return column < 0			   ? BY_NO_BOUND
			   : column == time->first ? BY_START
									   : BY_END;
	}
	if ((function != F_LOWER_ANYRANGE && function != F_UPPER_ANYRANGE) ||
		find_column(match, (Node *) argument_of(expression, 0), time->first,
					time->first + 1) < 0)
		return BY_NO_BOUND;
	return function == F_LOWER_ANYRANGE ? BY_START : BY_END;
}

/* Only a subquery that is run once and hashed gives all rows one answer. */
static bool
runs_for_each_row(Node *node, void *context)
{
	if (node == NULL)
		return false;
	if (IsA(node, SubPlan) && !((SubPlan *) node)->useHashTable)
		return true;
	return expression_tree_walker(node, runs_for_each_row, context);
}

/*
 * An expression walker: is there anything that only the table's rows can give?
 */
static bool
needs_rows(Node *node, void *argument)
{
	Walk *walk = argument;
	Match *match = walk->match;
	ByBound bound;

	if (node == NULL)
		return false;
	if (find_column(match, node, 0, match->sb->time.first) >= 0)
	{
		/* An expression over a left join's null row need not be null. */
		match->by_group = true;
		return walk->after_join && match->left && !IsA(node, Var);
	}
	bound = find_bound(match, (Expr *) node);
	if (bound != BY_NO_BOUND &&
		(match->by_bound == BY_NO_BOUND || match->by_bound == bound))
	{
		match->by_bound = bound;
		return walk->after_join && match->left &&
			   !IsA(list_nth(match->columns,
							 match->sb->time.first +
								 (match->sb->time.is_pair && bound == BY_END)),
					Var);
	}
	if (IsA(node, Var))
		return !list_member(match->outer_columns, node);
	if (IsA(node, Aggref) && walk->with_aggregates)
		return !match_aggregate(match, (Aggref *) node);
	if (IsA(node, GroupingFunc) && walk->with_aggregates &&
		match->root->parse->groupingSets != NIL)
	{
		match->grouping_calls = list_append_unique(match->grouping_calls, node);
		return false;
	}
	if (IsA(node, Aggref) || IsA(node, GroupingFunc) ||
		IsA(node, PlaceHolderVar))
		return true;
	return expression_tree_walker(node, needs_rows, walk);
}

/*
 * Can an expression be worked out from the outer row, the group columns and one
 * bound?  If so, notes in the match which of those it uses.  after_join says
 * that it may see a left join's null row.
 */
bool
is_computable(Match *match, Node *expression, bool after_join)
{
	Match trial = *match;
	Walk walk = {.match = &trial, .after_join = after_join};

	if (contain_volatile_functions(expression) ||
		runs_for_each_row(expression, NULL) ||
		expression_returns_set(expression) || needs_rows(expression, &walk))
		return false;
	match->by_group = trial.by_group;
	match->by_bound = trial.by_bound;
	return true;
}

static bool
find_statistic(const Aggref *aggref, Statistic *statistic)
{
	const char *name = get_func_name(aggref->aggfnoid);

	if (aggref->aggfnoid >= FirstGenbkiObjectId || aggref->aggdistinct != NIL ||
		aggref->aggorder != NIL || aggref->aggsplit != AGGSPLIT_SIMPLE)
		return false;
	for (Size i = 0; i < lengthof(known); i++)
		if (strcmp(name, known[i].name) == 0)
		{
			*statistic = known[i].statistic;
			return true;
		}
	return false;
}

/*
 * Under grouping sets the planner wraps a view's columns in placeholders, to
 * keep them apart.  With no outer join, each is just what it contains.
 */
static Node *
unwrap(Node *node, void *root)
{
	if (node == NULL || ((PlannerInfo *) root)->join_info_list != NIL)
		return node;
	return IsA(node, PlaceHolderVar)
			   ? unwrap((Node *) ((PlaceHolderVar *) node)->phexpr, root)
			   : expression_tree_mutator(node, unwrap, root);
}

static bool
match_aggregate(Match *match, Aggref *aggref)
{
	Aggref *plain = (Aggref *) unwrap((Node *) aggref, match->root);
	Expr *argument = plain->args != NIL
						 ? linitial_node(TargetEntry, plain->args)->expr
						 : NULL;
	Oid type = argument != NULL ? getBaseType(exprType((Node *) argument))
								: InvalidOid;
	Statistic statistic;

	if (list_member(match->aggrefs, aggref))
		return true;
	if (!find_statistic(aggref, &statistic) ||
		(statistic != STATISTIC_COUNT && !value_type_supported(type)) ||
		!match_argument(match, statistic, argument, (Node *) plain->aggfilter))
	{
		match->obstacle = (Node *) aggref;
		return false;
	}
	match->wants_extremes |= statistic_is_extreme(statistic);
	match->aggrefs = lappend(match->aggrefs, aggref);
	match->aggregates =
		lappend(match->aggregates, list_make2_oid(statistic, type));
	return true;
}

/* With grouping sets, the scan tuple has the keys as the results spell them. */
static Node *
without_keys(Node *node, void *keys)
{
	if (node == NULL || list_member(keys, node))
		return NULL;
	return IsA(node, Aggref) || IsA(node, GroupingFunc)
			   ? node
			   : expression_tree_mutator(node, without_keys, keys);
}

/*
 * Can the query's grouping and the results, which are the target list and
 * HAVING, be worked out without the table's rows?  Notes their aggregates in
 * the match.
 */
bool
match_results(Match *match, List *results)
{
	PlannerInfo *root = match->root;
	Walk walk = {.match = match, .after_join = true, .with_aggregates = true};
	List *keys;
	ListCell *cell;

	match->group_clauses = compat_group_clause(root);
	keys = get_sortgrouplist_exprs(match->group_clauses, root->processed_tlist);
	match->expressions[EXPRESSIONS_GROUPING] =
		(List *) unwrap(compat_below_grouping(root, (Node *) keys), root);
	foreach(cell, match->expressions[EXPRESSIONS_GROUPING])
		if (!is_computable(match, lfirst(cell), true))
		{
			match->obstacle = lfirst(cell);
			return false;
		}
	if (root->parse->groupingSets == NIL)
		return !needs_rows((Node *) results, &walk);

	results = (List *) without_keys((Node *) results, keys);
	results = pull_var_clause((Node *) results, PVC_INCLUDE_AGGREGATES |
													PVC_INCLUDE_PLACEHOLDERS);
	foreach(cell, results)
		if (IsA(lfirst(cell), Var))
			return false;
	return !needs_rows((Node *) results, &walk) && match_sets(match, keys);
}
