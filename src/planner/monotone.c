/*
 * monotone.c
 *	  Conditions on a bound that is inside a function which never falls.
 *
 * "CAST(vf AS date) <= d" holds for all starts up to some last one.  We know
 * little of each function but that it is monotone, and find that start by
 * bisection, calling the function itself.  So the two can't disagree.
 *
 * A function of local time falls where the clocks go back, and adding a month
 * does at a month's end, but only for a short way.  Near such a place the
 * result is widened by that much, and marked as lossy.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "parser/parse_coerce.h"
#include "pgtime.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/timestamp.h"

#include "planner/spelling.h"

/* No function falls for longer, in a zone and at the end of a month. */
#define ZONE_SLACK (2 * USECS_PER_DAY)
#define MONTH_SLACK (4 * USECS_PER_DAY)

/* Within these days, and these shifts of them, no function raises an error. */
#define FIRST_SAFE_DAY (-2000 * 365)
#define LAST_SAFE_DAY (200000 * 365)
#define MAX_SHIFT_DAYS (1000 * 365)

#define MAX_ARGUMENTS 3
#define NO_ZONE (-1)
#define SESSION_ZONE (-2)

/* What the second argument does, if it limits the first */
typedef enum Operand
{
	OPERAND_NONE,
	OPERAND_SHIFT, /* an interval or an integer, added or subtracted */
	OPERAND_DIVISOR
} Operand;

typedef struct Monotone
{
	Oid function;
	int position; /* of the argument in which it is monotone */
	int zone;	  /* the argument that names its time zone, if any */
	Operand operand;
} Monotone;

static const Monotone functions[] = {
	{F_DATE_TIMESTAMP, 0, NO_ZONE},
	{F_TIMESTAMP_DATE, 0, NO_ZONE},
	{F_INT8_INT4, 0, NO_ZONE},
	{F_DATE_TIMESTAMPTZ, 0, SESSION_ZONE},
	{F_TIMESTAMPTZ_DATE, 0, SESSION_ZONE},
	{F_TIMESTAMP_TIMESTAMPTZ, 0, SESSION_ZONE},
	{F_TIMESTAMPTZ_TIMESTAMP, 0, SESSION_ZONE},
	{F_DATE_TRUNC_TEXT_TIMESTAMP, 1, NO_ZONE},
	{F_DATE_TRUNC_TEXT_TIMESTAMPTZ, 1, SESSION_ZONE},
	{F_DATE_TRUNC_TEXT_TIMESTAMPTZ_TEXT, 1, 2},
	{F_DATE_BIN_INTERVAL_TIMESTAMP_TIMESTAMP, 1, NO_ZONE},
	{F_DATE_BIN_INTERVAL_TIMESTAMPTZ_TIMESTAMPTZ, 1, NO_ZONE},
	{F_TIMEZONE_TEXT_TIMESTAMP, 1, 0},
	{F_TIMEZONE_TEXT_TIMESTAMPTZ, 1, 0},
	{F_TIMEZONE_INTERVAL_TIMESTAMP, 1, NO_ZONE},
	{F_TIMEZONE_INTERVAL_TIMESTAMPTZ, 1, NO_ZONE},
	{F_EXTRACT_TEXT_DATE, 1, NO_ZONE},
	{F_EXTRACT_TEXT_TIMESTAMP, 1, NO_ZONE},
	{F_EXTRACT_TEXT_TIMESTAMPTZ, 1, SESSION_ZONE},
	{F_DATE_PART_TEXT_TIMESTAMP, 1, NO_ZONE},
	{F_DATE_PART_TEXT_TIMESTAMPTZ, 1, SESSION_ZONE},
	{F_TIMESTAMP_PL_INTERVAL, 0, NO_ZONE, OPERAND_SHIFT},
	{F_TIMESTAMP_MI_INTERVAL, 0, NO_ZONE, OPERAND_SHIFT},
	{F_TIMESTAMPTZ_PL_INTERVAL, 0, SESSION_ZONE, OPERAND_SHIFT},
	{F_TIMESTAMPTZ_MI_INTERVAL, 0, SESSION_ZONE, OPERAND_SHIFT},
	{F_DATE_PL_INTERVAL, 0, NO_ZONE, OPERAND_SHIFT},
	{F_DATE_MI_INTERVAL, 0, NO_ZONE, OPERAND_SHIFT},
	{F_DATE_PLI, 0, NO_ZONE, OPERAND_SHIFT},
	{F_DATE_MII, 0, NO_ZONE, OPERAND_SHIFT},
	{F_INT4PL, 0, NO_ZONE, OPERAND_SHIFT},
	{F_INT4MI, 0, NO_ZONE, OPERAND_SHIFT},
	{F_INT8PL, 0, NO_ZONE, OPERAND_SHIFT},
	{F_INT8MI, 0, NO_ZONE, OPERAND_SHIFT},
	{F_INT84PL, 0, NO_ZONE, OPERAND_SHIFT},
	{F_INT84MI, 0, NO_ZONE, OPERAND_SHIFT},
	{F_INT4DIV, 0, NO_ZONE, OPERAND_DIVISOR},
	{F_INT8DIV, 0, NO_ZONE, OPERAND_DIVISOR},
	{F_INT84DIV, 0, NO_ZONE, OPERAND_DIVISOR}};

