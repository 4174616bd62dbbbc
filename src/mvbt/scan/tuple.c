/*
 * tuple.c
 *	  Turning a leaf row back into an index tuple, for an index-only scan.
 */
#include "postgres.h"

#include "utils/memutils.h"

#include "core/row/row.h"
#include "mvbt/scan/scan.h"

/* A row has no more data than when packed, a range, and padding. */
#define TUPLE_ROOM                                                             \
	(ROW_MAX_PACKED_SIZE + 2 * PERIOD_RANGE_SIZE +                             \
	 (INDEX_MAX_KEYS + 6) * MAXIMUM_ALIGNOF)

static pg_attribute_always_inline Size
put_columns(const Scan *scan, const Row *row, int first, int end, Size at)
{
	for (int i = first; i < end; i++)
		if (!row_is_null(row, i))
			at = index_tuple_put(scan->tuple, at,
								 TUPLE_ROOM - MAXIMUM_ALIGNOF -
									 PERIOD_RANGE_SIZE,
								 &scan->mvbt.layout->leaf->columns[i],
								 row->values[i], scan->mvbt.index);
	return at;
}

/* Times, and ranges of them, are aligned to the size of one time. */
static inline Size
put_period(const TimeColumns *time, const Period *period, IndexTuple tuple,
		   Size at)
{
	int length = time_is_narrow(time) ? sizeof(int32) : sizeof(int64);

	if (period->flags & PERIOD_NULL)
		return at;
	if (!time->is_pair)
	{
		at = index_tuple_pad(tuple, at, TYPEALIGN(length, at));
		return at + VARSIZE(DatumGetPointer(
						period_to_range(time, period, (char *) tuple + at)));
	}
	for (int is_end = 0; is_end < 2; is_end++)
	{
		if (period->flags & (is_end ? PERIOD_NO_END : PERIOD_NO_START))
			continue;
		at = index_tuple_pad(tuple, at, TYPEALIGN(length, at));
		store_att_byval((char *) tuple + at,
						Int64GetDatum(is_end ? period->end : period->start),
						length);
		at += length;
	}
	return at;
}

/* A bit for each of the index's attributes that is null */
static inline uint64
null_attributes(const Layout *layout, const Row *row, const Period *period)
{
	uint64 keys = row->nulls & ((UINT64CONST(1) << layout->nkeys) - 1);
	uint64 included = row->nulls >> leaf_column(layout, LEAF_INCLUDED);
	uint64 time = (period->flags & PERIOD_NULL) != 0;

	if (layout->time.is_pair)
		time = ((period->flags & PERIOD_NO_START) != 0) |
			   ((period->flags & PERIOD_NO_END) != 0) << 1;
	return keys | (time | included << (1 + layout->time.is_pair))
					  << layout->nkeys;
}

/*
 * Form a row's index tuple, in the scan's own space.  The next call reuses it.
 */
IndexTuple
scan_form_tuple(Scan *scan, const Row *row)
{
	const Layout *layout = scan->mvbt.layout;
	Period period = row_period(layout, row);
	Size at;

	if (layout->time.is_mapped)
		period.flags = PERIOD_NULL | PERIOD_NO_START | PERIOD_NO_END;

	/* Nulls and data must agree even if damage has given a pair this flag. */
	if (layout->time.is_pair)
		period.flags &= ~PERIOD_NULL;
	if (scan->tuple == NULL)
		scan->tuple =
			MemoryContextAlloc(GetMemoryChunkContext(scan), TUPLE_ROOM);

	at = index_tuple_begin(scan->tuple, null_attributes(layout, row, &period));
	at = put_columns(scan, row, 0, layout->nkeys, at);
	at = put_period(&layout->time, &period, scan->tuple, at);
	at = put_columns(scan, row, leaf_column(layout, LEAF_INCLUDED),
					 layout->leaf->ncolumns, at);
	index_tuple_end(scan->tuple, at);
	return scan->tuple;
}
