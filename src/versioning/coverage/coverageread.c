/*
 * coverageread.c
 *	  Reading a history's row of mvbt.coverage.
 *
 * Every commit and every question about the past needs that row, so a session
 * remembers it.  Invalidation messages would come too late: a pruning's commit
 * is visible before they are sent.  So the row is trusted while the LSN of its
 * page stands, which holds on a standby too.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/table.h"
#include "access/tableam.h"
#include "common/hashfn.h"
#include "utils/fmgroids.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

#include "core/compat.h"
#include "versioning/coverage/coverage.h"

#define Anum_coverage_history 1
#define Anum_coverage_complete 2
#define Anum_coverage_backfill_since 3
#define Anum_coverage_began 4

#define REMEMBERED_COUNT 64

/* A committed row that nobody had begun to replace, and where it was. */
typedef struct Remembered
{
	Coverage coverage;
	TransactionId xmin;
	Oid table;
	BlockNumber block;
	Buffer buffer;
	XLogRecPtr lsn;
} Remembered;

static Remembered remembered[REMEMBERED_COUNT];

static Remembered *
place_for(Oid history)
{
	return &remembered[murmurhash32(history) % REMEMBERED_COUNT];
}

static MultirangeType *
copy_times(const MultirangeType *times, MemoryContext context)
{
	return memcpy(MemoryContextAlloc(context, VARSIZE(times)), times,
				  VARSIZE(times));
}

static void
remember(const Coverage *coverage, Relation table, TupleTableSlot *slot)
{
	Buffer buffer = ((BufferHeapTupleTableSlot *) slot)->buffer;
	HeapTupleHeader header = ExecFetchSlotHeapTuple(slot, false, NULL)->t_data;
	Remembered *place = place_for(coverage->history);
	Remembered row = {.coverage = *coverage,
					  .table = RelationGetRelid(table),
					  .block = BufferGetBlockNumber(buffer),
					  .buffer = buffer};
	bool is_untouched;

	LockBuffer(buffer, BUFFER_LOCK_SHARE);
	row.lsn = BufferGetLSNAtomic(buffer);
	row.xmin = HeapTupleHeaderGetXmin(header);
	is_untouched = (header->t_infomask & HEAP_XMAX_INVALID) != 0;
	LockBuffer(buffer, BUFFER_LOCK_UNLOCK);
	if (!is_untouched || TransactionIdIsCurrentTransactionId(row.xmin) ||
		!RelationNeedsWAL(table) || XLogRecPtrIsInvalid(row.lsn))
		return;

	row.coverage.complete = copy_times(coverage->complete, TopMemoryContext);
	if (place->coverage.complete != NULL)
		pfree(place->coverage.complete);
	*place = row;
}

static bool
still_holds(const Remembered *row)
{
	Relation table = try_table_open(row->table, AccessShareLock);
	bool holds = false;

	if (table == NULL)
		return false;
	if (compat_pin_recent_buffer(table, row->block, row->buffer))
	{
		LockBuffer(row->buffer, BUFFER_LOCK_SHARE);
		holds = BufferGetLSNAtomic(row->buffer) == row->lsn;
		UnlockReleaseBuffer(row->buffer);
	}
	table_close(table, NoLock);
	return holds;
}

static Coverage
read_coverage(Oid history, Snapshot snapshot)
{
	Relation table =
		table_open(extension_relation("coverage"), AccessShareLock);
	Coverage coverage = {.history = history, .began = DT_NOBEGIN};
	ScanKeyData key;
	SysScanDesc scan;
	HeapTuple tuple;

	ScanKeyInit(&key, Anum_coverage_history, BTEqualStrategyNumber, F_OIDEQ,
				ObjectIdGetDatum(history));
	scan = systable_beginscan(table, extension_relation("coverage_pkey"), true,
							  snapshot, 1, &key);
	if ((tuple = systable_getnext(scan)) != NULL)
	{
		TupleDesc descriptor = RelationGetDescr(table);
		bool is_null;

		coverage.complete = DatumGetMultirangeTypePCopy(
			heap_getattr(tuple, Anum_coverage_complete, descriptor, &is_null));
		coverage.backfill_since = DatumGetTimestampTz(heap_getattr(
			tuple, Anum_coverage_backfill_since, descriptor, &is_null));
		coverage.backfilling = !is_null;
		coverage.began = DatumGetTimestampTz(
			heap_getattr(tuple, Anum_coverage_began, descriptor, &is_null));
		if (is_null)
			coverage.began = DT_NOBEGIN;
		coverage.is_visible =
			ActiveSnapshotSet() && table_tuple_satisfies_snapshot(
									   table, scan->slot, GetActiveSnapshot());
		if (snapshot == SnapshotSelf)
			remember(&coverage, table, scan->slot);
	}
	systable_endscan(scan);
	table_close(table, AccessShareLock);
	return coverage;
}

/* As all that have committed, and this transaction, left it. */
Coverage
latest_coverage(Oid history)
{
	const Remembered *row = place_for(history);
	Coverage coverage = row->coverage;

	if (coverage.complete == NULL || coverage.history != history ||
		!still_holds(row))
		return read_coverage(history, SnapshotSelf);
	coverage.complete = copy_times(coverage.complete, CurrentMemoryContext);
	coverage.is_visible = ActiveSnapshotSet() &&
						  IsMVCCSnapshot(GetActiveSnapshot()) &&
						  !XidInMVCCSnapshot(row->xmin, GetActiveSnapshot());
	return coverage;
}

/*
 * What is complete both for the query's snapshot and now.  An old snapshot
 * does not see versions that came since, nor partitions that were dropped.
 */
Coverage
visible_coverage(Oid history)
{
	Coverage latest = latest_coverage(history);
	Coverage seen;

	if (latest.complete == NULL || latest.is_visible)
		return latest;
	seen = read_coverage(history, GetActiveSnapshot());
	if (seen.complete == NULL)
		seen.complete = make_empty_multirange(
			TSTZMULTIRANGEOID,
			lookup_type_cache(TSTZRANGEOID, TYPECACHE_RANGE_INFO));
	seen.complete = DatumGetMultirangeTypeP(
		OidFunctionCall2(F_MULTIRANGE_INTERSECT, PointerGetDatum(seen.complete),
						 PointerGetDatum(latest.complete)));
	return seen;
}
