/*
 * altertable.c
 *	  Following ALTER TABLE on versioned tables, histories and partitions.
 *
 * This sorts the subcommands: some are refused, some move rows in or out, and
 * those on columns go to historycolumns.c.
 *
 * A subcommand that is not named here is allowed, and the history gets only
 * what reconcile.c mends.  One that needs more goes by the relation it is on:
 *
 *	after_alter_table()    the versioned table itself
 *	after_alter()          the table or any of its partitions; see the last loop
 *	after_alter_history()  a history, a partition of it, or its coverage table
 *	after_subcommand()     any relation, such as one that gains a parent
 *
 * before_alter() is for what must be done while the table is still as it was.
 * RENAME and SET SCHEMA are other statements, which events.c follows.
 */
#include "postgres.h"

#include "catalog/index.h"
#include "catalog/namespace.h"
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
#include "versioning/ddl/internal.h"
#include "versioning/history/history.h"
#include "versioning/mirror/mirror.h"
#include "versioning/read/read.h"
#include "versioning/xact/xact.h"

/*
 * The bounds of the partition that is being detached, which are gone by the
 * end of the command.  With CONCURRENTLY that is in a later transaction.
 */
static Oid detached_part;
static char *detached_bounds;

static bool
is_detach(const AlterTableCmd *command)
{
	return command->subtype == AT_DetachPartition ||
		   command->subtype == AT_DetachPartitionFinalize;
}

