/*
 * series.c
 *	  mvbt.series: a summary for every bucket of time and every group.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "common/int.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/date.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/timestamp.h"

#include "sbtree/functions/functions.h"

#define MAX_BUCKETS 10000000

/* The length of a bucket: an interval for times, a number for the rest */
typedef struct BucketStep
{
	Oid time_type;
	bool is_interval;
	Interval interval;
	int64 number;
} BucketStep;

/* Where each bucket but the first begins */
typedef struct Boundaries
{
	int count;
	int64 *times;
} Boundaries;

static void
refuse_step(const char *detail)
{
	ereport(ERROR, (errcode(ERRCODE_INVALID_PARAMETER_VALUE),
					errmsg("invalid step for a series"),
					errdetail_internal("%s", detail)));
}

static void
check_step(const BucketStep *step)
{
	const Interval *interval = &step->interval;
	bool counts = step->time_type == INT4OID || step->time_type == INT8OID;

	if (step->is_interval ? counts : !counts && step->time_type != DATEOID)
		refuse_step(counts ? "A range of integers needs an integer step."
						   : "A range of timestamps needs an interval.");
	if (step->is_interval
			? interval->month < 0 || interval->day < 0 || interval->time < 0 ||
				  (interval->month | interval->day | interval->time) == 0
			: step->number <= 0)
		refuse_step("The step must be positive, in all of its parts.");
	if (step->is_interval && step->time_type == DATEOID &&
		interval->time % USECS_PER_DAY != 0)
		refuse_step("A range of dates needs a step of whole days.");
}

/* A literal without a type comes as text, and is read to suit the time. */
static BucketStep
read_step(FunctionCallInfo fcinfo, Oid time_type)
{
	Oid type = getBaseType(get_fn_expr_argtype(fcinfo->flinfo, 2));
	Datum datum = PG_GETARG_DATUM(2);
	BucketStep step = {.time_type = time_type};

	if (type == TEXTOID)
	{
		char *given = TextDatumGetCString(datum);
		bool is_number = time_type == INT4OID || time_type == INT8OID ||
						 given[strspn(given, " 0123456789")] == '\0';

		type = is_number ? INT8OID : INTERVALOID;
		datum = DirectFunctionCall3(is_number ? int8in : interval_in,
									CStringGetDatum(given), InvalidOid,
									Int32GetDatum(-1));
	}
	step.is_interval = type == INTERVALOID;
	if (step.is_interval)
		step.interval = *DatumGetIntervalP(datum);
	else
		step.number = DatumGetInt64(datum);
	check_step(&step);
	return step;
}

/* About the least time that a step takes, in the units of the type */
static double
rough_length(const BucketStep *step)
{
	const Interval *interval = &step->interval;
	double length = (double) interval->time +
					(28.0 * interval->month + interval->day) * USECS_PER_DAY;

	if (!step->is_interval)
		return (double) step->number;
	return step->time_type == DATEOID ? length / USECS_PER_DAY : length;
}

static Timestamp
local_time(TimestampTz time)
{
	return DatumGetTimestamp(
		DirectFunctionCall1(timestamptz_timestamp, TimestampTzGetDatum(time)));
}

static Timestamp
midnight_before(Timestamp local)
{
	return local - (local % USECS_PER_DAY + USECS_PER_DAY) % USECS_PER_DAY;
}

/*
 * Where the clocks change at midnight, a date may begin at 1:00, or have 0:00
 * twice.  Either counts as its beginning.
 */
static bool
begins_a_date(TimestampTz time)
{
	Timestamp midnight = midnight_before(local_time(time));

	return local_time(time) == midnight || local_time(time - 1) < midnight;
}

/* The first instant of the date that is some days and months after a time's */
static TimestampTz
date_after(TimestampTz time, Interval *span)
{
	Datum midnight = DirectFunctionCall2(
		timestamp_pl_interval,
		TimestampGetDatum(midnight_before(local_time(time))),
		IntervalPGetDatum(span));
	TimestampTz latest = DatumGetTimestampTz(
		DirectFunctionCall1(timestamp_timestamptz, midnight));

	return latest -
		   Max(local_time(latest - 1) + 1 - DatumGetTimestamp(midnight), 0);
}

/*
 * So many steps after a time.  Multiplying keeps the day of the month, which
 * adding one step after another would lose in February.
 */
