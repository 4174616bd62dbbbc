/*
 * grant.c
 *	  Following the commands that change who may read a table.
 *
 * Those are GRANT and REVOKE on tables and on schemas, and a schema's change of
 * owner.  Tables that are not versioned are left without a lock.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/namespace.h"
#include "utils/lsyscache.h"

#include "versioning/ddl/internal.h"
#include "versioning/history/history.h"

/* The relations in a schema that may have one of our triggers. */
static List *
triggered_relations(const char *schema)
{
	List *rows =
		catalog_rows(RelationRelationId, InvalidOid, Anum_pg_class_relnamespace,
					 get_namespace_oid(schema, true), NULL);
	List *relations = NIL;
	ListCell *cell;

	foreach(cell, rows)
	{
		Form_pg_class row = (Form_pg_class) GETSTRUCT((HeapTuple) lfirst(cell));

		if (row->relhastriggers)
			relations = lappend_oid(relations, row->oid);
	}
	list_free_deep(rows);
	return relations;
}

/*
 * The schema's versioned tables whose histories are in another.  USAGE on this
 * schema decides who is granted those histories.
 */
static List *
tables_with_history_elsewhere(const char *schema)
{
	List *tables = triggered_relations(schema);
	ListCell *cell;

	foreach(cell, tables)
	{
		Versioned *versioned = versioned_table(lfirst_oid(cell));

		if (versioned == NULL || get_rel_namespace(versioned->history) ==
									 get_rel_namespace(versioned->table))
			tables = foreach_delete_current(tables, cell);
	}
	return tables;
}

static List *
granted_relations(const GrantStmt *statement)
{
	List *relations = NIL;
	ListCell *cell;

	foreach(cell, statement->objects)
	{
		Oid relid;

		if (statement->objtype == OBJECT_SCHEMA)
			relations = list_concat(
				relations, tables_with_history_elsewhere(strVal(lfirst(cell))));
		else if (statement->objtype != OBJECT_TABLE)
			break;
		else if (statement->targtype != ACL_TARGET_OBJECT)
			relations = list_concat(relations,
									triggered_relations(strVal(lfirst(cell))));
		else if (OidIsValid(relid =
								RangeVarGetRelid(lfirst(cell), NoLock, true)))
		{
			/* Versioning may be enabled by a transaction that we can't see. */
			await_task_lock(relid, GRANTS_LOCK);
			relations = lappend_oid(relations, relid);
		}
	}
	return relations;
}

/*
 * Returns the OIDs of the versioned tables that a GrantStmt or AlterOwnerStmt
 * concerns.  It takes the GRANTS_LOCK of each, so that concurrent commands on a
 * table run one after the other, and each copies the other's result.
 */
List *
before_grant(const Node *statement)
{
	List *relations = NIL;
	List *tables = NIL;
	ListCell *cell;

	if (IsA(statement, GrantStmt))
		relations = granted_relations((GrantStmt *) statement);
	else if (((AlterOwnerStmt *) statement)->objectType == OBJECT_SCHEMA)
		relations = tables_with_history_elsewhere(
			strVal(((AlterOwnerStmt *) statement)->object));

	foreach(cell, relations)
	{
		Versioned *versioned = versioned_table(lfirst_oid(cell));

		if (versioned == NULL)
			versioned = versioned_by_guard(lfirst_oid(cell));
		if (versioned != NULL)
			tables = lappend_oid(tables, versioned->table);
	}
	list_sort(tables, list_oid_cmp);
	list_deduplicate_oid(tables);
	foreach(cell, tables)
	{
		Versioned *versioned = versioned_table(lfirst_oid(cell));

		if (versioned != NULL)
			take_grants_lock(versioned);
	}
	return tables;
}

/* Copies the grants of the tables from before_grant() to their histories. */
void
after_grant(List *tables)
{
	ListCell *cell;

	foreach(cell, tables)
	{
		Versioned *versioned = versioned_table(lfirst_oid(cell));

		if (versioned != NULL && owns_its_history(versioned))
			mirror_grants(versioned);
	}
}
