/*
 * plan.c
 *	  The plan of an undo for one table: the writes that lead to its wanted
 *	  rows.
 *
 * A plan is the result of queries that compare the table with its history.  It
 * is held in tuplestores, so its size is not limited by memory.
 */
#include "postgres.h"

#include "access/table.h"
#include "access/tableam.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/snapmgr.h"

#include "core/compat.h"
#include "versioning/undo/undo.h"

/* The columns of a planned write that come before the row's values */
#define PLACE_COLUMNS 2

/* Returns a plan with no writes.  Free it with plan_end(). */
WritePlan *
plan_empty(const Target *target)
{
	const Layout *layout = target->layout;
	WritePlan *plan = palloc(sizeof(WritePlan));
	TupleDesc descriptor =
		CreateTemplateTupleDesc(PLACE_COLUMNS + layout->count);

	TupleDescInitEntry(descriptor, 1, NULL, OIDOID, -1, 0);
	TupleDescInitEntry(descriptor, 2, NULL, TIDOID, -1, 0);
	for (int i = 0; i < layout->count; i++)
		TupleDescInitEntry(descriptor, (AttrNumber) (PLACE_COLUMNS + i + 1),
						   NULL, layout->columns[i].attribute.atttypid, -1, 0);
	plan->target = target;
	plan->slot = MakeSingleTupleTableSlot(descriptor, &TTSOpsMinimalTuple);
	for (int i = 0; i < WRITE_COUNT; i++)
		plan->rows[i] = new_row_store();
	return plan;
}

/* SQL for the values that row t gets when it is made like version p. */
static char *
updated_values(const Target *target)
{
	StringInfoData sql;

	initStringInfo(&sql);
	for (int i = 0; i < target->layout->count; i++)
		appendStringInfo(&sql, ", %s.%s",
						 target->compared->columns[i].ignored ? "t" : "p",
						 quote_identifier(target->layout->columns[i].name));
	return sql.data;
}

/*
 * Without a key there are no updates: equal rows are paired off, and the rest
 * deleted or inserted.  A full join is never a nested loop, however wrong the
 * estimates.
 */
static void
plan_counts(WritePlan *plan, Snapshot snapshot)
{
	const Target *target = plan->target;
	const Layout *layout = target->layout;
	List *targets = list_make1((void *) target);
	char *names = quoted_names(layout->names, "");
	char *pairs = psprintf(
		"FROM %s t FULL JOIN %s p ON %s",
		numbered(layout,
				 psprintf("SELECT tableoid, ctid, %s FROM %s t WHERE %s", names,
						  target->table, target->scope)),
		numbered(layout,
				 psprintf("SELECT %s FROM %s p", names, target->wanted)),
		same_row(layout, "t", "p"));

	select_into(plan->rows[WRITE_DELETE],
				psprintf("SELECT t.tableoid, t.ctid %s "
						 "WHERE p." COPY_NUMBER " IS NULL",
						 pairs),
				targets, snapshot);
	select_into(plan->rows[WRITE_INSERT],
				psprintf("SELECT NULL::oid, NULL::tid, %s %s "
						 "WHERE t." COPY_NUMBER " IS NULL",
						 quoted_names(layout->names, "p."), pairs),
				targets, snapshot);
}

/*
 * Returns the writes that would give the table its wanted rows, as the snapshot
 * and our own writes show them.  No row is locked yet: see plan_lock().
 */
WritePlan *
plan_differences(const Target *target, Snapshot snapshot)
{
	WritePlan *plan = plan_empty(target);
	List *targets = list_make1((void *) target);

	if (target->versioned->key == NIL)
	{
		plan_counts(plan, snapshot);
		return plan;
	}

	/* A tuple may be shorter than its slot, which makes the rest NULL. */
	select_into(plan->rows[WRITE_DELETE],
				psprintf("SELECT t.tableoid, t.ctid FROM %s t WHERE %s",
						 target->table, is_unwanted(target)),
				targets, snapshot);
	select_into(
		plan->rows[WRITE_UPDATE],
		psprintf("SELECT t.tableoid, t.ctid%s FROM %s t, %s p WHERE %s AND %s",
				 updated_values(target), target->table, target->wanted,
				 key_equality(target->layout, "t", "p"),
				 rows_differ(target->compared, "t", "p")),
		targets, snapshot);
	select_into(plan->rows[WRITE_INSERT],
				psprintf("SELECT NULL::oid, NULL::tid, %s FROM %s p WHERE %s",
						 quoted_names(target->layout->names, "p."),
						 target->wanted, is_missing(target)),
				targets, snapshot);
	return plan;
}

