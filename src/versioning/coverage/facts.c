/*
 * facts.c
 *	  Reading and writing facts: the rows of a coverage table.
 *
 * The latest facts are read with SnapshotSelf, which sees them at any isolation
 * level and takes no predicate lock.  They are kept out of logical decoding:
 * they are true of this database alone, and a subscriber may lack the table.
 */
#include "postgres.h"

#include "access/heapam.h"
#include "access/tableam.h"
#include "access/xact.h"
#include "catalog/pg_am.h"
#include "common/hashfn.h"
#include "miscadmin.h"
#include "utils/fmgroids.h"
#include "utils/fmgrprotos.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

#include "core/compat.h"
#include "versioning/coverage/facts.h"
#include "versioning/history/history.h"

/*
 * The index on (fact, subject).  A restore makes it late, so it may be missing.
 */
static Oid
find_index(Relation table)
{
	List *indexes = RelationGetIndexList(table);
	Oid found = InvalidOid;
	ListCell *cell;

	foreach(cell, indexes)
	{
		Relation index = index_open(lfirst_oid(cell), AccessShareLock);

		if (index->rd_rel->relam == BTREE_AM_OID &&
			index->rd_index->indisvalid && index->rd_index->indnkeyatts == 2 &&
			index->rd_index->indkey.values[0] == COLUMN_KIND + 1 &&
			index->rd_index->indkey.values[1] == COLUMN_SUBJECT + 1 &&
			RelationGetIndexPredicate(index) == NIL)
			found = lfirst_oid(cell);
		index_close(index, AccessShareLock);
	}
	return found;
}

static Datum
name_datum(const char *text)
{
	return DirectFunctionCall1(namein, CStringGetDatum(text ? text : ""));
}

/*
 * Starts a scan of the facts of a kind about a subject.  NULL stands for any,
 * and a subject needs a kind.  A history without a coverage table has no facts.
 */
FactScan
facts_begin(Oid history, const char *kind, const char *subject,
			Snapshot snapshot)
{
	FactScan scan = {try_table_open(coverage_table(history), AccessShareLock)};
	ScanKeyData keys[2];
	Oid index;

	Assert(kind != NULL || subject == NULL);
	if (scan.table == NULL)
		return scan;
	ScanKeyInit(&keys[0], COLUMN_KIND + 1, BTEqualStrategyNumber, F_NAMEEQ,
				name_datum(kind));
	ScanKeyInit(&keys[1], COLUMN_SUBJECT + 1, BTEqualStrategyNumber, F_NAMEEQ,
				name_datum(subject));
	index = kind == NULL ? InvalidOid : find_index(scan.table);
	scan.scan =
		systable_beginscan(scan.table, index, OidIsValid(index), snapshot,
						   (kind != NULL) + (subject != NULL), keys);
	return scan;
}

/* Fills in where the fact is stored, and how stable it is. */
static void
note_place(Fact *fact, Relation table, TupleTableSlot *slot)
{
	HeapTupleHeader header = ExecFetchSlotHeapTuple(slot, false, NULL)->t_data;

	fact->table = RelationGetRelid(table);
	fact->file = compat_file(table);
	fact->tid = slot->tts_tid;
	fact->buffer = ((BufferHeapTupleTableSlot *) slot)->buffer;
	LockBuffer(fact->buffer, BUFFER_LOCK_SHARE);
	fact->lsn = BufferGetLSNAtomic(fact->buffer);
	fact->xmin = HeapTupleHeaderGetRawXmin(header);
	fact->visible_xmin = HeapTupleHeaderGetXmin(header);
	fact->is_stable = (header->t_infomask & HEAP_XMAX_INVALID) != 0;
	LockBuffer(fact->buffer, BUFFER_LOCK_UNLOCK);
	fact->is_stable = fact->is_stable && RelationNeedsWAL(table) &&
					  !XLogRecPtrIsInvalid(fact->lsn) &&
					  !TransactionIdIsCurrentTransactionId(fact->visible_xmin);
}

/* An index scan keeps what it allocates, so it gets its own context. */
static bool
advance(SysScanDesc scan)
{
	MemoryContext caller = MemoryContextSwitchTo(GetMemoryChunkContext(scan));
	bool found = systable_getnext(scan) != NULL;

	MemoryContextSwitchTo(caller);
	CHECK_FOR_INTERRUPTS();
	return found;
}

