/*
 * repair.c
 *	  The owner's calls that find and mend disagreements between a table and its
 *	  history.
 */
#include "postgres.h"

#include "funcapi.h"

#include "versioning/coverage/coverage.h"
#include "versioning/ddl/ddl.h"
#include "versioning/rights/rights.h"
#include "versioning/xact/xact.h"

PG_FUNCTION_INFO_V1(mvbt_verify_history);

/*
 * mvbt.verify_history(table): a row for each key whose versions are wrong.  In
 * any one snapshot a table and its history agree, whatever others write.
 */
Datum
mvbt_verify_history(PG_FUNCTION_ARGS)
{
	Versioned *versioned = versioned_for_owner(fcinfo, AccessShareLock);
	SavedRole caller;

	if (visible_coverage(versioned->history).backfilling)
		coverage_require(versioned->table, versioned->history, DT_NOEND,
						 DT_NOEND);
	InitMaterializedSRF(fcinfo, 0);
	caller = switch_to_role(history_owner(versioned), true);
	query_into(fcinfo,
			   psprintf("%s UNION ALL %s", differences_query(versioned),
						overlaps_query(versioned)),
			   false);
	restore_role(caller);
	return (Datum) 0;
}

PG_FUNCTION_INFO_V1(mvbt_sync_history);

/* mvbt.sync_history(table); see sync_history(). */
Datum
mvbt_sync_history(PG_FUNCTION_ARGS)
{
	PG_RETURN_INT64(sync_history(versioned_for_owner(fcinfo, AccessShareLock)));
}

PG_FUNCTION_INFO_V1(mvbt_declare_complete);

/*
 * mvbt.declare_complete(table, period): takes the owner's word for a period.
 * Only capture can vouch for the future, so one that reaches there ends a gap
 * too.
 */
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
	take_task_lock(versioned->table, UPKEEP_LOCK, ExclusiveLock);
	coverage_validate(versioned);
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
