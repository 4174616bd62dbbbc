/*
 * conditions.c
 *	  Finding the conditions that a query puts on a scan of a history.
 *
 * They tell instant.c and lateral.c which time the query asks about.  All of
 * this runs while the planner preprocesses the scan's policies, when the
 * conditions are still in the join tree.
 */
#include "postgres.h"

#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "parser/parsetree.h"
#include "utils/lsyscache.h"

#include "versioning/rewrite/rewrite.h"
#include "versioning/rights/internal.h"

/*
 * Returns the conditions of a node of the join tree, which preprocessing has
 * made a list; NIL if it has not.
 */
List *
conjuncts(Node *quals)
{
	return quals != NULL && IsA(quals, List) ? (List *) quals : NIL;
}

static bool find_conditions(Node *tree, int varno, ScanConditions *found);

static bool
find_in_join(JoinExpr *join, int varno, ScanConditions *found)
{
	bool is_left = find_conditions(join->larg, varno, found);
	bool is_preserved =
		join->jointype == JOIN_FULL ||
		(is_left ? join->jointype == JOIN_LEFT || join->jointype == JOIN_ANTI
				 : join->jointype == JOIN_RIGHT);

	if (!is_left && !find_conditions(join->rarg, varno, found))
		return false;
	if (!found->is_under_outer_join && !is_preserved)
		found->all = list_concat(found->all, conjuncts(join->quals));
	if (join->jointype == JOIN_FULL ||
		(join->jointype != JOIN_INNER && !is_preserved))
		found->is_under_outer_join = true;
	return true;
}

/* Returns whether the scan is in this part of a join tree. */
static bool
find_conditions(Node *tree, int varno, ScanConditions *found)
{
	FromExpr *from = (FromExpr *) tree;
	ListCell *cell;

	if (IsA(tree, RangeTblRef))
		return ((RangeTblRef *) tree)->rtindex == varno;
	if (IsA(tree, JoinExpr))
		return find_in_join((JoinExpr *) tree, varno, found);
	foreach(cell, from->fromlist)
	{
		if (!find_conditions(lfirst(cell), varno, found))
			continue;
		if (list_length(from->fromlist) == 1 && IsA(lfirst(cell), RangeTblRef))
			found->own = from;
		if (!found->is_under_outer_join)
			found->all = list_concat(found->all, conjuncts(from->quals));
		return true;
	}
	return false;
}

/* Returns the conditions of the scan at that place in the range table. */
ScanConditions
scan_conditions(PlannerInfo *root, int varno)
{
	ScanConditions found = {0};

	find_conditions((Node *) root->parse->jointree, varno, &found);
	return found;
}

/* The time in "column <operator> time", or in the mirror image; else NULL. */
static Expr *
compared_time(Node *condition, Expr *column, int16 strategy)
{
	OpExpr *operation = (OpExpr *) condition;
	Oid wanted =
		castNode(OpExpr, compare_times(column, strategy, column))->opno;

	if (!IsA(condition, OpExpr))
		return NULL;
	if (operation->opno == wanted && equal(linitial(operation->args), column))
		return lsecond(operation->args);
	if (operation->opno == get_commutator(wanted) &&
		equal(lsecond(operation->args), column))
		return linitial(operation->args);
	return NULL;
}

/*
 * Returns the time in the first condition of the form "column op time", or
 * NULL.  The column is the scan's sys_from or sys_to, by name, and the operator
 * is given by its B-tree strategy.  The time is not volatile, and uses no
 * column of the scan.  For sys_to, the condition may be an arm of an OR.
 */
Expr *
bound_on(PlannerInfo *root, int varno, List *conditions, const char *name,
		 int16 strategy)
{
	Expr *column =
		period_column(rt_fetch(varno, root->parse->rtable)->relid, varno, name);
	ListCell *cell;

	foreach(cell, conditions)
	{
		Node *condition = lfirst(cell);
		Expr *time = compared_time(condition, column, strategy);

		if (is_orclause(condition) && strcmp(name, "sys_to") == 0)
			time = bound_on(root, varno, ((BoolExpr *) condition)->args, name,
							strategy);
		if (time != NULL && !contain_volatile_functions((Node *) time) &&
			!bms_is_member(varno, pull_varnos(root, (Node *) time)))
			return time;
	}
	return NULL;
}
