/*
 * temporal.c
 *	  The aggregates tcount, tsum, tavg, tmin and tmax, which need no index.
 *
 * Each returns an array of steps: the periods over which its value stays the
 * same.  The transition function turns a row into an event where its period
 * starts and one where it ends.  The final function sorts the events and sweeps
 * through time.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/pg_type.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/typcache.h"

#include "core/compat.h"
#include "core/exact/exact.h"
#include "core/sort/sort.h"

/* What one call of an aggregate in a query has in common for all groups */
typedef struct Signature
{
	Statistic statistic;
	Oid value_type;
	TimeColumns time;
	StringInfoData payload;
} Signature;

/* The transition state of one group */
typedef struct Transition
{
	Signature *signature;
	EventSort *events;
} Transition;

/* The array of steps as it grows, and the last step, which is not in it yet */
typedef struct Steps
{
	const Signature *signature;
	TupleDesc descriptor;
	StringInfoData array;
	int count;
	Point since;
	StringInfoData value; /* a numeric; empty in a gap */
} Steps;

static Oid
argument_type(FunctionCallInfo fcinfo, int argument)
{
	return getBaseType(get_fn_expr_argtype(fcinfo->flinfo, argument));
}

static Signature *
make_signature(FunctionCallInfo fcinfo, Statistic statistic)
{
	MemoryContext outer = MemoryContextSwitchTo(fcinfo->flinfo->fn_mcxt);
	Signature *signature = palloc0(sizeof(Signature));
	TimeColumns *time = &signature->time;

	signature->statistic = statistic;
	signature->value_type =
		statistic == STATISTIC_COUNT ? INT8OID : argument_type(fcinfo, 1);
	time->range_type = argument_type(fcinfo, PG_NARGS() - 1);
	time->element_type = get_range_subtype(time->range_type);
	initStringInfo(&signature->payload);
	MemoryContextSwitchTo(outer);

	if (!value_type_supported(signature->value_type))
		ereport(ERROR, (errcode(ERRCODE_DATATYPE_MISMATCH),
						errmsg("cannot aggregate values of type %s over time",
							   format_type_be(signature->value_type)),
						errhint(VALUE_TYPES_HINT)));
	if (time_range_type(time->element_type) != time->range_type)
		ereport(ERROR, (errcode(ERRCODE_DATATYPE_MISMATCH),
						errmsg("type %s is not a period",
							   format_type_be(time->range_type))));
	return signature;
}

static Transition *
begin_group(FunctionCallInfo fcinfo, Statistic statistic)
{
	MemoryContext group_context;
	MemoryContext outer;
	Transition *state;

	if (AggCheckCallContext(fcinfo, &group_context) != AGG_CONTEXT_AGGREGATE)
		elog(ERROR, "transition function called outside an aggregate");
	if (fcinfo->flinfo->fn_extra == NULL)
		fcinfo->flinfo->fn_extra = make_signature(fcinfo, statistic);

	outer = MemoryContextSwitchTo(group_context);
	state = palloc(sizeof(Transition));
	state->signature = fcinfo->flinfo->fn_extra;
	state->events = events_begin(work_mem, NULL, NULL);
	MemoryContextSwitchTo(outer);
	return state;
}

/*
 * Close the file of a sort that has spilled, when the executor drops its group.
 */
static void
end_group(Datum events)
{
	events_end((EventSort *) DatumGetPointer(events));
}

/*
 * Add a row's two events.  A payload is a byte that is 1 at the start, and the
 * value.  A min or max has the end point in the start's payload too, and no
 * value in the end's.
 */
static void
add_events(Transition *state, const Period *period, const Value *value)
{
	Statistic statistic = state->signature->statistic;
	StringInfo payload = &state->signature->payload;

	payload->len = 0;
	put_byte(payload, true);
	if (statistic != STATISTIC_COUNT)
		value_write(payload, value);
	if (statistic_is_extreme(statistic))
		put_point(payload, end_point(period));
	events_add(state->events, (Bytes){0}, start_point(period),
			   bytes_of(payload));

	payload->data[0] = false;
	if (statistic_is_extreme(statistic))
		payload->len = 1;
	events_add(state->events, (Bytes){0}, end_point(period), bytes_of(payload));
}

