/*
 * walk.h
 *	  Walks that are the same for a tree of rows and a tree of steps.
 */
#ifndef MVBT_SBTREE_FOLD_WALK_H
#define MVBT_SBTREE_FOLD_WALK_H

#include "sbtree/tree/tree.h"

extern void run_list_pages(const SbIndex *sb, const SbRun *run, Blocks *pages);
extern int64 tree_leaves_touched(const SbIndex *sb, uint8 kind, Root root,
								 EventSort *changes, int64 limit);

#endif /* MVBT_SBTREE_FOLD_WALK_H */
