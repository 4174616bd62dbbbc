/*
 * report.c
 *	  What a build tells the user: its phase, and how it read the definition.
 */
#include "postgres.h"

#include "catalog/index.h"
#include "nodes/execnodes.h"
#include "tcop/pquery.h"
#include "utils/rel.h"

#include "core/build/report.h"

/* The ambuildphasename of a tree whose phases are the BuildPhases */
char *
build_phase_name(int64 phase)
{
	switch (phase)
	{
		case PROGRESS_CREATEIDX_SUBPHASE_INITIALIZE:
			return "initializing";
		case PHASE_SCANNING:
			return "scanning table";
		case PHASE_SORTING:
			return "sorting tuples";
		case PHASE_LOADING:
			return "loading tuples in tree";
		default:
			return NULL;
	}
}

/*
 * Is this CREATE INDEX, and no rebuild?  Only then do we give advice.  A
 * concurrent REINDEX builds a new index too, but is always a statement of its
 * own.
 */
bool
build_is_first(Relation index, const IndexInfo *info)
{
	if (info->ii_Concurrent)
		return ActivePortal == NULL ||
			   ActivePortal->commandTag != CMDTAG_REINDEX;
	return index->rd_createSubid != InvalidSubTransactionId &&
		   !ReindexIsProcessingIndex(RelationGetRelid(index));
}

/*
 * Say which two columns a new index takes for its period.  Two integers could
 * as well have been meant as keys, or as values.
 */
void
tell_how_pair_was_read(Relation index, const TimeColumns *time,
					   const IndexInfo *info)
{
	TupleDesc desc = RelationGetDescr(index);

	if (time->is_pair && build_is_first(index, info))
		ereport(
			NOTICE,
			(errmsg("index \"%s\" reads \"%s\" as the start and \"%s\" as "
					"the end of a period",
					RelationGetRelationName(index),
					NameStr(TupleDescAttr(desc, time->first)->attname),
					NameStr(TupleDescAttr(desc, time->first + 1)->attname))));
}
