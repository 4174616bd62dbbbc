/*
 * period.h
 *	  Periods, from a range or from a pair of columns.
 */
#ifndef MVBT_CORE_ROW_PERIOD_H
#define MVBT_CORE_ROW_PERIOD_H

#include "catalog/pg_type_d.h"
#include "utils/relcache.h"

/* With no flag set a period is [start, end).  A pair's NULL is no bound. */
#define PERIOD_START_EXCLUSIVE 0x01
#define PERIOD_END_INCLUSIVE 0x02
#define PERIOD_NO_START 0x04 /* start is the least int64 */
#define PERIOD_NO_END 0x08	 /* end is the greatest */
#define PERIOD_EMPTY 0x10
#define PERIOD_NULL 0x20

typedef struct Period
{
	int64 start;
	int64 end;
	uint8 flags;
} Period;

/* Which columns of an index hold the time, and what type it has */
typedef struct TimeColumns
{
	int first; /* counted from 0; also the number of columns before */
	bool is_pair;
	Oid element_type; /* int4, int8, date, timestamp or timestamptz */
	Oid range_type;	  /* over that type; set for a pair too */

	/* An mvbt takes other types as well, and multiranges; see timemap.c. */
	bool is_mapped;
	bool is_multirange;
} TimeColumns;

/* Has a time four bytes?  Callers take any other to have eight. */
static inline bool
time_is_narrow(const TimeColumns *time)
{
	return !time->is_mapped &&
		   (time->element_type == INT4OID || time->element_type == DATEOID);
}

/*
 * An edge puts bounds in one order, as range_cmp_bounds does: three times the
 * value, plus 1 for an exclusive start, less 1 for an exclusive end.
 */
typedef int128 Edge;

#define EDGE_INFINITY ((Edge) 1 << 70)

static inline Edge
period_start_edge(const Period *period)
{
	if (period->flags & PERIOD_NO_START)
		return -EDGE_INFINITY;
	return (Edge) period->start * 3 + (period->flags & PERIOD_START_EXCLUSIVE);
}

static inline Edge
period_end_edge(const Period *period)
{
	if (period->flags & PERIOD_NO_END)
		return EDGE_INFINITY;
	return (Edge) period->end * 3 - !(period->flags & PERIOD_END_INCLUSIVE);
}

/* Not null, empty or reversed.  A pair of equal values is regular. */
static inline bool
period_is_regular(const Period *period)
{
	return !(period->flags & (PERIOD_EMPTY | PERIOD_NULL)) &&
		   period->start <= period->end;
}

/* A tree holds a regular period at the instants from its start to this one. */
static inline int64
period_last(const Period *period)
{
	if ((period->flags & (PERIOD_END_INCLUSIVE | PERIOD_NO_END)) ||
		period->start == period->end)
		return period->end;
	return period->end - 1;
}

/* The largest range that period_to_range makes */
#define PERIOD_RANGE_SIZE 32

extern Oid time_range_type(Oid element_type);
extern int count_ordered_keys(Relation index);
extern bool find_time_columns(Oid type, int last, TimeColumns *time);
extern TimeColumns time_columns_of(Relation index, bool may_map);
extern Period period_from_range(const TimeColumns *time, Datum range);
extern Period period_from_columns(const TimeColumns *time, const Datum *values,
								  const bool *is_null);
extern Datum period_to_range(const TimeColumns *time, const Period *period,
							 void *space);

#endif /* MVBT_CORE_ROW_PERIOD_H */
