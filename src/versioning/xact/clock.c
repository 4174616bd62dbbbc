/*
 * clock.c
 *	  The stamps of commits, and the stable time, up to which the past is final.
 *
 * One clock in shared memory gives unique, rising stamps.  A transaction takes
 * its stamp a little before its commit becomes visible, so a recent time may
 * still gain versions.  To show which times, a committer first takes an
 * advisory lock whose tag holds a time no later than its stamp, and keeps it
 * until it has ended.  A prepared transaction keeps it across restarts.  Nobody
 * ever waits for these locks: they are only read.
 *
 * After a restart or promotion the clock resumes above the latest stamp in the
 * commit log (mvbt.commit_log), and above the high-water mark
 * (mvbt.clock_mark), which is the latest stable time that was given out.  So if
 * the system clock steps back, stamps stay ahead of it until it has caught up.
 * Commits and readers warn of that.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/generic_xlog.h"
#include "access/parallel.h"
#include "access/relation.h"
#include "access/table.h"
#include "access/tableam.h"
#include "access/xact.h"
#include "access/xlog.h"
#include "miscadmin.h"
#include "storage/bufmgr.h"
#include "storage/lock.h"
#include "storage/spin.h"
#include "utils/fmgroids.h"
#include "utils/snapmgr.h"

#include "core/compat.h"
#include "versioning/xact/xact.h"

/* Sets our locks apart from those of pg_advisory_lock(), which have 1 or 2. */
#define STAMP_LOCK_CLASS 0x6d76

/* Committers that overlap read the lock table no more often than this. */
#define HORIZON_LIFETIME (USECS_PER_SEC / 20)
#define HORIZON_SLOTS 16

/* A burst of commits leads the system clock by far less than this. */
#define TOLERATED_LEAD USECS_PER_SEC

/*
 * What a committer found in the lock table, for others to reuse: at the time
 * "taken", all commits of that database with stamps up to "settled" had ended.
 */
typedef struct Horizon
{
	Oid database;
	TimestampTz taken;
	TimestampTz settled;
} Horizon;

/* In shared memory, one for the cluster */
typedef struct Clock
{
	slock_t mutex;
	TimestampTz latest;	   /* every later stamp is above this */
	int committing;		   /* sessions that have a stamp and have not ended */
	uint64 prepared;	   /* counts PREPAREs, and the start of the server */
	uint64 prepared_ended; /* so many of them are known to be over */
	Horizon horizons[HORIZON_SLOTS]; /* by database OID */
} Clock;

/* The stable time of one snapshot in one statement. */
typedef struct StableTime
{
	TimestampTz statement;
	TransactionId xmax;
	int64 running;
	TimestampTz time;
} StableTime;

static Clock *shared_clock;
static Oid resumed_from;   /* the commit log that this session has read */
static bool is_committing; /* we are counted in Clock.committing */
static StableTime last_stable;

static void
init_clock(void *memory)
{
	Clock *clock = memory;

	memset(clock, 0, sizeof(Clock));
	SpinLockInit(&clock->mutex);
	clock->latest = DT_NOBEGIN;
	clock->prepared = 1;
}

/*
 * The high-water mark is the value of a sequence.  A read-only transaction must
 * be able to raise it, so it is written in place, on the sequence's page.
 */
static TimestampTz *
high_water_on(Page page)
{
	HeapTupleHeader tuple = (HeapTupleHeader) PageGetItem(
		page, PageGetItemId(page, FirstOffsetNumber));

	return (TimestampTz *) ((char *) tuple + tuple->t_hoff);
}

static TimestampTz
read_high_water(void)
{
	Relation sequence =
		relation_open(extension_relation("clock_mark"), AccessShareLock);
	Buffer buffer = ReadBuffer(sequence, 0);
	TimestampTz high_water;

	LockBuffer(buffer, BUFFER_LOCK_SHARE);
	high_water = *high_water_on(BufferGetPage(buffer));
	UnlockReleaseBuffer(buffer);
	relation_close(sequence, AccessShareLock);
	return high_water;
}

