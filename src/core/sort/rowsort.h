/*
 * rowsort.h
 *	  Sorting rows, within a memory limit.
 */
#ifndef MVBT_CORE_SORT_ROWSORT_H
#define MVBT_CORE_SORT_ROWSORT_H

#include "executor/tuptable.h"

#include "core/row/row.h"

typedef struct RowSort RowSort;

extern TupleDesc rowtype_tuple_desc(const RowType *type);
extern void row_from_slot(Row *row, TupleTableSlot *slot);

extern RowSort *sort_begin(const RowType *type, int kilobytes);
extern void sort_add(RowSort *sort, const Row *row);
extern void sort_perform(RowSort *sort);
extern const Row *sort_next(RowSort *sort);
extern void sort_end(RowSort *sort);

#endif /* MVBT_CORE_SORT_ROWSORT_H */
