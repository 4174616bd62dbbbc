/*
 * am.h
 *	  The mvbt's entry points, which handler.c installs.
 */
#ifndef MVBT_AM_H
#define MVBT_AM_H

#include "access/amapi.h"
#include "utils/snapshot.h"

#include "core/am/am.h"
#include "mvbt/index.h"

/* build.c */
extern IndexBuildResult *mvbt_build(Relation heap, Relation index,
									struct IndexInfo *info);
extern void mvbt_build_empty(Relation index);

/* insert.c */
extern bool mvbt_insert(Relation index, Datum *values, bool *is_null,
						ItemPointer tid, Relation heap, IndexUniqueCheck unique,
						bool unchanged, struct IndexInfo *info);

/* scan/scan.c */
extern IndexScanDesc mvbt_begin_scan(Relation index, int nkeys, int norderbys);
extern void mvbt_rescan(IndexScanDesc desc, ScanKey keys, int nkeys,
						ScanKey orderbys, int norderbys);
extern bool mvbt_get_tuple(IndexScanDesc desc, ScanDirection direction);
extern int64 mvbt_get_bitmap(IndexScanDesc desc, TIDBitmap *bitmap);
extern void mvbt_end_scan(IndexScanDesc desc);

/* scan/parallel.c */
extern Size mvbt_estimate_parallel_scan(COMPAT_PARALLEL_SCAN_PARAMETERS);
extern void mvbt_init_parallel_scan(void *target);
extern void mvbt_parallel_rescan(IndexScanDesc desc);

/* vacuum.c */
extern IndexBulkDeleteResult *mvbt_bulk_delete(IndexVacuumInfo *info,
											   IndexBulkDeleteResult *stats,
											   IndexBulkDeleteCallback callback,
											   void *state);
extern IndexBulkDeleteResult *mvbt_vacuum_cleanup(IndexVacuumInfo *info,
												  IndexBulkDeleteResult *stats);
extern void mvbt_compact(Relation heap, Relation index);

/* inspect/verify.c */
extern void mvbt_verify(Relation heap, Relation index, Snapshot snapshot);

/* inspect/describe.c and inspect/draw.c */
extern PageFacts mvbt_describe_page(Relation index, BlockNumber block,
									Page page);
extern void mvbt_describe_tree(Relation index, TreeFacts *facts);
extern void mvbt_draw(Relation index, Svg *svg);

/* cost.c */
extern void mvbt_cost_estimate(struct PlannerInfo *root, struct IndexPath *path,
							   double loop_count, Cost *startup_cost,
							   Cost *total_cost, Selectivity *selectivity,
							   double *correlation, double *pages);

#endif /* MVBT_AM_H */