/* One of those, with values for its other arguments */
typedef struct Call
{
	const Monotone *known;
	FunctionCallInfo arguments;
	Oid *types;
	Oid input_type;
	Oid result_type;
	Span safe;	 /* the inputs that may be tried */
	pg_tz *zone; /* NULL if it has none */
	int64 slack; /* how far it may fall at any place, in microseconds */
	bool is_lossy;
} Call;

static const Monotone *
find_monotone(Oid function)
{
	for (Size i = 0; i < lengthof(functions); i++)
		if (functions[i].function == function)
			return &functions[i];
	return NULL;
}

/* Of all that extract() can give, only the year never falls. */
static bool
gives_year(const FuncExpr *call)
{
	const Const *unit = linitial(call->args);

	return IsA(unit, Const) && !unit->constisnull &&
		   pg_strcasecmp(TextDatumGetCString(unit->constvalue), "year") == 0;
}

/*
 * If an expression is a call of a monotone function, returns it as a FuncExpr,
 * and sets *position to the argument in which it is monotone.  Otherwise NULL.
 * A result that is not of a time type is a whole number.
 */
FuncExpr *
as_monotone_call(Expr *expression, int *position)
{
	FuncExpr *call = (FuncExpr *) expression;
	Oid function = function_of(expression);
	const Monotone *known;

	if (function == F_INT4_NUMERIC || function == F_INT4_FLOAT8 ||
		function == F_TRUNC_NUMERIC || function == F_TRUNC_FLOAT8)
		return as_monotone_call(argument_of(expression, 0), position);
	if (is_opclause(expression))
		call = makeFuncExpr(get_opcode(((OpExpr *) expression)->opno),
							exprType((Node *) expression),
							((OpExpr *) expression)->args, InvalidOid,
							InvalidOid, COERCE_EXPLICIT_CALL);
	if (!IsA(call, FuncExpr) || (known = find_monotone(call->funcid)) == NULL ||
		(!OidIsValid(time_range_type(call->funcresulttype)) &&
		 !gives_year(call)))
		return NULL;
	*position = known->position;
	return call;
}

static int64
as_integer(Datum value, Oid type)
{
	if (type == NUMERICOID)
		return DatumGetInt64(DirectFunctionCall1(numeric_int8, value));
	if (type == FLOAT8OID)
		return (int64) DatumGetFloat8(value);
	return type == INT4OID || type == DATEOID ? DatumGetInt32(value)
											  : DatumGetInt64(value);
}

static int64
result_for(const Call *call, int64 input)
{
	Datum result;

	call->arguments->args[call->known->position] =
		(NullableDatum){Int64GetDatum(input)};
	result = FunctionCallInvoke(call->arguments);
	if (call->arguments->isnull)
		refuse_test_call();
	return as_integer(result, call->result_type);
}

/* The microseconds in one of a type, or 1 for an integer */
static int64
unit_of(Oid type)
{
	return type == DATEOID ? USECS_PER_DAY : 1;
}

