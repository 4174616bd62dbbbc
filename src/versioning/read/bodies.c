/*
 * bodies.c
 *	  The SQL of the readers, the four functions that read a table's past.
 *
 * Each body is one SELECT that the planner inlines, so that a query's
 * conditions reach the history's index, and the history's grants and policy
 * apply to the caller.  Each scan of the history in it has a coverage qual
 * (coveragequal.c).
 */
#include "postgres.h"

#include "access/table.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "versioning/read/internal.h"

/* The alias of each scan of the history in a body begins with this. */
#define READER_ALIAS "version"

/* The aliases of a row's versions before and after a change */
#define OLD READER_ALIAS "_old"
#define NEW READER_ALIAS "_new"

/*
 * Gathers what the bodies and result types of a table's readers are made from.
 */
ReaderNames
reader_names(const Versioned *versioned)
{
	return (ReaderNames){versioned, layout_of(versioned),
						 qualified_name(versioned->table),
						 qualified_name(versioned->history)};
}

/* SQL for a null of the column's type and collation */
static char *
null_for(const FormData_pg_attribute *column)
{
	/* A domain may not allow a cast from null. */
	return psprintf(get_typtype(column->atttypid) == TYPTYPE_DOMAIN
						? "(SELECT NULL::%s WHERE false)%s"
						: "NULL::%s%s",
					column_type(column), column_collation(column));
}

/*
 * A row of the table or of the history, from a version.  Columns that are not
 * in "shown" are null, and are not read.
 */
static char *
row_columns(Oid relid, const char *alias, List *shown)
{
	Relation relation = table_open(relid, AccessShareLock);
	StringInfoData list;

	initStringInfo(&list);
	for (int i = 0; i < RelationGetNumberOfAttributes(relation); i++)
	{
		Form_pg_attribute column = TupleDescAttr(RelationGetDescr(relation), i);
		const char *name = NameStr(column->attname);

		if (column->attisdropped)
			continue;
		if (list.len > 0)
			appendStringInfoString(&list, ", ");
		if (has_name(shown, name))
			appendStringInfo(&list, "%s.%s", alias, quote_identifier(name));
		else
			appendStringInfoString(&list, null_for(column));
	}
	table_close(relation, NoLock);
	return list.data;
}

/* The table's columns from a version; omitted ones are null. */
static char *
table_columns(const ReaderNames *names, const char *alias)
{
	return row_columns(names->versioned->table, alias, names->layout->names);
}

/* The history's columns; those that it keeps for the owner alone are null. */
static char *
history_columns(const ReaderNames *names)
{
	return row_columns(
		names->versioned->history, READER_ALIAS,
		list_concat(list_make2("sys_from", "sys_to"), names->layout->names));
}

static char *
table_row(const ReaderNames *names, const char *alias)
{
	return psprintf("ROW(%s)::%s", table_columns(names, alias), names->table);
}

/* SQL for the coverage qual of the scan with this alias */
static char *
coverage_qual(const ReaderNames *names, const char *alias, const char *first,
			  const char *last)
{
	return psprintf(
		"mvbt.history_covers('%u'::regclass, '%u'::regclass, %s, %s, %s.sys_from)",
		names->versioned->table, names->versioned->history, first, last, alias);
}

/*
 * Returns SQL for: the version with this alias is alive at some instant from
 * "first" to "last", inclusive.  Both are SQL expressions.
 */
char *
version_overlaps(const char *alias, const char *first, const char *last)
{
	return psprintf(
		"%s.sys_from OPERATOR(pg_catalog.<=) %s AND "
		"(%s.sys_to OPERATOR(pg_catalog.>) %s OR %s.sys_to IS NULL)",
		alias, last, alias, first, alias);
}

/* The body of _as_of and _during */
static char *
versions_body(const ReaderNames *names, const char *columns, const char *first,
			  const char *last)
{
	return psprintf("SELECT %s FROM %s " READER_ALIAS " WHERE %s AND %s",
					columns, names->history,
					coverage_qual(names, READER_ALIAS, first, last),
					version_overlaps(READER_ALIAS, first, last));
}

/* The conditions with which _changes and _diff pair old and new versions */
typedef struct Sides
{
	const char *begun;	 /* lists the new versions */
	const char *ended;	 /* lists the old ones */
	const char *its_old; /* with equal keys, finds the old version of a new */
	const char *its_new; /* and the new version of an old */
} Sides;

/*
 * A query for the updates and inserts, with the outputs "begun_columns", and
 * then for the deletes, with "ended_columns".
 */
static char *
pairs_body(const ReaderNames *names, Sides sides, const char *begun_columns,
		   const char *ended_columns)
{
	char *same_key = key_equality(names->layout, OLD, NEW);

	return psprintf(
		"SELECT %s FROM %s " NEW " LEFT JOIN %s " OLD " ON %s AND %s WHERE %s "
		"UNION ALL SELECT %s FROM %s " OLD " WHERE %s AND NOT EXISTS "
		"(SELECT FROM %s " NEW " WHERE %s AND %s)",
		begun_columns, names->history, names->history, same_key, sides.its_old,
		sides.begun, ended_columns, names->history, sides.ended, names->history,
		same_key, sides.its_new);
}

