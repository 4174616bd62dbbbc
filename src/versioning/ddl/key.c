/*
 * key.c
 *	  Giving a versioned table another key, or none.
 *
 * The usual way to widen a key is to add a column, fill it, and move the
 * primary key there.  The past has no values in that column, so they are filled
 * in from the old key, and each row keeps its past.
 *
 * A migration may drop the old key some commands before it adds the new.  In
 * between the table counts as having none, and its commit would be refused.  It
 * is locked all the while, so that nothing has to be recorded then.
 */
#include "postgres.h"

#include "access/xact.h"
#include "parser/parse_coerce.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/syscache.h"

#include "core/compat.h"
#include "versioning/coverage/coverage.h"
#include "versioning/ddl/internal.h"
#include "versioning/history/history.h"
#include "versioning/read/read.h"
#include "versioning/xact/xact.h"

/*
 * Drops the two readers that return the key's columns, since CREATE OR REPLACE
 * can't change a result type.  The versioning trigger depends on them, and goes
 * too.  The caller makes them all anew.
 */
void
drop_keyed_readers(Versioned *versioned)
{
	drop_versioning_trigger(versioned);
	drop_reader(versioned, READER_CHANGES);
	drop_reader(versioned, READER_DIFF);
}

/*
 * The key that the table has lost in this transaction, as the history names it
 */
static List *
lost_key(const Versioned *versioned)
{
	const PendingOp *op = last_key_op(versioned->table);
	List *names = NIL;
	ListCell *cell;

	foreach(cell, op != NULL ? op->lost_key : NIL)
		names =
			lappend(names, get_attname(versioned->history,
									   (AttrNumber) lfirst_int(cell), false));
	return names;
}

static List *
names_not_in(List *names, List *others)
{
	List *rest = NIL;
	ListCell *cell;

	foreach(cell, names)
		if (!has_name(others, lfirst(cell)))
			rest = lappend(rest, lfirst(cell));
	return rest;
}

/*
 * A subquery for the present rows with both keys.  Unlike the open versions,
 * the table has this transaction's changes, but it may have dropped the old
 * key.
 */
static char *
rows_with_keys(const Versioned *versioned, List *old_key, List *added)
{
	char *columns = quoted_names(list_concat_copy(old_key, added), "");

	if (names_not_in(old_key, column_names(versioned->table)) == NIL)
		return psprintf("(SELECT %s FROM %s)", columns,
						qualified_name(versioned->table));
	return psprintf("(SELECT %s FROM %s WHERE sys_to IS NULL)", columns,
					qualified_name(versioned->history));
}

/* SQL for one of the history's columns in the type of another, or NULL. */
static char *
cast_column(Oid history, const char *from, const char *to)
{
	Form_pg_attribute target =
		(Form_pg_attribute) GETSTRUCT(SearchSysCacheCopyAttName(history, to));
	Oid type = get_atttype(history, get_attnum(history, from));

	if (!can_coerce_type(1, &type, &target->atttypid, COERCION_ASSIGNMENT))
		return NULL;
	return psprintf("%s::%s", quote_identifier(from), column_type(target));
}

/* Was the column added after versioning began? */
bool
is_late_column(Oid history, const char *name)
{
	return get_attnum(history, name) > get_attnum(history, "sys_to");
}

/*
 * If the new column is a copy of the old in every row, makes it so in the past,
 * and returns true.  That overwrites only nulls, and the one default that it
 * may have been added with.
 */
