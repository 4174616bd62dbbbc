/*
 * plantime.c
 *	  Time travel: refusing a plan that was made for another time.
 *
 * The planner decides which time a statement sees, and travel.c throws cached
 * plans away when the time changes.  It can't reach those that are in use: a
 * cursor's, and before PostgreSQL 18 those of a SQL function, whose statements
 * are all planned before the first one runs.  So a plan for the past carries
 * its time, and the executor compares that with the session's.
 *
 * A PlannedStmt has no room for an extension's data, so the time goes into its
 * invalItems, as two items of a catalog cache that does not exist.
 */
#include "postgres.h"

#include "access/parallel.h"
#include "tcop/pquery.h"
#include "utils/lsyscache.h"

#include "versioning/rewrite/rewrite.h"
#include "versioning/travel/travel.h"

#define TIME_CACHE_ID (-0x6d76)

static void
add_half(PlannedStmt *plan, uint32 value)
{
	PlanInvalItem *item = makeNode(PlanInvalItem);

	item->cacheId = TIME_CACHE_ID;
	item->hashValue = value;
	plan->invalItems = lappend(plan->invalItems, item);
}

/* Notes in a plan that it shows versioned tables as they were at that time. */
void
store_plan_time(PlannedStmt *plan, TimestampTz time)
{
	add_half(plan, (uint32) ((uint64) time >> 32));
	add_half(plan, (uint32) time);
}

/* Gets a plan's time.  Returns false for a plan that shows the present. */
static bool
read_plan_time(const PlannedStmt *plan, TimestampTz *time)
{
	bool found = false;
	uint64 value = 0;
	ListCell *cell;

	foreach(cell, plan->invalItems)
	{
		PlanInvalItem *item = lfirst(cell);

		if (item->cacheId != TIME_CACHE_ID)
			continue;
		value = value << 32 | item->hashValue;
		found = true;
	}
	*time = (TimestampTz) value;
	return found;
}

/*
 * A table that the plan would get wrong, or InvalidOid.  That is a versioned
 * one, or one whose policies may call functions that must stay in the present:
 * only a plan that was made while travelling sees to that.
 */
static Oid
table_of_another_time(const PlannedStmt *plan)
{
	TimestampTz planned;
	TimestampTz wanted;
	bool shows_past = read_plan_time(plan, &planned);
	bool calls_functions = !shows_past && plan->invalItems != NIL;
	ListCell *cell;

	if (shows_past == sees_past(&wanted) && (!shows_past || planned == wanted))
		return InvalidOid;

	/* A worker's plan is a part of one that its leader has checked. */
	if (IsParallelWorker())
		return InvalidOid;

	foreach(cell, plan->rtable)
	{
		RangeTblEntry *entry = lfirst(cell);

		if (scans_table(entry) &&
			(versioned_root(entry->relid) != NULL ||
			 (calls_functions && class_row(entry->relid).relrowsecurity)))
			return entry->relid;
	}
	return InvalidOid;
}

/*
 * Fails if a plan that is about to start would read a table at the wrong time.
 */
void
refuse_stale_plan(const PlannedStmt *plan)
{
	Oid table = table_of_another_time(plan);

	if (OidIsValid(table))
		ereport(
			ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
			errmsg(
				"cannot read table \"%s\" in a statement that was planned for another time",
				get_rel_name(table)),
			errdetail(
				"The session has travelled since. Before PostgreSQL 18, a SQL function plans all its statements at once."),
			errhint(
				"Call mvbt.travel_to() before the function, or write the function in PL/pgSQL."));
}

/*
 * The same for a cursor from which rows are about to be fetched.  Called from
 * ExecutorRun_hook for every query.  Two kinds of portal go on in the time that
 * they began in: the query of a PL/pgSQL loop, which is pinned, and a cursor
 * WITH HOLD while the commit stores its rows.
 */
void
refuse_stale_cursor(const QueryDesc *query)
{
	Oid table;

	if (ActivePortal == NULL || ActivePortal->queryDesc != query ||
		ActivePortal->portalPinned || ActivePortal->holdStore != NULL)
		return;
	table = table_of_another_time(query->plannedstmt);
	if (OidIsValid(table))
		ereport(
			ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
			errmsg(
				"cannot read table \"%s\" through a cursor that was opened for another time",
				get_rel_name(table)),
			errhint("Open the cursor after the call of mvbt.travel_to()."));
}
