/*
 * build.c
 *	  CREATE INDEX, which is a fold of all rows into empty trees.
 *
 * In a parallel build each participant owns a range of the table's blocks and a
 * range of the keys of the steps.  It scans part of the table, and sends each
 * row's entry, and each event made of the row, to the owner.  Then it builds a
 * tree of rows and a tree of steps from what it has received, and the leader
 * joins the trees of each kind side by side.
 *
 * A serial build meets the table's blocks in order.  So it writes the tree of
 * rows as it goes, and has all its memory for the events.
 */
#include "postgres.h"

#include "common/pg_prng.h"
#include "utils/memutils.h"

#include "core/build/build.h"
#include "sbtree/am.h"
#include "sbtree/fold/fold.h"

DECLARE_BUILD_WORKER(sbtree_build_worker);

typedef struct Build
{
	ParallelBuild *parallel;
	Fold fold;
	Sample *sample;
	int nbounds;
	Event *bounds; /* the last key of each participant but the last */

	/* Of a serial build: the tree of rows, and the entries of one block */
	Builder *rows;
	MemoryContext block_context;
	EventSort *block_rows;

	/* Scratch space */
	StringInfoData entry;
	StringInfoData message;
	StringInfoData carried;
} Build;

/*
 * A row's entry travels as an event too: with no series, and its TID for a
 * point.
 */
static Bytes
event_to_message(Build *build, const Event *event)
{
	build->message.len = 0;
	put_sized(&build->message, event->series);
	put_point(&build->message, event->point);
	put_bytes(&build->message, event->payload);
	return bytes_of(&build->message);
}

static Event
event_from_message(Bytes message)
{
	Reader reader = reader_of(message, NULL);
	Event event;

	event.series = get_sized(&reader);
	event.point = get_point(&reader);
	event.payload = reader_rest(&reader);
	return event;
}

static void
take_event(Build *build, const Event *event)
{
	Fold *fold = &build->fold;

	events_add(event->series.length > 0 ? fold->steps->events : fold->rows,
			   event->series, event->point, event->payload);
}

static void
send_event(Build *build, int to, const Event *event)
{
	if (to == build->parallel->participant)
		take_event(build, event);
	else
		exchange_send(build->parallel, to, event_to_message(build, event));
}

/*
 * Send an event to the owner of its key.  A period's values also count for the
 * extremes in each later range that it reaches into, so those owners get a
 * copy.
 */
static void
partition_event(void *argument, const Event *event)
{
	Build *build = argument;
	Event carried;
	int to = 0;

	while (to < build->nbounds &&
		   event_compare(build->fold.sb, event, &build->bounds[to]) > 0)
		to++;
	send_event(build, to, event);
	while (to < build->nbounds &&
		   bytes_equal(event->series, build->bounds[to].series) &&
		   changes_carry(event, build->bounds[to].point, &carried,
						 &build->carried))
		send_event(build, ++to, &carried);
}

/* Make a row's entry, and hand its events to the divert callback. */
static void
form_events(Relation index, ItemPointer tid, Datum *values, bool *is_null,
			bool is_alive, void *argument)
{
	Build *build = argument;
	MemoryContext outer = MemoryContextSwitchTo(build->parallel->scratch);
	Entry entry;

	entry_form(build->fold.sb, &build->entry, *tid, values, is_null);
	MemoryContextSwitchTo(outer);
	entry_read(&entry, bytes_of(&build->entry), NULL);
	changes_add_row(build->fold.steps, &entry, 1);
}

static void
count_row(Fold *fold, ItemPointer tid)
{
	fold->settled.heap_blocks =
		Max(fold->settled.heap_blocks, ItemPointerGetBlockNumber(tid) + 1);
	fold->nadded++;
}

