/*
 * effects.c
 *	  Finding what triggers wrote during an undo, beside the planned writes.
 *
 * Undo writes in a subtransaction of its own, for which the server's statistics
 * count the writes to each table.  Where there are more than ours, we look at
 * each row version that came or went.  Capture has their TIDs if the table is
 * versioned; any other is scanned.
 *
 * - A row in scope (see Target) is left to the next plan, but for its new
 *   columns.
 * - A row that was added to a table of the undo is deleted again. One that was
 *   added elsewhere, to a log for example, stays.
 * - Any other row must end as it began, ignored columns aside.
 */
#include "postgres.h"

#include "access/table.h"
#include "access/tableam.h"
#include "catalog/catalog.h"
#include "executor/executor.h"
#include "executor/spi.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/hsearch.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/pgstat_internal.h"
#include "utils/snapmgr.h"

#include "core/compat.h"
#include "versioning/undo/undo.h"
#include "versioning/xact/xact.h"

/* The writes to one target */
typedef struct TargetEffects
{
	const Target *target;
	int64 own_writes;
	int64 all_writes;
	WritePlan *corrections; /* NULL if nobody else wrote to the table */
	SPIPlanPtr in_scope;	/* these three take a row's stored columns */
	SPIPlanPtr is_wanted;
	SPIPlanPtr key_exists;
} TargetEffects;

struct Effects
{
	List *targets;
	TargetEffects *tracked; /* one for each target */
	Snapshot snapshot;		/* that of the plans */
	int guc_level;
	CommandId first_command;
	int64 first_tid;
	Snapshot before; /* these two differ only by the writes since we began */
	Snapshot after;
	Oid irreversible; /* a table with a change that we can't take back */
};

/* A table or partition that triggers wrote to. */
typedef struct Written
{
	Oid relid;
	int64 uncaptured; /* the versions that capture has not noted */
	TargetEffects *tracked;
	List *ignore;
	Relation relation;
	TupleTableSlot *slot;
	TupleTableSlot *latest;
	AttrNumber *positions; /* of the target's layout */
} Written;

/*
 * Starts to track the writes of the subtransaction that the caller has just
 * begun.  "snapshot" is that of the plans.  It turns track_counts on, until
 * effects_end() or the subtransaction's abort.
 */
Effects *
effects_begin(List *targets, Snapshot snapshot)
{
	Effects *effects = palloc0(sizeof(Effects));
	ListCell *cell;

	Assert(IsSubTransaction());
	effects->targets = targets;
	effects->snapshot = snapshot;
	effects->tracked = palloc0(sizeof(TargetEffects) * list_length(targets));
	foreach(cell, targets)
		effects->tracked[foreach_current_index(cell)].target = lfirst(cell);
	effects->guc_level = NewGUCNestLevel();
	if (!pgstat_track_counts)
		set_config_option("track_counts", "on", PGC_SUSET, PGC_S_SESSION,
						  GUC_ACTION_SAVE, true, 0, false);
	CommandCounterIncrement();
	effects->first_command = GetCurrentCommandId(false);
	effects->first_tid = pending_work().end_tid;
	return effects;
}

static TargetEffects *
effects_on(Effects *effects, const Target *target)
{
	for (int i = 0; i < list_length(effects->targets); i++)
		if (effects->tracked[i].target == target)
			return &effects->tracked[i];
	return NULL;
}

/* Notes that so many of the writes to a target are undo's own. */
void
effects_count_own(Effects *effects, const Target *target, int64 writes)
{
	effects_on(effects, target)->own_writes += writes;
}

static bool
is_user_table(Oid relid)
{
	return !IsCatalogRelationOid(relid) &&
		   get_rel_relkind(relid) == RELKIND_RELATION;
}

