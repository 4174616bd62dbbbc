/*
 * kbtreepaths.h
 *	  Planning for a table that has a kbtree index.
 */
#ifndef MVBT_KBTREEPATHS_H
#define MVBT_KBTREEPATHS_H

#include "nodes/pathnodes.h"

extern void add_kbtree_paths(PlannerInfo *root, RelOptInfo *rel,
							 RangeTblEntry *rte);
extern void show_unique_kbtrees(RelOptInfo *rel);

#endif /* MVBT_KBTREEPATHS_H */
