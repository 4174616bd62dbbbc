/*
 * seal.c
 *	  Putting a draft's dictionaries in order, and finding its shared prefixes.
 *
 * Afterwards two cells of a column are equal just if their values have the
 * same bytes, and everything up to the finished page is integer work.
 */
#include "postgres.h"

#include "kbtree/page/builder.h"

/* A tier may need three codes besides those of its values. */
#define MAX_COUNTED_SPAN (PG_UINT64_MAX - 3)

typedef struct Sorting
{
	Draft *draft;
	int column;
} Sorting;

/* Append to a column's dictionary.  Returns the cell that names the value. */
int64
draft_list_value(Draft *draft, int number, Datum value)
{
	DraftColumn *column = &draft->columns[number];

	if (column->nvalues == column->max_values)
	{
		column->max_values = Max(128, 2 * column->max_values);
		column->values =
			column->values
				? repalloc(column->values, column->max_values * sizeof(Datum))
				: palloc(column->max_values * sizeof(Datum));
	}
	column->values[column->nvalues] = value;
	return column->nvalues++;
}

static int
compare_listed(const void *a, const void *b, void *argument)
{
	const Sorting *sorting = argument;
	Draft *draft = sorting->draft;
	const Datum *values = draft->columns[sorting->column].values;

	return dictionary_order(draft->type, sorting->column,
							values[*(const int *) a], values[*(const int *) b],
							&draft->has_twins);
}

/*
 * How many of the sorted values, those before low among them, do not exceed one
 */
static int
count_up_to(Sorting *sorting, int low, int value)
{
	int high = sorting->draft->columns[sorting->column].nsorted;

	while (low < high)
	{
		int middle = (low + high) / 2;
		int order = compare_listed(&middle, &value, sorting);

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
sort_dictionary(Draft *draft, int number)
{
	DraftColumn *column = &draft->columns[number];
	const RowColumn *info = &draft->type->columns[number];
	Sorting sorting = {draft, number};
	int nfresh = column->nvalues - column->nsorted;
	int *fresh = palloc(nfresh * sizeof(int));
	int *ranks = palloc(column->nvalues * sizeof(int));
	Datum *merged = palloc(column->max_values * sizeof(Datum));
	int nmerged = 0;
	int old = 0;

	for (int i = 0; i < nfresh; i++)
		fresh[i] = column->nsorted + i;
	qsort_arg(fresh, nfresh, sizeof(int), compare_listed, &sorting);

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

	for (int row = 0; row < draft->nrows; row++)
		if (column->marks[row] == MARK_VALUE)
			column->cells[row] = ranks[column->cells[row]];
	column->values = merged;
	column->nvalues = column->nsorted = nmerged;
}

/* Integers that span all 64 bits leave no codes for marks, so list them. */
static void
list_if_too_wide(Draft *draft, int number)
{
	DraftColumn *column = &draft->columns[number];
	int64 least = 0;
	int64 greatest = 0;

	if (draft->type->columns[number].length < 8 || number == draft->tree->nkeys)
		return;
	for (int row = 0; row < draft->nrows; row++)
	{
		least = Min(least, column->cells[row]);
		greatest = Max(greatest, column->cells[row]);
	}
	if ((uint64) greatest - (uint64) least <= MAX_COUNTED_SPAN)
		return;
	column->listed = true;
	for (int row = 0; row < draft->nrows; row++)
		if (column->marks[row] == MARK_VALUE)
			column->cells[row] =
				draft_list_value(draft, number, column->cells[row]);
}

/* Call this after the last change to the rows. */
void
draft_seal(Draft *draft)
{
	uint8 *shared = palloc0(draft->nrows);

	for (int i = 0; i < draft->type->ncolumns; i++)
	{
		DraftColumn *column = &draft->columns[i];

		if (!column->listed)
			list_if_too_wide(draft, i);
		if (column->nvalues > column->nsorted)
			sort_dictionary(draft, i);
		column->codes = palloc(column->nvalues * sizeof(uint16));
	}
	for (int i = 0; i < draft->tree->nkeys; i++)
	{
		const int64 *cells = draft->columns[i].cells;
		const uint8 *marks = draft->columns[i].marks;

		for (int row = 1, nrows = draft->nrows; row < nrows; row++)
			shared[row] += (shared[row] == i) & (cells[row] == cells[row - 1]) &
						   (marks[row] == marks[row - 1]);
	}
	draft->shared = shared;
}
