/*
 * worker.c
 *	  Following CREATE INDEX CONCURRENTLY and DROP INDEX CONCURRENTLY.
 *
 * Commits write the history, so its indexes must not lock them out either.  A
 * concurrent build takes several transactions, which an event trigger can't
 * begin.  So a background worker runs it, and the user's command waits for
 * that.
 *
 * A partitioned history allows no concurrent commands.  Each of its partitions
 * is indexed first, and then they are attached under a short lock.
 */
#include "postgres.h"

#include "access/xact.h"
#include "catalog/dependency.h"
#include "commands/defrem.h"
#include "miscadmin.h"
#include "pgstat.h"
#include "storage/proc.h"
#include "storage/procarray.h"
#include "tcop/tcopprot.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/portal.h"
#include "utils/snapmgr.h"

#include "core/am/am.h"
#include "core/compat.h"
#include "versioning/history/history.h"
#include "versioning/mirror/internal.h"

/* How long writers may queue behind the short lock, and the pause after that */
#define SHORT_LOCK_TIMEOUT "200ms"
#define RETRY_MS 1000

#define POLL_MS 2

extern PGDLLEXPORT void mvbt_mirror_worker(Datum argument);

/* What the worker is told, in bgw_extra */
typedef struct Request
{
	Oid database;
	Oid table;
	Oid index;			 /* the table's new one, or InvalidOid */
	TransactionId after; /* if valid, this must commit first */
} Request;

/* What the worker has found to do */
typedef struct Job
{
	Request request;
	Oid history;
	List *strays;
	Mirror *mirror; /* NULL if there is none to make */
	List *leaves;	/* of the history */
} Job;

/* One transaction of a job, which concerns one relation */
typedef void (*Step)(Job *job, Oid relid);

static void
pause_for(long milliseconds)
{
	(void) WaitLatch(MyLatch, WL_LATCH_SET | WL_TIMEOUT | WL_EXIT_ON_PM_DEATH,
					 milliseconds, PG_WAIT_EXTENSION);
	ResetLatch(MyLatch);
	CHECK_FOR_INTERRUPTS();
}

/* Returns 0, or the SQLSTATE of the step's error.  What it allocates stays. */
static int
try_step(Step step, Job *job, Oid relid)
{
	volatile int code = 0;

	PG_TRY();
	{
		StartTransactionCommand();
		MemoryContextSwitchTo(TopMemoryContext);
		PushActiveSnapshot(GetTransactionSnapshot());
		step(job, relid);

		/* A concurrent command has popped it. */
		if (ActiveSnapshotSet())
			PopActiveSnapshot();
		CommitTransactionCommand();
	}
	PG_CATCH();
	{
		code = geterrcode();
		if (code != ERRCODE_LOCK_NOT_AVAILABLE)
			EmitErrorReport();
		AbortOutOfAnyTransaction();
		LockReleaseSession(DEFAULT_LOCKMETHOD);
		FlushErrorState();
	}
	PG_END_TRY();
	return code;
}

/*
 * Returns whether the step succeeded.  One that gave up on a lock is repeated.
 */
static bool
run_step(Step step, Job *job, Oid relid)
{
	int code;

	while ((code = try_step(step, job, relid)) == ERRCODE_LOCK_NOT_AVAILABLE)
		pause_for(RETRY_MS);
	return code == 0;
}

static Mirror *
missing_mirror(const Versioned *versioned, List *wanted, Oid index)
{
	ListCell *cell;

	foreach(cell, wanted)
		if (OidIsValid(index) && ((Mirror *) lfirst(cell))->source == index &&
			history_lacks(versioned, lfirst(cell)))
			return lfirst(cell);
	return NULL;
}

static void
survey(Job *job, Oid table)
{
	TransactionId after = job->request.after;
	Versioned *versioned;
	List *wanted;

	job->strays = job->leaves = NIL;
	if (TransactionIdIsValid(after))
		XactLockTableWait(after, NULL, NULL, XLTW_None);
	LockRelationOid(table, AccessShareLock);
	versioned = versioned_table(table);
	if (!mirrors_follow(versioned) ||
		(TransactionIdIsValid(after) && !TransactionIdDidCommit(after)))
		return;
	wanted = wanted_mirrors(versioned, job->request.index);
	job->history = versioned->history;
	job->strays = stray_mirrors(versioned, wanted);
	job->mirror = missing_mirror(versioned, wanted, job->request.index);
	if (job->mirror != NULL && !OidIsValid(job->mirror->unsafe_function))
		job->leaves = leaf_tables(versioned->history, NoLock);
}

static void
lock_briefly(Oid history, LOCKMODE mode)
{
	set_config_option("lock_timeout", SHORT_LOCK_TIMEOUT, PGC_USERSET,
					  PGC_S_SESSION, GUC_ACTION_LOCAL, true, 0, false);
	lock_history_relations(history, mode);
}

static void
drop_index(Job *job, Oid index)
{
	ObjectAddresses *addresses = new_object_addresses();
	bool is_partitioned = get_rel_relkind(index) == RELKIND_PARTITIONED_INDEX;

	if (is_partitioned)
		lock_briefly(job->history, AccessExclusiveLock);
	else
		LockRelationOid(job->history, ShareUpdateExclusiveLock);
	if (relation_exists(index))
		add_exact_object_address(&(ObjectAddress){RelationRelationId, index},
								 addresses);
	performMultipleDeletions(
		addresses, DROP_RESTRICT,
		PERFORM_DELETION_INTERNAL |
			(is_partitioned ? 0 : PERFORM_DELETION_CONCURRENTLY));
}

