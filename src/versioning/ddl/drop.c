/*
 * drop.c
 *	  Following DROP.
 *
 * What a dropped object meant can only be read before it goes, and what that
 * amounts to is known only when the whole command has run.  So a hook takes
 * notes, and the sql_drop event trigger acts on them.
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
#include "versioning/ddl/ddl.h"
#include "versioning/history/history.h"
#include "versioning/xact/xact.h"

typedef enum LossKind
{
	LOSS_OF_SWITCH,	 /* or of the guard without which it does not count */
	LOSS_OF_TRIGGER, /* any other on the table or a partition */
	LOSS_OF_GUARD,	 /* any other, perhaps with its relation */
	LOSS_OF_COLUMN,
	LOSS_OF_KEPT_COLUMN,
	LOSS_OF_PARTITION,
	LOSS_OF_HISTORY, /* "relid" is its coverage table */
	LOSS_OF_TABLE	 /* any table; "history" has the name for its history */
} LossKind;

typedef struct Loss
{
	LossKind kind;
	SubTransactionId subxact;
	Oid relid;
	Versioned *versioned;
	Node *bounds;
	Oid history;
	bool had_one_owner; /* the table and its history */
} Loss;

static List *losses; /* in TopTransactionContext */

static Loss *
add_loss(LossKind kind, Oid relid)
{
	Loss *loss = palloc(sizeof(Loss));

	*loss = (Loss){kind, GetCurrentSubTransactionId(), relid};
	losses = lappend(losses, loss);
	return loss;
}

static void
note_loss(LossKind kind, Oid relid, Versioned *versioned)
{
	Loss *loss;

	if (versioned == NULL)
		return;
	loss = add_loss(kind, relid);
	loss->versioned = versioned;
	loss->had_one_owner = kind == LOSS_OF_SWITCH && owns_its_history(versioned);
	if (kind == LOSS_OF_PARTITION)
		loss->bounds = partition_bounds(relid, versioned->table);
}

/* Its triggers have gone by now, so it is known by its name alone. */
static void
note_table(Oid relid, const FormData_pg_class *row)
{
	Oid coverage = coverage_table(relid);
	Oid history = get_relname_relid(
		derived_name(NameStr(row->relname), "history", 0), row->relnamespace);

	if (OidIsValid(coverage))
		add_loss(LOSS_OF_HISTORY, coverage);
	if (OidIsValid(coverage_table(history)))
		add_loss(LOSS_OF_TABLE, relid)->history = history;
}

static void
note_relation(Oid relid, int column)
{
	FormData_pg_class row = class_row(relid);

	if ((row.relkind != RELKIND_RELATION &&
		 row.relkind != RELKIND_PARTITIONED_TABLE) ||
		row.relpersistence == RELPERSISTENCE_TEMP)
		return;
	if (column != 0)
	{
		note_loss(LOSS_OF_COLUMN, relid, versioned_table(relid));
		if (is_kept_column(get_attname(relid, (AttrNumber) column, false)))
			note_loss(LOSS_OF_KEPT_COLUMN, relid,
					  versioned_by_own_guard(relid));
	}
	else if (!row.relispartition)
		note_table(relid, &row);
	else
		note_loss(LOSS_OF_PARTITION, relid, versioned_root(relid));
}

static void
note_trigger(Oid trigger)
{
	Versioned *versioned = versioned_by_trigger(trigger);
	Oid relid = trigger_relation(trigger);

	if (versioned != NULL)
		note_loss(LOSS_OF_SWITCH, relid, versioned);
	else if (OidIsValid(relid))
	{
		note_loss(LOSS_OF_TRIGGER, relid, versioned_root(relid));
		note_loss(LOSS_OF_GUARD, relid, versioned_by_guard(relid));
	}
}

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

/* A subtransaction has aborted; with InvalidSubTransactionId, all is over. */
void
forget_losses_since(SubTransactionId subxact)
{
	if (subxact == InvalidSubTransactionId)
		losses = NIL;
	while (losses != NIL && ((Loss *) llast(losses))->subxact >= subxact)
		losses = list_delete_last(losses);
}

static void
refuse_drop(const Versioned *versioned, const char *what, const char *hint)
{
	ereport(ERROR, errcode(ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST),
			errmsg("cannot drop %s of versioned table \"%s\"", what,
				   get_rel_name(versioned->table)),
			errhint("%s", hint));
}

