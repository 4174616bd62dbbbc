/*
 * events.c
 *	  The event triggers, which follow DDL on versioned tables and histories.
 *
 * Before a command we note what it names, and refuse what could not be taken
 * back at its end.  After it, what only the statement can tell is followed here
 * or by the file for that kind of command, and reconcile.c mends the rest.
 * Other tables are left alone.
 */
#include "postgres.h"

#include "catalog/namespace.h"
#include "catalog/pg_inherits.h"
#include "commands/event_trigger.h"
#include "miscadmin.h"
#include "storage/lmgr.h"
#include "utils/fmgrprotos.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"

#include "core/compat.h"
#include "versioning/ddl/internal.h"
#include "versioning/history/history.h"
#include "versioning/mirror/mirror.h"
#include "versioning/read/read.h"

/* CREATE INDEX CONCURRENTLY can't be taken back at its end. */
static void
before_create_index(const IndexStmt *statement)
{
	if (statement->unique &&
		versioned_by_guard(relation_named(statement->relation)))
		refuse_in_history(relation_named(statement->relation),
						  "a unique or exclusion constraint");
}

/*
 * The history in a versioning trigger's WHEN, as a dump has it; or InvalidOid
 */
static Oid
history_named(const Node *condition)
{
	const FuncCall *call = (const FuncCall *) condition;
	const A_Const *name;

	if (call == NULL || !IsA(call, FuncCall) || call->args == NIL ||
		!IsA(linitial(call->args), TypeCast))
		return InvalidOid;
	name = (A_Const *) ((TypeCast *) linitial(call->args))->arg;
	if (!IsA(name, A_Const) || name->isnull || !IsA(&name->val, String))
		return InvalidOid;
	return DatumGetObjectId(
		DirectFunctionCall1(regclassin, CStringGetDatum(name->val.sval.sval)));
}

/* Does the user own the relation? */
static bool
is_callers(Oid relid)
{
	return relation_exists(relid) && compat_owns_relation(relid, GetUserId());
}

/*
 * With the versioning trigger or the history's guard, whichever comes last, a
 * restore makes a table versioned, and the history and its partitions get the
 * table's rights.  Lock them now: by its end the command holds the history, and
 * must not wait for a partition.
 */
static void
before_trigger(const CreateTrigStmt *statement)
{
	const char *function = strVal(llast(statement->funcname));
	Oid relid = relation_named(statement->relation);
	Oid history = InvalidOid;

	if (strcmp(function, "guard_history") == 0)
		history = relid;
	else if (strcmp(function, "versioning") == 0 && is_callers(relid))
	{
		LockRelationOid(relid, ShareRowExclusiveLock);
		history = history_named(statement->whenClause);
	}
	if (is_callers(history))
		lock_history_relations(history, AccessExclusiveLock);
}

/* The relation that an ALTER TABLE, a RENAME or a SET SCHEMA names, or NULL */
static RangeVar *
statement_relation(const Node *statement)
{
	if (IsA(statement, AlterTableStmt))
		return ((AlterTableStmt *) statement)->relation;
	if (IsA(statement, RenameStmt))
		return ((RenameStmt *) statement)->relation;
	if (IsA(statement, AlterObjectSchemaStmt))
		return ((AlterObjectSchemaStmt *) statement)->relation;
	return NULL;
}

/* Notes the relation as it is before the command, if it concerns us. */
static void
note_target(Command *command, Oid relid)
{
	Versioned *versioned = table_or_history(relid);

	if (versioned == NULL)
		return;
	if (versioned->has_format_1)
		require_updated_extension();
	command->target = relid;
	command->target_row = class_row(relid);
	command->had_one_owner =
		owns_its_history(versioned) &&
		readers_belong_to(versioned, history_owner(versioned));
}

/* Does it give a relation another name or schema? */
static bool
names_table(const Node *statement)
{
	return IsA(statement, AlterObjectSchemaStmt) ||
		   (IsA(statement, RenameStmt) &&
			((RenameStmt *) statement)->subname == NULL);
}

static Oid
schema_named(const AlterOwnerStmt *statement)
{
	return statement->objectType == OBJECT_SCHEMA
			   ? get_namespace_oid(strVal(statement->object), true)
			   : InvalidOid;
}

