/*
 * lateral.c
 *	  Making a time from another table usable in a history's policies.
 *
 * A scan's policies can't use the columns of other tables, as they would have
 * to for "FROM moments, lines_as_of(moments.at)" if they read a parent.  So
 * such a scan is turned into a LATERAL subquery, within which the time is a
 * parameter.
 */
#include "postgres.h"

#include "access/stratnum.h"
#include "access/sysattr.h"
#include "access/table.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/clauses.h"
#include "optimizer/prep.h"
#include "parser/parsetree.h"
#include "rewrite/rewriteManip.h"

#include "core/compat.h"
#include "versioning/rewrite/rewrite.h"
#include "versioning/rights/internal.h"

/* Adapts an expression to a subquery that has the scan as its one table. */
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

	Assert(conditions->own != NULL);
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
 * If the scan at that place in the range table takes its time from another
 * table, turns its entry into a LATERAL subquery with the same privileges and
 * policy.  Returns whether it did.  To be called while the planner preprocesses
 * the scan's policies.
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