/* Flushing its WAL makes all commits that we have seen durable too. */
static void
raise_high_water(TimestampTz time)
{
	Relation sequence =
		relation_open(extension_relation("clock_mark"), AccessShareLock);
	Buffer buffer = ReadBuffer(sequence, 0);
	GenericXLogState *record;
	TimestampTz *high_water;
	XLogRecPtr end;

	LockBuffer(buffer, BUFFER_LOCK_EXCLUSIVE);
	record = GenericXLogStart(sequence);
	high_water = high_water_on(GenericXLogRegisterBuffer(record, buffer, 0));
	*high_water = Max(*high_water, time);
	end = GenericXLogFinish(record);
	UnlockReleaseBuffer(buffer);
	relation_close(sequence, AccessShareLock);
	XLogFlush(end);
}

/* A scan of the commit log, backwards from a time. */
typedef struct LogScan
{
	Relation log;
	Relation index;
	SysScanDesc scan;
	TimestampTz stamp;
	TimestampTz settled;
} LogScan;

static LogScan
begin_log_scan(Snapshot snapshot, TimestampTz from)
{
	LogScan scan = {
		.log = table_open(extension_relation("commit_log"), AccessShareLock),
		.index =
			index_open(extension_relation("commit_log_pkey"), AccessShareLock)};
	ScanKeyData key;

	ScanKeyInit(&key, Anum_commit_log_stamp, BTLessEqualStrategyNumber,
				F_TIMESTAMPTZ_LE, TimestampTzGetDatum(from));
	scan.scan =
		systable_beginscan_ordered(scan.log, scan.index, snapshot, 1, &key);
	return scan;
}

static bool
previous_commit(LogScan *scan)
{
	HeapTuple tuple =
		systable_getnext_ordered(scan->scan, BackwardScanDirection);
	TupleDesc descriptor = RelationGetDescr(scan->log);
	bool is_null;

	CHECK_FOR_INTERRUPTS();
	if (tuple == NULL)
		return false;
	scan->stamp = DatumGetTimestampTz(
		heap_getattr(tuple, Anum_commit_log_stamp, descriptor, &is_null));
	scan->settled = DatumGetTimestampTz(
		heap_getattr(tuple, Anum_commit_log_settled, descriptor, &is_null));
	return true;
}

static void
end_log_scan(LogScan *scan)
{
	systable_endscan_ordered(scan->scan);
	index_close(scan->index, AccessShareLock);
	table_close(scan->log, AccessShareLock);
}

/* The latest stamp in this database, whatever became of its transaction. */
static TimestampTz
latest_logged_stamp(void)
{
	LogScan scan = begin_log_scan(SnapshotAny, DT_NOEND);
	TimestampTz stamp = previous_commit(&scan) ? scan.stamp : DT_NOBEGIN;

	end_log_scan(&scan);
	return stamp;
}

/* The shared clock, once it is past all that this database remembers. */
static Clock *
running_clock(void)
{
	Oid log = extension_relation("commit_log");
	TimestampTz latest;
	TimestampTz high_water;

	if (resumed_from == log)
		return shared_clock;
	if (shared_clock == NULL)
		shared_clock =
			compat_shared_memory("mvbt clock", sizeof(Clock), init_clock);

	latest = latest_logged_stamp();
	high_water = read_high_water();
	latest = Max(latest, high_water);

	SpinLockAcquire(&shared_clock->mutex);
	shared_clock->latest = Max(shared_clock->latest, latest);
	SpinLockRelease(&shared_clock->mutex);
	resumed_from = log;
	return shared_clock;
}

/* The present.  Every stamp that is taken afterwards is later. */
TimestampTz
clock_now(void)
{
	Clock *clock = running_clock();
	TimestampTz now = GetCurrentTimestamp();

	SpinLockAcquire(&clock->mutex);
	now = clock->latest = Max(clock->latest, now);
	SpinLockRelease(&clock->mutex);
	return now;
}

/*
 * The latest time, up to "until", at or before which no running committer of
 * this database can have its stamp.  Our own lock for the time "own" is left
 * out.  *others says whether there is any other such lock, in any database.
 */
