/*
 * guard.c
 *	  Keeping other writers out of a history.
 *
 * The guards are against accidents.  They hold only while the table is
 * versioned, so that a restore can load a history and drop it.
 */
#include "postgres.h"

#include "commands/trigger.h"
#include "utils/lsyscache.h"

#include "core/compat.h"
#include "versioning/commit/commit.h"
#include "versioning/coverage/coverage.h"
#include "versioning/ddl/ddl.h"

static Oid unguarded_history;

/* Runs a statement that writes the history, and counts the rows. */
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

/* The table whose history the trigger guards now, or NULL. */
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
	return versioned_by_history(relid);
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
			"See mvbt.prune_history(), mvbt.erase_history() and mvbt.reset_history()."));
}

PG_FUNCTION_INFO_V1(mvbt_guard_history);

Datum
mvbt_guard_history(PG_FUNCTION_ARGS)
{
	Versioned *versioned = guarded_table(fcinfo);
	TriggerData *trigger = (TriggerData *) fcinfo->context;

	if (versioned != NULL)
		refuse_write(versioned);
	return PointerGetDatum(TRIGGER_FIRED_BY_UPDATE(trigger->tg_event)
							   ? trigger->tg_newtuple
							   : trigger->tg_trigtuple);
}

PG_FUNCTION_INFO_V1(mvbt_guard_truncate);

/* A history may be emptied together with its table, and starts afresh then. */
Datum
mvbt_guard_truncate(PG_FUNCTION_ARGS)
{
	Versioned *versioned = guarded_table(fcinfo);

	if (versioned == NULL)
		return PointerGetDatum(NULL);
	if (!is_replaced_whole(versioned->table) ||
		!has_no_blocks(versioned->table) || !has_no_blocks(versioned->history))
		refuse_write(versioned);
	coverage_create(versioned->history, false);
	add_mark(MARK_BEGIN, versioned->table, versioned->history);
	return PointerGetDatum(NULL);
}
