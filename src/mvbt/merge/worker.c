/*
 * worker.c
 *	  The merge worker: a background worker that does one large merge.
 *
 * Autovacuum comes when a table has grown by a fraction of its size, and on a
 * large one the list of runs would be full by then.  So an inserter launches a
 * worker, which does one merge and exits.  Like autovacuum it gives way to
 * whoever needs the table or the database, and like any merge it may stop at
 * any moment.
 */
#include "postgres.h"

#include "access/xact.h"
#include "catalog/index.h"
#include "catalog/pg_database.h"
#include "miscadmin.h"
#include "pgstat.h"
#include "postmaster/autovacuum.h"
#include "storage/ipc.h"
#include "storage/proc.h"
#include "utils/lsyscache.h"
#include "utils/snapmgr.h"
#include "utils/timestamp.h"

#include "core/am/am.h"
#include "mvbt/merge/merge.h"

#define CHECK_INTERVAL_MS 500

extern PGDLLEXPORT void mvbt_merge_worker(Datum argument);

/* What the worker is told */
typedef struct MergeRequest
{
	Oid database;
	Oid heap;
	Oid index;
} MergeRequest;

/*
 * Whoever turns autovacuum off wants no work in the background.  Nor could a
 * worker do anything while the index is invalid, or we keep writers out.
 */
static bool
may_launch_worker(const Mvbt *mvbt)
{
	return autovacuum_tends(mvbt->heap) && mvbt->index->rd_index->indisvalid &&
		   !CheckRelationLockedByMe(mvbt->heap, ShareLock, true);
}

/*
 * The WorkerLauncher.  Doesn't wait for the worker, which may yet find that it
 * can do nothing.
 */
bool
merge_worker_launch(const Mvbt *mvbt)
{
	MergeRequest request = {MyDatabaseId, RelationGetRelid(mvbt->heap),
							RelationGetRelid(mvbt->index)};

	return may_launch_worker(mvbt) &&
		   worker_launch("mvbt merge", "mvbt_merge_worker", &request,
						 sizeof(request), NULL);
}

static bool
waits_for_table(const LockInstanceData *lock, const Mvbt *mvbt)
{
	Oid relation = lock->locktag.locktag_field2;

	return lock->locktag.locktag_type == LOCKTAG_RELATION &&
		   lock->locktag.locktag_field1 == MyDatabaseId &&
		   (relation == RelationGetRelid(mvbt->heap) ||
			relation == RelationGetRelid(mvbt->index)) &&
		   DoLockModesConflict(lock->waitLockMode, RowExclusiveLock);
}

/*
 * To drop, rename or copy a database, a command locks it and then waits for all
 * sessions to leave.
 */
static bool
waits_for_database(const LockInstanceData *lock)
{
	return lock->locktag.locktag_type == LOCKTAG_OBJECT &&
		   lock->locktag.locktag_field2 == DatabaseRelationId &&
		   lock->locktag.locktag_field3 == MyDatabaseId &&
		   (lock->holdMask &
			(LOCKBIT_ON(ShareLock) | LOCKBIT_ON(AccessExclusiveLock))) != 0;
}

/* LockHasWaiters would be simpler, but knows no lock of the fast path. */
static bool
is_blocking_others(const Mvbt *mvbt)
{
	LockData *all = GetLockStatusData();
	bool found = false;

	for (int i = 0; i < all->nelements; i++)
		found |= waits_for_table(&all->locks[i], mvbt) ||
				 waits_for_database(&all->locks[i]);
	pfree(all->locks);
	pfree(all);
	return found;
}

/* The worker's during_merge.  Exiting aborts the merge and frees its locks. */
static void
exit_if_blocking(const Mvbt *mvbt)
{
	static TimestampTz last_check;

	if (!TimestampDifferenceExceeds(last_check, GetCurrentTimestamp(),
									CHECK_INTERVAL_MS))
		return;
	last_check = GetCurrentTimestamp();
	if (is_blocking_others(mvbt))
		proc_exit(0);
}

/*
 * As VACUUM does, hold back no horizon: the runs that we read stay listed, and
 * of the table's rows we only ask whether they are dead to everyone else.
 */
static void
act_as_vacuum(void)
{
	LWLockAcquire(ProcArrayLock, LW_EXCLUSIVE);
	MyProc->statusFlags |= PROC_IN_VACUUM;
	ProcGlobal->statusFlags[MyProc->pgxactoff] = MyProc->statusFlags;
	LWLockRelease(ProcArrayLock);
}

/* Gives up if the index is locked, or has been dropped since the request. */
static void
serve_request(const MergeRequest *request)
{
	OwnedIndex owned;
	Mvbt mvbt;

	if (!ConditionalLockRelationOid(request->heap, RowExclusiveLock) ||
		!ConditionalLockRelationOid(request->index, RowExclusiveLock) ||
		IndexGetRelation(request->index, true) != request->heap ||
		!get_index_isvalid(request->index))
		return;
	owned_index_enter(&owned, request->index, RowExclusiveLock);
	pgstat_report_activity(STATE_RUNNING,
						   psprintf("merging runs of index \"%s\"",
									RelationGetRelationName(owned.index)));
	mvbt_open(&mvbt, owned.heap, owned.index);
	mvbt.during_merge = exit_if_blocking;
	merge_in_worker(&mvbt);
	owned_index_close(&owned);
}

/* The worker's entry point.  The Makefile exports names that end so. */
void
mvbt_merge_worker(Datum argument)
{
	MergeRequest request;

	worker_start(&request, sizeof(request));
	if (autovacuum_work_mem != -1)
		maintenance_work_mem = autovacuum_work_mem;
	StartTransactionCommand();
	act_as_vacuum();
	PushActiveSnapshot(GetTransactionSnapshot());
	serve_request(&request);
	PopActiveSnapshot();
	CommitTransactionCommand();
}