/* The tables and partitions whose rows need a look, by OID. */
static HTAB *
written_tables(Effects *effects)
{
	HASHCTL options = {.keysize = sizeof(Oid),
					   .entrysize = sizeof(Written),
					   .hcxt = CurrentMemoryContext};
	HTAB *tables = hash_create("mvbt written tables", 16, &options,
							   HASH_ELEM | HASH_BLOBS | HASH_CONTEXT);
	PgStat_TableXactStatus *counts =
		pgstat_get_xact_stack_level(GetCurrentTransactionNestLevel())->first;

	for (int i = 0; i < list_length(effects->targets); i++)
		effects->tracked[i].all_writes = 0;
	for (; counts != NULL; counts = counts->next)
	{
		Oid relid = compat_counted_table(counts->parent);
		int64 removed = counts->tuples_updated + counts->tuples_deleted;
		Written written = {.relid = relid};

		if (!is_user_table(relid))
			continue;
		if (counts->truncdropped &&
			get_rel_persistence(relid) != RELPERSISTENCE_TEMP)
			effects->irreversible = relid;
		written.tracked =
			effects_on(effects, target_of(effects->targets, relid));
		written.uncaptured =
			removed + counts->tuples_updated + counts->tuples_inserted;
		if (written.tracked != NULL)
			written.tracked->all_writes += removed + counts->tuples_inserted;
		if (!counts->truncdropped && (written.tracked != NULL || removed > 0))
			*(Written *) hash_search(tables, &relid, HASH_ENTER, NULL) =
				written;
	}
	return tables;
}

/* Prepares a condition on a row t whose stored columns are the parameters. */
static SPIPlanPtr
prepare_test(const Layout *layout, const char *condition)
{
	Oid *types = palloc(sizeof(Oid) * layout->count);
	StringInfoData sql;

	initStringInfo(&sql);
	appendStringInfoString(&sql, "SELECT FROM (SELECT ");
	for (int i = 0; i < layout->count; i++)
	{
		const Column *column = &layout->columns[i];

		types[i] = column->attribute.atttypid;
		appendStringInfo(&sql, "%s$%d%s AS %s", i > 0 ? ", " : "", i + 1,
						 column_collation(&column->attribute),
						 quote_identifier(column->name));
	}
	appendStringInfo(&sql, ") t WHERE %s", condition);
	return SPI_prepare_cursor(sql.data, layout->count, types,
							  CURSOR_OPT_GENERIC_PLAN);
}

static bool
passes(SPIPlanPtr test, const RowValues *row, Snapshot snapshot)
{
	MemoryContext caller = CurrentMemoryContext;
	int count = SPI_getargcount(test);
	char *nulls = palloc(count);

	for (int i = 0; i < count; i++)
		nulls[i] = row->nulls[i] ? 'n' : ' ';
	if (SPI_execute_snapshot(test, row->values, nulls, snapshot,
							 InvalidSnapshot, true, false, 1) != SPI_OK_SELECT)
		elog(ERROR, "could not test a row that a trigger wrote");
	SPI_freetuptable(SPI_tuptable);
	MemoryContextSwitchTo(caller);
	return SPI_processed > 0;
}

static void
prepare_tests(TargetEffects *tracked)
{
	const Target *target = tracked->target;
	char *is_wanted = has_version_in(target, target->wanted_by_key);

	tracked->in_scope = prepare_test(
		target->layout, psprintf("%s OR %s", target->scope_by_key, is_wanted));
	tracked->is_wanted = prepare_test(target->layout, is_wanted);
	tracked->key_exists =
		prepare_test(target->layout, target->versioned->key == NIL
										 ? "false"
										 : has_key_in(target, target->table));
}

/* A slot's row, as a plan wants it. */
static PlannedRow
row_in(const Written *written, TupleTableSlot *slot)
{
	const Layout *layout = written->tracked->target->layout;
	PlannedRow row = {written->relid, slot->tts_tid, new_row_values(layout)};

	for (int i = 0; i < layout->count; i++)
		row.wanted.values[i] =
			slot_getattr(slot, written->positions[i], &row.wanted.nulls[i]);
	return row;
}

/* Does the column differ between written->slot and written->latest? */
static bool
has_changed(const Written *written, int attribute_number)
{
	Form_pg_attribute attribute = TupleDescAttr(
		RelationGetDescr(written->relation), attribute_number - 1);
	bool nulls[2];
	Datum old = slot_getattr(written->slot, attribute_number, &nulls[0]);
	Datum new = slot_getattr(written->latest, attribute_number, &nulls[1]);

	return !attribute->attisdropped && attribute->attgenerated == '\0' &&
		   !same_value(attribute, old, nulls[0], new, nulls[1]) &&
		   !has_name(written->ignore, NameStr(attribute->attname));
}

