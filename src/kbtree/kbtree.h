/*
 * kbtree.h
 *	  What the rest of the extension may ask of the kbtree access method.
 */
#ifndef MVBT_KBTREE_H
#define MVBT_KBTREE_H

#include "access/genam.h"
#include "nodes/pathnodes.h"

extern void kbtree_init(void);
extern bool kbtree_can_scan(const IndexOptInfo *index,
							const RangeTblEntry *rte);
extern void kbtree_skip(IndexScanDesc desc, int ncolumns);

#endif /* MVBT_KBTREE_H */