/* Allows for an interval that is added.  Returns false if it is too long. */
static bool
allow_for_interval(Call *call, const Interval *shift)
{
	if (shift->month == 0 && shift->day == 0)
		call->zone = NULL;
	if (shift->month != 0 && call->input_type != DATEOID)
		call->slack += MONTH_SLACK + ZONE_SLACK;
	return llabs(shift->month) * 31 + llabs(shift->day) +
			   llabs(shift->time / USECS_PER_DAY) <
		   MAX_SHIFT_DAYS;
}

/*
 * Finds where a call is safe, and where it may fall.  False if nowhere is safe.
 */
static bool
study_call(Call *call)
{
	const NullableDatum *arguments = call->arguments->args;
	int64 per_day = USECS_PER_DAY / unit_of(call->input_type);
	int128 operand;

	if (call->known->zone == SESSION_ZONE)
		call->zone = session_timezone;
	else if (call->known->zone != NO_ZONE &&
			 (call->zone = pg_tzset(TextDatumGetCString(
				  arguments[call->known->zone].value))) == NULL)
		call->slack = ZONE_SLACK;

	if (type_is_datetime(call->input_type))
		call->safe = (Span){FIRST_SAFE_DAY * per_day, LAST_SAFE_DAY * per_day};
	else
		call->safe = call->input_type == INT4OID
						 ? (Span){PG_INT32_MIN, PG_INT32_MAX}
						 : ENDLESS_SPAN;
	if (call->known->operand == OPERAND_NONE)
		return true;
	if (call->types[1] == INTERVALOID)
		return allow_for_interval(call, DatumGetIntervalP(arguments[1].value));
	operand = as_integer(arguments[1].value, call->types[1]);
	if (call->known->operand == OPERAND_DIVISOR)
		return operand > 0;
	operand = Max(operand, -operand);
	if (call->input_type == DATEOID || operand >= call->safe.high)
		return call->input_type == DATEOID && operand < MAX_SHIFT_DAYS;
	call->safe = (Span){call->safe.low + (int64) operand,
						call->safe.high - (int64) operand};
	return true;
}

/* Are the clocks moved so near a time that a function of it may fall there? */
static bool
is_near_clock_change(const Call *call, int64 time, Oid type)
{
	pg_time_t at =
		time / (USECS_PER_SEC * 1.0 / (double) unit_of(type)) +
		(double) (POSTGRES_EPOCH_JDATE - UNIX_EPOCH_JDATE) * SECS_PER_DAY;
	pg_time_t from = at - 2 * ZONE_SLACK / USECS_PER_SEC;

	for (;;)
	{
		pg_time_t change;
		long before;
		long after;
		int is_dst;
		int found = pg_next_dst_boundary(&from, &before, &is_dst, &change,
										 &after, &is_dst, call->zone);

		if (found <= 0 || change > at + 2 * ZONE_SLACK / USECS_PER_SEC)
			return found < 0;
		if (llabs(at - (type == TIMESTAMPTZOID ? 0 : before) - change) <=
			labs(after - before) + 2L * SECS_PER_HOUR)
			return true;
		from = change;
	}
}

/*
 * How far from an input at which the result passes a value it may do so again
 */
static int64
slack_at(const Call *call, int64 input)
{
	bool is_shift = call->known->operand == OPERAND_SHIFT;

	if (call->slack == 0 && call->zone != NULL &&
		(is_near_clock_change(call, input, call->input_type) ||
		 (is_shift && is_near_clock_change(call, result_for(call, input),
										   call->result_type))))
		return ZONE_SLACK / unit_of(call->input_type);
	return call->slack / unit_of(call->input_type);
}

/*
 * The first input whose result is at least a value.  Where that is in doubt it
 * errs to one side, -1 or 1, and the call becomes lossy.
 */
