/*
 * checkscan.c
 *	  Checking that a history is complete, at a time that is the same for a
 *	  whole scan.
 *
 * The coverage qual (coveragequal.c) is then among the scan's own conditions.
 * It becomes a one-time filter above the scan or, in an index scan, part of the
 * time that the index is given.
 */
#include "postgres.h"

#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"

#include "versioning/read/internal.h"

/*
 * Unwraps placeholders: the scan itself computes those that its conditions use.
 */
static Node *
without_placeholders(Node *node, void *context)
{
	if (node != NULL && IsA(node, PlaceHolderVar))
		return without_placeholders((Node *) ((PlaceHolderVar *) node)->phexpr,
									context);
	return expression_tree_mutator(node, without_placeholders, context);
}

/*
 * Turns a scan's coverage quals into checks that are pseudoconstant, which the
 * planner puts in a Result node right above the scan.  The scan's paths share
 * their RestrictInfos, so those are changed in place.  Returns them, for
 * check_in_index_scans().
 *
 * Called from set_rel_pathlist_hook for every relation, before we add paths.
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

/*
 * A copy of "column op time" with mvbt.checked_time() around the time; NULL if
 * the clause does not compare with the last time among the check's arguments.
 */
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
 * An index scan evaluates its keys before it reads anything, so it can do the
 * check, and save each row the way through a Result node.  Paths share their
 * parts, so those that change are copied.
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

/*
 * Moves the checks that check_above_scan() returned into the keys of the
 * relation's index paths, where a key has their time.  Called last in
 * set_rel_pathlist_hook, when all paths have been added.
 */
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
