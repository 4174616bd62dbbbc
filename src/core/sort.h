/*
 * sort.h
 *	  Sorting rows, within a memory limit.
 */
#ifndef MVBT_SORT_H
#define MVBT_SORT_H

#include "core/row.h"

typedef struct RowSort RowSort;

extern RowSort *sort_begin(const RowType *type, int kilobytes);
extern void sort_add(RowSort *sort, const Row *row);
extern void sort_perform(RowSort *sort);
extern const Row *sort_next(RowSort *sort);
extern void sort_end(RowSort *sort);

#endif /* MVBT_SORT_H */
