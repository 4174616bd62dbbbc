/*
 * guard.c
 *	  The guards: the triggers that keep other writers out of a history.
 *
 * They are against accidents.  They hold only while the table is versioned, so
 * that a restore can load a history and drop it.
 *
 * Two kinds of writer get through, at the price of what the history was known
 * to be complete for: a test's cleaner, which empties tables between an
 * application's tests, and a tool that has disabled triggers.  For the latter,
 * reconcile.c has made the guards ordinary triggers.
 */
#include "postgres.h"

#include "commands/trigger.h"
#include "utils/lsyscache.h"

#include "versioning/commit/commit.h"
#include "versioning/coverage/coverage.h"
#include "versioning/ddl/internal.h"
#include "versioning/history/history.h"
#include "versioning/xact/xact.h"

/* The history that write_history() is writing, or InvalidOid */
static Oid unguarded_history;

/*
 * Runs a statement that writes the history, as that role and past the guards.
 * Returns the number of rows.
 */
int64
write_history(const Versioned *versioned, Oid role, const char *sql)
{
	Oid previous = unguarded_history;
	volatile int64 count = 0;

	unguarded_history = versioned->history;
	PG_TRY();
	{
		count = (int64) run_as(role, sql);
	}
	PG_FINALLY();
	{
		unguarded_history = previous;
	}
	PG_END_TRY();
	return count;
}

/*
 * Returns the settings of the table whose history, partition of a history or
 * coverage table this is; or NULL.
 */
Versioned *
versioned_by_guard(Oid relid)
{
	Oid table = table_named_by_guard(relid);
	Versioned *versioned = OidIsValid(table) ? versioned_table(table) : NULL;

	if (versioned != NULL && (partition_root(relid) == versioned->history ||
							  relid == guarded_coverage_table(versioned)))
		return versioned;
	return versioned_by_history(relid);
}

/*
 * Forgets all that is known of a history's coverage.  Our commit will compare
 * it with the table, and it is complete from then on.  Until then, the table's
 * writers are locked out.
 */
void
start_afresh(const Versioned *versioned)
{
	require_updated_extension();
	lock_with_partitions(versioned->table, ShareRowExclusiveLock);
	coverage_forget(versioned->history);
	add_pending_op(PENDING_VALIDATE, versioned->table, versioned->history);
	log_action(versioned, "reset");
}

/* The table for which the trigger guards now, or NULL. */
static Versioned *
guarded_table(FunctionCallInfo fcinfo)
{
	Oid relid;

	if (!CALLED_AS_TRIGGER(fcinfo))
		ereport(ERROR, errcode(ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED),
				errmsg("function must be called as a trigger"));
	relid = RelationGetRelid(((TriggerData *) fcinfo->context)->tg_relation);
	if (partition_root(relid) == unguarded_history)
		return NULL;
	return versioned_by_guard(relid);
}

/*
 * Has the guard been disabled, or is a restore still making the guards?  A
 * parallel restore may load a partition when it has inherited the guard, but it
 * makes the one against TRUNCATE only afterwards.
 */
static bool
is_open_to_loaders(const TriggerData *trigger)
{
	return trigger->tg_trigger->tgenabled != TRIGGER_FIRES_ALWAYS ||
		   !OidIsValid(get_trigger_oid(RelationGetRelid(trigger->tg_relation),
									   "mvbt_guard_truncate", true));
}

static void
refuse_write(const Versioned *versioned)
{
	ereport(
		ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
		errmsg("cannot write to \"%s\", the history of table \"%s\"",
			   get_rel_name(versioned->history),
			   get_rel_name(versioned->table)),
		errhint(
			"See mvbt.prune_history(), mvbt.erase_history() and mvbt.reset_history().  A test's cleaner needs mvbt.testing."));
}

/* Lets a write to a history through at the price of its coverage, or fails. */
static void
admit_to_history(const Versioned *versioned, const TriggerData *trigger)
{
	if (!is_open_to_loaders(trigger) &&
		!(is_testing() && TRIGGER_FIRED_BY_DELETE(trigger->tg_event)))
		refuse_write(versioned);
	if (TRIGGER_FIRED_BY_INSERT(trigger->tg_event))
		coverage_forget_own_state(versioned->history);
	else
		start_afresh(versioned);
}

PG_FUNCTION_INFO_V1(mvbt_guard_history);

/*
 * The guard against INSERT, UPDATE and DELETE, on a history or a coverage
 * table.  Once it has let a row in, the statement's other rows pass unchecked.
 */
Datum
mvbt_guard_history(PG_FUNCTION_ARGS)
{
	TriggerData *trigger = (TriggerData *) fcinfo->context;
	Versioned *versioned =
		fcinfo->flinfo->fn_extra != NULL ? NULL : guarded_table(fcinfo);

	if (versioned != NULL && partition_root(RelationGetRelid(
								 trigger->tg_relation)) == versioned->history)
		admit_to_history(versioned, trigger);
	else if (versioned != NULL && TRIGGER_FIRED_BY_DELETE(trigger->tg_event))
		/* A cleaner's DELETE on the coverage table deletes nothing. */
		return PointerGetDatum(NULL);
	else if (versioned != NULL && !(is_open_to_loaders(trigger) &&
									TRIGGER_FIRED_BY_INSERT(trigger->tg_event)))
		refuse_write(versioned);

	if (versioned != NULL)
		fcinfo->flinfo->fn_extra = fcinfo->flinfo;
	return PointerGetDatum(TRIGGER_FIRED_BY_UPDATE(trigger->tg_event)
							   ? trigger->tg_newtuple
							   : trigger->tg_trigtuple);
}

PG_FUNCTION_INFO_V1(mvbt_guard_truncate);

/*
 * The guard against TRUNCATE.  A history may be emptied together with its
 * table, and starts afresh then.
 */
Datum
mvbt_guard_truncate(PG_FUNCTION_ARGS)
{
	Versioned *versioned = guarded_table(fcinfo);

	if (versioned == NULL)
		return PointerGetDatum(NULL);
	if (!is_testing() && !is_open_to_loaders((TriggerData *) fcinfo->context) &&
		(!is_replaced_whole(versioned->table) ||
		 !relation_has_no_blocks(versioned->table) ||
		 !relation_has_no_blocks(versioned->history)))
		refuse_write(versioned);
	start_afresh(versioned);
	return PointerGetDatum(NULL);
}
