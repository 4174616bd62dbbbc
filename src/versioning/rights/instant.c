/*
 * instant.c
 *	  The time by whose parents a version is judged.
 *
 * A parent may change hands while a version of its child lives.  The version is
 * judged at one instant of its life, which the query's conditions choose:
 *
 *	  sys_from <= t AND sys_to > t	  t, as in _as_of and _diff
 *	  sys_from <= t AND sys_to > s	  the last instant up to t, as in _during
 *	  a reader's new side of a change its first instant
 *	  anything else					  its last instant
 *
 * Whatever the query says, the instant is within the version's life.  So the
 * version shows only to a role that the policy would have shown it to then.
 */
#include "postgres.h"

#include "access/stratnum.h"
#include "access/sysattr.h"
#include "access/table.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/clauses.h"
#include "optimizer/prep.h"
#include "optimizer/subselect.h"
#include "parser/parsetree.h"
#include "rewrite/rewriteManip.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"

#include "core/compat.h"
#include "versioning/read/read.h"
#include "versioning/rewrite/rewrite.h"
#include "versioning/rights/rights.h"

/* The conditions that a row of a scan must meet to have any effect. */
typedef struct ScanConditions
{
	FromExpr *own; /* a subquery that reads nothing else, as a reader does */
	List *all;	   /* the innermost first */
	bool is_under_outer_join; /* by an outer join, above which they don't count
							   */
} ScanConditions;

/* The planner has made lists of the conditions that it has been through. */
static List *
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

static ScanConditions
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

/* The first time that the conditions compare a column with, perhaps in an OR.
 */
static Expr *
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

static bool
is_in_reader(const RangeTblEntry *entry)
{
	return entry->alias != NULL &&
		   strncmp(entry->alias->aliasname, READER_ALIAS,
				   strlen(READER_ALIAS)) == 0;
}

/*
 * The instant for the scan of a history at that place in the range table.  In
 * the result, sys_from and sys_to have the place "period_varno".  To be called
 * while the planner prepares the scan's policies.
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

	if (last != NULL && first == NULL && is_in_reader(entry))
		return (Instant){sys_from};
	if (last != NULL && is_in_reader(entry) && contain_subplans((Node *) last))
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

/* Makes an expression fit into a subquery that has the scan as its one table.
 */
static Node *
into_subquery(Node *node, void *varno)
{
	if (node == NULL)
		return NULL;
	if (!IsA(node, Var) && !IsA(node, PlaceHolderVar))
		return expression_tree_mutator(node, into_subquery, varno);

	node = copyObject(node);
	if (IsA(node, Var) && ((Var *) node)->varno == *(int *) varno)
		ChangeVarNodes(node, *(int *) varno, 1, 0);
	else
		IncrementVarSublevelsUp(node, 1, 0);
	return node;
}

static bool
has_placeholder(Node *node, void *context)
{
	return node != NULL &&
		   (IsA(node, PlaceHolderVar) ||
			expression_tree_walker(node, has_placeholder, context));
}

/*
 * The conditions for the subquery.  The scan's own are moved there.  Others are
 * copied if they use no further table, since they may give the scan a key.
 */
static List *
take_conditions(PlannerInfo *root, int varno, const ScanConditions *conditions)
{
	List *own = conjuncts(conditions->own->quals);
	Relids known = pull_varnos(root, (Node *) own);
	List *taken = NIL;
	ListCell *cell;

	foreach(cell, conditions->all)
	{
		Node *condition = lfirst(cell);
		Relids used = pull_varnos(root, condition);

		if (contain_subplans(condition) ||
			contain_volatile_functions(condition))
			continue;
		if (list_member_ptr(own, condition) ||
			(bms_is_member(varno, used) && bms_is_subset(used, known) &&
			 !has_placeholder(condition, NULL)))
			taken = lappend(taken, into_subquery(condition, &varno));
		own = list_delete_ptr(own, condition);
	}
	conditions->own->quals = (Node *) own;
	return taken;
}

