/*
 * times.c
 *	  Sets of instants, kept as a tstzmultirange.
 *
 * An instant is a microsecond.  Infinity stands for no bound.  Each function
 * that returns a set makes a new one.
 */
#include "postgres.h"

#include "utils/fmgroids.h"

#include "core/compat.h"
#include "versioning/coverage/coverage.h"

/* The outermost instant that a bound of a tstzrange admits. */
TimestampTz
bound_instant(const RangeBound *bound)
{
	TimestampTz time;

	if (bound->infinite)
		return bound->lower ? DT_NOBEGIN : DT_NOEND;
	time = DatumGetTimestampTz(bound->val);
	if (bound->inclusive || TIMESTAMP_NOT_FINITE(time))
		return time;
	return bound->lower ? time + 1 : time - 1;
}

static TypeCacheEntry *
range_type(void)
{
	return lookup_type_cache(TSTZRANGEOID, TYPECACHE_RANGE_INFO);
}

/* The empty set. */
Times *
no_times(void)
{
	return make_empty_multirange(TSTZMULTIRANGEOID, range_type());
}

/* From the first instant up to the second, which is left out. */
Times *
times_between(TimestampTz from, TimestampTz to)
{
	RangeBound lower = {TimestampTzGetDatum(from), TIMESTAMP_IS_NOBEGIN(from),
						true, true};
	RangeBound upper = {TimestampTzGetDatum(to), TIMESTAMP_IS_NOEND(to), false,
						false};
	RangeType *range;

	if (from >= to)
		return no_times();
	range = compat_make_range(range_type(), &lower, &upper);
	return make_multirange(TSTZMULTIRANGEOID, range_type(), 1, &range);
}

static Times *
combine(Oid function, const Times *left, const Times *right)
{
	return DatumGetMultirangeTypeP(OidFunctionCall2(
		function, PointerGetDatum(left), PointerGetDatum(right)));
}

/* The instants that are in either set. */
Times *
times_union(const Times *left, const Times *right)
{
	return combine(F_MULTIRANGE_UNION, left, right);
}

/* The instants of the first set that are not in the second. */
Times *
times_minus(const Times *left, const Times *right)
{
	return combine(F_MULTIRANGE_MINUS, left, right);
}

/* The instants that are in both sets. */
Times *
times_intersect(const Times *left, const Times *right)
{
	return combine(F_MULTIRANGE_INTERSECT, left, right);
}

/* The first and last instants of one of the set's ranges. */
void
times_range(const Times *times, int number, TimestampTz *first,
			TimestampTz *last)
{
	RangeBound lower;
	RangeBound upper;

	Assert(number >= 0 && number < (int) times->rangeCount);
	multirange_get_bounds(range_type(), times, number, &lower, &upper);
	*first = bound_instant(&lower);
	*last = bound_instant(&upper);
}

/* Whether the set has every instant from first to last, both included. */
bool
times_include(const Times *times, TimestampTz first, TimestampTz last)
{
	for (int i = 0; i < (int) times->rangeCount; i++)
	{
		TimestampTz start;
		TimestampTz end;

		times_range(times, i, &start, &end);
		if (start <= first && last <= end)
			return true;
	}
	return false;
}

/* The first instant; infinity if there is none. */
TimestampTz
times_start(const Times *times)
{
	TimestampTz first = DT_NOEND;
	TimestampTz last;

	if (times->rangeCount > 0)
		times_range(times, 0, &first, &last);
	return first;
}

/* The last instant; -infinity if there is none. */
TimestampTz
times_end(const Times *times)
{
	TimestampTz first;
	TimestampTz last = DT_NOBEGIN;

	if (times->rangeCount > 0)
		times_range(times, (int) times->rangeCount - 1, &first, &last);
	return last;
}

/* A copy in that memory context. */
Times *
times_copy(const Times *times, MemoryContext context)
{
	return memcpy(MemoryContextAlloc(context, VARSIZE(times)), times,
				  VARSIZE(times));
}
