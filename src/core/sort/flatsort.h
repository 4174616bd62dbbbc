/*
 * flatsort.h
 *	  Sorting rows of integers, for rowsort.c to call.
 */
#ifndef MVBT_CORE_SORT_FLATSORT_H
#define MVBT_CORE_SORT_FLATSORT_H

#include "core/row/row.h"

typedef struct FlatSort FlatSort;

extern bool flatsort_takes(const RowType *type);
extern FlatSort *flatsort_begin(const RowType *type, int kilobytes);
extern void flatsort_add(FlatSort *sort, const Row *row);
extern void flatsort_perform(FlatSort *sort);
extern const Row *flatsort_next(FlatSort *sort);
extern void flatsort_end(FlatSort *sort);

#endif /* MVBT_CORE_SORT_FLATSORT_H */
