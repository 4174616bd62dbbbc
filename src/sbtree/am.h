/*
 * am.h
 *	  The access method's entry points.
 */
#ifndef MVBT_SBTREE_AM_H
#define MVBT_SBTREE_AM_H

#include "access/amapi.h"

#include "core/am/am.h"
#include "sbtree/format.h"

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

/* verify.c */
extern void sbtree_verify(Relation heap, Relation index, Snapshot snapshot);

/* describe.c */
extern PageFacts sbtree_describe_page(Relation index, BlockNumber block,
									  Page page);
extern void sbtree_describe_tree(Relation index, TreeFacts *facts);
extern int64 pending_count(const SbIndex *sb, const SbMeta *meta);

/* draw.c */
extern void sbtree_draw(Relation index, Svg *svg);

#endif /* MVBT_SBTREE_AM_H */
