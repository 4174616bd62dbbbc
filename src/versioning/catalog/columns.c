/*
 * columns.c
 *	  The columns that a history stores, and SQL and expressions over them.
 *
 * A table, its partitions and its history may each number their columns
 * differently.  They are matched by name.
 */
#include "postgres.h"

#include "access/table.h"
#include "catalog/pg_collation.h"
#include "catalog/pg_operator.h"
#include "nodes/makefuncs.h"
#include "rewrite/rewriteManip.h"
#include "utils/builtins.h"
#include "utils/jsonb.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"
#include "utils/typcache.h"

#include "core/compat.h"
#include "versioning/catalog/catalog.h"

static int
column_index(const Versioned *versioned, const Layout *layout, const char *name)
{
	for (int i = 0; i < layout->count; i++)
		if (strcmp(layout->columns[i].name, name) == 0)
			return i;
	ereport(ERROR, errcode(ERRCODE_UNDEFINED_COLUMN),
			errmsg("key column \"%s\" of table \"%s\" does not exist", name,
				   get_rel_name(versioned->table)));
}

bool
is_kept_column(const char *name)
{
	return strncmp(name, KEPT_PREFIX, strlen(KEPT_PREFIX)) == 0;
}

bool
is_period_column(const char *name)
{
	return strcmp(name, "sys_from") == 0 || strcmp(name, "sys_to") == 0;
}

/* The names of a relation's columns, in order.  It takes no lock. */
List *
column_names(Oid relid)
{
	List *names = NIL;

	for (int number = class_row(relid).relnatts; number > 0; number--)
	{
		HeapTuple tuple = SearchSysCacheCopyAttNum(relid, (AttrNumber) number);

		if (HeapTupleIsValid(tuple))
			names =
				lcons(NameStr(((Form_pg_attribute) GETSTRUCT(tuple))->attname),
					  names);
	}
	return names;
}

List *
kept_columns(Oid history)
{
	List *names = column_names(history);
	ListCell *cell;

	foreach(cell, names)
		if (!is_kept_column(lfirst(cell)))
			names = foreach_delete_current(names, cell);
	return names;
}

/*
 * The caller holds a lock on the table, its history or one of its partitions,
 * any of which keeps the columns as they are.  To lock the table here would
 * make a partition's writer deadlock with an ALTER TABLE that waits for it.
 */
Layout *
layout_of(const Versioned *versioned)
{
	Relation table = open_unlocked(versioned->table);
	TupleDesc descriptor = RelationGetDescr(table);
	Layout *layout = palloc0(sizeof(Layout));
	ListCell *cell;

	layout->columns = palloc0(sizeof(Column) * descriptor->natts);
	for (int i = 0; i < descriptor->natts; i++)
	{
		Form_pg_attribute attribute = TupleDescAttr(descriptor, i);
		Column *column = &layout->columns[layout->count];

		if (attribute->attisdropped ||
			has_name(versioned->omit, NameStr(attribute->attname)))
			continue;
		memcpy(&column->attribute, attribute, ATTRIBUTE_FIXED_PART_SIZE);
		column->name = NameStr(column->attribute.attname);
		column->ignored = has_name(versioned->ignore, column->name);
		layout->names =
			lappend(layout->names, NameStr(column->attribute.attname));
		layout->count++;
	}
	RelationClose(table);

	foreach(cell, versioned->key)
		layout->key[layout->key_count++] =
			column_index(versioned, layout, lfirst(cell));
	return layout;
}

/* Columns can drift apart only while event triggers are off. */
AttrNumber
require_column(Oid relid, const char *name, Oid type)
{
	HeapTuple tuple = SearchSysCacheAttName(relid, name);
	AttrNumber number;

	if (!HeapTupleIsValid(tuple) ||
		((Form_pg_attribute) GETSTRUCT(tuple))->atttypid != type)
		ereport(
			ERROR, errcode(ERRCODE_DATATYPE_MISMATCH),
			errmsg("table \"%s\" has no column \"%s\" of type %s",
				   get_rel_name(relid), name, format_type_be(type)),
			errhint(
				"If the column is new, call mvbt.sync_history().  Else disable versioning, give the history the columns of its table, and enable versioning again."));
	number = ((Form_pg_attribute) GETSTRUCT(tuple))->attnum;
	ReleaseSysCache(tuple);
	return number;
}

/* The number that each column of the layout has in the relation. */
AttrNumber *
layout_positions(const Layout *layout, Relation relation)
{
	AttrNumber *positions = palloc(sizeof(AttrNumber) * layout->count);

	for (int i = 0; i < layout->count; i++)
	{
		const Column *column = &layout->columns[i];

		positions[i] =
			column->attribute.attrelid == RelationGetRelid(relation)
				? column->attribute.attnum
				: require_column(RelationGetRelid(relation), column->name,
								 column->attribute.atttypid);
	}
	return positions;
}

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

/* SQL for: the row has the key that a jsonb object gives. */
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
	List *names = NIL;

	for (int i = 0; i < layout->count; i++)
		if (!layout->columns[i].ignored)
			names = lappend(names, pstrdup(layout->columns[i].name));
	return psprintf("pg_catalog.record_image_ne(ROW(%s), ROW(%s))",
					quoted_names(names, psprintf("%s.", left)),
					quoted_names(names, psprintf("%s.", right)));
}

/* SQL for the keys whose row is not their open version, and how so. */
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

typedef struct HistoryMapping
{
	Relation table;
	Oid history;
	int history_varno;
} HistoryMapping;

static Node *
history_column(const HistoryMapping *mapping, AttrNumber number, Index levels)
{
	const char *name =
		get_attname(RelationGetRelid(mapping->table), number, false);
	Form_pg_attribute attribute;

	/* Any stand-in for the value could let a row through. */
	if (number < 0 || get_attnum(mapping->history, name) == InvalidAttrNumber)
		ereport(
			ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
			errmsg("cannot apply the row policies of table \"%s\" to its past",
				   RelationGetRelationName(mapping->table)),
			errdetail(
				"A policy uses column \"%s\", which the history does not store.",
				name));

	attribute = TupleDescAttr(RelationGetDescr(mapping->table), number - 1);
	return (Node *) makeVar(
		mapping->history_varno,
		require_column(mapping->history, name, attribute->atttypid),
		attribute->atttypid, attribute->atttypmod, attribute->attcollation,
		levels);
}

static Node *
map_variable(Var *variable, replace_rte_variables_context *context)
{
	const HistoryMapping *mapping = context->callback_arg;
	TupleDesc descriptor = RelationGetDescr(mapping->table);
	RowExpr *row;

	if (variable->varattno != InvalidAttrNumber)
		return history_column(mapping, variable->varattno,
							  variable->varlevelsup);

	row = makeNode(RowExpr);
	row->row_typeid = variable->vartype;
	row->row_format = COERCE_IMPLICIT_CAST;
	row->location = -1;
	for (int i = 0; i < descriptor->natts; i++)
		row->args = lappend(
			row->args, TupleDescAttr(descriptor, i)->attisdropped
						   ? (Node *) makeNullConst(INT4OID, -1, InvalidOid)
						   : history_column(mapping, (AttrNumber) (i + 1),
											variable->varlevelsup));
	return (Node *) row;
}

/* An expression over a row of the table, as one over a row of its history. */
Node *
map_to_history(Node *expression, int varno, Relation table, Oid history,
			   int history_varno)
{
	HistoryMapping mapping = {table, history, history_varno};
	bool has_sublinks = false;

	return replace_rte_variables(expression, varno, 0, map_variable, &mapping,
								 &has_sublinks);
}