/* DROP INDEX CONCURRENTLY can't be taken back at its end. */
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
	if (version_index(history, versioned->key, InvalidOid) == index &&
		!OidIsValid(version_index(history, versioned->key, index)))
		refuse_drop(versioned, "the index that finds the versions",
					"Create another first, or disable versioning.");
	table_close(history, NoLock);
}

/* A state that came by restore is proved before the table loses a part. */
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

void
before_drop(const DropStmt *statement)
{
	ListCell *cell;

	free_kept_types(statement);
	if (statement->removeType == OBJECT_TABLE ||
		statement->removeType == OBJECT_TRIGGER)
		prove_before_drop(statement);
	if (statement->removeType != OBJECT_INDEX)
		return;
	foreach(cell, statement->objects)
	{
		Oid index = RangeVarGetRelid(makeRangeVarFromNameList(lfirst(cell)),
									 NoLock, true);

		if (OidIsValid(index) && compat_owns_relation(index, GetUserId()))
			require_spare_index(index);
	}
}

/* A restore with --clean drops the triggers by name, and then all the rest. */
static void
after_losing_switch(const Loss *loss, const Node *statement)
{
	const Versioned *versioned = loss->versioned;
	Oid history = versioned->history;

	if (relation_exists(versioned->table) &&
		!(IsA(statement, DropStmt) &&
		  ((DropStmt *) statement)->removeType == OBJECT_TRIGGER))
		refuse_drop(
			versioned, "the history or the functions",
			"Disable versioning first, or drop the columns that use the object with ALTER TABLE.");
	if (!relation_exists(history) || !loss->had_one_owner)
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

static void
after_losing_guard(const Versioned *versioned, Oid relid)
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
after_loss(const Loss *loss, const Node *statement)
{
	switch (loss->kind)
	{
		case LOSS_OF_GUARD:
			after_losing_guard(loss->versioned, loss->relid);
			break;
		case LOSS_OF_KEPT_COLUMN:
			refuse_drop(loss->versioned,
						"by cascade the kept values of a column",
						"Call mvbt.erase_column() first.");
			break;
		case LOSS_OF_COLUMN:
			if (!IsA(statement, AlterTableStmt))
				refuse_drop(loss->versioned, "by cascade a column",
							"Drop the column with ALTER TABLE first.");
			break;
		case LOSS_OF_PARTITION:
			record_rows_at_commit(PENDING_ROWS_REPLACED, loss->versioned,
								  loss->relid, loss->bounds);
			break;
		default:
			break;
	}
}

void
after_drop(const Node *statement)
{
	List *taken = losses;
	List *reshaped = NIL;
	ListCell *cell;

	losses = NIL;
	foreach(cell, taken)
	{
		Loss *loss = lfirst(cell);

		if (loss->kind == LOSS_OF_TABLE)
			coverage_forget_table(loss->history, loss->relid);
		else if (loss->kind == LOSS_OF_HISTORY && relation_exists(loss->relid))
			run_privileged("DROP TABLE %s", qualified_name(loss->relid));
		else if (loss->kind == LOSS_OF_SWITCH)
			after_losing_switch(loss, statement);
		else if (loss->versioned != NULL &&
				 versioned_table(loss->versioned->table) != NULL)
		{
			after_loss(loss, statement);
			if (loss->kind == LOSS_OF_TRIGGER ||
				loss->kind == LOSS_OF_PARTITION)
				reshaped =
					list_append_unique_oid(reshaped, loss->versioned->table);
		}
	}
	foreach(cell, reshaped)
		follow_capture(versioned_table(lfirst_oid(cell)));
}

/*
 * DROP EXTENSION takes our event triggers before they could tell us that the
 * switches have gone.  The histories must not keep their grants.
 */
void
release_stray_histories(void)
{
	ListCell *cell;

	foreach(cell, losses)
	{
		Versioned *versioned = ((Loss *) lfirst(cell))->versioned;

		if (((Loss *) lfirst(cell))->kind != LOSS_OF_SWITCH ||
			!relation_exists(versioned->history) ||
			!((Loss *) lfirst(cell))->had_one_owner ||
			versioned_by_own_guard(versioned->history) != NULL)
			continue;
		PushActiveSnapshot(GetTransactionSnapshot());
		withdraw_rights(versioned->history);
		note_omitted_columns(versioned);
		PopActiveSnapshot();
	}
	losses = NIL;
}
