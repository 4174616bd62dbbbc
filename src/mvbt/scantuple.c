/*
 * scantuple.c
 *	  Index tuples for an index-only scan.
 *
 * index_form_tuple would allocate each, and go over its values three times.
 * We keep one tuple, and write it in one pass.
 */
#include "postgres.h"

#include "access/itup.h"
#include "utils/memutils.h"

#include "mvbt/scan.h"

/* A row has no more data than when packed, a range, and padding. */
#define TUPLE_ROOM                                                             \
	(ROW_MAX_PACKED_SIZE + 2 * PERIOD_RANGE_SIZE +                             \
	 (INDEX_MAX_KEYS + 6) * MAXIMUM_ALIGNOF)

/* Padding must be zeros, or it would be read as a short varlena. */
static inline Size
pad(char *tuple, Size at, Size aligned)
{
	memset(tuple + at, 0, MAXIMUM_ALIGNOF);
	return aligned;
}

static pg_attribute_always_inline Size
put_columns(const Scan *scan, const Row *row, int first, int end, Size at)
{
	char *tuple = (char *) scan->tuple;

	for (int i = first; i < end; i++)
	{
		const RowColumn *column = &scan->mvbt.layout->leaf->columns[i];
		Datum value = row->values[i];
		Size size;

		if (row_is_null(row, i))
			continue;
		size = column->by_value ? (Size) column->length
								: value_size(column, value);
		require_rule(at + size + 2 * MAXIMUM_ALIGNOF + PERIOD_RANGE_SIZE <=
						 TUPLE_ROOM,
					 scan->mvbt.index, InvalidBlockNumber,
					 "a row must be within the limit on its size");
		at = pad(tuple, at, value_align(column, at, value));
		if (column->by_value)
			store_att_byval(tuple + at, value, column->length);
		else
			memcpy(tuple + at, DatumGetPointer(value), size);
		at += size;
	}
	return at;
}

/* Times, and ranges of them, are aligned to the size of one time. */
static inline Size
put_period(const TimeColumns *time, const Period *period, char *tuple, Size at)
{
	int length = time_is_narrow(time) ? sizeof(int32) : sizeof(int64);

	if (period->flags & PERIOD_NULL)
		return at;
	if (!time->is_pair)
	{
		at = pad(tuple, at, TYPEALIGN(length, at));
		return at + VARSIZE(DatumGetPointer(
						period_to_range(time, period, tuple + at)));
	}
	for (int is_end = 0; is_end < 2; is_end++)
	{
		if (period->flags & (is_end ? PERIOD_NO_END : PERIOD_NO_START))
			continue;
		at = pad(tuple, at, TYPEALIGN(length, at));
		store_att_byval(tuple + at,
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

IndexTuple
scan_form_tuple(Scan *scan, const Row *row)
{
	const Layout *layout = scan->mvbt.layout;
	Period period = row_period(layout, row);
	uint64 nulls;
	uint16 info;
	Size at;

	/*
	 * Only damage could give a pair this flag; nulls and data must agree even
	 * so.
	 */
	if (layout->time.is_pair)
		period.flags &= ~PERIOD_NULL;
	nulls = null_attributes(layout, row, &period);
	info = INDEX_VAR_MASK | (nulls != 0 ? INDEX_NULL_MASK : 0);
	if (scan->tuple == NULL)
		scan->tuple =
			MemoryContextAlloc(GetMemoryChunkContext(scan), TUPLE_ROOM);
	for (Size i = 0; nulls != 0 && i < sizeof(IndexAttributeBitMapData); i++)
		((bits8 *) (scan->tuple + 1))[i] = (bits8) (~nulls >> 8 * i);

	at =
		put_columns(scan, row, 0, layout->nkeys, IndexInfoFindDataOffset(info));
	at = put_period(&layout->time, &period, (char *) scan->tuple, at);
	at = put_columns(scan, row, leaf_column(layout, LEAF_INCLUDED),
					 layout->leaf->ncolumns, at);
	scan->tuple->t_info = info | MAXALIGN(at);
	return scan->tuple;
}
