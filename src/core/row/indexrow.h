/*
 * indexrow.h
 *	  Index rows in memory, their order, and their packed form.
 */
#ifndef MVBT_CORE_ROW_INDEXROW_H
#define MVBT_CORE_ROW_INDEXROW_H

#include "access/tupmacs.h"
#include "utils/relcache.h"
#include "utils/sortsupport.h"

#include "core/compat.h"

/* Columns from the 65th on can't be null. */
#define ROW_MAX_COLUMNS (2 * INDEX_MAX_KEYS + 4)

/* Three packed rows and their overhead fit a page. */
#define ROW_MAX_PACKED_SIZE MAXALIGN_DOWN((BLCKSZ - 128) / 3)

/* How a column is stored and compared */
typedef struct RowColumn
{
	Oid type;
	Oid collation;
	int16 length; /* -1 for a varlena */
	bool by_value;
	char align;
	bool packable;	   /* the type's functions take a short header */
	bool compressible; /* by the column's storage mode, which may change */
	char compression;

	/* The rest is set if the column can be compared. */
	bool ordinal; /* values order as signed integers do */
	bool descending;
	bool nulls_first;
	Oid family;		  /* the index's operator family, */
	Oid input_type;	  /* and the type that its class is declared for */
	bool converts;	  /* ordinal_span may compare it with other types */
	bool may_fail;	  /* comparing some values may raise an error */
	Oid less_than;	  /* the class's, whatever the operator's name */
	SortSupport sort; /* always ascending; NULL for an ordinal */
} RowColumn;

/* What a TupleDesc is to a tuple */
typedef struct RowType
{
	int ncolumns;
	int nsort;			 /* rows are ordered by this many leading columns */
	bool has_references; /* is any column passed by reference? */
	RowColumn columns[FLEXIBLE_ARRAY_MEMBER];
} RowType;

/*
 * A row in memory: the values of a RowType's columns, and a bit for each null.
 *
 * A value passed by value is sign-extended, so that it can be coded as an
 * int64.  Others are never out of line, but may be compressed.  A null is 0.
 */
typedef struct Row
{
	uint64 nulls;
	Datum values[FLEXIBLE_ARRAY_MEMBER];
} Row;

/* The values of an ordinal column from low to high; none if low > high */
typedef struct Span
{
	int64 low;
	int64 high;
} Span;

#define ENDLESS_SPAN ((Span){PG_INT64_MIN, PG_INT64_MAX})

static inline bool
spans_meet(Span a, Span b)
{
	return Max(a.low, b.low) <= Min(a.high, b.high);
}

static inline bool
span_holds(Span outer, Span inner)
{
	return outer.low <= inner.low && inner.high <= outer.high;
}

/* Room for any row */
typedef union RowSpace
{
	Row row;
	Datum cells[1 + ROW_MAX_COLUMNS];
} RowSpace;

/* The bytes of a Row, without what it points to */
static inline Size
row_size(const RowType *type)
{
	return offsetof(Row, values) + type->ncolumns * sizeof(Datum);
}

/* The i'th of an array of rows */
static inline Row *
row_at(const RowType *type, const Row *rows, Size i)
{
	return (Row *) ((const char *) rows + i * row_size(type));
}

static inline bool
row_is_null(const Row *row, int column)
{
	return column < 64 && (row->nulls >> column & 1) != 0;
}

/* For filling a row whose null mask was cleared */
static inline void
row_set(Row *row, int column, Datum value, bool is_null)
{
	Assert(column < 64 || !is_null);
	row->values[column] = is_null ? (Datum) 0 : value;
	if (is_null)
		row->nulls |= UINT64CONST(1) << column;
}

static inline int64
row_int(const Row *row, int column)
{
	return (int64) row->values[column];
}

/* Bytes in a value that is passed by reference */
static inline Size
value_size(const RowColumn *column, Datum value)
{
	return column->length > 0 ? (Size) column->length
							  : VARSIZE_ANY(DatumGetPointer(value));
}

/* Where such a value may begin, at or after an offset */
static inline Size
value_align(const RowColumn *column, Size offset, Datum value)
{
	return att_align_datum(offset, column->align, column->length, value);
}

