/*
 * audit.c
 *	  mvbt.changes(): the changes of all tables that the user may read.
 *
 * It asks each table's _changes as the user, so rights, row policies and the
 * check for completeness are those of that reader.
 */
#include "postgres.h"

#include "catalog/pg_namespace.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "core/compat.h"
#include "versioning/read/internal.h"

static bool
may_read_stored_columns(const Versioned *versioned)
{
	Oid table = versioned->table;
	List *names = column_names(table);
	ListCell *cell;

	if (!compat_may_use_schema(get_rel_namespace(table), GetUserId()))
		return false;
	if (pg_class_aclcheck(table, GetUserId(), ACL_SELECT) == ACLCHECK_OK)
		return true;
	foreach(cell, names)
		if (!has_name(versioned->omit, lfirst(cell)) &&
			pg_attribute_aclcheck(table, get_attnum(table, lfirst(cell)),
								  GetUserId(), ACL_SELECT) != ACLCHECK_OK)
			return false;
	return true;
}

/* SQL for a row as jsonb, without the columns that are not stored */
static char *
row_as_json(const Versioned *versioned, const char *row)
{
	return psprintf("pg_catalog.to_jsonb(c.%s) OPERATOR(pg_catalog.-) "
					"%s::pg_catalog.text[]",
					row,
					sql_literal(names_to_array(versioned->omit), NAMEARRAYOID));
}

static char *
changes_query(const Versioned *versioned, TimestampTz since, TimestampTz until)
{
	Oid reader = versioned->readers[READER_CHANGES];

	return psprintf(
		"SELECT c.stamp, c.role, c.context, %u::pg_catalog.regclass, c.op, "
		"%s, %s, %s FROM %s(%s, %s) c",
		versioned->table,
		key_as_json(layout_of(versioned), "(coalesce(c.new_row, c.old_row))"),
		row_as_json(versioned, "old_row"), row_as_json(versioned, "new_row"),
		quote_qualified_identifier(
			get_namespace_name(get_func_namespace(reader)),
			get_func_name(reader)),
		time_literal(since), time_literal(until));
}

PG_FUNCTION_INFO_V1(mvbt_changes);

/* mvbt.changes(since, until).  All tables are read under one snapshot. */
Datum
mvbt_changes(PG_FUNCTION_ARGS)
{
	TimestampTz since =
		DatumGetTimestampTz(required_argument(fcinfo, 0, "since"));
	TimestampTz until =
		DatumGetTimestampTz(required_argument(fcinfo, 1, "until"));
	List *tables = versioned_tables();
	ListCell *cell;

	InitMaterializedSRF(fcinfo, 0);
	foreach(cell, tables)
	{
		Versioned *versioned = lfirst(cell);

		if (!may_read_stored_columns(versioned))
			continue;
		LockRelationOid(versioned->table, AccessShareLock);
		if ((versioned = versioned_table(versioned->table)) != NULL)
			query_into(fcinfo, changes_query(versioned, since, until), true);
	}
	return (Datum) 0;
}
