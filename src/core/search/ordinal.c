/*
 * ordinal.c
 *	  Turning "column op argument" into the span of column values that pass.
 *
 * The argument may be of another type of the same family.  It is placed among
 * the column's values once, so that a scan compares plain integers.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "pgtime.h"
#include "utils/date.h"
#include "utils/timestamp.h"

#include "core/search/ordinal.h"

/* More than any zone's offset from UTC */
#define MAX_ZONE_OFFSET (7 * USECS_PER_DAY)

/* More than the clocks were ever moved by at once */
#define MAX_CLOCK_JUMP (2 * (int64) SECS_PER_DAY)

/* Where an argument falls among a column's values */
typedef struct Place
{
	int128 first_not_below; /* the least value that may be >= the argument */
	int128 last_not_above;	/* the greatest that may be <= it */
	bool lossy;				/* the values between need not equal it */
} Place;

static Place
exactly(int128 value)
{
	return (Place){value, value, false};
}

/*
 * A value converted to a timestamp may overflow.  It then lies beyond the
 * finite timestamps, but short of infinity, and no timestamp equals it.
 */
static Place
converted(Timestamp value, int overflow)
{
	if (overflow > 0)
		return (Place){DT_NOEND, DT_NOEND - 1, false};
	if (overflow < 0)
		return (Place){DT_NOBEGIN + 1, DT_NOBEGIN, false};
	return exactly(value);
}

/*
 * Place a timestamptz among local timestamps.  Where the clocks were moved,
 * local time doesn't rise with UTC, and all we can name is a neighbourhood.
 */
static Place
among_local_times(TimestampTz value)
{
	int64 seconds = value / USECS_PER_SEC;
	pg_time_t earlier =
		seconds - MAX_CLOCK_JUMP +
		(int64) (POSTGRES_EPOCH_JDATE - UNIX_EPOCH_JDATE) * SECS_PER_DAY;
	pg_time_t next_move = 0;
	long before;
	long after;
	int is_dst;
	int found;
	int128 local;

	if (TIMESTAMP_NOT_FINITE(value))
		return exactly(value);

	found = pg_next_dst_boundary(&earlier, &before, &is_dst, &next_move, &after,
								 &is_dst, session_timezone);
	if (found < 0 || value < MIN_TIMESTAMP + MAX_ZONE_OFFSET ||
		value > END_TIMESTAMP - MAX_ZONE_OFFSET)
		return (Place){(int128) value - MAX_ZONE_OFFSET,
					   (int128) value + MAX_ZONE_OFFSET, true};

	local = (int128) value + before * USECS_PER_SEC;
	if (found == 0 || next_move > earlier + 2 * MAX_CLOCK_JUMP)
		return exactly(local);
	return (Place){local - MAX_CLOCK_JUMP * USECS_PER_SEC,
				   local + MAX_CLOCK_JUMP * USECS_PER_SEC, true};
}

static int128
floor_days(int128 microseconds)
{
	return microseconds / USECS_PER_DAY - (microseconds % USECS_PER_DAY < 0);
}

/* Move a place among timestamps to one among dates. */
static Place
among_dates(Place place)
{
	if (!place.lossy && place.last_not_above == DT_NOEND)
		return exactly(DATEVAL_NOEND);
	if (!place.lossy && place.first_not_below == DT_NOBEGIN)
		return exactly(DATEVAL_NOBEGIN);
	return (Place){-floor_days(-place.first_not_below),
				   floor_days(place.last_not_above), place.lossy};
}

static Place
place_datetime(Oid column_type, Oid argument_type, Datum argument)
{
	int overflow = 0;
	Timestamp value;
	Place place;

	if (argument_type == DATEOID && column_type == TIMESTAMPOID)
		value =
			date2timestamp_opt_overflow(DatumGetDateADT(argument), &overflow);
	else if (argument_type == DATEOID)
		value =
			date2timestamptz_opt_overflow(DatumGetDateADT(argument), &overflow);
	else if (column_type == TIMESTAMPTZOID)
		value = timestamp2timestamptz_opt_overflow(DatumGetTimestamp(argument),
												   &overflow);
	else
		value = DatumGetTimestamp(argument);

	place = argument_type == TIMESTAMPTZOID ? among_local_times(value)
											: converted(value, overflow);
	return column_type == DATEOID ? among_dates(place) : place;
}

static Place
place_argument(Oid column_type, Oid argument_type, Datum argument)
{
	if (column_type != argument_type && type_is_datetime(column_type))
		return place_datetime(column_type, argument_type, argument);
	switch (argument_type)
	{
		case BOOLOID:
			return exactly(DatumGetBool(argument));
		case INT2OID:
			return exactly(DatumGetInt16(argument));
		case INT4OID:
		case DATEOID:
			return exactly(DatumGetInt32(argument));
		default:
			return exactly(DatumGetInt64(argument));
	}
}

/*
 * The values of the column's type for which "column op argument" holds.  Sets
 * *lossy if the span may hold others too.  The types must convert.
 */
Span
ordinal_span(Oid column_type, StrategyNumber strategy, Oid argument_type,
			 Datum argument, bool *lossy)
{
	Place place = place_argument(column_type, argument_type, argument);
	int128 low = PG_INT64_MIN;
	int128 high = PG_INT64_MAX;

	Assert(ordinal_converts(column_type, argument_type));
	*lossy |= place.lossy;
	if (strategy == BTLessStrategyNumber && !place.lossy)
		high = place.first_not_below - 1;
	else if (strategy == BTGreaterStrategyNumber && !place.lossy)
		low = place.last_not_above + 1;
	else
	{
		if (strategy <= BTEqualStrategyNumber)
			high = place.last_not_above;
		if (strategy >= BTEqualStrategyNumber)
			low = place.first_not_below;
	}
	if (low > high)
		return (Span){.low = 1, .high = 0};
	return (Span){.low = (int64) Max(low, PG_INT64_MIN),
				  .high = (int64) Min(high, PG_INT64_MAX)};
}

/*
 * The same for a bound of a period, which may be mapped, and an argument of any
 * type.  Of one that is unknown to us, all values may pass.
 */
Span
time_span(Oid time_type, StrategyNumber strategy, Oid argument_type,
		  Datum argument, bool *lossy)
{
	Span span = ENDLESS_SPAN;

	if (OidIsValid(time_range_type(time_type)) &&
		ordinal_converts(time_type, argument_type))
		return ordinal_span(time_type, strategy, argument_type, argument,
							lossy);
	*lossy = true;
	if (time_map_of(argument_type) != time_map_of(time_type))
		return span;
	if (strategy <= BTEqualStrategyNumber)
		span.high = time_map_value(argument_type, argument);
	if (strategy >= BTEqualStrategyNumber)
		span.low = time_map_value(argument_type, argument);
	return span;
}
