/*
 * timeline.c
 *	  mvbt.timeline: a row for each stretch of time in which the aggregates stay
 *	  the same.
 */
#include "postgres.h"

#include "funcapi.h"
#include "utils/memutils.h"

#include "sbtree/functions/functions.h"

/* The result is the period, the count, and these. */
static const Statistic statistics[] = {STATISTIC_SUM, STATISTIC_AVG,
									   STATISTIC_MIN, STATISTIC_MAX};

#define NSTATISTICS ((int) lengthof(statistics))

/* The aggregates from a point on */
typedef struct Level
{
	MemoryContext context; /* of its numerics */
	Point since;
	int64 count;
	NullableDatum values[lengthof(statistics)];
} Level;

typedef struct Timeline
{
	const Source *source;
	ReturnSetInfo *result;
	Totals holding;
	Value *extremes;
	bool has_last;
	Level last; /* is not in the result yet, as the next may be the same */
	Level next;
} Timeline;

/* Returns false if an extreme is in doubt. */
static bool
describe_values(Timeline *timeline, NullableDatum *values)
{
	int column = timeline->source->column;
	const Moments *moments = &timeline->holding.columns[column];
	Oid type = timeline->source->sb->value_types[column];

	for (int i = 0; i < NSTATISTICS; i++)
	{
		int side = statistics[i] == STATISTIC_MAX ? 1 : -1;

		if (statistics[i] == STATISTIC_SUM || statistics[i] == STATISTIC_AVG)
			values[i] = statistic_as_numeric(statistics[i], moments, type);
		else if (extreme_is_certain(timeline->extremes, column, side))
			values[i] = value_as_numeric(
				&timeline->extremes[extreme_slot(column, side, false)], type);
		else
			return false;
	}
	return true;
}

static void
write_last(Timeline *timeline, Point until)
{
	Period period = period_between(timeline->last.since, until);
	int64 range[PERIOD_RANGE_SIZE / sizeof(int64)];
	Datum values[2 + lengthof(statistics)] = {
		period_to_range(&timeline->source->sb->time, &period, range),
		Int64GetDatum(timeline->last.count)};
	bool nulls[2 + lengthof(statistics)] = {0};

	for (int i = 0; i < NSTATISTICS; i++)
	{
		values[2 + i] = timeline->last.values[i].value;
		nulls[2 + i] = timeline->last.values[i].isnull;
	}
	tuplestore_putvalues(timeline->result->setResult, timeline->result->setDesc,
						 values, nulls);
}

static bool
same_level(const Level *a, const Level *b)
{
	if (a->count != b->count)
		return false;
	for (int i = 0; i < NSTATISTICS; i++)
		if (!same_numeric(a->values[i], b->values[i]))
			return false;
	return true;
}

/* Note what holds from a point on.  Returns false if an extreme is in doubt. */
static bool
note_level(Timeline *timeline, Sweep *sweep, Point since)
{
	int column = timeline->source->column;
	bool has_values =
		column >= 0 && timeline->holding.columns[column].count > 0;
	Level *next = &timeline->next;
	MemoryContext outer;
	bool certain;

	if (has_values)
		sweep_extremes(sweep, timeline->extremes);
	MemoryContextReset(next->context);
	outer = MemoryContextSwitchTo(next->context);
	next->since = since;
	next->count = timeline->holding.rows;
	for (int i = 0; i < NSTATISTICS; i++)
		next->values[i].isnull = true;
	certain = !has_values || describe_values(timeline, next->values);

	if (certain && !(timeline->has_last && same_level(&timeline->last, next)))
	{
		Level spare = timeline->last;

		if (timeline->has_last)
			write_last(timeline, since);
		timeline->has_last = true;
		timeline->last = *next;
		*next = spare;
	}
	MemoryContextSwitchTo(outer);
	return certain;
}

/* Returns false, part of the way, if an extreme is in doubt. */
static bool
write_timeline(Timeline *timeline, bool from_rows)
{
	const Period *during = &timeline->source->during;
	Sweep sweep;
	bool certain;

	timeline->has_last = false;
	totals_clear(&timeline->holding);
	sweep_begin(&sweep, timeline->source, false, from_rows);
	sweep_next_group(&sweep);
	while (sweep_next(&sweep, period_start_edge(during), false))
		sweep_apply(&sweep, &timeline->holding);
	certain = note_level(timeline, &sweep, start_point(during));
	while (certain && sweep_next(&sweep, period_end_edge(during), true))
	{
		sweep_apply(&sweep, &timeline->holding);
		certain = note_level(timeline, &sweep, sweep.point);
	}
	if (certain)
		write_last(timeline, end_point(during));
	sweep_end(&sweep);
	return certain;
}

/* mvbt.timeline */
PG_FUNCTION_INFO_V1(sbtree_timeline);
Datum
sbtree_timeline(PG_FUNCTION_ARGS)
{
	Source source;
	Timeline timeline = {.source = &source,
						 .result = (ReturnSetInfo *) fcinfo->resultinfo};

	InitMaterializedSRF(fcinfo, 0);
	if (!source_open(&source, fcinfo, false))
		return (Datum) 0;
	totals_init(&timeline.holding, source.sb->nvalues, false);
	timeline.extremes = palloc0(count_slots(source.sb) * sizeof(Value));
	timeline.last.context = AllocSetContextCreate(
		CurrentMemoryContext, "timeline row", ALLOCSET_DEFAULT_SIZES);
	timeline.next.context = AllocSetContextCreate(
		CurrentMemoryContext, "timeline row", ALLOCSET_DEFAULT_SIZES);

	if (!(source.during.flags & PERIOD_EMPTY) &&
		!write_timeline(&timeline, false))
	{
		tuplestore_clear(timeline.result->setResult);
		if (!write_timeline(&timeline, true))
			elog(ERROR, "extremes of visible rows are in doubt");
	}
	source_close(&source);
	return (Datum) 0;
}
