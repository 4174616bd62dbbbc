/*
 * ddl.c
 *	  Event triggers that notice commands on versioned tables and histories.
 *
 * Before a command we note what it names, and refuse what could not be taken
 * back at its end.  After it, what only the statement can tell is followed
 * here, and reconcile.c mends the rest.  Other tables are left alone.
 */
#include "postgres.h"

#include "access/xact.h"
#include "catalog/namespace.h"
#include "catalog/pg_inherits.h"
#include "commands/event_trigger.h"
#include "commands/tablecmds.h"
#include "commands/trigger.h"
#include "miscadmin.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

#include "core/compat.h"
#include "versioning/commit/commit.h"
#include "versioning/coverage/coverage.h"
#include "versioning/ddl/ddl.h"
#include "versioning/read/read.h"
#include "versioning/upkeep/upkeep.h"

/* A command that has begun and not ended, and its table as it was then. */
typedef struct Command
{
	const Node *statement;
	SubTransactionId subxact;
	CommandId start;
	Oid target; /* the relation that it names, if that concerns us */
	FormData_pg_class target_row;
	bool had_one_owner;
	List *granted; /* the versioned tables whose rights it may change */
} Command;

/* Innermost last, in TopTransactionContext */
static List *commands;

/*
 * The bounds of the partition that is being detached, which are gone by the
 * end of the command.  With CONCURRENTLY that is in a later transaction.
 */
static Oid detached_part;
static char *detached_bounds;

/* The first command number that the outermost running command has used. */
CommandId
command_start(void)
{
	return commands == NIL ? FirstCommandId
						   : ((Command *) linitial(commands))->start;
}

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
	return versioned != NULL ? versioned : versioned_by_guard(relid);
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

static bool
has_subcommand(const AlterTableStmt *statement, AlterTableType type)
{
	ListCell *cell;

	foreach(cell, statement->cmds)
		if (lfirst_node(AlterTableCmd, cell)->subtype == type)
			return true;
	return false;
}

static bool
is_enabling(const AlterTableCmd *command)
{
	return command->subtype == AT_EnableTrig ||
		   command->subtype == AT_EnableTrigAll ||
		   command->subtype == AT_EnableTrigUser;
}

static bool
is_disabling(const AlterTableCmd *command)
{
	return command->subtype == AT_DisableTrig ||
		   command->subtype == AT_DisableTrigAll ||
		   command->subtype == AT_DisableTrigUser;
}

/*
 * A state that came by restore is proved before a command changes the table.
 * But a restore of rows alone disables and enables the triggers of one empty
 * table after another, and is no lapse.
 */
static void
before_alter(AlterTableStmt *statement, const Command *command)
{
	AlterTableCmd *first = linitial(statement->cmds);
	Versioned *versioned = versioned_root(command->target);

	if (versioned != NULL && command->had_one_owner &&
		compat_owns_relation(command->target, GetUserId()) &&
		stored_coverage(versioned->history).origin != ORIGIN_SEALED &&
		!is_enabling(first) && first->subtype != AT_EnableAlwaysTrig &&
		has_all_guards(versioned) &&
		(!is_disabling(first) || has_rows(command->target)))
		coverage_try_seal(versioned);

	if (statement->objtype == OBJECT_TYPE)
	{
		if (has_subcommand(statement, AT_DropColumn))
			keep_composite_values(AlterTableLookupRelation(
				statement, AlterTableGetLockLevel(statement->cmds)));
	}
	else if (is_detach(first))
		before_detach(statement, (PartitionCmd *) first->def);
	else if (changes_columns(statement))
		before_column_change(statement);
}

/* CREATE INDEX CONCURRENTLY can't be taken back at its end. */
static void
before_create_index(const IndexStmt *statement)
{
	if (statement->unique && versioned_by_guard(lookup(statement->relation)))
		refuse_in_history(lookup(statement->relation),
						  "a unique or exclusion constraint");
}

static RangeVar *
named_relation(const Node *statement)
{
	if (IsA(statement, AlterTableStmt))
		return ((AlterTableStmt *) statement)->relation;
	if (IsA(statement, RenameStmt))
		return ((RenameStmt *) statement)->relation;
	if (IsA(statement, AlterObjectSchemaStmt))
		return ((AlterObjectSchemaStmt *) statement)->relation;
	return NULL;
}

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
	command->had_one_owner = owns_its_history(versioned) &&
							 readers_belong_to(versioned, owner_of(versioned));
}

