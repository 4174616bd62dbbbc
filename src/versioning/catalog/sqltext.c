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

/* A value as text, for a message */
char *
value_text(Datum value, Oid type)
{
	Oid output;
	bool is_varlena;

	getTypeOutputInfo(type, &output, &is_varlena);
	return OidOutputFunctionCall(output, value);
}

/* A constant that reads back as the same value under any settings. */
char *
sql_literal(Datum value, Oid type)
{
	int guc_level = NewGUCNestLevel();
	char *text;

	override_setting("datestyle", "ISO");
	override_setting("intervalstyle", "iso_8601");
	override_setting("extra_float_digits", "3");
	text = value_text(value, type);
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

/* And for an array of times. */
char *
times_literal(const TimestampTz *times, int count)
{
	return sql_literal(PointerGetDatum(construct_array(
						   (Datum *) times, count, TIMESTAMPTZOID,
						   sizeof(TimestampTz), true, TYPALIGN_DOUBLE)),
					   TIMESTAMPTZARRAYOID);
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
	Oid equal = lookup_type_cache(type, TYPECACHE_EQ_OPR)->eq_opr;

	if (!OidIsValid(equal))
		ereport(
			ERROR, errcode(ERRCODE_UNDEFINED_FUNCTION),
			errmsg("cannot compare column \"%s\", as type %s has no equality",
				   column->name, format_type_be(type)));
	if (sql->len > 0)
		appendStringInfoString(sql, " AND ");
	generate_operator_clause(sql, left, type, equal, right, type);
}

static char *
column_of(const char *alias, const Column *column)
{
	return psprintf("%s.%s", alias, quote_identifier(column->name));
}

/*
 * SQL for: the rows with these two aliases have the same key or, in a table
 * without one, are equal.
 */
char *
key_equality(const Layout *layout, const char *left, const char *right)
{
	StringInfoData sql;

	if (layout->key_count == 0)
		return psprintf("%s OPERATOR(pg_catalog.=) %s",
						identity_of(layout, left), identity_of(layout, right));
	initStringInfo(&sql);
	for (int i = 0; i < layout->key_count; i++)
	{
		const Column *column = &layout->columns[layout->key[i]];

		append_equality(&sql, column, column_of(left, column),
						column_of(right, column));
	}
	return sql.data;
}

/* SQL for what those rows have in common, as a list to sort or group by */
char *
identity_of(const Layout *layout, const char *alias)
{
	return layout->key_count == 0
			   ? image_of(layout->identity, alias)
			   : quoted_names(layout->identity, psprintf("%s.", alias));
}

/*
 * A subquery for the rows of a SELECT, with the column COPY_NUMBER.  That is 1
 * if they have a key, and otherwise counts the equal ones.
 */
char *
numbered(const Layout *layout, const char *rows)
{
	return psprintf(
		"(SELECT *, %s AS " COPY_NUMBER " FROM (%s) r)",
		layout->key_count > 0
			? "1"
			: psprintf("pg_catalog.row_number() OVER (PARTITION BY %s)",
					   identity_of(layout, "r")),
		rows);
}

/* SQL that pairs each row of such a subquery with at most one of another */
char *
same_row(const Layout *layout, const char *left, const char *right)
{
	char *same_key = key_equality(layout, left, right);

	if (layout->key_count > 0)
		return same_key;
	return psprintf("%s AND %s." COPY_NUMBER
					" OPERATOR(pg_catalog.=) %s." COPY_NUMBER,
					same_key, left, right);
}

/*
 * The names in a jsonb object, which is the function's "argument".  It is an
 * error unless there are some, and all are of columns that the history stores.
 */
List *
json_columns(const Versioned *versioned, Datum json, const char *argument)
{
	Jsonb *object = DatumGetJsonbP(json);
	JsonbIterator *members = JsonbIteratorInit(&object->root);
	List *stored = layout_of(versioned)->names;
	List *names = NIL;
	JsonbIteratorToken token;
	JsonbValue value;

	if (!JB_ROOT_IS_OBJECT(object) || JB_ROOT_COUNT(object) == 0)
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("%s must be a JSON object with values for some columns",
					   argument));
	while ((token = JsonbIteratorNext(&members, &value, true)) != WJB_DONE)
	{
		if (token != WJB_KEY)
			continue;
		names = lappend(names,
						pnstrdup(value.val.string.val, value.val.string.len));
		if (!has_name(stored, llast(names)))
			ereport(ERROR, errcode(ERRCODE_UNDEFINED_COLUMN),
					errmsg("table \"%s\" has no column \"%s\"%s",
						   get_rel_name(versioned->table),
						   (char *) llast(names),
						   has_name(versioned->omit, llast(names))
							   ? " in its history"
							   : ""),
					errdetail("It is named in %s.", argument));
	}
	return names;
}

static const Column *
column_named(const Layout *layout, const char *name)
{
	return &layout->columns[place_of(layout, name)];
}

static char *
json_member(Datum json, const char *name, const FormData_pg_attribute *type)
{
	return psprintf("(SELECT * FROM pg_catalog.jsonb_to_record(%s) AS (%s %s))",
					sql_literal(json, JSONBOID), quote_identifier(name),
					column_type(type));
}

