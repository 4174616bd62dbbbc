/*
 * sqltext.c
 *	  Pieces of SQL: constants, column definitions, and conditions and queries
 *	  that compare rows with versions.
 *
 * Conditions and constants name every function, operator and type with its
 * schema, so they mean the same under any search_path.  The two whole queries
 * need a safe one.
 */
#include "postgres.h"

#include "catalog/pg_collation.h"
#include "commands/tablespace.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/guc.h"
#include "utils/jsonb.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"
#include "utils/typcache.h"

#include "core/compat.h"
#include "versioning/catalog/catalog.h"

/* A constant that reads back as the same value under any settings. */
char *
sql_literal(Datum value, Oid type)
{
	int guc_level = NewGUCNestLevel();
	Oid output;
	bool is_varlena;
	char *text;

	override_setting("datestyle", "ISO");
	override_setting("intervalstyle", "iso_8601");
	override_setting("extra_float_digits", "3");
	getTypeOutputInfo(type, &output, &is_varlena);
	text = OidOutputFunctionCall(output, value);
	AtEOXact_GUC(true, guc_level);

	return psprintf("%s::%s", quote_literal_cstr(text),
					format_type_extended(type, -1,
										 FORMAT_TYPE_FORCE_QUALIFY |
											 FORMAT_TYPE_TYPEMOD_GIVEN));
}

/* The same for a time. */
char *
time_literal(TimestampTz time)
{
	return sql_literal(TimestampTzGetDatum(time), TIMESTAMPTZOID);
}

/* A TABLESPACE clause, or nothing for the database's default. */
char *
tablespace_clause(Oid tablespace)
{
	if (!OidIsValid(tablespace) || tablespace == MyDatabaseTableSpace)
		return pstrdup("");
	return psprintf(" TABLESPACE %s",
					quote_identifier(get_tablespace_name(tablespace)));
}

/* A column's type, with its schema and its modifier. */
char *
column_type(const FormData_pg_attribute *attribute)
{
	return format_type_extended(attribute->atttypid, attribute->atttypmod,
								FORMAT_TYPE_TYPEMOD_GIVEN |
									FORMAT_TYPE_FORCE_QUALIFY);
}

/* A COLLATE clause, or nothing if the column has its type's collation. */
char *
column_collation(const FormData_pg_attribute *attribute)
{
	HeapTuple tuple;
	Form_pg_collation row;
	char *clause;

	if (attribute->attcollation == get_typcollation(attribute->atttypid))
		return pstrdup("");
	tuple = SearchSysCache1(COLLOID, ObjectIdGetDatum(attribute->attcollation));
	if (!HeapTupleIsValid(tuple))
		elog(ERROR, "cache lookup failed for collation %u",
			 attribute->attcollation);
	row = (Form_pg_collation) GETSTRUCT(tuple);
	clause = psprintf(" COLLATE %s", quote_qualified_identifier(
										 get_namespace_name(row->collnamespace),
										 NameStr(row->collname)));
	ReleaseSysCache(tuple);
	return clause;
}

/*
 * A column's name, type and collation, as CREATE TABLE takes them.  It is also
 * used in a function's column definition list, which allows nothing more.
 */
char *
column_definition(const FormData_pg_attribute *attribute)
{
	return psprintf("%s %s%s", quote_identifier(NameStr(attribute->attname)),
					column_type(attribute), column_collation(attribute));
}

/*
 * Appends "left = right" with the equality of the column's type.  The operands
 * are cast to the operator's own types, so that no other can take its place.
 */
static void
append_equality(StringInfo sql, const Column *column, const char *left,
				const char *right)
{
	Oid type = column->attribute.atttypid;

	if (sql->len > 0)
		appendStringInfoString(sql, " AND ");
	generate_operator_clause(sql, left, type,
							 lookup_type_cache(type, TYPECACHE_EQ_OPR)->eq_opr,
							 right, type);
}

static char *
column_of(const char *alias, const Column *column)
{
	return psprintf("%s.%s", alias, quote_identifier(column->name));
}

/* SQL for: the rows with these two aliases have the same key. */
char *
key_equality(const Layout *layout, const char *left, const char *right)
{
	StringInfoData sql;

	initStringInfo(&sql);
	for (int i = 0; i < layout->key_count; i++)
	{
		const Column *column = &layout->columns[layout->key[i]];

		append_equality(&sql, column, column_of(left, column),
						column_of(right, column));
	}
	return sql.data;
}

