/*
 * complete.c
 *	  Refusing a question about a time for which a history is not complete.
 *
 * The SQL functions here are those that readers and views call.  read/ puts the
 * calls in the right place in a plan.
 */
#include "postgres.h"

#include "funcapi.h"
#include "utils/lsyscache.h"

#include "versioning/coverage/coverage.h"
#include "versioning/xact/xact.h"

static char *
describe_coverage(const Coverage *coverage)
{
	StringInfoData text;

	if (coverage->backfilling)
		return pstrdup(
			"The rows that the table had before are still to be copied.");
	if (coverage->complete->rangeCount == 0)
		return pstrdup(
			coverage->origin == ORIGIN_NONE || coverage->is_refuted
				? "Its versions, or the record of when it is complete, were not restored."
				: "It begins with a commit that this query does not see.");

	initStringInfo(&text);
	appendStringInfoString(&text, "It is complete");
	for (int i = 0; i < (int) coverage->complete->rangeCount; i++)
	{
		TimestampTz first;
		TimestampTz last;

		times_range(coverage->complete, i, &first, &last);
		appendStringInfo(&text, "%s from %s", i > 0 ? ", and" : "",
						 timestamptz_to_str(first));
		if (!TIMESTAMP_IS_NOEND(last))
			appendStringInfo(&text, " to %s", timestamptz_to_str(last));
	}
	appendStringInfoChar(&text, '.');
	return text.data;
}

/* What to do about a question up to that time, or NULL. */
static const char *
remedy(const Coverage *coverage, TimestampTz last)
{
	Coverage latest;

	if (coverage->backfilling)
		return "Call mvbt.backfill_history().";
	if (last <= times_end(coverage->complete))
		return NULL;
	if (last_coverage_op(coverage->history) == PENDING_BEGIN)
		return "The history goes on from this transaction's commit.  Commit first.";
	latest = latest_coverage(coverage->history);
	if (coverage_reaches_present(&latest))
		return "Ask again in a new transaction.";
	return "mvbt.sync_history() makes it complete from now on.  mvbt.declare_complete() vouches for other times.";
}

/* A period that starts at -infinity means all that there is until its end. */
static void
require_complete(const Coverage *coverage, Oid table, TimestampTz first,
				 TimestampTz last)
{
	const char *hint;

	if (first > last)
		return;
	if (TIMESTAMP_IS_NOBEGIN(first))
		first = Min(times_start(coverage->complete), last);
	if (times_include(coverage->complete, first, last))
		return;

	require_updated_extension();
	hint = remedy(coverage, last);
	ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg("the history of table \"%s\" is not complete for that time",
				   get_rel_name(table)),
			errdetail("%s", describe_coverage(coverage)),
			hint ? errhint("%s", hint) : 0);
}

/*
 * Fails unless the history is complete, for the active snapshot, from "first"
 * to "last", both included.
 */
void
coverage_require(Oid table, Oid history, TimestampTz first, TimestampTz last)
{
	Coverage coverage = visible_coverage(history);

	require_complete(&coverage, table, first, last);
}

/*
 * The coverage, kept from call to call: with a time from another table, a query
 * asks once for each row.
 */
static const Coverage *
coverage_for_call(FunctionCallInfo fcinfo, Oid history)
{
	Coverage *coverage = fcinfo->flinfo->fn_extra;

	if (coverage == NULL || coverage->history != history)
	{
		Coverage found = visible_coverage(history);
		MemoryContext caller = MemoryContextSwitchTo(fcinfo->flinfo->fn_mcxt);

		if (coverage == NULL)
			coverage = palloc(sizeof(Coverage));
		else
			pfree(coverage->complete);
		*coverage = found;
		coverage->complete =
			DatumGetMultirangeTypePCopy(PointerGetDatum(found.complete));
		fcinfo->flinfo->fn_extra = coverage;
		MemoryContextSwitchTo(caller);
	}
	return coverage;
}

PG_FUNCTION_INFO_V1(mvbt_require_history);

/*
 * mvbt.require_history(table, history, first, last): true, or the error of
 * coverage_require().  mvbt.history_covers() is this function too.
 */
Datum
mvbt_require_history(PG_FUNCTION_ARGS)
{
	if (fcinfo->flinfo->fn_extra == NULL)
		clock_warn_if_stale(PG_GETARG_TIMESTAMPTZ(3));
	require_complete(coverage_for_call(fcinfo, PG_GETARG_OID(1)),
					 PG_GETARG_OID(0), PG_GETARG_TIMESTAMPTZ(2),
					 PG_GETARG_TIMESTAMPTZ(3));
	PG_RETURN_BOOL(true);
}

PG_FUNCTION_INFO_V1(mvbt_checked_time);

/* mvbt.checked_time(): the same, but it returns the last instant. */
Datum
mvbt_checked_time(PG_FUNCTION_ARGS)
{
	mvbt_require_history(fcinfo);
	PG_RETURN_DATUM(PG_GETARG_DATUM(3));
}

PG_FUNCTION_INFO_V1(mvbt_history_start);

/* mvbt.history_start(history): the first time for which it is complete. */
Datum
mvbt_history_start(PG_FUNCTION_ARGS)
{
	PG_RETURN_TIMESTAMPTZ(
		times_start(coverage_for_call(fcinfo, PG_GETARG_OID(0))->complete));
}

PG_FUNCTION_INFO_V1(mvbt_history_state);

/*
 * mvbt.history_state(table, history): the complete times, whether every write
 * is captured, and whether a backfill is under way.
 */
Datum
mvbt_history_state(PG_FUNCTION_ARGS)
{
	Coverage coverage = visible_coverage(PG_GETARG_OID(1));
	Datum values[] = {PointerGetDatum(coverage.complete),
					  BoolGetDatum(capture_is_intact(PG_GETARG_OID(0))),
					  BoolGetDatum(coverage.backfilling)};
	bool nulls[lengthof(values)] = {0};
	TupleDesc descriptor;

	get_call_result_type(fcinfo, NULL, &descriptor);
	PG_RETURN_DATUM(HeapTupleGetDatum(
		heap_form_tuple(BlessTupleDesc(descriptor), values, nulls)));
}
