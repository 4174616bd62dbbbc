/*
 * coveragequal.c
 *	  The condition by which a query asks that a history be complete.
 *
 * Each scan of a history, in a reader's body or in time travel, has a "coverage
 * qual".  It names the first and last time asked for, and a column of the
 * history:
 *
 *		mvbt.history_covers(table, history, first, last, version.sys_from)
 *
 * The column ties it to the scan, wherever the planner moves that.  As an
 * ordinary condition it would run only on the versions that are found, and a
 * time that is not covered has none.  So the planner hooks replace it with a
 * "check", a call of mvbt.require_history() that runs even if no version is
 * found, and raises an error for such a time.
 *
 * checkscan.c places the check of a time that is the same for the whole scan,
 * and checkjoin.c that of a time from other tables.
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

/*
 * Builds a call of mvbt.history_covers(), require_history() or checked_time(),
 * whichever is named.  Fails if the extension is too old to have it.
 */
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

/*
 * Is the expression, which is not NULL, a coverage qual?  This sees every
 * condition of every query, so it tests the form before it asks the catalogs.
 */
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

/*
 * Returns the check that a coverage qual stands for.  It has the qual's
 * arguments, not copied, less the history's column.
 */
Expr *
coverage_check(const Expr *qual)
{
	List *arguments = list_copy(((const FuncExpr *) qual)->args);

	Assert(is_coverage_qual(qual));
	return make_coverage_call("require_history", BOOLOID,
							  list_delete_last(arguments));
}

/* Returns the history that a coverage qual belongs to, as a set of one. */
Relids
qual_history_relids(const Expr *qual)
{
	Assert(is_coverage_qual(qual));
	return bms_make_singleton(
		(int) llast_node(Var, ((const FuncExpr *) qual)->args)->varno);
}

/* Returns the base relations that a coverage qual's times come from. */
Relids
qual_time_relids(PlannerInfo *root, const Expr *qual)
{
	List *arguments = ((const FuncExpr *) qual)->args;

	return bms_intersect(
		pull_varnos(root,
					(Node *) list_make2(lthird(arguments), lfourth(arguments))),
		root->all_baserels);
}

/* Returns a new list of the RestrictInfos that are not coverage quals. */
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

/* Tells the planner that a coverage qual removes no row and costs nothing. */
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

/*
 * Simplifies mvbt.checked_time() to its time, unless an argument has a column.
 * That is for the bodies that release 1.0 made, which check such a time with
 * require_history() too.
 */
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