/* Do two values have the same bytes? */
static inline bool
values_identical(const RowColumn *column, Datum a, Datum b)
{
	Size size;

	if (a == b || column->by_value)
		return a == b;
	size = value_size(column, a);
	return size == value_size(column, b) &&
		   memcmp(DatumGetPointer(a), DatumGetPointer(b), size) == 0;
}

/* Ascending order of two values that aren't null */
static inline int
value_compare(const RowColumn *column, Datum a, Datum b)
{
	if (column->ordinal)
		return ((int64) a > (int64) b) - ((int64) a < (int64) b);
	return a == b ? 0 : column->sort->comparator(a, b, column->sort);
}

/* The index's order of a's column i and b's column j, which are alike */
static inline int
cell_compare(const RowColumn *column, const Row *a, int i, const Row *b, int j)
{
	int a_null = row_is_null(a, i);
	int b_null = row_is_null(b, j);

	if (a_null | b_null)
		return column->nulls_first ? b_null - a_null : a_null - b_null;
	return column->descending
			   ? value_compare(column, b->values[j], a->values[i])
			   : value_compare(column, a->values[i], b->values[j]);
}

/* The index's order of two rows, by their first columns */
static inline int
row_compare(const RowType *type, int ncolumns, const Row *a, const Row *b)
{
	for (int i = 0; i < ncolumns; i++)
	{
		int order = cell_compare(&type->columns[i], a, i, b, i);

		if (order != 0)
			return order;
	}
	return 0;
}

/* A bit of a packed row's size, which is free for whoever stores the row */
#define PACKED_ROW_MARK 0x8000

/* The most bytes of a packed row that packed_first_ordinal reads */
#define PACKED_FIRST_BYTES (sizeof(uint16) + sizeof(uint64) + sizeof(Datum))

static inline Size
packed_null_bytes(const RowType *type)
{
	return (Min(type->ncolumns, 64) + 7) / 8;
}

static inline Datum
packed_integer(const char *from, int length)
{
	int64 eight;
	int32 four;
	int16 two;

	if (length == 8)
		return (memcpy(&eight, from, 8), (Datum) eight);
	if (length == 4)
		return (memcpy(&four, from, 4), (Datum) (int64) four);
	if (length == 2)
		return (memcpy(&two, from, 2), (Datum) (int64) two);
	return (Datum) ((int64) ((uint64) (uint8) *from << 56) >> 56);
}

/* Read a packed row's first column, an ordinal; false if it is null. */
static inline bool
packed_first_ordinal(const RowType *type, const char *from, int64 *value)
{
	*value =
		(int64) packed_integer(from + sizeof(uint16) + packed_null_bytes(type),
							   type->columns[0].length);
	return (from[sizeof(uint16)] & 1) == 0;
}

/* rowtype.c */
extern bool row_type_had_other_order(const RowType *type);
extern RowType *rowtype_create(int max_columns);
extern void rowtype_add(RowType *type, const RowColumn *column);
extern void rowtype_add_integer(RowType *type, Oid integer_type);
extern void rowtype_add_attribute(RowType *type, Relation index, int attribute);
extern Oid column_sort_operator(const RowColumn *column);
extern void **index_cache_slot(Relation index);

/* indexrow.c */
extern void row_set_input(const RowType *type, Row *row, int column,
						  Datum value, bool is_null);
extern void require_comparable(const RowType *type, int nkeys,
							   const Datum *values, const bool *is_null);
extern Size row_copy(const RowType *type, Row *to, const Row *from,
					 const Row *neighbour, MemoryContext context);
extern int dictionary_order(const RowType *type, int column, Datum a, Datum b,
							bool *twins);
extern Size row_packed_size(const RowType *type, const Row *row);
extern void row_check_size(const RowType *type, const Row *row, Relation index);
extern void row_check_limit(const RowType *type, const Row *row, Size limit,
							Relation index);
extern Size row_pack(const RowType *type, const Row *row, char *to);
extern bool row_unpack(const RowType *type, int ncolumns, const char *from,
					   const char *limit, Row *row);
extern bool value_fits(const RowColumn *column, const char *value,
					   const char *limit);

#endif /* MVBT_CORE_ROW_INDEXROW_H */
