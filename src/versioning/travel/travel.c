/*
 * travel.c
 *	  Time travel: when a session sees the past, and when it must not.
 *
 * The time is kept in a setting, so it follows savepoints, RESET ALL and
 * parallel workers.  What decides about access and integrity stays in the
 * present: row policies and the functions that they call, triggers, and
 * foreign key checks.  A plan is made for one side or the other, so cached
 * plans are thrown away when a session crosses over.
 */
#include "postgres.h"

#include "access/parallel.h"
#include "access/transam.h"
#include "access/xact.h"
#include "catalog/pg_policy.h"
#include "catalog/pg_proc.h"
#include "catalog/pg_trigger.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/plancache.h"

#include "versioning/travel/travel.h"

/* A timestamp as a count of microseconds, or empty */
char *travel_time_setting;

static bool travelling;
static TimestampTz travel_time;
static bool is_setting_time;

/* Functions that policies were seen to call, through views for instance */
static List *policy_functions;

/* The state of travel_follow_call().  Only differences of depths matter. */
static int call_depth;
static bool in_present;
static int present_depth; /* of the call that took us there */
static bool has_plans_of_past;
static bool has_plans_of_present;

/* Has the session set a time?  See sees_past() for whether it applies now. */
bool
is_travelling(void)
{
	return travelling;
}

/*
 * Does a query that starts now read the past?  Stores the session's time in
 * *time, if that is not NULL.  Foreign key checks stay in the present, as do
 * our own commands: both run with SECURITY_NOFORCE_RLS.
 */
bool
sees_past(TimestampTz *time)
{
	if (time != NULL)
		*time = travel_time;
	return travelling && !in_present && !InNoForceRLSOperation();
}

/* Raises "cannot <action> while travelling in time" if sees_past(). */
void
refuse_while_travelling(const char *action)
{
	if (sees_past(NULL))
		ereport(ERROR, errcode(ERRCODE_READ_ONLY_SQL_TRANSACTION),
				errmsg("cannot %s while travelling in time", action),
				errhint("Return to the present with mvbt.travel_to(NULL)."));
}

/*
 * Notes that a travelling session has planned a read of a versioned table, for
 * the past or for the present.  That plan may be cached, and must then be
 * thrown away before the session crosses to the other side.
 */
void
note_versioned_plan(bool of_past)
{
	Assert(travelling);
	*(of_past ? &has_plans_of_past : &has_plans_of_present) = true;
}

static void
forget_plans(void)
{
	ResetPlanCache();
	has_plans_of_past = has_plans_of_present = false;
}

/*
 * The check hook of mvbt.travel_time.  Only mvbt.travel_to() may set a time, as
 * SET would do nothing in a session that has not yet loaded the library.
 */
bool
check_travel_time(char **value, void **extra, GucSource source)
{
	if (**value == '\0' || is_setting_time || InitializingParallelWorker)
		return true;
	GUC_check_errhint("Call mvbt.travel_to().");
	return false;
}

/* The assign hook of mvbt.travel_time.  It invalidates all cached plans. */
void
assign_travel_time(const char *value, void *extra)
{
	if (!travelling && *value == '\0')
		return;
	travelling = *value != '\0';
	travel_time = strtoi64(value, NULL, 10);
	forget_plans();
}

/* The show hook of mvbt.travel_time: the time as a timestamp, or nothing */
const char *
show_travel_time(void)
{
	return travelling ? timestamptz_to_str(travel_time) : "";
}

static bool
note_policy_function(Oid function, void *found)
{
	MemoryContext caller;

	if (function < FirstNormalObjectId)
		return false;
	caller = MemoryContextSwitchTo(TopMemoryContext);
	policy_functions = list_append_unique_oid(policy_functions, function);
	MemoryContextSwitchTo(caller);
	*(bool *) found = true;
	return false;
}

static bool
walk_policy(Node *node, void *found)
{
	if (node == NULL)
		return false;
	check_functions_in_node(node, note_policy_function, found);
	if (IsA(node, Query))
		return query_tree_walker((Query *) node, walk_policy, found, 0);
	return expression_tree_walker(node, walk_policy, found);
}

/*
 * If the session is travelling, makes all later calls of the user's functions
 * in a policy's expression run in the present.  Returns whether there are any;
 * then the plan must not be parallel, since workers would not know of them.
 */
bool
keep_functions_in_present(Node *policy)
{
	bool found = false;

	if (travelling)
		walk_policy(policy, &found);
	return found;
}

/* Is it a trigger function, or one that a policy calls? */
static bool
stays_in_present(Oid function)
{
	return get_func_rettype(function) == TRIGGEROID ||
		   list_member_oid(policy_functions, function) ||
		   dependents_of(ProcedureRelationId, function, PolicyRelationId) !=
			   NIL;
}

static bool
is_reader(Oid function)
{
	List *triggers =
		dependents_of(ProcedureRelationId, function, TriggerRelationId);
	ListCell *cell;

	foreach(cell, triggers)
	{
		Versioned *versioned = versioned_by_trigger(lfirst_oid(cell));

		for (int i = 0; versioned != NULL && i < READER_COUNT; i++)
			if (versioned->readers[i] == function)
				return true;
	}
	return false;
}

/*
 * Must calls of the function go through travel_follow_call()?  This is for
 * needs_fmgr_hook.  Saying yes also keeps the planner from inlining a
 * set-returning function, whose tables planner.c would never see.
 */
bool
travel_watches_function(Oid function)
{
	return travelling && IsTransactionState() &&
		   ((get_func_retset(function) && !is_reader(function)) ||
			stays_in_present(function));
}

/*
 * Switches to the present when a trigger's or a policy's function starts, and
 * back when that call ends or fails.  Called from fmgr_hook.
 */
void
travel_follow_call(FmgrHookEventType event, FmgrInfo *function)
{
	if (event == FHET_START)
	{
		if (travelling && !in_present && stays_in_present(function->fn_oid))
		{
			if (has_plans_of_past)
				forget_plans();
			in_present = true;
			present_depth = call_depth;
		}
		call_depth++;
	}
	else if (--call_depth == present_depth && in_present)
	{
		in_present = false;
		if (has_plans_of_present)
			forget_plans();
	}
}

PG_FUNCTION_INFO_V1(mvbt_travel_to);

/* mvbt.travel_to(time, is_local): a null time returns to the present. */
Datum
mvbt_travel_to(PG_FUNCTION_ARGS)
{
	bool is_local = PG_ARGISNULL(1) || PG_GETARG_BOOL(1);
	const char *value =
		PG_ARGISNULL(0) ? "" : psprintf(INT64_FORMAT, PG_GETARG_TIMESTAMPTZ(0));

	/* Outside a transaction, only one meaning of "return" has any effect. */
	if (PG_ARGISNULL(0) && transaction_ends_with_statement())
		is_local = false;
	if (is_local && transaction_ends_with_statement())
		ereport(
			WARNING, errcode(ERRCODE_NO_ACTIVE_SQL_TRANSACTION),
			errmsg(
				"mvbt.travel_to() has no effect outside a transaction block"),
			errhint("Call it after BEGIN, or pass is_local => false."));

	is_setting_time = true;
	PG_TRY();
	{
		set_config_option("mvbt.travel_time", value, PGC_USERSET, PGC_S_SESSION,
						  is_local ? GUC_ACTION_LOCAL : GUC_ACTION_SET, true, 0,
						  false);
	}
	PG_FINALLY();
	{
		is_setting_time = false;
	}
	PG_END_TRY();
	PG_RETURN_VOID();
}
