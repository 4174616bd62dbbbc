/*
 * import.c
 *	  mvbt.import_history(): bringing in versions from before versioning began,
 *	  such as another tool's history table.
 *
 * The source is read as the caller.  Its versions are cut off where versioning
 * began, and the history becomes complete from the earliest of them.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "storage/lmgr.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "core/compat.h"
#include "versioning/coverage/coverage.h"
#include "versioning/ddl/ddl.h"
#include "versioning/history/history.h"
#include "versioning/rights/rights.h"
#include "versioning/xact/xact.h"

/* More periods than this go to the default partition. */
#define MAX_IMPORTED_PARTITIONS 500

#define DBT_DELETED "dbt_is_deleted"

/* SQL over the source, whose alias is s. */
typedef struct SourcePeriod
{
	char *from;
	char *to; /* null while open */
} SourcePeriod;

static Oid
source_column_type(Oid source, const char *name)
{
	AttrNumber number = get_attnum(source, name);

	if (number <= 0)
		ereport(ERROR, errcode(ERRCODE_UNDEFINED_COLUMN),
				errmsg("column \"%s\" of relation \"%s\" does not exist", name,
					   get_rel_name(source)));
	return getBaseType(get_atttype(source, number));
}

static char *
time_column(Oid source, const char *name, bool is_range)
{
	Oid type = source_column_type(source, name);

	if (is_range)
		type = get_range_subtype(type);
	if (type != TIMESTAMPTZOID && type != TIMESTAMPOID && type != DATEOID)
		ereport(
			ERROR, errcode(ERRCODE_DATATYPE_MISMATCH),
			is_range
				? errmsg("column \"%s\" is not a range of timestamps or dates",
						 name)
				: errmsg("column \"%s\" is not a timestamp or a date", name),
			errhint("Pass a start and an end column, or one range column."));
	return psprintf("s.%s", quote_identifier(name));
}

/* An empty range becomes a period of no length, and is left out like those. */
static SourcePeriod
source_period(Oid source, const char *from_column, const char *to_column)
{
	char *from = time_column(source, from_column, to_column == NULL);

	if (to_column != NULL)
		return (SourcePeriod){
			psprintf("%s::timestamptz", from),
			psprintf("%s::timestamptz", time_column(source, to_column, false))};
	return (SourcePeriod){
		psprintf(
			"CASE WHEN isempty(%s) THEN 'infinity' "
			"WHEN lower_inf(%s) THEN '-infinity' ELSE lower(%s)::timestamptz + "
			"(NOT lower_inc(%s))::int * interval '1 microsecond' END",
			from, from, from, from),
		psprintf("upper(%s)::timestamptz + upper_inc(%s)::int * "
				 "interval '1 microsecond'",
				 from, from)};
}

static void
require_proper_rows(const Versioned *versioned, Oid source, SourcePeriod period)
{
	char *fault = first_text_as(
		GetUserId(),
		psprintf(
			"SELECT format('Key %%s has the period [%%s, %%s).', %s, %s, %s) "
			"FROM %s s WHERE num_nulls(%s, %s) > 0 OR %s > %s LIMIT 1",
			key_as_json(layout_of(versioned), "s"), period.from, period.to,
			qualified_name(source), quoted_names(versioned->key, "s."),
			period.from, period.from, period.to));

	if (fault != NULL)
		ereport(
			ERROR, errcode(ERRCODE_DATA_EXCEPTION),
			errmsg(
				"a version in \"%s\" lacks a key or a start, or ends before it starts",
				get_rel_name(source)),
			errdetail("%s", fault));
}

/* When versioning began, if the history still reaches back to then. */
static TimestampTz
versioning_began(const Versioned *versioned)
{
	Coverage coverage = stored_coverage(versioned->history);

	refuse_while_backfilling(versioned, "import");
	if (versioned->key == NIL)
		ereport(
			ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
			errmsg(
				"cannot import into the history of table \"%s\", which has no key",
				get_rel_name(versioned->table)));
	if (TIMESTAMP_IS_NOBEGIN(coverage.began))
		ereport(
			ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg(
				"the history of table \"%s\" does not reach back to when versioning began",
				get_rel_name(versioned->table)),
			errhint(
				"Import after enabling has committed, and before pruning."));
	return coverage.began;
}

/* SQL for: row s is a version.  dbt marks the time after a hard delete too. */
static const char *
is_version(const Versioned *versioned, Oid source)
{
	if (get_attnum(source, DBT_DELETED) <= 0 ||
		get_attnum(versioned->table, DBT_DELETED) > 0)
		return "true";
	return "s." DBT_DELETED "::text::boolean IS NOT TRUE";
}

