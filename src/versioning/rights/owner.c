/*
 * owner.c
 *	  The checks and locks with which the functions for a table's owner begin.
 */
#include "postgres.h"

#include "utils/lsyscache.h"

#include "versioning/coverage/coverage.h"
#include "versioning/rights/rights.h"
#include "versioning/travel/travel.h"

/* Only an owner may lock, and the owner may change while we wait. */
static void
lock_as_owner(Oid table, LOCKMODE mode)
{
	require_owner(table);
	lock_with_partitions(table, mode);
	require_owner(table);
}

static Versioned *
require_versioned(Oid table)
{
	Versioned *versioned = versioned_table(table);

	if (versioned == NULL)
		ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg("table \"%s\" is not versioned", get_rel_name(table)));
	require_same_owner(versioned);
	return versioned;
}

/*
 * Returns a SQL function's first argument, a table, locked with its partitions
 * until the transaction ends.  Fails unless the user owns it, the session is in
 * the present, and the extension is up to date.
 */
Oid
owned_table_argument(FunctionCallInfo fcinfo, LOCKMODE mode)
{
	Oid table = DatumGetObjectId(required_argument(fcinfo, 0, "tbl"));

	refuse_while_travelling(
		psprintf("call mvbt.%s()", get_func_name(fcinfo->flinfo->fn_oid)));
	require_updated_extension();
	lock_as_owner(table, mode);
	return table;
}

/*
 * The same for a table that must be versioned, and have the same owner as its
 * history and its readers.  Returns its settings.  The history is not locked.
 */
Versioned *
versioned_for_owner(FunctionCallInfo fcinfo, LOCKMODE mode)
{
	return require_versioned(owned_table_argument(fcinfo, mode));
}

/*
 * The same for a function that maintains the history.  It also takes the
 * table's UPKEEP_LOCK, so that one transaction does so at a time, and validates
 * the history's coverage.
 */
Versioned *
versioned_for_upkeep(FunctionCallInfo fcinfo, LOCKMODE mode)
{
	Versioned *versioned = versioned_for_owner(fcinfo, mode);

	take_task_lock(versioned->table, UPKEEP_LOCK, ExclusiveLock);
	coverage_validate(versioned);
	return versioned;
}

/*
 * Locks versioned tables for their owner, with their partitions, and returns a
 * list of their settings.  It goes in the order of OIDs, as a committer does,
 * and sorts "relids" in place.
 */
List *
lock_versioned_tables(List *relids, LOCKMODE mode)
{
	List *tables = NIL;
	ListCell *cell;

	list_sort(relids, list_oid_cmp);
	list_deduplicate_oid(relids);
	foreach(cell, relids)
	{
		lock_as_owner(lfirst_oid(cell), mode);
		tables = lappend(tables, require_versioned(lfirst_oid(cell)));
	}
	return tables;
}
