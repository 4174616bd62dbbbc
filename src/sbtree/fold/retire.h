/*
 * retire.h
 *	  Giving up the pages that folds no longer need.
 */
#ifndef MVBT_SBTREE_FOLD_RETIRE_H
#define MVBT_SBTREE_FOLD_RETIRE_H

#include "sbtree/tree/tree.h"

extern void count_unfinished(const SbIndex *sb, int change);
extern void commit_and_retire(const SbIndex *sb, MetaEdit *edit,
							  const Blocks *pages);
extern void fold_give_back(const SbIndex *sb, List *blocks);
extern void fold_reclaim(const SbIndex *sb, BufferAccessStrategy strategy);

#endif /* MVBT_SBTREE_FOLD_RETIRE_H */