/* SQL for the value that a jsonb object gives one of the layout's columns */
char *
json_value(const Layout *layout, Datum json, const char *name)
{
	return json_member(json, name, &column_named(layout, name)->attribute);
}

/* The same for a comparison.  As in WHERE, it is not rounded to fit. */
char *
json_operand(const Layout *layout, Datum json, const char *name)
{
	FormData_pg_attribute type = {
		.atttypid = getBaseType(column_named(layout, name)->attribute.atttypid),
		.atttypmod = -1};

	return json_member(json, name, &type);
}

static bool
gives_value(Datum json, const char *name)
{
	JsonbValue *value = getKeyJsonValueFromContainer(
		&DatumGetJsonbP(json)->root, name, (int) strlen(name), NULL);

	return value != NULL && value->type != jbvNull;
}

/* SQL for: the row has the object's values, or nulls, in the named columns. */
char *
matches_json(const Layout *layout, const char *alias, Datum json, List *names)
{
	StringInfoData sql;
	ListCell *cell;

	initStringInfo(&sql);
	foreach(cell, names)
	{
		const Column *column = column_named(layout, lfirst(cell));

		if (gives_value(json, column->name))
			append_equality(&sql, column, column_of(alias, column),
							json_operand(layout, json, column->name));
		else
			appendStringInfo(&sql, "%s%s IS NOT DISTINCT FROM NULL",
							 sql.len > 0 ? " AND " : "",
							 column_of(alias, column));
	}
	return sql.data;
}

static bool
json_names_key(Datum json, List *key)
{
	Jsonb *object = DatumGetJsonbP(json);
	ListCell *cell;

	if (!JB_ROOT_IS_OBJECT(object) ||
		(int) JB_ROOT_COUNT(object) != list_length(key))
		return false;
	foreach(cell, key)
		if (!gives_value(json, lfirst(cell)))
			return false;
	return true;
}

/*
 * SQL for: the row has the key that a jsonb object gives.  It is an error
 * unless the object has a value for each key column, and nothing else.  In a
 * table without a key, any columns will do, and several rows may match.
 */
char *
key_matches_json(const Versioned *versioned, const char *alias, Datum json)
{
	List *names = versioned->key;

	if (names == NIL)
		names = json_columns(versioned, json, "key");
	else if (!json_names_key(json, names))
		ereport(
			ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
			errmsg(
				"key must be a JSON object with a value for each key column and no other"),
			errdetail("The key is (%s).", quoted_names(names, "")));
	return matches_json(layout_of(versioned), alias, json, names);
}

/* SQL for the key of a row, or failing one all of it, as a jsonb object */
char *
key_as_json(const Layout *layout, const char *alias)
{
	return psprintf(
		"(SELECT pg_catalog.to_jsonb(sys_key.*) FROM (SELECT %s) sys_key)",
		quoted_names(layout->identity, psprintf("%s.", alias)));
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
	char *names = quoted_names(layout->names, "");

	return psprintf(
		"SELECT CASE WHEN v." COPY_NUMBER " IS NULL THEN %s ELSE %s END, "
		"CASE WHEN v." COPY_NUMBER " IS NULL THEN '" NO_VERSION "' "
		"WHEN t." COPY_NUMBER " IS NULL THEN 'open version has no row' "
		"ELSE 'row differs from its open version' END "
		"FROM %s t FULL JOIN %s v ON %s "
		"WHERE t." COPY_NUMBER " IS DISTINCT FROM v." COPY_NUMBER " OR %s",
		key_as_json(layout, "t"), key_as_json(layout, "v"),
		numbered(layout, psprintf("SELECT %s FROM %s", names,
								  qualified_name(versioned->table))),
		numbered(layout, psprintf("SELECT %s FROM %s WHERE sys_to IS NULL",
								  names, qualified_name(versioned->history))),
		same_row(layout, "t", "v"), rows_differ(layout, "t", "v"));
}

/*
 * A query, with the same columns, for the versions that have no length or run
 * into the next of their key.  Those from before the key was chosen may have
 * none.
 */
char *
overlaps_query(const Versioned *versioned)
{
	Layout *layout = layout_of(versioned);
	char *key = quoted_names(layout->identity, "");
	char *next =
		versioned->key == NIL
			? "NULL::timestamptz"
			: psprintf("CASE WHEN num_nulls(%s) = 0 THEN lead(sys_from) "
					   "OVER (PARTITION BY %s ORDER BY sys_from) END",
					   key, key);

	return psprintf(
		"SELECT %s, CASE WHEN v.sys_from < coalesce(v.sys_to, 'infinity') "
		"THEN format('version [%%s, %%s) overlaps one from %%s', "
		"v.sys_from, v.sys_to, v.sys_from_next) "
		"ELSE format('version [%%s, %%s) has no proper period', "
		"v.sys_from, v.sys_to) END "
		"FROM (SELECT %s, sys_from, sys_to, %s AS sys_from_next FROM %s) v "
		"WHERE v.sys_from_next < coalesce(v.sys_to, 'infinity') "
		"OR (v.sys_from < coalesce(v.sys_to, 'infinity')) IS NOT TRUE",
		key_as_json(layout, "v"), key, next,
		qualified_name(versioned->history));
}
