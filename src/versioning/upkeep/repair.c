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
#include "versioning/rights/rights.h"
#include "versioning/upkeep/upkeep.h"

/*
 * How the calls for upkeep begin.  One transaction at a time maintains a
 * history, and it starts from what is proved of it.
 */
Versioned *
versioned_for_upkeep(FunctionCallInfo fcinfo, LOCKMODE mode)
{
	Versioned *versioned = versioned_for_owner(fcinfo, mode);

	take_turn(versioned->table, TURN_UPKEEP, ExclusiveLock);
	coverage_settle(versioned);
	return versioned;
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
		owner_of(versioned),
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

	if (visible_coverage(versioned->history).backfilling)
		coverage_require(versioned->table, versioned->history, DT_NOEND,
						 DT_NOEND);
	InitMaterializedSRF(fcinfo, 0);
	caller = become(owner_of(versioned), true);
	query_into(fcinfo, psprintf("%s UNION ALL %s", differences(versioned),
								overlaps(versioned)));
	resume(caller);
	return (Datum) 0;
}

static bool
has_gap(const Versioned *versioned)
{
	Coverage coverage = latest_coverage(versioned->history);

	return !coverage.is_settled || !coverage_reaches_present(&coverage) ||
		   last_coverage_mark(versioned->history) == MARK_END;
}

/* Mends whatever made capture stop.  Writers are locked out. */
static void
resume_capture(Versioned *versioned)
{
	Coverage coverage = coverage_prove(versioned->history);

	catch_up_with_columns(versioned);
	if (versioned->has_format_1)
		adopt_switch(versioned->table);
	require_plain_storage(versioned->table);
	require_valid_columns(versioned);
	if (!capture_is_intact(versioned->table))
		create_capture_triggers(versioned);
	mirror_rights(versioned);
	coverage_seal(versioned, &coverage);
	add_mark(MARK_BEGIN, versioned->table, versioned->history);
}

/*
 * Makes the history agree with the table at our commit, which ends a gap.
 * Writers are held up only if there is something to mend.  Returns the number
 * of rows that differ.
 */
int64
sync_history(Versioned *versioned)
{
	bool is_resumed = has_gap(versioned);
	int64 count;

	take_turn(versioned->table, TURN_UPKEEP, ExclusiveLock);
	if (is_resumed)
	{
		lock_with_partitions(versioned->table, ShareRowExclusiveLock);
		coverage_settle(versioned);
		is_resumed = has_gap(versioned);
	}
	refuse_while_backfilling(versioned, "synchronize");
	if (is_resumed)
		resume_capture(versioned);

	count = pg_strtoint64(first_text_as(
		owner_of(versioned),
		psprintf("SELECT count(*) FROM (%s) found", differences(versioned))));
	if (count > 0)
	{
		lock_with_partitions(versioned->table, ShareRowExclusiveLock);
		if (!is_resumed)
			coverage_refute(versioned);
		mark_rows(MARK_REPLACED, versioned, versioned->table, NULL);
	}
	if (count > 0 || is_resumed)
		log_action(versioned, "sync");
	return count;
}

PG_FUNCTION_INFO_V1(mvbt_sync_history);

Datum
mvbt_sync_history(PG_FUNCTION_ARGS)
{
	PG_RETURN_INT64(sync_history(versioned_for_owner(fcinfo, AccessShareLock)));
}

PG_FUNCTION_INFO_V1(mvbt_declare_complete);

/* Only capture can vouch for the future, so such a period ends a gap too. */
Datum
mvbt_declare_complete(PG_FUNCTION_ARGS)
{
	Versioned *versioned = versioned_for_owner(fcinfo, AccessShareLock);
	RangeType *period =
		DatumGetRangeTypeP(required_argument(fcinfo, 1, "period"));
	Times *times =
		make_multirange(TSTZMULTIRANGEOID,
						range_get_typcache(fcinfo, TSTZRANGEOID), 1, &period);
	TimestampTz now = clock_now();
	Coverage coverage;

	if (times->rangeCount == 0)
		PG_RETURN_VOID();
	if (times_start(times) > now)
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("cannot vouch for a period that has not begun"));
	if (times_end(times) > now)
	{
		sync_history(versioned);
		times = times_between(times_start(times), DT_NOEND);
	}
	take_turn(versioned->table, TURN_UPKEEP, ExclusiveLock);
	coverage_settle(versioned);
	refuse_while_backfilling(versioned, "vouch for a period");

	coverage = coverage_for_update(versioned->history);
	coverage.complete = times_union(coverage.complete, times);
	if (coverage.origin == ORIGIN_NONE)
		coverage_seal(versioned, &coverage);
	else
		coverage_store(&coverage);
	log_action(versioned, "declare complete");
	PG_RETURN_VOID();
}
