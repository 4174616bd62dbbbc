/*
 * kept.c
 *	  Kept columns: the old values of columns that were dropped or converted.
 *
 * They stay in the history, in a column named sys_kept_<number>_<name> that new
 * versions leave null and that only the owner may read.  mvbt.erase_column()
 * alone removes them.  A copy that takes a dropped column's place inherits
 * them.
 */
#include "postgres.h"

#include "catalog/objectaddress.h"
#include "catalog/pg_collation.h"
#include "catalog/pg_depend.h"
#include "miscadmin.h"
#include "storage/lmgr.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"

#include "core/compat.h"
#include "versioning/coverage/coverage.h"
#include "versioning/ddl/internal.h"
#include "versioning/history/history.h"
#include "versioning/read/read.h"
#include "versioning/rights/rights.h"
#include "versioning/xact/xact.h"

/* A name that is too long ends in a hash, so it still tells of one column. */
static char *
kept_name(int number, const char *column)
{
	char *name = psprintf(KEPT_PREFIX "%d_%s", number, column);

	return strlen(name) < NAMEDATALEN ? name : derived_name(name, "", 0);
}

/* Returns an unused name for a kept column with the old values of "column". */
char *
choose_kept_name(Oid history, const char *column)
{
	int number = 1;

	while (get_attnum(history, kept_name(number, column)) != InvalidAttrNumber)
		number++;
	return kept_name(number, column);
}

/*
 * Turns the history's column into a kept one, since the table has dropped it.
 * This reads and writes no version.  The caller has stubbed out the readers.
 */
void
keep_dropped_column(const Versioned *versioned, const char *name)
{
	Oid history = versioned->history;
	char *kept = choose_kept_name(history, name);
	FormData_pg_attribute column = {0};
	Oid type;

	get_atttypetypmodcoll(history, get_attnum(history, name), &type,
						  &column.atttypmod, &column.attcollation);
	run_privileged("ALTER TABLE %s RENAME %s TO %s", qualified_name(history),
				   quote_identifier(name), quote_identifier(kept));

	/* A domain might not allow the nulls of later versions. */
	column.atttypid = getBaseTypeAndTypmod(type, &column.atttypmod);
	if (column.atttypid != type)
		run_as_caller(psprintf("ALTER TABLE %s ALTER %s TYPE %s%s",
							   qualified_name(history), quote_identifier(kept),
							   column_type(&column),
							   column_collation(&column)));
	rename_column_facts(history, name, NULL);
	log_action(versioned, "drop a column of");
}

/*
 * Called before a dropped column becomes a kept one.  Only one whose whole past
 * is known can hand that on.
 */
void
note_dropped_column(const Versioned *versioned, const char *name)
{
	Oid history = versioned->history;
	PendingOp *op;

	if (has_name(versioned->ignore, name) || !has_whole_past(history, name))
		return;
	op = add_pending_op(PENDING_COLUMN_DROPPED, versioned->table, history);
	op->dropped_name = MemoryContextStrdup(TopTransactionContext, name);
	op->kept_column = get_attnum(history, name);
}

/* The kept column of what this transaction dropped under a name, or NULL */
static char *
predecessor_of(const Versioned *versioned, const char *name)
{
	List *ops = pending_work().ops;
	char *kept = NULL;
	ListCell *cell;

	foreach(cell, ops)
	{
		const PendingOp *op = lfirst(cell);

		if (op->kind == PENDING_COLUMN_DROPPED &&
			op->history == versioned->history &&
			strcmp(op->dropped_name, name) == 0)
			kept = get_attname(op->history, op->kept_column, true);
	}
	return kept != NULL && is_kept_column(kept) ? kept : NULL;
}

/*
 * Called after a column outside the key was renamed.  If it is a later copy of
 * one that this transaction dropped under that name, it gets that one's past.
 * With a key, the copying may be this transaction's too.
 */