static void
before_command(Node *statement)
{
	MemoryContext caller = MemoryContextSwitchTo(TopTransactionContext);
	Command *command = palloc0(sizeof(Command));

	commands = lappend(commands, command);
	MemoryContextSwitchTo(caller);
	command->statement = statement;
	command->subxact = GetCurrentSubTransactionId();
	CommandCounterIncrement();
	command->start = GetCurrentCommandId(false);
	note_target(command, lookup(named_relation(statement)));

	if (IsA(statement, GrantStmt) || IsA(statement, AlterOwnerStmt))
	{
		List *tables = before_grant(statement);

		caller = MemoryContextSwitchTo(TopTransactionContext);
		command->granted = list_copy(tables);
		MemoryContextSwitchTo(caller);
	}
	else if (IsA(statement, DropStmt))
		before_drop((DropStmt *) statement);
	else if (IsA(statement, IndexStmt))
		before_create_index((IndexStmt *) statement);
	else if (IsA(statement, AlterTableStmt))
		before_alter((AlterTableStmt *) statement, command);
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
		case AT_AddInherit:
		case AT_SetUnLogged:
			refuse_on_history(versioned);
			break;
		case AT_AddConstraint:
		case AT_SetNotNull:
			require_passive_history(relid);
			break;
		default:
			if (is_enabling(command))
				change_firing(relid, TRIGGER_FIRES_ON_ORIGIN,
							  TRIGGER_FIRES_ALWAYS);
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
		default:
			break;
	}
}

static void
after_alter_table(Versioned *versioned, const AlterTableStmt *statement,
				  const Command *command)
{
	if (has_subcommand(statement, AT_ChangeOwner))
	{
		if (command->target == versioned->table && command->had_one_owner)
			follow_owner(versioned);
		require_same_owner(versioned);
	}
	if (changes_columns(statement))
		follow_columns(versioned, statement->cmds);
	if (has_subcommand(statement, AT_DropConstraint) ||
		has_subcommand(statement, AT_DropNotNull))
		require_valid_columns(versioned);
}

/*
 * A restore ends each trigger with ENABLE ALWAYS.  The last one finds all rows
 * loaded, and spares the first writer the proof.  A test's cleaner or fixture
 * loader ends with ENABLE TRIGGER, and wants no gap.
 */
static void
after_enabling(Versioned *versioned, const AlterTableCmd *command)
{
	Coverage coverage = stored_coverage(versioned->history);

	if (!owns_its_history(versioned))
		return;
	if (command->subtype == AT_EnableAlwaysTrig &&
		coverage.origin == ORIGIN_LOADED && has_all_guards(versioned))
		coverage_try_seal(versioned);
	else if (is_enabling(command) && is_testing() &&
			 coverage.origin != ORIGIN_LOADED && !coverage.backfilling &&
			 capture_is_intact(versioned->table) &&
			 (!coverage_reaches_present(&coverage) ||
			  last_coverage_mark(versioned->history) == MARK_END))
		sync_history(versioned);
}

/* The extension's tables for restoring hold no rows: their triggers must run.
 */
static void
keep_passing_rows_on(Oid relid)
{
	if (!OidIsValid(relid) ||
		get_rel_namespace(relid) != get_namespace_oid(EXTENSION_SCHEMA, false))
		return;
	if (relid == extension_relation("dumped_commits"))
		run_privileged("ALTER TABLE mvbt.dumped_commits "
					   "ENABLE ALWAYS TRIGGER restore_commit");
	else if (relid == extension_relation("coverage") &&
			 OidIsValid(get_trigger_oid(relid, "load_coverage", true)))
		run_privileged(
			"ALTER TABLE mvbt.coverage ENABLE ALWAYS TRIGGER load_coverage");
}

