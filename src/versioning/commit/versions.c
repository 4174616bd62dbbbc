/*
 * versions.c
 *	  Finding, ending and adding a history's versions, through the table and
 *	  index access methods.
 *
 * Whoever changes a key holds the lock on its row until after commit, so nobody
 * else changes the key's open version.  It is read with SnapshotSelf, which
 * sees the previous writer's work at any isolation level and takes no predicate
 * lock.  In a table without a key, writers of equal rows share their versions,
 * and each locks those that it ends.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/table.h"
#include "access/tableam.h"
#include "access/xact.h"
#include "catalog/index.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "storage/bufmgr.h"
#include "storage/lmgr.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/snapmgr.h"

#include "core/compat.h"
#include "versioning/commit/commit.h"
#include "versioning/coverage/coverage.h"
#include "versioning/history/history.h"

#define BATCH_ROWS 1000
#define BATCH_BYTES (256 * (Size) 1024)

/* Open versions that wait to be added. */
typedef struct Batch
{
	int count;
	Size bytes;
	TupleTableSlot *slots[BATCH_ROWS]; /* made as they are first needed */
	int slot_count;
	uint32 hashes[BATCH_ROWS];
} Batch;

/* A table that takes versions: the history, or one of its partitions. */
typedef struct Target
{
	ResultRelInfo *info;
	AttrNumber *positions; /* of the layout's columns */
	AttrNumber from;	   /* sys_from */
	AttrNumber to;		   /* sys_to */
	TupleTableSlot *slot;
	bool is_nonempty; /* it got versions that will stay */
} Target;

struct History
{
	const Versioned *versioned;
	const Layout *layout;
	EState *state;
	List *kept; /* the names of its kept columns */
	List *targets;
	Target *open;	/* the one with the open versions */
	Relation index; /* its version index */
	IndexScanDesc scan;
	ScanKey keys; /* equality on each key column, then sys_to IS NULL */
	TupleTableSlot *found; /* the version that was fetched last */
	RowValues found_row;
	Batch *batch;
	SavedRole caller;
	bool has_safe_path;
};

static Target *
open_target(History *history, Oid relid)
{
	Relation relation = table_open(relid, RowExclusiveLock);
	Target *target = palloc0(sizeof(Target));

	if (relation->rd_rel->relkind != RELKIND_RELATION)
		elog(ERROR, "history \"%s\" is not a plain table",
			 RelationGetRelationName(relation));
	target->info = makeNode(ResultRelInfo);
	InitResultRelInfo(target->info, relation, 0, NULL, 0);
	target->info->ri_TrigDesc = NULL; /* the guard is not meant for us */
	ExecOpenIndices(target->info, false);

	/* Setting search_path is slow, and matters only to code of the owner's. */
	if (!history->has_safe_path && indexes_run_code(target->info))
	{
		use_safe_search_path();
		history->has_safe_path = true;
	}

	target->positions = layout_positions(history->layout, relation);
	target->from = require_column(relid, "sys_from", TIMESTAMPTZOID);
	target->to = require_column(relid, "sys_to", TIMESTAMPTZOID);
	target->slot = table_slot_create(relation, &history->state->es_tupleTable);
	history->targets = lappend(history->targets, target);
	return target;
}

/* The target for versions that end at *to, or for open ones. */
static Target *
target_for(History *history, const TimestampTz *to)
{
	Oid relid = history->versioned->history;
	MemoryContext caller;
	Target *target;
	ListCell *cell;

	if (history->versioned->partition_interval != NULL)
		relid = partition_for(relid, to);
	foreach(cell, history->targets)
	{
		target = lfirst(cell);
		if (RelationGetRelid(target->info->ri_RelationDesc) == relid)
			return target;
	}
	caller = MemoryContextSwitchTo(history->state->es_query_cxt);
	target = open_target(history, relid);
	MemoryContextSwitchTo(caller);
	return target;
}

static void
open_index(History *history)
{
	Relation relation = history->open->info->ri_RelationDesc;
	int count = history->layout->key_count;
	Oid oid = version_index(relation, history->versioned, InvalidOid);
	Relation index;

	if (!OidIsValid(oid))
		ereport(
			ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg(
				"history \"%s\" has no valid index on (%s, sys_from, sys_to)",
				RelationGetRelationName(relation),
				count > 0 ? quoted_names(history->versioned->key, "")
						  : "a hash of the row"),
			errhint("mvbt.alter_versioning() makes it."));
	history->index = index = index_open(oid, RowExclusiveLock);
	history->keys = palloc(sizeof(ScanKeyData) * (count + 1));
	for (int i = 0; i < count; i++)
	{
		Oid type = index->rd_opcintype[i];
		Oid equal = get_opfamily_member(index->rd_opfamily[i], type, type,
										BTEqualStrategyNumber);

		ScanKeyEntryInitialize(&history->keys[i], 0, (AttrNumber) (i + 1),
							   BTEqualStrategyNumber, type,
							   index->rd_indcollation[i], get_opcode(equal), 0);
	}
	ScanKeyEntryInitialize(&history->keys[count], SK_ISNULL | SK_SEARCHNULL,
						   (AttrNumber) (count + 2), InvalidStrategy,
						   InvalidOid, InvalidOid, InvalidOid, 0);
}

