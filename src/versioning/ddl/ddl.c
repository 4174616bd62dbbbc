/*
 * ddl.c
 *	  Event triggers that notice commands on versioned tables and histories.
 *
 * A parallel restore runs commands on a table and on its history at once.  So
 * a command on a history never locks the table, and none creates anything that
 * the dump will create too.
 */
#include "postgres.h"

#include "catalog/namespace.h"
#include "commands/event_trigger.h"
#include "commands/tablecmds.h"
#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"

#include "core/compat.h"
#include "versioning/commit/commit.h"
#include "versioning/coverage/coverage.h"
#include "versioning/ddl/ddl.h"
#include "versioning/read/read.h"
#include "versioning/rights/rights.h"

/*
 * The bounds of the partition that is being detached, which are gone by the
 * end of the command.  With CONCURRENTLY that is in a later transaction.
 */
static Oid detached_part;
static char *detached_bounds;

/* At the end of a command, it holds a lock on what it names. */
static Oid
lookup(const RangeVar *name)
{
	return name == NULL ? InvalidOid : RangeVarGetRelid(name, NoLock, true);
}

static Versioned *
table_or_history(Oid relid)
{
	Versioned *versioned = versioned_table(relid);

	if (versioned == NULL)
		versioned = versioned_root(relid);
	return versioned != NULL ? versioned : versioned_by_history(relid);
}

static bool
is_detach(const AlterTableCmd *command)
{
	return command->subtype == AT_DetachPartition ||
		   command->subtype == AT_DetachPartitionFinalize;
}

static void
before_detach(AlterTableStmt *statement, const PartitionCmd *command)
{
	Oid parent = AlterTableLookupRelation(
		statement, AlterTableGetLockLevel(statement->cmds));
	Versioned *versioned = OidIsValid(parent) ? versioned_root(parent) : NULL;
	Oid part = lookup(command->name);

	detached_part = InvalidOid;
	if (versioned == NULL || !OidIsValid(part) || part == versioned->table ||
		partition_root(part) != versioned->table)
		return;
	refuse_while_backfilling(versioned, "detach a partition");
	if (detached_bounds != NULL)
		pfree(detached_bounds);
	detached_bounds = NULL;
	detached_bounds = MemoryContextStrdup(
		TopMemoryContext,
		nodeToString(partition_bounds(part, versioned->table)));
	detached_part = part;
}

static bool
changes_columns(const AlterTableStmt *statement)
{
	ListCell *cell;

	foreach(cell, statement->cmds)
	{
		AlterTableCmd *command = lfirst(cell);

		if (command->subtype == AT_AddColumn ||
			command->subtype == AT_DropColumn ||
			command->subtype == AT_AlterColumnType ||
			compat_sets_expression(command))
			return true;
	}
	return false;
}

/* The server may refuse to change a row type that a function's body uses. */
static void
before_column_change(AlterTableStmt *statement)
{
	Versioned *versioned = versioned_table(AlterTableLookupRelation(
		statement, AlterTableGetLockLevel(statement->cmds)));

	if (versioned == NULL)
		return;
	require_same_owner(versioned);
	hollow_readers(versioned);
}

/* Concurrent GRANTs take turns, each to copy the other's result. */
static List *
granted_tables(const GrantStmt *statement)
{
	List *tables = NIL;
	List *candidates = NIL;
	ListCell *cell;

	if (statement->objtype != OBJECT_TABLE)
		return NIL;
	if (statement->targtype != ACL_TARGET_OBJECT)
		candidates = versioned_tables();
	else
		foreach(cell, statement->objects)
		{
			Oid relid = lookup(lfirst(cell));
			Versioned *versioned = versioned_by_history(relid);

			/* Versioning may be enabled by a transaction that we can't see. */
			if (versioned != NULL)
				candidates = lappend(candidates, versioned);
			else if (OidIsValid(relid))
				tables = lappend_oid(tables, relid);
		}
	foreach(cell, candidates)
		tables = lappend_oid(tables, ((Versioned *) lfirst(cell))->table);

	list_sort(tables, list_oid_cmp);
	foreach(cell, tables)
		take_turn(lfirst_oid(cell), TURN_GRANTS, ExclusiveLock);
	return tables;
}

static void
before_command(Node *statement)
{
	if (IsA(statement, GrantStmt))
		granted_tables((GrantStmt *) statement);
	else if (IsA(statement, DropStmt))
		before_drop((DropStmt *) statement);
	else if (IsA(statement, AlterTableStmt))
	{
		AlterTableStmt *alter = (AlterTableStmt *) statement;
		AlterTableCmd *command = linitial(alter->cmds);

		if (is_detach(command))
			before_detach(alter, (PartitionCmd *) command->def);
		else if (changes_columns(alter))
			before_column_change(alter);
	}
}

