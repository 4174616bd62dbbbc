/*
 * hooks.c
 *	  Every setting that we define, and every hook of the server's that we use.
 *
 * Each hook is installed once.  Its function here calls our parts in the order
 * that they need, and the hook of whatever library was loaded before us.  The
 * work is done elsewhere.
 *
 * The hooks run for every query of a session that has loaded the library, in
 * databases without the extension too.  So each part returns at once when a
 * query does not concern it.
 *
 * Two more ways in are objects of the extension's script: the event triggers
 * (versioning/ddl/, periods/events.c), and the planner support functions.
 */
#include "postgres.h"

#include "access/xact.h"
#include "catalog/objectaccess.h"
#include "executor/executor.h"
#include "optimizer/geqo.h"
#include "optimizer/plancat.h"
#include "parser/analyze.h"

#include "advice/advice.h"
#include "core/am/am.h"
#include "core/compat.h"
#include "core/storage/storage.h"
#include "hooks.h"
#include "nodes/aggregate/aggregate.h"
#include "nodes/distinct/distinct.h"
#include "nodes/join/join.h"
#include "periods/periods.h"
#include "planner/planner.h"
#include "versioning/commit/commit.h"
#include "versioning/ddl/ddl.h"
#include "versioning/read/read.h"
#include "versioning/rights/rights.h"
#include "versioning/travel/travel.h"
#include "versioning/xact/xact.h"

/* The hooks that were installed before ours, in the order of a query's life */
static struct
{
	post_parse_analyze_hook_type parsed;
	planner_hook_type plan;
	get_relation_info_hook_type relation_info;
	set_rel_pathlist_hook_type scan_paths;
	join_search_hook_type join_search;
	set_join_pathlist_hook_type join_paths;
	create_upper_paths_hook_type upper_paths;
	ExecutorStart_hook_type start;
	ExecutorCheckPerms_hook_type rights;
	ExecutorRun_hook_type run;
	needs_fmgr_hook_type needs_call;
	fmgr_hook_type call;
	ProcessUtility_hook_type utility;
	object_access_hook_type object_access;
} previous;

/* Defines the mvbt.* settings, and reserves their prefix. */
void
define_settings(void)
{
	int hidden = GUC_NOT_IN_SAMPLE | GUC_NO_SHOW_ALL | GUC_DISALLOW_IN_FILE;

	DefineCustomBoolVariable(
		"mvbt.enable_sbtree",
		"Enables the planner's use of sbtree indexes for aggregates.", NULL,
		&enable_sbtree, true, PGC_USERSET, GUC_EXPLAIN, NULL, NULL, NULL);
	DefineCustomBoolVariable(
		"mvbt.enable_join",
		"Enables the planner's use of temporal joins and lookups.", NULL,
		&enable_join, true, PGC_USERSET, GUC_EXPLAIN, NULL, NULL, NULL);
	DefineCustomStringVariable(
		"mvbt.context", "JSON that mvbt.commits records with each commit.",
		NULL, &context_setting, "", PGC_USERSET, GUC_DISALLOW_IN_FILE,
		check_context, NULL, NULL);
	DefineCustomStringVariable(
		"mvbt.travel_time", "The time to which mvbt.travel_to() has gone.",
		NULL, &travel_time_setting, "", PGC_USERSET,
		GUC_DISALLOW_IN_FILE | GUC_NOT_IN_SAMPLE, check_travel_time,
		assign_travel_time, show_travel_time);
	DefineCustomBoolVariable(
		"mvbt.testing",
		"Allows mvbt.stamp_now() and emptying a history, for application tests.",
		NULL, &testing_setting, false, PGC_SUSET, 0, NULL, NULL, NULL);
	DefineCustomIntVariable("mvbt.fail_at_step",
							"For tests: fails after so many steps of changes.",
							NULL, &fail_at_step, 0, 0, PG_INT32_MAX, PGC_SUSET,
							hidden, NULL, fault_restart_count, NULL);
	DefineCustomBoolVariable(
		"mvbt.fail_by_crash",
		"For tests: makes mvbt.fail_at_step crash the server.", NULL,
		&fail_by_crash, false, PGC_SUSET, hidden, NULL, NULL, NULL);
	MarkGUCPrefixReserved("mvbt");
}

