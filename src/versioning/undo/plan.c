/*
 * plan.c
 *	  The wanted rows of a table, and the writes that lead to them.
 *
 * A plan is the result of queries that compare the table with its history.  It
 * is kept in tuplestores, so its size is not limited by memory.
 */
#include "postgres.h"

#include "access/table.h"
#include "access/tableam.h"
#include "executor/executor.h"
#include "executor/spi.h"
#include "executor/tstoreReceiver.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/rls.h"
#include "utils/snapmgr.h"

#include "core/compat.h"
#include "versioning/coverage/coverage.h"
#include "versioning/undo/undo.h"

/* The columns of a planned write that come before the row's values */
#define PLACE_COLUMNS 2

/* A call has several tuplestores for each table, so each gets a share. */
#define PLAN_MEMORY Max(64, work_mem / 16)

static void
require_all_rows_visible(Oid table)
{
	if (check_enable_rls(table, InvalidOid, true) == RLS_ENABLED)
		ereport(
			ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
			errmsg("row security may hide rows of table \"%s\" from undo",
				   get_rel_name(table)),
			errhint(
				"Use a role with BYPASSRLS, or ALTER TABLE ... NO FORCE ROW LEVEL SECURITY."));
}

/* The caller has locked the table, and fills in the SQL. */
Target *
new_target(const Versioned *versioned, TimestampTz at)
{
	Target *target = palloc0(sizeof(Target));
	List *new_columns = columns_without_past(versioned, at);
	List *lossy_columns = columns_with_losses(versioned, at);
	const Layout *layout = layout_of(versioned);

	require_all_rows_visible(versioned->table);
	target->versioned = versioned;
	target->at = at;
	target->has_unrecorded_columns =
		versioned->omit != NIL || new_columns != NIL;
	target->table = qualified_name(versioned->table);
	target->layout = layout;
	target->compared = layout_of(versioned);
	target->is_new = palloc(sizeof(bool) * layout->count);
	target->has_lost_values = palloc(sizeof(bool) * layout->count);
	for (int i = 0; i < layout->count; i++)
	{
		const Column *column = &layout->columns[i];

		target->is_new[i] = has_name(new_columns, column->name);
		target->has_lost_values[i] =
			!target->is_new[i] && has_name(lossy_columns, column->name);
		if (target->is_new[i] || column->attribute.attgenerated != '\0')
			target->compared->columns[i].ignored = true;
		if (target->is_new[i] && has_name(versioned->key, column->name))
			ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
					errmsg("table \"%s\" had no key column \"%s\" at that time",
						   get_rel_name(versioned->table), column->name));
	}
	return target;
}

/* The target that a table or partition belongs to, or NULL. */
Target *
target_of(List *targets, Oid relid)
{
	Oid root = partition_root(relid);
	ListCell *cell;

	foreach(cell, targets)
		if (((Target *) lfirst(cell))->versioned->table == root)
			return lfirst(cell);
	return NULL;
}

/* SQL for the versions v that meet a condition. */
char *
versions_where(const Target *target, const char *condition)
{
	return psprintf("(SELECT * FROM %s v WHERE %s)",
					qualified_name(target->versioned->history), condition);
}

/*
 * The same, copied under the active snapshot, so that the planner knows how
 * many they are.  It takes any commit for a small one, and would join its
 * versions to each other by nested loops.
 */
char *
copy_versions(Target *target, const char *condition)
{
	const Layout *layout = target->layout;
	EphemeralNamedRelation copy = palloc0(sizeof(EphemeralNamedRelationData));
	TupleDesc descriptor = CreateTemplateTupleDesc(layout->count + 1);

	TupleDescInitEntry(descriptor, 1, "sys_from", TIMESTAMPTZOID, -1, 0);
	for (int i = 0; i < layout->count; i++)
	{
		const Column *column = &layout->columns[i];
		AttrNumber number = (AttrNumber) (i + 2);

		TupleDescInitEntry(descriptor, number, column->name,
						   column->attribute.atttypid,
						   column->attribute.atttypmod, 0);
		TupleDescInitEntryCollation(descriptor, number,
									column->attribute.attcollation);
	}
	copy->reldata = tuplestore_begin_heap(false, false, PLAN_MEMORY);
	select_into(copy->reldata,
				psprintf("SELECT p.sys_from, %s FROM %s p",
						 quoted_names(layout->names, "p."),
						 versions_where(target, condition)),
				NIL, GetActiveSnapshot());
	copy->md.name = psprintf("versions_%u_%d", target->versioned->table,
							 list_length(target->copies));
	copy->md.tupdesc = descriptor;
	copy->md.enrtype = ENR_NAMED_TUPLESTORE;
	copy->md.enrtuples = (double) tuplestore_tuple_count(copy->reldata);
	target->copies = lappend(target->copies, copy);
	return copy->md.name;
}

