/*
 * prepare.c
 *	  Putting a page builder's dictionaries in order, and finding the prefixes
 *	  that its rows share.
 *
 * Afterwards two cells of a column are equal just if their values have the same
 * bytes, so that making pages of them needs hardly any comparison function.
 */
#include "postgres.h"

#include "kbtree/page/builder.h"

/* A tier may need three codes besides those of its values. */
#define MAX_OFFSET_SPAN (PG_UINT64_MAX - 3)

typedef struct Sorting
{
	PageBuilder *builder;
	int column;
} Sorting;

static int
compare_entries(const void *a, const void *b, void *argument)
{
	const Sorting *sorting = argument;
	PageBuilder *builder = sorting->builder;
	const Datum *values = builder->columns[sorting->column].values;

	return dictionary_order(builder->type, sorting->column,
							values[*(const int *) a], values[*(const int *) b],
							&builder->has_twins);
}

/* How many of the sorted values do not exceed a new one; at least low */
static int
count_up_to(Sorting *sorting, int low, int value)
{
	int high = sorting->builder->columns[sorting->column].nsorted;

	while (low < high)
	{
		int middle = (low + high) / 2;
		int order = compare_entries(&middle, &value, sorting);

		if (order == 0)
			return middle + 1;
		if (order < 0)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

/* Merge the new values into the sorted ones, and renumber the cells. */
static void
sort_dictionary(PageBuilder *builder, int number)
{
	BuilderColumn *column = &builder->columns[number];
	const RowColumn *info = &builder->type->columns[number];
	Sorting sorting = {builder, number};
	int nfresh = column->nvalues - column->nsorted;
	int *fresh = palloc(nfresh * sizeof(int));
	int *ranks = palloc(column->nvalues * sizeof(int));
	Datum *merged = palloc(column->max_values * sizeof(Datum));
	int nmerged = 0;
	int old = 0;

	for (int i = 0; i < nfresh; i++)
		fresh[i] = column->nsorted + i;
	qsort_arg(fresh, nfresh, sizeof(int), compare_entries, &sorting);

	for (int i = 0; i <= nfresh; i++)
	{
		int end =
			i < nfresh ? count_up_to(&sorting, old, fresh[i]) : column->nsorted;

		for (; old < end; old++)
		{
			ranks[old] = nmerged;
			merged[nmerged++] = column->values[old];
		}
		if (i == nfresh)
			break;
		if (nmerged == 0 || !values_identical(info, merged[nmerged - 1],
											  column->values[fresh[i]]))
			merged[nmerged++] = column->values[fresh[i]];
		ranks[fresh[i]] = nmerged - 1;
	}

	for (int row = 0; row < builder->nrows; row++)
		if (column->marks[row] == MARK_VALUE)
			column->cells[row] = ranks[column->cells[row]];
	column->values = merged;
	column->nvalues = column->nsorted = nmerged;
}

/* Integers that span all 64 bits leave no codes for a null and the low mark. */
static void
use_dictionary_if_too_wide(PageBuilder *builder, int number)
{
	BuilderColumn *column = &builder->columns[number];
	int64 least = 0;
	int64 greatest = 0;

	if (builder->type->columns[number].length < 8 ||
		number == builder->tree->nkeys)
		return;
	for (int row = 0; row < builder->nrows; row++)
	{
		least = Min(least, column->cells[row]);
		greatest = Max(greatest, column->cells[row]);
	}
	if ((uint64) greatest - (uint64) least <= MAX_OFFSET_SPAN)
		return;
	column->has_dictionary = true;
	for (int row = 0; row < builder->nrows; row++)
		if (column->marks[row] == MARK_VALUE)
			column->cells[row] =
				page_builder_add_value(builder, number, column->cells[row]);
}

/*
 * Make a builder ready for the functions of encode.c.  Call it again after any
 * change to the rows.
 */
void
page_builder_prepare(PageBuilder *builder)
{
	uint8 *shared = palloc0(builder->nrows);

	for (int i = 0; i < builder->type->ncolumns; i++)
	{
		BuilderColumn *column = &builder->columns[i];

		if (!column->has_dictionary)
			use_dictionary_if_too_wide(builder, i);
		if (column->nvalues > column->nsorted)
			sort_dictionary(builder, i);
		column->codes = palloc(column->nvalues * sizeof(uint16));
	}
	for (int i = 0; i < builder->tree->nkeys; i++)
	{
		const int64 *cells = builder->columns[i].cells;
		const uint8 *marks = builder->columns[i].marks;

		for (int row = 1, nrows = builder->nrows; row < nrows; row++)
			shared[row] += (shared[row] == i) & (cells[row] == cells[row - 1]) &
						   (marks[row] == marks[row - 1]);
	}
	builder->shared = shared;
	builder->nprepared = builder->nrows;
}
