/*
 * parallel.c
 *	  Starting the workers of a build, and keeping them in step.
 */
#include "postgres.h"

#include "access/parallel.h"
#include "access/table.h"
#include "access/xact.h"
#include "catalog/index.h"
#include "executor/instrument.h"
#include "miscadmin.h"
#include "pgstat.h"
#include "storage/barrier.h"
#include "tcop/tcopprot.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

#include "core/build/building.h"
#include "core/build/parallel.h"

#define KEY_SHARED 1
#define KEY_SCAN 2
#define KEY_QUERY 3

/* How many rows a member loads before it tells the others */
#define ROWS_A_REPORT 1024

typedef struct WorkerUsage
{
	BufferUsage buffers;
	WalUsage wal;
} WorkerUsage;

typedef struct CrewShared
{
	Oid heap;
	Oid index;
	bool is_concurrent;
	bool is_unique; /* CLUSTER and VACUUM FULL waive the check */
	int64 query_id;
	int size; /* is known at the first meeting */
	Barrier barrier;
	SharedFileSet files;

	pg_atomic_uint64 table_rows;
	pg_atomic_uint64 index_rows;
	pg_atomic_uint64 loaded_rows;
	pg_atomic_uint32 broken_hot_chains;
	WorkerUsage usage[FLEXIBLE_ARRAY_MEMBER];
} CrewShared;

typedef struct Scanning
{
	Crew *crew;
	IndexBuildCallback callback;
	void *argument;
	int64 nrows;
} Scanning;

static Size
shared_size(int nworkers)
{
	return offsetof(CrewShared, usage) + nworkers * sizeof(WorkerUsage);
}

static CrewShared *
init_shared(void *space, const Crew *crew)
{
	CrewShared *shared = space;

	shared->heap = RelationGetRelid(crew->heap);
	shared->index = RelationGetRelid(crew->index);
	shared->is_concurrent = crew->info->ii_Concurrent;
	shared->is_unique = crew->info->ii_Unique;
	shared->query_id = (int64) pgstat_get_my_query_id();
	shared->size = 1;
	BarrierInit(&shared->barrier, 0);
	BarrierAttach(&shared->barrier);
	pg_atomic_init_u64(&shared->table_rows, 0);
	pg_atomic_init_u64(&shared->index_rows, 0);
	pg_atomic_init_u64(&shared->loaded_rows, 0);
	pg_atomic_init_u32(&shared->broken_hot_chains, 0);
	return shared;
}

/* Wait until all members have come here. */
void
crew_meet(Crew *crew)
{
	BarrierArriveAndWait(&crew->shared->barrier,
						 WAIT_EVENT_PARALLEL_CREATE_INDEX_SCAN);
}

static void
do_work(Crew *crew, CrewWork work)
{
	MemoryContext context = AllocSetContextCreate(
		CurrentMemoryContext, "index build", ALLOCSET_DEFAULT_SIZES);
	MemoryContext old = MemoryContextSwitchTo(context);

	crew_meet(crew);
	crew->size = crew->shared->size;
	crew->kilobytes = Max(maintenance_work_mem / crew->size, 64);
	crew->nblocks =
		crew->scan ? ((ParallelBlockTableScanDesc) crew->scan)->phs_nblocks : 0;
	crew->scratch = AllocSetContextCreate(context, "index build row",
										  ALLOCSET_DEFAULT_SIZES);
	crew_begin_phase(crew, PHASE_SCANNING);
	work(crew);
	MemoryContextSwitchTo(old);
	MemoryContextDelete(context);
}