/*
 * Joins into one the versions of a row that follow each other and are equal,
 * up to those that versioning began with.  Some of these are still open, so
 * commits wait from here on.
 */
static void
join_equal_versions(const Versioned *versioned, TimestampTz began)
{
	char *history = qualified_name(versioned->history);
	char *key = quoted_names(versioned->key, "");
	List *names = list_concat(kept_columns(versioned->history),
							  compared_columns(layout_of(versioned)));
	const char *same_place = "h.tableoid = sys_table AND h.ctid = sys_tid";
	char *row = psprintf("ROW(%s)", quoted_names(names, ""));

	LockRelationOid(versioned->history, ShareRowExclusiveLock);
	write_history(
		versioned, history_owner(versioned),
		psprintf(
			"WITH marked AS (SELECT tableoid AS sys_table, ctid AS sys_tid, "
			"%s, sys_from, (lag(sys_to) OVER w = sys_from AND "
			"record_image_eq(lag(%s) OVER w, %s)) IS TRUE AS sys_goes_on "
			"FROM %s WHERE sys_from <= %s "
			"WINDOW w AS (PARTITION BY %s ORDER BY sys_from)), "
			"runs AS (SELECT sys_table, sys_tid, sys_goes_on, "
			"lead(sys_goes_on, 1, false) OVER w AS sys_is_followed, "
			"max(sys_from) FILTER (WHERE NOT sys_goes_on) OVER w AS sys_start "
			"FROM marked WINDOW w AS (PARTITION BY %s ORDER BY sys_from)), "
			"gone AS (DELETE FROM %s h USING runs WHERE sys_is_followed AND %s) "
			"UPDATE %s h SET sys_from = sys_start FROM runs "
			"WHERE sys_goes_on AND NOT sys_is_followed AND %s",
			key, row, row, history, time_literal(began), key, key, history,
			same_place, history, same_place));
}

static void
provide_partitions(const Versioned *versioned, TimestampTz from,
				   TimestampTz until)
{
	for (int i = 0; i < MAX_IMPORTED_PARTITIONS && from <= until; i++)
		from = partitions_provide_for(versioned, from);
}

PG_FUNCTION_INFO_V1(mvbt_import_history);

/*
 * Returns the number of versions.  Columns are matched by name; those that the
 * source lacks are null, and their past counts as unknown.
 */
Datum
mvbt_import_history(PG_FUNCTION_ARGS)
{
	Versioned *versioned = versioned_for_upkeep(fcinfo, AccessShareLock);
	Oid source = DatumGetObjectId(required_argument(fcinfo, 1, "source"));
	char *source_name = qualified_name(source);
	SourcePeriod period = source_period(
		source,
		NameStr(*DatumGetName(required_argument(fcinfo, 2, "from_column"))),
		PG_ARGISNULL(3) ? NULL : NameStr(*PG_GETARG_NAME(3)));
	List *names = layout_of(versioned)->names;
	TimestampTz began = versioning_began(versioned);
	char *end = psprintf("least(%s, %s)", period.to, time_literal(began));
	char *rows = psprintf("%s s WHERE %s < %s", source_name, period.from, end);
	TimestampTz first;
	int64 count;
	ListCell *cell;

	foreach(cell, names)
		if (has_name(versioned->key, lfirst(cell)))
			source_column_type(source, lfirst(cell));
		else if (get_attnum(source, lfirst(cell)) <= 0)
		{
			note_new_column(versioned, lfirst(cell), began);
			names = foreach_delete_current(names, cell);
		}
	require_proper_rows(versioned, source, period);
	if (versioned->partition_interval != NULL)
		provide_partitions(
			versioned,
			time_from_query(GetUserId(), psprintf("min(%s)", end),
							psprintf("%s AND isfinite(%s)", rows, end), began),
			began);

	count = write_history(versioned, GetUserId(),
						  psprintf("INSERT INTO %s (%s, sys_from, sys_to) "
								   "SELECT %s, %s, %s FROM %s AND %s",
								   qualified_name(versioned->history),
								   quoted_names(names, ""),
								   quoted_names(names, "s."), period.from, end,
								   rows, is_version(versioned, source)));
	require_no_overlap(versioned);
	join_equal_versions(versioned, began);

	first = time_from_query(GetUserId(), psprintf("min(%s)", period.from), rows,
							began);
	coverage_add(versioned->history, times_between(first, began));
	renew_nonempty_facts(versioned->history);
	log_action(versioned, "import into");
	PG_RETURN_INT64(count);
}
