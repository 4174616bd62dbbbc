/*
 * build.c
 *	  CREATE INDEX, which is a fold of all rows into empty trees.
 */
#include "postgres.h"

#include "access/tableam.h"
#include "commands/progress.h"
#include "pgstat.h"
#include "utils/memutils.h"

#include "sbtree/fold.h"

#define PHASE_SCAN 2
#define PHASE_WRITE 3

typedef struct Build
{
	Fold fold;
	MemoryContext scratch;
	StringInfoData entry;
} Build;

char *
sbtree_build_phase_name(int64 phase)
{
	switch (phase)
	{
		case PROGRESS_CREATEIDX_SUBPHASE_INITIALIZE:
			return "initializing";
		case PHASE_SCAN:
			return "scanning table";
		case PHASE_WRITE:
			return "writing trees";
		default:
			return NULL;
	}
}

static void
add_row(Relation index, ItemPointer tid, Datum *values, bool *is_null,
		bool is_alive, void *argument)
{
	Build *build = argument;
	MemoryContext outer = MemoryContextSwitchTo(build->scratch);
	Entry entry;

	entry_form(build->fold.sb, &build->entry, *tid, values, is_null);
	MemoryContextSwitchTo(outer);
	MemoryContextReset(build->scratch);
	entry_read(&entry, bytes_of(&build->entry), NULL);
	fold_change(&build->fold, &entry, 1);
}

IndexBuildResult *
sbtree_build(Relation heap, Relation index, struct IndexInfo *info)
{
	const SbIndex *sb = sbtree_open(index);
	IndexBuildResult *result = palloc(sizeof(IndexBuildResult));
	Build build;

	/* Reading relies on the heap's pages and its visibility map. */
	if (heap->rd_tableam != GetHeapamTableAmRoutine())
		ereport(ERROR, (errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
						errmsg("an index using sbtree needs a heap table")));
	meta_create(sb, MAIN_FORKNUM);

	fold_begin(&build.fold, sb, heap);
	build.scratch = AllocSetContextCreate(CurrentMemoryContext, "sbtree row",
										  ALLOCSET_DEFAULT_SIZES);
	initStringInfo(&build.entry);
	pgstat_progress_update_param(PROGRESS_CREATEIDX_SUBPHASE, PHASE_SCAN);
	result->heap_tuples = table_index_build_scan(heap, index, info, true, true,
												 add_row, &build, NULL);
	result->index_tuples = (double) build.fold.nadded;
	pgstat_progress_update_param(PROGRESS_CREATEIDX_SUBPHASE, PHASE_WRITE);
	fold_publish(&build.fold);
	fold_end(&build.fold, heap);
	return result;
}

void
sbtree_build_empty(Relation index)
{
	meta_create(sbtree_open(index), INIT_FORKNUM);
}
