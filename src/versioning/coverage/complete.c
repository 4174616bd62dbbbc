/*
 * complete.c
 *	  Refusing a question about a time for which a history is not complete.
 */
#include "postgres.h"

#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "versioning/coverage/coverage.h"
#include "versioning/read/read.h"

/* The first and last instants of one stretch of complete history. */
static void
stretch_of(const Coverage *coverage, int number, TimestampTz *first,
		   TimestampTz *last)
{
	RangeBound lower;
	RangeBound upper;

	multirange_get_bounds(lookup_type_cache(TSTZRANGEOID, TYPECACHE_RANGE_INFO),
						  coverage->complete, number, &lower, &upper);
	*first = bound_instant(&lower);
	*last = bound_instant(&upper);
}

static TimestampTz
start_of(const Coverage *coverage)
{
	TimestampTz first = coverage->complete == NULL ? DT_NOBEGIN : DT_NOEND;
	TimestampTz last;

	if (coverage->complete != NULL && coverage->complete->rangeCount > 0)
		stretch_of(coverage, 0, &first, &last);
	return first;
}

static char *
describe_coverage(const Coverage *coverage)
{
	StringInfoData text;

	if (coverage->backfilling)
		return pstrdup(
			"The rows that the table had before are still to be copied.");
	if (coverage->complete->rangeCount == 0)
		return pstrdup("It begins with a commit that this query does not see.");

	initStringInfo(&text);
	appendStringInfoString(&text, "It is complete");
	for (int i = 0; i < (int) coverage->complete->rangeCount; i++)
	{
		TimestampTz first;
		TimestampTz last;

		stretch_of(coverage, i, &first, &last);
		appendStringInfo(&text, "%s from %s", i > 0 ? ", and" : "",
						 timestamptz_to_str(first));
		if (!TIMESTAMP_IS_NOEND(last))
			appendStringInfo(&text, " to %s", timestamptz_to_str(last));
	}
	appendStringInfoChar(&text, '.');
	return text.data;
}

/* A period that starts at -infinity means all that there is until its end. */
static void
require_complete(const Coverage *coverage, Oid table, TimestampTz first,
				 TimestampTz last)
{
	if (coverage->complete == NULL || first > last)
		return;
	if (TIMESTAMP_IS_NOBEGIN(first))
		first = Min(start_of(coverage), last);
	for (int i = 0; i < (int) coverage->complete->rangeCount; i++)
	{
		TimestampTz start;
		TimestampTz end;

		stretch_of(coverage, i, &start, &end);
		if (start <= first && last <= end)
			return;
	}
	ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg("the history of table \"%s\" is not complete for that time",
				   get_rel_name(table)),
			errdetail("%s", describe_coverage(coverage)),
			coverage->backfilling ? errhint("Call mvbt.backfill_history().")
								  : 0);
}

void
coverage_require(Oid table, Oid history, TimestampTz first, TimestampTz last)
{
	Coverage coverage = visible_coverage(history);

	require_complete(&coverage, table, first, last);
}

/* With a time from another table, a query asks once for each row. */
static const Coverage *
coverage_for_call(FunctionCallInfo fcinfo, Oid history)
{
	Coverage *coverage = fcinfo->flinfo->fn_extra;

	if (coverage == NULL || coverage->history != history)
	{
		MemoryContext caller = MemoryContextSwitchTo(fcinfo->flinfo->fn_mcxt);

		coverage = palloc(sizeof(Coverage));
		*coverage = visible_coverage(history);
		fcinfo->flinfo->fn_extra = coverage;
		MemoryContextSwitchTo(caller);
	}
	return coverage;
}

PG_FUNCTION_INFO_V1(mvbt_require_history);

/* The arguments are a table, its history, and a first and last instant. */
Datum
mvbt_require_history(PG_FUNCTION_ARGS)
{
	require_complete(coverage_for_call(fcinfo, PG_GETARG_OID(1)),
					 PG_GETARG_OID(0), PG_GETARG_TIMESTAMPTZ(2),
					 PG_GETARG_TIMESTAMPTZ(3));
	PG_RETURN_BOOL(true);
}

PG_FUNCTION_INFO_V1(mvbt_checked_time);

/* The same, but it returns the last instant. */
Datum
mvbt_checked_time(PG_FUNCTION_ARGS)
{
	mvbt_require_history(fcinfo);
	PG_RETURN_DATUM(PG_GETARG_DATUM(3));
}

PG_FUNCTION_INFO_V1(mvbt_history_start);

Datum
mvbt_history_start(PG_FUNCTION_ARGS)
{
	PG_RETURN_TIMESTAMPTZ(
		start_of(coverage_for_call(fcinfo, PG_GETARG_OID(0))));
}
