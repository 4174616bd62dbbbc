/*
 * rowsort.c
 *	  Rows through tuplesort, or through flatsort.c if they are all integers.
 *
 * Tuplesort takes them as heap tuples; its sort of index tuples is nbtree's.
 */
#include "postgres.h"

#include "utils/tuplesort.h"

#include "core/sort/flatsort.h"
#include "core/sort/rowsort.h"

struct RowSort
{
	const RowType *type;
	FlatSort *flat; /* if this is set, the rest is not */
	Tuplesortstate *state;
	TupleTableSlot *in;
	TupleTableSlot *out;
	RowSpace current;
};

/* A new descriptor for tuples that hold such rows */
TupleDesc
rowtype_tuple_desc(const RowType *type)
{
	TupleDesc desc = CreateTemplateTupleDesc(type->ncolumns);

	for (int i = 0; i < type->ncolumns; i++)
		TupleDescInitEntry(desc, (AttrNumber) (i + 1), NULL,
						   type->columns[i].type, -1, 0);
	return desc;
}

/* Read a row from a slot, which it then points into. */
void
row_from_slot(Row *row, TupleTableSlot *slot)
{
	slot_getallattrs(slot);
	row->nulls = 0;
	for (int i = 0; i < slot->tts_nvalid; i++)
		row_set(row, i, slot->tts_values[i], slot->tts_isnull[i]);
}

static void
begin_tuplesort(RowSort *sort, int kilobytes)
{
	const RowType *type = sort->type;
	TupleDesc desc = rowtype_tuple_desc(type);
	AttrNumber attributes[ROW_MAX_COLUMNS];
	Oid operators[ROW_MAX_COLUMNS];
	Oid collations[ROW_MAX_COLUMNS];
	bool nulls_first[ROW_MAX_COLUMNS];

	for (int i = 0; i < type->ncolumns; i++)
	{
		const RowColumn *column = &type->columns[i];

		attributes[i] = (AttrNumber) (i + 1);
		operators[i] = column_sort_operator(column);
		collations[i] = column->collation;
		nulls_first[i] = column->nulls_first;
	}
	sort->state = tuplesort_begin_heap(desc, type->nsort, attributes, operators,
									   collations, nulls_first, kilobytes, NULL,
									   TUPLESORT_NONE);
	sort->in = MakeSingleTupleTableSlot(desc, &TTSOpsVirtual);
	sort->out = MakeSingleTupleTableSlot(desc, &TTSOpsMinimalTuple);
}

/*
 * Begin to sort by the type's first nsort columns, in the current context.
 * Past so many kilobytes the sort uses a temporary file.
 */
RowSort *
sort_begin(const RowType *type, int kilobytes)
{
	RowSort *sort = palloc0(sizeof(RowSort));

	Assert(type->nsort > 0 && type->nsort <= type->ncolumns);
	sort->type = type;
	if (flatsort_takes(type))
		sort->flat = flatsort_begin(type, kilobytes);
	else
		begin_tuplesort(sort, kilobytes);
	return sort;
}

/* Add a copy of a row. */
void
sort_add(RowSort *sort, const Row *row)
{
	if (sort->flat)
	{
		flatsort_add(sort->flat, row);
		return;
	}
	ExecClearTuple(sort->in);
	for (int i = 0; i < sort->type->ncolumns; i++)
	{
		sort->in->tts_values[i] = row->values[i];
		sort->in->tts_isnull[i] = row_is_null(row, i);
	}
	tuplesort_puttupleslot(sort->state, ExecStoreVirtualTuple(sort->in));
}

/* Sort, after the last row is added and before the first is read. */
void
sort_perform(RowSort *sort)
{
	if (sort->flat)
		flatsort_perform(sort->flat);
	else
		tuplesort_performsort(sort->state);
}

/* The next row, which lasts until the next call; NULL at the end */
const Row *
sort_next(RowSort *sort)
{
	Row *row = &sort->current.row;

	if (sort->flat)
		return flatsort_next(sort->flat);
	if (!tuplesort_gettupleslot(sort->state, true, false, sort->out, NULL))
		return NULL;
	row_from_slot(row, sort->out);
	return row;
}

/* Free the sort and its file, at any stage. */
void
sort_end(RowSort *sort)
{
	if (sort->flat)
		flatsort_end(sort->flat);
	else
	{
		ExecDropSingleTupleTableSlot(sort->in);
		ExecDropSingleTupleTableSlot(sort->out);
		tuplesort_end(sort->state);
	}
	pfree(sort);
}
