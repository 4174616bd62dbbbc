/*
 * column.h
 *	  Rows stored a column at a time, each coded against the page's own base.
 *
 * A value becomes a code of as few bits as the page needs: an integer less the
 * page's least, or the offset of a value that is passed by reference.
 * Neighbours that point to the same value share it.
 *
 * A column of times can be "filtered".  Its codes count in steps, such as whole
 * seconds, and its two least and two greatest values get codes of their own,
 * so that open ends and 9999-12-31 don't widen it.  The top 16 bits of each
 * code are kept in an array apart, the plane, for search/vector.c.
 *
 * To write a page, count rows into a ColumnFit until it is full, and call
 * columns_write.  To read one, begin with columns_open.
 */
#ifndef MVBT_CORE_ROW_COLUMN_H
#define MVBT_CORE_ROW_COLUMN_H

#include "port/pg_bswap.h"

#include "core/row/indexrow.h"
#include "core/storage/storage.h"

#define COLUMNS_MAX_ROWS 2048
#define COLUMNS_MASK_WORDS (COLUMNS_MAX_ROWS / 32)

/* Readers load whole words and vectors, and so may look this far past data. */
#define COLUMNS_END (BLCKSZ - 64)

#define PLANE_BITS 16

/* On the page, one for each column.  Offsets count from the page's start. */
typedef struct ColumnHeader
{
	int64 base;
	uint16 codes;  /* bit-packed codes, less their top if there is a plane */
	uint16 nulls;  /* a bitmap, or 0 */
	uint16 filter; /* a ColumnFilter, or 0 */
	uint8 bits;	   /* in each packed code */
	uint8 unused;
} ColumnHeader;

/* On the page, for a filtered column */
typedef struct ColumnFilter
{
	uint64 step;
	uint64 top;		   /* the greatest code */
	int64 extremes[4]; /* the values of codes 0, 1, top - 1 and top */
	uint16 plane[FLEXIBLE_ARRAY_MEMBER];
} ColumnFilter;

/* How to code a column, for any of the rows that it was chosen from */
typedef struct ColumnCoding
{
	bool filtered;
	uint64 step;
	int64 extremes[4];
} ColumnCoding;

/* What the rows of a fit need in one column */
typedef struct ColumnExtent
{
	int64 min; /* of the values that aren't extremes */
	int64 max;
	uint64 room; /* how far apart these may be without another bit */
	int bits;
	bool has_nulls;
} ColumnExtent;

/* The space that a growing set of rows would take */
typedef struct ColumnFit
{
	const RowType *type;
	const ColumnCoding *codings;
	int nrows;
	int row_bits;
	Size other_bytes;
	ColumnExtent extents[FLEXIBLE_ARRAY_MEMBER];
} ColumnFit;

/* columnwrite.c */
extern ColumnCoding column_choose_filter(const RowType *type, int column,
										 const Row *rows, Size nrows);
extern ColumnFit *fit_create(const RowType *type, const ColumnCoding *codings);
extern void fit_reset(ColumnFit *fit);
extern void fit_add(ColumnFit *fit, const Row *row, const Row *before,
					const Row *after);
extern Size columns_write(const ColumnFit *fit, const Row *const *rows,
						  Page page, Size offset);

/* An upper limit on what columns_write will need */
static inline Size
fit_size(const ColumnFit *fit)
{
	return fit->other_bytes + (Size) fit->nrows * fit->row_bits / 8;
}

/* Columns on a page whose headers have been checked */
typedef struct Columns
{
	const RowType *type;
	const char *page;
	const ColumnHeader *headers;
	int nrows;
	Relation index;
	BlockNumber block;
} Columns;

/* columnread.c */
extern void columns_open(Columns *columns, const RowType *type, Relation index,
						 BlockNumber block, const char *page, Size offset,
						 int nrows);
extern void columns_prefetch(const Columns *columns, int low, int high);
extern Datum column_reference(const Columns *columns, int column, int row);
extern void columns_get_rows(const Columns *columns, const uint16 *positions,
							 int count, Row *rows);
extern uint64 filter_code(const ColumnFilter *filter, int64 base, int64 value);

#ifdef WORDS_BIGENDIAN
#define little_endian64(word) pg_bswap64(word)
#else
#define little_endian64(word) (word)
#endif

/* A row's code.  It has at most 56 bits, or else 64, so one load holds it. */
static inline uint64
unpack_code(const char *codes, int bits, int row)
{
	uint32 bit = (uint32) row * bits;
	uint64 word;

	memcpy(&word, codes + bit / 8, sizeof(word));
	word = little_endian64(word);
	return bits == 64 ? word
					  : (word >> bit % 8) & ((UINT64CONST(1) << bits) - 1);
}

/* A column that is passed by value.  A loop can keep this in registers. */
typedef struct IntColumn
{
	const char *codes;
	const ColumnFilter *filter;
	int64 base;
	int bits;
} IntColumn;

static inline IntColumn
int_column(const Columns *columns, int column)
{
	const ColumnHeader *header = &columns->headers[column];

	return (IntColumn){
		columns->page + header->codes,
		header->filter == 0
			? NULL
			: (const ColumnFilter *) (columns->page + header->filter),
		header->base, header->bits};
}

/* The value in a row; anything if it is null */
static inline int64
int_column_get(IntColumn column, int row)
{
	const ColumnFilter *filter = column.filter;
	uint64 code = unpack_code(column.codes, column.bits, row);

	if (filter == NULL)
		return (int64) (column.base + code);
	code |= (uint64) filter->plane[row] << column.bits;
	if (code < 2)
		return filter->extremes[code];
	if (code >= filter->top - 1)
		return filter->extremes[code == filter->top - 1 ? 2 : 3];
	return (int64) (column.base + (code - 2) * filter->step);
}

static inline int64
column_int(const Columns *columns, int column, int row)
{
	return int_column_get(int_column(columns, column), row);
}

static inline bool
column_is_null(const Columns *columns, int column, int row)
{
	uint16 nulls = columns->headers[column].nulls;

	return nulls != 0 && (columns->page[nulls + row / 8] >> row % 8 & 1) != 0;
}

/* Fill some of a row's columns.  Values may point into the page. */
static inline void
columns_get(const Columns *columns, int row, int first, int end, Row *to)
{
	to->nulls = 0;
	for (int i = first; i < end; i++)
	{
		if (column_is_null(columns, i, row))
			row_set(to, i, 0, true);
		else if (columns->type->columns[i].by_value)
			to->values[i] = (Datum) column_int(columns, i, row);
		else
			to->values[i] = column_reference(columns, i, row);
	}
}

#endif /* MVBT_CORE_ROW_COLUMN_H */
