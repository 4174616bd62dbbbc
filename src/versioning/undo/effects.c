/*
 * effects.c
 *	  What triggers wrote beside the plan.
 *
 * Undo writes in a subtransaction of its own, for which the server counts the
 * writes to each table.  Where there are more than ours, we look at each row
 * version that came or went.  Capture has their TIDs if the table is versioned;
 * any other is scanned.
 *
 * - A row in scope is left to the next plan, but for its new columns.
 * - A row that was added to a table of the undo is deleted again.  One that was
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

typedef struct Watched
{
	const Target *target;
	int64 own_writes;
	int64 all_writes;
	WritePlan *corrections; /* NULL if nobody else wrote to the table */
	SPIPlanPtr in_scope;	/* these three take a row's stored columns */
	SPIPlanPtr is_wanted;
	SPIPlanPtr key_exists;
} Watched;

struct Watch
{
	List *targets;
	Watched *watched;  /* one for each target */
	Snapshot snapshot; /* that of the plans */
	int guc_level;
	CommandId first_command;
	int64 first_tid;
	Snapshot before; /* these two differ only by the writes since we began */
	Snapshot after;
	Oid harmed; /* a table with a change that we can't take back */
};

/* A table or partition that triggers wrote to. */
typedef struct Written
{
	Oid relid;
	int64 untouched; /* the versions that capture has not noted */
	Watched *watched;
	List *ignore;
	Relation relation;
	TupleTableSlot *slot;
	TupleTableSlot *latest;
	AttrNumber *positions; /* of the target's layout */
} Written;

void
refuse_concurrent_change(void)
{
	ereport(ERROR, errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
			errmsg("could not serialize access due to concurrent update"),
			errdetail("Another transaction changed a row that undo puts back."),
			errhint("The transaction might succeed if retried."));
}

/* The caller has just begun a subtransaction. */
Watch *
watch_begin(List *targets, Snapshot snapshot)
{
	Watch *watch = palloc0(sizeof(Watch));
	ListCell *cell;

	Assert(IsSubTransaction());
	watch->targets = targets;
	watch->snapshot = snapshot;
	watch->watched = palloc0(sizeof(Watched) * list_length(targets));
	foreach(cell, targets)
		watch->watched[foreach_current_index(cell)].target = lfirst(cell);
	watch->guc_level = NewGUCNestLevel();
	if (!pgstat_track_counts)
		set_config_option("track_counts", "on", PGC_SUSET, PGC_S_SESSION,
						  GUC_ACTION_SAVE, true, 0, false);
	CommandCounterIncrement();
	watch->first_command = GetCurrentCommandId(false);
	watch->first_tid = pending_work().end_tid;
	return watch;
}

static Watched *
watched_for(Watch *watch, const Target *target)
{
	for (int i = 0; i < list_length(watch->targets); i++)
		if (watch->watched[i].target == target)
			return &watch->watched[i];
	return NULL;
}

/* Counts writes that are undo's own. */
void
watch_count_own(Watch *watch, const Target *target, int64 writes)
{
	watched_for(watch, target)->own_writes += writes;
}

static bool
is_user_table(Oid relid)
{
	return !IsCatalogRelationOid(relid) &&
		   get_rel_relkind(relid) == RELKIND_RELATION;
}

