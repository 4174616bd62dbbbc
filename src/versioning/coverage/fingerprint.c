/*
 * fingerprint.c
 *	  Noticing DDL that went by without our event triggers.
 *
 * Event triggers can be turned off, and then a partition may go, or a capture
 * trigger be disabled for a while, unknown to us.  So a history's state holds a
 * fingerprint of its table: a sum of hashes of its columns, its partitions, the
 * catalog rows of our triggers and any lack of a unique key.  Each command that
 * we follow adds the difference that it made.  If the stored sum is ever not
 * the table's, we have missed one.
 *
 * The sum is stored, so what goes into it must stay the same between releases.
 */
#include "postgres.h"

#include "access/xact.h"
#include "catalog/pg_index.h"
#include "catalog/pg_inherits.h"
#include "catalog/pg_trigger.h"
#include "commands/trigger.h"
#include "common/hashfn.h"
#include "utils/lsyscache.h"
#include "utils/snapmgr.h"

#include "core/compat.h"
#include "versioning/coverage/cache.h"
#include "versioning/coverage/coverage.h"
#include "versioning/xact/xact.h"

static void
add_hash(Fingerprint *fingerprint, uint32 first, uint32 second, uint32 third)
{
	uint32 words[] = {first, second, third};

	/* Forty bits each leave room for the sum. */
	fingerprint->sum +=
		(int64) (hash_bytes_extended((const unsigned char *) words,
									 sizeof(words), 0) >>
				 24);
}

static bool
calls_capture(Node *condition)
{
	Oid types[] = {OIDOID, TIDOID, TIDOID};
	FuncExpr *call = (FuncExpr *) condition;

	return call != NULL && IsA(call, FuncExpr) &&
		   list_length(call->args) <= lengthof(types) &&
		   call->funcid ==
			   extension_function("capture", types, list_length(call->args));
}

/* The events that one of our triggers is sure to capture. */
static int
captured_events(HeapTuple tuple)
{
	Form_pg_trigger trigger = (Form_pg_trigger) GETSTRUCT(tuple);

	if (trigger->tgenabled != TRIGGER_FIRES_ALWAYS ||
		trigger->tgattr.dim1 > 0 ||
		(TRIGGER_FOR_ROW(trigger->tgtype) &&
		 !calls_capture(catalog_expression(TriggerRelationId, tuple,
										   Anum_pg_trigger_tgqual))))
		return 0;
	return trigger->tgtype & TRIGGER_TYPE_EVENT_MASK;
}

/*
 * Adds a table or partition, our triggers on it, and its partitions.  Any
 * change to a trigger gives its row another xmin, so even one that was undone
 * shows.
 */
static void
add_member(Fingerprint *fingerprint, Oid relid)
{
	List *rows =
		catalog_rows(TriggerRelationId, TriggerRelidNameIndexId,
					 Anum_pg_trigger_tgrelid, relid, GetActiveSnapshot());
	int events = 0;
	ListCell *cell;

	fingerprint->members = lappend_oid(fingerprint->members, relid);
	add_hash(fingerprint, RelationRelationId, relid, 0);
	foreach(cell, rows)
	{
		HeapTuple tuple = lfirst(cell);
		Form_pg_trigger trigger = (Form_pg_trigger) GETSTRUCT(tuple);

		if (trigger->tgfoid != extension_trigger_function("versioning") &&
			trigger->tgfoid != extension_trigger_function("capture_truncate"))
			continue;
		add_hash(fingerprint, trigger->oid,
				 HeapTupleHeaderGetRawXmin(tuple->t_data), trigger->tgenabled);
		events |= captured_events(tuple);
	}
	if (get_rel_relkind(relid) != RELKIND_PARTITIONED_TABLE &&
		events != TRIGGER_TYPE_EVENT_MASK)
		fingerprint->is_intact = false;

	rows = catalog_rows(InheritsRelationId, InheritsParentIndexId,
						Anum_pg_inherits_inhparent, relid, GetActiveSnapshot());
	foreach(cell, rows)
	{
		Form_pg_inherits link =
			(Form_pg_inherits) GETSTRUCT((HeapTuple) lfirst(cell));

		if (!link->inhdetachpending)
			add_member(fingerprint, link->inhrelid);
	}
}

