/*
 * indexrow.c
 *	  Filling, copying and packing rows.
 *
 * A packed row is its size in two bytes, a bit a column for nulls, and the
 * values that aren't null.  Only values passed by reference are aligned, so a
 * row that has any must begin at a maximally aligned address.
 */
#include "postgres.h"

#include "access/detoast.h"
#include "access/heaptoast.h"
#include "access/toast_internals.h"
#include "utils/memutils.h"

#include "core/row/indexrow.h"

static Datum
sign_extend(Datum value, int length)
{
	int shift = 64 - 8 * length;

	return (Datum) ((int64) (value << shift) >> shift);
}

/* Bring a varlena in line, and into the smallest form that its type allows. */
static Datum
shrink_varlena(const RowColumn *column, Datum value)
{
	struct varlena *data = (struct varlena *) DatumGetPointer(value);

	if (VARATT_IS_EXTERNAL(data))
		data = detoast_external_attr(data);
	if (VARATT_IS_EXTENDED(data) || !column->packable)
		return PointerGetDatum(data);

	if (VARATT_CAN_MAKE_SHORT(data))
	{
		Size size = VARATT_CONVERTED_SHORT_SIZE(data);
		char *brief = palloc(size);

		SET_VARSIZE_SHORT(brief, size);
		memcpy(brief + VARHDRSZ_SHORT, VARDATA(data), size - VARHDRSZ_SHORT);
		return PointerGetDatum(brief);
	}
	if (VARSIZE(data) > TOAST_INDEX_TARGET && column->compressible)
	{
		Datum packed =
			toast_compress_datum(PointerGetDatum(data), column->compression);

		if (DatumGetPointer(packed) != NULL)
			return packed;
	}
	return PointerGetDatum(data);
}

/*
 * Set a column to a value from the executor, in the form that a Row requires.
 * May allocate in the current context.
 */
void
row_set_input(const RowType *type, Row *row, int column, Datum value,
			  bool is_null)
{
	const RowColumn *info = &type->columns[column];

	if (!is_null && info->by_value)
		value = sign_extend(value, info->length);
	else if (!is_null && info->length == -1)
		value = shrink_varlena(info, value);
	row_set(row, column, value, is_null);
}

/*
 * Compare each of the executor's keys with itself, where that can fail.  It is
 * for a tree that stores a row before it sorts it: if VACUUM were the first to
 * meet the error, the table could not be vacuumed again.
 */
void
require_comparable(const RowType *type, int nkeys, const Datum *values,
				   const bool *is_null)
{
	for (int i = 0; i < nkeys; i++)
		if (type->columns[i].may_fail && !is_null[i])
			type->columns[i].sort->comparator(values[i], values[i],
											  type->columns[i].sort);
}

/*
 * Copy a row and what it points to.  A value with the same bytes as in the
 * neighbour, if there is one, is shared with it.  Returns the bytes allocated.
 */
Size
row_copy(const RowType *type, Row *to, const Row *from, const Row *neighbour,
		 MemoryContext context)
{
	Size allocated = 0;

	memcpy(to, from, row_size(type));
	for (int i = 0; type->has_references && i < type->ncolumns; i++)
	{
		const RowColumn *column = &type->columns[i];
		Size size;
		char *copy;

		if (column->by_value || row_is_null(from, i))
			continue;
		size = value_size(column, from->values[i]);
		if (neighbour && !row_is_null(neighbour, i) &&
			values_identical(column, neighbour->values[i], from->values[i]))
		{
			to->values[i] = neighbour->values[i];
			continue;
		}
		copy = MemoryContextAlloc(context, size);
		to->values[i] = PointerGetDatum(
			memcpy(copy, DatumGetPointer(from->values[i]), size));
		allocated += GetMemoryChunkSpace(copy);
	}
	return allocated;
}

/*
 * A total order of a column's values that aren't null: the index's, and by
 * bytes where that has them equal or doesn't sort the column.  Sets *twins if
 * it meets two that are equal in the index but differ in their bytes.
 */
int
dictionary_order(const RowType *type, int column, Datum a, Datum b, bool *twins)
{
	const RowColumn *info = &type->columns[column];

	if (values_identical(info, a, b))
		return 0;
	if (column < type->nsort)
	{
		int order = info->descending ? value_compare(info, b, a)
									 : value_compare(info, a, b);

		if (order != 0)
			return order;
		*twins = true;
	}
	if (info->by_value)
		return a < b ? -1 : 1;
	if (value_size(info, a) != value_size(info, b))
		return value_size(info, a) < value_size(info, b) ? -1 : 1;
	return memcmp(DatumGetPointer(a), DatumGetPointer(b), value_size(info, a));
}

