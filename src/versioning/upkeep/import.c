/*
 * import.c
 *	  Bringing in versions from before versioning began.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "core/compat.h"
#include "versioning/commit/commit.h"
#include "versioning/coverage/coverage.h"
#include "versioning/ddl/ddl.h"

/* More periods than this go to the default partition. */
#define MAX_IMPORTED_PARTITIONS 500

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

/* The least finite value, or "otherwise". */
static TimestampTz
earliest(Oid source, const char *time, TimestampTz otherwise)
{
	char *text = first_text_as(
		GetUserId(),
		psprintf("SELECT (extract(epoch FROM min(%s) - '2000-01-01 00:00+00') "
				 "* 1000000)::bigint FROM %s s WHERE isfinite(%s)",
				 time, qualified_name(source), time));

	return text == NULL ? otherwise : pg_strtoint64(text);
}

static void
provide_partitions(const Versioned *versioned, TimestampTz from,
				   TimestampTz until)
{
	for (int i = 0; i < MAX_IMPORTED_PARTITIONS && from <= until; i++)
		from = partitions_provide_for(versioned, from);
}

PG_FUNCTION_INFO_V1(mvbt_import_history);

/* Columns are matched by name; those that the source lacks are null. */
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
	TimestampTz began = coverage_began(versioned);
	char *end = psprintf("least(%s, %s)", period.to, time_literal(began));
	char *first;
	int64 count;
	ListCell *cell;

	foreach(cell, names)
		if (has_name(versioned->key, lfirst(cell)))
			source_column_type(source, lfirst(cell));
		else if (get_attnum(source, lfirst(cell)) <= 0)
			names = foreach_delete_current(names, cell);
	require_proper_rows(versioned, source, period);
	if (versioned->partition_interval != NULL)
		provide_partitions(versioned, earliest(source, end, began), began);

	count = write_history(versioned, GetUserId(),
						  psprintf("INSERT INTO %s (%s, sys_from, sys_to) "
								   "SELECT %s, %s, %s FROM %s s WHERE %s < %s",
								   qualified_name(versioned->history),
								   quoted_names(names, ""),
								   quoted_names(names, "s."), period.from, end,
								   source_name, period.from, end));
	require_no_overlap(versioned);

	first = first_text_as(
		GetUserId(),
		psprintf("SELECT to_json(min(%s)) #>> '{}' FROM %s s WHERE %s < %s",
				 period.from, source_name, period.from, end));
	if (first != NULL)
		coverage_change(versioned->history, '+',
						psprintf("tstzrange(%s, %s)", quote_literal_cstr(first),
								 time_literal(began)));
	PG_RETURN_INT64(count);
}
