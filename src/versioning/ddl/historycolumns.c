/*
 * historycolumns.c
 *	  Adding, dropping and renaming a history's columns as its table's were.
 *
 * All of this runs when the table has been altered and the history has not.  A
 * change of type is left to convert.c, and the old values of a dropped column
 * to kept.c.
 */
#include "postgres.h"

#include "access/table.h"
#include "optimizer/optimizer.h"
#include "rewrite/rewriteHandler.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/ruleutils.h"

#include "core/compat.h"
#include "versioning/coverage/coverage.h"
#include "versioning/ddl/internal.h"
#include "versioning/history/history.h"
#include "versioning/mirror/mirror.h"
#include "versioning/read/read.h"
#include "versioning/xact/xact.h"

static void
history_context(void *history)
{
	errcontext("making the same change to the history, \"%s\"",
			   (char *) history);
}

/*
 * Did the subcommands drop the column?  It can go by name, or by cascade with
 * one that it is computed from.
 */
bool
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

/* The history's columns that stand for none of the table's any longer. */
static List *
dropped_columns(const Versioned *versioned, List *commands)
{
	List *names = column_names(versioned->history);
	ListCell *cell;

	foreach(cell, names)
		if (is_period_column(lfirst(cell)) || is_kept_column(lfirst(cell)) ||
			!was_dropped(versioned->table, commands, lfirst(cell)))
			names = foreach_delete_current(names, cell);
	return names;
}

static void
keep_dropped_columns(const Versioned *versioned, List *commands)
{
	List *names = dropped_columns(versioned, commands);
	ListCell *cell;

	foreach(cell, names)
	{
		note_dropped_column(versioned, lfirst(cell));
		keep_dropped_column(versioned, lfirst(cell));
	}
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
		value = sql_literal(missing, column->attribute.atttypid);
	else if ((expression = build_column_default(leaf, number)) != NULL &&
			 is_replaced_whole(versioned->table) &&
			 !contain_volatile_functions(expression))
		value = deparse_expression(expression, NIL, false, false);
	table_close(leaf, NoLock);
	return value;
}

/*
 * Gives the history the columns that it lacks.  If they "are_new", right after
 * ALTER TABLE, they get the value that the table's rows got.
 */
static void
add_columns(const Versioned *versioned, bool are_new)
{
	Layout *layout = layout_of(versioned);
	char *history = qualified_name(versioned->history);

	for (int i = 0; i < layout->count; i++)
	{
		const Column *column = &layout->columns[i];
		char *value;

		if (get_attnum(versioned->history, column->name) != InvalidAttrNumber)
			continue;
		value = are_new ? initial_value(versioned, column) : NULL;
		run_as_caller(psprintf("ALTER TABLE %s ADD %s DEFAULT %s", history,
							   column_definition(&column->attribute),
							   value ? value : "NULL"));
		run_privileged("ALTER TABLE %s ALTER %s DROP DEFAULT", history,
					   quote_identifier(column->name));
		note_new_column(versioned, column->name, DT_NOEND);
		if (are_new && compat_is_virtual(&column->attribute))
			record_rows_at_commit(PENDING_ROWS_REPLACED, versioned,
								  versioned->table, NULL);
	}
}

/*
 * Gives the history the columns that it lacks, with null in all versions.  The
 * caller must see that the whole table is recorded, and so their values.
 */
void
add_missing_columns(const Versioned *versioned)
{
	add_columns(versioned, false);
}

/*
 * Follows the columns that came or went without our event triggers, and if
 * there are any, locks the table in ACCESS EXCLUSIVE mode.  Fails if both
 * happened: one may have been renamed, and only the owner knows.
 */