/* The history can't say what a column added since should hold: the row does. */
static void
keep_new_columns(const Written *written, const RowValues *old)
{
	const Target *target = written->tracked->target;
	PlannedRow row = row_in(written, written->latest);
	bool is_changed = false;

	for (int i = 0; i < target->layout->count; i++)
		if (target->is_new[i] && has_changed(written, written->positions[i]))
		{
			row.wanted.values[i] = old->values[i];
			row.wanted.nulls[i] = old->nulls[i];
			is_changed = true;
		}
	if (is_changed)
		plan_add(written->tracked->corrections, WRITE_UPDATE, &row);
}

/* The version in written->slot was there before undo, and is no longer. */
static void
inspect_removed(Effects *effects, const Written *written)
{
	ItemPointerData tid = written->slot->tts_tid;
	bool lives = fetch_latest_version(written->relation, &tid, written->latest);
	TargetEffects *tracked = written->tracked;

	if (tracked != NULL)
	{
		PlannedRow old = row_in(written, written->slot);

		if (passes(tracked->in_scope, &old.wanted, effects->snapshot))
		{
			/* We would overwrite one row of a commit that we don't see. */
			if (!table_tuple_satisfies_snapshot(
					written->relation, written->slot, effects->snapshot))
				refuse_concurrent_change();
			if (lives)
				keep_new_columns(written, &old.wanted);
			else if (tracked->target->has_unrecorded_columns &&
					 passes(tracked->is_wanted, &old.wanted, effects->snapshot))
				effects->irreversible =
					written->relid; /* it can't come back whole */
			return;
		}
	}
	for (int i = 1; i <= RelationGetNumberOfAttributes(written->relation); i++)
		if (!lives || has_changed(written, i))
			effects->irreversible = written->relid;
}

/* The version in written->slot is new, and in a table of the undo. */
static void
inspect_added(const Effects *effects, const Written *written)
{
	PlannedRow row = row_in(written, written->slot);
	TargetEffects *tracked = written->tracked;

	if (!passes(tracked->in_scope, &row.wanted, effects->snapshot) &&
		!passes(tracked->key_exists, &row.wanted, effects->before))
		plan_add(tracked->corrections, WRITE_DELETE, &row);
}

static void
inspect_version(Effects *effects, const Written *written, MemoryContext scratch)
{
	MemoryContext caller = MemoryContextSwitchTo(scratch);
	bool was = table_tuple_satisfies_snapshot(written->relation, written->slot,
											  effects->before);
	bool is = table_tuple_satisfies_snapshot(written->relation, written->slot,
											 effects->after);

	CHECK_FOR_INTERRUPTS();
	if (was && !is)
		inspect_removed(effects, written);
	else if (is && !was && written->tracked != NULL)
		inspect_added(effects, written);
	MemoryContextSwitchTo(caller);
	MemoryContextReset(scratch);
}

/* Opens the tables that others than undo wrote to, and forgets the rest. */
static List *
open_written(HTAB *tables)
{
	List *opened = NIL;
	HASH_SEQ_STATUS scan;
	Written *written;

	hash_seq_init(&scan, tables);
	while ((written = hash_seq_search(&scan)) != NULL)
	{
		Versioned *versioned;

		if (written->tracked != NULL && written->tracked->corrections == NULL)
		{
			hash_search(tables, &written->relid, HASH_REMOVE, NULL);
			continue;
		}
		versioned = versioned_root(written->relid);
		written->ignore = versioned ? versioned->ignore : NIL;
		written->relation = table_open(written->relid, AccessShareLock);
		written->slot = table_slot_create(written->relation, NULL);
		written->latest = table_slot_create(written->relation, NULL);
		if (written->tracked != NULL)
			written->positions = layout_positions(
				written->tracked->target->layout, written->relation);
		opened = lappend(opened, written);
	}
	return opened;
}

