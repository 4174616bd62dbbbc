/*
 * arguments.c
 *	  How the functions that users call begin.
 */
#include "postgres.h"

#include "access/xact.h"
#include "nodes/params.h"
#include "utils/lsyscache.h"

#include "core/compat.h"
#include "versioning/catalog/catalog.h"
#include "versioning/travel/travel.h"

/* A strict function would do nothing for a null, and say nothing. */
Datum
required_argument(FunctionCallInfo fcinfo, int number, const char *name)
{
	if (PG_ARGISNULL(number))
		ereport(ERROR, errcode(ERRCODE_NULL_VALUE_NOT_ALLOWED),
				errmsg("%s must not be null", name));
	return PG_GETARG_DATUM(number);
}

/* The first argument, locked with its partitions.  Only an owner may lock. */
Oid
owned_table_argument(FunctionCallInfo fcinfo, LOCKMODE mode)
{
	Oid table = DatumGetObjectId(required_argument(fcinfo, 0, "tbl"));

	refuse_while_travelling(
		psprintf("call mvbt.%s()", get_func_name(fcinfo->flinfo->fn_oid)));
	require_updated_extension();
	require_owner(table);
	lock_with_partitions(table, mode);
	require_owner(table);
	return table;
}

Versioned *
versioned_for_owner(FunctionCallInfo fcinfo, LOCKMODE mode)
{
	Oid table = owned_table_argument(fcinfo, mode);
	Versioned *versioned = versioned_table(table);

	if (versioned == NULL)
		ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg("table \"%s\" is not versioned", get_rel_name(table)));
	require_same_owner(versioned);
	return versioned;
}

/*
 * Whether the transaction will end with the statement that calls us.  Within a
 * function or DO block, which leaves an error context, more may follow.
 */
bool
is_lost_at_once(void)
{
	for (ErrorContextCallback *context = error_context_stack; context != NULL;
		 context = context->previous)
		if (context->callback != ParamsErrorCallback)
			return false;
	return !IsTransactionBlock();
}