/* The key's columns, each with a comma after it */
static char *
key_columns(const ReaderNames *names, const char *prefix)
{
	List *key = names->versioned->key;

	return key == NIL ? "" : psprintf("%s, ", quoted_names(key, prefix));
}

/* The columns: op, the key, the old row, the new row, and what changed. */
static char *
begun_columns(const ReaderNames *names)
{
	char *old_row = table_row(names, OLD);
	char *new_row = table_row(names, NEW);

	return psprintf(
		"CASE WHEN " OLD ".sys_from IS NULL THEN 'INSERT' ELSE 'UPDATE' END, %s"
		"CASE WHEN " OLD ".sys_from IS NOT NULL THEN %s END, %s, "
		"CASE WHEN " OLD ".sys_from IS NOT NULL "
		"THEN mvbt.changed_columns(%s, %s) END",
		key_columns(names, NEW "."), old_row, new_row, old_row, new_row);
}

/* The same columns for a delete */
static char *
ended_columns(const ReaderNames *names)
{
	return psprintf("'DELETE', %s%s, NULL::%s, NULL::name[]",
					key_columns(names, OLD "."), table_row(names, OLD),
					names->table);
}

/*
 * Adds the stamp before the columns, and the commit's role and context after.
 * See bycommit.c for conditions on those.
 */
static char *
with_commit(const char *stamp, const char *columns)
{
	return psprintf("%s, %s, mvbt.commit_role(%s), mvbt.commit_context(%s)",
					stamp, columns, stamp, stamp);
}

/*
 * SQL for: the time in the column is within the period that _changes lists.
 * Before the history's start a version's predecessor may have been pruned, and
 * an update would pass for an insert.
 */
static char *
in_changes_window(const ReaderNames *names, const char *alias,
				  const char *column)
{
	char *stamp = psprintf("%s.%s", alias, column);

	return psprintf("%s AND %s > $1 AND %s <= $2 AND "
					"%s >= mvbt.history_start('%u'::regclass)",
					coverage_qual(names, alias, "$1", "$2"), stamp, stamp,
					stamp, names->versioned->history);
}

/*
 * SQL for: the version with this alias meets the other in time.  "when" leads
 * the key's index to it, and chooses its instant (rights/instant.c).
 *
 * A bulk update gives many versions one stamp, of which the statistics know
 * nothing yet.  A join on the stamp alone would then take quadratic time.  So
 * the stamps are compared in a form that can be hashed with the key, but that
 * no index serves, and the version is not held to the period.
 */
static char *
adjoins(const ReaderNames *names, const char *alias, const char *when)
{
	return psprintf("%s AND %s AND timestamptz_send(" OLD ".sys_to) = "
					"timestamptz_send(" NEW ".sys_from)",
					coverage_qual(names, alias, "$1", "$2"), when);
}

static char *
changes_body(const ReaderNames *names)
{
	const char *before = "(" NEW ".sys_from - interval '1 microsecond')";
	const char *after =
		NEW ".sys_from <= " OLD ".sys_to AND (" NEW ".sys_to >= " OLD
			".sys_to OR " NEW ".sys_to IS NULL)";
	Sides sides = {in_changes_window(names, NEW, "sys_from"),
				   in_changes_window(names, OLD, "sys_to"),
				   adjoins(names, OLD, version_overlaps(OLD, before, before)),
				   adjoins(names, NEW, after)};
	char *deletes = with_commit(OLD ".sys_to", ended_columns(names));

	if (names->versioned->key != NIL)
		return pairs_body(names, sides,
						  with_commit(NEW ".sys_from", begun_columns(names)),
						  deletes);

	/* Without a key, nothing ties an old version to a new one. */
	return psprintf("SELECT %s FROM %s " NEW " WHERE %s "
					"UNION ALL SELECT %s FROM %s " OLD " WHERE %s",
					with_commit(NEW ".sys_from",
								psprintf("'INSERT', NULL::%s, %s, NULL::name[]",
										 names->table, table_row(names, NEW))),
					names->history, sides.begun, deletes, names->history,
					sides.ended);
}

/* SQL for: the version was alive at the early time, and not at the late. */
static char *
ended_between(const ReaderNames *names, const char *alias, const char *early,
			  const char *late)
{
	return psprintf(
		"%s AND %s.sys_from <= %s AND %s.sys_to > %s AND %s.sys_to <= %s",
		coverage_qual(names, alias, early, early), alias, early, alias, early,
		alias, late);
}

/* And the other way round. */
static char *
begun_between(const ReaderNames *names, const char *alias, const char *early,
			  const char *late)
{
	return psprintf("%s AND %s AND %s.sys_from > %s",
					coverage_qual(names, alias, late, late),
					version_overlaps(alias, late, late), alias, early);
}

/* One branch of _diff.  What it lists must be known at both times. */
static Sides
diff_sides(const ReaderNames *names, const char *branch, const char *begun,
		   const char *ended)
{
	return (Sides){psprintf("%s AND %s AND %s", branch,
							coverage_qual(names, NEW, "$1", "$1"), begun),
				   psprintf("%s AND %s AND %s", branch,
							coverage_qual(names, OLD, "$2", "$2"), ended),
				   ended, begun};
}