/* The query may be parsed anew, so other libraries see it after us. */
static void
on_parsed(ParseState *state, Query *query, JumbleState *jumble)
{
	lock_tables_of_query(state, query);
	if (previous.parsed)
		previous.parsed(state, query, jumble);
}

static PlannedStmt *
on_plan(Query *query, const char *text, int options, ParamListInfo parameters)
{
	return travel_plan_query(query, text, options, parameters,
							 previous.plan ? previous.plan : standard_planner);
}

static void
on_relation_info(PlannerInfo *root, Oid relid, bool is_parent, RelOptInfo *rel)
{
	if (previous.relation_info)
		previous.relation_info(root, relid, is_parent, rel);
	show_unique_kbtrees(rel);
	postpone_correlated_sublinks(root, rel);
	find_changes_by_commit(root, rel);
}

/*
 * A scan of a history gets its checks of completeness before anyone adds paths,
 * so that they see them, and its index paths get theirs after all have.
 */
static void
on_scan_paths(PlannerInfo *root, RelOptInfo *rel, Index varno,
			  RangeTblEntry *entry)
{
	List *checks;

	narrow_column_privileges(root, rel, varno, entry);
	lock_table_if_free(rel, entry);
	checks = check_above_scan(root, rel);
	add_mvbt_paths(root, rel, entry, add_skip_paths);
	if (previous.scan_paths)
		previous.scan_paths(root, rel, varno, entry);
	add_kbtree_paths(root, rel, entry, add_skip_paths);
	advise_on_scan(root, rel);
	check_in_index_scans(rel, checks);
	if (checks == NIL)
		add_lookups_to_scans(root, rel, entry);
}

/* The search for a join order that the planner would make without us */
static RelOptInfo *
usual_join_search(PlannerInfo *root, int count, List *rels)
{
	if (previous.join_search)
		return previous.join_search(root, count, rels);
	if (enable_geqo && count >= geqo_threshold)
		return geqo(root, count, rels);
	return standard_join_search(root, count, rels);
}

static RelOptInfo *
on_join_search(PlannerInfo *root, int count, List *rels)
{
	return search_joins(root, rels, usual_join_search);
}

static void
on_join_paths(PlannerInfo *root, RelOptInfo *joined, RelOptInfo *outer,
			  RelOptInfo *inner, JoinType type, JoinPathExtraData *extra)
{
	if (previous.join_paths)
		previous.join_paths(root, joined, outer, inner, type, extra);
	add_temporal_join_paths(root, joined, outer, inner, type,
							extra->restrictlist);
	add_lateral_lookup_path(root, joined, outer, inner, type,
							extra->restrictlist);
}

static void
on_upper_paths(PlannerInfo *root, UpperRelationKind kind, RelOptInfo *input,
			   RelOptInfo *output, void *extra)
{
	if (previous.upper_paths)
		previous.upper_paths(root, kind, input, output, extra);
	add_aggregate_paths(root, kind, input, output, extra);
	advise_on_totals(root, kind, input, output, extra);
}

static void
on_start(QueryDesc *query, int flags)
{
	travel_check_plan(query->plannedstmt);
	(previous.start ? previous.start : standard_ExecutorStart)(query, flags);
}

static bool
on_rights(COMPAT_CHECK_RIGHTS_PARAMETERS)
{
	return check_history_rights(needs, report) &&
		   (!previous.rights || previous.rights(COMPAT_CHECK_RIGHTS_ARGUMENTS));
}

static void
on_run(COMPAT_RUN_PARAMETERS)
{
	refuse_stale_cursor(query);
	(previous.run ? previous.run : standard_ExecutorRun)(COMPAT_RUN_ARGUMENTS);
}