static void
before_command(Node *statement)
{
	Command *command = push_command(statement);

	command->named = relation_named(statement_relation(statement));
	note_target(command, command->named);

	if (names_table(statement))
		before_giving_up_name(command->named);
	if (IsA(statement, AlterOwnerStmt))
		command->marker =
			schema_marker(schema_named((AlterOwnerStmt *) statement));
	if (IsA(statement, GrantStmt) || IsA(statement, AlterOwnerStmt))
	{
		List *tables = before_grant(statement);
		MemoryContext caller = MemoryContextSwitchTo(TopTransactionContext);

		command->granted = list_copy(tables);
		MemoryContextSwitchTo(caller);
	}
	else if (IsA(statement, DropStmt))
		before_drop((DropStmt *) statement);
	else if (IsA(statement, IndexStmt))
		before_create_index((IndexStmt *) statement);
	else if (IsA(statement, CreateTrigStmt))
		before_trigger((CreateTrigStmt *) statement);
	else if (IsA(statement, AlterTableStmt))
		before_alter((AlterTableStmt *) statement, command);
	else if (IsA(statement, AlterDomainStmt))
		before_alter_domain((AlterDomainStmt *) statement);
}

/* After RENAME or SET SCHEMA of a relation, or of a column or trigger of it */
static void
after_naming(const Node *statement, const Command *command)
{
	Oid relid = command->target;
	Versioned *versioned = table_or_history(relid);
	const FormData_pg_class *before = &command->target_row;
	const RenameStmt *rename = (RenameStmt *) statement;

	if (versioned == NULL)
		return;
	if (relid == versioned->table)
		require_same_owner(versioned);
	if (IsA(statement, RenameStmt) && (rename->renameType == OBJECT_COLUMN ||
									   rename->renameType == OBJECT_ATTRIBUTE))
	{
		if (relid != versioned->table)
			refuse_on_history(versioned);
		follow_column_rename(versioned, rename->subname, rename->newname);
	}
	else if (relid == versioned->table &&
			 strcmp(get_rel_name(relid), NameStr(before->relname)) != 0)
		follow_rename(versioned, NameStr(before->relname));
	else if (relid == versioned->table &&
			 get_rel_namespace(relid) != before->relnamespace)
		follow_move(versioned, before->relnamespace);
	if (command->had_one_owner)
		place_coverage_table(guarded_coverage_table(versioned),
							 versioned->history);
	reconcile(versioned, relid);
}

/* A new partition of a versioned table gets our TRUNCATE triggers. */
static void
after_create_table(const CreateStmt *statement)
{
	ListCell *cell;

	foreach(cell, statement->inhRelations)
	{
		Oid parent = relation_named(lfirst(cell));
		Versioned *versioned = table_or_history(parent);
		List *children;
		ListCell *child;

		if (versioned == NULL)
			continue;
		if (partition_root(parent) != versioned->table)
			refuse_on_history(versioned);
		require_plain_storage(versioned->table);
		children = find_inheritance_children(parent, NoLock);
		foreach(child, children)
			if (strcmp(get_rel_name(lfirst_oid(child)),
					   statement->relation->relname) == 0)
				create_truncate_triggers(versioned, lfirst_oid(child));
		follow_capture(versioned);
	}
}

/*
 * Refuses a trigger or rule that could change what a history stores.  A restore
 * makes our triggers with CREATE TRIGGER, and only then is a table versioned.
 */
static void
after_trigger_or_rule(const RangeVar *name)
{
	Oid relid = relation_named(name);
	Versioned *versioned;

	if (versioned_by_guard(relid) != NULL)
		require_passive_history(relid);
	if ((versioned = table_or_history(relid)) != NULL)
		reconcile(versioned, relid);
}

static void
after_trigger(const CreateTrigStmt *statement)
{
	if (strcmp(strVal(llast(statement->funcname)), "versioning") == 0)
		adopt_versioning_trigger(relation_named(statement->relation));
	after_trigger_or_rule(statement->relation);
}

static void
after_policy(const RangeVar *name)
{
	if (versioned_by_guard(relation_named(name)) != NULL)
		require_no_wider_policy(relation_named(name));
}