void
fill_replacement(const Versioned *versioned, const char *name)
{
	char *kept = predecessor_of(versioned, name);
	const char *column = quote_identifier(name);
	char *join = "";
	char *rows;

	if (kept == NULL || !is_late_column(versioned->history, name))
		return;
	if (versioned->key != NIL)
		join = psprintf("JOIN %s t ON %s", qualified_name(versioned->table),
						key_equality(layout_of(versioned), "v", "t"));
	rows = psprintf("(SELECT v.%s, %s.%s FROM %s v %s WHERE v.sys_to IS NULL)",
					quote_identifier(kept), versioned->key != NIL ? "t" : "v",
					column, qualified_name(versioned->history), join);

	/* A column without values is not known to be a copy. */
	if (first_text_as(
			history_owner(versioned),
			psprintf("SELECT 1 FROM %s r WHERE num_nulls(%s) = 0 LIMIT 1", rows,
					 column)) == NULL ||
		!fill_by_copy(versioned, rows, kept, name))
		return;
	note_filled_column(versioned, name);
	note_rewrite(versioned->history, InvalidOid);
}

/* Runs ALTER TABLE on a history's kept columns, which _during names. */
static void
alter_kept(Versioned *versioned, const char *actions)
{
	Oid file = history_file(versioned->history);

	Assert(compat_relation_is_locked(versioned->table, AccessExclusiveLock));
	stub_out_readers(versioned);
	run_as(history_owner(versioned),
		   psprintf("ALTER TABLE %s %s", qualified_name(versioned->history),
					actions));
	note_rewrite(versioned->history, file);
	define_readers(versioned);
	mirror_grants(versioned);
}

/* Is it what is left of a versioned table that has been dropped? */
static bool
is_orphaned_history(Oid relid)
{
	return OidIsValid(coverage_table(relid)) &&
		   versioned_by_own_guard(relid) == NULL && has_omitted_facts(relid) &&
		   !OidIsValid(stored_coverage(relid).table);
}

/*
 * The pg_depend rows of the columns of histories that need an object, directly
 * or through types and collations: only those of kept columns, or all.  Where
 * the table is gone, each column counts as kept.
 */
static List *
columns_using(Oid class, Oid object, bool only_kept)
{
	List *rows = dependencies_on(class, object);
	List *columns = NIL;
	ListCell *cell;

	foreach(cell, rows)
	{
		Form_pg_depend row = lfirst(cell);

		if (row->classid == TypeRelationId ||
			row->classid == CollationRelationId)
			columns = list_concat(
				columns, columns_using(row->classid, row->objid, only_kept));
		else if (row->classid == RelationRelationId && row->objsubid > 0 &&
				 get_rel_relkind(row->objid) == RELKIND_COMPOSITE_TYPE)
			columns = list_concat(
				columns, columns_using(TypeRelationId,
									   get_rel_type_id(row->objid), only_kept));
		else if (row->classid == RelationRelationId && row->objsubid > 0 &&
				 versioned_by_own_guard(row->objid) != NULL &&
				 (!only_kept ||
				  is_kept_column(get_attname(
					  row->objid, (AttrNumber) row->objsubid, false))))
			columns = lappend(columns, row);
		else if (row->classid == RelationRelationId && row->objsubid > 0 &&
				 only_kept && is_orphaned_history(row->objid))
			columns = lappend(columns, row);
	}
	return columns;
}

/* Turns a kept column into text.  Any other gets a kept copy as text. */
static void
keep_as_text(const FormData_pg_depend *column)
{
	Versioned *versioned = versioned_by_own_guard(column->objid);
	char *name =
		get_attname(column->objid, (AttrNumber) column->objsubid, false);
	char *kept = name;

	if (versioned == NULL)
	{
		Oid file = history_file(column->objid);

		run_as(class_row(column->objid).relowner,
			   psprintf("ALTER TABLE %s ALTER %s TYPE text",
						qualified_name(column->objid), quote_identifier(name)));
		note_rewrite(column->objid, file);
		return;
	}
	LockRelationOid(versioned->table, AccessExclusiveLock);
	require_same_owner(versioned);
	if (!is_kept_column(name))
	{
		kept = choose_kept_name(versioned->history, name);
		run_privileged("ALTER TABLE %s ADD %s text",
					   qualified_name(versioned->history),
					   quote_identifier(kept));
		log_action(versioned, "convert a column of");
	}
	alter_kept(versioned,
			   psprintf("ALTER %s TYPE text USING %s::text",
						quote_identifier(kept), quote_identifier(name)));
}