/*
 * Opens a history for writing, with RowExclusiveLock.  Its coverage must have
 * been validated.  Until history_close() we act as the history's owner.
 */
History *
history_open(const Versioned *versioned, const Layout *layout)
{
	History *history = palloc0(sizeof(History));
	Oid owner;

	LockRelationOid(versioned->history, RowExclusiveLock);
	owner = class_row(versioned->history).relowner;
	if (!owns_its_history(versioned))
		require_same_owner(versioned);

	history->caller = switch_to_role(owner, false);
	history->versioned = versioned;
	history->layout = layout;
	history->state = CreateExecutorState();
	history->state->es_snapshot = GetActiveSnapshot();
	history->open = target_for(history, NULL);
	if (RelationGetNumberOfAttributes(history->open->info->ri_RelationDesc) >
		layout->count + 2)
		history->kept = kept_columns(versioned->history);
	history->found = table_slot_create(history->open->info->ri_RelationDesc,
									   &history->state->es_tupleTable);
	history->found_row = new_row_values(layout);
	history->batch = palloc(sizeof(Batch));
	history->batch->count = history->batch->slot_count = 0;
	history->batch->bytes = 0;
	open_index(history);
	return history;
}

static void
end_scan(History *history)
{
	if (history->scan != NULL)
		index_endscan(history->scan);
	history->scan = NULL;
}

/* Access methods keep what they allocate, so they get our lasting context. */
static MemoryContext
enter_lasting_context(const History *history)
{
	return MemoryContextSwitchTo(history->state->es_query_cxt);
}

static void
start_scan(History *history, ScanKey keys, int count)
{
	MemoryContext caller = enter_lasting_context(history);

	if (history->scan != NULL && history->scan->numberOfKeys != count)
		end_scan(history);
	if (history->scan == NULL)
		history->scan =
			compat_index_beginscan(history->open->info->ri_RelationDesc,
								   history->index, SnapshotSelf, count);
	index_rescan(history->scan, keys, count, NULL, 0);
	MemoryContextSwitchTo(caller);
}

static bool
fetch_next(History *history, ScanDirection direction)
{
	MemoryContext caller = enter_lasting_context(history);
	bool found = index_getnext_slot(history->scan, direction, history->found);

	MemoryContextSwitchTo(caller);
	return found;
}

/* Whether the row that was fetched is an open version. */
static bool
read_found(History *history)
{
	TupleTableSlot *slot = history->found;

	slot_getallattrs(slot);
	for (int i = 0; i < history->layout->count; i++)
	{
		int position = history->open->positions[i] - 1;

		history->found_row.values[i] = slot->tts_values[position];
		history->found_row.nulls[i] = slot->tts_isnull[position];
	}
	return slot->tts_isnull[history->open->to - 1];
}

/* Whether it has the key of the scan keys. */
static bool
found_has_key(History *history)
{
	for (int i = 0; i < history->layout->key_count; i++)
	{
		ScanKey key = &history->keys[i];
		int column = history->layout->key[i];

		if (history->found_row.nulls[column] ||
			!DatumGetBool(FunctionCall2Coll(&key->sk_func, key->sk_collation,
											history->found_row.values[column],
											key->sk_argument)))
			return false;
	}
	return true;
}

static uint32
key_hash(const History *history, const RowValues *row)
{
	return hint_hash(history->versioned->history, history->layout, row);
}

static bool
follow_hint(History *history, uint32 hash)
{
	Relation relation = history->open->info->ri_RelationDesc;
	ItemPointerData tid;

	return hint_find(hash, &tid) &&
		   ItemPointerGetBlockNumber(&tid) <
			   RelationGetNumberOfBlocks(relation) &&
		   table_tuple_fetch_row_version(relation, &tid, SnapshotSelf,
										 history->found) &&
		   read_found(history) && found_has_key(history);
}

/*
 * Looks for the open version with the key of this row.  If there is one, it is
 * the found version until the next search.
 */
bool
history_find_open(History *history, const RowValues *key)
{
	const Layout *layout = history->layout;

	for (int i = 0; i < layout->key_count; i++)
	{
		require_key_value(history->versioned, key->nulls[layout->key[i]]);
		history->keys[i].sk_argument = key->values[layout->key[i]];
	}
	if (follow_hint(history, key_hash(history, key)))
		return true;

	start_scan(history, history->keys, layout->key_count + 1);
	while (fetch_next(history, ForwardScanDirection))
		if (read_found(history) &&
			(!history->scan->xs_recheck || found_has_key(history)))
			return true;
	return false;
}