static int128
steps_after(const BucketStep *step, int64 time, int count)
{
	Interval span;

	if (!step->is_interval)
		return time + (int128) step->number * count;
	if (pg_mul_s32_overflow(step->interval.month, count, &span.month) ||
		pg_mul_s32_overflow(step->interval.day, count, &span.day) ||
		pg_mul_s64_overflow(step->interval.time, count, &span.time))
		return PG_INT64_MAX;
	if (step->time_type == TIMESTAMPTZOID && span.time == 0 &&
		begins_a_date(time))
		return date_after(time, &span);
	if (step->time_type == DATEOID)
		return DatumGetTimestamp(
				   DirectFunctionCall2(date_pl_interval, DateADTGetDatum(time),
									   IntervalPGetDatum(&span))) /
			   USECS_PER_DAY;
	return DatumGetTimestamp(DirectFunctionCall2(
		step->time_type == TIMESTAMPOID ? timestamp_pl_interval
										: timestamptz_pl_interval,
		TimestampGetDatum(time), IntervalPGetDatum(&span)));
}

static bool
is_finite(const Period *during, Oid type)
{
	if (during->flags & (PERIOD_NO_START | PERIOD_NO_END))
		return false;
	if (type == DATEOID)
		return !DATE_NOT_FINITE(during->start) && !DATE_NOT_FINITE(during->end);
	return type == INT4OID || type == INT8OID ||
		   (!TIMESTAMP_NOT_FINITE(during->start) &&
			!TIMESTAMP_NOT_FINITE(during->end));
}

static Boundaries
find_boundaries(const Period *during, const BucketStep *step)
{
	double about =
		(double) ((int128) during->end - during->start) / rough_length(step);
	Boundaries boundaries = {0};
	int64 previous = during->start;
	int room;

	if (!is_finite(during, step->time_type))
		ereport(ERROR, (errcode(ERRCODE_INVALID_PARAMETER_VALUE),
						errmsg("a series needs a time with finite bounds")));
	if (about > MAX_BUCKETS)
		ereport(ERROR, (errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED),
						errmsg("a series cannot have more than %d buckets",
							   MAX_BUCKETS),
						errhint("Use a longer step or a shorter time.")));

	/* A zone may skip a day, which then has no bucket. */
	room = (int) about + 4;
	boundaries.times = palloc(room * sizeof(int64));
	for (int i = 1; boundaries.count < room; i++)
	{
		int128 time = steps_after(step, during->start, i);

		CHECK_FOR_INTERRUPTS();
		if (time * 3 > period_end_edge(during))
			break;
		if (time > previous)
			previous = boundaries.times[boundaries.count++] = (int64) time;
	}
	return boundaries;
}

static void
write_group(Sweep *sweep, const Boundaries *boundaries, Totals *holding,
			ReturnSetInfo *result)
{
	const Source *source = sweep->source;
	MemoryContext of_group = AllocSetContextCreate(
		CurrentMemoryContext, "series group", ALLOCSET_DEFAULT_SIZES);
	MemoryContext of_row =
		AllocSetContextCreate(of_group, "series row", ALLOCSET_DEFAULT_SIZES);
	MemoryContext outer = MemoryContextSwitchTo(of_group);
	Datum values[2 + SUMMARY_COLUMNS] = {
		0, group_to_json(source->sb, bytes_of(&sweep->group))};
	bool nulls[2 + SUMMARY_COLUMNS] = {0};
	Point from = start_point(&source->during);

	MemoryContextSwitchTo(outer);
	totals_clear(holding);
	for (int i = 0; i <= boundaries->count; i++)
	{
		Point until = i < boundaries->count
						  ? (Point){boundaries->times[i], SIDE_AT}
						  : end_point(&source->during);
		Period bucket = period_between(from, until);
		int64 range[PERIOD_RANGE_SIZE / sizeof(int64)];

		values[0] = period_to_range(&source->sb->time, &bucket, range);
		summarize_window(sweep, holding, from, until, of_row, values + 2,
						 nulls + 2);
		tuplestore_putvalues(result->setResult, result->setDesc, values, nulls);
		MemoryContextReset(of_row);
		from = until;
	}
	MemoryContextDelete(of_group);
}

/* mvbt.series */
PG_FUNCTION_INFO_V1(sbtree_series);
Datum
sbtree_series(PG_FUNCTION_ARGS)
{
	Source source;
	BucketStep step;

	InitMaterializedSRF(fcinfo, 0);
	if (!source_open(&source, fcinfo, true))
		return (Datum) 0;
	step = read_step(fcinfo, source.sb->time.element_type);
	if (!(source.during.flags & PERIOD_EMPTY))
	{
		Boundaries boundaries = find_boundaries(&source.during, &step);
		Totals holding;
		Sweep sweep;

		totals_init(&holding, source.sb->nvalues, false);
		sweep_begin(&sweep, &source, true, false);
		while (sweep_next_group(&sweep))
			write_group(&sweep, &boundaries, &holding,
						(ReturnSetInfo *) fcinfo->resultinfo);
		sweep_end(&sweep);
	}
	source_close(&source);
	return (Datum) 0;
}
