/*
 * sweepfuture.c
 *	  Looking ahead in a sweep, to choose where leaves are divided.
 *
 * A leaf takes a page however few rows it ends with, and one that overflows has
 * its live rows copied.  The textbook algorithm can't tell which it will be.  A
 * sweep can, since it knows the ranks of all rows that are yet to begin.
 */
#include "postgres.h"

#include "port/pg_bitutils.h"

#include "mvbt/run/sweep.h"

/*
 * How many rows will yet begin, with ranks from one up to another.  Stops
 * counting past a limit.
 */
static int
count_unborn(const Sweep *sweep, int32 from, int32 to, int limit)
{
	int count = 0;

	for (int32 word = from / 64; count <= limit && word <= to / 64; word++)
	{
		uint64 bits = sweep->unborn[word];

		if (word == from / 64)
			bits &= PG_UINT64_MAX << from % 64;
		if (word == to / 64)
			bits &= ~(PG_UINT64_MAX << to % 64);
		if (bits != 0)
			count += pg_popcount64(bits);
	}
	return count;
}

/* Will there be more than a limit of those? */
bool
expects_more_than(const Sweep *sweep, int32 from, int32 to, int limit)
{
	return count_unborn(sweep, from, to, limit) > limit;
}

/*
 * How many live rows, from one on, make no more than a total with those that
 * are yet to come among them.  A gap that alone will get more counts as none,
 * and is the end if 2d allow: keys that rise or fall there then come at an
 * edge.
 */
static int
count_within_total(const Sweep *sweep, const Entries *live, int from,
				   Span range, int total)
{
	int32 counted = (int32) range.low;
	int room = total;
	int to = from;

	if (expects_more_than(sweep, counted, live->ranks[from], total))
		counted = live->ranks[from];
	for (; to < live->count; to++)
	{
		int32 end =
			to + 1 < live->count ? live->ranks[to + 1] : (int32) range.high;
		int nunborn = count_unborn(sweep, counted, end, total);

		room -= 1 + nunborn;
		if (room < 0)
			return nunborn > total ? Max(to - from + 1, 2 * sweep->leaves.weak)
								   : to - from;
		counted = end;
	}
	return to - from;
}

/*
 * A leaf's share of the live rows, by the future: so many that it will be just
 * full in the end, or else that the leaves which it splits into can be. Returns
 * less than 2d if neither is possible.
 */
int
share_by_future(const Sweep *sweep, const Entries *live, int from, Span range)
{
	int most = sweep->leaves.most;
	int weak = sweep->leaves.weak;
	int share = count_within_total(sweep, live, from, range, most);

	if (share >= 2 * weak)
		return Min(share, most - weak);

	/* It splits into B/2d at most; a fifth is spared for uneven futures. */
	share = count_within_total(sweep, live, from, range,
							   most * most / (2 * weak) / 5 * 4);
	return Min(share, most / 4 * 3);
}

/*
 * The rank at which a leaf begins that takes the live rows from one on.  A
 * wide gap before that goes to the leaf from whose edge it will be filled.
 */
int32
router_by_future(const Sweep *sweep, const Entries *live, int first)
{
	int start = leaf_column(sweep->mvbt->layout, LEAF_START);
	int32 low = live->ranks[first - 1] + 1;
	int32 high = live->ranks[first] - 1;

	return high - low >= sweep->leaves.most && sweep_is_unborn(sweep, high) &&
				   (!sweep_is_unborn(sweep, low) ||
					row_int(sweep_row(sweep, low), start) >
						row_int(sweep_row(sweep, high), start))
			   ? low
			   : high + 1;
}