/* A block's entries need a sort, since a HOT chain has the TID of its root. */
static void
write_block_rows(Build *build)
{
	const Event *row;

	if (build->block_rows == NULL)
		return;
	events_rewind(build->block_rows);
	while ((row = events_next(build->block_rows)) != NULL)
		builder_add(build->rows, 0, row->payload);
	events_end(build->block_rows);
	MemoryContextReset(build->block_context);
	build->block_rows = NULL;
}

static void
take_row(Relation index, ItemPointer tid, Datum *values, bool *is_null,
		 bool is_alive, void *argument)
{
	Build *build = argument;
	BlockNumber block = ItemPointerGetBlockNumber(tid);

	if (block + 1 < build->fold.settled.heap_blocks)
		elog(ERROR, "table was not scanned in the order of its blocks");
	if (block >= build->fold.settled.heap_blocks)
	{
		write_block_rows(build);
		MemoryContextSwitchTo(build->block_context);
		build->block_rows = events_begin(0, NULL, NULL);
		MemoryContextSwitchTo(build->fold.context);
	}
	form_events(index, tid, values, is_null, is_alive, build);
	events_add(build->block_rows, (Bytes){0},
			   (Point){tid_number(*tid), SIDE_AT}, bytes_of(&build->entry));
	count_row(&build->fold, tid);
}

static void
scan_alone(Build *build, const SbIndex *sb)
{
	Fold *fold = &build->fold;

	fold_begin_within(fold, sb, 0, build->parallel->kilobytes);
	build->rows = builder_begin(sb, PAGE_ROWS, summarize_rows, NULL);
	build->block_context =
		AllocSetContextCreate(fold->context, "sbtree block", 64 * 1024,
							  64 * 1024, ALLOCSET_DEFAULT_MAXSIZE);
	parallel_build_scan(build->parallel, take_row, build);
	write_block_rows(build);
	fold->settled.runs[0].rows = builder_finish(build->rows);
}

/* Send a row's events and its entry to their owners. */
static void
partition_row(Relation index, ItemPointer tid, Datum *values, bool *is_null,
			  bool is_alive, void *argument)
{
	Build *build = argument;
	ParallelBuild *parallel = build->parallel;
	uint64 block = ItemPointerGetBlockNumber(tid);

	form_events(index, tid, values, is_null, is_alive, build);
	send_event(build,
			   (int) (block * parallel->nparticipants / parallel->nblocks),
			   &(Event){.point = {tid_number(*tid), SIDE_AT},
						.payload = bytes_of(&build->entry)});
	count_row(&build->fold, tid);
}

static void
sample_event(void *argument, const Event *event)
{
	Build *build = argument;

	sample_add(build->sample,
			   event_to_message(build, &(Event){event->series, event->point}));
}

static int
compare_messages(Bytes a, Bytes b, const void *sb)
{
	Event x = event_from_message(a);
	Event y = event_from_message(b);

	return event_compare(sb, &x, &y);
}

/* Divide the keys of the steps among the participants, by a sample. */
static void
choose_bounds(Build *build)
{
	Bytes *bounds;

	build->sample = sample_begin(build->parallel);
	build->fold.steps->divert = sample_event;
	sample_table(build->sample, form_events, build);
	build->nbounds =
		sample_divide(build->sample, compare_messages, build->fold.sb, &bounds);
	build->bounds = palloc(build->nbounds * sizeof(Event));
	for (int i = 0; i < build->nbounds; i++)
		build->bounds[i] = event_from_message(bounds[i]);
}

/* Join the workers' trees to the leader's. */
static void
graft_workers_trees(ParallelBuild *parallel, Fold *fold)
{
	const SbIndex *sb = fold->sb;
	Settled *all = &fold->settled;
	SbRun *run = &all->runs[0];
	Builder *rows = builder_begin(sb, PAGE_ROWS, summarize_rows, NULL);
	Builder *steps =
		builder_begin(sb, PAGE_STEPS, summarize_steps, step_summary_create(sb));
	Bytes message;

	builder_graft(rows, run->rows, &fold->replaced);
	builder_graft(steps, run->steps, &fold->replaced);
	while (exchange_receive(parallel, &message))
	{
		Settled part;

		memcpy(&part, message.data, sizeof(Settled));
		builder_graft(rows, part.runs[0].rows, &fold->replaced);
		builder_graft(steps, part.runs[0].steps, &fold->replaced);
		run->nrows += part.runs[0].nrows;
		all->classes |= part.classes;
		all->heap_blocks = Max(all->heap_blocks, part.heap_blocks);
	}
	run->rows = builder_finish(rows);
	run->steps = builder_finish(steps);
}

