/*
 * columnwrite.c
 *	  Measuring how many rows fit a page, and writing them to its image by
 *	  column.
 */
#include "postgres.h"

#include "port/pg_bitutils.h"

#include "core/row/column.h"

#define OFFSET_BITS pg_leftmost_one_pos32(BLCKSZ)

/* Codes that a filtered column spends on its extremes */
#define EXTREME_CODES 4

static bool
is_extreme(const ColumnCoding *coding, int64 value)
{
	return value <= coding->extremes[1] || value >= coding->extremes[2];
}

/* Keep the two least distinct values seen; both the same if there is one. */
static void
note_least(int64 *least, int64 value)
{
	if (value < least[0])
	{
		least[1] = least[0];
		least[0] = value;
	}
	else if (value > least[0] && (value < least[1] || least[1] == least[0]))
		least[1] = value;
}

/* The greatest divisor of the gaps between values that aren't extremes */
static uint64
common_step(const ColumnCoding *coding, const RowType *type, int column,
			const Row *rows, Size nrows)
{
	uint64 step = 0;
	int64 origin = coding->extremes[1];

	for (Size i = 0; i < nrows && step != 1; i++)
	{
		int64 value = row_int(row_at(type, rows, i), column);
		uint64 gap = (uint64) Max(value, origin) - (uint64) Min(value, origin);

		if (is_extreme(coding, value))
			continue;
		if (is_extreme(coding, origin))
			gap = 0;
		origin = value;
		while (gap != 0)
		{
			uint64 rest = step % gap;

			step = gap;
			gap = rest;
		}
	}
	return Max(step, 1);
}

/*
 * Choose how to filter an integer column without nulls, on any page that holds
 * some of an array of rows.
 */
ColumnCoding
column_choose_filter(const RowType *type, int column, const Row *rows,
					 Size nrows)
{
	int64 first = nrows > 0 ? row_int(rows, column) : 0;
	int64 least[2] = {first, first};
	int64 greatest[2] = {~first, ~first}; /* complemented, to reverse them */
	ColumnCoding coding = {.filtered = true};

	Assert(type->columns[column].by_value);
	for (Size i = 1; i < nrows; i++)
	{
		int64 value = row_int(row_at(type, rows, i), column);

		note_least(least, value);
		note_least(greatest, ~value);
	}
	coding.extremes[0] = least[0];
	coding.extremes[1] = least[1];
	coding.extremes[2] = Max(~greatest[1], least[1]);
	coding.extremes[3] = ~greatest[0];
	coding.step = common_step(&coding, type, column, rows, nrows);
	return coding;
}

/* Make an empty fit.  The codings, one for each column, must outlive it. */
ColumnFit *
fit_create(const RowType *type, const ColumnCoding *codings)
{
	ColumnFit *fit = palloc(offsetof(ColumnFit, extents) +
							type->ncolumns * sizeof(ColumnExtent));

	fit->type = type;
	fit->codings = codings;
	fit_reset(fit);
	return fit;
}

/* Empty a fit, for the next page. */
void
fit_reset(ColumnFit *fit)
{
	fit->nrows = 0;
	fit->row_bits = 0;
	fit->other_bytes = 0;
	for (int i = 0; i < fit->type->ncolumns; i++)
	{
		ColumnExtent *extent = &fit->extents[i];

		*extent = (ColumnExtent){.min = PG_INT64_MAX, .max = PG_INT64_MIN};
		if (!fit->type->columns[i].by_value)
			extent->bits = OFFSET_BITS;
		if (fit->codings[i].filtered)
		{
			extent->bits = PLANE_BITS;
			fit->other_bytes += offsetof(ColumnFilter, plane) + MAXIMUM_ALIGNOF;
		}
		fit->row_bits += extent->bits;

		/* Codes and the null bitmap each end with a part of a byte. */
		fit->other_bytes += sizeof(ColumnHeader) + 2;
	}
}

static uint64
top_code(const ColumnCoding *coding, const ColumnExtent *extent)
{
	uint64 span = extent->min <= extent->max
					  ? (uint64) extent->max - (uint64) extent->min
					  : 0;

	return coding->filtered ? span / coding->step + EXTREME_CODES : span;
}

/* Give a column the bits that its extent has come to need. */
static void
widen(ColumnFit *fit, int column)
{
	const ColumnCoding *coding = &fit->codings[column];
	ColumnExtent *extent = &fit->extents[column];
	int bits = pg_leftmost_one_pos64(top_code(coding, extent)) + 1;
	uint128 room;

	if (coding->filtered)
		bits = Max(bits, PLANE_BITS);
	else if (bits > 56)
		bits = 64;
	room = ((uint128) 1 << bits) - 1;
	if (coding->filtered)
		room = (room - EXTREME_CODES) * coding->step;

	fit->row_bits += bits - extent->bits;
	extent->bits = bits;
	extent->room = (uint64) Min(room, PG_UINT64_MAX);
}

static bool
shares_value(const Row *row, const Row *other, int column)
{
	return other != NULL && other->values[column] == row->values[column];
}

