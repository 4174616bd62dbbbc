/*
 * rows.c
 *	  Reading and locking the rows that a portion or a merge may change.
 *
 * A writer that has waited for a row must not go on with what it read before:
 * the other may have left pieces of that row elsewhere.  So it locks all its
 * rows, and if one has changed, reads them all again under a new snapshot.
 *
 * That alone would let two calls on one key pass each other in different
 * periods.  So they first lock their keys, as long as those are few.
 *
 * The queries run as the user, under the user's search_path, which policies may
 * need.  They name every function and operator with its schema.
 */
#include "postgres.h"

#include "access/table.h"
#include "access/tableam.h"
#include "access/xact.h"
#include "common/hashfn.h"
#include "executor/spi.h"
#include "executor/tstoreReceiver.h"
#include "miscadmin.h"
#include "utils/lsyscache.h"
#include "utils/plancache.h"
#include "utils/snapmgr.h"

#include "core/compat.h"
#include "periods/internal.h"
#include "versioning/travel/travel.h"

/* How often the rows are read anew because other writers were faster */
#define MAX_READS 100

/* The locks on keys that this transaction holds */
static int key_locks;

/*
 * Whether a column is all of a unique index, so that two rows can't share it.
 */
static bool
is_unique_column(Oid table, AttrNumber number)
{
	return has_unique_index_within(table, bms_make_singleton(number), NULL);
}

/*
 * Describes a table, which the caller has locked.  A new piece of a row gets
 * all its values but the generated ones, and those that number the rows: an
 * identity column, or a unique one with a default.
 */
Subject *
open_subject(const Declaration *declaration)
{
	Subject *subject = palloc0(sizeof(Subject));
	const Side *side = &declaration->side;
	Layout *layout;
	ListCell *cell;

	subject->side = *side;
	subject->description = (Versioned){.table = side->table, .key = side->key};
	subject->layout = layout = layout_of(&subject->description);
	subject->range_type = range_type_of(side);
	subject->is_value = palloc(layout->count);
	subject->is_given = palloc0(layout->count);
	subject->is_set = palloc0(layout->count);
	for (int i = 0; i < layout->count; i++)
	{
		const FormData_pg_attribute *column = &layout->columns[i].attribute;

		subject->is_value[i] =
			column->attgenerated == '\0' &&
			(has_name(side->key, layout->columns[i].name) ||
			 (column->attidentity == '\0' &&
			  !(column->atthasdef &&
				is_unique_column(side->table, column->attnum))));
	}
	foreach(cell, side->period)
	{
		int place = place_of(layout, lfirst(cell));

		if (layout->columns[place].attribute.attgenerated != '\0')
			ereport(
				ERROR, errcode(ERRCODE_GENERATED_ALWAYS),
				errmsg(
					"cannot change a period whose column \"%s\" is generated",
					(char *) lfirst(cell)));
		subject->period[foreach_current_index(cell)] = place;
		subject->is_value[place] = false;
	}
	return subject;
}

/* Returns an empty set of rows.  Free it with end_rows(). */
Rows *
new_rows(const char *name, TupleDesc descriptor)
{
	Rows *rows = palloc0(sizeof(Rows));

	rows->relation.md.name = pstrdup(name);
	rows->relation.md.tupdesc = descriptor;
	rows->relation.md.enrtype = ENR_NAMED_TUPLESTORE;
	rows->relation.reldata = tuplestore_begin_heap(false, false, work_mem);
	rows->slot = MakeSingleTupleTableSlot(descriptor, &TTSOpsMinimalTuple);
	return rows;
}

/* The number of rows */
int64
count_rows(const Rows *rows)
{
	return tuplestore_tuple_count(rows->relation.reldata);
}

/* Lets the queries of the present SPI connection read the rows. */
void
register_rows(Rows *rows)
{
	rows->relation.md.enrtuples = (double) count_rows(rows);
	SPI_register_relation(&rows->relation);
}

/*
 * Runs a query under the active snapshot, and gives its result a name.  It may
 * read "input", which may be NULL.
 */
