/*
 * columns.c
 *	  The columns that a history stores.
 *
 * A history has the columns of its table, bar the omitted ones, and sys_from
 * and sys_to.  It may also have kept columns, with the old values of columns
 * that were dropped or converted.  A table, its partitions and its history may
 * each number their columns differently, so they are matched by name.
 */
#include "postgres.h"

#include "nodes/makefuncs.h"
#include "rewrite/rewriteManip.h"
#include "utils/builtins.h"
#include "utils/jsonb.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

#include "core/compat.h"
#include "versioning/catalog/catalog.h"

/* Whether a history's column keeps the values of a former column. */
bool
is_kept_column(const char *name)
{
	return strncmp(name, KEPT_PREFIX, strlen(KEPT_PREFIX)) == 0;
}

/* Whether a history's column says when a version begins or ends. */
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

/* The names of a history's kept columns. */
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

/*
 * The columns of the table that its history stores.
 *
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
	layout->identity =
		versioned->key != NIL ? versioned->key : compared_columns(layout);
	return layout;
}

/* The place of a column, which it must have, in a layout */
int
place_of(const Layout *layout, const char *name)
{
	int place = 0;

	Assert(has_name(layout->names, name));
	while (strcmp(layout->columns[place].name, name) != 0)
		place++;
	return place;
}

/* Describes the layout's columns, with room for so many more after them. */
TupleDesc
row_descriptor(const Layout *layout, int extra)
{
	TupleDesc descriptor = CreateTemplateTupleDesc(layout->count + extra);

	for (int i = 0; i < layout->count; i++)
	{
		const Column *column = &layout->columns[i];
		AttrNumber number = (AttrNumber) (i + 1);

		TupleDescInitEntry(descriptor, number, column->name,
						   column->attribute.atttypid,
						   column->attribute.atttypmod, 0);
		TupleDescInitEntryCollation(descriptor, number,
									column->attribute.attcollation);
	}
	return descriptor;
}

/* The names of the columns in which a change makes a new version. */
List *
compared_columns(const Layout *layout)
{
	List *names = NIL;

	for (int i = 0; i < layout->count; i++)
		if (!layout->columns[i].ignored)
			names = lappend(names, pstrdup(layout->columns[i].name));
	return names;
}

/*
 * The number of a column, which must exist and have that type.  A history's
 * columns can differ from its table's only after DDL without event triggers.
 */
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

/*
 * The number that each column of the layout has in the table, the history, or a
 * partition of either.
 */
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

/*
 * A copy of an expression over the table, at range table index "varno", that
 * reads its history at "history_varno" instead.  It is an error if the history
 * does not store a column that the expression uses.
 */
Node *
map_to_history(Node *expression, int varno, Relation table, Oid history,
			   int history_varno)
{
	HistoryMapping mapping = {table, history, history_varno};
	bool has_sublinks = false;

	return replace_rte_variables(expression, varno, 0, map_variable, &mapping,
								 &has_sublinks);
}