static pg_noinline void
fit_column(ColumnFit *fit, int i, const Row *row, const Row *before,
		   const Row *after)
{
	const RowColumn *column = &fit->type->columns[i];
	ColumnExtent *extent = &fit->extents[i];
	int64 value = row_int(row, i);

	if (row_is_null(row, i))
	{
		fit->row_bits += !extent->has_nulls;
		extent->has_nulls = true;
	}
	else if (!column->by_value)
	{
		if (!shares_value(row, before, i) && !shares_value(row, after, i))
			fit->other_bytes += value_size(column, row->values[i]) +
								value_align(column, 1, row->values[i]) - 1;
	}
	else if (!fit->codings[i].filtered || !is_extreme(&fit->codings[i], value))
	{
		extent->min = Min(extent->min, value);
		extent->max = Max(extent->max, value);
		if ((uint64) extent->max - (uint64) extent->min > extent->room)
			widen(fit, i);
	}
}

/* Count a row in, given the rows between which it would be stored, or NULL. */
void
fit_add(ColumnFit *fit, const Row *row, const Row *before, const Row *after)
{
	int ncolumns = fit->type->ncolumns;

	/* The extent of a column that is passed by reference holds no value. */
	fit->nrows++;
	for (int i = 0; i < ncolumns; i++)
		if (row_int(row, i) < fit->extents[i].min ||
			row_int(row, i) > fit->extents[i].max || row_is_null(row, i))
			fit_column(fit, i, row, before, after);
}

static Size
write_nulls(const ColumnFit *fit, const Row *const *rows, int column, Page page,
			Size offset)
{
	for (int i = 0; i < fit->nrows; i++)
		if (row_is_null(rows[i], column))
			((uint8 *) page)[offset + i / 8] |= 1 << i % 8;
	return offset + (fit->nrows + 7) / 8;
}

static Size
write_references(const ColumnFit *fit, const Row *const *rows, int column,
				 Page page, Size offset, uint64 *codes)
{
	const RowColumn *info = &fit->type->columns[column];

	for (int i = 0; i < fit->nrows; i++)
	{
		Datum value = rows[i]->values[column];

		if (row_is_null(rows[i], column))
			codes[i] = 0;
		else if (i > 0 && shares_value(rows[i], rows[i - 1], column))
			codes[i] = codes[i - 1];
		else
		{
			codes[i] = value_align(info, offset, value);
			offset = codes[i] + value_size(info, value);
			memcpy(page + codes[i], DatumGetPointer(value), offset - codes[i]);
		}
	}
	return offset;
}

static Size
write_filter(const ColumnFit *fit, const Row *const *rows, int column,
			 Page page, ColumnHeader *header, uint64 *codes)
{
	const ColumnCoding *coding = &fit->codings[column];
	ColumnFilter *filter = (ColumnFilter *) (page + header->filter);

	header->bits -= PLANE_BITS;
	filter->step = coding->step;
	filter->top = top_code(coding, &fit->extents[column]);
	memcpy(filter->extremes, coding->extremes, sizeof(filter->extremes));
	for (int i = 0; i < fit->nrows; i++)
	{
		uint64 code =
			filter_code(filter, header->base, row_int(rows[i], column));

		filter->plane[i] = (uint16) (code >> header->bits);
		codes[i] = code & ((UINT64CONST(1) << header->bits) - 1);
	}
	return (char *) &filter->plane[fit->nrows] - page;
}

static Size
write_codes(const uint64 *codes, int count, int bits, Page page, Size offset)
{
	uint64 pending = 0;
	int npending = 0;

	for (int i = 0; i < count && bits > 0; i++)
	{
		uint64 word = pending | codes[i] << npending;
		uint64 bytes = little_endian64(word);
		int nbytes = (npending + bits) / 8;

		memcpy(page + offset, &bytes, sizeof(bytes));
		offset += nbytes;
		pending = nbytes == 8 ? 0 : word >> 8 * nbytes;
		npending = (npending + bits) % 8;
	}
	return offset + (npending > 0);
}

/*
 * Write the rows of a fit, in their final order, at an aligned offset of a
 * zeroed page.  They must end by COLUMNS_END.  Returns where they do end.
 */
Size
columns_write(const ColumnFit *fit, const Row *const *rows, Page page,
			  Size offset)
{
	ColumnHeader *headers = (ColumnHeader *) (page + offset);
	uint64 codes[COLUMNS_MAX_ROWS];

	Assert(offset == MAXALIGN(offset));
	if (offset + fit_size(fit) > COLUMNS_END || fit->nrows > COLUMNS_MAX_ROWS)
		elog(ERROR, "columns do not fit their page");
	offset += fit->type->ncolumns * sizeof(ColumnHeader);

	for (int i = 0; i < fit->type->ncolumns; i++)
	{
		const ColumnExtent *extent = &fit->extents[i];
		ColumnHeader *header = &headers[i];

		header->bits = extent->bits;
		header->base = extent->min <= extent->max ? extent->min : 0;
		if (extent->has_nulls)
		{
			header->nulls = offset;
			offset = write_nulls(fit, rows, i, page, offset);
		}
		if (fit->codings[i].filtered)
		{
			header->filter = MAXALIGN(offset);
			offset = write_filter(fit, rows, i, page, header, codes);
		}
		else if (!fit->type->columns[i].by_value)
			offset = write_references(fit, rows, i, page, offset, codes);
		else
			for (int j = 0; j < fit->nrows; j++)
				codes[j] = row_is_null(rows[j], i)
							   ? 0
							   : rows[j]->values[i] - (uint64) header->base;
		header->codes = offset;
		offset = write_codes(codes, fit->nrows, header->bits, page, offset);
	}
	return offset;
}
