/*
 * build.c
 *	  CREATE INDEX: sort the table, and make one run of it.
 */
#include "postgres.h"

#include "access/tableam.h"
#include "catalog/index.h"
#include "commands/progress.h"
#include "miscadmin.h"
#include "pgstat.h"
#include "utils/builtins.h"
#include "utils/memutils.h"

#include "core/building.h"
#include "core/sort.h"
#include "mvbt/am.h"
#include "mvbt/run.h"

typedef struct Build
{
	RowSort *sort;
	MemoryContext scratch;
	int64 nrows;
} Build;

/* An index with an empty head and no run */
static void
create_empty(const Mvbt *mvbt, ForkNumber fork)
{
	PGAlignedBlock image;
	MvbtMeta *meta = (MvbtMeta *) store_init_meta(&mvbt->store, image.data);
	Head head = {store_new_owner(&mvbt->store, &meta->store),
				 STORE_FIRST_BLOCK};

	meta->head = head;
	store_create(&mvbt->store, fork, image.data);
	blink_init_root(image.data, head.owner);
	store_append(&mvbt->store, fork, image.data);
}

/* Two integers could as well have been meant as a key and a time. */
static void
tell_how_pair_was_read(const Mvbt *mvbt, const IndexInfo *info)
{
	TupleDesc desc = RelationGetDescr(mvbt->index);
	int start = mvbt->layout->time.first;

	if (mvbt->layout->time.is_pair &&
		!ReindexIsProcessingIndex(RelationGetRelid(mvbt->index)) &&
		(mvbt->index->rd_createSubid != InvalidSubTransactionId ||
		 info->ii_Concurrent))
		ereport(NOTICE,
				(errmsg("index \"%s\" reads \"%s\" as the start and \"%s\" as "
						"the end of a period",
						RelationGetRelationName(mvbt->index),
						NameStr(TupleDescAttr(desc, start)->attname),
						NameStr(TupleDescAttr(desc, start + 1)->attname))));
}

static void
add_table_row(Relation index, ItemPointer tid, Datum *values, bool *is_null,
			  bool is_alive, void *argument)
{
	Build *build = argument;
	MemoryContext old = MemoryContextSwitchTo(build->scratch);
	RowSpace space;

	mvbt_form_row(index, tid, values, is_null, &space.row);
	MemoryContextSwitchTo(old);
	sort_add(build->sort, &space.row);
	MemoryContextReset(build->scratch);
	build->nrows++;
}

static void
load_run(const Mvbt *mvbt, RowSort *sort)
{
	RunBuilder *builder = run_begin(mvbt, store_begin_building(&mvbt->store, 0),
									PRUNE_NONE, maintenance_work_mem / 2);
	int64 nloaded = 0;
	const Row *row;
	MvbtMeta *meta;
	MetaEdit edit;
	Run run;

	while ((row = sort_next(sort)) != NULL)
	{
		run_add(row, builder);
		pgstat_progress_update_param(PROGRESS_CREATEIDX_TUPLES_DONE, ++nloaded);
	}
	run = run_finish(builder);

	meta = (MvbtMeta *) store_edit_begin(&mvbt->store, &edit);
	meta->store.building[0] = 0;
	meta->runs[meta->nruns++] = run;
	store_edit_commit(&mvbt->store, &edit);
}

/* The sort and the strip that is being swept get half the memory each. */
IndexBuildResult *
mvbt_build(Relation heap, Relation index, IndexInfo *info)
{
	IndexBuildResult *result = palloc(sizeof(IndexBuildResult));
	Build build = {0};
	Mvbt mvbt;

	mvbt_open(&mvbt, heap, index);
	tell_how_pair_was_read(&mvbt, info);
	create_empty(&mvbt, MAIN_FORKNUM);

	pgstat_progress_update_param(PROGRESS_CREATEIDX_SUBPHASE, PHASE_SCANNING);
	build.sort = sort_begin(mvbt.layout->leaf, maintenance_work_mem / 2);
	build.scratch = AllocSetContextCreate(CurrentMemoryContext, "mvbt build",
										  ALLOCSET_DEFAULT_SIZES);
	result->heap_tuples = table_index_build_scan(heap, index, info, true, true,
												 add_table_row, &build, NULL);
	result->index_tuples = (double) build.nrows;

	pgstat_progress_update_param(PROGRESS_CREATEIDX_TUPLES_TOTAL, build.nrows);
	pgstat_progress_update_param(PROGRESS_CREATEIDX_SUBPHASE, PHASE_SORTING);
	sort_perform(build.sort);

	pgstat_progress_update_param(PROGRESS_CREATEIDX_SUBPHASE, PHASE_LOADING);
	if (build.nrows > 0)
		load_run(&mvbt, build.sort);
	sort_end(build.sort);
	MemoryContextDelete(build.scratch);
	return result;
}

void
mvbt_build_empty(Relation index)
{
	Mvbt mvbt;

	mvbt_open(&mvbt, NULL, index);
	create_empty(&mvbt, INIT_FORKNUM);
}