static int128
first_reaching(Call *call, int128 value, int side)
{
	int128 below = call->safe.low;
	int128 reaching = call->safe.high;
	int64 slack;

	if (result_for(call, (int64) below) >= value ||
		result_for(call, (int64) reaching) < value)
	{
		bool is_early = result_for(call, (int64) below) >= value;

		call->is_lossy = true;
		if (is_early)
			return side < 0 ? PG_INT64_MIN
							: below + (call->slack + ZONE_SLACK) /
										  unit_of(call->input_type);
		return side < 0 ? reaching - (call->slack + ZONE_SLACK) /
										 unit_of(call->input_type)
						: (int128) PG_INT64_MAX + 1;
	}
	while (reaching - below > 1)
	{
		int128 middle = below + (reaching - below) / 2;

		*(result_for(call, (int64) middle) >= value ? &reaching : &below) =
			middle;
	}
	slack = slack_at(call, (int64) reaching);
	call->is_lossy |= slack > 0;
	return reaching + (int128) side * slack;
}

/*
 * Turns the edges of results, as bound_test() makes them, into those of inputs.
 */
static void
map_edges(Call *call, bool is_end, Edge *min, Edge *max)
{
	int128 low = (*min + is_end) / 3;
	int128 high = (*max - !is_end) / 3;

	if (*min > *max || *min == EDGE_INFINITY || *max == -EDGE_INFINITY)
		return;
	if (low > PG_INT64_MIN)
		*min = Max(first_reaching(call, low, -1), PG_INT64_MIN) * 3 - is_end;
	if (high < PG_INT64_MAX)
		*max = Min(first_reaching(call, high + 1, 1) - 1, PG_INT64_MAX) * 3 +
			   !is_end;
}

/*
 * Returns false if an argument is null.  Any user can call us, so we check all.
 */
static bool
read_call(FunctionCallInfo fcinfo, int first, Call *call)
{
	FmgrInfo *function = palloc(sizeof(FmgrInfo));
	bool has_null = false;
	int count;

	call->known = find_monotone(
		PG_ARGISNULL(first - 1) ? InvalidOid : PG_GETARG_OID(first - 1));
	if (call->known == NULL)
		refuse_test_call();
	call->result_type =
		get_func_signature(call->known->function, &call->types, &count);
	call->input_type = call->types[call->known->position];
	if (PG_NARGS() != first + count)
		refuse_test_call();
	fmgr_info(call->known->function, function);
	call->arguments = palloc(SizeForFunctionCallInfo(MAX_ARGUMENTS));
	InitFunctionCallInfoData(*call->arguments, function, (short) count,
							 InvalidOid, NULL, NULL);
	for (int i = 0; i < count; i++)
	{
		if (!IsBinaryCoercible(get_fn_expr_argtype(fcinfo->flinfo, first + i),
							   call->types[i]))
			refuse_test_call();
		call->arguments->args[i] = fcinfo->args[first + i];
		has_null |=
			fcinfo->args[first + i].isnull && i != call->known->position;
	}
	return !has_null;
}

/*
 * input_test(test, is_end, function, arguments...): the bound passes a test
 * once it has been through a function.  Its own argument is given as null.
 */
PG_FUNCTION_INFO_V1(input_test);
Datum
input_test(PG_FUNCTION_ARGS)
{
	PeriodTest *test =
		PG_ARGISNULL(0) ? NULL : (PeriodTest *) PG_GETARG_BYTEA_P_COPY(0);
	bool is_end = !PG_ARGISNULL(1) && PG_GETARG_BOOL(1);
	Call call = {0};

	if (test == NULL || VARSIZE(test) != sizeof(PeriodTest) ||
		test->nboxes < 0 || test->nboxes > (int) lengthof(test->boxes))
		refuse_test_call();
	if (!read_call(fcinfo, 3, &call) || !study_call(&call))
	{
		test->boxes[0] =
			(PeriodBox){-EDGE_INFINITY, EDGE_INFINITY, -EDGE_INFINITY,
						EDGE_INFINITY,	true,		   true};
		test->nboxes = 1;
		test->lossy = true;
		PG_RETURN_POINTER(test);
	}
	for (PeriodBox *box = test->boxes; box < test->boxes + test->nboxes; box++)
		map_edges(&call, is_end, is_end ? &box->end_min : &box->start_min,
				  is_end ? &box->end_max : &box->start_max);
	test->lossy |= call.is_lossy;
	PG_RETURN_POINTER(test);
}
