/*
 * heapcheck.h
 *	  Checking that an index has one right entry for each row of its table.
 */
#ifndef MVBT_CORE_AM_HEAPCHECK_H
#define MVBT_CORE_AM_HEAPCHECK_H

#include "storage/itemptr.h"
#include "utils/snapshot.h"

#include "core/row/row.h"

typedef struct HeapCheck HeapCheck;

/* Fills in the row that the index should have for these values. */
typedef void (*RowFormer)(Relation index, ItemPointer tid, const Datum *values,
						  const bool *is_null, Row *row);

extern HeapCheck *heapcheck_begin(Relation heap, Relation index,
								  const RowType *type, RowFormer form);
extern void heapcheck_add(HeapCheck *check, ItemPointer tid, const Row *row,
						  BlockNumber block);
extern void heapcheck_compare(HeapCheck *check, Snapshot snapshot);
extern void heapcheck_end(HeapCheck *check);

#endif /* MVBT_CORE_AM_HEAPCHECK_H */
