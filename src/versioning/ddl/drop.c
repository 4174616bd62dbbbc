/*
 * drop.c
 *	  Following DROP, and whatever else drops tables, columns or triggers.
 *
 * What a dropped object meant can only be read before it goes, and what that
 * amounts to is known only when the whole command has run.  So the object
 * access hook takes notes, and the sql_drop event trigger acts on them.
 */
#include "postgres.h"

#include "access/table.h"
#include "access/xact.h"
#include "catalog/dependency.h"
#include "catalog/index.h"
#include "catalog/namespace.h"
#include "catalog/pg_trigger.h"
#include "miscadmin.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

#include "core/compat.h"
#include "versioning/coverage/coverage.h"
#include "versioning/ddl/internal.h"
#include "versioning/history/history.h"
#include "versioning/mirror/mirror.h"
#include "versioning/xact/xact.h"

typedef enum DroppedKind
{
	DROPPED_VERSIONING_TRIGGER, /* or the history's own guard */
	DROPPED_TRIGGER, /* another of ours on the table or a partition */
	DROPPED_GUARD,	 /* any other guard, perhaps with its relation */
	DROPPED_COLUMN,
	DROPPED_KEPT_COLUMN,
	DROPPED_PARTITION,
	DROPPED_INDEX,	 /* "relid" is its table */
	DROPPED_HISTORY, /* "relid" is its coverage table */
	DROPPED_TABLE	 /* any table; "history" is named like its history */
} DroppedKind;

/* An object that the running command has dropped */
typedef struct Dropped
{
	DroppedKind kind;
	SubTransactionId subxact;
	Oid relid;
	Versioned *versioned;
	Node *bounds;
	Oid history;
	bool had_one_owner; /* the table and its history */
} Dropped;

static List *dropped_objects; /* in TopTransactionContext */

/* The table of the latest DROP INDEX CONCURRENTLY, whose commits clear those */
static Oid concurrent_table;

static Dropped *
add_dropped(DroppedKind kind, Oid relid)
{
	Dropped *dropped = palloc(sizeof(Dropped));

	*dropped = (Dropped){kind, GetCurrentSubTransactionId(), relid};
	dropped_objects = lappend(dropped_objects, dropped);
	return dropped;
}

static void
note_dropped(DroppedKind kind, Oid relid, Versioned *versioned)
{
	Dropped *dropped;

	if (versioned == NULL)
		return;
	dropped = add_dropped(kind, relid);
	dropped->versioned = versioned;
	dropped->had_one_owner =
		kind == DROPPED_VERSIONING_TRIGGER && owns_its_history(versioned);
	if (kind == DROPPED_PARTITION)
		dropped->bounds = partition_bounds(relid, versioned->table);
}

/*
 * A table's triggers have gone by now, so its history is found by name alone.
 */
static void
note_table(Oid relid, const FormData_pg_class *row)
{
	Oid coverage = coverage_table(relid);
	Oid history = get_relname_relid(
		derived_name(NameStr(row->relname), "history", 0), row->relnamespace);

	if (OidIsValid(coverage))
		add_dropped(DROPPED_HISTORY, coverage);
	if (OidIsValid(coverage_table(history)))
		add_dropped(DROPPED_TABLE, relid)->history = history;
}

static void
note_relation(Oid relid, int column)
{
	FormData_pg_class row = class_row(relid);

	if (row.relkind == RELKIND_INDEX ||
		row.relkind == RELKIND_PARTITIONED_INDEX)
	{
		Oid table = IndexGetRelation(relid, true);

		note_dropped(DROPPED_INDEX, table, versioned_table(table));
	}
	if ((row.relkind != RELKIND_RELATION &&
		 row.relkind != RELKIND_PARTITIONED_TABLE) ||
		row.relpersistence == RELPERSISTENCE_TEMP)
		return;
	if (column != 0)
	{
		note_dropped(DROPPED_COLUMN, relid, versioned_table(relid));
		if (is_kept_column(get_attname(relid, (AttrNumber) column, false)))
			note_dropped(DROPPED_KEPT_COLUMN, relid,
						 versioned_by_own_guard(relid));
	}
	else if (!row.relispartition)
		note_table(relid, &row);
	else
		note_dropped(DROPPED_PARTITION, relid, versioned_root(relid));
}

static void
note_trigger(Oid trigger)
{
	Versioned *versioned = versioned_by_trigger(trigger);
	Oid relid = trigger_relation(trigger);

	if (versioned != NULL)
		note_dropped(DROPPED_VERSIONING_TRIGGER, relid, versioned);
	else if (OidIsValid(relid))
	{
		note_dropped(DROPPED_TRIGGER, relid, versioned_root(relid));
		note_dropped(DROPPED_GUARD, relid, versioned_by_guard(relid));
	}
}

