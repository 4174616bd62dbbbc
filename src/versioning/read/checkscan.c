/*
 * completeplan.c
 *	  Where a plan checks that a history is complete.
 *
 * A reader's body has a condition, the marker, that names the time asked for
 * and a column of the history:
 *
 *		mvbt.history_covers(table, history, first, last, version.sys_from)
 *
 * The column ties it to the history, wherever the planner moves that.  As a
 * condition it would run only on the versions that are found, and a time that
 * is not covered has none.  So the planner hooks put a check in its place.
 *
 * This file does so for a time that is one for the whole scan.  For a time
 * from another table, see joinorder.c.
 */
#include "postgres.h"

#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"

#include "versioning/read/internal.h"

/* A placeholder that a scan's own condition uses is computed by that scan. */
static Node *
without_placeholders(Node *node, void *context)
{
	if (node != NULL && IsA(node, PlaceHolderVar))
		return without_placeholders((Node *) ((PlaceHolderVar *) node)->phexpr,
									context);
	return expression_tree_mutator(node, without_placeholders, context);
}

/*
 * Turns a scan's markers into one-time conditions, which the planner puts in
 * a node right above the scan, and returns them.  The scan's paths share the
 * conditions, so they are changed in place.
 */
List *
check_above_scan(PlannerInfo *root, RelOptInfo *rel)
{
	List *checks = NIL;
	ListCell *cell;

	foreach(cell, rel->baserestrictinfo)
	{
		RestrictInfo *condition = lfirst(cell);
		Node *check;

		if (!is_coverage_qual(condition->clause))
			continue;
		check = without_placeholders((Node *) coverage_check(condition->clause),
									 NULL);
		if (contain_var_clause(check))
			refuse_uncheckable_query();
		condition->clause = (Expr *) check;
		condition->clause_relids = NULL;
		condition->pseudoconstant = true;
		root->hasPseudoConstantQuals = true;

		/* This sorts it behind the query's own one-time conditions. */
		condition->security_level = root->qual_security_level + 1;
		checks = lappend(checks, condition);
	}
	return checks;
}

/* The clause with the check around its time, or NULL if it has another. */
static IndexClause *
checking_clause(const IndexClause *clause, List *arguments)
{
	OpExpr *operation =
		(OpExpr *) linitial_node(RestrictInfo, clause->indexquals)->clause;
	RestrictInfo *condition;
	IndexClause *checking;

	if (list_length(clause->indexquals) != 1 || !IsA(operation, OpExpr) ||
		!equal(lsecond(operation->args), llast(arguments)))
		return NULL;
	operation = copyObject(operation);
	lsecond(operation->args) =
		make_coverage_call("checked_time", TIMESTAMPTZOID, arguments);

	condition = makeNode(RestrictInfo);
	*condition = *linitial_node(RestrictInfo, clause->indexquals);
	condition->clause = (Expr *) operation;
	checking = makeNode(IndexClause);
	*checking = *clause;
	checking->indexquals = list_make1(condition);
	return checking;
}

/*
 * An index scan works out its conditions before it reads anything, so it can
 * check without a plan node above it, through which each row would pass.
 * Paths share their parts, so those that change are copied.
 */
static Path *
checking_scan(IndexPath *path, RestrictInfo *check)
{
	ListCell *cell;

	foreach(cell, path->indexclauses)
	{
		IndexClause *clause = checking_clause(
			lfirst(cell), castNode(FuncExpr, check->clause)->args);
		IndexPath *scan;

		if (clause == NULL)
			continue;
		scan = makeNode(IndexPath);
		*scan = *path;
		scan->indexclauses = list_copy(path->indexclauses);
		lfirst(list_nth_cell(scan->indexclauses, foreach_current_index(cell))) =
			clause;
		scan->indexinfo = makeNode(IndexOptInfo);
		*scan->indexinfo = *path->indexinfo;
		scan->indexinfo->indrestrictinfo =
			list_delete_ptr(list_copy(path->indexinfo->indrestrictinfo), check);
		return &scan->path;
	}
	return &path->path;
}

/* Gives the checks that check_above_scan() returned to the index paths made
 * since. */
void
check_in_index_scans(RelOptInfo *rel, List *checks)
{
	ListCell *check;
	ListCell *path;

	foreach(check, checks)
		foreach(path, rel->pathlist)
			if (IsA(lfirst(path), IndexPath))
				lfirst(path) = checking_scan(lfirst(path), lfirst(check));
}
