/*
 * summary.c
 *	  mvbt.summarize: peaks, means and the integral over a window.
 *
 * The integral of a step function from a to b is its last level times b, less
 * its first times a, less each change times the time of the change.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "funcapi.h"
#include "utils/builtins.h"

#include "sbtree/functions/functions.h"

/* The columns of a summary; a sum's three follow a count's. */
#define COLUMN_MIN 0
#define COLUMN_MAX 1
#define COLUMN_AVG 2
#define COLUMNS_PER_TRACKER 3
#define COLUMN_INTEGRAL 6
#define COLUMN_STARTED 7
#define COLUMN_ENDED 8

/* Follows the level of the count, or of the sum, through a window. */
typedef struct Tracker
{
	int column; /* -1 for the count */
	Oid type;	/* of the level in SQL */
	int scale;
	Value level;
	Value extremes[2]; /* the lowest and the highest level */
	Exact integral;
	Moments unbounded; /* what makes the integral infinite, or no number */
} Tracker;

typedef struct Window
{
	Sweep *sweep;
	Totals *holding;
	int ntrackers;
	Tracker trackers[2];
	Value scratch;
	int64 started;
	int64 ended;
} Window;

static void
note_level(Tracker *tracker, const Value *level)
{
	extreme_offer(tracker->extremes, 0, level);
	extreme_offer(tracker->extremes, 1, level);
}

/* The level's number is the sum of the finite values, whatever its kind. */
static void
read_level(Tracker *tracker, const Totals *holding)
{
	Value special = {.kind = VALUE_FINITE};

	if (tracker->column < 0)
		exact_set(&tracker->level.number, holding->rows);
	else
	{
		const Moments *moments = &holding->columns[tracker->column];

		exact_copy(&tracker->level.number, &moments->sum);
		special.kind = moments_sum_kind(moments);
		tracker->scale = Max(tracker->scale, moments_scale(moments));
	}
	tracker->level.kind = special.kind;
	note_level(tracker,
			   special.kind == VALUE_FINITE ? &tracker->level : &special);
	if (special.kind != VALUE_FINITE)
		moments_add_value(&tracker->unbounded, &special, 1);
}

static void
follow_subtree(Window *window, Tracker *tracker)
{
	const StepTotals *steps = &window->sweep->steps;
	const RunningSum *running = &steps->running[1 + tracker->column];
	const Exact *offsets[] = {&running->low, &running->high};

	for (Size i = 0; tracker->level.kind == VALUE_FINITE && i < 2; i++)
	{
		value_copy(&window->scratch, &tracker->level);
		exact_add(&window->scratch.number, offsets[i], 1);
		note_level(tracker, &window->scratch);
	}
	if (tracker->column >= 0)
		tracker->scale =
			Max(tracker->scale,
				moments_scale(&steps->starts.columns[tracker->column]));
	exact_add(&tracker->integral, &running->weighted, -1);
	read_level(tracker, window->holding);
}

static void
follow_step(Window *window, Tracker *tracker)
{
	int64 time = window->sweep->point.value;

	exact_add_multiple(&tracker->integral, &tracker->level.number, time);
	read_level(tracker, window->holding);
	exact_add_multiple(&tracker->integral, &tracker->level.number,
					   -(int128) time);
}

static void
count_bounds(Window *window)
{
	window->started += window->sweep->steps.starts.rows;
	window->ended += window->sweep->steps.ends.rows;
}

static void
follow(Window *window, Edge limit)
{
	while (sweep_next(window->sweep, limit, false))
	{
		sweep_apply(window->sweep, window->holding);
		count_bounds(window);
		for (int i = 0; i < window->ntrackers; i++)
			(window->sweep->is_subtree ? follow_subtree : follow_step)(
				window, &window->trackers[i]);
	}
}

/* The present levels last for an infinite time. */
static void
note_forever(Window *window)
{
	for (int i = 0; i < window->ntrackers; i++)
	{
		Tracker *tracker = &window->trackers[i];
		int sign = exact_sign(&tracker->level.number);
		Value area = {.kind = sign > 0 ? VALUE_INFINITY : VALUE_MINUS_INFINITY};

		if (sign != 0 && tracker->level.kind == VALUE_FINITE)
			moments_add_value(&tracker->unbounded, &area, 1);
	}
}

/* Go through the window.  Returns whether it is finite. */
static bool
measure(Window *window, Point from, Point until)
{
	Oid type = window->sweep->source->sb->time.element_type;
	Edge first = point_edge(from);
	Edge last = point_edge(until) - 1;
	Edge past = infinite_edge(type, -1);
	Edge future = infinite_edge(type, 1);

	while (sweep_next(window->sweep, first - 1, false))
		sweep_apply(window->sweep, window->holding);
	if (sweep_next(window->sweep, first, true))
	{
		sweep_apply(window->sweep, window->holding);
		if (first != FIRST_POINT)
			count_bounds(window);
	}
	for (int i = 0; i < window->ntrackers; i++)
	{
		Tracker *tracker = &window->trackers[i];

		read_level(tracker, window->holding);
		exact_add_multiple(&tracker->integral, &tracker->level.number,
						   -(int128) from.value);
	}

	follow(window, Min(past, last));
	if (first <= past && last >= past)
		note_forever(window);
	follow(window, Min(future, last));
	if (first <= future && last >= future)
		note_forever(window);
	follow(window, last);

	for (int i = 0; i < window->ntrackers; i++)
		exact_add_multiple(&window->trackers[i].integral,
						   &window->trackers[i].level.number, until.value);
	return first > past && last < future;
}

