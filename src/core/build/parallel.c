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

#include "core/build/report.h"
#include "core/build/parallel.h"

#define KEY_SHARED 1
#define KEY_SCAN 2
#define KEY_QUERY 3

/* How many rows a participant loads before it tells the others */
#define ROWS_A_REPORT 1024

typedef struct WorkerUsage
{
	BufferUsage buffers;
	WalUsage wal;
} WorkerUsage;

typedef struct ParallelBuildShared
{
	Oid heap;
	Oid index;
	bool is_concurrent;
	bool is_unique; /* CLUSTER and VACUUM FULL waive the check */
	int64 query_id;
	int nparticipants; /* is known at the first barrier */
	Barrier barrier;
	SharedFileSet files;

	pg_atomic_uint64 table_rows;
	pg_atomic_uint64 index_rows;
	pg_atomic_uint64 loaded_rows;
	pg_atomic_uint32 broken_hot_chains;
	WorkerUsage usage[FLEXIBLE_ARRAY_MEMBER];
} ParallelBuildShared;

typedef struct Scanning
{
	ParallelBuild *parallel;
	IndexBuildCallback callback;
	void *argument;
	int64 nrows;
} Scanning;

static Size
shared_size(int nworkers)
{
	return offsetof(ParallelBuildShared, usage) +
		   nworkers * sizeof(WorkerUsage);
}

static ParallelBuildShared *
init_shared(void *space, const ParallelBuild *parallel)
{
	ParallelBuildShared *shared = space;

	shared->heap = RelationGetRelid(parallel->heap);
	shared->index = RelationGetRelid(parallel->index);
	shared->is_concurrent = parallel->info->ii_Concurrent;
	shared->is_unique = parallel->info->ii_Unique;
	shared->query_id = (int64) pgstat_get_my_query_id();
	shared->nparticipants = 1;
	BarrierInit(&shared->barrier, 0);
	BarrierAttach(&shared->barrier);
	pg_atomic_init_u64(&shared->table_rows, 0);
	pg_atomic_init_u64(&shared->index_rows, 0);
	pg_atomic_init_u64(&shared->loaded_rows, 0);
	pg_atomic_init_u32(&shared->broken_hot_chains, 0);
	return shared;
}

/* Wait until all participants have come here. */
void
parallel_build_barrier(ParallelBuild *parallel)
{
	BarrierArriveAndWait(&parallel->shared->barrier,
						 WAIT_EVENT_PARALLEL_CREATE_INDEX_SCAN);
}

static void
do_work(ParallelBuild *parallel, ParallelBuildWork work)
{
	MemoryContext context = AllocSetContextCreate(
		CurrentMemoryContext, "index build", ALLOCSET_DEFAULT_SIZES);
	MemoryContext old = MemoryContextSwitchTo(context);

	parallel_build_barrier(parallel);
	parallel->nparticipants = parallel->shared->nparticipants;
	parallel->kilobytes =
		Max(maintenance_work_mem / parallel->nparticipants, 64);
	parallel->nblocks =
		parallel->scan
			? ((ParallelBlockTableScanDesc) parallel->scan)->phs_nblocks
			: 0;
	parallel->scratch = AllocSetContextCreate(context, "index build row",
											  ALLOCSET_DEFAULT_SIZES);
	parallel_build_begin_phase(parallel, PHASE_SCANNING);
	work(parallel);
	extension_end(&parallel->extension);
	MemoryContextSwitchTo(old);
	MemoryContextDelete(context);
}

/*
 * The body of a worker's entry point: open the table and the index, and do the
 * same work as the leader.
 */
