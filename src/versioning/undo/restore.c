/*
 * restore.c
 *	  mvbt.restore() and mvbt.restore_tables(): giving tables the rows of a
 *	  time.
 *
 * The wanted rows are the versions that were alive then.  Rows whose past has
 * been erased are left as they are.
 */
#include "postgres.h"

#include "utils/array.h"

#include "versioning/coverage/coverage.h"
#include "versioning/read/read.h"
#include "versioning/rights/rights.h"
#include "versioning/travel/travel.h"
#include "versioning/undo/undo.h"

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
describe_restore(const Request *request)
{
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

/*
 * mvbt.restore(tbl, as_of [, key]): returns the number of keys that differed.
 */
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

/* mvbt.restore_tables(tables, as_of): the same for several tables at once */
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
	request.tables = lock_versioned_tables(relids, RowExclusiveLock);
	PG_RETURN_INT64(restore(&request));
}
