/*
 * visibility.h
 *	  Asking the table which rows a snapshot sees.
 */
#ifndef MVBT_SBTREE_SCAN_VISIBILITY_H
#define MVBT_SBTREE_SCAN_VISIBILITY_H

#include "sbtree/scan/cache.h"
#include "sbtree/scan/scan.h"

extern bool row_is_visible(const ReadView *view, ItemPointerData tid,
						   Buffer *pinned);
extern void check_leaf_visibility(const ReadView *view, const RowRange *range,
								  TreeNode *leaf, LeafVisibility *visibility);

#endif /* MVBT_SBTREE_SCAN_VISIBILITY_H */