/*
 * The transition function of all five, whose arguments are the state, a value
 * unless it is a count, and a period
 */
static Datum
gather(FunctionCallInfo fcinfo, Statistic statistic)
{
	Transition *state = PG_ARGISNULL(0) ? begin_group(fcinfo, statistic)
										: (Transition *) PG_GETARG_POINTER(0);
	const Signature *signature = state->signature;
	bool had_file = events_spilled(state->events);
	Value value = {0};
	Period period;

	if (PG_ARGISNULL(1) || PG_ARGISNULL(PG_NARGS() - 1))
		PG_RETURN_POINTER(state);
	period =
		period_from_range(&signature->time, PG_GETARG_DATUM(PG_NARGS() - 1));
	if (period.flags & PERIOD_EMPTY)
		PG_RETURN_POINTER(state);
	if (statistic != STATISTIC_COUNT)
		value_from_datum(&value, signature->value_type, PG_GETARG_DATUM(1),
						 false);
	add_events(state, &period, &value);
	if (!had_file && events_spilled(state->events))
		AggRegisterCallback(fcinfo, end_group, PointerGetDatum(state->events));
	PG_RETURN_POINTER(state);
}

#define TRANSITION(name, statistic)                                            \
	PG_FUNCTION_INFO_V1(name);                                                 \
	Datum name(PG_FUNCTION_ARGS)                                               \
	{                                                                          \
		return gather(fcinfo, statistic);                                      \
	}                                                                          \
	extern int no_such_variable

TRANSITION(mvbt_tcount_gather, STATISTIC_COUNT);
TRANSITION(mvbt_tsum_gather, STATISTIC_SUM);
TRANSITION(mvbt_tavg_gather, STATISTIC_AVG);
TRANSITION(mvbt_tmin_gather, STATISTIC_MIN);
TRANSITION(mvbt_tmax_gather, STATISTIC_MAX);

/*
 * Form the last step, as heap_form_tuple would, but in its place in the array.
 */
static void
append_step(Steps *steps, Point until)
{
	static bool nulls[2];
	Period period = period_between(steps->since, until);
	int64 range[PERIOD_RANGE_SIZE / sizeof(int64)];
	Datum values[2] = {period_to_range(&steps->signature->time, &period, range),
					   PointerGetDatum(steps->value.data)};
	Size header_size = MAXALIGN(SizeofHeapTupleHeader);
	Size data_size = heap_compute_data_size(steps->descriptor, values, nulls);
	int size = (int) DOUBLEALIGN(header_size + data_size);
	HeapTupleHeader tuple;

	if ((Size) steps->array.len + size >= MaxAllocSize)
		ereport(ERROR,
				(errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED),
				 errmsg("a result of more than %d steps does not fit an array",
						steps->count),
				 errhint("Aggregate a shorter time or round the periods, or "
						 "read an sbtree index with mvbt.timeline.")));
	tuple = memset(put_room(&steps->array, size), 0, size);

	/* The server makes the first header, and the others are copies of it. */
	memcpy(tuple,
		   steps->count > 0 ? steps->array.data + ARR_OVERHEAD_NONULLS(1)
							: DatumGetPointer(HeapTupleGetDatum(heap_form_tuple(
								  steps->descriptor, values, nulls))),
		   header_size);
	HeapTupleHeaderSetDatumLength(tuple, header_size + data_size);
	heap_fill_tuple(steps->descriptor, values, nulls,
					(char *) tuple + header_size, data_size, &tuple->t_infomask,
					NULL);
	steps->array.len += size;
	steps->count++;
}

/* The aggregate has this value, or none, from a point on. */
static void
note_value(Steps *steps, Point point, NullableDatum value)
{
	NullableDatum last = {.value = PointerGetDatum(steps->value.data),
						  .isnull = steps->value.len == 0};

	if (same_numeric(last, value))
		return;
	if (!last.isnull)
		append_step(steps, point);
	steps->since = point;
	steps->value.len = 0;
	if (!value.isnull)
		put_bytes(&steps->value,
				  (Bytes){DatumGetPointer(value.value),
						  (int) VARSIZE(DatumGetPointer(value.value))});
}

