/*
 * match.c
 *	  Matching a query's aggregates, grouping and results to an sbtree index.
 */
#include "postgres.h"

#include "catalog/pg_aggregate.h"
#include "catalog/pg_namespace.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"
#include "optimizer/restrictinfo.h"
#include "parser/parsetree.h"
#include "rewrite/rewriteManip.h"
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
 * match_argument looks at no other.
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

/* An expression of the table's scan, as it is written above the join */
Node *
above_join(const Match *match, Node *expression)
{
	return match->left ? compat_add_nulling(expression, match->left)
					   : expression;
}

/* Which of some of the index's columns an expression is, or -1 */
static int
find_column(const Match *match, const Node *expression, int first, int end)
{
	for (int i = first; i < end; i++)
		if (equal(expression, list_nth(match->columns, i)))
			return i;
	return -1;
}

/*
 * An expression walker: is there anything that only the table's rows can give?
 */
static bool
needs_rows(Node *node, void *argument)
{
	Walk *walk = argument;
	Match *match = walk->match;

	if (node == NULL)
		return false;
	if (find_column(match, node, 0, match->sb->time.first) >= 0)
	{
		/* An expression over a left join's null row need not be null. */
		match->by_group = true;
		return walk->after_join && match->left && !IsA(node, Var);
	}
	if (IsA(node, Var))
		return match->outer == NULL ||
			   !list_member(
				   match->outer->cheapest_total_path->pathtarget->exprs, node);
	if (IsA(node, Aggref))
		return !walk->with_aggregates ||
			   !match_aggregate(match, (Aggref *) node);
	if (IsA(node, PlaceHolderVar) || IsA(node, GroupingFunc))
		return true;
	return expression_tree_walker(node, needs_rows, walk);
}

/*
 * Can an expression be worked out from the outer row and the group columns?
 * Notes in the match if it uses a group column.  after_join says that it may
 * see a left join's null row.
 */
bool
is_computable(Match *match, Node *expression, bool after_join)
{
	Walk walk = {.match = match, .after_join = after_join};

	return !contain_volatile_functions(expression) &&
		   !contain_subplans(expression) &&
		   !expression_returns_set(expression) &&
		   !needs_rows(expression, &walk);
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

static Node *
not_null_test(Node *expression)
{
	NullTest *test = makeNode(NullTest);

	test->arg = (Expr *) expression;
	test->nulltesttype = IS_NOT_NULL;
	test->location = -1;
	return (Node *) test;
}

/* Is it a column of the table that no matching row has null? */
static bool
marks_matches(const Match *match, Node *expression)
{
	const RelOptInfo *table = match->index->rel;
	const Var *column = (const Var *) expression;
	List *facts;

	if (!IsA(expression, Var) || (Index) column->varno != table->relid ||
		column->varattno <= 0)
		return false;
	if (compat_column_not_null(match->root, table, column->varattno))
		return true;
	facts = list_concat_copy(
		match->expressions[EXPRESSIONS_TIME],
		(List *) above_join(match, (Node *) match->index->indpred));
	return predicate_implied_by(list_make1(not_null_test(expression)), facts,
								false);
}

/* Work out what an aggregate counts, and what more it must filter by. */
static bool
match_argument(Match *match, const Aggref *aggref, Statistic statistic,
			   int *column, Node **filter)
{
	const SbIndex *sb = match->sb;
	Node *argument;

	*column = COUNT_JOINED_ROWS;
	if (aggref->aggstar)
		return true;
	argument = (Node *) linitial_node(TargetEntry, aggref->args)->expr;
	while (IsA(argument, RelabelType))
		argument = (Node *) ((RelabelType *) argument)->arg;

	*column = find_column(match, argument, sb->first_value,
						  sb->first_value + sb->nvalues) -
			  sb->first_value;
	if (*column >= 0)
		return statistic == STATISTIC_COUNT ||
			   getBaseType(linitial_oid(aggref->aggargtypes)) ==
				   sb->value_types[*column];
	*column = COUNT_MATCHES;
	if (statistic != STATISTIC_COUNT || marks_matches(match, argument))
		return statistic == STATISTIC_COUNT;
	*column = COUNT_JOINED_ROWS;
	*filter = make_and_qual(*filter, not_null_test(argument));
	return true;
}

static bool
match_aggregate(Match *match, Aggref *aggref)
{
	List **filters = &match->expressions[EXPRESSIONS_FILTERS];
	Node *filter = (Node *) aggref->aggfilter;
	Statistic statistic;
	int column;

	if (list_member(match->aggrefs, aggref))
		return true;
	if (!find_statistic(aggref, &statistic) ||
		!match_argument(match, aggref, statistic, &column, &filter) ||
		!is_computable(match, filter, true))
		return false;
	match->wants_extremes |= statistic_is_extreme(statistic);
	match->aggrefs = lappend(match->aggrefs, aggref);
	match->aggregates =
		lappend(match->aggregates, list_make2_int(statistic, column));
	*filters = lappend(*filters, filter);
	return true;
}

/*
 * Can the grouping expressions and the results, which are the target list and
 * HAVING, be worked out without the table's rows?  Notes their aggregates in
 * the match.
 */
bool
match_results(Match *match, List *grouping, List *results)
{
	Walk walk = {.match = match, .after_join = true, .with_aggregates = true};

	match->expressions[EXPRESSIONS_GROUPING] = grouping;
	return is_computable(match, (Node *) grouping, true) &&
		   !needs_rows((Node *) results, &walk);
}