static void
after_grant(const GrantStmt *statement)
{
	List *tables = granted_tables(statement);
	ListCell *cell;

	foreach(cell, tables)
	{
		Versioned *versioned = versioned_table(lfirst_oid(cell));

		if (versioned != NULL && owns_its_history(versioned))
			mirror_grants(versioned);
	}
}

static void
refuse_on_history(const Versioned *versioned)
{
	ereport(
		ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
		errmsg(
			"cannot alter \"%s\" in that way while it is the history of table \"%s\"",
			get_rel_name(versioned->history), get_rel_name(versioned->table)),
		errhint("Alter the table, and its history will follow."));
}

/* A relation has gained a parent or a child, or is stored in a new way. */
static void
check_storage(Oid relid)
{
	Versioned *versioned = table_or_history(relid);

	if (versioned == NULL)
		return;
	require_plain_storage(versioned->table);
	require_plain_storage(versioned->history);
}

static void
check_attached(Oid part)
{
	Versioned *versioned = versioned_by_own_guard(part);

	if (versioned != NULL)
		refuse_on_history(versioned);
	check_storage(part);
}

static void
after_alter_history(const Versioned *versioned, Oid relid,
					const AlterTableCmd *command)
{
	switch (command->subtype)
	{
		case AT_ChangeOwner:
			if (class_row(relid).relowner !=
				class_row(versioned->table).relowner)
				refuse_on_history(versioned);
			break;
		case AT_AddColumn:
		case AT_DropColumn:
		case AT_AlterColumnType:
		case AT_AttachPartition:
		case AT_DetachPartition:
			refuse_on_history(versioned);
			break;
		case AT_AddConstraint:
		case AT_SetNotNull:
			require_passive_history(relid);
			break;
		default:
			break;
	}
}

static void
after_alter_partitions(Versioned *versioned, const AlterTableCmd *command)
{
	Oid part = lookup(((PartitionCmd *) command->def)->name);

	if (command->subtype == AT_AttachPartition)
	{
		create_truncate_triggers(versioned, part);
		mark_rows(MARK_ARRIVED, versioned, part, NULL);
	}
	else if (part == detached_part)
	{
		drop_triggers(part);
		mark_rows(MARK_REPLACED, versioned, part,
				  stringToNode(detached_bounds));
	}
	else
		elog(ERROR, "the bounds of the detached partition are unknown");
}

/* What any ALTER TABLE may have done to a versioned table or a history. */
static void
after_subcommand(Oid relid, const AlterTableCmd *command)
{
	switch (command->subtype)
	{
		case AT_AttachPartition:
			check_attached(lookup(((PartitionCmd *) command->def)->name));
			break;
		case AT_AddInherit:
			check_storage(lookup((RangeVar *) command->def));
			check_storage(relid);
			break;
		case AT_SetUnLogged:
		case AT_SetAccessMethod:
		case AT_AddOf:
			check_storage(relid);
			break;
		case AT_EnableTrig:
		case AT_EnableTrigAll:
		case AT_EnableTrigUser:
			if (table_or_history(relid) != NULL)
				repair_triggers(relid);
			break;
		default:
			break;
	}
}

static bool
has_subcommand(const AlterTableStmt *statement, AlterTableType type)
{
	ListCell *cell;

	foreach(cell, statement->cmds)
		if (lfirst_node(AlterTableCmd, cell)->subtype == type)
			return true;
	return false;
}

static void
after_alter_table(Versioned *versioned, const AlterTableStmt *statement)
{
	if (has_subcommand(statement, AT_ChangeOwner))
		follow_owner(versioned);
	if (changes_columns(statement))
		follow_columns(versioned, statement->cmds);
	if (has_subcommand(statement, AT_DropConstraint) ||
		has_subcommand(statement, AT_DropNotNull))
		require_valid_columns(versioned);
}

static void
after_alter(const AlterTableStmt *statement)
{
	Oid relid = lookup(statement->relation);
	Versioned *versioned;
	ListCell *cell;

	if (!OidIsValid(relid) || !compat_owns_relation(relid, GetUserId()))
		return;
	foreach(cell, statement->cmds)
		after_subcommand(relid, lfirst(cell));
	versioned = table_or_history(relid);
	if (versioned == NULL)
		return;

	if (relid == versioned->table)
		after_alter_table(versioned, statement);
	foreach(cell, statement->cmds)
	{
		AlterTableCmd *command = lfirst(cell);

		if (partition_root(relid) == versioned->history)
			after_alter_history(versioned, relid, command);
		else if (command->subtype == AT_AttachPartition || is_detach(command))
			after_alter_partitions(versioned, command);
		else if (compat_sets_expression(command))
			mark_rows(MARK_REPLACED, versioned, relid,
					  partition_bounds(relid, versioned->table));
	}
	if (owns_its_history(versioned))
		mirror_row_security(versioned);
}