/* Goes through the rows that capture noted, where it has noted them all. */
static void
inspect_captured(Effects *effects, HTAB *tables, MemoryContext scratch)
{
	int64 end = pending_work().end_tid;

	for (int64 i = effects->first_tid; i < end; i++)
	{
		CapturedTid captured = captured_tid(i);
		Written *written = hash_search(tables, &captured.leaf, HASH_FIND, NULL);

		if (written != NULL)
			written->uncaptured--;
	}
	for (int64 i = effects->first_tid; i < end; i++)
	{
		CapturedTid captured = captured_tid(i);
		Written *written = hash_search(tables, &captured.leaf, HASH_FIND, NULL);

		if (written != NULL && written->uncaptured == 0 &&
			table_tuple_fetch_row_version(written->relation, &captured.tid,
										  SnapshotAny, written->slot))
			inspect_version(effects, written, scratch);
	}
}

static void
inspect_tables(Effects *effects, HTAB *tables)
{
	MemoryContext scratch = AllocSetContextCreate(
		CurrentMemoryContext, "mvbt written row", ALLOCSET_DEFAULT_SIZES);
	List *opened = open_written(tables);
	ListCell *cell;

	if (opened != NIL)
		inspect_captured(effects, tables, scratch);
	foreach(cell, opened)
	{
		Written *written = lfirst(cell);

		if (written->uncaptured != 0)
		{
			TableScanDesc scan =
				table_beginscan(written->relation, SnapshotAny, 0, NULL);

			while (table_scan_getnextslot(scan, ForwardScanDirection,
										  written->slot))
				inspect_version(effects, written, scratch);
			table_endscan(scan);
		}
		ExecDropSingleTupleTableSlot(written->slot);
		ExecDropSingleTupleTableSlot(written->latest);
		table_close(written->relation, NoLock);
	}
}

/* Registers a copy of a snapshot that sees our commands before this one. */
static Snapshot
snapshot_at(Snapshot snapshot, CommandId command)
{
	PushCopiedSnapshot(snapshot);
	GetActiveSnapshot()->curcid = command;
	snapshot = RegisterSnapshot(GetActiveSnapshot());
	PopActiveSnapshot();
	return snapshot;
}

/*
 * Looks at all that triggers have written since effects_begin().  Returns plans
 * for what must be put right and the history does not tell, for the caller to
 * lock, write and free.
 */
List *
effects_corrections(Effects *effects)
{
	Snapshot planned = effects->snapshot;
	List *plans = NIL;
	SavedRole caller;
	HTAB *tables;

	Assert(IsSubTransaction());
	CommandCounterIncrement();
	effects->irreversible = InvalidOid;
	tables = written_tables(effects);
	for (int i = 0; i < list_length(effects->targets); i++)
	{
		TargetEffects *tracked = &effects->tracked[i];

		tracked->corrections = NULL;
		if (tracked->all_writes == tracked->own_writes)
			continue;
		tracked->corrections = plan_empty(tracked->target);
		plans = lappend(plans, tracked->corrections);
	}

	/* A trigger may have written a row that is newer than the plans. */
	effects->before = snapshot_at(GetLatestSnapshot(), effects->first_command);
	effects->after = snapshot_at(effects->before, GetCurrentCommandId(false));
	effects->snapshot = snapshot_at(planned, effects->first_command);
	caller = switch_to_role(GetUserId(), true);
	SPI_connect();
	for (int i = 0; i < list_length(effects->targets); i++)
		if (effects->tracked[i].corrections != NULL)
			prepare_tests(&effects->tracked[i]);
	inspect_tables(effects, tables);
	SPI_finish();
	restore_role(caller);
	UnregisterSnapshot(effects->before);
	UnregisterSnapshot(effects->after);
	UnregisterSnapshot(effects->snapshot);
	effects->snapshot = planned;
	hash_destroy(tables);
	return plans;
}

/*
 * Stops the tracking.  Fails if the last effects_corrections() found a change
 * that can't be taken back.
 */
void
effects_end(Effects *effects)
{
	if (OidIsValid(effects->irreversible))
		ereport(
			ERROR, errcode(ERRCODE_TRIGGERED_DATA_CHANGE_VIOLATION),
			errmsg("cannot undo without changing other rows of table \"%s\"",
				   get_rel_name(partition_root(effects->irreversible))),
			errdetail(
				"A trigger changed or deleted a row that undo cannot put back."),
			errhint(
				"Put that table back too with mvbt.restore_tables(), or disable the trigger for this transaction."));
	AtEOXact_GUC(true, effects->guc_level);
}
