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
#include "nodes/supportnodes.h"
#include "optimizer/optimizer.h"

#include "versioning/read/internal.h"

#define QUAL_ARGUMENT_COUNT 5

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

/* The history that a marker belongs to, as a set of one. */
Relids
qual_history_relids(const Expr *qual)
{
	return bms_make_singleton(
		(int) llast_node(Var, ((const FuncExpr *) qual)->args)->varno);
}

/* The tables that a marker's time comes from. */
Relids
qual_time_relids(PlannerInfo *root, const Expr *qual)
{
	List *arguments = ((const FuncExpr *) qual)->args;

	return bms_intersect(
		pull_varnos(root,
					(Node *) list_make2(lthird(arguments), lfourth(arguments))),
		root->all_baserels);
}

/* A new list of the RestrictInfos that are not markers. */
List *
without_coverage_quals(List *conditions)
{
	List *others = NIL;
	ListCell *cell;

	foreach(cell, conditions)
		if (!is_coverage_qual(lfirst_node(RestrictInfo, cell)->clause))
			others = lappend(others, lfirst(cell));
	return others;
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