/* "SELECT * FROM history", with the rights and policies of an entry for it. */
static Query *
scan_as_query(Query *outer, int varno)
{
	RangeTblEntry *entry = rt_fetch(varno, outer->rtable);
	RightsNeeded *rights = compat_rights_needed(outer, entry);
	Relation history = table_open(entry->relid, NoLock);
	Query *query = select_from(history, rights->checkAsUser);
	RangeTblEntry *scan = linitial(query->rtable);

	compat_rights_needed(query, scan)->selectedCols = rights->selectedCols;
	scan->alias = entry->alias;
	scan->eref = entry->eref;
	scan->securityQuals = list_make1(copyObject(llast(entry->securityQuals)));
	ChangeVarNodes((Node *) scan->securityQuals, varno, 1, 0);
	query->hasSubLinks = checkExprHasSubLink((Node *) scan->securityQuals);

	for (int i = 0; i < RelationGetNumberOfAttributes(history); i++)
	{
		Form_pg_attribute column = TupleDescAttr(RelationGetDescr(history), i);
		Expr *value =
			column->attisdropped
				? (Expr *) makeNullConst(INT4OID, -1, InvalidOid)
				: (Expr *) makeVar(1, column->attnum, column->atttypid,
								   column->atttypmod, column->attcollation, 0);

		query->targetList =
			lappend(query->targetList,
					makeTargetEntry(value, column->attnum, NULL, false));
	}
	table_close(history, NoLock);
	return query;
}

/* Does the query need no more of the scan than a subquery can give? */
static bool
needs_only_columns(PlannerInfo *root, int varno)
{
	RangeTblEntry *entry = rt_fetch(varno, root->parse->rtable);
	PlanRowMark *mark = get_plan_rowmark(root->rowMarks, varno);
	int first = bms_next_member(
		compat_rights_needed(root->parse, entry)->selectedCols, -1);

	return first + FirstLowInvalidHeapAttributeNumber > 0 &&
		   entry->inh == (entry->relkind == RELKIND_PARTITIONED_TABLE) &&
		   entry->tablesample == NULL &&
		   (mark == NULL || mark->strength == LCS_NONE);
}

/*
 * A scan's policies can't use the columns of other tables, as they would for
 * "FROM moments, lines_as_of(moments.at)".  So this turns such a scan into a
 * LATERAL subquery, within which the time is a parameter, and returns true.
 * To be called while the planner prepares the scan's policies.
 */
bool
make_scan_lateral(PlannerInfo *root, int varno)
{
	RangeTblEntry *entry = rt_fetch(varno, root->parse->rtable);
	ScanConditions conditions = scan_conditions(root, varno);
	List *own = conditions.own ? conjuncts(conditions.own->quals) : NIL;
	Node *last = (Node *) bound_on(root, varno, own, "sys_from",
								   BTLessEqualStrategyNumber);
	PlanRowMark *mark = get_plan_rowmark(root->rowMarks, varno);
	Query *query;

	if (last == NULL || !contain_var_clause(last) || contain_subplans(last) ||
		!needs_only_columns(root, varno))
		return false;

	query = scan_as_query(root->parse, varno);
	query->jointree->quals =
		(Node *) make_ands_explicit(take_conditions(root, varno, &conditions));
	*entry = (RangeTblEntry){.type = T_RangeTblEntry,
							 .rtekind = RTE_SUBQUERY,
							 .subquery = query,
							 .security_barrier = true,
							 .lateral = true,
							 .eref = entry->eref,
							 .inFromCl = entry->inFromCl,
							 .securityQuals = entry->securityQuals};
	root->hasLateralRTEs = true;
	if (mark != NULL)
	{
		mark->markType = ROW_MARK_COPY;
		mark->allMarkTypes = 1 << ROW_MARK_COPY;
	}
	return true;
}
