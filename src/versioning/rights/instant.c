/*
 * instant.c
 *	  The time at which a row policy reads the parents of a version.
 *
 * A parent (rewrite/parents.c) may change hands while a version of its child
 * lives.  The policy is applied at one instant of the version's life, which the
 * query's conditions choose:
 *
 *	  sys_from <= t AND sys_to > t		t, as in _as_of and _diff
 *	  sys_from <= t AND sys_to > s		its last instant up to t (_during)
 *	  a reader's new side of a change	its first instant
 *	  anything else						its last instant
 *
 * Whatever the query says, the instant is within the version's life.  So the
 * version shows only to a role that the policy would have shown it to then.
 */
#include "postgres.h"

#include "access/stratnum.h"
#include "nodes/makefuncs.h"
#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"
#include "optimizer/subselect.h"
#include "parser/parsetree.h"
#include "utils/fmgroids.h"

#include "versioning/read/read.h"
#include "versioning/rewrite/rewrite.h"
#include "versioning/rights/internal.h"

/*
 * The time as a value that is worked out once.  A function that is declared
 * STABLE could else give one time to the test of the version's life, and
 * another to the parent.
 */
static Expr *
evaluated_once(PlannerInfo *root, Expr *time)
{
	Query *query = makeNode(Query);
	SubLink *link = makeNode(SubLink);

	if (IsA(time, Const) || IsA(time, Param))
		return time;
	query->commandType = CMD_SELECT;
	query->jointree = makeFromExpr(NIL, NULL);
	query->targetList =
		list_make1(makeTargetEntry(copyObject(time), 1, NULL, false));
	link->subLinkType = EXPR_SUBLINK;
	link->subselect = (Node *) query;
	link->location = -1;
	return (Expr *) SS_process_sublinks(root, (Node *) link, false);
}

/* The last instant of a version's life up to a time.  LEAST skips a null. */
static Expr *
last_instant(Oid history, int varno, Expr *until)
{
	Interval *tick = palloc0(sizeof(Interval));
	MinMaxExpr *least = makeNode(MinMaxExpr);

	tick->time = 1;
	least->minmaxtype = TIMESTAMPTZOID;
	least->op = IS_LEAST;
	least->location = -1;
	least->args = list_make2(
		copyObject(until),
		makeFuncExpr(
			F_TIMESTAMPTZ_MI_INTERVAL, TIMESTAMPTZOID,
			list_make2(period_column(history, varno, "sys_to"),
					   makeConst(INTERVALOID, -1, InvalidOid, sizeof(Interval),
								 IntervalPGetDatum(tick), false, false)),
			InvalidOid, InvalidOid, COERCE_EXPLICIT_CALL));
	return (Expr *) least;
}

/*
 * Returns the instant for the scan of a history at that place in the range
 * table.  In the result, sys_from and sys_to have the place "period_varno".  To
 * be called while the planner preprocesses the scan's policies.
 */
Instant
policy_instant(PlannerInfo *root, int varno, int period_varno)
{
	RangeTblEntry *entry = rt_fetch(varno, root->parse->rtable);
	List *conditions = scan_conditions(root, varno).all;
	Expr *last = bound_on(root, varno, conditions, "sys_from",
						  BTLessEqualStrategyNumber);
	Expr *first =
		bound_on(root, varno, conditions, "sys_to", BTGreaterStrategyNumber);
	Expr *sys_from = period_column(entry->relid, period_varno, "sys_from");
	bool is_one_time = equal(first, last);

	Assert(entry->rtekind == RTE_RELATION && entry->securityQuals != NIL);
	if (last != NULL && first == NULL && is_scan_in_reader(entry))
		return (Instant){sys_from};
	if (last != NULL && is_scan_in_reader(entry) &&
		contain_subplans((Node *) last))
		ereport(
			ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
			errmsg(
				"cannot apply row policies that ask a parent table at a time that a correlated subquery gives"),
			errhint("Work the time out in WITH ... AS MATERIALIZED."));
	if (last == NULL || first == NULL || contain_subplans((Node *) last) ||
		contain_var_clause((Node *) last))
		return (Instant){
			last_instant(entry->relid, period_varno, time_constant(DT_NOEND))};

	last = evaluated_once(root, last);
	if (is_one_time)
		return (Instant){last, alive_at(entry->relid, period_varno, last)};
	return (Instant){
		last_instant(entry->relid, period_varno, last),
		list_make1(compare_times(sys_from, BTLessEqualStrategyNumber, last))};
}