static void
after_command(const Node *statement, const Command *command)
{
	ListCell *cell;

	if (IsA(statement, AlterTableStmt))
		after_alter((AlterTableStmt *) statement, command);
	else if (IsA(statement, AlterDomainStmt))
		after_alter_domain((AlterDomainStmt *) statement);
	else if (IsA(statement, RenameStmt) ||
			 IsA(statement, AlterObjectSchemaStmt))
		after_naming(statement, command);
	else if (IsA(statement, CreateStmt) ||
			 IsA(statement, CreateForeignTableStmt))
		after_create_table((CreateStmt *) statement);
	else if (IsA(statement, IndexStmt))
		(((IndexStmt *) statement)->concurrent ? follow_indexes_concurrently
											   : follow_indexes)(
			relation_named(((IndexStmt *) statement)->relation));
	else if (IsA(statement, DropStmt) && ((DropStmt *) statement)->concurrent)
		after_concurrent_drop();
	else if (IsA(statement, CreateTrigStmt))
		after_trigger((CreateTrigStmt *) statement);
	else if (IsA(statement, RuleStmt))
		after_trigger_or_rule(((RuleStmt *) statement)->relation);
	else if (IsA(statement, CreatePolicyStmt))
		after_policy(((CreatePolicyStmt *) statement)->table);
	else if (IsA(statement, AlterPolicyStmt))
		after_policy(((AlterPolicyStmt *) statement)->table);
	else if (IsA(statement, CreateSchemaStmt))
		foreach(cell, ((CreateSchemaStmt *) statement)->schemaElts)
		{
			if (IsA(lfirst(cell), GrantStmt))
				after_grant(before_grant(lfirst(cell)));
			after_command(lfirst(cell), command);
		}
	after_grant(command->granted);
	if (names_table(statement))
		after_taking_name(command->named,
						  IsA(statement, AlterObjectSchemaStmt));
	if (OidIsValid(command->marker))
		give_marker_to_owner(command->marker);
}

/* A command that has committed since it began is no longer on the stack. */
static void
end_command(const Node *statement)
{
	Command *command = innermost_command();

	if (command == NULL || command->statement != statement)
	{
		after_command(statement, &(Command){statement});
		return;
	}
	after_command(statement, command);
	pop_command();
}

/*
 * Does what waits until a transaction's commands are over: it versions the new
 * tables of versioned schemas, and fails if a table has lost its key.
 */
void
ddl_before_stamp(void)
{
	version_new_tables();
	require_keys();
}

/*
 * Follows what no event trigger reports: the first half of DETACH CONCURRENTLY,
 * and DROP EXTENSION.  Called before every commit and PREPARE, and before the
 * transaction's work is stamped, since it may add to that.
 */
void
ddl_before_commit(void)
{
	Command *command = innermost_command();

	if (command != NULL && OidIsValid(command->target))
		follow_concurrent_detach(command);
	release_stray_histories();
	ddl_before_stamp();
}

/*
 * Forgets the transaction's commands.  Called when it ends, in whichever way.
 */
void
ddl_end_transaction(void)
{
	forget_commands_since(InvalidSubTransactionId);
	forget_dropped_since(InvalidSubTransactionId);
	forget_new_tables();
}

/* Forgets the commands of a subtransaction that is aborting. */
void
ddl_abort_subtransaction(SubTransactionId subxact)
{
	forget_dropped_since(subxact);
	forget_commands_since(subxact);
}

PG_FUNCTION_INFO_V1(mvbt_follow_ddl);

/*
 * The function of all our event triggers.  It does nothing for our own
 * commands, and during pg_upgrade.
 */
Datum
mvbt_follow_ddl(PG_FUNCTION_ARGS)
{
	EventTriggerData *event = (EventTriggerData *) fcinfo->context;

	if (!CALLED_AS_EVENT_TRIGGER(fcinfo))
		ereport(ERROR, errcode(ERRCODE_E_R_I_E_EVENT_TRIGGER_PROTOCOL_VIOLATED),
				errmsg("function must be called as an event trigger"));
	if (in_own_command() || IsBinaryUpgrade ||
		!OidIsValid(extension_trigger_function("versioning")))
		PG_RETURN_VOID();

	if (IsA(event->parsetree, CreateFunctionStmt) && !superuser())
		strip_reader_support((CreateFunctionStmt *) event->parsetree);
	if (strcmp(event->event, "ddl_command_end") == 0)
		end_command(event->parsetree);
	else if (strcmp(event->event, "sql_drop") == 0)
		after_drop(event->parsetree);
	else if (strcmp(event->event, "table_rewrite") == 0)
		before_rewrite();
	else
		before_command(event->parsetree);
	PG_RETURN_VOID();
}