/* The body of a worker's entry point */
void
crew_join(dsm_segment *segment, shm_toc *toc, CrewWork work)
{
	CrewShared *shared = shm_toc_lookup(toc, KEY_SHARED, false);
	WorkerUsage *usage = &shared->usage[ParallelWorkerNumber];
	Crew crew = {.member = ParallelWorkerNumber + 1,
				 .shared = shared,
				 .scan = shm_toc_lookup(toc, KEY_SCAN, false),
				 .files = &shared->files};

	debug_query_string = shm_toc_lookup(toc, KEY_QUERY, false);
	pgstat_report_activity(STATE_RUNNING, debug_query_string);
	pgstat_report_query_id(shared->query_id, false);
	SharedFileSetAttach(crew.files, segment);

	/* The leader has the locks that keep others out. */
	crew.heap = table_open(shared->heap, AccessShareLock);
	crew.index = index_open(shared->index, RowExclusiveLock);
	crew.info = BuildIndexInfo(crew.index);
	crew.info->ii_Concurrent = shared->is_concurrent;
	crew.info->ii_Unique = shared->is_unique;

	InstrStartParallelQuery();
	do_work(&crew, work);
	InstrEndParallelQuery(&usage->buffers, &usage->wal);
	index_close(crew.index, RowExclusiveLock);
	table_close(crew.heap, AccessShareLock);
}

static void
launch(Crew *crew, ParallelContext *context, Snapshot snapshot)
{
	const char *query = debug_query_string ? debug_query_string : "";
	Size scan_size = table_parallelscan_estimate(crew->heap, snapshot);
	Size query_size = strlen(query) + 1;
	shm_toc *toc;

	shm_toc_estimate_chunk(&context->estimator, shared_size(context->nworkers));
	shm_toc_estimate_chunk(&context->estimator, scan_size);
	shm_toc_estimate_chunk(&context->estimator, query_size);
	shm_toc_estimate_keys(&context->estimator, 3);
	InitializeParallelDSM(context);
	toc = context->toc;
	crew->shared = init_shared(
		shm_toc_allocate(toc, shared_size(context->nworkers)), crew);
	if (context->seg == NULL)
		return;

	crew->files = &crew->shared->files;
	SharedFileSetInit(crew->files, context->seg);
	crew->scan = shm_toc_allocate(toc, scan_size);
	table_parallelscan_initialize(crew->heap, crew->scan, snapshot);
	shm_toc_insert(toc, KEY_SHARED, crew->shared);
	shm_toc_insert(toc, KEY_SCAN, crew->scan);
	shm_toc_insert(
		toc, KEY_QUERY,
		memcpy(shm_toc_allocate(toc, query_size), query, query_size));

	/* Keep each worker's place at the barrier, until it proves absent. */
	for (int i = 0; i < context->nworkers; i++)
		BarrierAttach(&crew->shared->barrier);
	LaunchParallelWorkers(context);
	for (int i = context->nworkers_launched; i < context->nworkers; i++)
		BarrierDetach(&crew->shared->barrier);
	WaitForParallelWorkersToAttach(context);
	crew->shared->size += context->nworkers_launched;
}

/* Once all have finished */
static IndexBuildResult *
collect_result(const Crew *crew)
{
	IndexBuildResult *result = palloc(sizeof(IndexBuildResult));
	CrewShared *shared = crew->shared;

	result->heap_tuples = (double) pg_atomic_read_u64(&shared->table_rows);
	result->index_tuples = (double) pg_atomic_read_u64(&shared->index_rows);
	if (pg_atomic_read_u32(&shared->broken_hot_chains) > 0)
		crew->info->ii_BrokenHotChain = true;
	return result;
}

static IndexBuildResult *
lead_workers(Crew *crew, int nworkers, CrewWork work, const char *worker_entry)
{
	Snapshot snapshot = SnapshotAny;
	ParallelContext *context;
	IndexBuildResult *result;

	EnterParallelMode();
	if (crew->info->ii_Concurrent)
		snapshot = RegisterSnapshot(GetTransactionSnapshot());
	context = CreateParallelContext("$libdir/mvbt", worker_entry, nworkers);
	launch(crew, context, snapshot);
	ereport(DEBUG1,
			(errmsg_internal("launched %d of %d workers for index \"%s\"",
							 context->nworkers_launched, nworkers,
							 RelationGetRelationName(crew->index))));
	do_work(crew, work);

	WaitForParallelWorkersToFinish(context);
	for (int i = 0; i < context->nworkers_launched; i++)
		InstrAccumParallelQuery(&crew->shared->usage[i].buffers,
								&crew->shared->usage[i].wal);
	result = collect_result(crew);
	if (crew->info->ii_Concurrent)
		UnregisterSnapshot(snapshot);
	DestroyParallelContext(context);
	ExitParallelMode();
	return result;
}