/* On a partitioned history this attaches the indexes that its leaves have. */
static void
create_index(Job *job, Oid relid)
{
	bool is_partitioned = get_rel_relkind(relid) == RELKIND_PARTITIONED_TABLE;
	IndexStmt *statement;

	if (is_partitioned)
		lock_briefly(relid, ShareLock);
	else
		LockRelationOid(relid, ShareUpdateExclusiveLock);
	if (!relation_exists(relid))
		return;
	statement = mirror_statement(job->mirror, relid);
	statement->concurrent = !is_partitioned;
	compat_define_index(relid, statement);
}

static void
drop_strays(Job *job)
{
	ListCell *cell;

	if (run_step(survey, job, job->request.table))
		foreach(cell, job->strays)
			run_step(drop_index, job, lfirst_oid(cell));
}

static bool
build_mirror(Job *job)
{
	ListCell *cell;

	foreach(cell, job->leaves)
		if (!run_step(create_index, job, lfirst_oid(cell)))
			return false;
	return job->leaves == NIL || linitial_oid(job->leaves) == job->history ||
		   run_step(create_index, job, job->history);
}

/* The worker's entry point.  The Makefile exports names that end so. */
void
mvbt_mirror_worker(Datum argument)
{
	Job job = {0};

	worker_start(&job.request, sizeof(Request));
	pgstat_report_activity(STATE_RUNNING, "mirroring a table's indexes");
	drop_strays(&job);
	if (!build_mirror(&job))
		drop_strays(&job);
}

/* Returns NULL if there is no room for another worker. */
static BackgroundWorkerHandle *
launch_worker(Request request)
{
	BackgroundWorkerHandle *handle;

	if (worker_launch("mvbt mirror", "mvbt_mirror_worker", &request,
					  sizeof(request), &handle))
		return handle;
	ereport(
		WARNING,
		errmsg(
			"the history of table \"%s\" does not follow this change of its indexes",
			get_rel_name(request.table)),
		errdetail("All of max_worker_processes are in use."),
		errhint("Call mvbt.alter_versioning() with mirror_indexes => true."));
	return NULL;
}

/*
 * Waits on the locks of the worker's transactions, so that the server can see a
 * deadlock with whoever waits for us.
 */
static void
await_worker(BackgroundWorkerHandle *handle)
{
	BgwHandleStatus status;
	pid_t pid;

	while ((status = GetBackgroundWorkerPid(handle, &pid)) != BGWH_STOPPED)
	{
		PGPROC *worker = status == BGWH_STARTED ? BackendPidGetProc(pid) : NULL;
		VirtualTransactionId transaction = {0};

		if (worker != NULL)
			GET_VXID_FROM_PGPROC(transaction, *worker);
		if (VirtualTransactionIdIsValid(transaction))
			VirtualXactLock(transaction, true);
		pause_for(POLL_MS);
	}
}

/* The table's index that this transaction has made valid, or InvalidOid */
static Oid
new_index_of(Oid table)
{
	ListCell *cell;

	CommandCounterIncrement();
	foreach(cell, index_rows(table, NULL))
	{
		Form_pg_index row = (Form_pg_index) GETSTRUCT((HeapTuple) lfirst(cell));

		if (row->indisvalid && is_new_index(row->indexrelid))
			return row->indexrelid;
	}
	return InvalidOid;
}

/*
 * Has a worker mirror a table's new index once we have committed.  That is for
 * the last ALTER INDEX ATTACH PARTITION, by which a partitioned table is
 * indexed while writers go on.
 */
void
follow_indexes_later(Oid table)
{
	Oid index = new_index_of(table);

	if (mirrors_follow(versioned_table(table)) && OidIsValid(index))
		launch_worker(
			(Request){MyDatabaseId, table, index, GetTopTransactionId()});
}

/*
 * Follows a concurrent command on any relation, at its end.  We must hold no
 * lock on the history, and no snapshot, since the worker would wait for either.
 */
void
follow_indexes_concurrently(Oid table)
{
	Versioned *versioned = versioned_table(table);
	Request request = {MyDatabaseId, table};
	BackgroundWorkerHandle *handle;
	Mirror *missing;

	if (!mirrors_follow(versioned))
		return;
	LockRelationOid(table, ShareUpdateExclusiveLock);
	request.index = new_index_of(table);
	ForgetPortalSnapshots();
	InvalidateCatalogSnapshot();

	/* Another event trigger took one for the whole transaction. */
	if (TransactionIdIsValid(MyProc->xmin))
		request.after = GetTopTransactionId();
	handle = launch_worker(request);
	if (handle == NULL || TransactionIdIsValid(request.after))
		return;
	PG_TRY();
	{
		await_worker(handle);
	}
	PG_FINALLY();
	{
		TerminateBackgroundWorker(handle);
	}
	PG_END_TRY();
	missing = missing_mirror(versioned, wanted_mirrors(versioned, InvalidOid),
							 request.index);
	if (missing != NULL)
		warn_of_mirror(missing, "the server's log says why");
}
