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
#include "catalog/objectaccess.h"
#include "catalog/pg_trigger.h"
#include "miscadmin.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"

#include "core/compat.h"
#include "versioning/commit/commit.h"
#include "versioning/coverage/coverage.h"
#include "versioning/ddl/ddl.h"

typedef enum LossKind
{
	LOSS_OF_TRIGGER, /* one without which the table is not versioned */
	LOSS_OF_COLUMN,
	LOSS_OF_PARTITION,
	LOSS_OF_HISTORY_PARTITION,
	LOSS_OF_TABLE /* any table: it may once have been a history */
} LossKind;

typedef struct Loss
{
	LossKind kind;
	SubTransactionId subxact;
	Oid relid;
	Versioned *versioned;
	Node *bounds;
} Loss;

static object_access_hook_type previous_access_hook;
static List *losses; /* in TopTransactionContext */

static void
note_loss(LossKind kind, Oid relid, Versioned *versioned)
{
	Loss *loss;

	if (versioned == NULL && kind != LOSS_OF_TABLE)
		return;
	loss = palloc(sizeof(Loss));
	*loss = (Loss){kind, GetCurrentSubTransactionId(), relid, versioned};
	if (kind == LOSS_OF_PARTITION)
		loss->bounds = partition_bounds(relid, versioned->table);
	losses = lappend(losses, loss);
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
		note_loss(LOSS_OF_COLUMN, relid, versioned_table(relid));
	else if (!row.relispartition)
		note_loss(LOSS_OF_TABLE, relid, NULL);
	else
	{
		note_loss(LOSS_OF_PARTITION, relid, versioned_root(relid));
		note_loss(LOSS_OF_HISTORY_PARTITION, relid,
				  versioned_by_history(relid));
	}
}

static void
on_object_access(ObjectAccessType access, Oid class, Oid object, int column,
				 void *argument)
{
	MemoryContext caller;

	if (previous_access_hook != NULL)
		previous_access_hook(access, class, object, column, argument);
	if (access != OAT_DROP || in_own_command() ||
		(class != RelationRelationId && class != TriggerRelationId) ||
		(((ObjectAccessDrop *) argument)->dropflags &
		 PERFORM_DELETION_INTERNAL) ||
		!OidIsValid(extension_trigger_function("versioning")))
		return;

	caller = MemoryContextSwitchTo(TopTransactionContext);
	if (class == TriggerRelationId)
		note_loss(LOSS_OF_TRIGGER, InvalidOid, versioned_by_trigger(object));
	else
		note_relation(object, column);
	MemoryContextSwitchTo(caller);
}

static void
on_transaction_event(XactEvent event, void *argument)
{
	losses = NIL;
}

static void
on_subtransaction_event(SubXactEvent event, SubTransactionId subxact,
						SubTransactionId parent, void *argument)
{
	while (event == SUBXACT_EVENT_ABORT_SUB && losses != NIL &&
		   ((Loss *) llast(losses))->subxact >= subxact)
		losses = list_delete_last(losses);
}

void
drop_init(void)
{
	previous_access_hook = object_access_hook;
	object_access_hook = on_object_access;
	RegisterXactCallback(on_transaction_event, NULL);
	RegisterSubXactCallback(on_subtransaction_event, NULL);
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

void
before_drop(const DropStmt *statement)
{
	ListCell *cell;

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
after_losing_trigger(const Versioned *versioned, const Node *statement)
{
	if (!relation_exists(versioned->table))
	{
		if (relation_exists(versioned->history))
			release_history(versioned);
	}
	else if (IsA(statement, DropStmt) &&
			 ((DropStmt *) statement)->removeType == OBJECT_TRIGGER)
		add_mark(MARK_END, versioned->table, versioned->history);
	else
		refuse_drop(
			versioned, "the history or the functions",
			"Disable versioning first, or drop the columns that use the object with ALTER TABLE.");
}

void
after_drop(const Node *statement)
{
	List *taken = losses;
	ListCell *cell;

	losses = NIL;
	foreach(cell, taken)
	{
		Loss *loss = lfirst(cell);

		if (loss->kind == LOSS_OF_TABLE)
			coverage_forget(loss->relid);
		else if (loss->kind == LOSS_OF_TRIGGER)
			after_losing_trigger(loss->versioned, statement);
		else if (versioned_table(loss->versioned->table) == NULL)
			continue;
		else if (loss->kind == LOSS_OF_PARTITION)
			mark_rows(MARK_REPLACED, loss->versioned, loss->relid,
					  loss->bounds);
		else if (loss->kind == LOSS_OF_HISTORY_PARTITION)
			refuse_drop(loss->versioned, "a partition of the history",
						"Call mvbt.prune_history().");
		else if (!IsA(statement, AlterTableStmt))
			refuse_drop(loss->versioned, "by cascade a column",
						"Drop the column with ALTER TABLE first.");
	}
}
