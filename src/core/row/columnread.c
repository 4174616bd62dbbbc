/*
 * columnread.c
 *	  Reading the columns of a page, which the caller has locked or copied.
 */
#include "postgres.h"

#include "core/cache.h"
#include "core/row/column.h"

static bool
header_is_sane(const Columns *columns, int column)
{
	const ColumnHeader *header = &columns->headers[column];
	Size nrows = columns->nrows;

	if ((header->bits > 56 && header->bits != 64) ||
		header->codes + (nrows * header->bits + 7) / 8 > COLUMNS_END ||
		header->nulls + (nrows + 7) / 8 > COLUMNS_END ||
		(header->nulls != 0 && column >= 64))
		return false;
	return header->filter == 0 ||
		   (header->filter == MAXALIGN(header->filter) &&
			header->bits <= 64 - PLANE_BITS &&
			header->filter + offsetof(ColumnFilter, plane) +
					nrows * sizeof(uint16) <=
				COLUMNS_END);
}

/*
 * Begin to read so many rows, whose column headers are at an offset of a page.
 * Reports corruption unless every read of them will stay within the page.
 */
void
columns_open(Columns *columns, const RowType *type, Relation index,
			 BlockNumber block, const char *page, Size offset, int nrows)
{
	bool sane = nrows <= COLUMNS_MAX_ROWS &&
				offset + type->ncolumns * sizeof(ColumnHeader) <= COLUMNS_END;

	*columns = (Columns){.type = type,
						 .page = page,
						 .headers = (const ColumnHeader *) (page + offset),
						 .nrows = nrows,
						 .index = index,
						 .block = block};
	for (int i = 0; sane && i < type->ncolumns; i++)
	{
		sane = header_is_sane(columns, i);
		cache_fetch(page + columns->headers[i].filter);
	}
	require_rule(sane, index, block, "columns must lie within their page");
}

/*
 * Have the processor fetch the codes of the rows from low to high.  These are
 * few, and lie on a cache line or two of each column.
 */
void
columns_prefetch(const Columns *columns, int low, int high)
{
	for (int i = 0; i < columns->type->ncolumns; i++)
	{
		IntColumn column = int_column(columns, i);

		cache_fetch(column.codes + low * column.bits / 8);
		cache_fetch(column.codes + high * column.bits / 8 + 7);
		if (column.filter == NULL)
			continue;
		cache_fetch(&column.filter->plane[low / 32 * 32]);
		cache_fetch(&column.filter->plane[low]);
		cache_fetch(&column.filter->plane[high | 31]);
	}
}

/* A value, not null, of a column that is passed by reference */
Datum
column_reference(const Columns *columns, int column, int row)
{
	const ColumnHeader *header = &columns->headers[column];
	uint64 offset =
		unpack_code(columns->page + header->codes, header->bits, row);

	require_rule(
		offset < COLUMNS_END &&
			value_fits(&columns->type->columns[column], columns->page + offset,
					   columns->page + COLUMNS_END),
		columns->index, columns->block, "values must lie within their page");
	return PointerGetDatum(columns->page + offset);
}

/* As columns_get for several whole rows, but a column at a time */
void
columns_get_rows(const Columns *columns, const uint16 *positions, int count,
				 Row *rows)
{
	const RowType *type = columns->type;
	int stride = 1 + type->ncolumns;

	for (int i = 0; i < count; i++)
		row_at(type, rows, i)->nulls = 0;
	for (int column = 0; count > 0 && column < type->ncolumns; column++)
	{
		Datum *values = &rows->values[column];
		IntColumn integers = int_column(columns, column);
		bool by_value = type->columns[column].by_value;

		for (int i = 0; by_value && i < count; i++)
			values[i * stride] = (Datum) int_column_get(integers, positions[i]);
		if (by_value && columns->headers[column].nulls == 0)
			continue;
		for (int i = 0; i < count; i++)
		{
			if (column_is_null(columns, column, positions[i]))
				row_set(row_at(type, rows, i), column, 0, true);
			else if (!by_value)
				values[i * stride] =
					column_reference(columns, column, positions[i]);
		}
	}
}

/*
 * The code of a value in a filtered column.  It never falls as the value
 * rises, for values that the column doesn't hold too.
 */
uint64
filter_code(const ColumnFilter *filter, int64 base, int64 value)
{
	uint64 steps = (uint64) value - (uint64) base;

	if (value <= filter->extremes[1])
		return value > filter->extremes[0];
	if (value >= filter->extremes[2])
		return filter->top - (value < filter->extremes[3]);
	if (value < base)
		return 1;
	if (filter->step > 1)
		steps /= filter->step;
	return 2 + Min(steps, filter->top - 4);
}