/* The versioned table of that name, if the user could have altered it. */
static Versioned *
altered_table(const RangeVar *name)
{
	Versioned *versioned = versioned_table(lookup(name));

	if (versioned == NULL ||
		!compat_owns_relation(versioned->table, GetUserId()))
		return NULL;
	require_same_owner(versioned);
	return versioned;
}

static void
after_rename(const RenameStmt *statement)
{
	Versioned *versioned;

	if (statement->renameType == OBJECT_COLUMN ||
		statement->renameType == OBJECT_ATTRIBUTE)
	{
		if ((versioned = versioned_by_history(lookup(statement->relation))) !=
			NULL)
			refuse_on_history(versioned);
		if ((versioned = altered_table(statement->relation)) != NULL)
			follow_column_rename(versioned, statement->subname,
								 statement->newname);
	}
	else if (statement->renameType == OBJECT_TABLE &&
			 (versioned =
				  altered_table(makeRangeVar(statement->relation->schemaname,
											 statement->newname, -1))) != NULL)
		follow_rename(versioned, statement->relation->relname);
}

static void
after_move(const AlterObjectSchemaStmt *statement)
{
	Versioned *versioned;

	if (statement->objectType == OBJECT_TABLE &&
		(versioned = altered_table(makeRangeVar(
			 statement->newschema, statement->relation->relname, -1))) != NULL)
		follow_move(versioned);
}

static void
after_create_table(const CreateStmt *statement)
{
	ListCell *cell;

	foreach(cell, statement->inhRelations)
	{
		Oid parent = lookup(lfirst(cell));
		Versioned *versioned = table_or_history(parent);

		if (versioned == NULL)
			continue;
		if (partition_root(parent) == versioned->history)
			refuse_on_history(versioned);
		require_plain_storage(versioned->table);
		create_truncate_triggers(versioned, parent);
	}
}

static void
after_attachment_to(const RangeVar *name)
{
	if (versioned_by_history(lookup(name)) != NULL)
		require_passive_history(lookup(name));
}

static void
after_command(Node *statement)
{
	ListCell *cell;

	if (IsA(statement, AlterTableStmt))
		after_alter((AlterTableStmt *) statement);
	else if (IsA(statement, GrantStmt))
		after_grant((GrantStmt *) statement);
	else if (IsA(statement, RenameStmt))
		after_rename((RenameStmt *) statement);
	else if (IsA(statement, AlterObjectSchemaStmt))
		after_move((AlterObjectSchemaStmt *) statement);
	else if (IsA(statement, CreateStmt) ||
			 IsA(statement, CreateForeignTableStmt))
		after_create_table((CreateStmt *) statement);
	else if (IsA(statement, CreateTrigStmt))
		after_attachment_to(((CreateTrigStmt *) statement)->relation);
	else if (IsA(statement, RuleStmt))
		after_attachment_to(((RuleStmt *) statement)->relation);
	else if (IsA(statement, CreateSchemaStmt))
		foreach(cell, ((CreateSchemaStmt *) statement)->schemaElts)
			after_command(lfirst(cell));
}

/* CREATE INDEX CONCURRENTLY can't be taken back at its end. */
static void
before_create_index(const IndexStmt *statement)
{
	if (statement->unique && versioned_by_history(lookup(statement->relation)))
		refuse_in_history(lookup(statement->relation),
						  "a unique or exclusion constraint");
}

/* New values come from USING or a default, always for the whole table. */
static void
before_rewrite(void)
{
	int reason = DatumGetInt32(
		OidFunctionCall0(F_PG_EVENT_TRIGGER_TABLE_REWRITE_REASON));
	Versioned *versioned = versioned_root(DatumGetObjectId(
		OidFunctionCall0(F_PG_EVENT_TRIGGER_TABLE_REWRITE_OID)));

	if (versioned != NULL &&
		(reason & (AT_REWRITE_DEFAULT_VAL | AT_REWRITE_COLUMN_REWRITE)) &&
		!is_replaced_whole(versioned->table))
		mark_rows(MARK_REPLACED, versioned, versioned->table, NULL);
}

PG_FUNCTION_INFO_V1(mvbt_follow_ddl);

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

	if (strcmp(event->event, "ddl_command_end") == 0)
		after_command(event->parsetree);
	else if (strcmp(event->event, "sql_drop") == 0)
		after_drop(event->parsetree);
	else if (strcmp(event->event, "table_rewrite") == 0)
		before_rewrite();
	else if (IsA(event->parsetree, IndexStmt))
		before_create_index((IndexStmt *) event->parsetree);
	else
		before_command(event->parsetree);
	PG_RETURN_VOID();
}