/* Saves the partition's bounds.  It takes the lock that the command will. */
static void
before_detach(AlterTableStmt *statement, const PartitionCmd *command)
{
	Oid parent = AlterTableLookupRelation(
		statement, AlterTableGetLockLevel(statement->cmds));
	Versioned *versioned = OidIsValid(parent) ? versioned_root(parent) : NULL;
	Oid part = relation_named(command->name);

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

/* Do the subcommands add, drop or retype a column, or set its expression? */
bool
changes_columns(List *commands)
{
	ListCell *cell;

	foreach(cell, commands)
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
	stub_out_readers(versioned);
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
 * Prepares for ALTER TABLE, or for ALTER TYPE on a composite type, on any
 * relation.  Where there is work to do, it takes the command's own lock early.
 */
void
before_alter(AlterTableStmt *statement, const Command *command)
{
	AlterTableCmd *first = linitial(statement->cmds);
	Versioned *versioned = versioned_root(command->target);

	/*
	 * Coverage that came by restore is proved before a command changes the
	 * table.  But a restore of rows alone disables and enables the triggers of
	 * one empty table after another, and makes no gap.  Nor does its ENABLE ROW
	 * LEVEL SECURITY, which must hold no lock on the history when it comes to
	 * mirror that.
	 */
	if (versioned != NULL && command->had_one_owner &&
		compat_owns_relation(command->target, GetUserId()) &&
		stored_coverage(versioned->history).origin != ORIGIN_SEALED &&
		!is_enabling(first) && first->subtype != AT_EnableAlwaysTrig &&
		(first->subtype != AT_EnableRowSecurity ||
		 list_length(statement->cmds) > 1) &&
		has_all_guards(versioned) &&
		(!is_disabling(first) || relation_has_rows(command->target)))
		coverage_try_seal(versioned);

	if (statement->objtype == OBJECT_TYPE)
	{
		if (has_subcommand(statement, AT_DropColumn))
			keep_composite_values(AlterTableLookupRelation(
				statement, AlterTableGetLockLevel(statement->cmds)));
	}
	else if (is_detach(first))
		before_detach(statement, (PartitionCmd *) first->def);
	else if (first->subtype == AT_AttachPartition)
		release_from_schema(
			relation_named(((PartitionCmd *) first->def)->name));
	else if (changes_columns(statement->cmds))
		before_column_change(statement);
}

/* Raises the error for a command that is not allowed on a history. */
void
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

/* A history must not become a partition, nor a partition be stored oddly. */
static void
check_attached(Oid part)
{
	Versioned *versioned = versioned_by_own_guard(part);

	if (versioned != NULL)
		refuse_on_history(versioned);
	check_storage(part);
}

/* One subcommand on a history, a partition of it, or its coverage table */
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

/* After ATTACH or DETACH, the commit records the rows that came or went. */
static void
after_alter_partitions(Versioned *versioned, const AlterTableCmd *command)
{
	Oid part = relation_named(((PartitionCmd *) command->def)->name);

	if (command->subtype == AT_AttachPartition)
	{
		create_truncate_triggers(versioned, part);
		record_rows_at_commit(PENDING_ROWS_ADDED, versioned, part, NULL);
	}
	else if (part == detached_part)
	{
		drop_triggers(part);
		note_arrived_table(part);
		record_rows_at_commit(PENDING_ROWS_REPLACED, versioned, part,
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
			check_attached(
				relation_named(((PartitionCmd *) command->def)->name));
			break;
		case AT_AddInherit:
			check_storage(relation_named((RangeVar *) command->def));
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

/* All subcommands on the versioned table itself, not on a partition */
static void
after_alter_table(Versioned *versioned, const AlterTableStmt *statement,
				  const Command *command)
{
	bool drops_constraint = has_subcommand(statement, AT_DropConstraint) ||
							has_subcommand(statement, AT_DropNotNull);

	if (has_subcommand(statement, AT_ChangeOwner))
	{
		if (command->target == versioned->table && command->had_one_owner)
			follow_owner(versioned);
		require_same_owner(versioned);
	}
	if (changes_columns(statement->cmds) || drops_constraint)
		follow_lost_key(versioned, statement->cmds);
	if (changes_columns(statement->cmds))
		follow_columns(versioned, statement->cmds);
	if (changes_columns(statement->cmds) || drops_constraint ||
		has_subcommand(statement, AT_AddConstraint))
	{
		follow_new_key(versioned);
		follow_indexes(versioned->table);
	}
}

/*
 * A restore adds the key, and ends each trigger with ENABLE ALWAYS.  The last
 * of these finds all rows loaded, so the coverage is proved now, which spares
 * the first writer that work.  A test's cleaner or fixture loader ends with
 * ENABLE TRIGGER, and with mvbt.testing the gap that it made is ended at once.
 */
static void
after_enabling(Versioned *versioned, const AlterTableCmd *command)
{
	Coverage coverage = stored_coverage(versioned->history);

	if (!owns_its_history(versioned))
		return;
	if ((command->subtype == AT_EnableAlwaysTrig ||
		 command->subtype == AT_AddConstraint) &&
		coverage.origin == ORIGIN_LOADED && has_all_guards(versioned))
		coverage_try_seal(versioned);
	else if (is_enabling(command) && is_testing() &&
			 coverage.origin != ORIGIN_LOADED && !coverage.backfilling &&
			 capture_is_intact(versioned->table) &&
			 (!coverage_reaches_present(&coverage) ||
			  last_coverage_op(versioned->history) == PENDING_END))
		sync_history(versioned);
}

/*
 * Two tables of the extension only pass a dump's rows on, by a trigger each.
 * That must fire even in a restore with --disable-triggers.
 */
static void
reenable_restore_trigger(Oid relid)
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

/*
 * Follows an ALTER TABLE on any relation, or fails and so takes it back.
 * "begun" has what was noted before it.  The command holds its lock.
 */
void
after_alter(const AlterTableStmt *statement, const Command *begun)
{
	Oid relid = relation_named(statement->relation);
	Versioned *versioned;
	ListCell *cell;

	/* With IF EXISTS, the name may have found nothing at first. */
	if (!OidIsValid(relid) ||
		(relid != begun->target && !compat_owns_relation(relid, GetUserId())))
		return;
	if (statement->objtype == OBJECT_INDEX &&
		has_subcommand(statement, AT_AttachPartition))
		follow_indexes_later(IndexGetRelation(partition_root(relid), false));
	if (is_disabling(linitial(statement->cmds)))
		reenable_restore_trigger(relid);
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
			record_rows_at_commit(PENDING_ROWS_REPLACED, versioned, relid,
								  partition_bounds(relid, versioned->table));
	}
	reconcile(versioned, relid);
	after_enabling(versioned, llast(statement->cmds));
}

/*
 * Called before a commit in the middle of a command.  DETACH CONCURRENTLY takes
 * a partition's rows out of the table with its first commit, and may never get
 * further, so that commit ends their versions.  The command lets writers in;
 * the history is locked so that their commits come wholly before or after it.
 */
void
follow_concurrent_detach(const Command *command)
{
	Versioned *versioned = versioned_root(command->target);

	if (versioned == NULL || !IsA(command->statement, AlterTableStmt) ||
		!is_detach(linitial(((AlterTableStmt *) command->statement)->cmds)) ||
		!OidIsValid(detached_part))
		return;
	LockRelationOid(versioned->history, ShareRowExclusiveLock);
	PushActiveSnapshot(GetTransactionSnapshot());
	record_rows_at_commit(PENDING_ROWS_REPLACED, versioned, detached_part,
						  stringToNode(detached_bounds));
	follow_capture(versioned);
	PopActiveSnapshot();
}

/*
 * For the table_rewrite event.  If a rewrite gives rows new values, from USING
 * or a default, the commit is to record the whole table.
 */
void
before_rewrite(void)
{
	int reason = DatumGetInt32(
		OidFunctionCall0(F_PG_EVENT_TRIGGER_TABLE_REWRITE_REASON));
	Versioned *versioned = versioned_root(DatumGetObjectId(
		OidFunctionCall0(F_PG_EVENT_TRIGGER_TABLE_REWRITE_OID)));

	if (versioned != NULL &&
		(reason & (AT_REWRITE_DEFAULT_VAL | AT_REWRITE_COLUMN_REWRITE)) &&
		!is_replaced_whole(versioned->table))
		record_rows_at_commit(PENDING_ROWS_REPLACED, versioned,
							  versioned->table, NULL);
}
