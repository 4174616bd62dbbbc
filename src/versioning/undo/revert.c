/*
 * revert.c
 *	  mvbt.revert(): taking back one commit.
 *
 * The wanted rows are the versions that the commit ended, and those that it
 * began must go.  If any of these rows has changed since, nothing is written.
 */
#include "postgres.h"

#include "funcapi.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/datum.h"
#include "utils/lsyscache.h"

#include "versioning/coverage/coverage.h"
#include "versioning/read/read.h"
#include "versioning/rights/rights.h"
#include "versioning/travel/travel.h"
#include "versioning/undo/undo.h"

/* The OIDs of the tables that a commit changed, if the user may see it */
static List *
tables_of_commit(TimestampTz stamp)
{
	char *text = first_text_as(
		GetUserId(), psprintf("SELECT array_to_string(histories::oid[], ' ') "
							  "FROM mvbt.visible_commits WHERE stamp = %s",
							  time_literal(stamp)));
	List *relids = NIL;

	if (text == NULL)
		ereport(
			ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
			errmsg("no commit has the stamp %s", timestamptz_to_str(stamp)),
			errhint(
				"Take the stamp from mvbt.commits.  Imported changes have no commit."));
	while (*text != '\0')
	{
		Versioned *versioned =
			versioned_by_history((Oid) strtoul(text, &text, 10));

		if (versioned == NULL)
			ereport(
				ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg(
					"that commit changed a table that is no longer versioned"));
		relids = lappend_oid(relids, versioned->table);
	}
	return relids;
}

/* SQL for: the commit began ("sys_from") or ended ("sys_to") the version v. */
static char *
is_of_commit(const char *bound, TimestampTz stamp)
{
	return psprintf("v.%s = %s", bound, time_literal(stamp));
}

/*
 * SQL for the versions of a time that meet a test.  IS TRUE keeps the test from
 * an index, so that a search by key is chosen.
 */
static char *
versions_at(const Target *target, TimestampTz at, const char *test)
{
	char *time = time_literal(at);

	return versions_where(target,
						  psprintf("%s AND (%s) IS TRUE",
								   version_overlaps("v", time, time), test));
}

static List *
describe_revert(const Request *request)
{
	TimestampTz stamp = request->time;
	char *begun = is_of_commit("sys_from", stamp);
	char *ended = is_of_commit("sys_to", stamp);
	List *targets = NIL;
	ListCell *cell;

	foreach(cell, request->tables)
	{
		Versioned *versioned = lfirst(cell);
		Target *target;

		coverage_require(versioned->table, versioned->history, stamp - 1,
						 stamp);
		if (commit_is_partly_erased(versioned, stamp))
			ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
					errmsg("cannot revert a commit that is partly erased"),
					errdetail(
						"It changed a row of table \"%s\" whose past is gone.",
						get_rel_name(versioned->table)),
					errhint("Put single rows back with mvbt.restore()."));
		target = new_target(versioned, stamp - 1);
		target->wanted = copy_versions(target, ended);
		target->left = copy_versions(target, begun);
		target->scope = has_key_in(target, target->left);
		target->wanted_by_key = versions_at(target, stamp - 1, ended);
		target->scope_by_key =
			has_key_in(target, versions_at(target, stamp, begun));
		targets = lappend(targets, target);
	}
	return targets;
}

/* SQL for what reverting does to each row of the commit in one table. */
static char *
revert_actions(const Target *target)
{
	const Layout *layout = target->layout;
	Oid table = target->versioned->table;
	char *begun = target->left;

	return psprintf(
		"SELECT %u::regclass, %s, CASE WHEN t.ctid IS NULL OR %s "
		"THEN 'changed since' WHEN p.sys_from IS NULL THEN 'delete' "
		"ELSE 'update' END "
		"FROM %s n LEFT JOIN %s t ON %s LEFT JOIN %s p ON %s "
		"UNION ALL SELECT %u::regclass, %s, CASE WHEN EXISTS "
		"(SELECT FROM %s t WHERE %s) THEN 'changed since' ELSE 'insert' END "
		"FROM %s p WHERE NOT EXISTS (SELECT FROM %s n WHERE %s)",
		table, key_as_json(layout, "n"),
		rows_differ(target->compared, "t", "n"), begun, target->table,
		key_equality(layout, "t", "n"), target->wanted,
		key_equality(layout, "n", "p"), table, key_as_json(layout, "p"),
		target->table, key_equality(layout, "t", "p"), target->wanted, begun,
		key_equality(layout, "n", "p"));
}

/* Does the result of revert_actions() have a row that has changed since? */
static bool
lists_conflict(const ReturnSetInfo *result)
{
	TupleTableSlot *slot =
		MakeSingleTupleTableSlot(result->setDesc, &TTSOpsMinimalTuple);
	Datum conflict = CStringGetTextDatum("changed since");
	bool found = false;

	while (!found &&
		   tuplestore_gettupleslot(result->setResult, true, false, slot))
	{
		slot_getallattrs(slot);
		found = datum_image_eq(slot->tts_values[2], conflict, false, -1);
	}
	ExecDropSingleTupleTableSlot(slot);
	tuplestore_rescan(result->setResult);
	return found;
}

/*
 * Raises the error for such rows: half a commit taken back could break what the
 * whole one kept.
 */
static void
refuse_conflicts(const Undo *undo, const char *actions)
{
	char *rows = name_rows(
		undo, psprintf("SELECT tbl, key FROM (%s) actions (tbl, key, action) "
					   "WHERE action = 'changed since'",
					   actions));

	ereport(
		ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
		errmsg("cannot revert a commit whose rows have changed since"),
		errdetail("Among them are: %s.", rows),
		errhint(
			"List them all with dry_run => true.  Revert the later commits first, or put single rows back with mvbt.restore()."));
}

PG_FUNCTION_INFO_V1(mvbt_revert);

/*
 * mvbt.revert(stamp, dry_run): returns the table, key and action of each row.
 */
Datum
mvbt_revert(PG_FUNCTION_ARGS)
{
	Request request = {
		.time = DatumGetTimestampTz(required_argument(fcinfo, 0, "stamp"))};
	bool dry_run = DatumGetBool(required_argument(fcinfo, 1, "dry_run"));
	List *queries = NIL;
	ReturnSetInfo *result = (ReturnSetInfo *) fcinfo->resultinfo;
	char *actions;
	Undo *undo;
	ListCell *cell;

	refuse_while_travelling("revert a commit");
	require_updated_extension();
	InitMaterializedSRF(fcinfo, 0);
	request.tables =
		lock_versioned_tables(tables_of_commit(request.time),
							  dry_run ? AccessShareLock : RowExclusiveLock);
	if (request.tables == NIL)
		return (Datum) 0;

	undo = undo_prepare(describe_revert, &request, dry_run);
	foreach(cell, undo->targets)
		queries = lappend(queries, revert_actions(lfirst(cell)));
	actions = union_of(queries, "UNION ALL");
	select_into(result->setResult, actions, undo->targets, undo->snapshot);
	if (dry_run)
		list_obstacles(undo, result->setResult);
	else
	{
		if (lists_conflict(result))
			refuse_conflicts(undo, actions);
		refuse_cascades(undo);
		undo_apply(undo);
	}
	undo_end(undo);
	return (Datum) 0;
}