void
parallel_build_join(dsm_segment *segment, shm_toc *toc, ParallelBuildWork work)
{
	ParallelBuildShared *shared = shm_toc_lookup(toc, KEY_SHARED, false);
	WorkerUsage *usage = &shared->usage[ParallelWorkerNumber];
	ParallelBuild parallel = {.participant = ParallelWorkerNumber + 1,
							  .shared = shared,
							  .scan = shm_toc_lookup(toc, KEY_SCAN, false),
							  .files = &shared->files};

	debug_query_string = shm_toc_lookup(toc, KEY_QUERY, false);
	pgstat_report_activity(STATE_RUNNING, debug_query_string);
	pgstat_report_query_id(shared->query_id, false);
	SharedFileSetAttach(parallel.files, segment);

	/* The leader has the locks that keep others out. */
	parallel.heap = table_open(shared->heap, AccessShareLock);
	parallel.index = index_open(shared->index, RowExclusiveLock);
	parallel.info = BuildIndexInfo(parallel.index);
	parallel.info->ii_Concurrent = shared->is_concurrent;
	parallel.info->ii_Unique = shared->is_unique;

	InstrStartParallelQuery();
	do_work(&parallel, work);
	InstrEndParallelQuery(&usage->buffers, &usage->wal);
	index_close(parallel.index, RowExclusiveLock);
	table_close(parallel.heap, AccessShareLock);
}

static void
launch(ParallelBuild *parallel, ParallelContext *context, Snapshot snapshot)
{
	const char *query = debug_query_string ? debug_query_string : "";
	Size scan_size = table_parallelscan_estimate(parallel->heap, snapshot);
	Size query_size = strlen(query) + 1;
	shm_toc *toc;

	shm_toc_estimate_chunk(&context->estimator, shared_size(context->nworkers));
	shm_toc_estimate_chunk(&context->estimator, scan_size);
	shm_toc_estimate_chunk(&context->estimator, query_size);
	shm_toc_estimate_keys(&context->estimator, 3);
	InitializeParallelDSM(context);
	toc = context->toc;
	parallel->shared = init_shared(
		shm_toc_allocate(toc, shared_size(context->nworkers)), parallel);
	if (context->seg == NULL)
		return;

	parallel->files = &parallel->shared->files;
	SharedFileSetInit(parallel->files, context->seg);
	parallel->scan = shm_toc_allocate(toc, scan_size);
	table_parallelscan_initialize(parallel->heap, parallel->scan, snapshot);
	shm_toc_insert(toc, KEY_SHARED, parallel->shared);
	shm_toc_insert(toc, KEY_SCAN, parallel->scan);
	shm_toc_insert(
		toc, KEY_QUERY,
		memcpy(shm_toc_allocate(toc, query_size), query, query_size));

	/* Keep each worker's place at the barrier, until it proves absent. */
	for (int i = 0; i < context->nworkers; i++)
		BarrierAttach(&parallel->shared->barrier);
	LaunchParallelWorkers(context);
	for (int i = context->nworkers_launched; i < context->nworkers; i++)
		BarrierDetach(&parallel->shared->barrier);
	WaitForParallelWorkersToAttach(context);
	parallel->shared->nparticipants += context->nworkers_launched;
	if (context->nworkers_launched == 0)
		parallel->scan = NULL;
}

/* Once all have finished */
static IndexBuildResult *
collect_result(const ParallelBuild *parallel)
{
	IndexBuildResult *result = palloc(sizeof(IndexBuildResult));
	ParallelBuildShared *shared = parallel->shared;

	result->heap_tuples = (double) pg_atomic_read_u64(&shared->table_rows);
	result->index_tuples = (double) pg_atomic_read_u64(&shared->index_rows);
	if (pg_atomic_read_u32(&shared->broken_hot_chains) > 0)
		parallel->info->ii_BrokenHotChain = true;
	return result;
}

