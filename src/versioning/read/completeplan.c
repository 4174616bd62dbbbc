/*
 * completeplan.c
 *	  Where a plan checks that a history is complete.
 *
 * A reader asks twice: require_history() as a condition of its own, and
 * checked_time() around the time that the index gets.  The planner keeps the
 * one that costs least and is sure to be called.
 */
#include "postgres.h"

#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "nodes/supportnodes.h"
#include "optimizer/optimizer.h"
#include "optimizer/paths.h"

#include "versioning/read/read.h"

static set_rel_pathlist_hook_type previous_pathlist_hook;

PG_FUNCTION_INFO_V1(mvbt_checked_time_support);

/* A time that is one for the whole scan is checked once, by require_history. */
Datum
mvbt_checked_time_support(PG_FUNCTION_ARGS)
{
	SupportRequestSimplify *request =
		(SupportRequestSimplify *) PG_GETARG_POINTER(0);

	if (!IsA(request, SupportRequestSimplify) ||
		contain_var_clause((Node *) request->fcall->args))
		PG_RETURN_POINTER(NULL);
	PG_RETURN_POINTER(llast(request->fcall->args));
}

/* One of the two, for a table, its history, and a first and last instant. */
Expr *
completeness_call(const char *name, Oid result, List *arguments)
{
	Oid types[] = {REGCLASSOID, REGCLASSOID, TIMESTAMPTZOID, TIMESTAMPTZOID};

	return (Expr *) makeFuncExpr(
		extension_function(name, types, lengthof(types)), result, arguments,
		InvalidOid, InvalidOid, COERCE_EXPLICIT_CALL);
}

static bool
requires_history(const RestrictInfo *condition)
{
	FuncExpr *call = (FuncExpr *) condition->clause;

	return condition->pseudoconstant && IsA(call, FuncExpr) &&
		   equal(call,
				 completeness_call("require_history", BOOLOID, call->args));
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
		completeness_call("checked_time", TIMESTAMPTZOID, arguments);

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

/* The hooks that add paths have had their turn when we come to ours. */
static void
check_in_index_scans(PlannerInfo *root, RelOptInfo *rel, Index varno,
					 RangeTblEntry *entry)
{
	ListCell *condition;
	ListCell *path;

	if (previous_pathlist_hook != NULL)
		previous_pathlist_hook(root, rel, varno, entry);
	if (!root->hasPseudoConstantQuals)
		return;
	foreach(condition, rel->baserestrictinfo)
	{
		if (!requires_history(lfirst(condition)))
			continue;
		foreach(path, rel->pathlist)
			if (IsA(lfirst(path), IndexPath))
				lfirst(path) = checking_scan(lfirst(path), lfirst(condition));
	}
}

void
complete_plan_init(void)
{
	previous_pathlist_hook = set_rel_pathlist_hook;
	set_rel_pathlist_hook = check_in_index_scans;
}
