/*
 * upgrade.c
 *	  Taking over what release 1.0 stored, in format 1.
 *
 * It kept the complete times of all histories in mvbt.coverage, and its readers
 * had other bodies.  Both come to us by ALTER EXTENSION UPDATE, or piece by
 * piece when a dump of that release is restored.
 */
#include "postgres.h"

#include "catalog/namespace.h"
#include "commands/extension.h"
#include "commands/trigger.h"
#include "miscadmin.h"
#include "utils/lsyscache.h"
#include "utils/varlena.h"

#include "core/compat.h"
#include "versioning/coverage/coverage.h"
#include "versioning/ddl/internal.h"
#include "versioning/history/history.h"
#include "versioning/read/read.h"

/* The columns of mvbt.coverage */
enum
{
	OLD_HISTORY = 1,
	OLD_COMPLETE,
	OLD_BACKFILL_SINCE,
	OLD_BEGAN
};

/*
 * Takes over a versioning trigger that a dump or release 1.0 made, if the user
 * owns its table, and that table's owner the history and the readers.  A
 * restore makes the history's guard only later.  The readers are defined anew
 * in any case, since a dump may have lost their SUPPORT clause.
 */
void
adopt_versioning_trigger(Oid table)
{
	Versioned *versioned = declared_settings(table);

	if (versioned == NULL || !compat_owns_relation(table, GetUserId()) ||
		!owns_its_history(versioned) ||
		!readers_belong_to(versioned, history_owner(versioned)))
		return;
	require_updated_extension();
	define_readers(versioned);
	if (!versioned->has_format_1)
		return;
	create_guards(versioned, provide_coverage_table(versioned->history));
	create_versioning_trigger(versioned);
}

/* Runs a step whose objects are the user's, even in the extension's script. */
static void
outside_extension(void (*step)(void *), void *argument)
{
	bool was_creating = creating_extension;

	creating_extension = false;
	PG_TRY();
	{
		step(argument);
	}
	PG_FINALLY();
	{
		creating_extension = was_creating;
	}
	PG_END_TRY();
}

/*
 * Stores a row of mvbt.coverage.  As with any dump, its claim is yet to be
 * proved.
 */
static void
load_row(void *slot)
{
	Coverage coverage = {.origin = ORIGIN_LOADED};
	bool is_null;

	coverage.history = RangeVarGetRelid(
		makeRangeVarFromNameList(textToQualifiedNameList(
			DatumGetTextPP(slot_getattr(slot, OLD_HISTORY, &is_null)))),
		AccessShareLock, true);

	/* A history that was left out of the dump has no use for its row. */
	if (!OidIsValid(coverage.history))
		return;
	require_owner(coverage.history);
	if (get_attnum(coverage.history, "sys_to") <= 0 ||
		get_rel_persistence(coverage.history) != RELPERSISTENCE_PERMANENT)
		return;
	coverage.complete =
		DatumGetMultirangeTypeP(slot_getattr(slot, OLD_COMPLETE, &is_null));
	coverage.backfill_since =
		DatumGetTimestampTz(slot_getattr(slot, OLD_BACKFILL_SINCE, &is_null));
	coverage.backfilling = !is_null;
	coverage.began =
		DatumGetTimestampTz(slot_getattr(slot, OLD_BEGAN, &is_null));
	coverage.has_begun = !is_null;
	take_task_lock(coverage.history, COVERAGE_LOCK, ExclusiveLock);
	coverage_store(&coverage);
}

PG_FUNCTION_INFO_V1(mvbt_load_coverage);

/* Passes each row for mvbt.coverage on to its history's coverage table. */
Datum
mvbt_load_coverage(PG_FUNCTION_ARGS)
{
	TriggerData *trigger = (TriggerData *) fcinfo->context;

	if (!CALLED_AS_TRIGGER(fcinfo) ||
		!TRIGGER_FIRED_FOR_ROW(trigger->tg_event) ||
		RelationGetRelid(trigger->tg_relation) !=
			extension_relation("coverage"))
		ereport(
			ERROR, errcode(ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED),
			errmsg("function must be called as the trigger of mvbt.coverage"));
	if (!slot_attisnull(trigger->tg_trigslot, OLD_HISTORY) &&
		!slot_attisnull(trigger->tg_trigslot, OLD_COMPLETE))
		outside_extension(load_row, trigger->tg_trigslot);
	return PointerGetDatum(NULL);
}

/*
 * Release 1.0 could miss changes, so each table is compared with its history.
 */
static void
upgrade_table(void *table)
{
	Oid relid = ((Versioned *) table)->table;
	Versioned *versioned;

	lock_with_partitions(relid, ShareRowExclusiveLock);
	adopt_versioning_trigger(relid);
	versioned = versioned_table(relid);
	if (versioned->has_format_1)
	{
		ereport(
			WARNING,
			errmsg(
				"table \"%s\", its history and its functions have different owners",
				get_rel_name(relid)),
			errhint("Give them one owner, and call mvbt.sync_history()."));
		return;
	}
	mirror_rights(versioned);
	if (coverage_validate(versioned).needs_sync)
		ereport(
			WARNING,
			errmsg("the history of table \"%s\" is not known to be complete",
				   get_rel_name(relid)),
			errhint(
				"mvbt.versioned_tables shows the times that are.  mvbt.declare_complete() vouches for others."));
}

PG_FUNCTION_INFO_V1(mvbt_upgrade_versioning);

/* mvbt.upgrade_versioning(), for the update script: converts every table. */
Datum
mvbt_upgrade_versioning(PG_FUNCTION_ARGS)
{
	List *tables = versioned_tables();
	ListCell *cell;

	foreach(cell, tables)
		outside_extension(upgrade_table, lfirst(cell));
	PG_RETURN_VOID();
}