bool
fill_by_copy(const Versioned *versioned, const char *rows, const char *from,
			 const char *to)
{
	Oid owner = history_owner(versioned);
	const char *column = quote_identifier(to);
	char *copy = cast_column(versioned->history, from, to);
	char *history = qualified_name(versioned->history);
	const char *has_default = "false";
	char *differs;

	if (copy == NULL)
		return false;
	differs = psprintf("record_image_ne(ROW(%s), ROW(%s))", copy, column);
	if (first_text_as(owner, psprintf("SELECT 1 FROM %s r WHERE %s LIMIT 1",
									  rows, differs)) != NULL)
		return false;
	if (is_late_column(versioned->history, to))
		has_default =
			psprintf("EXISTS %s AND 1 = (SELECT count(DISTINCT %s) FROM %s v "
					 "WHERE %s AND num_nulls(%s) = 0)",
					 rows, image_of(list_make1((char *) to), "v"), history,
					 differs, column);
	write_history(versioned, owner,
				  psprintf("UPDATE %s SET %s = %s WHERE %s AND "
						   "(num_nulls(%s) = 1 OR %s)",
						   history, column, copy, differs, column,
						   has_default));
	return true;
}

/*
 * Gives the versions that lack a value the first that their old key got.  Rows
 * that were gone by then stay without.
 */
static void
fill_by_old_key(const Versioned *versioned, const char *rows, List *old_key,
				const char *name)
{
	char *history = qualified_name(versioned->history);
	const char *column = quote_identifier(name);
	char *identity = image_of(old_key, "v");

	write_history(
		versioned, history_owner(versioned),
		psprintf(
			"UPDATE %s v SET %s = m.value FROM (SELECT DISTINCT ON (1) * "
			"FROM (SELECT %s, %s, sys_from FROM %s v UNION ALL "
			"SELECT %s, %s, 'infinity' FROM %s v) known (old, value, since) "
			"WHERE num_nulls(value) = 0 ORDER BY 1, 3) m "
			"WHERE m.old = %s AND num_nulls(v.%s) = 1",
			history, column, identity, column, history, identity, column, rows,
			identity, column));
}

/* Fills in the past of the columns that have joined the key. */
static void
fill_key(const Versioned *versioned, List *old_key)
{
	List *added = names_not_in(versioned->key, old_key);
	List *gone = names_not_in(old_key, versioned->key);
	char *rows = rows_with_keys(versioned, old_key, added);
	ListCell *cell;

	foreach(cell, added)
	{
		const char *name = lfirst(cell);

		if (list_length(gone) != list_length(added) ||
			!fill_by_copy(versioned, rows,
						  list_nth(gone, foreach_current_index(cell)), name))
		{
			if (!is_late_column(versioned->history, name))
				continue;
			fill_by_old_key(versioned, rows, old_key, name);
		}
		if (first_text_as(
				history_owner(versioned),
				psprintf("SELECT 1 FROM %s WHERE num_nulls(%s) = 1 LIMIT 1",
						 qualified_name(versioned->history),
						 quote_identifier(name))) == NULL)
			note_filled_column(versioned, name);
	}

	/* Older snapshots would find no versions by the new key. */
	if (added != NIL)
		note_rewrite(versioned->history, InvalidOid);
}

/*
 * Stores another key in the settings, and makes the readers for it.  While the
 * history's columns are yet to follow the table's, those must be "stubs".
 */
static void
store_key(Versioned *versioned, List *key, bool stubs)
{
	int64 fingerprint;

	refuse_while_backfilling(versioned, "change the key");
	require_same_owner(versioned);
	note_fingerprint_change(versioned, command_start());
	fingerprint = table_fingerprint(versioned->table).sum;
	lock_with_partitions(versioned->history, AccessExclusiveLock);
	drop_version_index(versioned);
	drop_keyed_readers(versioned);
	versioned->key = key;
	if (stubs)
		stub_out_readers(versioned);
	else
		define_readers(versioned);
	create_versioning_trigger(versioned);
	note_new_settings(versioned, fingerprint);
	forget_erased_keys(versioned->history);
}

/*
 * Gives a table another key, or with NIL none.  It fails if a key would have
 * had two versions at once.  The caller holds ACCESS EXCLUSIVE on the table.
 */
void
change_key(Versioned *versioned, List *key)
{
	List *old_key =
		versioned->key != NIL ? versioned->key : lost_key(versioned);
	Versioned changed = *versioned;

	Assert(compat_relation_is_locked(versioned->table, AccessExclusiveLock));
	changed.key = key;
	require_valid_columns(&changed);
	store_key(versioned, key, false);
	if (old_key != NIL)
		fill_key(versioned, old_key);
	require_no_overlap(versioned);
	provide_version_index(versioned);
	add_pending_op(PENDING_KEY_CHOSEN, versioned->table, versioned->history);
	record_rows_at_commit(PENDING_ROWS_REPLACED, versioned, versioned->table,
						  NULL);
	log_action(versioned, "change the key of");
}