/*
 * A history can't tell two rows with one key apart.  A restore may make the
 * triggers and fail to make the index.
 */
static bool
lacks_unique_key(Oid table, List *columns)
{
	Versioned *versioned = versioned_table(table);
	Bitmapset *key = NULL;
	ListCell *cell;

	if (versioned == NULL || versioned->key == NIL)
		return false;
	foreach(cell, columns)
	{
		Form_pg_attribute column =
			(Form_pg_attribute) GETSTRUCT((HeapTuple) lfirst(cell));

		if (has_name(versioned->key, NameStr(column->attname)))
			key = bms_add_member(key, column->attnum);
	}
	if (bms_num_members(key) < list_length(versioned->key))
		return false; /* a column is being renamed or dropped */
	return !has_unique_index_within(table, key, GetActiveSnapshot());
}

/* The fingerprint of the table as the active snapshot sees it. */
static Fingerprint
compute_fingerprint(Oid table)
{
	Fingerprint fingerprint = {.is_intact = true};
	List *columns =
		catalog_rows(AttributeRelationId, AttributeRelidNumIndexId,
					 Anum_pg_attribute_attrelid, table, GetActiveSnapshot());
	ListCell *cell;

	add_member(&fingerprint, table);
	if (lacks_unique_key(table, columns))
	{
		add_hash(&fingerprint, IndexRelationId, table, 0);
		fingerprint.is_intact = false;
	}
	foreach(cell, columns)
	{
		Form_pg_attribute column =
			(Form_pg_attribute) GETSTRUCT((HeapTuple) lfirst(cell));

		add_hash(&fingerprint, column->attnum, column->atttypid,
				 column->atttypmod);
	}
	return fingerprint;
}

/* The fingerprint that a table has now.  This locks none of its relations. */
Fingerprint
table_fingerprint(Oid table)
{
	Fingerprint fingerprint;

	push_snapshot_before(InvalidCommandId);
	fingerprint = compute_fingerprint(table);
	PopActiveSnapshot();
	return fingerprint;
}

/*
 * Whether every write to the table fires our triggers, and its key is unique.
 */
bool
capture_is_intact(Oid table)
{
	return table_fingerprint(table).is_intact;
}

/* What this transaction's commit will add to the stored fingerprint. */
int64
pending_fingerprint_change(Oid table)
{
	List *ops = pending_work().ops;
	int64 change = 0;
	ListCell *cell;

	foreach(cell, ops)
		if (((PendingOp *) lfirst(cell))->table == table)
			change += ((PendingOp *) lfirst(cell))->fingerprint_change;
	return change;
}

/*
 * Has our commit add to the stored fingerprint what our commands from "since"
 * on did to the table's.  No command is counted twice.  Returns whether they
 * changed it.
 */
bool
note_fingerprint_change(const Versioned *versioned, CommandId since)
{
	PendingWork pending = pending_work();
	Oid table = versioned->table;
	int64 before;
	int64 after;
	ListCell *cell;

	since = Max(since, pending.first_command);
	foreach(cell, pending.ops)
	{
		PendingOp *op = lfirst(cell);

		if (op->kind == PENDING_FINGERPRINT && op->table == table)
			since = Max(since, op->command);
	}
	CommandCounterIncrement();
	push_snapshot_before(InvalidCommandId);
	after = compute_fingerprint(table).sum;
	GetActiveSnapshot()->curcid = since;
	before = compute_fingerprint(table).sum;
	PopActiveSnapshot();

	if (before != after)
		add_pending_op(PENDING_FINGERPRINT, table, versioned->history)
			->fingerprint_change = after - before;
	coverage_changed(versioned->history);
	return before != after;
}

/*
 * The same for a change of settings, which the catalogs of an earlier command
 * don't show.  "old_sum" is the fingerprint from just before, when all earlier
 * commands had been noted.
 */
void
note_new_settings(const Versioned *versioned, int64 old_sum)
{
	CommandCounterIncrement();
	add_pending_op(PENDING_FINGERPRINT, versioned->table, versioned->history)
		->fingerprint_change =
		table_fingerprint(versioned->table).sum - old_sum;
	coverage_changed(versioned->history);
}
