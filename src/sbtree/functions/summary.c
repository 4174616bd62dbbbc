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
#define COLUMNS_A_GAUGE 3
#define COLUMN_INTEGRAL 6
#define COLUMN_STARTED 7
#define COLUMN_ENDED 8

/* Follows the count, or the sum, through a window. */
typedef struct Gauge
{
	int column; /* -1 for the count */
	Oid type;	/* of the level in SQL */
	int scale;
	Value level;
	Value extremes[2]; /* the lowest and the highest level */
	Exact integral;
	Moments unbounded; /* what makes the integral infinite, or no number */
} Gauge;

typedef struct Window
{
	Sweep *sweep;
	Totals *holding;
	int ngauges;
	Gauge gauges[2];
	Value scratch;
	int64 started;
	int64 ended;
} Window;

static void
note_level(Gauge *gauge, const Value *level)
{
	extreme_offer(gauge->extremes, 0, level);
	extreme_offer(gauge->extremes, 1, level);
}

/* The level's number is the sum of the finite values, whatever its kind. */
static void
read_level(Gauge *gauge, const Totals *holding)
{
	Value special = {.kind = VALUE_FINITE};

	if (gauge->column < 0)
		exact_set(&gauge->level.number, holding->rows);
	else
	{
		const Moments *moments = &holding->columns[gauge->column];

		exact_copy(&gauge->level.number, &moments->sum);
		special.kind = moments_sum_kind(moments);
		gauge->scale = Max(gauge->scale, moments_scale(moments));
	}
	gauge->level.kind = special.kind;
	note_level(gauge, special.kind == VALUE_FINITE ? &gauge->level : &special);
	if (special.kind != VALUE_FINITE)
		moments_add_value(&gauge->unbounded, &special, 1);
}

static void
follow_subtree(Window *window, Gauge *gauge)
{
	const Piece *piece = &window->sweep->piece;
	const Course *course = &piece->courses[1 + gauge->column];
	const Exact *offsets[] = {&course->low, &course->high};

	for (Size i = 0; gauge->level.kind == VALUE_FINITE && i < 2; i++)
	{
		value_copy(&window->scratch, &gauge->level);
		exact_add(&window->scratch.number, offsets[i], 1);
		note_level(gauge, &window->scratch);
	}
	if (gauge->column >= 0)
		gauge->scale = Max(
			gauge->scale, moments_scale(&piece->starts.columns[gauge->column]));
	exact_add(&gauge->integral, &course->weighted, -1);
	read_level(gauge, window->holding);
}

static void
follow_step(Window *window, Gauge *gauge)
{
	int64 time = window->sweep->point.value;

	exact_add_multiple(&gauge->integral, &gauge->level.number, time);
	read_level(gauge, window->holding);
	exact_add_multiple(&gauge->integral, &gauge->level.number, -(int128) time);
}

static void
count_bounds(Window *window)
{
	window->started += window->sweep->piece.starts.rows;
	window->ended += window->sweep->piece.ends.rows;
}

static void
follow(Window *window, Edge limit)
{
	while (sweep_next(window->sweep, limit, false))
	{
		sweep_apply(window->sweep, window->holding);
		count_bounds(window);
		for (int i = 0; i < window->ngauges; i++)
			(window->sweep->is_subtree ? follow_subtree : follow_step)(
				window, &window->gauges[i]);
	}
}

