/*
 * indextuple.h
 *	  Writing the tuple that an index-only scan returns.
 *
 * index_form_tuple would allocate each, and go over its values three times.  A
 * scan keeps one tuple, and writes it in one pass.  Each function returns the
 * offset at which the data then ends.
 */
#ifndef MVBT_CORE_ROW_INDEXTUPLE_H
#define MVBT_CORE_ROW_INDEXTUPLE_H

#include "access/itup.h"

#include "core/row/indexrow.h"
#include "core/storage/storage.h"

/* The mask has a bit for each of the index's attributes that is null. */
static inline Size
index_tuple_begin(IndexTuple tuple, uint64 nulls)
{
	tuple->t_info = INDEX_VAR_MASK | (nulls != 0 ? INDEX_NULL_MASK : 0);
	for (Size i = 0; nulls != 0 && i < sizeof(IndexAttributeBitMapData); i++)
		((bits8 *) (tuple + 1))[i] = (bits8) (~nulls >> 8 * i);
	return IndexInfoFindDataOffset(tuple->t_info);
}

/* Padding must be zeros, or it would be read as a short varlena. */
static inline Size
index_tuple_pad(IndexTuple tuple, Size at, Size aligned)
{
	memset((char *) tuple + at, 0, MAXIMUM_ALIGNOF);
	return aligned;
}

/* Add a value that isn't null.  Only damage makes it too long for the room. */
static pg_attribute_always_inline Size
index_tuple_put(IndexTuple tuple, Size at, Size room, const RowColumn *column,
				Datum value, Relation index)
{
	Size size =
		column->by_value ? (Size) column->length : value_size(column, value);

	require_rule(at + MAXIMUM_ALIGNOF + size <= room, index, InvalidBlockNumber,
				 "a row must be within the limit on its size");
	at = index_tuple_pad(tuple, at, value_align(column, at, value));
	if (column->by_value)
		store_att_byval((char *) tuple + at, value, column->length);
	else
		memcpy((char *) tuple + at, DatumGetPointer(value), size);
	return at + size;
}

static inline void
index_tuple_end(IndexTuple tuple, Size at)
{
	tuple->t_info = (tuple->t_info & ~INDEX_SIZE_MASK) | MAXALIGN(at);
}

#endif /* MVBT_CORE_ROW_INDEXTUPLE_H */