static bool
on_needs_call(Oid function)
{
	return (previous.needs_call && previous.needs_call(function)) ||
		   travel_watches_function(function);
}

static void
on_call(FmgrHookEventType event, FmgrInfo *function, Datum *private)
{
	if (previous.call)
		previous.call(event, function, private);
	travel_follow_call(event, function);
}

static void
on_utility(PlannedStmt *plan, const char *text, bool is_read_only,
		   ProcessUtilityContext context, ParamListInfo parameters,
		   QueryEnvironment *environment, DestReceiver *receiver,
		   QueryCompletion *completion)
{
	(previous.utility ? previous.utility : standard_ProcessUtility)(
		travel_check_utility(plan, context), text, is_read_only, context,
		parameters, environment, receiver, completion);
}

static void
on_object_access(ObjectAccessType access, Oid class, Oid object, int column,
				 void *argument)
{
	if (previous.object_access)
		previous.object_access(access, class, object, column, argument);
	if (access == OAT_POST_CREATE && class == RelationRelationId && column == 0)
	{
		check_index_definition(object);
		note_new_relation(object);
	}
	else if (access == OAT_DROP)
		note_dropped_object(class, object, column,
							((ObjectAccessDrop *) argument)->dropflags);
	if (access == OAT_DROP && class == RelationRelationId && column == 0)
		note_dropped_partition(object);
}

/* Following DDL may change a history, so it comes before the stamping. */
static void
on_transaction(XactEvent event, void *argument)
{
	if (event == XACT_EVENT_PRE_COMMIT || event == XACT_EVENT_PRE_PREPARE)
	{
		tidy_before_commit();
		ddl_before_commit();
		if (has_captured())
			stamp_pending_work(event == XACT_EVENT_PRE_PREPARE);
		capture_close_file();
	}
	else if (event != XACT_EVENT_PARALLEL_PRE_COMMIT)
	{
		tidy_end_transaction();
		ddl_end_transaction();
		periods_end_transaction();
		capture_end_transaction(event == XACT_EVENT_PREPARE);
	}
}

static void
on_subtransaction(SubXactEvent event, SubTransactionId subxact,
				  SubTransactionId parent, void *argument)
{
	bool aborted = event == SUBXACT_EVENT_ABORT_SUB;

	if (aborted)
		ddl_abort_subtransaction(subxact);
	if (aborted || event == SUBXACT_EVENT_COMMIT_SUB)
		capture_end_subtransaction(subxact, parent, aborted);
}

#define INSTALL(hook, name) (previous.name = (hook), (hook) = on_##name)

/* Installs the hooks, and makes our plan nodes known to parallel workers. */
void
install_hooks(void)
{
	INSTALL(post_parse_analyze_hook, parsed);
	INSTALL(planner_hook, plan);
	INSTALL(get_relation_info_hook, relation_info);
	INSTALL(set_rel_pathlist_hook, scan_paths);
	INSTALL(join_search_hook, join_search);
	INSTALL(set_join_pathlist_hook, join_paths);
	INSTALL(create_upper_paths_hook, upper_paths);
	INSTALL(ExecutorStart_hook, start);
	INSTALL(ExecutorCheckPerms_hook, rights);
	INSTALL(ExecutorRun_hook, run);
	INSTALL(needs_fmgr_hook, needs_call);
	INSTALL(fmgr_hook, call);
	INSTALL(ProcessUtility_hook, utility);
	INSTALL(object_access_hook, object_access);
	RegisterXactCallback(on_transaction, NULL);
	RegisterSubXactCallback(on_subtransaction, NULL);

	RegisterCustomScanMethods(&aggregate_scan_methods);
	RegisterCustomScanMethods(&kbtree_skip_methods);
	RegisterCustomScanMethods(&mvbt_skip_methods);
	register_join_nodes();
	register_check_nodes();
}