/* Starts a scan of all open versions, for history_next_open(). */
void
history_scan_open(History *history)
{
	start_scan(history, &history->keys[history->layout->key_count], 1);
}

/* The next open version, or NULL.  It lasts until the next call. */
const RowValues *
history_next_open(History *history)
{
	Assert(history->scan != NULL && history->scan->numberOfKeys == 1);
	while (fetch_next(history, ForwardScanDirection))
		if (read_found(history))
			return &history->found_row;
	return NULL;
}

/* Whether the found version is the same as this row; see same_version(). */
bool
history_found_same(History *history, const RowValues *row)
{
	return same_version(history->layout, &history->found_row, row);
}

/* A version that ends takes along the old values that were kept in it. */
static void
copy_kept_values(const History *history, const Target *target,
				 TupleTableSlot *slot)
{
	Oid from = RelationGetRelid(history->open->info->ri_RelationDesc);
	Oid to = RelationGetRelid(target->info->ri_RelationDesc);
	ListCell *cell;

	foreach(cell, history->kept)
	{
		int source = get_attnum(from, lfirst(cell)) - 1;
		int place = get_attnum(to, lfirst(cell)) - 1;

		slot->tts_values[place] = history->found->tts_values[source];
		slot->tts_isnull[place] = history->found->tts_isnull[source];
	}
}

static TupleTableSlot *
form_version(History *history, Target *target, TupleTableSlot *slot,
			 const RowValues *row, TimestampTz from, const TimestampTz *to)
{
	/* In a partitioned history, an open version moves when it ends. */
	target->is_nonempty |=
		to != NULL || history->versioned->partition_interval == NULL;
	ResetPerTupleExprContext(history->state);
	ExecClearTuple(slot);
	memset(slot->tts_isnull, true, slot->tts_tupleDescriptor->natts);
	for (int i = 0; i < history->layout->count; i++)
	{
		slot->tts_values[target->positions[i] - 1] = row->values[i];
		slot->tts_isnull[target->positions[i] - 1] = row->nulls[i];
	}
	slot->tts_values[target->from - 1] = TimestampTzGetDatum(from);
	slot->tts_isnull[target->from - 1] = false;
	slot->tts_values[target->to - 1] = to ? TimestampTzGetDatum(*to) : 0;
	slot->tts_isnull[target->to - 1] = to == NULL;
	if (row == &history->found_row)
		copy_kept_values(history, target, slot);
	return ExecStoreVirtualTuple(slot);
}

/* Adds a version, an open one if "to" is NULL. */
void
history_add(History *history, const RowValues *row, TimestampTz from,
			const TimestampTz *to)
{
	Target *target = to == NULL ? history->open : target_for(history, to);
	TupleTableSlot *slot =
		form_version(history, target, target->slot, row, from, to);
	MemoryContext caller = enter_lasting_context(history);

	ExecSimpleRelationInsert(target->info, history->state, slot);
	MemoryContextSwitchTo(caller);
	if (to == NULL)
		hint_leave(key_hash(history, row), &slot->tts_tid);
}

static void
add_batch(History *history)
{
	Batch *batch = history->batch;
	ResultRelInfo *info = history->open->info;
	MemoryContext caller;

	if (batch->count == 0)
		return;
	caller = MemoryContextSwitchTo(GetPerTupleMemoryContext(history->state));
	table_multi_insert(info->ri_RelationDesc, batch->slots, batch->count,
					   GetCurrentCommandId(true), 0, NULL);
	enter_lasting_context(history);
	for (int i = 0; i < batch->count; i++)
	{
		CHECK_FOR_INTERRUPTS();
		ResetPerTupleExprContext(history->state);
		compat_index_new_row(info, batch->slots[i], history->state);
		hint_leave(batch->hashes[i], &batch->slots[i]->tts_tid);
		ExecClearTuple(batch->slots[i]);
	}
	MemoryContextSwitchTo(caller);
	batch->count = 0;
	batch->bytes = 0;
}

/*
 * Adds an open version by the time that the history is closed; don't look for
 * it before.  Batches are faster, and fill pages of their own, apart from the
 * versions that the same commit ends.  So the rows of one time lie together.
 */
