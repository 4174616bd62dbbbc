/*
 * build.c
 *	  CREATE INDEX: sort the table, and make one run of it.
 *
 * In a parallel build, each participant sorts one range of keys and writes the
 * MVBTs for it.  The leader then writes the root directory over them all.  It
 * also gets all rows of the side list.  A serial build is the leader alone.
 */
#include "postgres.h"

#include "core/build/build.h"
#include "core/sort/sort.h"
#include "mvbt/am.h"
#include "mvbt/run/run.h"

DECLARE_BUILD_WORKER(mvbt_build_worker);

typedef struct Build
{
	ParallelBuild *parallel;
	Mvbt mvbt;
	RankSort *sort;
} Build;

/* Write an index with an empty head and no run. */
static void
create_empty(const Mvbt *mvbt, ForkNumber fork)
{
	PGAlignedBlock image;
	MvbtMeta *meta = (MvbtMeta *) store_init_meta(&mvbt->store, image.data);
	Head head = EMPTY_HEAD(store_new_owner(&mvbt->store, &meta->store),
						   STORE_FIRST_BLOCK);

	meta->head = head;
	store_create(&mvbt->store, fork, image.data);
	blink_init_root(image.data, head.owner);
	store_append(&mvbt->store, fork, image.data);
}

/* For partition_rows: rows with an irregular period go to the leader. */
static bool
form_row(void *argument, ItemPointer tid, const Datum *values,
		 const bool *is_null, bool is_alive, Row *row)
{
	const Mvbt *mvbt = &((Build *) argument)->mvbt;
	Period period;

	mvbt_form_row(mvbt->index, tid, values, is_null, row);
	period = row_period(mvbt->layout, row);
	return period_is_regular(&period);
}

static void
sort_row(void *argument, const Row *row)
{
	ranksort_add(((Build *) argument)->sort, row);
}

static void
send_root(const Row *entry, void *argument)
{
	Build *build = argument;

	exchange_send_row(build->parallel, BUILD_LEADER,
					  build->mvbt.layout->directory, entry);
}

/* The leader takes the run's owner id, and all participants read it. */
static uint32
agree_on_owner(Build *build)
{
	const Store *store = &build->mvbt.store;

	if (build->parallel->participant == BUILD_LEADER)
		store_begin_building(store, 0);
	parallel_build_barrier(build->parallel);
	return store_copy_meta(store)->building[0];
}

/*
 * Finish a worker's part of the run.  It sends the leader its roots in one
 * round of the exchange, and the part's Run in a second.
 */
static void
send_part(ParallelBuild *parallel, RunBuilder *builder)
{
	Run part = run_finish(builder);

	exchange_deliver(parallel);
	exchange_send(parallel, BUILD_LEADER, (Bytes){(char *) &part, sizeof(Run)});
	exchange_deliver(parallel);
}

/* Join the workers' parts to the leader's, and list the run in the metapage. */
static void
publish(Build *build, RunBuilder *builder)
{
	const Mvbt *mvbt = &build->mvbt;
	RowSpace entry;
	MvbtMeta *meta;
	MetaEdit edit;
	Bytes message;
	Run run;

	Assert(build->parallel->participant == BUILD_LEADER);
	run_end_strip(builder);
	exchange_deliver(build->parallel);
	while (exchange_receive_row(build->parallel, mvbt->layout->directory,
								&entry.row))
		run_adopt_root(builder, &entry.row);
	exchange_deliver(build->parallel);
	while (exchange_receive(build->parallel, &message))
		run_adopt_part(builder, memcpy(&run, message.data, sizeof(Run)));
	run = run_finish(builder);

	meta = mvbt_edit_meta(mvbt, &edit);
	meta->store.building[0] = 0;
	meta->runs[meta->nruns++] = run;
	store_edit_commit(&mvbt->store, &edit);
}

static void
load_run(Build *build)
{
	ParallelBuild *parallel = build->parallel;
	uint32 owner = agree_on_owner(build);
	RunBuilder *builder;
	const Row *row;

	parallel_build_begin_phase(parallel, PHASE_SORTING);
	ranksort_perform(build->sort);
	builder = run_begin(&build->mvbt, owner, PRUNE_NONE,
						ranksort_kilobytes_left(build->sort));
	if (parallel->participant != BUILD_LEADER)
		run_divert_roots(builder, send_root, build);
	parallel_build_begin_phase(parallel, PHASE_LOADING);
	while ((row = ranksort_next(build->sort)) != NULL)
	{
		run_add(row, builder);
		parallel_build_count_loaded(parallel);
	}
	if (parallel->participant == BUILD_LEADER)
		publish(build, builder);
	else
		send_part(parallel, builder);
}

/* What each participant does */
static void
build_range(ParallelBuild *parallel)
{
	Build build = {.parallel = parallel};
	const RowType *type;

	mvbt_open(&build.mvbt, parallel->heap, parallel->index);
	build.mvbt.store.extension = &parallel->extension;
	type = build.mvbt.layout->leaf;
	build.sort = ranksort_begin_sharing(type, parallel->kilobytes);
	partition_rows(parallel,
				   &(RowPartitioner){type, form_row, sort_row, &build});
	if (parallel->nrows > 0)
		load_run(&build);
	ranksort_end(build.sort);
}

/* The entry point of a parallel worker */
void
mvbt_build_worker(dsm_segment *segment, shm_toc *toc)
{
	parallel_build_join(segment, toc, build_range);
}

/*
 * ambuild: index the table's rows, with parallel workers if they are planned.
 */
IndexBuildResult *
mvbt_build(Relation heap, Relation index, IndexInfo *info)
{
	Mvbt mvbt;

	mvbt_open(&mvbt, heap, index);
	tell_how_pair_was_read(index, &mvbt.layout->time, info);
	create_empty(&mvbt, MAIN_FORKNUM);
	return parallel_build_run(heap, index, info, build_range,
							  "mvbt_build_worker");
}

/* ambuildempty: write the init fork of an unlogged index. */
void
mvbt_build_empty(Relation index)
{
	Mvbt mvbt;

	mvbt_open(&mvbt, NULL, index);
	create_empty(&mvbt, INIT_FORKNUM);
}