/* The tables and partitions whose rows need a look, by OID. */
static HTAB *
written_tables(Watch *watch)
{
	HASHCTL options = {.keysize = sizeof(Oid),
					   .entrysize = sizeof(Written),
					   .hcxt = CurrentMemoryContext};
	HTAB *tables = hash_create("mvbt written tables", 16, &options,
							   HASH_ELEM | HASH_BLOBS | HASH_CONTEXT);
	PgStat_TableXactStatus *counts =
		pgstat_get_xact_stack_level(GetCurrentTransactionNestLevel())->first;

	for (int i = 0; i < list_length(watch->targets); i++)
		watch->watched[i].all_writes = 0;
	for (; counts != NULL; counts = counts->next)
	{
		Oid relid = compat_counted_table(counts->parent);
		int64 removed = counts->tuples_updated + counts->tuples_deleted;
		Written written = {.relid = relid};

		if (!is_user_table(relid))
			continue;
		if (counts->truncdropped &&
			get_rel_persistence(relid) != RELPERSISTENCE_TEMP)
			watch->harmed = relid;
		written.watched = watched_for(watch, target_of(watch->targets, relid));
		written.untouched =
			removed + counts->tuples_updated + counts->tuples_inserted;
		if (written.watched != NULL)
			written.watched->all_writes += removed + counts->tuples_inserted;
		if (!counts->truncdropped && (written.watched != NULL || removed > 0))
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
prepare_tests(Watched *watched)
{
	const Target *target = watched->target;
	char *is_wanted = has_key_in(target, target->wanted_by_key);

	watched->in_scope = prepare_test(
		target->layout, psprintf("%s OR %s", target->scope_by_key, is_wanted));
	watched->is_wanted = prepare_test(target->layout, is_wanted);
	watched->key_exists =
		prepare_test(target->layout, has_key_in(target, target->table));
}

/* A slot's row, as a plan wants it. */
static PlannedRow
row_in(const Written *written, TupleTableSlot *slot)
{
	const Layout *layout = written->watched->target->layout;
	PlannedRow row = {written->relid, slot->tts_tid, new_row_values(layout)};

	for (int i = 0; i < layout->count; i++)
		row.wanted.values[i] =
			slot_getattr(slot, written->positions[i], &row.wanted.nulls[i]);
	return row;
}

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
	const Target *target = written->watched->target;
	PlannedRow row = row_in(written, written->latest);
	bool is_bent = false;

	for (int i = 0; i < target->layout->count; i++)
		if (target->is_new[i] && has_changed(written, written->positions[i]))
		{
			row.wanted.values[i] = old->values[i];
			row.wanted.nulls[i] = old->nulls[i];
			is_bent = true;
		}
	if (is_bent)
		plan_add(written->watched->corrections, WRITE_UPDATE, &row);
}

/* The version in written->slot was there before undo, and is no longer. */
static void
inspect_removed(Watch *watch, const Written *written)
{
	ItemPointerData tid = written->slot->tts_tid;
	bool lives = fetch_latest_version(written->relation, &tid, written->latest);
	Watched *watched = written->watched;

	if (watched != NULL)
	{
		PlannedRow old = row_in(written, written->slot);

		if (passes(watched->in_scope, &old.wanted, watch->snapshot))
		{
			/* We would overwrite one row of a commit that we don't see. */
			if (!table_tuple_satisfies_snapshot(written->relation,
												written->slot, watch->snapshot))
				refuse_concurrent_change();
			if (lives)
				keep_new_columns(written, &old.wanted);
			else if (watched->target->has_more &&
					 passes(watched->is_wanted, &old.wanted, watch->snapshot))
				watch->harmed = written->relid; /* it can't come back whole */
			return;
		}
	}
	for (int i = 1; i <= RelationGetNumberOfAttributes(written->relation); i++)
		if (!lives || has_changed(written, i))
			watch->harmed = written->relid;
}

/* The version in written->slot is new, and in a table of the undo. */
static void
inspect_added(const Watch *watch, const Written *written)
{
	PlannedRow row = row_in(written, written->slot);
	Watched *watched = written->watched;

	if (!passes(watched->in_scope, &row.wanted, watch->snapshot) &&
		!passes(watched->key_exists, &row.wanted, watch->before))
		plan_add(watched->corrections, WRITE_DELETE, &row);
}

static void
inspect_version(Watch *watch, const Written *written, MemoryContext scratch)
{
	MemoryContext caller = MemoryContextSwitchTo(scratch);
	bool was = table_tuple_satisfies_snapshot(written->relation, written->slot,
											  watch->before);
	bool is = table_tuple_satisfies_snapshot(written->relation, written->slot,
											 watch->after);

	CHECK_FOR_INTERRUPTS();
	if (was && !is)
		inspect_removed(watch, written);
	else if (is && !was && written->watched != NULL)
		inspect_added(watch, written);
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

		if (written->watched != NULL && written->watched->corrections == NULL)
		{
			hash_search(tables, &written->relid, HASH_REMOVE, NULL);
			continue;
		}
		versioned = versioned_root(written->relid);
		written->ignore = versioned ? versioned->ignore : NIL;
		written->relation = table_open(written->relid, AccessShareLock);
		written->slot = table_slot_create(written->relation, NULL);
		written->latest = table_slot_create(written->relation, NULL);
		if (written->watched != NULL)
			written->positions = layout_positions(
				written->watched->target->layout, written->relation);
		opened = lappend(opened, written);
	}
	return opened;
}

