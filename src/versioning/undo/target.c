/*
 * target.c
 *	  A target: a table of an undo, and the rows that it is to have.
 *
 * Those are described in pieces of SQL, from which the other files make their
 * queries.  Throughout, "t" is a row of the table, "p" a wanted row, and "v" a
 * version in the history.
 */
#include "postgres.h"

#include "access/genam.h"
#include "utils/lsyscache.h"
#include "utils/rls.h"
#include "utils/snapmgr.h"

#include "core/compat.h"
#include "versioning/coverage/coverage.h"
#include "versioning/undo/undo.h"

static void
require_all_rows_visible(Oid table)
{
	if (check_enable_rls(table, InvalidOid, true) == RLS_ENABLED)
		ereport(
			ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
			errmsg("row security may hide rows of table \"%s\" from undo",
				   get_rel_name(table)),
			errhint(
				"Use a role with BYPASSRLS, or ALTER TABLE ... NO FORCE ROW LEVEL SECURITY."));
}

/* Fails if a key column is among those that the table lacked at some time. */
void
require_key_at(const Versioned *versioned, List *lacked)
{
	ListCell *cell;

	foreach(cell, lacked)
		if (has_name(versioned->key, lfirst(cell)))
			ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
					errmsg("table \"%s\" had no key column \"%s\" at that time",
						   get_rel_name(versioned->table),
						   (char *) lfirst(cell)));
}

/*
 * Returns a target that is to get rows of the time "at".  The caller has locked
 * the table, and fills in the SQL.  Fails if row security applies to the user,
 * or a key column did not exist then.
 */
Target *
new_target(const Versioned *versioned, TimestampTz at)
{
	Target *target = palloc0(sizeof(Target));
	List *new_columns = columns_without_past(versioned, at);
	List *lossy_columns = columns_with_losses(versioned, at);
	Layout *layout = layout_of(versioned);

	Assert(compat_relation_is_locked(versioned->table, AccessShareLock));
	require_all_rows_visible(versioned->table);
	require_key_at(versioned, new_columns);
	target->versioned = versioned;
	target->at = at;
	target->has_unrecorded_columns =
		versioned->omit != NIL || new_columns != NIL;
	target->table = qualified_name(versioned->table);
	target->layout = layout;
	target->compared = layout_of(versioned);
	target->is_new = palloc(sizeof(bool) * layout->count);
	target->has_lost_values = palloc(sizeof(bool) * layout->count);
	for (int i = 0; i < layout->count; i++)
	{
		const Column *column = &layout->columns[i];

		target->is_new[i] = has_name(new_columns, column->name);
		target->has_lost_values[i] =
			!target->is_new[i] && has_name(lossy_columns, column->name);
		if (target->is_new[i] || column->attribute.attgenerated != '\0')
			target->compared->columns[i].ignored = true;
	}
	if (versioned->key == NIL)
	{
		layout->identity = NIL;
		for (int i = 0; i < layout->count; i++)
			if (!layout->columns[i].ignored && !target->is_new[i])
				layout->identity =
					lappend(layout->identity, list_nth(layout->names, i));
	}
	return target;
}

/* Frees the tuplestores of new_copy(). */
void
target_end(Target *target)
{
	ListCell *cell;

	foreach(cell, target->copies)
		tuplestore_end(((EphemeralNamedRelation) lfirst(cell))->reldata);
}

/* Returns the target that a table or partition belongs to, or NULL. */
Target *
target_of(List *targets, Oid relid)
{
	Oid root = partition_root(relid);
	ListCell *cell;

	foreach(cell, targets)
		if (((Target *) lfirst(cell))->versioned->table == root)
			return lfirst(cell);
	return NULL;
}

/* Returns a subquery for the versions v that meet a condition. */
char *
versions_where(const Target *target, const char *condition)
{
	return psprintf("(SELECT * FROM %s v WHERE %s)",
					qualified_name(target->versioned->history), condition);
}

/*
 * Returns an empty tuplestore that the target's queries can read.  It has the
 * layout's columns, and then the "extra" ones of one type.
 */
EphemeralNamedRelation
new_copy(Target *target, List *extra, Oid type)
{
	const Layout *layout = target->layout;
	EphemeralNamedRelation copy = palloc0(sizeof(EphemeralNamedRelationData));
	TupleDesc descriptor = row_descriptor(layout, list_length(extra));
	AttrNumber number = (AttrNumber) layout->count;
	ListCell *cell;

	foreach(cell, extra)
		TupleDescInitEntry(descriptor, ++number, lfirst(cell), type, -1, 0);
	copy->reldata = new_row_store();
	copy->md.name = psprintf("versions_%u_%d", target->versioned->table,
							 list_length(target->copies));
	copy->md.tupdesc = descriptor;
	copy->md.enrtype = ENR_NAMED_TUPLESTORE;
	target->copies = lappend(target->copies, copy);
	return copy;
}

/* Tells the planner how many rows a copy has got.  Returns its name in SQL. */
char *
finish_copy(EphemeralNamedRelation copy)
{
	copy->md.enrtuples = (double) tuplestore_tuple_count(copy->reldata);
	return copy->md.name;
}

/*
 * Copies a subquery's versions, under the active snapshot, and returns the name
 * of the copy.  The planner would take any commit for a small one, and join its
 * versions by nested loops.
 */
char *
copy_versions(Target *target, const char *versions)
{
	EphemeralNamedRelation copy =
		new_copy(target, list_make2("sys_from", "sys_to"), TIMESTAMPTZOID);

	select_into(copy->reldata,
				psprintf("SELECT %s, p.sys_from, p.sys_to FROM %s p",
						 quoted_names(target->layout->names, "p."), versions),
				NIL, GetActiveSnapshot());
	return finish_copy(copy);
}

/* SQL for: a row of the source has the key of row t. */
char *
has_key_in(const Target *target, const char *source)
{
	return psprintf("EXISTS (SELECT FROM %s p WHERE %s)", source,
					key_equality(target->layout, "t", "p"));
}

/*
 * The same for versions in the history, and one row.  Without a key, the hash
 * lets the version index find them.
 */
char *
has_version_in(const Target *target, const char *versions)
{
	Relation index;
	List *hashed;
	ListCell *cell;

	if (target->versioned->key != NIL)
		return has_key_in(target, versions);
	index = index_open(find_version_index(target->versioned), AccessShareLock);
	hashed = hashed_columns(index);
	index_close(index, NoLock);
	foreach(cell, hashed)
		if (!has_name(target->layout->identity, lfirst(cell)))
			return has_key_in(target, versions);
	return psprintf("EXISTS (SELECT FROM %s p WHERE %s AND %s = %s)", versions,
					key_equality(target->layout, "t", "p"),
					hash_of(hashed, "t."), hash_of(hashed, "p."));
}

/* SQL for: row t is to be deleted. */
char *
is_unwanted(const Target *target)
{
	return psprintf("%s AND NOT %s", target->scope,
					has_key_in(target, target->wanted));
}

/* SQL for: the wanted row p is to be inserted. */
char *
is_missing(const Target *target)
{
	return psprintf("NOT EXISTS (SELECT FROM %s t WHERE %s)", target->table,
					key_equality(target->layout, "t", "p"));
}
