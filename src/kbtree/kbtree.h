/*
 * kbtree.h
 *	  What the rest of the extension may ask of the kbtree access method.
 */
#ifndef MVBT_KBTREE_H
#define MVBT_KBTREE_H

#include "access/genam.h"
#include "nodes/pathnodes.h"

/* The strategy of the operator that carries a row comparison to the scan */
#define KB_SEEK_STRATEGY 6

extern void kbtree_init(void);
extern bool is_kbtree_index(const IndexOptInfo *index);
extern void kbtree_skip(IndexScanDesc desc, int ncolumns);

#endif /* MVBT_KBTREE_H */
