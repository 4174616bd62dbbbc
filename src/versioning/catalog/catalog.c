/*
 * catalog.c
 *	  Small questions to the catalogs, names, and lists of column names.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/table.h"
#include "access/tableam.h"
#include "catalog/namespace.h"
#include "catalog/objectaddress.h"
#include "catalog/partition.h"
#include "catalog/pg_depend.h"
#include "catalog/pg_inherits.h"
#include "catalog/pg_language.h"
#include "catalog/pg_proc.h"
#include "commands/tablespace.h"
#include "common/hashfn.h"
#include "mb/pg_wchar.h"
#include "miscadmin.h"
#include "storage/lmgr.h"
#include "utils/acl.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/snapmgr.h"
#include "utils/syscache.h"

#include "core/compat.h"
#include "versioning/catalog/catalog.h"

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
 * InvalidOid in a database without the extension.  Anyone may make a schema
 * of our name there, but only a superuser a function in C.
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

Oid
extension_trigger_function(const char *name)
{
	return extension_function(name, NULL, 0);
}

/* The fixed part of a relation's pg_class row.  It takes no lock. */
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

/* For a caller whose lock on a partition keeps the relation in being. */
Relation
open_unlocked(Oid relid)
{
	Relation relation = RelationIdGetRelation(relid);

	if (relation == NULL)
		elog(ERROR, "could not open relation with OID %u", relid);
	return relation;
}

bool
relation_exists(Oid relid)
{
	return SearchSysCacheExists1(RELOID, ObjectIdGetDatum(relid));
}

char *
qualified_name(Oid relid)
{
	FormData_pg_class row = class_row(relid);

	return quote_qualified_identifier(get_namespace_name(row.relnamespace),
									  NameStr(row.relname));
}

/* A partition that is being detached belongs to its parent until the end. */
Oid
partition_root(Oid relid)
{
	while (get_rel_relispartition(relid))
		relid = get_partition_parent(relid, true);
	return relid;
}

/* The tables that hold the rows of a relation: itself, or its partitions. */
List *
leaf_tables(Oid relid, LOCKMODE mode)
{
	List *members = find_all_inheritors(relid, mode, NULL);
	List *leaves = NIL;
	ListCell *cell;

	foreach(cell, members)
		if (get_rel_relkind(lfirst_oid(cell)) == RELKIND_RELATION)
			leaves = lappend_oid(leaves, lfirst_oid(cell));
	return leaves;
}

void
lock_with_partitions(Oid relid, LOCKMODE mode)
{
	LockRelationOid(relid, mode);
	find_all_inheritors(relid, mode, NULL);
}

bool
has_no_blocks(Oid relid)
{
	List *leaves = leaf_tables(relid, AccessShareLock);
	BlockNumber blocks = 0;
	ListCell *cell;

	foreach(cell, leaves)
	{
		Relation leaf = table_open(lfirst_oid(cell), AccessShareLock);

		blocks |= RelationGetNumberOfBlocks(leaf);
		table_close(leaf, NoLock);
	}
	return blocks == 0;
}

/* Whether it has a row that has committed, or that we have written. */
bool
has_rows(Oid relid)
{
	List *leaves = leaf_tables(relid, AccessShareLock);
	bool found = false;
	ListCell *cell;

	foreach(cell, leaves)
	{
		Relation leaf = table_open(lfirst_oid(cell), AccessShareLock);
		TupleTableSlot *slot = table_slot_create(leaf, NULL);
		TableScanDesc scan =
			table_beginscan_strat(leaf, SnapshotSelf, 0, NULL, true, false);

		found =
			found || table_scan_getnextslot(scan, ForwardScanDirection, slot);
		table_endscan(scan);
		ExecDropSingleTupleTableSlot(slot);
		table_close(leaf, NoLock);
	}
	return found;
}

/*
 * Whether the rows of a relation count among the table's.  Those of a
 * partition don't from the moment that DETACH CONCURRENTLY first commits.
 */
bool
is_within(Oid part, Oid table)
{
	List *ancestors;

	if (part == table)
		return true;
	ancestors = get_partition_ancestors(part);
	return ancestors != NIL && llast_oid(ancestors) == table;
}

Oid
owner_of(const Versioned *versioned)
{
	return class_row(versioned->history).relowner;
}

/*
 * "base_suffix", with a number after the first attempt.  Where that is too
 * long, a hash stands for the end of the base, so that a name belongs
 * to one table whatever the order in which tables are versioned.
 */