void
target_end(Target *target)
{
	ListCell *cell;

	foreach(cell, target->copies)
		tuplestore_end(((EphemeralNamedRelation) lfirst(cell))->reldata);
}

/* SQL for: a row of the source has the key of row t. */
char *
has_key_in(const Target *target, const char *source)
{
	return psprintf("EXISTS (SELECT FROM %s p WHERE %s)", source,
					key_equality(target->layout, "t", "p"));
}

/* SQL for: row t is to be deleted. */
static char *
is_unwanted(const Target *target)
{
	return psprintf("%s AND NOT %s", target->scope,
					has_key_in(target, target->wanted));
}

/* SQL for: the wanted row p is to be inserted. */
static char *
is_missing(const Target *target)
{
	return psprintf("NOT EXISTS (SELECT FROM %s t WHERE %s)", target->table,
					key_equality(target->layout, "t", "p"));
}

/* Makes a copy of the snapshot active that sees all our writes so far. */
void
push_with_own_writes(Snapshot snapshot)
{
	CommandCounterIncrement();
	PushCopiedSnapshot(snapshot);
	UpdateActiveSnapshotCommandId();
}

/* Runs a query on the targets' SQL, as the caller with a safe search_path. */
void
select_into(Tuplestorestate *rows, const char *sql, List *targets,
			Snapshot snapshot)
{
	SPIExecuteOptions options = {.read_only = true,
								 .dest = CreateDestReceiver(DestTuplestore)};
	SavedRole caller = switch_to_role(GetUserId(), true);
	ListCell *target;
	ListCell *copy;

	SetTuplestoreDestReceiverParams(options.dest, rows, CurrentMemoryContext,
									false, NULL, NULL);
	push_with_own_writes(snapshot);
	SPI_connect();
	foreach(target, targets)
		foreach(copy, ((Target *) lfirst(target))->copies)
			SPI_register_relation(lfirst(copy));
	if (SPI_execute_extended(sql, &options) < 0)
		elog(ERROR, "could not execute \"%s\"", sql);
	SPI_finish();
	PopActiveSnapshot();
	restore_role(caller);
}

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
		plan->rows[i] = tuplestore_begin_heap(false, false, PLAN_MEMORY);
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

