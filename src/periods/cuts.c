/*
 * cuts.c
 *	  The bounds of ranges, as points in one order.
 *
 * Where one range ends and its neighbour begins, the two bounds differ: "5)"
 * and "[5".  Both are the same cut, which is written as the lower bound.  Only
 * the end of all values stays an upper one.  range_cmp_bounds() compares cuts.
 */
#include "postgres.h"

#include "core/compat.h"
#include "periods/internal.h"

static RangeBound
other_side(RangeBound bound)
{
	if (!bound.infinite)
	{
		bound.inclusive = !bound.inclusive;
		bound.lower = !bound.lower;
	}
	return bound;
}

/* The range must not be empty.  The cuts may point into it. */
Extent
extent_of(TypeCacheEntry *type, const RangeType *range)
{
	Extent extent;
	bool is_empty;

	range_deserialize(type, range, &extent.from, &extent.to, &is_empty);
	Assert(!is_empty);
	extent.to = other_side(extent.to);
	return extent;
}

/* The range from one cut to a later one */
RangeType *
range_between(TypeCacheEntry *type, Cut from, Cut to)
{
	RangeBound upper = other_side(to);

	Assert(range_cmp_bounds(type, &from, &to) < 0);
	return compat_make_range(type, &from, &upper);
}

/*
 * The period in one range column, or in a start and an end.  NULL if it holds
 * no instant.  An end before the start is an error.
 */
RangeType *
range_of_columns(TypeCacheEntry *type, int count, const Datum *values,
				 const bool *nulls)
{
	RangeType *range = NULL;

	if (count == 2)
	{
		RangeBound lower = {values[0], nulls[0], true, true};
		RangeBound upper = {values[1], nulls[1], false, false};

		range = compat_make_range(type, &lower, &upper);
	}
	else if (!nulls[0])
		range = DatumGetRangeTypePCopy(values[0]);
	return range == NULL || RangeIsEmpty(range) ? NULL : range;
}

/* The range without bounds */
RangeType *
all_time(TypeCacheEntry *type)
{
	return range_of_columns(type, 2, (Datum[]){0, 0}, (bool[]){true, true});
}
