/*
 * am.h
 *	  The access method's entry points, which handler.c installs.
 */
#ifndef MVBT_SBTREE_AM_H
#define MVBT_SBTREE_AM_H

#include "access/amapi.h"

#include "core/am/am.h"
#include "sbtree/sbtree.h"

/* build.c */
extern IndexBuildResult *sbtree_build(Relation heap, Relation index,
									  struct IndexInfo *info);
extern void sbtree_build_empty(Relation index);

/* insert.c */
extern bool sbtree_insert(Relation index, Datum *values, bool *is_null,
						  ItemPointer tid, Relation heap,
						  IndexUniqueCheck unique, bool unchanged,
						  struct IndexInfo *info);

/* vacuum.c */
extern IndexBulkDeleteResult *
sbtree_bulk_delete(IndexVacuumInfo *info, IndexBulkDeleteResult *stats,
				   IndexBulkDeleteCallback is_dead, void *argument);
extern IndexBulkDeleteResult *
sbtree_vacuum_cleanup(IndexVacuumInfo *info, IndexBulkDeleteResult *stats);
extern void sbtree_compact(Relation heap, Relation index);

#endif /* MVBT_SBTREE_AM_H */