static void
scan_together(Build *build, const SbIndex *sb)
{
	ParallelBuild *parallel = build->parallel;
	int third = parallel->kilobytes / 3;
	Bytes message;

	fold_begin_within(&build->fold, sb, third, 2 * third);
	initStringInfo(&build->message);
	initStringInfo(&build->carried);
	build->fold.steps->argument = build;
	choose_bounds(build);

	build->fold.steps->divert = partition_event;
	parallel_build_scan(parallel, partition_row, build);
	while (exchange_receive(parallel, &message))
	{
		Event event = event_from_message(message);

		take_event(build, &event);
	}
}

/* The work of each participant, the leader included */
static void
build_range(ParallelBuild *parallel)
{
	Build build = {.parallel = parallel};
	Fold *fold = &build.fold;
	SbIndex sb = *sbtree_open(parallel->index);

	sb.store.extension = &parallel->extension;
	initStringInfo(&build.entry);
	if (parallel->nparticipants == 1)
		scan_alone(&build, &sb);
	else
		scan_together(&build, &sb);
	parallel_build_begin_phase(parallel, PHASE_LOADING);
	fold_write(fold);
	if (parallel->participant != BUILD_LEADER)
		exchange_send(parallel, BUILD_LEADER,
					  (Bytes){(char *) &fold->settled, sizeof(Settled)});
	exchange_deliver(parallel);
	if (parallel->participant == BUILD_LEADER && parallel->nrows > 0)
	{
		if (parallel->nparticipants > 1)
			graft_workers_trees(parallel, fold);
		fold_commit(fold);
	}
	fold_end(fold, parallel->heap);
}

/* Where a parallel worker starts */
void
sbtree_build_worker(dsm_segment *segment, shm_toc *toc)
{
	parallel_build_join(segment, toc, build_range);
}

/* Write the metapage and one empty page of the pending list. */
static void
create_empty_index(const SbIndex *sb, ForkNumber fork)
{
	PGAlignedBlock image;
	SbMeta *meta = (SbMeta *) store_init_meta(&sb->store, image.data);

	meta->store.next_owner = LIVE_OWNER + 1;
	meta->settled = nothing_settled();
	meta->generation = pg_prng_uint64(&pg_global_prng_state);
	meta->pending_head = meta->pending_tail = STORE_FIRST_BLOCK;
	meta->pending_pages = 1;
	for (int lane = 0; lane < SB_LANES; lane++)
		meta->lanes[lane] = STORE_FIRST_BLOCK;
	store_create(&sb->store, fork, image.data);
	pending_fill_page(image.data, (Bytes){0});
	store_append(&sb->store, fork, image.data);
}

/* ambuild: index the table's rows as one run. */
IndexBuildResult *
sbtree_build(Relation heap, Relation index, struct IndexInfo *info)
{
	/* Reading relies on the heap's pages and its visibility map. */
	if (heap->rd_tableam != GetHeapamTableAmRoutine())
		ereport(ERROR, (errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
						errmsg("an index using sbtree needs a heap table")));
	tell_how_pair_was_read(index, &sbtree_open(index)->time, info);
	create_empty_index(sbtree_open(index), MAIN_FORKNUM);
	return parallel_build_run(heap, index, info, build_range,
							  "sbtree_build_worker");
}

/* ambuildempty: write an unlogged index's init fork. */
void
sbtree_build_empty(Relation index)
{
	create_empty_index(sbtree_open(index), INIT_FORKNUM);
}
