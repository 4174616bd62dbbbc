/*
 * policies.c
 *	  Applying a table's row policies of today to its history.
 *
 * A history has one policy, whose condition is a call of mvbt.table_policies().
 * The planner replaces that call with the conditions that the table has for the
 * same role at that moment.  So no policy is copied, none can go stale, and
 * each reaches indexes as it would on the table.  Parent tables that they read
 * are read as they were in the version's time; see rewrite/parents.c.
 */
#include "postgres.h"

#include "access/table.h"
#include "nodes/makefuncs.h"
#include "nodes/supportnodes.h"
#include "optimizer/optimizer.h"
#include "parser/parsetree.h"
#include "rewrite/rewriteHandler.h"
#include "rewrite/rewriteManip.h"

#include "core/compat.h"
#include "versioning/read/read.h"
#include "versioning/rewrite/rewrite.h"
#include "versioning/rights/internal.h"
#include "versioning/travel/travel.h"

/* Tells sys_from and sys_to from the table's columns, which have varno 1. */
#define PERIOD_VARNO 2

/*
 * The table's policies for the role, as a condition on the scan of its history
 * that has this place in the query's range table.
 */
static Node *
policies_on_history(PlannerInfo *root, int varno, const Versioned *versioned)
{
	RangeTblEntry *scan = rt_fetch(varno, root->parse->rtable);
	Relation table = table_open(versioned->table, AccessShareLock);
	Query *query = linitial(QueryRewrite(select_from(
		table, compat_rights_needed(root->parse, scan)->checkAsUser)));
	RangeTblEntry *entry = linitial(query->rtable);
	Node *condition;

	if (policies_read_parents(query, 1))
	{
		Instant instant;

		if (make_scan_lateral(root, varno))
		{
			/* The subquery has a call of its own, which is replaced later. */
			table_close(table, NoLock);
			return makeBoolConst(true, false);
		}
		instant = policy_instant(root, varno, PERIOD_VARNO);
		read_parents_at(query, 1, instant.time);
		entry->securityQuals =
			list_concat(instant.is_in_life, entry->securityQuals);
	}
	condition = (Node *) make_ands_explicit(entry->securityQuals);
	condition = map_to_history(condition, 1, table, versioned->history, 1);
	ChangeVarNodes(condition, PERIOD_VARNO, 1, 0);
	ChangeVarNodes(condition, 1, varno, 0);
	table_close(table, NoLock);
	return condition;
}

/* Are its policies still to be preprocessed?  That makes each one a list. */
static bool
awaits_policies(const RangeTblEntry *entry)
{
	return entry->securityQuals != NIL && llast(entry->securityQuals) != NULL &&
		   !IsA(llast(entry->securityQuals), List);
}

/*
 * Returns the condition for a call of mvbt.table_policies(), and locks the
 * table.  Anyone can write such a call, so it returns NULL unless the call is
 * on a scan of the table's history whose policies are being preprocessed.
 */
static Node *
expand_policies(PlannerInfo *root, const FuncExpr *call)
{
	Var *row = linitial(call->args);
	Const *table = lsecond(call->args);
	RangeTblEntry *entry;
	Versioned *versioned;
	Node *condition;

	if (root == NULL || root->parse == NULL || root->glob == NULL ||
		!IsA(row, Var) || !IsA(table, Const) || table->constisnull ||
		row->varlevelsup != 0 || row->varno > list_length(root->parse->rtable))
		return NULL;
	entry = rt_fetch(row->varno, root->parse->rtable);
	versioned = versioned_table(DatumGetObjectId(table->constvalue));
	if (versioned == NULL || entry->rtekind != RTE_RELATION ||
		entry->relid != versioned->history || !awaits_policies(entry))
		return NULL;

	lock_before_history(root->parse, versioned);
	condition = policies_on_history(root, row->varno, versioned);
	keep_functions_in_present(condition);

	/* The planner has looked the query over without these conditions. */
	root->parse->hasSubLinks |= checkExprHasSubLink(condition);
	root->glob->relationOids =
		lappend_oid(root->glob->relationOids, versioned->table);
	root->glob->dependsOnRole = true;
	root->glob->parallelModeOK = false;
	return eval_const_expressions(root, condition);
}

PG_FUNCTION_INFO_V1(mvbt_table_policies_support);

/* The planner support function of mvbt.table_policies() */
Datum
mvbt_table_policies_support(PG_FUNCTION_ARGS)
{
	SupportRequestSimplify *request =
		(SupportRequestSimplify *) PG_GETARG_POINTER(0);

	if (!IsA(request, SupportRequestSimplify))
		PG_RETURN_POINTER(NULL);
	PG_RETURN_POINTER(expand_policies(request->root, request->fcall));
}

PG_FUNCTION_INFO_V1(mvbt_table_policies);

/* Where the planner could not replace the call, it lets no row through. */
Datum
mvbt_table_policies(PG_FUNCTION_ARGS)
{
	PG_RETURN_BOOL(false);
}