/* The present levels last for an infinite time. */
static void
note_forever(Window *window)
{
	for (int i = 0; i < window->ngauges; i++)
	{
		Gauge *gauge = &window->gauges[i];
		int sign = exact_sign(&gauge->level.number);
		Value area = {.kind = sign > 0 ? VALUE_INFINITY : VALUE_MINUS_INFINITY};

		if (sign != 0 && gauge->level.kind == VALUE_FINITE)
			moments_add_value(&gauge->unbounded, &area, 1);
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
	for (int i = 0; i < window->ngauges; i++)
	{
		Gauge *gauge = &window->gauges[i];

		read_level(gauge, window->holding);
		exact_add_multiple(&gauge->integral, &gauge->level.number,
						   -(int128) from.value);
	}

	follow(window, Min(past, last));
	if (first <= past && last >= past)
		note_forever(window);
	follow(window, Min(future, last));
	if (first <= future && last >= future)
		note_forever(window);
	follow(window, last);

	for (int i = 0; i < window->ngauges; i++)
		exact_add_multiple(&window->gauges[i].integral,
						   &window->gauges[i].level.number, until.value);
	return first > past && last < future;
}

static Datum
level_as_numeric(const Gauge *gauge, const Value *level)
{
	if (level->kind != VALUE_FINITE || value_type_is_float(gauge->type))
		return value_as_numeric(level, gauge->type).value;
	return NumericGetDatum(exact_to_numeric(&level->number, gauge->scale));
}

/* The integral over a length of time, with no fewer places than asked for */
static Datum
integral_over(const Gauge *gauge, int128 length, int places)
{
	Value special = {.kind = moments_sum_kind(&gauge->unbounded)};
	Exact divisor = {.small = length};

	if (special.kind != VALUE_FINITE)
		return value_to_datum(&special, NUMERICOID);
	if (value_type_is_float(gauge->type))
		return NumericGetDatum(datum_to_numeric(
			Float8GetDatum(exact_quotient(&gauge->integral, &divisor, false)),
			FLOAT8OID));
	return DirectFunctionCall1(
		numeric_trim_scale,
		DirectFunctionCall2(numeric_div,
							NumericGetDatum(exact_to_numeric(
								&gauge->integral, gauge->scale + places)),
							NumericGetDatum(exact_to_numeric(&divisor, 0))));
}

static void
report(const Window *window, bool is_finite, int128 length, Datum *values,
	   bool *nulls)
{
	Oid type = window->sweep->source->sb->time.element_type;
	bool in_seconds = type == TIMESTAMPOID || type == TIMESTAMPTZOID;

	for (int i = 0; i < window->ngauges; i++)
	{
		const Gauge *gauge = &window->gauges[i];
		int at = i * COLUMNS_A_GAUGE;

		for (int side = COLUMN_MIN; side <= COLUMN_MAX; side++)
		{
			values[at + side] =
				gauge->column < 0
					? value_to_datum(&gauge->extremes[side], INT8OID)
					: level_as_numeric(gauge, &gauge->extremes[side]);
			nulls[at + side] = false;
		}
		nulls[at + COLUMN_AVG] = !is_finite;
		if (is_finite)
			values[at + COLUMN_AVG] =
				length > 0 ? integral_over(gauge, length, 0)
						   : level_as_numeric(gauge, &gauge->extremes[0]);
	}
	values[COLUMN_INTEGRAL] =
		integral_over(&window->gauges[window->ngauges - 1],
					  in_seconds ? USECS_PER_SEC : 1, in_seconds ? 6 : 0);
	values[COLUMN_STARTED] = Int64GetDatum(window->started);
	values[COLUMN_ENDED] = Int64GetDatum(window->ended);
	nulls[COLUMN_INTEGRAL] = nulls[COLUMN_STARTED] = nulls[COLUMN_ENDED] =
		false;
}

static void
free_gauge(Gauge *gauge)
{
	exact_free(&gauge->level.number);
	exact_free(&gauge->extremes[0].number);
	exact_free(&gauge->extremes[1].number);
	exact_free(&gauge->integral);
	if (gauge->unbounded.tallies)
		pfree(gauge->unbounded.tallies);
}

/*
 * Summarize the next window of a lane.  The totals are of what holds where the
 * sweep has come to.  The values are allocated in the context for results.
 */
void
summarize_window(Sweep *sweep, Totals *holding, Point from, Point until,
				 MemoryContext results, Datum *values, bool *nulls)
{
	const Source *source = sweep->source;
	Window window = {.sweep = sweep, .holding = holding, .ngauges = 1};
	MemoryContext outer;
	bool is_finite;

	window.gauges[0] = (Gauge){.column = -1, .type = INT8OID};
	if (source->column >= 0)
		window.gauges[window.ngauges++] =
			(Gauge){.column = source->column,
					.type = source->sb->value_types[source->column]};
	is_finite = measure(&window, from, until);

	outer = MemoryContextSwitchTo(results);
	memset(nulls, true, SUMMARY_COLUMNS);
	report(&window, is_finite, (int128) until.value - from.value, values,
		   nulls);
	MemoryContextSwitchTo(outer);
	for (int i = 0; i < window.ngauges; i++)
		free_gauge(&window.gauges[i]);
	exact_free(&window.scratch.number);
}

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

		totals_init(&holding, source.sb, false);
		sweep_begin(&sweep, &source, false, false);
		sweep_next_lane(&sweep);
		summarize_window(&sweep, &holding, start_point(&source.during),
						 end_point(&source.during), CurrentMemoryContext,
						 values, nulls);
		sweep_end(&sweep);
	}
	source_close(&source);
	return HeapTupleGetDatum(
		heap_form_tuple(BlessTupleDesc(descriptor), values, nulls));
}
