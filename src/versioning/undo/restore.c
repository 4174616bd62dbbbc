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

	if (request->key == 0)
		return has_past;
	return psprintf("%s AND %s",
					key_matches_json(target->versioned, alias, request->key),
					has_past);
}

/*
 * Narrows a target to the rows that have the filter's values, then or now.  The
 * wanted rows are copied, since our own writes change which have them now.
 */
static void
apply_filter(Target *target, Datum filter)
{
	const Layout *layout = target->layout;
	List *names = json_columns(target->versioned, filter, "filter");
	char *now = matches_json(layout, "t", filter, names);
	char *then = matches_json(layout, "p", filter, names);
	char *versions =
		psprintf("SELECT * FROM %s p WHERE %s", target->wanted, then);

	if (target->versioned->key != NIL)
		versions = psprintf(
			"%s UNION ALL SELECT * FROM %s p WHERE (%s) IS NOT TRUE AND "
			"EXISTS (SELECT FROM %s t WHERE %s AND %s)",
			versions, target->wanted, then, target->table,
			key_equality(layout, "t", "p"), now);
	target->scope = psprintf("%s AND %s", now, target->scope);
	target->wanted_by_key = psprintf("(%s)", versions);
	target->wanted = copy_versions(target, target->wanted_by_key);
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
		target->wanted_by_key = target->wanted;
		if (request->filter != 0)
			apply_filter(target, request->filter);
		target->scope_by_key = target->scope;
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

	if (PG_NARGS() > 2)
		request.key = required_argument(fcinfo, 2, "key");
	PG_RETURN_INT64(restore(&request));
}

PG_FUNCTION_INFO_V1(mvbt_restore_tables);

/*
 * mvbt.restore_tables(tables, as_of [, filter]): the same for several tables at
 * once
 */
Datum
mvbt_restore_tables(PG_FUNCTION_ARGS)
{
	List *relids =
		regclass_list(required_argument(fcinfo, 0, "tables"), "tables");
	Request request = {
		.time = DatumGetTimestampTz(required_argument(fcinfo, 1, "as_of"))};

	refuse_while_travelling("call mvbt.restore_tables()");
	if (PG_NARGS() > 2)
		request.filter = required_argument(fcinfo, 2, "filter");
	request.tables = lock_versioned_tables(relids, RowExclusiveLock);
	PG_RETURN_INT64(restore(&request));
}
