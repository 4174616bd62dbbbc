/*
 * coverage.c
 *	  The times for which a history is complete.
 *
 * The table mvbt.coverage has them as a multirange, which has holes where
 * versioning was off.  A history without a row there, as a schema-only dump
 * leaves it, began with its table and is complete for all time.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/table.h"
#include "access/tableam.h"
#include "nodes/supportnodes.h"
#include "optimizer/optimizer.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/multirangetypes.h"
#include "utils/snapmgr.h"

#include "core/compat.h"
#include "versioning/versioning.h"

#define Anum_coverage_history 1
#define Anum_coverage_complete 2
#define Anum_coverage_backfill_since 3
#define Anum_coverage_began 4

typedef struct Coverage
{
	Oid history;
	MultirangeType *complete; /* NULL if there is no row */
	bool backfilling;
	TimestampTz backfill_since;
	TimestampTz began; /* the first stamp; -infinity if unknown or pruned */
	bool is_visible;   /* to the active snapshot */
} Coverage;

static Coverage
read_coverage(Oid history, Snapshot snapshot)
{
	Relation table =
		table_open(extension_relation("coverage"), AccessShareLock);
	Coverage coverage = {.history = history, .began = DT_NOBEGIN};
	ScanKeyData key;
	SysScanDesc scan;
	HeapTuple tuple;

	ScanKeyInit(&key, Anum_coverage_history, BTEqualStrategyNumber, F_OIDEQ,
				ObjectIdGetDatum(history));
	scan = systable_beginscan(table, extension_relation("coverage_pkey"), true,
							  snapshot, 1, &key);
	if ((tuple = systable_getnext(scan)) != NULL)
	{
		TupleDesc descriptor = RelationGetDescr(table);
		bool is_null;

		coverage.complete = DatumGetMultirangeTypePCopy(
			heap_getattr(tuple, Anum_coverage_complete, descriptor, &is_null));
		coverage.backfill_since = DatumGetTimestampTz(heap_getattr(
			tuple, Anum_coverage_backfill_since, descriptor, &is_null));
		coverage.backfilling = !is_null;
		coverage.began = DatumGetTimestampTz(
			heap_getattr(tuple, Anum_coverage_began, descriptor, &is_null));
		if (is_null)
			coverage.began = DT_NOBEGIN;
		coverage.is_visible =
			ActiveSnapshotSet() && table_tuple_satisfies_snapshot(
									   table, scan->slot, GetActiveSnapshot());
	}
	systable_endscan(scan);
	table_close(table, AccessShareLock);
	return coverage;
}

/*
 * What is complete both for the query's snapshot and now.  An old snapshot
 * does not see versions that came since, nor partitions that were dropped.
 */
static Coverage
visible_coverage(Oid history)
{
	Coverage latest = read_coverage(history, SnapshotSelf);
	Coverage seen;

	if (latest.complete == NULL || latest.is_visible)
		return latest;
	seen = read_coverage(history, GetActiveSnapshot());
	if (seen.complete == NULL)
		seen.complete = make_empty_multirange(
			TSTZMULTIRANGEOID,
			lookup_type_cache(TSTZRANGEOID, TYPECACHE_RANGE_INFO));
	seen.complete = DatumGetMultirangeTypeP(
		OidFunctionCall2(F_MULTIRANGE_INTERSECT, PointerGetDatum(seen.complete),
						 PointerGetDatum(latest.complete)));
	return seen;
}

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

