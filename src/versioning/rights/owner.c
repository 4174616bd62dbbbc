/*
 * owner.c
 *	  How the functions that only a table's owner may call begin.
 */
#include "postgres.h"

#include "utils/lsyscache.h"

#include "versioning/coverage/coverage.h"
#include "versioning/rights/rights.h"
#include "versioning/travel/travel.h"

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

/* The first argument, locked with its partitions.  Only an owner may lock. */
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

Versioned *
versioned_for_owner(FunctionCallInfo fcinfo, LOCKMODE mode)
{
	return require_versioned(owned_table_argument(fcinfo, mode));
}

/*
 * How the calls for upkeep begin.  One transaction at a time maintains a
 * history, and it starts from what is proved of it.
 */
Versioned *
versioned_for_upkeep(FunctionCallInfo fcinfo, LOCKMODE mode)
{
	Versioned *versioned = versioned_for_owner(fcinfo, mode);

	take_task_lock(versioned->table, UPKEEP_LOCK, ExclusiveLock);
	coverage_validate(versioned);
	return versioned;
}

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