Rows *
query_rows(const char *name, const char *sql, Rows *input)
{
	MemoryContext caller = CurrentMemoryContext;
	SPIExecuteOptions options = {.read_only = true,
								 .dest = CreateDestReceiver(DestTuplestore)};
	MemoryContext inner;
	SPIPlanPtr plan;
	Rows *rows;

	SPI_connect();
	if (input != NULL)
		register_rows(input);
	plan = SPI_prepare(sql, 0, NULL);
	inner = MemoryContextSwitchTo(caller);
	rows = new_rows(name,
					CreateTupleDescCopy(((CachedPlanSource *) linitial(
											 SPI_plan_get_plan_sources(plan)))
											->resultDesc));
	MemoryContextSwitchTo(inner);
	SetTuplestoreDestReceiverParams(options.dest, rows->relation.reldata,
									caller, false, NULL, NULL);
	if (SPI_execute_plan_extended(plan, &options) < 0)
		elog(ERROR, "could not execute \"%s\"", sql);
	SPI_finish();
	return rows;
}

/* Puts the next row into rows->slot.  At the end it goes back to the start. */
bool
next_row(Rows *rows)
{
	MemoryContext caller = MemoryContextSwitchTo(rows->slot->tts_mcxt);
	Tuplestorestate *store = rows->relation.reldata;
	bool found;

	CHECK_FOR_INTERRUPTS();
	tuplestore_select_read_pointer(store, 0);
	found = tuplestore_gettupleslot(store, true, false, rows->slot);
	if (found)
		slot_getallattrs(rows->slot);
	else
		tuplestore_rescan(store);
	MemoryContextSwitchTo(caller);
	return found;
}

/* Frees them. */
void
end_rows(Rows *rows)
{
	ExecDropSingleTupleTableSlot(rows->slot);
	tuplestore_end(rows->relation.reldata);
}

/* Called when the transaction ends. */
void
forget_key_locks(void)
{
	key_locks = 0;
}

static void
lock_key(const Subject *subject, const TupleTableSlot *key)
{
	const Layout *layout = subject->layout;
	uint64 hash = 0;
	LOCKTAG tag;

	for (int i = 0; i < layout->key_count; i++)
	{
		const FormData_pg_attribute *column =
			&layout->columns[layout->key[i]].attribute;
		TypeCacheEntry *type = lookup_type_cache(
			column->atttypid, TYPECACHE_HASH_EXTENDED_PROC_FINFO);

		if (!key->tts_isnull[i] && OidIsValid(type->hash_extended_proc))
			hash = DatumGetUInt64(FunctionCall2Coll(
				&type->hash_extended_proc_finfo, column->attcollation,
				key->tts_values[i], UInt64GetDatum(hash + 1)));
	}
	SET_LOCKTAG_ADVISORY(tag, MyDatabaseId, subject->side.table, (uint32) hash,
						 (uint16) (hash >> 32));
	tag.locktag_type = LOCKTAG_USERLOCK;
	key_locks +=
		LockAcquire(&tag, ExclusiveLock, false, false) == LOCKACQUIRE_OK;
}

/*
 * Locks the keys of the rows t in "source", which is SQL for after FROM, until
 * the transaction ends.  It locks none if they would be more than its share of
 * the lock table.
 */
void
lock_keys(const Subject *subject, const char *source, Rows *input)
{
	List *key = subject->side.key;
	char *names =
		key != NIL ? quoted_names(key, "t.") : "1 OPERATOR(pg_catalog.+) 1";
	Rows *keys =
		query_rows("keys",
				   psprintf("SELECT DISTINCT %s FROM %s ORDER BY %s LIMIT %d",
							names, source, names, max_locks_per_xact + 1),
				   input);

	if (key_locks + count_rows(keys) <= max_locks_per_xact)
		while (next_row(keys))
			lock_key(subject, keys->slot);
	end_rows(keys);
}

/*
 * Sets *place to the row of the table that a swept row is.  False for an
 * overlay.
 */
bool
read_place(const Subject *subject, const TupleTableSlot *slot, Place *place)
{
	const Datum *extra = slot->tts_values + subject->layout->count;

	if (slot->tts_isnull[subject->layout->count + SWEPT_TID])
		return false;
	*place = (Place){DatumGetObjectId(extra[SWEPT_LEAF]),
					 *(ItemPointer) DatumGetPointer(extra[SWEPT_TID])};
	return true;
}

