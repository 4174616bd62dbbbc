/*
 * am.h
 *	  The access method's entry points, which handler.c installs.
 */
#ifndef MVBT_KBTREE_AM_H
#define MVBT_KBTREE_AM_H

#include "access/amapi.h"
#include "nodes/execnodes.h"

#include "core/am/am.h"
#include "core/compat.h"

/* build.c */
extern IndexBuildResult *kbtree_build(Relation heap, Relation index,
									  IndexInfo *info);
extern void kbtree_build_empty(Relation index);

/* insert.c */
extern bool kbtree_insert(Relation index, Datum *values, bool *is_null,
						  ItemPointer tid, Relation heap,
						  IndexUniqueCheck check, bool unchanged,
						  IndexInfo *info);

/* vacuum.c */
extern IndexBulkDeleteResult *
kbtree_bulk_delete(IndexVacuumInfo *info, IndexBulkDeleteResult *stats,
				   IndexBulkDeleteCallback is_dead, void *argument);
extern IndexBulkDeleteResult *
kbtree_vacuum_cleanup(IndexVacuumInfo *info, IndexBulkDeleteResult *stats);

/* cost.c */
extern void kbtree_cost_estimate(struct PlannerInfo *root,
								 struct IndexPath *path, double loops,
								 Cost *startup, Cost *total,
								 Selectivity *selectivity, double *correlation,
								 double *pages);

/* scan/scan.c */
extern IndexScanDesc kbtree_begin_scan(Relation index, int nkeys,
									   int norderbys);
extern void kbtree_rescan(IndexScanDesc desc, ScanKey keys, int nkeys,
						  ScanKey orderbys, int norderbys);
extern bool kbtree_get_tuple(IndexScanDesc desc, ScanDirection way);
extern int64 kbtree_get_bitmap(IndexScanDesc desc, TIDBitmap *bitmap);
extern void kbtree_mark_position(IndexScanDesc desc);
extern void kbtree_restore_position(IndexScanDesc desc);
extern void kbtree_end_scan(IndexScanDesc desc);

/* scan/parallel.c */
extern Size kbtree_estimate_parallel_scan(COMPAT_PARALLEL_SCAN_PARAMETERS);
extern void kbtree_init_parallel_scan(void *space);
extern void kbtree_parallel_rescan(IndexScanDesc desc);

/* inspect/verify.c */
extern void kbtree_verify(Relation heap, Relation index, Snapshot snapshot);

/* inspect/describe.c and inspect/draw.c */
extern PageFacts kbtree_describe_page(Relation index, BlockNumber block,
									  Page page);
extern void kbtree_describe_tree(Relation index, TreeFacts *facts);
extern void kbtree_draw(Relation index, Svg *svg);

#endif /* MVBT_KBTREE_AM_H */