/*
 * Notes an object that is about to be dropped, if it matters to versioning.
 * Called from object_access_hook for every object; "flags" are those of
 * performDeletion().  The notes are for after_drop().
 */
void
note_dropped_object(Oid class, Oid object, int column, int flags)
{
	MemoryContext caller;

	if (in_own_command() ||
		(class != RelationRelationId && class != TriggerRelationId) ||
		(flags & PERFORM_DELETION_INTERNAL) ||
		!OidIsValid(extension_trigger_function("versioning")))
		return;

	caller = MemoryContextSwitchTo(TopTransactionContext);
	if (class == TriggerRelationId)
		note_trigger(object);
	else
		note_relation(object, column);
	MemoryContextSwitchTo(caller);
}

/*
 * Forgets what a subtransaction dropped, since it has aborted or, with
 * InvalidSubTransactionId, all notes when the transaction ends.
 */
void
forget_dropped_since(SubTransactionId subxact)
{
	if (subxact == InvalidSubTransactionId)
		dropped_objects = NIL;
	while (dropped_objects != NIL &&
		   ((Dropped *) llast(dropped_objects))->subxact >= subxact)
		dropped_objects = list_delete_last(dropped_objects);
}

static void
refuse_drop(const Versioned *versioned, const char *what, const char *hint)
{
	ereport(ERROR, errcode(ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST),
			errmsg("cannot drop %s of versioned table \"%s\"", what,
				   get_rel_name(versioned->table)),
			errhint("%s", hint));
}

/*
 * Fails if versioning needs the index.  That is checked beforehand, since DROP
 * INDEX CONCURRENTLY can't be taken back at its end.
 */
static void
require_spare_index(Oid index)
{
	Oid relid = IndexGetRelation(index, true);
	Versioned *versioned = versioned_table(relid);
	Relation history;

	if (versioned != NULL && key_is_unique(relid, versioned->key, InvalidOid) &&
		!key_is_unique(relid, versioned->key, index))
		refuse_drop(versioned, "the only unique index on the key",
					"Create another first, or disable versioning.");

	versioned = versioned_by_history(relid);
	if (versioned == NULL || versioned->history != relid)
		return;
	history = table_open(relid, AccessShareLock);
	if (version_index(history, versioned, InvalidOid) == index &&
		!OidIsValid(version_index(history, versioned, index)))
		refuse_drop(versioned, "the index that finds the versions",
					"Create another first, or disable versioning.");
	table_close(history, NoLock);
}

/*
 * Coverage that came by restore is proved now, while the table still has all
 * its partitions and triggers.
 */
static void
prove_before_drop(const DropStmt *statement)
{
	ListCell *cell;

	foreach(cell, statement->objects)
	{
		List *name = list_copy(lfirst(cell));
		Versioned *versioned;

		if (statement->removeType == OBJECT_TRIGGER)
			name = list_delete_last(name);
		versioned = versioned_root(
			RangeVarGetRelid(makeRangeVarFromNameList(name), NoLock, true));
		if (versioned != NULL && !versioned->has_format_1 &&
			compat_owns_relation(versioned->table, GetUserId()))
			coverage_try_seal(versioned);
	}
}

/* Prepares for any DROP command, and refuses to drop an index that we need. */
void
before_drop(const DropStmt *statement)
{
	ListCell *cell;

	convert_kept_before_drop(statement);
	if (statement->removeType == OBJECT_TABLE ||
		statement->removeType == OBJECT_TRIGGER)
		prove_before_drop(statement);
	concurrent_table = InvalidOid;
	if (statement->removeType != OBJECT_INDEX &&
		statement->removeType != OBJECT_TABLE)
		return;
	foreach(cell, statement->objects)
	{
		Oid relid = relation_named(makeRangeVarFromNameList(lfirst(cell)));

		if (!OidIsValid(relid) || !compat_owns_relation(relid, GetUserId()))
			continue;
		if (statement->removeType == OBJECT_INDEX)
		{
			require_spare_index(relid);
			concurrent_table = IndexGetRelation(relid, true);
			continue;
		}
		before_giving_up_name(relid);
		if (statement->behavior == DROP_RESTRICT)
			release_from_schema(relid);
	}
}

/* For the ddl_command_end event of DROP INDEX CONCURRENTLY */
void
after_concurrent_drop(void)
{
	follow_indexes_concurrently(concurrent_table);
}

/*
 * Versioning has ended without mvbt.disable_versioning().  That is allowed by
 * dropping the table, and by DROP TRIGGER: a restore with --clean drops the
 * triggers by name, and then all the rest.
 */
