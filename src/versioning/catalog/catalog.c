/*
 * catalog.c
 *	  Small lookups in the system catalogs.
 *
 * None of them locks the object that it asks about, so they are safe where
 * waiting for a table could deadlock.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/table.h"
#include "access/tableam.h"
#include "catalog/namespace.h"
#include "catalog/pg_depend.h"
#include "catalog/pg_language.h"
#include "catalog/pg_proc.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

#include "core/compat.h"
#include "versioning/catalog/catalog.h"

/* One of the extension's own relations.  It is an error if that is missing. */
Oid
extension_relation(const char *name)
{
	Oid relid =
		get_relname_relid(name, get_namespace_oid(EXTENSION_SCHEMA, false));

	if (!OidIsValid(relid))
		ereport(ERROR, errcode(ERRCODE_UNDEFINED_TABLE),
				errmsg("relation \"%s.%s\" does not exist", EXTENSION_SCHEMA,
					   name));
	return relid;
}

/*
 * One of the extension's C functions, or InvalidOid in a database without the
 * extension.  Anyone may make a schema of our name there, but only a superuser
 * a function in C.
 */
Oid
extension_function(const char *name, const Oid *types, int count)
{
	Oid function = InvalidOid;
	HeapTuple tuple = SearchSysCache3(
		PROCNAMEARGSNSP, CStringGetDatum(name),
		PointerGetDatum(buildoidvector(types, count)),
		ObjectIdGetDatum(get_namespace_oid(EXTENSION_SCHEMA, true)));

	if (HeapTupleIsValid(tuple))
	{
		Form_pg_proc row = (Form_pg_proc) GETSTRUCT(tuple);

		if (row->prolang == ClanguageId)
			function = row->oid;
		ReleaseSysCache(tuple);
	}
	return function;
}

/* The same for a trigger function, which has no arguments. */
Oid
extension_trigger_function(const char *name)
{
	return extension_function(name, NULL, 0);
}

/* The fixed part of a relation's pg_class row.  It must exist. */
FormData_pg_class
class_row(Oid relid)
{
	HeapTuple tuple = SearchSysCache1(RELOID, ObjectIdGetDatum(relid));
	FormData_pg_class row = {0};

	if (!HeapTupleIsValid(tuple))
		ereport(ERROR, errcode(ERRCODE_UNDEFINED_TABLE),
				errmsg("relation with OID %u does not exist", relid));
	memcpy(&row, GETSTRUCT(tuple), CLASS_TUPLE_SIZE);
	ReleaseSysCache(tuple);
	return row;
}

/*
 * Opens a table without locking it.  The caller's lock on a partition of it, or
 * on its history, keeps it from being dropped.  Close it with RelationClose().
 */
Relation
open_unlocked(Oid relid)
{
	Relation relation = RelationIdGetRelation(relid);

	if (relation == NULL)
		elog(ERROR, "could not open relation with OID %u", relid);
	return relation;
}

/* Whether pg_class has the OID. */
bool
relation_exists(Oid relid)
{
	return SearchSysCacheExists1(RELOID, ObjectIdGetDatum(relid));
}

/* A relation's name with its schema, quoted for SQL. */
char *
qualified_name(Oid relid)
{
	FormData_pg_class row = class_row(relid);

	return quote_qualified_identifier(get_namespace_name(row.relnamespace),
									  NameStr(row.relname));
}

static List *
copy_rows(Oid catalog, Oid index, Snapshot snapshot, ScanKey keys, int count)
{
	Relation relation = table_open(catalog, AccessShareLock);
	SysScanDesc scan = systable_beginscan(relation, index, OidIsValid(index),
										  snapshot, count, keys);
	List *rows = NIL;
	HeapTuple tuple;

	while ((tuple = systable_getnext(scan)) != NULL)
		rows = lappend(rows, heap_copytuple(tuple));
	systable_endscan(scan);
	table_close(relation, AccessShareLock);
	return rows;
}

/*
 * Copies of the rows of a catalog that have "oid" in "column", as a list of
 * HeapTuple.  Without an index (InvalidOid) the catalog is scanned.  A NULL
 * snapshot stands for the catalog snapshot.
 */
List *
catalog_rows(Oid catalog, Oid index, AttrNumber column, Oid oid,
			 Snapshot snapshot)
{
	ScanKeyData key;

	ScanKeyInit(&key, column, BTEqualStrategyNumber, F_OIDEQ,
				ObjectIdGetDatum(oid));
	return copy_rows(catalog, index, snapshot, &key, 1);
}

/* The same for a column of another type, given its equality function. */
List *
catalog_rows_equal(Oid catalog, Oid index, AttrNumber column,
				   RegProcedure equal, Datum value)
{
	ScanKeyData key;

	ScanKeyInit(&key, column, BTEqualStrategyNumber, equal, value);
	return copy_rows(catalog, index, NULL, &key, 1);
}

/* A column of a row from catalog_rows(); zero if it is null. */
Datum
catalog_value(Oid catalog, HeapTuple row, AttrNumber column)
{
	Relation relation = table_open(catalog, AccessShareLock);
	bool is_null;
	Datum value =
		heap_getattr(row, column, RelationGetDescr(relation), &is_null);

	table_close(relation, AccessShareLock);
	return is_null ? 0 : value;
}

/* The same for a column that holds an expression; NULL if it is null. */
Node *
catalog_expression(Oid catalog, HeapTuple row, AttrNumber column)
{
	Datum value = catalog_value(catalog, row, column);

	return value == 0 ? NULL : stringToNode(TextDatumGetCString(value));
}

/* What depends on an object, as a list of Form_pg_depend. */
List *
dependencies_on(Oid class, Oid object)
{
	ScanKeyData keys[2];
	List *rows;
	ListCell *cell;

	ScanKeyInit(&keys[0], Anum_pg_depend_refclassid, BTEqualStrategyNumber,
				F_OIDEQ, ObjectIdGetDatum(class));
	ScanKeyInit(&keys[1], Anum_pg_depend_refobjid, BTEqualStrategyNumber,
				F_OIDEQ, ObjectIdGetDatum(object));
	rows = copy_rows(DependRelationId, DependReferenceIndexId, NULL, keys, 2);
	foreach(cell, rows)
		lfirst(cell) = GETSTRUCT((HeapTuple) lfirst(cell));
	return rows;
}

/* The OIDs of the objects in one catalog that depend on an object. */
List *
dependents_of(Oid class, Oid object, Oid dependent_class)
{
	List *rows = dependencies_on(class, object);
	List *dependents = NIL;
	ListCell *cell;

	foreach(cell, rows)
		if (((Form_pg_depend) lfirst(cell))->classid == dependent_class)
			dependents =
				lappend_oid(dependents, ((Form_pg_depend) lfirst(cell))->objid);
	return dependents;
}