/*
 * The body of _diff.  It has a branch for t1 < t2 and one for the reverse, so
 * that each has conditions which the index can serve.
 */
static char *
diff_body(const ReaderNames *names)
{
	Sides forwards =
		diff_sides(names, "$1 < $2", begun_between(names, NEW, "$1", "$2"),
				   ended_between(names, OLD, "$1", "$2"));
	Sides backwards =
		diff_sides(names, "$1 >= $2", ended_between(names, NEW, "$2", "$1"),
				   begun_between(names, OLD, "$2", "$1"));
	char *begun = begun_columns(names);
	char *ended = ended_columns(names);
	StringInfoData columns;

	initStringInfo(&columns);
	for (int i = 0; i < names->layout->key_count; i++)
		appendStringInfo(&columns, "key_%d, ", i);
	return psprintf(
		"SELECT * FROM (%s UNION ALL %s) net (op, %sold_row, new_row, changed) "
		"WHERE changed IS DISTINCT FROM '{}'",
		pairs_body(names, forwards, begun, ended),
		pairs_body(names, backwards, begun, ended), columns.data);
}

/* The versions that are alive at one time and not at another, numbered */
static char *
alive_only_at(const ReaderNames *names, const char *time, const char *other)
{
	return numbered(
		names->layout,
		psprintf("SELECT %s FROM %s " READER_ALIAS " WHERE %s AND %s AND "
				 "(sys_from > %s OR sys_to <= %s) IS TRUE",
				 quoted_names(names->layout->names, ""), names->history,
				 coverage_qual(names, READER_ALIAS, time, time),
				 version_overlaps(READER_ALIAS, time, time), other, other));
}

/* The body of _diff without a key.  Equal rows that came and went cancel. */
static char *
keyless_diff_body(const ReaderNames *names)
{
	const char *came = "went." COPY_NUMBER " IS NULL";
	const char *went = "came." COPY_NUMBER " IS NULL";

	return psprintf(
		"SELECT CASE WHEN %s THEN 'INSERT' ELSE 'DELETE' END, "
		"CASE WHEN %s THEN %s END, CASE WHEN %s THEN %s END, NULL::name[] "
		"FROM %s went FULL JOIN %s came ON %s "
		"WHERE (%s OR %s) AND $1 IS NOT NULL AND $2 IS NOT NULL",
		came, went, table_row(names, "went"), came, table_row(names, "came"),
		alive_only_at(names, "$1", "$2"), alive_only_at(names, "$2", "$1"),
		same_row(names->layout, "went", "came"), came, went);
}

/*
 * The output parameters that _changes and _diff share.  A key column that is
 * named like another output gets a prefix.
 */
static char *
key_outputs(const ReaderNames *names)
{
	List *taken = list_concat(list_make4("stamp", "op", "old_row", "new_row"),
							  list_make3("changed", "role", "context"));
	StringInfoData list;

	initStringInfo(&list);
	for (int i = 0; i < names->layout->key_count; i++)
	{
		const Column *column = &names->layout->columns[names->layout->key[i]];
		char *name = pstrdup(column->name);

		while (has_name(taken, name))
			name = psprintf("key_%s", name);
		taken = lappend(taken, name);
		appendStringInfo(&list, "%s %s, ", quote_identifier(name),
						 column_type(&column->attribute));
	}
	return psprintf("op text, %sold_row %s, new_row %s, changed name[]",
					list.data, names->table, names->table);
}

/* Returns what follows RETURNS in a reader's definition. */
char *
reader_result_type(const ReaderNames *names, ReaderKind reader)
{
	if (reader == READER_AS_OF || reader == READER_DURING)
		return psprintf("SETOF %s",
						reader == READER_AS_OF ? names->table : names->history);
	return psprintf(
		reader == READER_DIFF
			? "TABLE (%s)"
			: "TABLE (stamp timestamptz, %s, role text, context jsonb)",
		key_outputs(names));
}

/*
 * Returns a reader's SELECT.  It locks the table and the history, in ACCESS
 * SHARE mode, to read their columns.
 */
char *
reader_body(const ReaderNames *names, ReaderKind reader)
{
	if (reader == READER_AS_OF)
		return versions_body(names, table_columns(names, READER_ALIAS), "$1",
							 "$1");
	if (reader == READER_DURING)
		return versions_body(names, history_columns(names),
							 "mvbt.first_instant($1)", "mvbt.last_instant($1)");
	if (reader == READER_CHANGES)
		return changes_body(names);
	return names->versioned->key != NIL ? diff_body(names)
										: keyless_diff_body(names);
}

/*
 * Does the entry have the alias of a history in a reader's body?  A user can
 * choose that alias too, so the answer must grant nothing by itself.
 */
bool
is_scan_in_reader(const RangeTblEntry *entry)
{
	return entry->alias != NULL &&
		   strncmp(entry->alias->aliasname, READER_ALIAS,
				   strlen(READER_ALIAS)) == 0;
}