/* What holds at the point that a sweep has reached */
typedef struct Holding
{
	Moments moments;
	Envelope envelope;
	Value value;
} Holding;

static void
apply_event(Holding *holding, Statistic statistic, const Event *event)
{
	Reader payload = reader_of(event->payload, NULL);
	int sign = get_byte(&payload) ? 1 : -1;

	if (statistic == STATISTIC_COUNT)
		holding->moments.count += sign;
	else if (!statistic_is_extreme(statistic))
	{
		value_read(&payload, &holding->value);
		moments_add_value(&holding->moments, &holding->value, sign);
	}
	else if (sign > 0)
	{
		value_read(&payload, &holding->value);
		envelope_add(&holding->envelope, &holding->value, get_point(&payload));
	}
}

static NullableDatum
held_value(Holding *holding, const Signature *signature, Point now)
{
	if (statistic_is_extreme(signature->statistic))
		return value_as_numeric(envelope_at(&holding->envelope, now),
								signature->value_type);
	if (holding->moments.count == 0)
		return (NullableDatum){.isnull = true};
	return statistic_as_numeric(signature->statistic, &holding->moments,
								signature->value_type);
}

/* Read the events in order, and note the aggregate's value after each point. */
static void
sweep(Steps *steps, EventSort *events)
{
	const Signature *signature = steps->signature;
	MemoryContext lasting = CurrentMemoryContext;
	MemoryContext brief =
		AllocSetContextCreate(lasting, "steps", ALLOCSET_DEFAULT_SIZES);
	Holding holding = {.envelope.side =
						   signature->statistic == STATISTIC_MAX ? 1 : -1};
	const Event *event;

	events_rewind(events);
	event = events_next(events);
	for (int64 npoints = 1; event; npoints++)
	{
		Point now = event->point;

		for (; event && point_compare(event->point, now) == 0;
			 event = events_next(events))
			apply_event(&holding, signature->statistic, event);

		MemoryContextSwitchTo(brief);
		note_value(steps, now, held_value(&holding, signature, now));
		MemoryContextSwitchTo(lasting);
		if (npoints % 32 == 0)
			MemoryContextReset(brief);
	}
	MemoryContextDelete(brief);
}

PG_FUNCTION_INFO_V1(mvbt_steps);

/*
 * The final function of all five, declared once for each type of step.  It may
 * be called again for the same state.
 */
Datum
mvbt_steps(PG_FUNCTION_ARGS)
{
	Oid type = get_element_type(get_func_rettype(fcinfo->flinfo->fn_oid));
	Steps steps = {0};
	Transition *state;
	ArrayType *array;

	if (PG_ARGISNULL(0))
		PG_RETURN_ARRAYTYPE_P(construct_empty_array(type));
	state = (Transition *) PG_GETARG_POINTER(0);
	steps.signature = state->signature;
	steps.descriptor = lookup_rowtype_tupdesc_copy(type, -1);
	if (steps.descriptor->natts != 2 ||
		TupleDescAttr(steps.descriptor, 0)->atttypid !=
			state->signature->time.range_type ||
		TupleDescAttr(steps.descriptor, 1)->atttypid != NUMERICOID)
		ereport(ERROR, (errcode(ERRCODE_DATATYPE_MISMATCH),
						errmsg("type %s is not a step over these periods",
							   format_type_be(type))));
	initStringInfo(&steps.value);
	initStringInfo(&steps.array);
	steps.array.len = ARR_OVERHEAD_NONULLS(1);

	sweep(&steps, state->events);
	if (steps.count == 0)
		PG_RETURN_ARRAYTYPE_P(construct_empty_array(type));

	array = memset(steps.array.data, 0, ARR_OVERHEAD_NONULLS(1));
	SET_VARSIZE(array, steps.array.len);
	array->ndim = 1;
	array->elemtype = type;
	ARR_DIMS(array)[0] = steps.count;
	ARR_LBOUND(array)[0] = 1;
	PG_RETURN_ARRAYTYPE_P(array);
}