/* Goes through the rows that capture noted, where it has noted them all. */
static void
inspect_touches(Watch *watch, HTAB *tables, MemoryContext scratch)
{
	int64 end = pending_work().end_tid;

	for (int64 i = watch->first_tid; i < end; i++)
	{
		CapturedTid touch = captured_tid(i);
		Written *written = hash_search(tables, &touch.leaf, HASH_FIND, NULL);

		if (written != NULL)
			written->untouched--;
	}
	for (int64 i = watch->first_tid; i < end; i++)
	{
		CapturedTid touch = captured_tid(i);
		Written *written = hash_search(tables, &touch.leaf, HASH_FIND, NULL);

		if (written != NULL && written->untouched == 0 &&
			table_tuple_fetch_row_version(written->relation, &touch.tid,
										  SnapshotAny, written->slot))
			inspect_version(watch, written, scratch);
	}
}

static void
inspect_tables(Watch *watch, HTAB *tables)
{
	MemoryContext scratch = AllocSetContextCreate(
		CurrentMemoryContext, "mvbt written row", ALLOCSET_DEFAULT_SIZES);
	List *opened = open_written(tables);
	ListCell *cell;

	if (opened != NIL)
		inspect_touches(watch, tables, scratch);
	foreach(cell, opened)
	{
		Written *written = lfirst(cell);

		if (written->untouched != 0)
		{
			TableScanDesc scan =
				table_beginscan(written->relation, SnapshotAny, 0, NULL);

			while (table_scan_getnextslot(scan, ForwardScanDirection,
										  written->slot))
				inspect_version(watch, written, scratch);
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
 * Looks at all that triggers have written since watch_begin().  Returns plans
 * for what must be put right and the history does not tell.
 */
List *
watch_corrections(Watch *watch)
{
	Snapshot planned = watch->snapshot;
	List *plans = NIL;
	SavedRole caller;
	HTAB *tables;

	CommandCounterIncrement();
	watch->harmed = InvalidOid;
	tables = written_tables(watch);
	for (int i = 0; i < list_length(watch->targets); i++)
	{
		Watched *watched = &watch->watched[i];

		watched->corrections = NULL;
		if (watched->all_writes == watched->own_writes)
			continue;
		watched->corrections = plan_empty(watched->target);
		plans = lappend(plans, watched->corrections);
	}

	/* A trigger may have written a row that is newer than the plans. */
	watch->before = snapshot_at(GetLatestSnapshot(), watch->first_command);
	watch->after = snapshot_at(watch->before, GetCurrentCommandId(false));
	watch->snapshot = snapshot_at(planned, watch->first_command);
	caller = switch_to_role(GetUserId(), true);
	SPI_connect();
	for (int i = 0; i < list_length(watch->targets); i++)
		if (watch->watched[i].corrections != NULL)
			prepare_tests(&watch->watched[i]);
	inspect_tables(watch, tables);
	SPI_finish();
	restore_role(caller);
	UnregisterSnapshot(watch->before);
	UnregisterSnapshot(watch->after);
	UnregisterSnapshot(watch->snapshot);
	watch->snapshot = planned;
	hash_destroy(tables);
	return plans;
}

/* Fails if the last look found a change that can't be taken back. */
void
watch_end(Watch *watch)
{
	if (OidIsValid(watch->harmed))
		ereport(
			ERROR, errcode(ERRCODE_TRIGGERED_DATA_CHANGE_VIOLATION),
			errmsg("cannot undo without changing other rows of table \"%s\"",
				   get_rel_name(partition_root(watch->harmed))),
			errdetail(
				"A trigger changed or deleted a row that undo cannot put back."),
			errhint(
				"Put that table back too with mvbt.restore_tables(), or disable the trigger for this transaction."));
	AtEOXact_GUC(true, watch->guc_level);
}