/* When versioning began, if the history still reaches back to then. */
TimestampTz
coverage_began(const Versioned *versioned)
{
	Coverage coverage = read_coverage(versioned->history, SnapshotSelf);

	refuse_while_backfilling(versioned, "import");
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

PG_FUNCTION_INFO_V1(mvbt_checked_time_support);

/* A time that is one for the whole scan is checked once, by require_history. */
Datum
mvbt_checked_time_support(PG_FUNCTION_ARGS)
{
	SupportRequestSimplify *request =
		(SupportRequestSimplify *) PG_GETARG_POINTER(0);

	if (!IsA(request, SupportRequestSimplify) ||
		contain_var_clause((Node *) request->fcall->args))
		PG_RETURN_POINTER(NULL);
	PG_RETURN_POINTER(llast(request->fcall->args));
}

PG_FUNCTION_INFO_V1(mvbt_history_start);

Datum
mvbt_history_start(PG_FUNCTION_ARGS)
{
	PG_RETURN_TIMESTAMPTZ(
		start_of(coverage_for_call(fcinfo, PG_GETARG_OID(0))));
}

bool
coverage_backfilling(Oid history, TimestampTz *since)
{
	Coverage coverage = read_coverage(history, SnapshotSelf);

	*since = coverage.backfill_since;
	return coverage.backfilling;
}

void
refuse_while_backfilling(const Versioned *versioned, const char *action)
{
	TimestampTz since;

	if (coverage_backfilling(versioned->history, &since))
		ereport(
			ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg(
				"cannot %s until the history of table \"%s\" has been backfilled",
				action, get_rel_name(versioned->table)),
			errhint("Call mvbt.backfill_history()."));
}

void
coverage_forget(Oid history)
{
	if (read_coverage(history, SnapshotSelf).complete == NULL)
		return;
	run_privileged("DELETE FROM mvbt.coverage WHERE history = %u::oid",
				   history);
	run_privileged("DELETE FROM mvbt.backfills WHERE history = %u::oid",
				   history);
}

/* Starts with nothing complete, or with what an earlier versioning left. */
void
coverage_create(Oid history, bool keep_old)
{
	if (!keep_old)
		coverage_forget(history);
	run_privileged("INSERT INTO mvbt.coverage VALUES (%u::oid, '{}') "
				   "ON CONFLICT DO NOTHING",
				   history);
}

/* Adds (+) or takes away (-) a range, which is given as SQL. */
void
coverage_change(Oid history, char operation, const char *range)
{
	run_privileged("INSERT INTO mvbt.coverage VALUES (%u::oid, '{(,)}') "
				   "ON CONFLICT DO NOTHING",
				   history);
	run_privileged("UPDATE mvbt.coverage SET complete = complete %c "
				   "multirange(%s) WHERE history = %u::oid",
				   operation, range, history);
}

/* Afterwards an import could no longer tell what is missing. */
void
coverage_prune(Oid history, TimestampTz before)
{
	char *time = time_literal(before);

	run_privileged("UPDATE mvbt.coverage SET began = '-infinity' "
				   "WHERE history = %u::oid AND lower(complete) < %s",
				   history, time);
	coverage_change(history, '-', psprintf("tstzrange(NULL, %s)", time));
}

static void
set_backfill(Oid history, const char *since)
{
	run_privileged("UPDATE mvbt.coverage SET backfill_since = %s "
				   "WHERE history = %u::oid",
				   since, history);
	run_privileged("DELETE FROM mvbt.backfills WHERE history = %u::oid",
				   history);
}

/* What enabling or disabling does at commit, when the stamp is known. */
void
coverage_apply(const Mark *mark, TimestampTz stamp)
{
	char *time = time_literal(stamp);

	coverage_change(mark->history, mark->kind == MARK_BEGIN ? '+' : '-',
					psprintf("tstzrange(%s, NULL)", time));
	set_backfill(mark->history, mark->kind == MARK_BACKFILL ? time : "NULL");
	if (mark->kind != MARK_END)
		run_privileged("UPDATE mvbt.coverage SET began = %s "
					   "WHERE history = %u::oid AND began IS NULL",
					   time, mark->history);
}

void
coverage_finish_backfill(Oid history)
{
	coverage_change(history, '+', "tstzrange(backfill_since, NULL)");
	set_backfill(history, "NULL");
}
