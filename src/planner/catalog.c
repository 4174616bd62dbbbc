/*
 * catalog.c
 *	  Finding the functions and operators that only the planner uses.
 *
 * They are looked up in the schema of the index's handler, which takes no
 * search path and no rights.  Only a superuser or the schema's owner could put
 * others in their place.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/pg_am.h"
#include "catalog/pg_operator.h"
#include "catalog/pg_proc.h"
#include "catalog/pg_type.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

#include "core/compat.h"
#include "planner/catalog.h"
#include "planner/derive.h"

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
	[INPUT_TEST_FUNCTION] = {"input_test",
							 false,
							 4,
							 {BYTEAOID, BOOLOID, REGPROCOID, ANYOID}},
	[PERIOD_TEST_OPERATOR] = {"?", true, 2, {INTERNALOID, BYTEAOID}},
	[SCAN_ORDER_OPERATOR] = {"?>", true, 2, {INTERNALOID, INT4OID}},
};

static Oid
schema_of_method(Oid method)
{
	HeapTuple tuple = SearchSysCache1(AMOID, ObjectIdGetDatum(method));
	Oid handler;

	if (!HeapTupleIsValid(tuple))
		elog(ERROR, "cache lookup failed for access method %u", method);
	handler = ((Form_pg_am) GETSTRUCT(tuple))->amhandler;
	ReleaseSysCache(tuple);
	return get_func_namespace(handler);
}

/*
 * May we put a call into a plan?  The executor checks the right to a function
 * that the query never named, and a cached plan may be run by any role.
 */
bool
anyone_may_call(Oid function)
{
	return compat_may_execute(function, ACL_ID_PUBLIC);
}

/*
 * The OID of one of our functions or operators.  InvalidOid if not everyone may
 * call it, or the extension is too old to have it; the plan must then do
 * without.
 */
Oid
private_object(const IndexOptInfo *index, PrivateObject object)
{
	Datum name = CStringGetDatum(objects[object].name);
	Datum schema = ObjectIdGetDatum(schema_of_method(index->relam));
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
	if (!OidIsValid(found) ||
		!anyone_may_call(objects[object].is_operator ? get_opcode(found)
													 : found))
		return InvalidOid;
	return found;
}

/*
 * The same for an operator, which must also be in the family of an index
 * column.  The extension's script adds those for a period to the families of
 * the time types only.
 */
Oid
private_operator(const IndexOptInfo *index, int column, PrivateObject object)
{
	Oid opno = private_object(index, object);

	Assert(objects[object].is_operator);
	return op_in_opfamily(opno, index->opfamily[column]) ? opno : InvalidOid;
}

/*
 * "column OPERATOR argument", with an operator that private_operator has found.
 */
Expr *
make_private_condition(const IndexOptInfo *index, int column,
					   PrivateObject object, Expr *argument)
{
	return make_operation(private_operator(index, column, object),
						  index_column(index, column), argument, InvalidOid);
}
