/*
 * point.h
 *	  The points in time at which an aggregate can change.
 *
 * A period holds from its start point until just before its end point.  A point
 * is at a value, just after it, or before or after all values, so that
 * inclusive, exclusive and missing bounds need no cases of their own.  It is an
 * Edge (see period.h) in a form that can be stored.
 */
#ifndef MVBT_CORE_ROW_POINT_H
#define MVBT_CORE_ROW_POINT_H

#include "catalog/pg_type.h"
#include "port/pg_bswap.h"
#include "utils/date.h"

#include "core/row/bytes.h"
#include "core/row/period.h"

#define FIRST_POINT (-EDGE_INFINITY)
#define LAST_POINT (EDGE_INFINITY + 1)

/* A point in the form that is stored and sorted: by value, then by side */
typedef struct Point
{
	int64 value;
	uint8 side;
} Point;

#define SIDE_FIRST 0
#define SIDE_AT 1
#define SIDE_AFTER 2
#define SIDE_LAST 3

#define POINT_SIZE 9

static inline Edge
point_edge(Point point)
{
	if (unlikely(point.side == SIDE_FIRST || point.side >= SIDE_LAST))
		return point.side == SIDE_FIRST ? FIRST_POINT : LAST_POINT;
	return (Edge) point.value * 3 + (point.side - SIDE_AT);
}

static inline int
point_compare(Point a, Point b)
{
	if (a.value != b.value)
		return a.value < b.value ? -1 : 1;
	return a.side - b.side;
}

/* The first point at which a period holds */
static inline Point
start_point(const Period *period)
{
	if (period->flags & PERIOD_NO_START)
		return (Point){PG_INT64_MIN, SIDE_FIRST};
	return (Point){period->start, period->flags & PERIOD_START_EXCLUSIVE
									  ? SIDE_AFTER
									  : SIDE_AT};
}

/* The first point at which it has ceased to */
static inline Point
end_point(const Period *period)
{
	if (period->flags & PERIOD_NO_END)
		return (Point){PG_INT64_MAX, SIDE_LAST};
	return (Point){period->end,
				   period->flags & PERIOD_END_INCLUSIVE ? SIDE_AFTER : SIDE_AT};
}

/* The period that holds from one point until a later one */
static inline Period
period_between(Point from, Point until)
{
	return (Period){.start = from.value,
					.end = until.value,
					.flags =
						(from.side == SIDE_FIRST ? PERIOD_NO_START : 0) |
						(from.side == SIDE_AFTER ? PERIOD_START_EXCLUSIVE : 0) |
						(until.side == SIDE_LAST ? PERIOD_NO_END : 0) |
						(until.side == SIDE_AFTER ? PERIOD_END_INCLUSIVE : 0)};
}

/*
 * The edge next to the finite times, below (-1) or above (1) them.  A type that
 * is not named here has the infinities of a timestamp.
 */
static inline Edge
infinite_edge(Oid type, int side)
{
	if (type == INT4OID || type == INT8OID)
		return side < 0 ? FIRST_POINT : LAST_POINT - 1;
	if (type == DATEOID)
		return side < 0 ? (Edge) DATEVAL_NOBEGIN * 3 + 1
						: (Edge) DATEVAL_NOEND * 3 - 1;
	return side < 0 ? (Edge) DT_NOBEGIN * 3 + 1 : (Edge) DT_NOEND * 3 - 1;
}

/* High bytes come first, so that neighbours share a prefix. */
static inline void
put_point(StringInfo to, Point point)
{
	uint64 value = pg_hton64((uint64) point.value);
	char *at = put_room(to, POINT_SIZE);

	memcpy(at, &value, sizeof(value));
	at[sizeof(value)] = (char) point.side;
	to->len += POINT_SIZE;
}

static inline Point
get_point(Reader *reader)
{
	const char *at = get_bytes(reader, POINT_SIZE).data;
	uint64 value;

	memcpy(&value, at, sizeof(value));
	return (Point){(int64) pg_ntoh64(value), (uint8) at[sizeof(value)]};
}

#endif /* MVBT_CORE_ROW_POINT_H */
