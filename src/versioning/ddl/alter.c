/*
 * alter.c
 *	  Making a history and its readers follow ALTER TABLE.
 *
 * All of this runs when the table has been altered and the history has not.
 */
#include "postgres.h"

#include "access/table.h"
#include "catalog/pg_inherits.h"
#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "optimizer/optimizer.h"
#include "parser/parse_expr.h"
#include "parser/parse_relation.h"
#include "rewrite/rewriteHandler.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/ruleutils.h"

#include "core/compat.h"
#include "versioning/commit/commit.h"
#include "versioning/ddl/ddl.h"
#include "versioning/read/read.h"
#include "versioning/rights/rights.h"

static void
history_context(void *history)
{
	errcontext("making the same change to the history, \"%s\"",
			   (char *) history);
}

/* The subcommand of that type on the column, or NULL. */
static AlterTableCmd *
command_on(List *commands, AlterTableType type, const char *column)
{
	ListCell *cell;

	foreach(cell, commands)
	{
		AlterTableCmd *command = lfirst(cell);

		if (command->subtype == type && strcmp(command->name, column) == 0)
			return command;
	}
	return NULL;
}

/* A column can go by name, or by cascade with one that it is computed from. */
static bool
was_dropped(Oid table, List *commands, const char *column)
{
	return get_attnum(table, column) == InvalidAttrNumber ||
		   command_on(commands, AT_DropColumn, column) != NULL;
}

static List *
without_dropped(List *names, Oid table, List *commands)
{
	ListCell *cell;

	foreach(cell, names)
		if (was_dropped(table, commands, lfirst(cell)))
			names = foreach_delete_current(names, cell);
	return names;
}

static void
append_action(StringInfo actions, const char *action)
{
	appendStringInfo(actions, "%s%s", actions->len > 0 ? ", " : "", action);
}

static void
append_drops(StringInfo actions, const Versioned *versioned, Relation history,
			 List *commands)
{
	for (int i = 0; i < RelationGetNumberOfAttributes(history); i++)
	{
		Form_pg_attribute column = TupleDescAttr(RelationGetDescr(history), i);
		const char *name = NameStr(column->attname);
		AlterTableCmd *command = command_on(commands, AT_DropColumn, name);

		if (!column->attisdropped && strcmp(name, "sys_from") != 0 &&
			strcmp(name, "sys_to") != 0 &&
			was_dropped(versioned->table, commands, name))
			append_action(actions,
						  psprintf("DROP %s %s", quote_identifier(name),
								   command && command->behavior == DROP_RESTRICT
									   ? "RESTRICT"
									   : "CASCADE"));
	}
}

/* The USING clause of a change of type, for the history. */
static char *
using_clause(const Versioned *versioned, Relation history,
			 const AlterTableCmd *command)
{
	Node *expression = castNode(ColumnDef, command->def)->raw_default;
	ParseState *state;

	if (expression == NULL)
		return pstrdup("");
	state = make_parsestate(NULL);
	addNSItemToQuery(state,
					 addRangeTableEntryForRelation(
						 state, history, AccessShareLock,
						 makeAlias(get_rel_name(versioned->table), NIL), false,
						 true),
					 false, true, true);
	expression = transformExpr(state, copyObject(expression),
							   EXPR_KIND_ALTER_COL_TRANSFORM);
	if (contain_volatile_functions(expression))
		ereport(
			ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
			errmsg(
				"cannot convert column \"%s\" of a versioned table with a volatile expression",
				command->name),
			errdetail("Its past values would be lost."),
			errhint("Add a new column, and fill it with UPDATE."));
	return psprintf(
		" USING %s",
		deparse_expression(expression,
						   deparse_context_for(RelationGetRelationName(history),
											   RelationGetRelid(history)),
						   false, false));
}

/*
 * The value that the existing rows got for a new column, as SQL, where that is
 * one value; else NULL.  The past gets it too, and no row gets a version.
 */
static char *
initial_value(const Versioned *versioned, const Column *column)
{
	List *leaves = leaf_tables(versioned->table, NoLock);
	Relation leaf;
	AttrNumber number;
	char *value = NULL;
	Node *expression;
	Datum missing;
	bool is_null;

	if (leaves == NIL || column->attribute.attgenerated != '\0' ||
		column->attribute.attidentity != '\0')
		return NULL;
	leaf = table_open(linitial_oid(leaves), AccessShareLock);
	number = get_attnum(RelationGetRelid(leaf), column->name);
	missing = getmissingattr(RelationGetDescr(leaf), number, &is_null);
	if (!is_null)
		value = literal(missing, column->attribute.atttypid);
	else if ((expression = build_column_default(leaf, number)) != NULL &&
			 is_replaced_whole(versioned->table) &&
			 !contain_volatile_functions(expression))
		value = deparse_expression(expression, NIL, false, false);
	table_close(leaf, NoLock);
	return value;
}