void
history_add_batched(History *history, const RowValues *row, TimestampTz from)
{
	Batch *batch = history->batch;
	TupleTableSlot *slot;

	Assert(batch->count <= batch->slot_count && batch->count < BATCH_ROWS);
	if (batch->count == batch->slot_count)
	{
		MemoryContext caller = enter_lasting_context(history);

		batch->slots[batch->slot_count++] =
			table_slot_create(history->open->info->ri_RelationDesc,
							  &history->state->es_tupleTable);
		MemoryContextSwitchTo(caller);
	}
	slot = batch->slots[batch->count];
	form_version(history, history->open, slot, row, from, NULL);
	batch->bytes += ExecFetchSlotHeapTuple(slot, true, NULL)->t_len;
	batch->hashes[batch->count++] = key_hash(history, row);
	if (batch->count == BATCH_ROWS || batch->bytes >= BATCH_BYTES)
		add_batch(history);
}

/* Ends the found version.  In a partitioned history that moves it. */
void
history_end_found(History *history, TimestampTz stamp)
{
	Target *open = history->open;
	TimestampTz from =
		DatumGetTimestampTz(history->found->tts_values[open->from - 1]);
	MemoryContext caller;
	bool stays;

	Assert(!TupIsNull(history->found) &&
		   history->found->tts_isnull[open->to - 1]);

	/* A history can come by restore from a machine whose clock was ahead. */
	if (from >= stamp)
		ereport(ERROR, errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
				errmsg("history \"%s\" has a version from the future",
					   get_rel_name(history->versioned->history)),
				errhint("Retry in a new session."));

	stays = target_for(history, &stamp) == open;
	if (!stays)
		history_add(history, &history->found_row, from, &stamp);
	caller = enter_lasting_context(history);
	if (stays)
		ExecSimpleRelationUpdate(
			open->info, history->state, NULL, history->found,
			form_version(history, open, open->slot, &history->found_row, from,
						 &stamp));
	else
		ExecSimpleRelationDelete(open->info, history->state, NULL,
								 history->found);
	MemoryContextSwitchTo(caller);
}

/* The hash by which the version index of a table without a key finds a row */
static Datum
indexed_hash(History *history, const RowValues *row)
{
	ResultRelInfo *info = history->open->info;
	TupleTableSlot *slot =
		form_version(history, history->open, history->open->slot, row, 0, NULL);
	Datum values[INDEX_MAX_KEYS];
	bool nulls[INDEX_MAX_KEYS];
	int number = 0;

	while (RelationGetRelid(info->ri_IndexRelationDescs[number]) !=
		   RelationGetRelid(history->index))
		number++;
	GetPerTupleExprContext(history->state)->ecxt_scantuple = slot;
	FormIndexDatum(info->ri_IndexRelationInfo[number], slot, history->state,
				   values, nulls);
	return values[0];
}

/* Locks the found version, unless another committer has taken it. */
static bool
try_lock_found(History *history)
{
	ItemPointerData tid = history->found->tts_tid;
	TM_FailureData failure;

	return table_tuple_lock(history->open->info->ri_RelationDesc, &tid,
							SnapshotSelf, history->open->slot,
							GetCurrentCommandId(true), LockTupleExclusive,
							LockWaitSkip, 0, &failure) == TM_Ok;
}

/*
 * For a table without a key: ends up to so many open versions that are the same
 * as the row, and returns how many it found.
 *
 * Any of them will do that began before the stamp.  We take the latest, since a
 * committer with an earlier stamp may still need an earlier one.
 */
int64
history_end_equal(History *history, const RowValues *row, int64 count,
				  TimestampTz stamp)
{
	ScanKeyData keys[3];
	int64 ended = 0;

	Assert(history->layout->key_count == 0);
	ScanKeyInit(&keys[0], 1, BTEqualStrategyNumber, F_INT8EQ,
				indexed_hash(history, row));
	keys[1] = history->keys[0];
	ScanKeyInit(&keys[2], 3, BTLessStrategyNumber, F_TIMESTAMPTZ_LT,
				TimestampTzGetDatum(stamp));
	start_scan(history, keys, lengthof(keys));
	while (ended < count && fetch_next(history, BackwardScanDirection))
	{
		CHECK_FOR_INTERRUPTS();
		if (read_found(history) && history_found_same(history, row) &&
			try_lock_found(history))
		{
			history_end_found(history, stamp);
			ended++;
		}
	}
	return ended;
}

/*
 * Writes the last batch, notes which relations now have versions, and ends
 * acting as the owner.  The locks stay.
 */
void
history_close(History *history)
{
	ListCell *cell;

	end_scan(history);
	add_batch(history);
	index_close(history->index, NoLock);
	ExecResetTupleTable(history->state->es_tupleTable, false);
	foreach(cell, history->targets)
	{
		Target *target = lfirst(cell);
		ResultRelInfo *info = target->info;

		if (target->is_nonempty)
			note_nonempty(history->versioned->history,
						  RelationGetRelid(info->ri_RelationDesc));
		ExecCloseIndices(info);
		table_close(info->ri_RelationDesc, NoLock);
	}
	FreeExecutorState(history->state);
	restore_role(history->caller);
}
