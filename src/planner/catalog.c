/*
 * catalog.c
 *	  Finding the functions and operators that only the planner uses.
 *
 * The lookups don't go through the search path, and need no rights.  Only a
 * superuser or the schema's owner could put others in their place.
 */
#include "postgres.h"

#include "catalog/namespace.h"
#include "catalog/pg_operator.h"
#include "catalog/pg_proc.h"
#include "catalog/pg_type.h"
#include "utils/builtins.h"
#include "utils/syscache.h"

#include "planner/spelling.h"

static const struct
{
	const char *name;
	bool is_operator;
	int nargs;
	Oid types[4];
} objects[] = {
	[BOUND_TEST_FUNCTION] = {"bound_test",
							 false,
							 4,
							 {REGTYPEOID, TEXTOID, ANYELEMENTOID, BOOLOID}},
	[RANGE_TEST_FUNCTION] = {"range_test",
							 false,
							 3,
							 {REGTYPEOID, TEXTOID, ANYRANGEOID}},
	[OVERLAPS_TEST_FUNCTION] = {"overlaps_test",
								false,
								3,
								{REGTYPEOID, ANYELEMENTOID, ANYELEMENTOID}},
	[PERIOD_TEST_OPERATOR] = {"?", true, 2, {INTERNALOID, BYTEAOID}},
	[SCAN_ORDER_OPERATOR] = {"?>", true, 2, {INTERNALOID, INT4OID}},
};

Oid
private_object(PrivateObject object)
{
	Datum name = CStringGetDatum(objects[object].name);
	Datum schema = ObjectIdGetDatum(get_namespace_oid("mvbt", false));
	const Oid *types = objects[object].types;
	Oid found;

	if (objects[object].is_operator)
		found = GetSysCacheOid4(OPERNAMENSP, Anum_pg_operator_oid, name,
								ObjectIdGetDatum(types[0]),
								ObjectIdGetDatum(types[1]), schema);
	else
		found = GetSysCacheOid3(
			PROCNAMEARGSNSP, Anum_pg_proc_oid, name,
			PointerGetDatum(buildoidvector(types, objects[object].nargs)),
			schema);
	if (!OidIsValid(found))
		elog(ERROR, "mvbt.%s is missing", objects[object].name);
	return found;
}
