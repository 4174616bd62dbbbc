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

#include "access/transam.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "nodes/supportnodes.h"
#include "optimizer/optimizer.h"
#include "optimizer/paths.h"

#include "versioning/read/internal.h"
#include "versioning/read/read.h"

#define QUAL_ARGUMENT_COUNT 5

PG_FUNCTION_INFO_V1(mvbt_checked_time_support);

/* For bodies made by 1.0, which also call require_history() with that time. */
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

PG_FUNCTION_INFO_V1(mvbt_history_covers_support);

/* The marker removes no row, and does not stay in the plan. */
Datum
mvbt_history_covers_support(PG_FUNCTION_ARGS)
{
	Node *request = (Node *) PG_GETARG_POINTER(0);

	if (IsA(request, SupportRequestSelectivity))
		((SupportRequestSelectivity *) request)->selectivity = 1;
	else if (IsA(request, SupportRequestCost))
	{
		((SupportRequestCost *) request)->startup = 0;
		((SupportRequestCost *) request)->per_tuple = 0;
	}
	else
		request = NULL;
	PG_RETURN_POINTER(request);
}

/* All these functions begin with a table, its history, and two instants. */
static Oid
coverage_function(const char *name, int argument_count)
{
	Oid types[QUAL_ARGUMENT_COUNT] = {REGCLASSOID, REGCLASSOID, TIMESTAMPTZOID,
									  TIMESTAMPTZOID, TIMESTAMPTZOID};

	return extension_function(name, types, argument_count);
}

/* A call of history_covers(), require_history() or checked_time(). */
Expr *
make_coverage_call(const char *name, Oid result, List *arguments)
{
	Oid function = coverage_function(name, list_length(arguments));

	if (!OidIsValid(function))
		ereport(ERROR, errcode(ERRCODE_UNDEFINED_FUNCTION),
				errmsg("function %s.%s does not exist", EXTENSION_SCHEMA, name),
				errhint("Run ALTER EXTENSION mvbt UPDATE."));
	return (Expr *) makeFuncExpr(function, result, arguments, InvalidOid,
								 InvalidOid, COERCE_EXPLICIT_CALL);
}

/* Is the expression a marker?  Other expressions cost no catalog lookup. */
bool
is_coverage_qual(const void *expression)
{
	const FuncExpr *call = expression;

	return IsA(call, FuncExpr) && call->funcid >= FirstNormalObjectId &&
		   list_length(call->args) == QUAL_ARGUMENT_COUNT &&
		   IsA(llast(call->args), Var) &&
		   call->funcid ==
			   coverage_function("history_covers", QUAL_ARGUMENT_COUNT);
}

/* The check that a marker stands for.  It names no column of the history. */
Expr *
coverage_check(const Expr *qual)
{
	List *arguments = list_copy(((const FuncExpr *) qual)->args);

	Assert(is_coverage_qual(qual));
	return make_coverage_call("require_history", BOOLOID,
							  list_delete_last(arguments));
}

/* Raises the error for a query in which no place is right for the check. */
void
refuse_uncheckable_query(void)
{
	ereport(
		ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
		errmsg("cannot check that the history is complete in this query"),
		errdetail(
			"The tables that give the time cannot be joined before the history is read."),
		errhint("Call the function in a LATERAL subquery with OFFSET 0."));
}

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
