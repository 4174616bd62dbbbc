/*
 * removal.h
 *	  Marking dead rows as removed, in place.
 */
#ifndef MVBT_SBTREE_TREE_REMOVAL_H
#define MVBT_SBTREE_TREE_REMOVAL_H

#include "access/genam.h"

#include "sbtree/tree/rows.h"

extern int64 remove_dead_rows(const SbIndex *sb,
							  IndexBulkDeleteCallback is_dead, void *argument);
extern bool has_removed_rows(const SbIndex *sb, Root root);
extern int64 visit_removed_rows(const SbIndex *sb, Root root,
								EntryVisitor visit, void *argument);

#endif /* MVBT_SBTREE_TREE_REMOVAL_H */
