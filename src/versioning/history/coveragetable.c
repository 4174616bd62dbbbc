/*
 * coveragetable.c
 *	  Finding and making a history's coverage table, whose rows say for which
 *	  times the history is complete. coverage/ reads and writes them.
 *
 * It is an ordinary table of the history's owner, in the history's schema, so a
 * dump that has the history's rows can have these too.  It is found by its
 * name, which needs nothing that a partial dump could lose.
 */
#include "postgres.h"

#include "catalog/pg_am.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "core/compat.h"
#include "versioning/history/acl.h"
#include "versioning/history/history.h"

static const struct
{
	const char *name;
	Oid type;
} columns[COLUMN_COUNT] = {{"fact", NAMEOID},
						   {"subject", NAMEOID},
						   {"times", TSTZMULTIRANGEOID},
						   {"relation", REGCLASSOID},
						   {"key", JSONBOID},
						   {"began", TIMESTAMPTZOID},
						   {"backfill_since", TIMESTAMPTZOID},
						   {"seal", INT8OID},
						   {"installation", INT8OID},
						   {"shape", INT8OID}};

/*
 * Whether a relation has a coverage table's columns, and that owner.  Another
 * role's table must not be believed.
 */
bool
is_coverage_table(Oid relid, Oid owner)
{
	FormData_pg_class row = class_row(relid);

	if (row.relkind != RELKIND_RELATION || row.relowner != owner ||
		row.relam != HEAP_TABLE_AM_OID || row.relnatts != COLUMN_COUNT)
		return false;
	for (int i = 0; i < COLUMN_COUNT; i++)
		if (get_attnum(relid, columns[i].name) != i + 1 ||
			get_atttype(relid, (AttrNumber) (i + 1)) != columns[i].type)
			return false;
	return true;
}

/* The name that a history's coverage table has, or would get. */
char *
coverage_table_name(const char *history, Oid schema, Oid owner)
{
	for (int attempt = 0;; attempt++)
	{
		char *name = derived_name(history, "coverage", attempt);
		Oid relid = get_relname_relid(name, schema);

		if (!OidIsValid(relid) || is_coverage_table(relid, owner))
			return name;
	}
}

/* A history's coverage table.  InvalidOid if either is missing. */
Oid
coverage_table(Oid history)
{
	FormData_pg_class row;

	if (!relation_exists(history))
		return InvalidOid;
	row = class_row(history);
	return get_relname_relid(coverage_table_name(NameStr(row.relname),
												 row.relnamespace,
												 row.relowner),
							 row.relnamespace);
}

/* The same, found by its guard, for when it or its history has a new name. */
Oid
guarded_coverage_table(const Versioned *versioned)
{
	List *relations = guarded_relations(versioned->table);
	ListCell *cell;

	foreach(cell, relations)
		if (is_coverage_table(lfirst_oid(cell), history_owner(versioned)))
			return lfirst_oid(cell);
	return coverage_table(versioned->history);
}

/*
 * A history's coverage table.  If there is none, it takes the coverage lock and
 * makes one, without guards or grants.
 */
Oid
provide_coverage_table(Oid history)
{
	FormData_pg_class row = class_row(history);
	StringInfoData list;
	char *name;
	char *table;

	if (!OidIsValid(coverage_table(history)))
		take_task_lock(history, COVERAGE_LOCK, ExclusiveLock);
	if (OidIsValid(coverage_table(history)))
		return coverage_table(history);

	name = coverage_table_name(NameStr(row.relname), row.relnamespace,
							   row.relowner);
	table =
		quote_qualified_identifier(get_namespace_name(row.relnamespace), name);
	initStringInfo(&list);
	for (int i = 0; i < COLUMN_COUNT; i++)
		appendStringInfo(&list, "%s%s %s", i > 0 ? ", " : "", columns[i].name,
						 format_type_be_qualified(columns[i].type));
	run_privileged("CREATE TABLE %s (%s) USING heap%s", table, list.data,
				   tablespace_clause(row.reltablespace));
	run_privileged("CREATE INDEX ON %s (fact, subject)%s", table,
				   tablespace_clause(row.reltablespace));
	run_privileged("ALTER TABLE %s OWNER TO %s", table,
				   quote_identifier(GetUserNameFromId(row.relowner, false)));
	revoke_grants(coverage_table(history));
	return coverage_table(history);
}
