/*
 * domain.c
 *	  Letting ALTER DOMAIN check the values of versioned tables.
 *
 * The server refuses while a function's body builds rows that hold the domain,
 * as _changes and _diff do.  So the readers are stubs during the command.
 */
#include "postgres.h"

#include "catalog/objectaddress.h"
#include "catalog/pg_depend.h"
#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "storage/lmgr.h"

#include "versioning/ddl/internal.h"
#include "versioning/read/read.h"

/* The versioned tables with a column of a type, or of one built on it */
static List *
tables_using(Oid type)
{
	List *rows = dependencies_on(TypeRelationId, type);
	List *tables = NIL;
	ListCell *cell;

	foreach(cell, rows)
	{
		Form_pg_depend row = lfirst(cell);

		if (row->classid == TypeRelationId)
			tables = list_concat_unique_oid(tables, tables_using(row->objid));
		else if (row->classid == RelationRelationId && row->objsubid > 0 &&
				 versioned_table(row->objid) != NULL)
			tables = list_append_unique_oid(tables, row->objid);
	}
	return tables;
}

/* Those that the command will check, locked against another such command */
static List *
checked_tables(const AlterDomainStmt *statement)
{
	Node *name = (Node *) makeTypeNameFromNameList(statement->typeName);
	Relation unused;
	ObjectAddress domain;
	List *tables;
	List *checked = NIL;
	ListCell *cell;

	/* ADD CONSTRAINT, SET NOT NULL and VALIDATE CONSTRAINT */
	if (statement->subtype == 'C'
			? castNode(Constraint, statement->def)->skip_validation
			: statement->subtype != 'O' && statement->subtype != 'V')
		return NIL;
	domain = get_object_address(OBJECT_DOMAIN, name, &unused, AccessShareLock,
								false);
	check_object_ownership(GetUserId(), OBJECT_DOMAIN, domain, name, NULL);

	tables = tables_using(domain.objectId);
	list_sort(tables, list_oid_cmp);
	foreach(cell, tables)
	{
		Versioned *versioned;

		LockRelationOid(lfirst_oid(cell), ShareRowExclusiveLock);
		versioned = versioned_table(lfirst_oid(cell));
		if (versioned == NULL)
			continue;
		if (versioned->has_format_1)
			require_updated_extension();
		require_same_owner(versioned);
		checked = lappend(checked, versioned);
	}
	return checked;
}

/*
 * If the command will check values, stubs out the readers of the tables that
 * use the domain, and locks those tables in SHARE ROW EXCLUSIVE mode.
 */
void
before_alter_domain(const AlterDomainStmt *statement)
{
	List *tables = checked_tables(statement);
	ListCell *cell;

	foreach(cell, tables)
		stub_out_readers(lfirst(cell));
}

/* Gives the same readers their bodies back. */
void
after_alter_domain(const AlterDomainStmt *statement)
{
	List *tables = checked_tables(statement);
	ListCell *cell;

	foreach(cell, tables)
		define_readers(lfirst(cell));
}