static IndexBuildResult *
lead_workers(ParallelBuild *parallel, int nworkers, ParallelBuildWork work,
			 const char *worker_entry)
{
	Snapshot snapshot = SnapshotAny;
	ParallelContext *context;
	IndexBuildResult *result;

	EnterParallelMode();
	if (parallel->info->ii_Concurrent)
		snapshot = RegisterSnapshot(GetTransactionSnapshot());
	context = CreateParallelContext("$libdir/mvbt", worker_entry, nworkers);
	launch(parallel, context, snapshot);
	ereport(DEBUG1,
			(errmsg_internal("launched %d of %d workers for index \"%s\"",
							 context->nworkers_launched, nworkers,
							 RelationGetRelationName(parallel->index))));
	do_work(parallel, work);

	WaitForParallelWorkersToFinish(context);
	for (int i = 0; i < context->nworkers_launched; i++)
		InstrAccumParallelQuery(&parallel->shared->usage[i].buffers,
								&parallel->shared->usage[i].wal);
	result = collect_result(parallel);
	if (parallel->info->ii_Concurrent)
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
 * Build an index: have the leader, and the workers that the server allows, each
 * do the work.  Returns ambuild's result.  The caller has the locks of a build.
 *
 * The entry is the name of an exported function that calls parallel_build_join
 * with that same work.
 */
IndexBuildResult *
parallel_build_run(Relation heap, Relation index, IndexInfo *info,
				   ParallelBuildWork work, const char *worker_entry)
{
	ParallelBuild parallel = {.heap = heap,
							  .index = index,
							  .info = info,
							  .participant = BUILD_LEADER};
	int nworkers = workers_wanted(heap, index, info);

	Assert(compat_relation_is_locked(RelationGetRelid(heap),
									 ShareUpdateExclusiveLock));
	if (nworkers > 0)
		return lead_workers(&parallel, nworkers, work, worker_entry);
	parallel.shared = init_shared(palloc(shared_size(0)), &parallel);
	do_work(&parallel, work);
	return collect_result(&parallel);
}

static void
scan_row(Relation index, ItemPointer tid, Datum *values, bool *is_null,
		 bool is_alive, void *argument)
{
	Scanning *scanning = argument;

	scanning->callback(index, tid, values, is_null, is_alive,
					   scanning->argument);
	MemoryContextReset(scanning->parallel->scratch);
	scanning->nrows++;
}

/*
 * Pass the callback our share of the table's rows, and then deliver the
 * messages that it has sent.  All participants call this, once.  One that is
 * alone gets the blocks in order.
 */
void
parallel_build_scan(ParallelBuild *parallel, IndexBuildCallback callback,
					void *argument)
{
	ParallelBuildShared *shared = parallel->shared;
	Scanning scanning = {parallel, callback, argument};
	double table_rows = table_index_build_scan(
		parallel->heap, parallel->index, parallel->info, parallel->scan != NULL,
		parallel->participant == BUILD_LEADER, scan_row, &scanning,
		parallel->scan
			? table_beginscan_parallel(parallel->heap, parallel->scan)
			: NULL);

	pg_atomic_fetch_add_u64(&shared->table_rows, (int64) table_rows);
	pg_atomic_fetch_add_u64(&shared->index_rows, scanning.nrows);
	if (parallel->info->ii_BrokenHotChain)
		pg_atomic_fetch_add_u32(&shared->broken_hot_chains, 1);
	exchange_deliver(parallel);
	parallel->nrows = (int64) pg_atomic_read_u64(&shared->index_rows);
}

/* Report a BuildPhase, or one of the tree's own.  Only the leader's counts. */
void
parallel_build_begin_phase(ParallelBuild *parallel, int phase)
{
	const int counters[] = {
		PROGRESS_CREATEIDX_SUBPHASE, PROGRESS_CREATEIDX_TUPLES_TOTAL,
		PROGRESS_SCAN_BLOCKS_TOTAL, PROGRESS_SCAN_BLOCKS_DONE};
	const int64 counts[] = {phase, parallel->nrows, 0, 0};

	if (parallel->participant == BUILD_LEADER)
		pgstat_progress_update_multi_param(lengthof(counters), counters,
										   counts);
}

/* Count one more row as loaded, in the progress of the whole build. */
void
parallel_build_count_loaded(ParallelBuild *parallel)
{
	uint64 all;

	if (++parallel->nuncounted < ROWS_A_REPORT)
		return;
	parallel->nuncounted = 0;
	all =
		pg_atomic_add_fetch_u64(&parallel->shared->loaded_rows, ROWS_A_REPORT);
	if (parallel->participant == BUILD_LEADER)
		pgstat_progress_update_param(PROGRESS_CREATEIDX_TUPLES_DONE,
									 (int64) all);
}