static TimestampTz
ended_until(TimestampTz until, TimestampTz own, bool *others)
{
	LockData *locks = GetLockStatusData();

	*others = false;
	for (int i = 0; i < locks->nelements; i++)
	{
		const LOCKTAG *tag = &locks->locks[i].locktag;
		TimestampTz time = (TimestampTz) ((uint64) tag->locktag_field2 << 32 |
										  tag->locktag_field3);

		if (tag->locktag_type != LOCKTAG_ADVISORY ||
			tag->locktag_field4 != STAMP_LOCK_CLASS ||
			(time == own && locks->locks[i].pid == MyProcPid))
			continue;
		*others = true;
		if (tag->locktag_field1 == MyDatabaseId)
			until = Min(until, time - 1);
	}
	pfree(locks->locks);
	return until;
}

/*
 * Finds the settled time for our stamp from the locks, and shares it.
 * "prepared" is Clock.prepared as it was when we took the stamp.
 */
static TimestampTz
compute_horizon(Clock *clock, TimestampTz stamp, TimestampTz own,
				uint64 prepared)
{
	bool others;
	TimestampTz settled = ended_until(stamp, own, &others);

	SpinLockAcquire(&clock->mutex);
	clock->horizons[MyDatabaseId % HORIZON_SLOTS] =
		(Horizon){MyDatabaseId, stamp, Min(settled, stamp - 1)};
	if (!others)
		clock->prepared_ended = Max(clock->prepared_ended, prepared);
	SpinLockRelease(&clock->mutex);
	return settled;
}

static bool
is_well_ahead(TimestampTz stamp, TimestampTz now)
{
	return stamp > now + TOLERATED_LEAD;
}

static void
warn_of_lead(TimestampTz stamp)
{
	ereport(
		WARNING, errcode(ERRCODE_WARNING),
		errmsg("the stamps of commits are ahead of the system clock"),
		errdetail(
			"The latest stamp is %s. A question about an earlier time, such as now(), does not see that commit.",
			timestamptz_to_str(stamp)),
		errhint(
			"Check the system clock. Until it has caught up, use mvbt.stable_time() in place of now()."));
}

/*
 * Could this database have a stamp that is well ahead?  The shared clock says
 * so at little cost.  A standby's stands still, so there the answer is yes
 * unless the log was found in step with the system clock a moment ago.
 */
static bool
may_be_ahead(TimestampTz now, TimestampTz last_in_step)
{
	Clock *clock;
	TimestampTz latest;

	if (RecoveryInProgress())
		return now < last_in_step || now > last_in_step + TOLERATED_LEAD;
	clock = OidIsValid(resumed_from) ? shared_clock : running_clock();
	SpinLockAcquire(&clock->mutex);
	latest = clock->latest;
	SpinLockRelease(&clock->mutex);
	return is_well_ahead(latest, now);
}

/*
 * Warns, once in a statement, if a question that reaches up to "last" may miss
 * commits because their stamps are well ahead of the system clock.  A time
 * that is as far ahead itself was not read from that clock, and gets none.
 *
 * It writes nothing, so it may be called on a standby and in a parallel worker.
 */
void
clock_warn_if_stale(TimestampTz last)
{
	static TimestampTz warned_statement;
	static TimestampTz last_in_step;
	TimestampTz now = GetCurrentTimestamp();
	TimestampTz stamp;

	if (is_well_ahead(last, now) || ParallelWorkerNumber > 0 ||
		warned_statement == GetCurrentStatementStartTimestamp() ||
		!may_be_ahead(now, last_in_step))
		return;

	stamp = latest_logged_stamp();
	now = GetCurrentTimestamp();
	if (is_well_ahead(stamp, now))
	{
		warned_statement = GetCurrentStatementStartTimestamp();
		warn_of_lead(stamp);
	}
	else
		last_in_step = now;
}

/*
 * Gives this transaction a stamp, and takes the lock that holds the stable time
 * below it until the transaction ends.  Warns of a stamp that is well ahead of
 * the system clock.
 */