/* A copy of the next fact, or NULL. */
Fact *
facts_next(FactScan *scan)
{
	Datum values[COLUMN_COUNT];
	Fact *fact;

	if (scan->table == NULL || !advance(scan->scan))
		return NULL;
	for (int i = 0; i < COLUMN_COUNT; i++)
	{
		bool is_null;

		values[i] = slot_getattr(scan->scan->slot, i + 1, &is_null);
		if (is_null)
			values[i] = i <= COLUMN_SUBJECT ? name_datum(NULL) : 0;
	}

	fact = palloc0(sizeof(Fact));
	fact->kind = pstrdup(NameStr(*DatumGetName(values[COLUMN_KIND])));
	fact->subject = pstrdup(NameStr(*DatumGetName(values[COLUMN_SUBJECT])));
	fact->times = values[COLUMN_TIMES]
					  ? DatumGetMultirangeTypePCopy(values[COLUMN_TIMES])
					  : no_times();
	fact->relation = DatumGetObjectId(values[COLUMN_RELATION]);
	if (values[COLUMN_KEY])
		fact->key = PointerGetDatum(PG_DETOAST_DATUM_COPY(values[COLUMN_KEY]));
	fact->began = DatumGetTimestampTz(values[COLUMN_BEGAN]);
	fact->backfill_since = DatumGetTimestampTz(values[COLUMN_BACKFILL_SINCE]);
	fact->seal = DatumGetInt64(values[COLUMN_SEAL]);
	fact->installation = DatumGetInt64(values[COLUMN_INSTALLATION]);
	fact->fingerprint = DatumGetInt64(values[COLUMN_SHAPE]);
	note_place(fact, scan->table, scan->scan->slot);
	return fact;
}

/* Ends the scan, and releases its lock. */
void
facts_end(FactScan *scan)
{
	if (scan->table == NULL)
		return;
	systable_endscan(scan->scan);
	table_close(scan->table, AccessShareLock);
}

/* The latest facts as a list, for kinds and subjects that have few. */
List *
facts_about(Oid history, const char *kind, const char *subject)
{
	FactScan scan = facts_begin(history, kind, subject, SnapshotSelf);
	List *facts = NIL;
	Fact *fact;

	while ((fact = facts_next(&scan)) != NULL)
		facts = lappend(facts, fact);
	facts_end(&scan);
	return facts;
}

/*
 * The seal of a state that transaction "xid" writes into a coverage table.  It
 * shows that the row is the one that we wrote: a dump copies the seal, but its
 * row gets another xmin.  Freezing leaves the raw xmin alone.
 */
int64
seal_for(Oid table, TransactionId xid)
{
	return (int64) ((uint64) table << 32 | xid);
}

/* Adds a fact, which we see at once.  Makes the coverage table if need be. */
void
fact_add(Oid history, const Fact *fact)
{
	Relation table =
		table_open(provide_coverage_table(history), RowExclusiveLock);
	Datum values[COLUMN_COUNT] = {name_datum(fact->kind),
								  name_datum(fact->subject),
								  PointerGetDatum(fact->times),
								  ObjectIdGetDatum(fact->relation),
								  fact->key,
								  TimestampTzGetDatum(fact->began),
								  TimestampTzGetDatum(fact->backfill_since),
								  Int64GetDatum(fact->seal),
								  Int64GetDatum(fact->installation),
								  Int64GetDatum(fact->fingerprint)};
	bool nulls[COLUMN_COUNT];

	for (int i = 0; i < COLUMN_COUNT; i++)
		nulls[i] = values[i] == 0;
	insert_row(table, values, nulls, HEAP_INSERT_NO_LOGICAL);
	table_close(table, NoLock);
	CommandCounterIncrement();
}

/*
 * Removes a fact that was read.  The caller keeps others from removing it, by a
 * lock on the table or a task lock.
 */
void
fact_remove(const Fact *fact)
{
	Relation table = table_open(fact->table, RowExclusiveLock);
	ItemPointerData tid = fact->tid;

	simple_heap_delete(table, &tid);
	table_close(table, NoLock);
	CommandCounterIncrement();
}

/* Removes those facts, or only those of them that tell of earlier times. */
static void
remove_facts(Oid history, const char *kind, const char *subject,
			 const TimestampTz *before)
{
	MemoryContext row_context = AllocSetContextCreate(
		CurrentMemoryContext, "mvbt fact", ALLOCSET_SMALL_SIZES);
	FactScan scan = facts_begin(history, kind, subject, SnapshotSelf);

	for (bool more = true; more; MemoryContextReset(row_context))
	{
		MemoryContext caller = MemoryContextSwitchTo(row_context);
		Fact *fact = facts_next(&scan);

		more = fact != NULL;
		if (more && (before == NULL || (fact->times->rangeCount > 0 &&
										times_end(fact->times) < *before)))
			fact_remove(fact);
		MemoryContextSwitchTo(caller);
	}
	facts_end(&scan);
	MemoryContextDelete(row_context);
}

/* Removes the facts of a kind about a subject; NULL stands for any. */
void
facts_remove(Oid history, const char *kind, const char *subject)
{
	remove_facts(history, kind, subject, NULL);
}

/* Removes the facts whose times all lie before this one. */
void
facts_remove_before(Oid history, TimestampTz time)
{
	remove_facts(history, NULL, NULL, &time);
}
