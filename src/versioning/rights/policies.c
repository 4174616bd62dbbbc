/*
 * policies.c
 *	  Today's row policies and column grants, applied to the past.
 *
 * A history has one policy, whose condition is a call of table_policies().
 * The planner replaces that call with the conditions that the table has for
 * the same role at that moment.  So no policy is copied, none can go stale,
 * and each reaches indexes as it would on the table.
 */
#include "postgres.h"

#include "access/sysattr.h"
#include "access/table.h"
#include "catalog/pg_proc.h"
#include "nodes/makefuncs.h"
#include "nodes/supportnodes.h"
#include "optimizer/optimizer.h"
#include "optimizer/paths.h"
#include "parser/parse_relation.h"
#include "parser/parsetree.h"
#include "rewrite/rewriteHandler.h"
#include "rewrite/rewriteManip.h"

#include "core/compat.h"
#include "versioning/read/read.h"
#include "versioning/rights/rights.h"
#include "versioning/travel/travel.h"

static set_rel_pathlist_hook_type previous_pathlist_hook;

void
mirror_row_security(const Versioned *versioned)
{
	FormData_pg_class table = class_row(versioned->table);
	FormData_pg_class history = class_row(versioned->history);

	if (table.relrowsecurity != history.relrowsecurity ||
		table.relforcerowsecurity != history.relforcerowsecurity)
		run_privileged("ALTER TABLE %s %s ROW LEVEL SECURITY, "
					   "%s ROW LEVEL SECURITY",
					   qualified_name(versioned->history),
					   table.relrowsecurity ? "ENABLE" : "DISABLE",
					   table.relforcerowsecurity ? "FORCE" : "NO FORCE");
}

/* "SELECT FROM relation", with the rights of a role or, if none, the user's. */
Query *
select_from(Relation relation, Oid role)
{
	ParseState *state = make_parsestate(NULL);
	Query *query = makeNode(Query);
	RangeTblRef *reference = makeNode(RangeTblRef);

	addRangeTableEntryForRelation(state, relation, AccessShareLock, NULL, true,
								  true);
	compat_take_range_table(query, state);
	compat_rights_needed(query, linitial(query->rtable))->checkAsUser = role;
	reference->rtindex = 1;
	query->commandType = CMD_SELECT;
	query->canSetTag = true;
	query->jointree = makeFromExpr(list_make1(reference), NULL);
	return query;
}

/* The table's policies for the role, as a condition on its history. */
static Node *
policies_on_history(Oid table, Oid role, Oid history, int varno)
{
	Relation relation = table_open(table, AccessShareLock);
	Query *query = linitial(QueryRewrite(select_from(relation, role)));
	Node *condition = (Node *) make_ands_explicit(
		linitial_node(RangeTblEntry, query->rtable)->securityQuals);

	condition = map_to_history(condition, 1, relation, history, varno);
	table_close(relation, NoLock);
	return condition;
}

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
		entry->relid != versioned->history || entry->securityQuals == NIL)
		return NULL;

	condition = policies_on_history(
		versioned->table, compat_rights_needed(root->parse, entry)->checkAsUser,
		versioned->history, row->varno);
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

/*
 * A reader's body selects every column, which would shut out a role that may
 * read only some.  Once it is inlined, ask for just the columns that the scan
 * returns or that the query tests.  That is sound for a scan of any table.
 */
static void
ask_for_used_columns(PlannerInfo *root, RelOptInfo *rel, Index varno,
					 RangeTblEntry *entry)
{
	if (rel->reloptkind == RELOPT_BASEREL && entry->rtekind == RTE_RELATION &&
		root->parse->commandType == CMD_SELECT && root->rowMarks == NIL &&
		entry->alias != NULL &&
		strncmp(entry->alias->aliasname, READER_ALIAS, strlen(READER_ALIAS)) ==
			0 &&
		versioned_by_history(entry->relid) != NULL)
	{
		RightsNeeded *rights = compat_rights_needed(root->parse, entry);
		Bitmapset *used = NULL;

		pull_varattnos((Node *) rel->reltarget->exprs, varno, &used);
		pull_varattnos((Node *) root->parse->jointree, varno, &used);
		if (!bms_is_member(-FirstLowInvalidHeapAttributeNumber, used) &&
			!bms_is_member(-FirstLowInvalidHeapAttributeNumber,
						   rights->selectedCols))
			rights->selectedCols = bms_intersect(rights->selectedCols, used);
	}
	if (previous_pathlist_hook != NULL)
		previous_pathlist_hook(root, rel, varno, entry);
}

void
policies_init(void)
{
	previous_pathlist_hook = set_rel_pathlist_hook;
	set_rel_pathlist_hook = ask_for_used_columns;
}
