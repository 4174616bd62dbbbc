/*
 * build.c
 *	  CREATE INDEX: sort the table, and make one run of it.
 *
 * Each member of the crew sorts a range of keys and sweeps it into strips.  The
 * leader writes the root directory over them all, and the side list.
 */
#include "postgres.h"

#include "core/build/building.h"
#include "core/build/parallel.h"
#include "core/sort/ranksort.h"
#include "mvbt/am.h"
#include "mvbt/run/run.h"

DECLARE_BUILD_WORKER(mvbt_build_worker);

typedef struct Build
{
	Crew *crew;
	Mvbt mvbt;
	RankSort *sort;
} Build;

/* An index with an empty head and no run */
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
mail_root(const Row *entry, void *argument)
{
	Build *build = argument;

	mail_send_row(build->crew, CREW_LEADER, build->mvbt.layout->directory,
				  entry);
}

/* The owner of all members' pages */
static uint32
agree_on_owner(Build *build)
{
	const Store *store = &build->mvbt.store;

	if (build->crew->member == CREW_LEADER)
		store_begin_building(store, 0);
	crew_meet(build->crew);
	return store_copy_meta(store)->building[0];
}

/* A worker mails its roots in one round, and the rest of its run in another. */
static void
hand_in(Crew *crew, RunBuilder *builder)
{
	Run part = run_finish(builder);

	mail_deliver(crew);
	mail_send(crew, CREW_LEADER, (Bytes){(char *) &part, sizeof(Run)});
	mail_deliver(crew);
}

static void
publish(Build *build, RunBuilder *builder)
{
	const Mvbt *mvbt = &build->mvbt;
	RowSpace entry;
	MvbtMeta *meta;
	MetaEdit edit;
	Bytes letter;
	Run run;

	run_end_strip(builder);
	mail_deliver(build->crew);
	while (mail_receive_row(build->crew, mvbt->layout->directory, &entry.row))
		run_adopt_root(builder, &entry.row);
	mail_deliver(build->crew);
	while (mail_receive(build->crew, &letter))
		run_adopt_part(builder, memcpy(&run, letter.data, sizeof(Run)));
	run = run_finish(builder);

	meta = (MvbtMeta *) store_edit_begin(&mvbt->store, &edit);
	meta->store.building[0] = 0;
	meta->runs[meta->nruns++] = run;
	store_edit_commit(&mvbt->store, &edit);
}

static void
load_run(Build *build)
{
	Crew *crew = build->crew;
	RunBuilder *builder = run_begin(&build->mvbt, agree_on_owner(build),
									PRUNE_NONE, crew->kilobytes / 2);
	const Row *row;

	if (crew->member != CREW_LEADER)
		run_divert_roots(builder, mail_root, build);
	crew_begin_phase(crew, PHASE_SORTING);
	ranksort_perform(build->sort);
	crew_begin_phase(crew, PHASE_LOADING);
	while ((row = ranksort_next(build->sort)) != NULL)
	{
		run_add(row, builder);
		crew_count_loaded(crew);
	}
	if (crew->member == CREW_LEADER)
		publish(build, builder);
	else
		hand_in(crew, builder);
}

/* The sort and the strip that is being swept get half the memory each. */
static void
build_range(Crew *crew)
{
	Build build = {.crew = crew};
	const RowType *type;

	mvbt_open(&build.mvbt, crew->heap, crew->index);
	type = build.mvbt.layout->leaf;
	build.sort = ranksort_begin(type, crew->kilobytes / 2);
	deal_rows(crew, &(RowDeal){type, form_row, sort_row, &build});
	if (crew->nrows > 0)
		load_run(&build);
	ranksort_end(build.sort);
}

void
mvbt_build_worker(dsm_segment *segment, shm_toc *toc)
{
	crew_join(segment, toc, build_range);
}

IndexBuildResult *
mvbt_build(Relation heap, Relation index, IndexInfo *info)
{
	Mvbt mvbt;

	mvbt_open(&mvbt, heap, index);
	tell_how_pair_was_read(index, &mvbt.layout->time, info);
	create_empty(&mvbt, MAIN_FORKNUM);
	return crew_build(heap, index, info, build_range, "mvbt_build_worker");
}

void
mvbt_build_empty(Relation index)
{
	Mvbt mvbt;

	mvbt_open(&mvbt, NULL, index);
	create_empty(&mvbt, INIT_FORKNUM);
}
