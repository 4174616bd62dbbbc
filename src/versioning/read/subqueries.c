/*
 * subqueries.c
 *	  Correlated reads of a history within subqueries.
 *
 * A subquery that takes its time from the query around it checks that time
 * whenever it runs.  What matters is that it runs only for the rows that the
 * outer query keeps.  For a subquery in FROM, joinorder.c sees to that.  One in
 * a condition, as in "WHERE EXISTS (SELECT FROM prices_as_of(o.placed))", would
 * run as soon as "o" is scanned, so it is postponed until after the joins and
 * the other conditions.
 */
#include "postgres.h"

#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "optimizer/placeholder.h"
#include "optimizer/prep.h"
#include "parser/parsetree.h"

#include "core/compat.h"
#include "versioning/read/internal.h"

/* Does the expression use a column, of this query or of one around it? */
static bool
varies_by_row(Node *node, void *context)
{
	if (node == NULL)
		return false;
	if (IsA(node, Var) ||
		(IsA(node, Param) && ((Param *) node)->paramkind == PARAM_EXEC))
		return true;
	if (IsA(node, Query))
		return query_tree_walker((Query *) node, varies_by_row, context, 0);
	return expression_tree_walker(node, varies_by_row, context);
}

/* Does the tree read a history at a time that varies from row to row? */
static bool
has_correlated_read(Node *node, void *root)
{
	if (node == NULL)
		return false;
	if (is_coverage_qual(node))
		return varies_by_row((Node *) coverage_check((Expr *) node), NULL);
	if (calls_reader(node))
		return varies_by_row(node, NULL);
	if (IsA(node, Query))
		return query_tree_walker((Query *) node, has_correlated_read, root, 0);
	if (IsA(node, SubPlan) && ((SubPlan *) node)->parParam != NIL)
	{
		PlannerInfo *subquery = list_nth(((PlannerInfo *) root)->glob->subroots,
										 ((SubPlan *) node)->plan_id - 1);

		if (subquery != NULL &&
			has_correlated_read((Node *) subquery->parse, root))
			return true;
	}
	return expression_tree_walker(node, has_correlated_read, root);
}

/* Does a lateral subquery or function within "rel" do a correlated read? */
bool
has_lateral_correlated_read(PlannerInfo *root, const RelOptInfo *rel)
{
	if (bms_is_empty(rel->lateral_relids))
		return false;
	for (int i = -1; (i = bms_next_member(rel->relids, i)) >= 0;)
		if (range_table_entry_walker(planner_rt_fetch(i, root),
									 has_correlated_read, root, 0))
			return true;
	return false;
}

/* Is it what after_joins() makes? */
static bool
is_postponed(const Node *condition)
{
	return IsA(condition, CaseExpr) &&
		   IsA(linitial_node(CaseWhen, ((const CaseExpr *) condition)->args)
				   ->expr,
			   PlaceHolderVar);
}

/*
 * A query's conditions that have a correlated read in a subquery, and the rest
 */
typedef struct Taken
{
	List *conditions;
	List *others;
} Taken;

/* Sorts a list of conditions into *taken.  Returns those that stay in place. */
static Node *
take_from_conditions(PlannerInfo *root, Node *conditions, Taken *taken)
{
	List *remaining = NIL;
	ListCell *cell;

	foreach(cell, castNode(List, conditions))
		if (!is_coverage_qual(lfirst(cell)) && !is_postponed(lfirst(cell)) &&
			has_correlated_read(lfirst(cell), root))
			taken->conditions = lappend(taken->conditions, lfirst(cell));
		else
		{
			remaining = lappend(remaining, lfirst(cell));
			taken->others = lappend(taken->others, lfirst(cell));
		}
	return (Node *) remaining;
}

/* The same for all the conditions that could as well stand in WHERE. */
static void
take_from_joins(PlannerInfo *root, Node *node, Taken *taken)
{
	if (IsA(node, FromExpr))
	{
		FromExpr *from = (FromExpr *) node;
		ListCell *cell;

		foreach(cell, from->fromlist)
			take_from_joins(root, lfirst(cell), taken);
		from->quals = take_from_conditions(root, from->quals, taken);
	}
	else if (IsA(node, JoinExpr) && ((JoinExpr *) node)->jointype != JOIN_FULL)
	{
		JoinExpr *join = (JoinExpr *) node;

		take_from_joins(root, join->larg, taken);
		if (join->jointype != JOIN_INNER)
			return;
		take_from_joins(root, join->rarg, taken);
		join->quals = take_from_conditions(root, join->quals, taken);
	}
}

/*
 * "CASE WHEN true THEN condition ELSE false END", where the "true" is a
 * placeholder that only the join of all the tables can compute.
 */
static Expr *
after_joins(PlannerInfo *root, Expr *condition, Relids tables)
{
	CaseExpr *choice = makeNode(CaseExpr);
	CaseWhen *branch = makeNode(CaseWhen);

	branch->expr = (Expr *) make_placeholder_expr(
		root, (Expr *) makeBoolConst(true, false), bms_copy(tables));
	branch->result = condition;
	choice->casetype = BOOLOID;
	choice->args = list_make1(branch);
	choice->defresult = (Expr *) makeBoolConst(false, false);
	choice->location = branch->location = -1;
	return (Expr *) choice;
}

/* Adds to the cost of an expression's first subquery. */
static bool
raise_cost(Node *node, void *amount)
{
	if (node == NULL)
		return false;
	if (!IsA(node, SubPlan))
		return expression_tree_walker(node, raise_cost, amount);
	((SubPlan *) node)->per_call_cost += *(Cost *) amount;
	return true;
}

/* The planner must not look for statistics: it has not met the tables yet. */
static Cost
cost_per_row(Node *condition)
{
	QualCost cost;

	cost_qual_eval_node(&cost, condition, NULL);
	return cost.per_tuple;
}

/*
 * Makes a node test the condition last: it tests them in order of their cost.
 */
static void
make_most_expensive(Node *condition, List *others)
{
	ListCell *cell;

	foreach(cell, others)
	{
		Cost shortfall = cost_per_row(lfirst(cell)) + cpu_operator_cost -
						 cost_per_row(condition);

		if (shortfall > 0)
			raise_cost(condition, &shortfall);
	}
}

static void
postpone_conditions(PlannerInfo *root)
{
	FromExpr *top = root->parse->jointree;
	Relids tables = compat_joined_relids(root->parse);
	Taken taken = {0};
	ListCell *cell;

	take_from_joins(root, (Node *) top, &taken);
	foreach(cell, taken.conditions)
	{
		Expr *condition = lfirst(cell);

		make_most_expensive((Node *) condition, taken.others);
		if (bms_membership(tables) == BMS_MULTIPLE)
			condition = after_joins(root, condition, tables);
		top->quals = (Node *) lappend((List *) top->quals, condition);
	}
}

/*
 * Moves the conditions whose subqueries do correlated reads to the top of the
 * query's join tree, to be tested last.
 *
 * Called from get_relation_info_hook, the one hook that runs after a query's
 * subqueries are planned and before its conditions are distributed to the
 * tables.  It runs for each table, and must bear being repeated.
 */
void
postpone_correlated_sublinks(PlannerInfo *root, RelOptInfo *rel)
{
	if (rel->reloptkind == RELOPT_BASEREL && root->glob->subplans != NIL &&
		root->parse->hasSubLinks)
		postpone_conditions(root);
}