char *
derived_name(const char *base, const char *suffix, int attempt)
{
	int length = (int) strlen(base);
	char *ending = attempt == 0 ? psprintf("_%s", suffix)
								: psprintf("_%s%d", suffix, attempt);

	if (length + strlen(ending) >= NAMEDATALEN)
	{
		ending =
			psprintf("_%08x%s",
					 hash_bytes((const unsigned char *) base, length), ending);
		length =
			pg_mbcliplen(base, length, NAMEDATALEN - 1 - (int) strlen(ending));
	}
	return psprintf("%.*s%s", length, base, ending);
}

char *
free_relation_name(const char *base, const char *suffix, Oid schema)
{
	for (int attempt = 0;; attempt++)
	{
		char *name = derived_name(base, suffix, attempt);

		if (!OidIsValid(get_relname_relid(name, schema)))
			return name;
	}
}

char *
tablespace_clause(Oid tablespace)
{
	if (!OidIsValid(tablespace) || tablespace == MyDatabaseTableSpace)
		return pstrdup("");
	return psprintf(" TABLESPACE %s",
					quote_identifier(get_tablespace_name(tablespace)));
}

/* The objects of one catalog that depend on an object. */
List *
dependents_of(Oid class, Oid object, Oid dependent_class)
{
	Relation catalog = table_open(DependRelationId, AccessShareLock);
	List *dependents = NIL;
	ScanKeyData keys[2];
	SysScanDesc scan;
	HeapTuple tuple;

	ScanKeyInit(&keys[0], Anum_pg_depend_refclassid, BTEqualStrategyNumber,
				F_OIDEQ, ObjectIdGetDatum(class));
	ScanKeyInit(&keys[1], Anum_pg_depend_refobjid, BTEqualStrategyNumber,
				F_OIDEQ, ObjectIdGetDatum(object));
	scan = systable_beginscan(catalog, DependReferenceIndexId, true, NULL, 2,
							  keys);
	while ((tuple = systable_getnext(scan)) != NULL)
	{
		Form_pg_depend row = (Form_pg_depend) GETSTRUCT(tuple);

		if (row->classid == dependent_class)
			dependents = lappend_oid(dependents, row->objid);
	}
	systable_endscan(scan);
	table_close(catalog, AccessShareLock);
	return dependents;
}

void
require_owner(Oid relid)
{
	FormData_pg_class row = class_row(relid);

	if (!has_privs_of_role(GetUserId(), row.relowner))
		aclcheck_error(ACLCHECK_NOT_OWNER, get_relkind_objtype(row.relkind),
					   NameStr(row.relname));
}

/* A lock until the end of the transaction, which no ordinary command takes. */
void
take_turn(Oid table, Turn turn, LOCKMODE mode)
{
	LockDatabaseObject(RelationRelationId, table, turn, mode);
}

/* Takes a turn for ourselves alone, unless that would mean waiting. */
bool
try_turn(Oid table, Turn turn)
{
	LOCKTAG tag;

	SET_LOCKTAG_OBJECT(tag, MyDatabaseId, RelationRelationId, table, turn);
	return LockAcquire(&tag, ExclusiveLock, false, true) !=
		   LOCKACQUIRE_NOT_AVAIL;
}

/* Waits for whoever has the turn, and keeps no lock. */
void
await_turn(Oid table, Turn turn)
{
	LockDatabaseObject(RelationRelationId, table, turn, ShareLock);
	UnlockDatabaseObject(RelationRelationId, table, turn, ShareLock);
}

bool
has_name(List *names, const char *name)
{
	ListCell *cell;

	foreach(cell, names)
		if (strcmp(lfirst(cell), name) == 0)
			return true;
	return false;
}

/* The names as an SQL list, each after the prefix. */
char *
quoted_names(List *names, const char *prefix)
{
	StringInfoData list;
	ListCell *cell;

	initStringInfo(&list);
	foreach(cell, names)
		appendStringInfo(&list, "%s%s%s", list.len > 0 ? ", " : "", prefix,
						 quote_identifier(lfirst(cell)));
	return list.data;
}

List *
names_from_array(Datum array)
{
	List *names = NIL;
	Datum *elements;
	int count;

	deconstruct_array(DatumGetArrayTypeP(array), NAMEOID, NAMEDATALEN, false,
					  TYPALIGN_CHAR, &elements, NULL, &count);
	for (int i = 0; i < count; i++)
	{
		char *name = pstrdup(NameStr(*DatumGetName(elements[i])));

		if (!has_name(names, name))
			names = lappend(names, name);
	}
	return names;
}

Datum
names_to_array(List *names)
{
	Datum *elements = palloc(sizeof(Datum) * list_length(names));
	ListCell *cell;

	foreach(cell, names)
		elements[foreach_current_index(cell)] =
			DirectFunctionCall1(namein, CStringGetDatum(lfirst(cell)));
	return PointerGetDatum(construct_array(elements, list_length(names),
										   NAMEOID, NAMEDATALEN, false,
										   TYPALIGN_CHAR));
}