/* A sample is read by block, which other kinds of table may not allow. */
static int
workers_wanted(Relation heap, Relation index, const IndexInfo *info)
{
	if (heap->rd_tableam != GetHeapamTableAmRoutine() ||
		RelationGetNumberOfBlocks(heap) == 0)
		return 0;
	return compat_build_workers(heap, index, info);
}

/*
 * Have each member do the work.  The entry is the name of an exported function
 * that calls crew_join with that same work.
 */
IndexBuildResult *
crew_build(Relation heap, Relation index, IndexInfo *info, CrewWork work,
		   const char *worker_entry)
{
	Crew crew = {
		.heap = heap, .index = index, .info = info, .member = CREW_LEADER};
	int nworkers = workers_wanted(heap, index, info);

	if (nworkers > 0)
		return lead_workers(&crew, nworkers, work, worker_entry);
	crew.shared = init_shared(palloc(shared_size(0)), &crew);
	do_work(&crew, work);
	return collect_result(&crew);
}

static void
scan_row(Relation index, ItemPointer tid, Datum *values, bool *is_null,
		 bool is_alive, void *argument)
{
	Scanning *scanning = argument;

	scanning->callback(index, tid, values, is_null, is_alive,
					   scanning->argument);
	MemoryContextReset(scanning->crew->scratch);
	scanning->nrows++;
}

/* Scan our share of the table, and deliver what the callback has mailed. */
void
crew_scan(Crew *crew, IndexBuildCallback callback, void *argument)
{
	CrewShared *shared = crew->shared;
	Scanning scanning = {crew, callback, argument};
	double table_rows = table_index_build_scan(
		crew->heap, crew->index, crew->info, true, crew->member == CREW_LEADER,
		scan_row, &scanning,
		crew->scan ? table_beginscan_parallel(crew->heap, crew->scan) : NULL);

	pg_atomic_fetch_add_u64(&shared->table_rows, (int64) table_rows);
	pg_atomic_fetch_add_u64(&shared->index_rows, scanning.nrows);
	if (crew->info->ii_BrokenHotChain)
		pg_atomic_fetch_add_u32(&shared->broken_hot_chains, 1);
	mail_deliver(crew);
	crew->nrows = (int64) pg_atomic_read_u64(&shared->index_rows);
}

void
crew_begin_phase(Crew *crew, int phase)
{
	const int counters[] = {
		PROGRESS_CREATEIDX_SUBPHASE, PROGRESS_CREATEIDX_TUPLES_TOTAL,
		PROGRESS_SCAN_BLOCKS_TOTAL, PROGRESS_SCAN_BLOCKS_DONE};
	const int64 counts[] = {phase, crew->nrows, 0, 0};

	if (crew->member == CREW_LEADER)
		pgstat_progress_update_multi_param(lengthof(counters), counters,
										   counts);
}

/* Count one more row as loaded, in the progress of the whole crew. */
void
crew_count_loaded(Crew *crew)
{
	uint64 all;

	if (++crew->nuncounted < ROWS_A_REPORT)
		return;
	crew->nuncounted = 0;
	all = pg_atomic_add_fetch_u64(&crew->shared->loaded_rows, ROWS_A_REPORT);
	if (crew->member == CREW_LEADER)
		pgstat_progress_update_param(PROGRESS_CREATEIDX_TUPLES_DONE,
									 (int64) all);
}