static Datum
level_as_numeric(const Tracker *tracker, const Value *level)
{
	if (level->kind != VALUE_FINITE || value_type_is_float(tracker->type))
		return value_as_numeric(level, tracker->type).value;
	return NumericGetDatum(exact_to_numeric(&level->number, tracker->scale));
}

/* The integral over a length of time, with no fewer places than asked for */
static Datum
integral_over(const Tracker *tracker, int128 length, int places)
{
	Value special = {.kind = moments_sum_kind(&tracker->unbounded)};
	Exact divisor = {.small = length};

	if (special.kind != VALUE_FINITE)
		return value_to_datum(&special, NUMERICOID);
	if (value_type_is_float(tracker->type))
		return NumericGetDatum(datum_to_numeric(
			Float8GetDatum(exact_quotient(&tracker->integral, &divisor, false)),
			FLOAT8OID));
	return DirectFunctionCall1(
		numeric_trim_scale,
		DirectFunctionCall2(numeric_div,
							NumericGetDatum(exact_to_numeric(
								&tracker->integral, tracker->scale + places)),
							NumericGetDatum(exact_to_numeric(&divisor, 0))));
}

static void
report(const Window *window, bool is_finite, int128 length, Datum *values,
	   bool *nulls)
{
	Oid type = window->sweep->source->sb->time.element_type;
	bool in_seconds = type == TIMESTAMPOID || type == TIMESTAMPTZOID;

	for (int i = 0; i < window->ntrackers; i++)
	{
		const Tracker *tracker = &window->trackers[i];
		int at = i * COLUMNS_PER_TRACKER;

		for (int side = COLUMN_MIN; side <= COLUMN_MAX; side++)
		{
			values[at + side] =
				tracker->column < 0
					? value_to_datum(&tracker->extremes[side], INT8OID)
					: level_as_numeric(tracker, &tracker->extremes[side]);
			nulls[at + side] = false;
		}
		nulls[at + COLUMN_AVG] = !is_finite;
		if (is_finite)
			values[at + COLUMN_AVG] =
				length > 0 ? integral_over(tracker, length, 0)
						   : level_as_numeric(tracker, &tracker->extremes[0]);
	}
	values[COLUMN_INTEGRAL] =
		integral_over(&window->trackers[window->ntrackers - 1],
					  in_seconds ? USECS_PER_SEC : 1, in_seconds ? 6 : 0);
	values[COLUMN_STARTED] = Int64GetDatum(window->started);
	values[COLUMN_ENDED] = Int64GetDatum(window->ended);
	nulls[COLUMN_INTEGRAL] = nulls[COLUMN_STARTED] = nulls[COLUMN_ENDED] =
		false;
}

static void
free_tracker(Tracker *tracker)
{
	exact_free(&tracker->level.number);
	exact_free(&tracker->extremes[0].number);
	exact_free(&tracker->extremes[1].number);
	exact_free(&tracker->integral);
	if (tracker->unbounded.tallies)
		pfree(tracker->unbounded.tallies);
}

/*
 * Summarize the next window of a sweep's pass, into SUMMARY_COLUMNS values,
 * which are allocated in the context for results.  The totals are of the rows
 * that hold where the sweep has come to, and move on with it.
 */
void
summarize_window(Sweep *sweep, Totals *holding, Point from, Point until,
				 MemoryContext results, Datum *values, bool *nulls)
{
	const Source *source = sweep->source;
	Window window = {.sweep = sweep, .holding = holding, .ntrackers = 1};
	MemoryContext outer;
	bool is_finite;

	window.trackers[0] = (Tracker){.column = -1, .type = INT8OID};
	if (source->column >= 0)
		window.trackers[window.ntrackers++] =
			(Tracker){.column = source->column,
					  .type = source->sb->value_types[source->column]};
	is_finite = measure(&window, from, until);

	outer = MemoryContextSwitchTo(results);
	memset(nulls, true, SUMMARY_COLUMNS);
	report(&window, is_finite, (int128) until.value - from.value, values,
		   nulls);
	MemoryContextSwitchTo(outer);
	for (int i = 0; i < window.ntrackers; i++)
		free_tracker(&window.trackers[i]);
	exact_free(&window.scratch.number);
}

/* mvbt.summarize */
PG_FUNCTION_INFO_V1(sbtree_summarize);
Datum
sbtree_summarize(PG_FUNCTION_ARGS)
{
	Datum values[SUMMARY_COLUMNS] = {0};
	bool nulls[SUMMARY_COLUMNS];
	TupleDesc descriptor;
	Source source;

	if (get_call_result_type(fcinfo, NULL, &descriptor) != TYPEFUNC_COMPOSITE)
		elog(ERROR, "return type must be a row type");
	if (!source_open(&source, fcinfo, false))
		PG_RETURN_NULL();

	memset(nulls, true, sizeof(nulls));
	if (source.during.flags & PERIOD_EMPTY)
	{
		values[COLUMN_INTEGRAL] = NumericGetDatum(int64_to_numeric(0));
		nulls[COLUMN_INTEGRAL] = nulls[COLUMN_STARTED] = nulls[COLUMN_ENDED] =
			false;
	}
	else
	{
		Totals holding;
		Sweep sweep;

		totals_init(&holding, source.sb->nvalues, false);
		sweep_begin(&sweep, &source, false, false);
		sweep_next_group(&sweep);
		summarize_window(&sweep, &holding, start_point(&source.during),
						 end_point(&source.during), CurrentMemoryContext,
						 values, nulls);
		sweep_end(&sweep);
	}
	source_close(&source);
	return HeapTupleGetDatum(
		heap_form_tuple(BlessTupleDesc(descriptor), values, nulls));
}