/* One ALTER TABLE for the history, and one to drop its defaults again. */
static void
plan_actions(const Versioned *versioned, List *commands, StringInfo actions,
			 StringInfo afterwards)
{
	Layout *layout = layout_of(versioned);
	Relation history = table_open(versioned->history, AccessExclusiveLock);

	append_drops(actions, versioned, history, commands);
	for (int i = 0; i < layout->count; i++)
	{
		const Column *column = &layout->columns[i];
		const char *name = quote_identifier(column->name);
		AlterTableCmd *retype =
			command_on(commands, AT_AlterColumnType, column->name);

		if (get_attnum(versioned->history, column->name) == InvalidAttrNumber ||
			was_dropped(versioned->table, commands, column->name))
		{
			char *value = initial_value(versioned, column);

			append_action(actions,
						  psprintf("ADD %s DEFAULT %s",
								   column_definition(&column->attribute),
								   value ? value : "NULL"));
			append_action(afterwards, psprintf("ALTER %s DROP DEFAULT", name));
			if (compat_is_virtual(&column->attribute))
				mark_rows(MARK_REPLACED, versioned, versioned->table, NULL);
		}
		else if (retype != NULL)
			append_action(actions,
						  psprintf("ALTER %s TYPE %s%s%s", name,
								   column_type(&column->attribute),
								   column_collation(&column->attribute),
								   using_clause(versioned, history, retype)));
	}
	table_close(history, NoLock);
}

/* The same conversions run as the same user under the same settings. */
static void
alter_history(const Versioned *versioned, List *commands)
{
	ErrorContextCallback context = {error_context_stack, history_context,
									get_rel_name(versioned->history)};
	StringInfoData actions[2];

	error_context_stack = &context;
	initStringInfo(&actions[0]);
	initStringInfo(&actions[1]);
	plan_actions(versioned, commands, &actions[0], &actions[1]);
	for (int i = 0; i < 2; i++)
		if (actions[i].len > 0)
			run_as_caller(psprintf("ALTER TABLE %s %s",
								   qualified_name(versioned->history),
								   actions[i].data));
	error_context_stack = context.previous;
}

/* These two return the key's columns, so they can't just be replaced. */
static void
drop_keyed_readers(Versioned *versioned)
{
	drop_switch(versioned);
	drop_reader(versioned, READER_CHANGES);
	drop_reader(versioned, READER_DIFF);
}

/* The readers were made hollow before the command. */
void
follow_columns(Versioned *versioned, List *commands)
{
	Oid table = versioned->table;
	bool key_is_retyped = false;
	ListCell *cell;

	require_same_owner(versioned);
	foreach(cell, versioned->key)
	{
		if (was_dropped(table, commands, lfirst(cell)))
			ereport(
				ERROR, errcode(ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST),
				errmsg(
					"cannot drop key column \"%s\" of versioned table \"%s\"",
					(char *) lfirst(cell), get_rel_name(table)),
				errdetail("The key ties the versions of a row together."));
		key_is_retyped |=
			command_on(commands, AT_AlterColumnType, lfirst(cell)) != NULL;
	}
	versioned->ignore = without_dropped(versioned->ignore, table, commands);
	versioned->omit = without_dropped(versioned->omit, table, commands);
	require_valid_columns(versioned);

	if (key_is_retyped)
	{
		drop_keyed_readers(versioned);
		drop_version_index(versioned);
	}
	alter_history(versioned, commands);
	if (key_is_retyped)
	{
		require_no_overlap(versioned);
		provide_version_index(versioned);
	}
	define_readers(versioned);
	create_switch(versioned);
}

static bool
rename_in(List *names, const char *from, const char *to)
{
	ListCell *cell;

	foreach(cell, names)
		if (strcmp(lfirst(cell), from) == 0)
		{
			lfirst(cell) = pstrdup(to);
			return true;
		}
	return false;
}

void
follow_column_rename(Versioned *versioned, const char *from, const char *to)
{
	bool is_key = rename_in(versioned->key, from, to);
	bool is_omitted = rename_in(versioned->omit, from, to);

	rename_in(versioned->ignore, from, to);
	require_valid_columns(versioned);
	if (!is_omitted)
		run_privileged("ALTER TABLE %s RENAME %s TO %s",
					   qualified_name(versioned->history),
					   quote_identifier(from), quote_identifier(to));
	if (is_key)
		drop_keyed_readers(versioned);
	define_readers(versioned);
	create_switch(versioned);
}

/* A history that was given a name of its own keeps it. */
void
follow_rename(Versioned *versioned, const char *old_name)
{
	FormData_pg_class history = class_row(versioned->history);

	if (strcmp(NameStr(history.relname),
			   derived_name(old_name, "history", 0)) == 0)
		run_privileged("ALTER TABLE %s RENAME TO %s",
					   qualified_name(versioned->history),
					   quote_identifier(free_relation_name(
						   get_rel_name(versioned->table), "history",
						   history.relnamespace)));
	rename_readers(versioned);
}

static void
alter_history_parts(Oid history, const char *action)
{
	List *parts = find_all_inheritors(history, AccessExclusiveLock, NULL);
	ListCell *cell;

	foreach(cell, parts)
		run_privileged("ALTER TABLE %s %s", qualified_name(lfirst_oid(cell)),
					   action);
}

/* A history that was put in another schema stays there. */
void
follow_move(Versioned *versioned)
{
	Oid old_schema = get_func_namespace(versioned->readers[READER_AS_OF]);
	char *action =
		psprintf("SET SCHEMA %s", quote_identifier(get_namespace_name(
									  get_rel_namespace(versioned->table))));

	if (get_rel_namespace(versioned->history) == old_schema)
		alter_history_parts(versioned->history, action);
	alter_readers(versioned, action);
}

void
follow_owner(Versioned *versioned)
{
	char *action = psprintf("OWNER TO %s",
							quote_identifier(GetUserNameFromId(
								class_row(versioned->table).relowner, false)));

	require_owner(versioned->history);
	if (readers_belong_to(versioned, class_row(versioned->history).relowner))
	{
		alter_history_parts(versioned->history, action);
		alter_readers(versioned, action);
	}
	require_same_owner(versioned);
	mirror_grants(versioned);
}