/* The writes that would give the table its wanted rows. */
WritePlan *
plan_differences(const Target *target, Snapshot snapshot)
{
	WritePlan *plan = plan_empty(target);
	List *targets = list_make1((void *) target);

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

/* SQL for some values of a row, as one that can be sorted. */
static char *
as_text(List *names, const char *prefix)
{
	return psprintf("ROW(%s)::text COLLATE \"C\"", quoted_names(names, prefix));
}

/*
 * One side of key_change_query(): the rows of "source", each with the time and
 * the values of "edge", the version at which its key went or came.
 */
static char *
key_change_side(const Target *target, List *matched, const char *alias,
				const char *time, const char *source)
{
	char *values = as_text(matched, "edge.");
	StringInfoData sql;

	initStringInfo(&sql);
	appendStringInfo(&sql,
					 "(SELECT %s AS at, %s AS evidence, %s AS ignored, "
					 "count(*) OVER (PARTITION BY %s, %s) AS alike",
					 time, values, as_text(target->versioned->ignore, "edge."),
					 time, values);
	for (int i = 0; i < target->layout->count; i++)
		appendStringInfo(&sql, ", %s.%s AS c%d", alias,
						 quote_identifier(target->layout->columns[i].name), i);
	appendStringInfo(&sql, "%s)", source);
	return sql.data;
}

/*
 * SQL for the updates that give rows their old keys back.  The history shows a
 * change of key as a delete and an insert.  We take the two for one row if one
 * transaction made both, and they alone agree in the columns of "evidence".
 */
static char *
key_change_query(const Target *target, List *matched, bool nulls_agree)
{
	const Layout *layout = target->layout;
	char *history = qualified_name(target->versioned->history);
	char *known = nulls_agree ? "true"
							  : psprintf("num_nulls(%s) = 0",
										 quoted_names(matched, "edge."));
	char *went =
		psprintf(" FROM %s p, LATERAL (SELECT * FROM %s v WHERE %s "
				 "ORDER BY v.sys_from DESC LIMIT 1) edge WHERE %s AND %s",
				 target->wanted, history, key_equality(layout, "v", "p"),
				 is_missing(target), known);
	char *came = psprintf(
		", t.tableoid AS leaf, t.ctid AS tid FROM %s t, LATERAL "
		"(SELECT %s, v.sys_from FROM %s v WHERE %s AND (v.sys_from > %s) IS TRUE "
		"UNION ALL SELECT %s, 'infinity' ORDER BY sys_from LIMIT 1) edge "
		"WHERE %s",
		target->table, quoted_names(layout->names, "v."), history,
		key_equality(layout, "v", "t"), time_literal(target->at),
		quoted_names(layout->names, "t."), is_unwanted(target));
	StringInfoData sql;

	initStringInfo(&sql);
	appendStringInfoString(&sql, "SELECT came.leaf, came.tid");
	for (int i = 0; i < layout->count; i++)
		if (!target->compared->columns[i].ignored)
			appendStringInfo(&sql, ", went.c%d", i);
		else if (target->is_new[i] || !layout->columns[i].ignored)
			appendStringInfo(&sql, ", came.c%d", i);
		else
			appendStringInfo(&sql,
							 ", CASE went.ignored WHEN came.ignored "
							 "THEN came.c%d ELSE went.c%d END",
							 i, i);

	/* A full join is never a nested loop, however wrong the estimates. */
	appendStringInfo(
		&sql,
		" FROM %s went FULL JOIN %s came USING (at, evidence) "
		"WHERE coalesce(went.alike + came.alike, 0) = 2",
		key_change_side(target, matched, "p",
						"coalesce(edge.sys_to, 'infinity')", went),
		key_change_side(target, matched, "t", "edge.sys_from", came));
	return sql.data;
}

/* The columns of a unique index, if all are put back and it is not the key. */
static List *
other_unique_columns(const Target *target, Oid index, List *restored)
{
	Relation relation = index_open(index, AccessShareLock);
	Form_pg_index row = relation->rd_index;
	List *names = NIL;
	bool serves = false;

	for (int i = 0; row->indisunique && i < row->indnkeyatts; i++)
	{
		char *name = get_attname(row->indrelid, row->indkey.values[i], true);

		if (name != NULL && has_name(restored, name))
			serves = true;
		else if (name == NULL || !has_name(target->versioned->key, name))
		{
			serves = false;
			break;
		}
		names = lappend(names, name);
	}
	index_close(relation, AccessShareLock);
	return serves ? names : NIL;
}

/*
 * Queries for the rows of WRITE_UPDATE that can each replace a delete and an
 * insert.  Each is to be run after the rows of the one before were written.
 */
List *
key_change_queries(const Target *target)
{
	Relation table = table_open(target->versioned->table, NoLock);
	bool has_update_trigger =
		table->trigdesc && table->trigdesc->trig_update_before_row;
	List *indexes = RelationGetIndexList(table);
	List *restored = NIL;
	List *queries = NIL;
	ListCell *cell;

	table_close(table, NoLock);
	for (int i = 0; i < target->layout->count; i++)
	{
		const Column *column = &target->compared->columns[i];
		Oid type = getBaseType(column->attribute.atttypid);

		/* A trigger may have set a time along with the key. */
		if (!column->ignored &&
			!has_name(target->versioned->key, column->name) &&
			!(has_update_trigger &&
			  (type == TIMESTAMPTZOID || type == TIMESTAMPOID)))
			restored = lappend(restored, pstrdup(column->name));
	}
	if (restored != NIL || target->has_unrecorded_columns ||
		target->versioned->ignore != NIL)
		queries = list_make1(key_change_query(target, restored, true));
	foreach(cell, indexes)
	{
		List *names = other_unique_columns(target, lfirst_oid(cell), restored);

		if (names != NIL)
			queries = lappend(queries, key_change_query(target, names, false));
	}
	return queries;
}

/* Adds a write to a row that exists. */
void
plan_add(WritePlan *plan, WriteKind write, const PlannedRow *row)
{
	TupleTableSlot *slot = ExecClearTuple(plan->slot);
	int count = plan->target->layout->count;

	slot->tts_values[0] = ObjectIdGetDatum(row->leaf);
	slot->tts_values[1] = PointerGetDatum(&row->tid);
	memset(slot->tts_isnull, false, PLACE_COLUMNS);
	memcpy(slot->tts_values + PLACE_COLUMNS, row->wanted.values,
		   sizeof(Datum) * count);
	memcpy(slot->tts_isnull + PLACE_COLUMNS, row->wanted.nulls, count);
	tuplestore_putvalues(plan->rows[write], slot->tts_tupleDescriptor,
						 slot->tts_values, slot->tts_isnull);
}

/* Reads the next write of a kind.  Begin with tuplestore_rescan(). */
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
 * Returns false if one of them has changed since the plan was made.
 */
bool
plan_lock(WritePlan *plan)
{
	bool unchanged = lock_rows(plan, WRITE_DELETE, LockTupleExclusive);

	return lock_rows(plan, WRITE_UPDATE, LockTupleNoKeyExclusive) && unchanged;
}

void
plan_end(WritePlan *plan)
{
	ExecDropSingleTupleTableSlot(plan->slot);
	for (int i = 0; i < WRITE_COUNT; i++)
		tuplestore_end(plan->rows[i]);
	pfree(plan);
}
