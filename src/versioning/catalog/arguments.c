/*
 * arguments.c
 *	  Checks with which the functions that users call begin.
 */
#include "postgres.h"

#include "access/xact.h"
#include "catalog/namespace.h"
#include "catalog/objectaddress.h"
#include "catalog/pg_namespace.h"
#include "lib/qunique.h"
#include "miscadmin.h"
#include "nodes/params.h"
#include "utils/acl.h"
#include "utils/guc.h"
#include "utils/lsyscache.h"
#include "utils/rls.h"

#include "core/compat.h"
#include "versioning/catalog/catalog.h"

/*
 * An argument, by its number.  Null is an error, whereas a strict function
 * would silently do nothing.
 */
Datum
required_argument(FunctionCallInfo fcinfo, int number, const char *name)
{
	if (PG_ARGISNULL(number))
		ereport(ERROR, errcode(ERRCODE_NULL_VALUE_NOT_ALLOWED),
				errmsg("%s must not be null", name));
	return PG_GETARG_DATUM(number);
}

/* May the current user read every row and column of a table? */
bool
may_read_all(Oid table)
{
	return pg_class_aclcheck(table, GetUserId(), ACL_SELECT) == ACLCHECK_OK &&
		   compat_may_use_schema(get_rel_namespace(table), GetUserId()) &&
		   check_enable_rls(table, InvalidOid, true) != RLS_ENABLED;
}

/* Fails unless the current user has the rights of the relation's owner. */
void
require_owner(Oid relid)
{
	FormData_pg_class row = class_row(relid);

	if (!has_privs_of_role(GetUserId(), row.relowner))
		aclcheck_error(ACLCHECK_NOT_OWNER, get_relkind_objtype(row.relkind),
					   NameStr(row.relname));
}

/*
 * Whether the transaction will end with the statement that calls us.  Within a
 * function or DO block, which leaves an error context, more may follow.
 */
bool
transaction_ends_with_statement(void)
{
	for (ErrorContextCallback *context = error_context_stack; context != NULL;
		 context = context->previous)
		if (context->callback != ParamsErrorCallback)
			return false;
	return !IsTransactionBlock();
}

/*
 * Whether a dump is being restored, going by two settings with which each
 * begins.  It will make the histories and their indexes itself.
 */
bool
is_restoring(void)
{
	return !check_function_bodies && *namespace_search_path == '\0';
}

static int
compare_stamps(const void *left, const void *right)
{
	return timestamp_cmp_internal(*(const TimestampTz *) left,
								  *(const TimestampTz *) right);
}

/* Reads a timestamptz[], in order and each once.  Returns how many they are. */
int
stamps_argument(FunctionCallInfo fcinfo, int number, TimestampTz **stamps)
{
	ArrayType *array =
		DatumGetArrayTypePCopy(required_argument(fcinfo, number, "stamps"));
	int count = ArrayGetNItems(ARR_NDIM(array), ARR_DIMS(array));

	if (array_contains_nulls(array))
		ereport(ERROR, errcode(ERRCODE_NULL_VALUE_NOT_ALLOWED),
				errmsg("stamps must not contain nulls"));
	*stamps = (TimestampTz *) ARR_DATA_PTR(array);
	qsort(*stamps, count, sizeof(TimestampTz), compare_stamps);
	return (int) qunique(*stamps, count, sizeof(TimestampTz), compare_stamps);
}