void
catch_up_with_columns(Versioned *versioned)
{
	List *dropped = dropped_columns(versioned, NIL);
	List *added = layout_of(versioned)->names;
	ListCell *cell;

	foreach(cell, added)
		if (get_attnum(versioned->history, lfirst(cell)) != InvalidAttrNumber)
			added = foreach_delete_current(added, cell);
	if (dropped == NIL && added == NIL)
		return;
	if (dropped != NIL && added != NIL)
		ereport(
			ERROR, errcode(ERRCODE_DATATYPE_MISMATCH),
			errmsg(
				"table \"%s\" has the columns (%s) where its history has (%s)",
				get_rel_name(versioned->table), quoted_names(added, ""),
				quoted_names(dropped, "")),
			errhint(
				"Disable versioning, give the history the columns of its table, and enable versioning again."));

	LockRelationOid(versioned->table, AccessExclusiveLock);
	stub_out_readers(versioned);
	if (versioned->key == NIL)
		drop_version_index(versioned);
	keep_dropped_columns(versioned, NIL);
	add_missing_columns(versioned);
	provide_version_index(versioned);
	define_readers(versioned);
}

/* Conversions come first, since they may use a column that goes. */
static void
alter_history(const Versioned *versioned, List *commands)
{
	ErrorContextCallback context = {error_context_stack, history_context,
									get_rel_name(versioned->history)};
	Oid file = history_file(versioned->history);

	error_context_stack = &context;
	convert_columns(versioned, commands);
	keep_dropped_columns(versioned, commands);
	add_columns(versioned, true);
	note_rewrite(versioned->history, file);
	error_context_stack = context.previous;
}

/* A mirror might fail on the converted values.  It is made again afterwards. */
static void
drop_mirrors_of_columns(const Versioned *versioned, List *commands)
{
	List *names = column_names(versioned->history);
	Oid table = versioned->table;
	ListCell *cell;

	foreach(cell, names)
	{
		const char *name = lfirst(cell);

		if (is_period_column(name) || is_kept_column(name))
			continue;
		if (was_dropped(table, commands, name) ||
			(command_on(commands, AT_AlterColumnType, name) != NULL &&
			 (is_replaced_whole(table) ||
			  get_atttype(table, get_attnum(table, name)) !=
				  get_atttype(versioned->history,
							  get_attnum(versioned->history, name)))))
			drop_mirrors_on(versioned, name);
	}
}

/* Do the subcommands drop or retype a column that the version index may use? */
static bool
changes_identity(const Versioned *versioned, List *commands)
{
	List *names = versioned->key != NIL ? versioned->key
										: column_names(versioned->history);
	ListCell *cell;

	foreach(cell, names)
		if (!is_period_column(lfirst(cell)) && !is_kept_column(lfirst(cell)) &&
			(was_dropped(versioned->table, commands, lfirst(cell)) ||
			 command_on(commands, AT_AlterColumnType, lfirst(cell)) != NULL))
			return true;
	return false;
}

/*
 * Makes the history, the readers and the settings follow an ALTER TABLE whose
 * subcommands added, dropped or retyped columns, or fails if they can't.  The
 * readers were stubbed out before the command, which holds ACCESS EXCLUSIVE on
 * the table.  This takes the same on the history.
 */
void
follow_columns(Versioned *versioned, List *commands)
{
	Oid table = versioned->table;
	const PendingOp *op = last_key_op(table);
	bool awaits_key = op != NULL && op->kind == PENDING_KEY_LOST;
	bool renews_index = !awaits_key && changes_identity(versioned, commands);

	require_same_owner(versioned);
	lock_with_partitions(versioned->history, AccessExclusiveLock);
	if (renews_index && versioned->key != NIL)
		drop_keyed_readers(versioned);
	if (renews_index)
		drop_version_index(versioned);
	drop_mirrors_of_columns(versioned, commands);
	versioned->ignore = without_dropped(versioned->ignore, table, commands);
	versioned->omit = without_dropped(versioned->omit, table, commands);
	require_valid_columns(versioned);
	alter_history(versioned, commands);
	if (renews_index)
	{
		require_no_overlap(versioned);
		provide_version_index(versioned);
	}
	define_readers(versioned);
	create_versioning_trigger(versioned);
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

/* The same after RENAME COLUMN, for which the readers need no stubs. */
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
	rename_column_facts(versioned->history, from, to);
	if (is_key)
		drop_keyed_readers(versioned);
	define_readers(versioned);
	create_versioning_trigger(versioned);
	if (!is_key && !is_omitted)
		fill_replacement(versioned, to);
}