static Size
pad_row(const RowType *type, Size size)
{
	return type->has_references ? MAXALIGN(size) : size;
}

/* The bytes that row_pack writes */
Size
row_packed_size(const RowType *type, const Row *row)
{
	Size size = sizeof(uint16) + packed_null_bytes(type);

	for (int i = 0; i < type->ncolumns; i++)
	{
		const RowColumn *column = &type->columns[i];

		if (row_is_null(row, i))
			continue;
		if (column->by_value)
			size += column->length;
		else
			size = value_align(column, size, row->values[i]) +
				   value_size(column, row->values[i]);
	}
	return pad_row(type, size);
}

/* Raise the user's error for a row that is longer than ROW_MAX_PACKED_SIZE. */
void
row_check_size(const RowType *type, const Row *row, Relation index)
{
	row_check_limit(type, row, ROW_MAX_PACKED_SIZE, index);
}

/* The same for another limit.  A row with no references is never too long. */
void
row_check_limit(const RowType *type, const Row *row, Size limit, Relation index)
{
	Size size = type->has_references ? row_packed_size(type, row) : 0;

	if (size > limit)
		ereport(ERROR,
				(errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED),
				 errmsg("index row size %zu exceeds maximum %zu for index "
						"\"%s\"",
						size, limit, RelationGetRelationName(index)),
				 errhint("Index a hash of the long value, such as md5(value), "
						 "or leave it out of INCLUDE.")));
}

static inline void
store_integer(char *to, Datum value, int length)
{
	int32 four = (int32) value;
	int16 two = (int16) value;

	if (length == 8)
		memcpy(to, &value, 8);
	else if (length == 4)
		memcpy(to, &four, 4);
	else if (length == 2)
		memcpy(to, &two, 2);
	else
		*to = (char) value;
}

/* Write a row in its packed form, and return row_packed_size. */
Size
row_pack(const RowType *type, const Row *row, char *to)
{
	Size size = row_packed_size(type, row);
	Size at = sizeof(uint16);

	memset(to, 0, size);
	store_integer(to, size, sizeof(uint16));
	for (Size i = 0; i < packed_null_bytes(type); i++)
		to[at++] = (char) (row->nulls >> 8 * i);

	for (int i = 0; i < type->ncolumns; i++)
	{
		const RowColumn *column = &type->columns[i];
		Datum value = row->values[i];

		if (row_is_null(row, i))
			continue;
		if (column->by_value)
		{
			store_integer(to + at, value, column->length);
			at += column->length;
			continue;
		}
		at = value_align(column, at, value);
		memcpy(to + at, DatumGetPointer(value), value_size(column, value));
		at += value_size(column, value);
	}
	return size;
}

/* Is this a whole value, in line and aligned, that ends by the limit? */
bool
value_fits(const RowColumn *column, const char *value, const char *limit)
{
	if (value >= limit)
		return false;
	if (column->length == -1 && VARATT_IS_SHORT(value))
		return !VARATT_IS_EXTERNAL(value) && column->packable &&
			   VARSIZE_SHORT(value) <= limit - value;
	if (att_align_nominal((uintptr_t) value, column->align) !=
		(uintptr_t) value)
		return false;
	if (column->length > 0)
		return column->length <= limit - value;
	return VARHDRSZ <= limit - value && VARSIZE(value) <= limit - value &&
		   VARSIZE(value) >=
			   (VARATT_IS_COMPRESSED(value) ? VARHDRSZ_COMPRESSED : VARHDRSZ);
}

/*
 * Read the first columns of a packed row; values point into it.  Returns false
 * if the bytes before the limit are not such a row.
 */
bool
row_unpack(const RowType *type, int ncolumns, const char *from,
		   const char *limit, Row *row)
{
	Size room = from < limit ? limit - from : 0;
	Size at = sizeof(uint16) + packed_null_bytes(type);

	if (at > room)
		return false;
	row->nulls = 0;
	for (Size i = 0; i < packed_null_bytes(type); i++)
		row->nulls |= (uint64) (uint8) from[sizeof(uint16) + i] << 8 * i;

	for (int i = 0; i < ncolumns; i++)
	{
		const RowColumn *column = &type->columns[i];

		if (row_is_null(row, i))
			row->values[i] = 0;
		else if (column->by_value)
		{
			if (at + column->length > room)
				return false;
			row->values[i] = packed_integer(from + at, column->length);
			at += column->length;
		}
		else
		{
			if (at >= room)
				return false;
			at =
				att_align_pointer(at, column->align, column->length, from + at);
			if (!value_fits(column, from + at, limit))
				return false;
			row->values[i] = PointerGetDatum(from + at);
			at += value_size(column, row->values[i]);
		}
	}
	return true;
}