Stamp
clock_take_stamp(void)
{
	Clock *clock = running_clock();
	TimestampTz announced = clock_now() + 1;
	Stamp stamp;
	Horizon horizon;
	LOCKTAG tag;
	uint64 prepared;
	bool is_alone;
	bool may_be_prepared;

	SET_LOCKTAG_ADVISORY(tag, MyDatabaseId, (uint32) ((uint64) announced >> 32),
						 (uint32) announced, STAMP_LOCK_CLASS);
	LockAcquire(&tag, ShareLock, false, false);

	SpinLockAcquire(&clock->mutex);
	stamp.time = ++clock->latest;
	is_alone = clock->committing == 0;
	clock->committing += !is_committing;
	prepared = clock->prepared;
	may_be_prepared = prepared != clock->prepared_ended;
	horizon = clock->horizons[MyDatabaseId % HORIZON_SLOTS];
	SpinLockRelease(&clock->mutex);
	is_committing = true;

	if (is_alone && !may_be_prepared)
		stamp.settled = stamp.time;
	else if (!is_alone && horizon.database == MyDatabaseId &&
			 stamp.time - horizon.taken < HORIZON_LIFETIME)
		stamp.settled = horizon.settled;
	else
		stamp.settled = compute_horizon(clock, stamp.time, announced, prepared);
	Assert(announced <= stamp.time && stamp.settled <= stamp.time);
	if (is_well_ahead(stamp.time, GetCurrentTimestamp()))
		warn_of_lead(stamp.time);
	return stamp;
}

/*
 * Called once the transaction's commit or abort is visible to all, or it is
 * prepared.  It must not fail.
 */
void
clock_end_transaction(bool prepared)
{
	if (!is_committing)
		return;
	SpinLockAcquire(&shared_clock->mutex);
	Assert(shared_clock->committing > 0);
	shared_clock->committing--;
	shared_clock->prepared += prepared;
	SpinLockRelease(&shared_clock->mutex);
	is_committing = false;
}

/* For a row that mvbt.redact_context() may have replaced since the snapshot */
static bool
sees_commit(Snapshot snapshot, TimestampTz stamp)
{
	LogScan scan = begin_log_scan(snapshot, stamp);
	bool found = previous_commit(&scan) && scan.stamp == stamp;

	end_log_scan(&scan);
	return found;
}

/*
 * The latest time, up to "limit", until which the snapshot sees every commit.
 * It reads the log backwards, and can stop at the settled time of a commit that
 * the snapshot sees.
 *
 * All committers up to "known" are known to have ended.  Above that, only such
 * a settled time can vouch for them.
 */
static TimestampTz
seen_until(Snapshot snapshot, TimestampTz limit, TimestampTz known)
{
	LogScan scan = begin_log_scan(SnapshotSelf, limit);
	TimestampTz settled = DT_NOBEGIN;
	TimestampTz until = limit;

	while (previous_commit(&scan) && scan.stamp > settled)
	{
		if (table_tuple_satisfies_snapshot(scan.log, scan.scan->slot,
										   snapshot) ||
			sees_commit(snapshot, scan.stamp))
			settled = Max(settled, scan.settled);
		else
			until = scan.stamp - 1;
	}
	end_log_scan(&scan);
	return Min(until, Max(known, settled));
}

static TimestampTz
find_stable_time(Snapshot snapshot)
{
	TimestampTz time;
	bool others;

	/* A standby has no locks to read, only what the primary has recorded. */
	if (RecoveryInProgress())
		return seen_until(snapshot, DT_NOEND, read_high_water());

	/* Whoever takes a lock after we have looked gets a stamp after this. */
	time = ended_until(clock_now(), DT_NOEND, &others);
	time = seen_until(snapshot, time, time);
	raise_high_water(time);
	return time;
}

/*
 * The stable time of the active snapshot: no commit that it can't see has, or
 * will get, a stamp at or before that.  Except on a standby, this flushes WAL.
 *
 * The answer is kept for the statement, while the snapshot is the same.  Two
 * that have one xmax can differ only in how many transactions they take as
 * running.
 */
TimestampTz
clock_stable_time(void)
{
	Snapshot snapshot = GetActiveSnapshot();
	StableTime stable = {GetCurrentStatementStartTimestamp(), snapshot->xmax,
						 (int64) snapshot->xcnt + snapshot->subxcnt};

	if (stable.statement != last_stable.statement ||
		stable.xmax != last_stable.xmax ||
		stable.running != last_stable.running)
	{
		stable.time = find_stable_time(snapshot);
		last_stable = stable;
	}
	return last_stable.time;
}

PG_FUNCTION_INFO_V1(mvbt_stable_time);

/* mvbt.stable_time() */
Datum
mvbt_stable_time(PG_FUNCTION_ARGS)
{
	PG_RETURN_TIMESTAMPTZ(clock_stable_time());
}
