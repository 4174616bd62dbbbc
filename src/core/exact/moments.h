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
extern void moments_add_tally(Moments *moments, int64 mark, int64 count);
extern void moments_write_tallies(StringInfo to, const Moments *moments);
extern void moments_read_tallies(Reader *reader, Moments *moments);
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

/* Empty the moments, and keep their memory. */
static inline void
moments_clear(Moments *moments)
{
	moments->count = 0;
	moments->ntallies = 0;
	exact_set(&moments->sum, 0);
	exact_set(&moments->squares, 0);
}

static inline void
moments_tally(Moments *moments, int64 mark, int64 count)
{
	if (mark != 0 && count != 0)
		moments_add_tally(moments, mark, count);
}

static inline int
exact_scale(const Exact *number)
{
	return number->binary ? 0 : -number->exponent;
}

/* Add a value with sign 1, or remove it with -1.  NULL is ignored. */
static inline void
moments_add_value(Moments *moments, const Value *value, int sign)
{
	if (value->kind == VALUE_NULL)
		return;
	moments->count += sign;
	if (value->kind != VALUE_FINITE)
	{
		moments_tally(moments, -(int) value->kind, sign);
		return;
	}
	moments_tally(moments, exact_scale(&value->number), sign);
	exact_add(&moments->sum, &value->number, sign);
	if (moments->with_squares)
		exact_add_product(&moments->squares, &value->number, &value->number,
						  sign);
}

/* Add another set's moments with sign 1, or remove them with -1. */
static inline void
moments_add(Moments *moments, const Moments *other, int sign)
{
	moments->count += sign * other->count;
	exact_add(&moments->sum, &other->sum, sign);
	if (moments->with_squares)
		exact_add(&moments->squares, &other->squares, sign);
	for (int i = 0; i < other->ntallies; i++)
		moments_tally(moments, other->tallies[i].mark,
					  sign * other->tallies[i].count);
}

/* The first byte of stored moments says which parts follow. */
#define MOMENTS_HAVE_COUNT 0x01	  /* else it is the number of rows */
#define MOMENTS_HAVE_SQUARES 0x02 /* else the sum is of one value at most */
#define MOMENTS_HAVE_TALLIES 0x04 /* else all have the scale of the sum */

static inline bool
tallies_follow_from_sum(const Moments *moments)
{
	int scale = exact_scale(&moments->sum);

	if (moments->ntallies == 0)
		return scale == 0 || moments->count == 0;
	return moments->ntallies == 1 && moments->tallies[0].mark == scale &&
		   moments->tallies[0].count == moments->count;
}

/* Store the moments of so many rows.  Their squares must have been kept. */
static inline void
moments_write(StringInfo to, const Moments *moments, int64 rows)
{
	int parts = (moments->count != rows ? MOMENTS_HAVE_COUNT : 0) |
				(moments->count > 1 ? MOMENTS_HAVE_SQUARES : 0) |
				(tallies_follow_from_sum(moments) ? 0 : MOMENTS_HAVE_TALLIES);

	Assert(moments->with_squares);
	put_byte(to, parts);
	if (parts & MOMENTS_HAVE_COUNT)
		put_unsigned(to, moments->count);
	exact_write(to, &moments->sum);
	if (parts & MOMENTS_HAVE_SQUARES)
		exact_write(to, &moments->squares);
	if (parts & MOMENTS_HAVE_TALLIES)
		moments_write_tallies(to, moments);
}

/* Read what moments_write stored for so many rows. */
static pg_attribute_always_inline void
moments_read(Reader *reader, Moments *moments, int64 rows)
{
	uint8 parts = get_byte(reader);

	moments->ntallies = 0;
	moments->count =
		parts & MOMENTS_HAVE_COUNT ? (int64) get_unsigned(reader) : rows;
	exact_read(reader, &moments->sum);
	if (parts & MOMENTS_HAVE_SQUARES)
		exact_read(reader, &moments->squares);
	else if (moments->with_squares)
	{
		exact_set(&moments->squares, 0);
		exact_add_product(&moments->squares, &moments->sum, &moments->sum, 1);
	}
	if (parts & MOMENTS_HAVE_TALLIES)
		moments_read_tallies(reader, moments);
	else
		moments_tally(moments, exact_scale(&moments->sum), moments->count);
}

#endif /* MVBT_CORE_EXACT_MOMENTS_H */