static void
after_dropping_versioning(const Dropped *dropped, const Node *statement)
{
	const Versioned *versioned = dropped->versioned;
	Oid history = versioned->history;

	if (relation_exists(versioned->table) &&
		!(IsA(statement, DropStmt) &&
		  ((DropStmt *) statement)->removeType == OBJECT_TRIGGER))
		refuse_drop(
			versioned, "the history or the functions",
			"Disable versioning first, or drop the columns that use the object with ALTER TABLE.");
	if (!relation_exists(history) || !dropped->had_one_owner)
		return;

	note_fingerprint_change(versioned, command_start());
	end_capture(versioned);
	if (!relation_exists(versioned->table))
	{
		release_history(versioned);
		coverage_forget_table(history, versioned->table);
	}
	else
	{
		withdraw_rights(history);
		note_omitted_columns(versioned);
	}
}

/* A guard is made again, but a relation that went with it can't be. */
static void
after_dropping_guard(const Versioned *versioned, Oid relid)
{
	if (!relation_exists(relid))
		refuse_drop(versioned, "a part of the history",
					"Call mvbt.prune_history(), or disable versioning.");
	if (!owns_its_history(versioned))
		return;
	if (partition_root(relid) == versioned->history)
		create_truncate_guard(versioned, relid);
	else
		create_guards(versioned, relid);
}

/* For a table that is still versioned when the command ends */
static void
after_dropping_part(const Dropped *dropped, const Node *statement)
{
	switch (dropped->kind)
	{
		case DROPPED_GUARD:
			after_dropping_guard(dropped->versioned, dropped->relid);
			break;
		case DROPPED_KEPT_COLUMN:
			refuse_drop(dropped->versioned,
						"by cascade the kept values of a column",
						"Call mvbt.erase_column() first.");
			break;
		case DROPPED_COLUMN:
			if (!IsA(statement, AlterTableStmt))
				refuse_drop(dropped->versioned, "by cascade a column",
							"Drop the column with ALTER TABLE first.");
			break;
		case DROPPED_INDEX:
			/* After ALTER TABLE the history's columns have to follow first. */
			if (!IsA(statement, AlterTableStmt))
				follow_indexes(dropped->relid);
			break;
		case DROPPED_PARTITION:
			record_rows_at_commit(PENDING_ROWS_REPLACED, dropped->versioned,
								  dropped->relid, dropped->bounds);
			break;
		default:
			break;
	}
}

/*
 * Acts on the notes of note_dropped_object() and clears them, for the sql_drop
 * event.  Fails, and so takes the command back, if it dropped what a table that
 * is still versioned can't do without.
 */
void
after_drop(const Node *statement)
{
	List *taken = dropped_objects;
	List *changed = NIL;
	ListCell *cell;

	dropped_objects = NIL;
	foreach(cell, taken)
	{
		Dropped *dropped = lfirst(cell);

		if (dropped->kind == DROPPED_TABLE)
			coverage_forget_table(dropped->history, dropped->relid);
		else if (dropped->kind == DROPPED_HISTORY &&
				 relation_exists(dropped->relid))
			run_privileged("DROP TABLE %s", qualified_name(dropped->relid));
		else if (dropped->kind == DROPPED_VERSIONING_TRIGGER)
			after_dropping_versioning(dropped, statement);
		else if (dropped->versioned != NULL &&
				 versioned_table(dropped->versioned->table) != NULL)
		{
			after_dropping_part(dropped, statement);
			if (dropped->kind == DROPPED_TRIGGER ||
				dropped->kind == DROPPED_PARTITION)
				changed =
					list_append_unique_oid(changed, dropped->versioned->table);
		}
	}
	foreach(cell, changed)
		follow_capture(versioned_table(lfirst_oid(cell)));
}

/*
 * Called before commit, for the notes that after_drop() never got.  DROP
 * EXTENSION takes our event triggers before they could tell us that the
 * versioning triggers have gone, and the histories must not keep their grants.
 */
void
release_stray_histories(void)
{
	ListCell *cell;

	foreach(cell, dropped_objects)
	{
		Versioned *versioned = ((Dropped *) lfirst(cell))->versioned;

		if (((Dropped *) lfirst(cell))->kind != DROPPED_VERSIONING_TRIGGER ||
			!relation_exists(versioned->history) ||
			!((Dropped *) lfirst(cell))->had_one_owner ||
			versioned_by_own_guard(versioned->history) != NULL)
			continue;
		PushActiveSnapshot(GetTransactionSnapshot());
		withdraw_rights(versioned->history);
		note_omitted_columns(versioned);
		PopActiveSnapshot();
	}
	dropped_objects = NIL;
}
