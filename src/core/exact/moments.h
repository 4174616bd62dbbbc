/*
 * moments.h
 *	  The count, sum and sum of squares of a set of values.
 *
 * A value that is added and later subtracted leaves no trace, in the result's
 * digits or in its scale.  Memory is as for an Exact; all zero bytes are empty.
 */
#ifndef MVBT_CORE_EXACT_MOMENTS_H
#define MVBT_CORE_EXACT_MOMENTS_H

#include "core/exact/value.h"

/*
 * How many of the values have some scale above 0, or some kind that is not
 * finite.  The mark is that scale, or minus that ValueKind.
 */
typedef struct Tally
{
	int64 mark;
	int64 count;
} Tally;

typedef struct Moments
{
	int64 count; /* of values that aren't null */
	Exact sum;	 /* of the finite ones */
	Exact squares;
	bool with_squares; /* are they kept? */
	int ntallies;	   /* none has a count of zero */
	int room;
	Tally *tallies;
} Moments;

/*
 * An aggregate that we can work out.  The order matters: those from
 * STATISTIC_VAR_POP on get the sum of squares, and are NaN if a value is not
 * finite.  statistic_of takes any that it doesn't name for a variance, or from
 * STATISTIC_STDDEV_POP on for its root.
 */
typedef enum Statistic
{
	STATISTIC_COUNT,
	STATISTIC_SUM,
	STATISTIC_AVG,
	STATISTIC_MIN,
	STATISTIC_MAX,
	STATISTIC_VAR_POP,
	STATISTIC_VAR_SAMP,
	STATISTIC_STDDEV_POP,
	STATISTIC_STDDEV_SAMP
} Statistic;

static inline bool
statistic_is_extreme(Statistic statistic)
{
	return statistic == STATISTIC_MIN || statistic == STATISTIC_MAX;
}

/* moments.c */
extern void moments_clear(Moments *moments);
extern void moments_add_value(Moments *moments, const Value *value, int sign);
extern void moments_add(Moments *moments, const Moments *other, int sign);
extern void moments_write(StringInfo to, const Moments *moments, int64 rows);
extern void moments_read(Reader *reader, Moments *moments, int64 rows);
extern void moments_write_part(StringInfo to, const Moments *part);
extern void moments_add_part(Moments *moments, Reader *reader);
extern int moments_scale(const Moments *moments);
extern int64 moments_count_kind(const Moments *moments, ValueKind kind);
extern ValueKind moments_sum_kind(const Moments *moments);

/* statistic.c */
extern NullableDatum statistic_of(Statistic statistic, const Moments *moments,
								  Oid type);
extern NullableDatum statistic_as_numeric(Statistic statistic,
										  const Moments *moments, Oid type);
extern NullableDatum value_as_numeric(const Value *value, Oid type);
extern bool same_numeric(NullableDatum a, NullableDatum b);

#endif /* MVBT_CORE_EXACT_MOMENTS_H */
