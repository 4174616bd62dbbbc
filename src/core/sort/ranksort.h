/*
 * ranksort.h
 *	  Sorting rows whose first columns have few values.  Used like rowsort.h.
 */
#ifndef MVBT_CORE_SORT_RANKSORT_H
#define MVBT_CORE_SORT_RANKSORT_H

#include "core/row/row.h"

typedef struct RankSort RankSort;

extern RankSort *ranksort_begin(const RowType *type, int kilobytes);
extern RankSort *ranksort_begin_sharing(const RowType *type, int kilobytes);
extern int ranksort_kilobytes_left(const RankSort *sort);
extern void ranksort_add(RankSort *sort, const Row *row);
extern void ranksort_perform(RankSort *sort);
extern const Row *ranksort_next(RankSort *sort);
extern void ranksort_end(RankSort *sort);

#endif /* MVBT_CORE_SORT_RANKSORT_H */
