/*
 * building.h
 *	  What the trees share when they build or insert: phases, and memory.
 */
#ifndef MVBT_CORE_BUILD_BUILDING_H
#define MVBT_CORE_BUILD_BUILDING_H

#include "access/genam.h"
#include "commands/progress.h"

#include "core/row/row.h"

/* Of a build that scans, sorts and loads, for pg_stat_progress_create_index */
typedef enum BuildPhase
{
	PHASE_SCANNING = PROGRESS_CREATEIDX_SUBPHASE_INITIALIZE + 1,
	PHASE_SORTING,
	PHASE_LOADING
} BuildPhase;

extern char *build_phase_name(int64 phase);
extern bool build_is_first(Relation index, const struct IndexInfo *info);
extern void tell_how_pair_was_read(Relation index, const TimeColumns *time,
								   const struct IndexInfo *info);
extern int rebuild_kilobytes(void);
extern bool autovacuum_tends(Relation heap);
extern MemoryContext insert_scratch(struct IndexInfo *info);

#endif /* MVBT_CORE_BUILD_BUILDING_H */
