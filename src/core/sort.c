/*
 * sort.c
 *	  Rows through tuplesort.
 *
 * They go as heap tuples, since the sort for index tuples is nbtree's own.
 */
#include "postgres.h"

#include "executor/tuptable.h"
#include "utils/lsyscache.h"
#include "utils/tuplesort.h"

#include "core/sort.h"

struct RowSort
{
	const RowType *type;
	Tuplesortstate *state;
	TupleTableSlot *in;
	TupleTableSlot *out;
	RowSpace current;
};

/* Sort by the type's first nsort columns. */
RowSort *
sort_begin(const RowType *type, int kilobytes)
{
	RowSort *sort = palloc(sizeof(RowSort));
	TupleDesc desc = CreateTemplateTupleDesc(type->ncolumns);
	AttrNumber attributes[ROW_MAX_COLUMNS];
	Oid operators[ROW_MAX_COLUMNS];
	Oid collations[ROW_MAX_COLUMNS];
	bool nulls_first[ROW_MAX_COLUMNS];

	for (int i = 0; i < type->ncolumns; i++)
	{
		const RowColumn *column = &type->columns[i];

		attributes[i] = (AttrNumber) (i + 1);
		TupleDescInitEntry(desc, attributes[i], NULL, column->type, -1, 0);
		operators[i] = column->descending ? get_commutator(column->less_than)
										  : column->less_than;
		collations[i] = column->collation;
		nulls_first[i] = column->nulls_first;
	}
	sort->type = type;
	sort->state = tuplesort_begin_heap(desc, type->nsort, attributes, operators,
									   collations, nulls_first, kilobytes, NULL,
									   TUPLESORT_NONE);
	sort->in = MakeSingleTupleTableSlot(desc, &TTSOpsVirtual);
	sort->out = MakeSingleTupleTableSlot(desc, &TTSOpsMinimalTuple);
	return sort;
}

void
sort_add(RowSort *sort, const Row *row)
{
	ExecClearTuple(sort->in);
	for (int i = 0; i < sort->type->ncolumns; i++)
	{
		sort->in->tts_values[i] = row->values[i];
		sort->in->tts_isnull[i] = row_is_null(row, i);
	}
	tuplesort_puttupleslot(sort->state, ExecStoreVirtualTuple(sort->in));
}

void
sort_perform(RowSort *sort)
{
	tuplesort_performsort(sort->state);
}

/* The next row, which lasts until the next call; NULL at the end */
const Row *
sort_next(RowSort *sort)
{
	Row *row = &sort->current.row;

	if (!tuplesort_gettupleslot(sort->state, true, false, sort->out, NULL))
		return NULL;
	slot_getallattrs(sort->out);
	row->nulls = 0;
	for (int i = 0; i < sort->type->ncolumns; i++)
		row_set(row, i, sort->out->tts_values[i], sort->out->tts_isnull[i]);
	return row;
}

void
sort_end(RowSort *sort)
{
	ExecDropSingleTupleTableSlot(sort->in);
	ExecDropSingleTupleTableSlot(sort->out);
	tuplesort_end(sort->state);
	pfree(sort);
}
