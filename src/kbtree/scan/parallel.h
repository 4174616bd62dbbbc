/*
 * parallel.h
 *	  A process's part of a parallel scan: one slice of the key order at a time.
 */
#ifndef MVBT_KBTREE_SCAN_PARALLEL_H
#define MVBT_KBTREE_SCAN_PARALLEL_H

#include "access/genam.h"

#include "kbtree/scan/search.h"

typedef struct Slice Slice;

extern Slice *slice_create(IndexScanDesc scan, const KbTree *tree,
						   Search *search, Probe *target);
extern bool slice_take_next(Slice *slice, int direction);

#endif /* MVBT_KBTREE_SCAN_PARALLEL_H */
