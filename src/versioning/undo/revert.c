/*
 * undo.c
 *	  restore(), restore_tables() and revert(): which rows each of them wants.
 */
#include "postgres.h"

#include "executor/executor.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/datum.h"
#include "utils/lsyscache.h"

#include "core/compat.h"
#include "versioning/coverage/coverage.h"
#include "versioning/read/read.h"
#include "versioning/rights/rights.h"
#include "versioning/travel/travel.h"
#include "versioning/undo/undo.h"

#define NAMED_ROWS 10

typedef struct Request
{
	List *tables; /* of Versioned, locked */
	TimestampTz time;
	const Datum *key; /* NULL for all rows */
} Request;

/* Only an owner may lock.  The order is that of OIDs, as for a committer. */
static List *
lock_tables(List *relids, LOCKMODE mode)
{
	List *tables = NIL;
	ListCell *cell;

	list_sort(relids, list_oid_cmp);
	list_deduplicate_oid(relids);
	foreach(cell, relids)
	{
		Oid relid = lfirst_oid(cell);
		Versioned *versioned;

		require_owner(relid);
		lock_with_partitions(relid, mode);
		require_owner(relid);
		versioned = versioned_table(relid);
		if (versioned == NULL)
			ereport(
				ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg("table \"%s\" is not versioned", get_rel_name(relid)));
		require_same_owner(versioned);
		tables = lappend(tables, versioned);
	}
	return tables;
}

/* Queries with the same columns as one; NULL if there are none. */
static char *
union_of(List *queries, const char *operator)
{
	char *sql = NULL;
	ListCell *cell;

	foreach(cell, queries)
		sql = sql == NULL
				  ? lfirst(cell)
				  : psprintf("%s %s %s", sql, operator,(char *) lfirst(cell));
	return sql;
}

/* Names the first rows of a query for tables and keys; NULL if it has none. */
static char *
name_rows(const Undo *undo, const char *query)
{
	Tuplestorestate *rows = tuplestore_begin_heap(false, false, work_mem);
	TupleDesc descriptor = CreateTemplateTupleDesc(1);
	TupleTableSlot *slot;
	char *names = NULL;

	TupleDescInitEntry(descriptor, 1, NULL, TEXTOID, -1, 0);
	slot = MakeSingleTupleTableSlot(descriptor, &TTSOpsMinimalTuple);
	select_into(rows,
				psprintf("SELECT string_agg(concat_ws(' ', tbl, key), ', ') "
						 "FROM (SELECT * FROM (%s) found (tbl, key) "
						 "ORDER BY tbl, key LIMIT %d) named",
						 query, NAMED_ROWS),
				undo->targets, undo->snapshot);
	if (tuplestore_gettupleslot(rows, true, false, slot) &&
		!slot_attisnull(slot, 1))
		names = TextDatumGetCString(slot->tts_values[0]);
	ExecDropSingleTupleTableSlot(slot);
	tuplestore_end(rows);
	return names;
}

static void
refuse_cascades(const Undo *undo)
{
	char *query = union_of(obstacle_queries(undo->targets, true), "UNION");
	char *rows = query == NULL ? NULL : name_rows(undo, query);

	if (rows != NULL)
		ereport(
			ERROR, errcode(ERRCODE_FOREIGN_KEY_VIOLATION),
			errmsg("cannot undo without a cascade to other rows"),
			errdetail("Among them are: %s.", rows),
			errhint(
				"Change or delete those rows first, or put their tables back too with mvbt.restore_tables()."));
}

/* SQL for: restore is to put back the row with this alias. */
static char *
is_restored(const Target *target, const Request *request, const char *alias)
{
	char *has_past = psprintf(
		"NOT (%s)", past_is_erased(target->versioned, alias, request->time));

	if (request->key == NULL)
		return has_past;
	return psprintf("%s AND %s",
					key_matches_json(target->layout, alias, *request->key),
					has_past);
}

static List *
describe_restore(const void *argument)
{
	const Request *request = argument;
	char *time = time_literal(request->time);
	List *targets = NIL;
	ListCell *cell;

	foreach(cell, request->tables)
	{
		Versioned *versioned = lfirst(cell);
		Target *target;

		coverage_require(versioned->table, versioned->history, request->time,
						 request->time);
		target = new_target(versioned, request->time);
		target->scope = is_restored(target, request, "t");
		target->wanted = versions_where(
			target, psprintf("%s AND %s", version_overlaps("v", time, time),
							 is_restored(target, request, "v")));
		target->scope_by_key = target->scope;
		target->wanted_by_key = target->wanted;
		targets = lappend(targets, target);
	}
	return targets;
}

static int64
restore(const Request *request)
{
	Undo *undo = undo_prepare(describe_restore, request, false);
	int64 count;

	refuse_cascades(undo);
	count = undo_apply(undo);
	undo_end(undo);
	return count;
}

PG_FUNCTION_INFO_V1(mvbt_restore);

/* It serves two functions, with a key and without. */
Datum
mvbt_restore(PG_FUNCTION_ARGS)
{
	Versioned *versioned = versioned_for_owner(fcinfo, RowExclusiveLock);
	Request request = {
		.tables = list_make1(versioned),
		.time = DatumGetTimestampTz(required_argument(fcinfo, 1, "as_of"))};
	Datum key;

	if (PG_NARGS() > 2)
	{
		key = required_argument(fcinfo, 2, "key");
		request.key = &key;
	}
	PG_RETURN_INT64(restore(&request));
}

PG_FUNCTION_INFO_V1(mvbt_restore_tables);

Datum
mvbt_restore_tables(PG_FUNCTION_ARGS)
{
	ArrayIterator tables = array_create_iterator(
		DatumGetArrayTypeP(required_argument(fcinfo, 0, "tables")), 0, NULL);
	Request request = {
		.time = DatumGetTimestampTz(required_argument(fcinfo, 1, "as_of"))};
	List *relids = NIL;
	Datum table;
	bool is_null;

	refuse_while_travelling("call mvbt.restore_tables()");
	while (array_iterate(tables, &table, &is_null))
	{
		if (is_null)
			ereport(ERROR, errcode(ERRCODE_NULL_VALUE_NOT_ALLOWED),
					errmsg("tables must not contain nulls"));
		relids = lappend_oid(relids, DatumGetObjectId(table));
	}
	request.tables = lock_tables(relids, RowExclusiveLock);
	PG_RETURN_INT64(restore(&request));
}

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

/* SQL for the versions of a time that meet a test which no index is to serve.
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
describe_revert(const void *argument)
{
	const Request *request = argument;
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

/* Half a transaction taken back could break what the whole one kept. */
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

static void
list_obstacles(const Undo *undo, Tuplestorestate *result)
{
	char *query = union_of(obstacle_queries(undo->targets, false), "UNION");

	if (query != NULL)
		select_into(
			result,
			psprintf("SELECT *, 'in the way'::text FROM (%s) found", query),
			undo->targets, undo->snapshot);
}

PG_FUNCTION_INFO_V1(mvbt_revert);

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
	request.tables = lock_tables(tables_of_commit(request.time),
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
