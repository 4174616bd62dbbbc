/*
 * events.c
 *	  Following the commands by which rows come or go without firing a trigger.
 *
 * Those attach, detach or drop a partition, or set a column's expression.
 * After one, the constraints that it could have broken are checked whole.
 */
#include "postgres.h"

#include "catalog/namespace.h"
#include "catalog/partition.h"
#include "commands/event_trigger.h"
#include "miscadmin.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"

#include "core/compat.h"
#include "periods/internal.h"

/* The tables that the running command took partitions from */
static List *bereft; /* in TopTransactionContext */

/* Checks the constraints that need rows of a relation, after some have gone. */
void
check_after_removal(Oid relid)
{
	ListCell *cell;

	foreach(cell, declarations_above(relid))
		if (is_kind(lfirst(cell), KIND_OTHER_END))
			check_all_rows(lfirst(cell), InvalidOid);
}

static bool
is_checked_by_trigger(const Declaration *declaration)
{
	return !is_kind(declaration, KIND_OTHER_END) &&
		   (!is_kind(declaration, KIND_PERIOD) || declaration->at_most != NULL);
}

/* Follows the rows of "part" joining a relation, or changing in place. */
static void
check_after_addition(Oid relid, Oid part)
{
	ListCell *cell;

	foreach(cell, declarations_above(relid))
	{
		const Declaration *declaration = lfirst(cell);

		require_heap(declaration->side.table);
		if (is_checked_by_trigger(declaration))
			check_all_rows(declaration, part);
		else if (is_kind(declaration, KIND_OTHER_END))
			provide_truncate_triggers(part);
	}
}

/* Notes any relation that is about to be dropped, from object_access_hook. */
void
note_dropped_partition(Oid relid)
{
	if (get_rel_relkind(relid) == RELKIND_RELATION &&
		get_rel_relispartition(relid) && !in_own_command())
	{
		List *ancestors = get_partition_ancestors(relid);
		MemoryContext caller = MemoryContextSwitchTo(TopTransactionContext);

		bereft = list_concat_unique_oid(bereft, ancestors);
		MemoryContextSwitchTo(caller);
	}
}

/* Called when the transaction ends, in whichever way. */
void
periods_end_transaction(void)
{
	bereft = NIL;
	forget_key_locks();
}

static void
require_exclusions(Oid relid)
{
	Declaration *period = period_of(relid);

	if (period != NULL && period->at_most == NULL &&
		!OidIsValid(exclusion_of(&period->side)))
		ereport(
			ERROR, errcode(ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST),
			errmsg(
				"cannot drop the constraint that keeps the periods of table \"%s\" apart",
				get_rel_name(relid)),
			errhint("Add another first, or call mvbt.drop_period()."));
}

static void
after_subcommand(Oid relid, const AlterTableCmd *command)
{
	if (command->subtype == AT_AttachPartition)
		check_after_addition(
			relid, RangeVarGetRelid(((PartitionCmd *) command->def)->name,
									NoLock, false));
	else if (command->subtype == AT_DropConstraint &&
			 class_row(relid).relhastriggers)
		require_exclusions(relid);
	else if (command->subtype == AT_SetAccessMethod ||
			 compat_sets_expression(command))
		check_after_addition(relid, relid);
	if (command->subtype == AT_DetachPartition ||
		compat_sets_expression(command))
		check_after_removal(relid);
}

/* It commits before its end, and so could not be taken back. */
static void
refuse_concurrent_detach(Oid relid, const AlterTableCmd *command)
{
	ListCell *cell;

	if (command->subtype != AT_DetachPartition ||
		!((PartitionCmd *) command->def)->concurrent ||
		!compat_owns_relation(relid, GetUserId()))
		return;
	foreach(cell, declarations_above(relid))
		if (is_kind(lfirst(cell), KIND_OTHER_END) && other_end(lfirst(cell)))
			ereport(
				ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg(
					"cannot detach a partition concurrently from table \"%s\"",
					get_rel_name(relid)),
				errdetail("Table \"%s\" needs its rows.",
						  get_rel_name(((Declaration *) lfirst(cell))->other)),
				errhint("Leave out CONCURRENTLY."));
}

static void
follow_alter(const AlterTableStmt *statement, bool has_run)
{
	Oid relid = RangeVarGetRelid(statement->relation, NoLock, true);
	char kind = get_rel_relkind(relid);
	ListCell *cell;

	if (kind == RELKIND_RELATION || kind == RELKIND_PARTITIONED_TABLE)
		foreach(cell, statement->cmds)
			(has_run ? after_subcommand
					 : refuse_concurrent_detach)(relid, lfirst(cell));
}

/* A new partition has no rows, but may need the trigger for TRUNCATE. */
static void
after_create(const CreateStmt *statement)
{
	Oid parent;
	ListCell *cell;

	if (statement->partbound == NULL)
		return;
	parent = RangeVarGetRelid(linitial(statement->inhRelations), NoLock, false);
	foreach(cell, declarations_above(parent))
	{
		require_heap(parent);
		if (is_kind(lfirst(cell), KIND_OTHER_END))
			provide_truncate_triggers(parent);
	}
}

PG_FUNCTION_INFO_V1(mvbt_follow_partitions);

/*
 * The function of the event triggers, before ALTER TABLE and after any command
 */
Datum
mvbt_follow_partitions(PG_FUNCTION_ARGS)
{
	EventTriggerData *event = (EventTriggerData *) fcinfo->context;
	List *tables = bereft;
	bool has_run;
	ListCell *cell;

	if (!CALLED_AS_EVENT_TRIGGER(fcinfo))
		ereport(ERROR, errcode(ERRCODE_E_R_I_E_EVENT_TRIGGER_PROTOCOL_VIOLATED),
				errmsg("function must be called as an event trigger"));
	has_run = strcmp(event->event, "ddl_command_end") == 0;
	if (IsA(event->parsetree, AlterTableStmt))
		follow_alter((AlterTableStmt *) event->parsetree, has_run);
	else if (has_run && (IsA(event->parsetree, CreateStmt) ||
						 IsA(event->parsetree, CreateForeignTableStmt)))
		after_create((CreateStmt *) event->parsetree);
	bereft = NIL;
	foreach(cell, tables)
		if (relation_exists(lfirst_oid(cell)))
			check_after_removal(lfirst_oid(cell));
	PG_RETURN_VOID();
}