/*
 * Called before a composite type loses an attribute, and so do its values.
 * Each history that has such values keeps them as text.  Its table is locked in
 * ACCESS EXCLUSIVE mode.
 */
void
keep_composite_values(Oid composite)
{
	List *columns =
		columns_using(TypeRelationId, get_rel_type_id(composite), false);
	ListCell *cell;

	foreach(cell, columns)
		keep_as_text(lfirst(cell));
}

/*
 * Called before any DROP.  A migration drops a column and then its type.  The
 * kept values must neither stand in the way nor go by cascade, so they become
 * text.  Their tables are locked in ACCESS EXCLUSIVE mode.
 */
void
convert_kept_before_drop(const DropStmt *statement)
{
	ObjectType type = statement->removeType;
	ListCell *object;
	ListCell *cell;

	if (type != OBJECT_TYPE && type != OBJECT_DOMAIN &&
		type != OBJECT_COLLATION && type != OBJECT_EXTENSION &&
		type != OBJECT_SCHEMA)
		return;
	foreach(object, statement->objects)
	{
		Relation unused;
		ObjectAddress address = get_object_address(
			type, lfirst(object), &unused, AccessExclusiveLock, true);
		List *columns =
			OidIsValid(address.objectId)
				? columns_using(address.classId, address.objectId, true)
				: NIL;

		if (columns != NIL)
			check_object_ownership(GetUserId(), type, address, lfirst(object),
								   NULL);
		foreach(cell, columns)
		{
			Form_pg_depend column = lfirst(cell);

			/* A history that goes with its schema need not be rewritten. */
			if (type != OBJECT_SCHEMA ||
				get_rel_namespace(column->objid) != address.objectId)
				keep_as_text(column);
		}
	}
}

PG_FUNCTION_INFO_V1(mvbt_erase_column);

/*
 * mvbt.erase_column(tbl, column_name): drops kept columns, and returns the
 * number of versions that had a value there.  It takes the name that the
 * table's column had, or that of one kept column.
 */
Datum
mvbt_erase_column(PG_FUNCTION_ARGS)
{
	Versioned *versioned = versioned_for_upkeep(fcinfo, AccessExclusiveLock);
	const char *name =
		NameStr(*DatumGetName(required_argument(fcinfo, 1, "column_name")));
	List *kept = kept_columns(versioned->history);
	List *erased = NIL;
	char *count;
	ListCell *cell;

	foreach(cell, kept)
	{
		char *column = lfirst(cell);
		long number = strtol(column + strlen(KEPT_PREFIX), NULL, 10);

		if (strcmp(column, name) == 0 ||
			strcmp(column, kept_name((int) number, name)) == 0)
			erased = lappend(erased, column);
	}
	if (erased == NIL)
		ereport(
			ERROR, errcode(ERRCODE_UNDEFINED_COLUMN),
			errmsg(
				"the history of table \"%s\" keeps no old values of a column \"%s\"",
				get_rel_name(versioned->table), name),
			kept != NIL ? errdetail("It keeps: %s.", quoted_names(kept, ""))
						: 0,
			get_attnum(versioned->table, name) > 0
				? errhint("To erase a column's whole past, drop it first.")
				: 0);

	count = first_text_as(
		history_owner(versioned),
		psprintf("SELECT count(*) FROM %s WHERE NOT ROW(%s) IS NULL",
				 qualified_name(versioned->history), quoted_names(erased, "")));
	alter_kept(versioned, quoted_names(erased, "DROP "));
	log_action(versioned, "erase a column of");
	PG_RETURN_INT64(pg_strtoint64(count));
}