/*
 * Notes if an ALTER TABLE has taken a column, the NOT NULL or the unique index
 * from the key.  It comes before the history's columns follow.
 */
void
follow_lost_key(Versioned *versioned, List *commands)
{
	bool has_columns = true;
	List *numbers = NIL;
	MemoryContext caller;
	ListCell *cell;

	foreach(cell, versioned->key)
	{
		has_columns &= !was_dropped(versioned->table, commands, lfirst(cell));
		numbers =
			lappend_int(numbers, get_attnum(versioned->history, lfirst(cell)));
	}
	if (versioned->key == NIL ||
		(has_columns &&
		 key_is_unique(versioned->table, versioned->key, InvalidOid)))
		return;
	store_key(versioned, NIL, changes_columns(commands));
	caller = MemoryContextSwitchTo(TopTransactionContext);
	add_pending_op(PENDING_KEY_LOST, versioned->table, versioned->history)
		->lost_key = list_copy(numbers);
	MemoryContextSwitchTo(caller);
}

/* Has this transaction given the table its primary key? */
static bool
has_new_primary_key(Oid table)
{
	ListCell *cell;

	foreach(cell, index_rows(table, NULL))
	{
		HeapTuple row = lfirst(cell);

		if (((Form_pg_index) GETSTRUCT(row))->indisprimary)
			return TransactionIdIsCurrentTransactionId(
				HeapTupleHeaderGetXmin(row->t_data));
	}
	return false;
}

static void
take_primary_key(void *table)
{
	Oid relid = *(Oid *) table;
	List *key = primary_key_names(relid);

	change_key(versioned_table(relid), key);
	ereport(NOTICE, errmsg("versioned table \"%s\" now has the key (%s)",
						   get_rel_name(relid), quoted_names(key, "")));
}

/*
 * After an ALTER TABLE, makes the primary key that of a table which has none.
 * If the table has lost none either, a past that does not fit is no error.
 */
void
follow_new_key(Versioned *versioned)
{
	Oid table = versioned->table;
	const PendingOp *op = last_key_op(table);
	ErrorData *error = NULL;

	if (versioned->key != NIL ||
		!compat_relation_is_locked(table, AccessExclusiveLock) ||
		primary_key_names(table) == NIL)
		return;
	if (op != NULL && op->kind == PENDING_KEY_LOST)
		take_primary_key(&table);
	else if (op == NULL && !is_restoring() && has_new_primary_key(table))
		error = try_work(take_primary_key, &table);
	if (error != NULL)
		ereport(
			NOTICE,
			errmsg("table \"%s\" is still versioned without a key",
				   get_rel_name(table)),
			errdetail("Its primary key does not serve: %s.", error->message));
	*versioned = *versioned_table(table);
}

/* Fails if a table has lost its key in this transaction, and got no other. */
void
require_keys(void)
{
	List *ops = pending_work().ops;
	ListCell *cell;

	foreach(cell, ops)
	{
		const PendingOp *op = lfirst(cell);
		Versioned *versioned;

		if (op->kind != PENDING_KEY_LOST || op != last_key_op(op->table) ||
			(versioned = versioned_table(op->table)) == NULL ||
			versioned->key != NIL)
			continue;
		if (names_not_in(lost_key(versioned), column_names(op->table)) == NIL)
			refuse_key(op->table, lost_key(versioned));
		ereport(ERROR, errcode(ERRCODE_DEPENDENT_OBJECTS_STILL_EXIST),
				errmsg("cannot drop a key column of versioned table \"%s\"",
					   get_rel_name(op->table)),
				errdetail("The key ties the versions of a row together."),
				errhint(OTHER_KEY_HINT));
	}
}
