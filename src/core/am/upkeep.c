/*
 * upkeep.c
 *	  Upkeep that no user waits for: after a VACUUM, and in a background worker.
 */
#include "postgres.h"

#include "access/table.h"
#include "access/xact.h"
#include "miscadmin.h"
#include "storage/bufmgr.h"
#include "tcop/tcopprot.h"
#include "utils/guc.h"
#include "utils/memutils.h"
#include "utils/rel.h"
#include "utils/snapmgr.h"

#include "core/am/access.h"
#include "core/am/upkeep.h"
#include "core/compat.h"

typedef struct Postponed
{
	Oid index;
	OptionalWork work;
} Postponed;

static List *postponed;

static void
tidy(Tidying tidying, OptionalWork work)
{
	work.argument = &tidying;
	attempt_for_vacuum(tidying.index, work);
}

/*
 * Attempts work on a Tidying, for amvacuumcleanup.  That takes a
 * subtransaction.  Where a parallel VACUUM allows none, it is done before the
 * transaction commits, and the free pages go uncounted.
 */
void
tidy_index(IndexVacuumInfo *info, IndexBulkDeleteResult *stats,
		   OptionalWork work)
{
	if (compat_may_begin_subtransaction())
	{
		Relation heap = table_open(info->index->rd_index->indrelid, NoLock);

		tidy((Tidying){heap, info->index, info->strategy, stats,
					   info->analyze_only},
			 work);
		table_close(heap, NoLock);
	}
	else
	{
		MemoryContext caller = MemoryContextSwitchTo(TopTransactionContext);
		Postponed *entry = palloc(sizeof(Postponed));

		*entry = (Postponed){RelationGetRelid(info->index), work};
		postponed = lappend(postponed, entry);
		MemoryContextSwitchTo(caller);
	}
	stats->num_pages = RelationGetNumberOfBlocks(info->index);
}

/* Does what tidy_index has postponed.  VACUUM still has its locks. */
void
tidy_before_commit(void)
{
	ListCell *cell;

	foreach(cell, postponed)
	{
		const Postponed *entry = lfirst(cell);
		IndexBulkDeleteResult unused = {0};
		OwnedIndex owned;

		PushActiveSnapshot(GetTransactionSnapshot());
		owned_index_enter(&owned, entry->index, RowExclusiveLock);
		tidy((Tidying){owned.heap, owned.index, GetAccessStrategy(BAS_VACUUM),
					   &unused},
			 entry->work);
		owned_index_close(&owned);
		PopActiveSnapshot();
	}
}

/* Forgets it, with the transaction's memory. */
void
tidy_end_transaction(void)
{
	postponed = NIL;
}

/*
 * Launches a worker, whose function gets the request from worker_start.  A
 * request begins with the database's OID.  With a handle, the caller is told
 * when the worker starts and stops.  Returns false if all slots are taken.
 */
bool
worker_launch(const char *name, const char *function, const void *request,
			  Size size, BackgroundWorkerHandle **handle)
{
	BackgroundWorker worker = {.bgw_flags =
								   BGWORKER_SHMEM_ACCESS |
								   BGWORKER_BACKEND_DATABASE_CONNECTION,
							   .bgw_start_time = BgWorkerStart_RecoveryFinished,
							   .bgw_restart_time = BGW_NEVER_RESTART,
							   .bgw_library_name = "$libdir/mvbt",
							   .bgw_notify_pid = handle ? MyProcPid : 0};

	Assert(size <= BGW_EXTRALEN && *(const Oid *) request == MyDatabaseId);
	strlcpy(worker.bgw_name, name, BGW_MAXLEN);
	strlcpy(worker.bgw_type, name, BGW_MAXLEN);
	strlcpy(worker.bgw_function_name, function, BGW_MAXLEN);
	memcpy(worker.bgw_extra, request, size);
	return RegisterDynamicBackgroundWorker(&worker, handle);
}

/*
 * Connects a worker to its database.  As autovacuum does, it overrides the
 * settings of databases and roles that are meant for their users' sessions.
 */
void
worker_start(void *request, Size size)
{
	static const char *const settings[][2] = {
		{"role", "none"},
		{"search_path", "pg_catalog, pg_temp"},
		{"zero_damaged_pages", "off"},
		{"statement_timeout", "0"},
		{"lock_timeout", "0"},
		{"transaction_timeout", "0"},
		{"default_transaction_isolation", "read committed"},
		{"default_transaction_read_only", "off"}};

	memcpy(request, MyBgworkerEntry->bgw_extra, size);
	pqsignal(SIGTERM, die);
	BackgroundWorkerUnblockSignals();
	BackgroundWorkerInitializeConnectionByOid(*(Oid *) request, InvalidOid, 0);
	StartTransactionCommand();
	for (Size i = 0; i < lengthof(settings); i++)
		if (GetConfigOption(settings[i][0], true, false) != NULL)
			SetConfigOption(settings[i][0], settings[i][1], PGC_SUSET,
							PGC_S_OVERRIDE);
	CommitTransactionCommand();
	SetCurrentStatementStartTimestamp();
}