/* Adds an update or a delete of a row that exists. */
void
plan_add(WritePlan *plan, WriteKind write, const PlannedRow *row)
{
	TupleTableSlot *slot = ExecClearTuple(plan->slot);
	int count = plan->target->layout->count;

	Assert(write != WRITE_INSERT);
	slot->tts_values[0] = ObjectIdGetDatum(row->leaf);
	slot->tts_values[1] = PointerGetDatum(&row->tid);
	memset(slot->tts_isnull, false, PLACE_COLUMNS);
	memcpy(slot->tts_values + PLACE_COLUMNS, row->wanted.values,
		   sizeof(Datum) * count);
	memcpy(slot->tts_isnull + PLACE_COLUMNS, row->wanted.nulls, count);
	tuplestore_putvalues(plan->rows[write], slot->tts_tupleDescriptor,
						 slot->tts_values, slot->tts_isnull);
}

/*
 * Reads the next write of a kind into *row, or returns false at the end.  Begin
 * with tuplestore_rescan() of that kind's rows.
 */
bool
plan_next(WritePlan *plan, WriteKind write, PlannedRow *row)
{
	TupleTableSlot *slot = plan->slot;
	MemoryContext caller;
	bool found;

	/* The slot frees the tuple, perhaps when the caller's memory is gone. */
	CHECK_FOR_INTERRUPTS();
	caller = MemoryContextSwitchTo(slot->tts_mcxt);
	found = tuplestore_gettupleslot(plan->rows[write], true, false, slot);
	MemoryContextSwitchTo(caller);
	if (!found)
		return false;
	slot_getallattrs(slot);
	if (write != WRITE_INSERT)
	{
		row->leaf = DatumGetObjectId(slot->tts_values[0]);
		row->tid = *(ItemPointer) DatumGetPointer(slot->tts_values[1]);
	}
	row->wanted.values = slot->tts_values + PLACE_COLUMNS;
	row->wanted.nulls = slot->tts_isnull + PLACE_COLUMNS;
	return true;
}

/* Returns the number of writes, of all kinds. */
int64
plan_size(const WritePlan *plan)
{
	int64 size = 0;

	for (int i = 0; i < WRITE_COUNT; i++)
		size += tuplestore_tuple_count(plan->rows[i]);
	return size;
}

static bool
lock_rows(WritePlan *plan, WriteKind write, LockTupleMode mode)
{
	Relation leaf = NULL;
	TupleTableSlot *slot = NULL;
	bool unchanged = true;
	PlannedRow row;

	tuplestore_rescan(plan->rows[write]);
	for (;;)
	{
		bool found = plan_next(plan, write, &row);
		TM_FailureData failure;

		if (leaf != NULL && (!found || row.leaf != RelationGetRelid(leaf)))
		{
			ExecDropSingleTupleTableSlot(slot);
			table_close(leaf, NoLock);
			leaf = NULL;
		}
		if (!found)
			return unchanged;
		if (leaf == NULL)
		{
			leaf = table_open(row.leaf, RowExclusiveLock);
			slot = table_slot_create(leaf, NULL);
		}
		if (table_tuple_lock(leaf, &row.tid, GetActiveSnapshot(), slot,
							 GetCurrentCommandId(true), mode, LockWaitBlock,
							 TUPLE_LOCK_FLAG_FIND_LAST_VERSION,
							 &failure) != TM_Ok ||
			failure.traversed)
			unchanged = false;
	}
}

/*
 * Locks the rows that are to be deleted or updated, waiting for their writers.
 * Returns false if one has changed since the plan was made; then the plan must
 * not be written.  The locks stay in either case.
 */
bool
plan_lock(WritePlan *plan)
{
	bool unchanged = lock_rows(plan, WRITE_DELETE, LockTupleExclusive);

	Assert(compat_relation_is_locked(plan->target->versioned->table,
									 RowExclusiveLock));
	return lock_rows(plan, WRITE_UPDATE, LockTupleNoKeyExclusive) && unchanged;
}

/*
 * Fetches a row that we hold locked, following *tid through the updates that
 * our transaction has made of it.  Returns false if it was deleted.
 */
bool
fetch_latest_version(Relation leaf, ItemPointer tid, TupleTableSlot *slot)
{
	TableScanDesc scan;

	if (table_tuple_fetch_row_version(leaf, tid, SnapshotSelf, slot))
		return true;
	CommandCounterIncrement();
	scan = table_beginscan_tid(leaf, SnapshotSelf);
	table_tuple_get_latest_tid(scan, tid);
	table_endscan(scan);
	return table_tuple_fetch_row_version(leaf, tid, SnapshotSelf, slot);
}

/* Raises the serialization failure for a row that changed under a plan. */
void
refuse_concurrent_change(void)
{
	ereport(ERROR, errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
			errmsg("could not serialize access due to concurrent update"),
			errdetail("Another transaction changed a row that undo puts back."),
			errhint("The transaction might succeed if retried."));
}

/* Frees a plan.  Its rows stay locked. */
void
plan_end(WritePlan *plan)
{
	ExecDropSingleTupleTableSlot(plan->slot);
	for (int i = 0; i < WRITE_COUNT; i++)
		tuplestore_end(plan->rows[i]);
	pfree(plan);
}