/* Locks the table's rows among these, waiting.  False if one has changed. */
static bool
lock_rows(const Subject *subject, Rows *rows)
{
	bool unchanged = true;
	Place place;

	while (next_row(rows))
		if (read_place(subject, rows->slot, &place))
		{
			Relation leaf = table_open(place.leaf, RowExclusiveLock);
			TupleTableSlot *slot = table_slot_create(leaf, NULL);
			TM_FailureData failure;

			unchanged &=
				table_tuple_lock(leaf, &place.tid, GetActiveSnapshot(), slot,
								 GetCurrentCommandId(true), LockTupleExclusive,
								 LockWaitBlock, 0, &failure) == TM_Ok;
			ExecDropSingleTupleTableSlot(slot);
			table_close(leaf, NoLock);
		}
	return unchanged;
}

static Rows *
read_under(Snapshot snapshot, const Subject *subject, ReadRows read,
		   void *argument)
{
	Rows *rows;

	CommandCounterIncrement();
	PushCopiedSnapshot(snapshot);
	UpdateActiveSnapshotCommandId();
	rows = read(subject, argument);
	PopActiveSnapshot();
	return rows;
}

static bool
is_in_transaction_snapshot(Place *place)
{
	Relation leaf = table_open(place->leaf, AccessShareLock);
	TupleTableSlot *slot = table_slot_create(leaf, NULL);
	bool is_seen = table_tuple_fetch_row_version(
		leaf, &place->tid, GetTransactionSnapshot(), slot);

	ExecDropSingleTupleTableSlot(slot);
	table_close(leaf, NoLock);
	return is_seen;
}

/*
 * Would the latest snapshot find other rows?  Ours are all still there, but a
 * new one may also make an overlay needless.
 */
static bool
misses_rows(const Subject *subject, ReadRows read, void *argument, Rows *rows)
{
	Rows *latest = read_under(GetLatestSnapshot(), subject, read, argument);
	bool differs = count_rows(latest) != count_rows(rows);
	Place place;

	while (!differs && next_row(latest))
		differs = read_place(subject, latest->slot, &place) &&
				  !is_in_transaction_snapshot(&place);
	end_rows(latest);
	return differs;
}

/*
 * Returns the rows to sweep, with those of the table locked and up to date.
 * Above READ COMMITTED, it fails if they have changed since the transaction's
 * snapshot.
 */
Rows *
read_and_lock(const Subject *subject, ReadRows read, void *argument)
{
	bool may_repeat = !IsolationUsesXactSnapshot();

	for (int reads = 1;; reads++)
	{
		Rows *rows =
			read_under(GetTransactionSnapshot(), subject, read, argument);

		if (lock_rows(subject, rows) &&
			(may_repeat || !misses_rows(subject, read, argument, rows)))
			return rows;
		end_rows(rows);
		if (!may_repeat || reads == MAX_READS)
			ereport(
				ERROR, errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
				errmsg("could not serialize access due to concurrent update"),
				errdetail(
					"Another transaction changed the same periods of table \"%s\".",
					get_rel_name(subject->side.table)));
	}
}

/* Locks a table for a call that changes it, if the user may write it at all. */
Oid
written_table_argument(FunctionCallInfo fcinfo, AclMode needed)
{
	Oid table = DatumGetObjectId(required_argument(fcinfo, 0, "tbl"));

	refuse_while_travelling("change periods");
	if (XactReadOnly && class_row(table).relpersistence != RELPERSISTENCE_TEMP)
		PreventCommandIfReadOnly("a change of periods");
	if (pg_class_aclcheck(table, GetUserId(), needed) != ACLCHECK_OK &&
		pg_attribute_aclcheck_all(table, GetUserId(), needed, ACLMASK_ANY) !=
			ACLCHECK_OK)
		aclcheck_error(ACLCHECK_NO_PRIV, OBJECT_TABLE, get_rel_name(table));
	LockRelationOid(table, RowExclusiveLock);
	return table;
}