static bool
json_names_key(const Layout *layout, Jsonb *json)
{
	if (!JB_ROOT_IS_OBJECT(json) ||
		(int) JB_ROOT_COUNT(json) != layout->key_count)
		return false;
	for (int i = 0; i < layout->key_count; i++)
	{
		const char *name = layout->columns[layout->key[i]].name;
		JsonbValue *value = getKeyJsonValueFromContainer(
			&json->root, name, (int) strlen(name), NULL);

		if (value == NULL || value->type == jbvNull)
			return false;
	}
	return true;
}

/*
 * SQL for: the row has the key that a jsonb object gives.  It is an error
 * unless the object has a value for each key column, and nothing else.
 */
char *
key_matches_json(const Layout *layout, const char *alias, Datum json)
{
	StringInfoData sql;
	List *names = NIL;

	initStringInfo(&sql);
	for (int i = 0; i < layout->key_count; i++)
	{
		const Column *column = &layout->columns[layout->key[i]];

		names = lappend(names, pstrdup(column->name));
		append_equality(
			&sql, column, column_of(alias, column),
			psprintf(
				"(SELECT * FROM pg_catalog.jsonb_to_record(%s) AS (%s %s))",
				sql_literal(json, JSONBOID), quote_identifier(column->name),
				column_type(&column->attribute)));
	}
	if (!json_names_key(layout, DatumGetJsonbP(json)))
		ereport(
			ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
			errmsg(
				"key must be a JSON object with a value for each key column and no other"),
			errdetail("The key is (%s).", quoted_names(names, "")));
	return sql.data;
}

/* SQL for the key of a row as a jsonb object. */
char *
key_as_json(const Layout *layout, const char *alias)
{
	StringInfoData sql;

	initStringInfo(&sql);
	for (int i = 0; i < layout->key_count; i++)
	{
		const Column *column = &layout->columns[layout->key[i]];

		appendStringInfo(&sql, "%s%s, %s", i > 0 ? ", " : "",
						 quote_literal_cstr(column->name),
						 column_of(alias, column));
	}
	return psprintf("pg_catalog.jsonb_build_object(%s)", sql.data);
}

/* SQL for: the two rows would be different versions, as in same_version(). */
char *
rows_differ(const Layout *layout, const char *left, const char *right)
{
	List *names = compared_columns(layout);

	return psprintf("pg_catalog.record_image_ne(ROW(%s), ROW(%s))",
					quoted_names(names, psprintf("%s.", left)),
					quoted_names(names, psprintf("%s.", right)));
}

/*
 * A query for the keys whose row in the table is not their open version.  Its
 * columns are the key, as jsonb, and a text that says what is wrong.
 */
char *
differences_query(const Versioned *versioned)
{
	Layout *layout = layout_of(versioned);
	const char *key = quote_identifier(linitial(versioned->key));

	return psprintf(
		"SELECT CASE WHEN v.sys_from IS NULL THEN %s ELSE %s END, "
		"CASE WHEN v.sys_from IS NULL THEN '" NO_VERSION "' "
		"WHEN num_nulls(t.%s) = 1 THEN 'open version has no row' "
		"ELSE 'row differs from its open version' END "
		"FROM %s t FULL JOIN (SELECT * FROM %s WHERE sys_to IS NULL) v ON %s "
		"WHERE %s",
		key_as_json(layout, "t"), key_as_json(layout, "v"), key,
		qualified_name(versioned->table), qualified_name(versioned->history),
		key_equality(layout, "t", "v"), rows_differ(layout, "t", "v"));
}

/*
 * A query, with the same columns, for the versions that have no length or run
 * into the next of their key.
 */
char *
overlaps_query(const Versioned *versioned)
{
	char *key = quoted_names(versioned->key, "");

	return psprintf(
		"SELECT %s, CASE WHEN v.sys_from < coalesce(v.sys_to, 'infinity') "
		"THEN format('version [%%s, %%s) overlaps one from %%s', "
		"v.sys_from, v.sys_to, v.sys_from_next) "
		"ELSE format('version [%%s, %%s) has no proper period', "
		"v.sys_from, v.sys_to) END "
		"FROM (SELECT %s, sys_from, sys_to, lead(sys_from) "
		"OVER (PARTITION BY %s ORDER BY sys_from) AS sys_from_next FROM %s) v "
		"WHERE v.sys_from_next < coalesce(v.sys_to, 'infinity') "
		"OR (v.sys_from < coalesce(v.sys_to, 'infinity')) IS NOT TRUE",
		key_as_json(layout_of(versioned), "v"), key, key,
		qualified_name(versioned->history));
}