static void
after_alter(const AlterTableStmt *statement, const Command *begun)
{
	Oid relid = lookup(statement->relation);
	Versioned *versioned;
	ListCell *cell;

	/* With IF EXISTS, the name may have found nothing at first. */
	if (!OidIsValid(relid) ||
		(relid != begun->target && !compat_owns_relation(relid, GetUserId())))
		return;
	if (is_disabling(linitial(statement->cmds)))
		keep_passing_rows_on(relid);
	foreach(cell, statement->cmds)
		after_subcommand(relid, lfirst(cell));
	versioned = table_or_history(relid);
	if (versioned == NULL)
		return;

	if (relid == versioned->table)
		after_alter_table(versioned, statement, begun);
	foreach(cell, statement->cmds)
	{
		AlterTableCmd *command = lfirst(cell);

		if (partition_root(relid) != versioned->table)
			after_alter_history(versioned, relid, command);
		else if (command->subtype == AT_AttachPartition || is_detach(command))
			after_alter_partitions(versioned, command);
		else if (compat_sets_expression(command))
			mark_rows(MARK_REPLACED, versioned, relid,
					  partition_bounds(relid, versioned->table));
	}
	reconcile(versioned, relid);
	after_enabling(versioned, llast(statement->cmds));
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

static void
after_create_table(const CreateStmt *statement)
{
	ListCell *cell;

	foreach(cell, statement->inhRelations)
	{
		Oid parent = lookup(lfirst(cell));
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

/* A restore makes our triggers so, and only then is a table versioned. */
static void
after_trigger_or_rule(const RangeVar *name)
{
	Oid relid = lookup(name);
	Versioned *versioned;

	upgrade_switch(relid);
	if (versioned_by_guard(relid) != NULL)
		require_passive_history(relid);
	if ((versioned = table_or_history(relid)) != NULL)
		reconcile(versioned, relid);
}

static void
after_policy(const RangeVar *name)
{
	if (versioned_by_guard(lookup(name)) != NULL)
		require_no_wider_policy(lookup(name));
}

static void
after_command(const Node *statement, const Command *command)
{
	ListCell *cell;

	if (IsA(statement, AlterTableStmt))
		after_alter((AlterTableStmt *) statement, command);
	else if (IsA(statement, RenameStmt) ||
			 IsA(statement, AlterObjectSchemaStmt))
		after_naming(statement, command);
	else if (IsA(statement, CreateStmt) ||
			 IsA(statement, CreateForeignTableStmt))
		after_create_table((CreateStmt *) statement);
	else if (IsA(statement, CreateTrigStmt))
		after_trigger_or_rule(((CreateTrigStmt *) statement)->relation);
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
}

/* A command that has committed in between is no longer listed. */
static void
end_command(const Node *statement)
{
	Command *command = commands == NIL ? NULL : llast(commands);

	if (command == NULL || command->statement != statement)
	{
		after_command(statement, &(Command){statement});
		return;
	}
	after_command(statement, command);
	commands = list_delete_last(commands);
	list_free(command->granted);
	pfree(command);
}

/*
 * DETACH CONCURRENTLY takes a partition's rows out of the table with its first
 * commit, and may never get further.  It lets writers in, so theirs must come
 * wholly before that commit or after it.
 */
static void
follow_concurrent_detach(const Command *command)
{
	Versioned *versioned = versioned_root(command->target);

	if (versioned == NULL || !IsA(command->statement, AlterTableStmt) ||
		!is_detach(linitial(((AlterTableStmt *) command->statement)->cmds)) ||
		!OidIsValid(detached_part))
		return;
	LockRelationOid(versioned->history, ShareRowExclusiveLock);
	PushActiveSnapshot(GetTransactionSnapshot());
	mark_rows(MARK_REPLACED, versioned, detached_part,
			  stringToNode(detached_bounds));
	follow_capture(versioned);
	PopActiveSnapshot();
}

/* Follows what no event trigger has told us of. */
void
ddl_before_commit(void)
{
	if (commands != NIL && OidIsValid(((Command *) llast(commands))->target))
		follow_concurrent_detach(llast(commands));
	release_stray_histories();
}

static void
on_transaction_event(XactEvent event, void *argument)
{
	if (event != XACT_EVENT_PRE_COMMIT && event != XACT_EVENT_PRE_PREPARE)
		commands = NIL;
}

static void
on_subtransaction_event(SubXactEvent event, SubTransactionId subxact,
						SubTransactionId parent, void *argument)
{
	while (event == SUBXACT_EVENT_ABORT_SUB && commands != NIL &&
		   ((Command *) llast(commands))->subxact >= subxact)
		commands = list_delete_last(commands);
}

void
ddl_init(void)
{
	RegisterXactCallback(on_transaction_event, NULL);
	RegisterSubXactCallback(on_subtransaction_event, NULL);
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
		end_command(event->parsetree);
	else if (strcmp(event->event, "sql_drop") == 0)
		after_drop(event->parsetree);
	else if (strcmp(event->event, "table_rewrite") == 0)
		before_rewrite();
	else
		before_command(event->parsetree);
	PG_RETURN_VOID();
}
