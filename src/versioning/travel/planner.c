/*
 * planner.c
 *	  Time travel: putting histories in the place of tables.
 *
 * The planner gets a query with its views expanded and its row policies
 * attached.  Each versioned table in it becomes a subquery on the history, and
 * the policies move along.  Tables within policies stay as they are, or a
 * member who was removed could go back and read.  Only a row's parents go back
 * with it; see rewrite/parents.c.
 */
#include "postgres.h"

#include "access/sysattr.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/planner.h"
#include "utils/lsyscache.h"

#include "core/compat.h"
#include "versioning/rewrite/rewrite.h"
#include "versioning/travel/travel.h"

/* The state of a walk through a query */
typedef struct Substitution
{
	bool sees_past;
	TimestampTz time;
	bool must_be_serial;
} Substitution;

static void
refuse_system_columns(Oid table, const Bitmapset *columns)
{
	int first = bms_next_member(columns, -1);

	if (first >= 0 && first + FirstLowInvalidHeapAttributeNumber < 0)
		ereport(
			ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
			errmsg(
				"cannot read system columns of table \"%s\" while travelling in time",
				get_rel_name(table)));
}

static void
substitute_table(Query *query, int varno, const Substitution *substitution)
{
	RangeTblEntry *entry = list_nth(query->rtable, varno - 1);

	/* A query that writes or locks the table will be refused. */
	if (!scans_table(entry) || entry->rellockmode != AccessShareLock ||
		versioned_root(entry->relid) == NULL)
		return;
	note_versioned_plan(substitution->sees_past);
	if (!substitution->sees_past)
		return;

	refuse_system_columns(entry->relid,
						  compat_rights_needed(query, entry)->selectedCols);
	read_table_at(query, varno, time_constant(substitution->time));
}

static bool substitute_tables(Node *node, void *substitution);

static void
substitute_in_query(Query *query, Substitution *substitution)
{
	List *checks = query->withCheckOptions;
	List *policies = NIL;
	int count = list_length(query->rtable);
	ListCell *cell;

	/* The walker would enter the policies, so they are put aside meanwhile. */
	foreach(cell, query->rtable)
	{
		RangeTblEntry *entry = lfirst(cell);

		policies = lappend(policies, entry->securityQuals);
		entry->securityQuals = NIL;
	}
	query->withCheckOptions = NIL;
	substitution->must_be_serial |=
		keep_functions_in_present((Node *) policies);
	substitution->must_be_serial |= keep_functions_in_present((Node *) checks);
	query_tree_walker(query, substitute_tables, substitution, 0);
	query->withCheckOptions = checks;

	for (int i = 0; i < count; i++)
	{
		list_nth_node(RangeTblEntry, query->rtable, i)->securityQuals =
			list_nth(policies, i);
		substitute_table(query, i + 1, substitution);
	}
}

static bool
substitute_tables(Node *node, void *substitution)
{
	if (node == NULL)
		return false;
	if (!IsA(node, Query))
		return expression_tree_walker(node, substitute_tables, substitution);
	substitute_in_query((Query *) node, substitution);
	return false;
}

/*
 * Plans a query with "planner", for planner_hook.  If the session sees the
 * past, the query is first changed in place to read histories, and the plan
 * carries that time.
 */
PlannedStmt *
travel_plan_query(Query *query, const char *text, int options,
				  ParamListInfo parameters, planner_hook_type planner)
{
	Substitution substitution = {0};
	PlannedStmt *plan;

	if (is_travelling())
	{
		substitution.sees_past = sees_past(&substitution.time);
		substitute_in_query(query, &substitution);

		/* Parallel workers know only the time, not when to disregard it. */
		if (substitution.must_be_serial || !substitution.sees_past)
			options &= ~CURSOR_OPT_PARALLEL_OK;
	}
	plan = planner(query, text, options, parameters);
	if (substitution.sees_past)
		store_plan_time(plan, substitution.time);
	return plan;
}
