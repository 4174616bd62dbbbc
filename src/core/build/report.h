/*
 * report.h
 *	  What a build tells the user: its phase, and how it read the definition.
 */
#ifndef MVBT_CORE_BUILD_REPORT_H
#define MVBT_CORE_BUILD_REPORT_H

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

#endif /* MVBT_CORE_BUILD_REPORT_H */
