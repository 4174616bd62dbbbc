/*
 * repair.c
 *	  Finding and mending disagreements between a table and its history.
 */
#include "postgres.h"

#include "funcapi.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "core/compat.h"
#include "versioning/commit/commit.h"
#include "versioning/coverage/coverage.h"
#include "versioning/ddl/ddl.h"

/* SQL for the keys whose row is not their open version, and how so. */
static char *
differences(const Versioned *versioned)
{
	Layout *layout = layout_of(versioned);
	const char *key = quote_identifier(linitial(versioned->key));

	return psprintf(
		"SELECT CASE WHEN v.sys_from IS NULL THEN %s ELSE %s END, "
		"CASE WHEN v.sys_from IS NULL THEN 'row has no open version' "
		"WHEN num_nulls(t.%s) = 1 THEN 'open version has no row' "
		"ELSE 'row differs from its open version' END "
		"FROM %s t FULL JOIN (SELECT * FROM %s WHERE sys_to IS NULL) v ON %s "
		"WHERE %s",
		key_as_json(layout, "t"), key_as_json(layout, "v"), key,
		qualified_name(versioned->table), qualified_name(versioned->history),
		key_equality(layout, "t", "v"), rows_differ(layout, "t", "v"));
}

/* SQL for the versions that are empty or run into the next of their key. */
static char *
overlaps(const Versioned *versioned)
{
	char *key = quoted_names(versioned->key, "");

	return psprintf(
		"SELECT %s, CASE WHEN v.sys_from < coalesce(v.sys_to, 'infinity') "
		"THEN format('version [%%s, %%s) overlaps one from %%s', "
		"v.sys_from, v.sys_to, v.sys_from_next) "
		"ELSE format('version [%%s, %%s) has no proper period', "
		"v.sys_from, v.sys_to) END "
		"FROM (SELECT %s, sys_from, sys_to, lead(sys_from) "
		"OVER (PARTITION BY %s ORDER BY sys_from) AS sys_from_next FROM %s) v "
		"WHERE v.sys_from_next < coalesce(v.sys_to, 'infinity') "
		"OR (v.sys_from < coalesce(v.sys_to, 'infinity')) IS NOT TRUE",
		key_as_json(layout_of(versioned), "v"), key, key,
		qualified_name(versioned->history));
}

void
require_no_overlap(const Versioned *versioned)
{
	char *fault = first_text_as(
		class_row(versioned->history).relowner,
		psprintf("SELECT format('For key %%s, %%s.', key, problem) "
				 "FROM (%s) faults (key, problem) LIMIT 1",
				 overlaps(versioned)));

	if (fault != NULL)
		ereport(
			ERROR, errcode(ERRCODE_EXCLUSION_VIOLATION),
			errmsg(
				"versions of a row would overlap in the history of table \"%s\"",
				get_rel_name(versioned->table)),
			errdetail("%s", fault));
}

PG_FUNCTION_INFO_V1(mvbt_verify_history);

/* In any one snapshot a table and its history agree, whatever others write. */
Datum
mvbt_verify_history(PG_FUNCTION_ARGS)
{
	Versioned *versioned = versioned_for_owner(fcinfo, AccessShareLock);
	Identity caller;

	coverage_require(versioned->table, versioned->history, DT_NOEND, DT_NOEND);
	InitMaterializedSRF(fcinfo, 0);
	caller = become(class_row(versioned->history).relowner, true);
	query_into(fcinfo, psprintf("%s UNION ALL %s", differences(versioned),
								overlaps(versioned)));
	resume(caller);
	return (Datum) 0;
}

PG_FUNCTION_INFO_V1(mvbt_sync_history);

/* Writers are held up only if there is something to mend. */
Datum
mvbt_sync_history(PG_FUNCTION_ARGS)
{
	Versioned *versioned = versioned_for_upkeep(fcinfo, AccessShareLock);
	int64 count;

	refuse_while_backfilling(versioned, "synchronize");
	count = pg_strtoint64(first_text_as(
		class_row(versioned->history).relowner,
		psprintf("SELECT count(*) FROM (%s) found", differences(versioned))));
	if (count > 0)
	{
		lock_with_partitions(versioned->table, ShareRowExclusiveLock);
		mark_rows(MARK_REPLACED, versioned, versioned->table, NULL);
	}
	PG_RETURN_INT64(count);
}
