/*
 * follow.c
 *	  Creating the mirrors that a history lacks, and dropping the others.
 *
 * Indexes that users made on a history are left alone, and one that is like a
 * mirror serves in its place.  So does the version index, for the table's key.
 */
#include "postgres.h"

#include "access/xact.h"
#include "catalog/pg_depend.h"
#include "catalog/pg_inherits.h"
#include "commands/tablespace.h"
#include "mb/pg_wchar.h"
#include "nodes/makefuncs.h"
#include "storage/lmgr.h"
#include "utils/lsyscache.h"
#include "utils/regproc.h"
#include "utils/syscache.h"

#include "versioning/mirror/internal.h"

/* How much of a Mirror's name goes into that of its index */
#define NAME_BYTES 48

/* Has this transaction made the index, or made it valid? */
bool
is_new_index(Oid index)
{
	HeapTuple row = SearchSysCacheCopy1(INDEXRELID, ObjectIdGetDatum(index));

	return row != NULL && TransactionIdIsCurrentTransactionId(
							  HeapTupleHeaderGetXmin(row->t_data));
}

/* Is DDL on this table to be followed?  "versioned" may be NULL. */
bool
mirrors_follow(const Versioned *versioned)
{
	return versioned != NULL && versioned->mirrors_indexes && !is_restoring() &&
		   owns_its_history(versioned);
}

static List *
indexes_of(Oid relid)
{
	List *rows = index_rows(relid, NULL);
	List *indexes = NIL;
	ListCell *cell;

	foreach(cell, rows)
		indexes = lappend_oid(
			indexes,
			((Form_pg_index) GETSTRUCT((HeapTuple) lfirst(cell)))->indexrelid);
	return indexes;
}

/* Has the history no index like the mirror?  It is left locked. */
bool
history_lacks(const Versioned *versioned, const Mirror *mirror)
{
	ListCell *cell;

	LockRelationOid(versioned->history, AccessShareLock);
	foreach(cell, indexes_of(versioned->history))
		if (is_index_of(lfirst_oid(cell), mirror))
			return false;
	return true;
}

static bool
has_mirror_name(Oid index)
{
	return strncmp(get_rel_name(index), MIRROR_PREFIX "_",
				   strlen(MIRROR_PREFIX "_")) == 0;
}

static bool
is_wanted(Oid index, List *wanted)
{
	ListCell *cell;

	foreach(cell, wanted)
		if (is_index_of(index, lfirst(cell)))
			return true;
	return false;
}

/*
 * The OIDs of a history's mirrors that are not among the wanted, with those
 * that a failed worker left on its partitions.  The version index is never one.
 */
List *
stray_mirrors(const Versioned *versioned, List *wanted)
{
	Oid needed = find_version_index(versioned);
	List *members = find_all_inheritors(versioned->history, NoLock, NULL);
	List *strays = NIL;
	ListCell *member;
	ListCell *cell;

	foreach(member, members)
		foreach(cell, indexes_of(lfirst_oid(member)))
		{
			Oid index = lfirst_oid(cell);

			if (index != needed && has_mirror_name(index) &&
				!get_rel_relispartition(index) &&
				(lfirst_oid(member) != versioned->history ||
				 !is_wanted(index, wanted)))
				strays = lappend_oid(strays, index);
		}
	return strays;
}

/* The command that makes a mirror on a history, or on a partition of one */
IndexStmt *
mirror_statement(const Mirror *mirror, Oid relid)
{
	FormData_pg_class row = class_row(relid);
	IndexStmt *statement = copyObject(mirror->statement);
	int length = (int) strlen(mirror->name);

	statement->relation = makeRangeVar(get_namespace_name(row.relnamespace),
									   get_rel_name(relid), -1);
	statement->idxname = free_relation_name(
		MIRROR_PREFIX,
		pnstrdup(mirror->name, pg_mbcliplen(mirror->name, length, NAME_BYTES)),
		row.relnamespace);
	if (OidIsValid(row.reltablespace))
		statement->tableSpace = get_tablespace_name(row.reltablespace);
	return statement;
}

/*
 * Says that a mirror was not made.  For an unsafe function "reason" is unused.
 */
void
warn_of_mirror(const Mirror *mirror, const char *reason)
{
	bool is_unsafe = OidIsValid(mirror->unsafe_function);

	ereport(
		WARNING,
		errmsg("index \"%s\" will not serve queries on the past", mirror->name),
		is_unsafe
			? errdetail("Function %s may depend on search_path.",
						format_procedure(mirror->unsafe_function))
			: errdetail("It could not be made on the history: %s.", reason),
		is_unsafe
			? errhint(
				  "Give the function a SET search_path clause, and call mvbt.alter_versioning() with mirror_indexes => true.")
			: errhint(
				  "To try again, call mvbt.alter_versioning() with mirror_indexes => true."));
}

static void
create_index(void *statement)
{
	run_statement_privileged(statement);
}

/* An expression that suits the table's rows may fail on those of its past. */
static void
create_mirror(const Versioned *versioned, const Mirror *mirror)
{
	ErrorData *error = NULL;

	if (!OidIsValid(mirror->unsafe_function))
		error = try_work(create_index,
						 mirror_statement(mirror, versioned->history));
	if (error != NULL || OidIsValid(mirror->unsafe_function))
		warn_of_mirror(mirror, error != NULL ? error->message : NULL);
}

static void
drop_indexes(List *indexes)
{
	ListCell *cell;

	foreach(cell, indexes)
		run_privileged("DROP INDEX %s", qualified_name(lfirst_oid(cell)));
}

static void
mend_mirrors(const Versioned *versioned, bool only_new)
{
	List *wanted;
	ListCell *cell;

	CommandCounterIncrement();
	wanted = wanted_mirrors(versioned, InvalidOid);
	drop_indexes(stray_mirrors(versioned, wanted));
	foreach(cell, wanted)
	{
		const Mirror *mirror = lfirst(cell);

		if ((!only_new || is_new_index(mirror->source)) &&
			history_lacks(versioned, mirror))
			create_mirror(versioned, mirror);
	}
}

/*
 * Gives a history just the mirrors that its settings call for.  The caller has
 * locked out the table's writers.
 */
void
provide_mirrors(const Versioned *versioned)
{
	mend_mirrors(versioned, false);
}

/*
 * The same after a command that may have made or dropped indexes of any
 * relation.  It creates only the mirrors of new ones: one that failed is not
 * tried again.
 */
void
follow_indexes(Oid table)
{
	Versioned *versioned = versioned_table(table);

	if (mirrors_follow(versioned))
		mend_mirrors(versioned, true);
}

/*
 * Drops the mirrors that use one of the history's columns, or with NULL all.
 * The version index stays.
 */
void
drop_mirrors_on(const Versioned *versioned, const char *column)
{
	List *mirrors = stray_mirrors(versioned, NIL);
	List *users = NIL;
	ListCell *cell;

	foreach(cell, dependencies_on(RelationRelationId, versioned->history))
	{
		Form_pg_depend row = lfirst(cell);

		if (column != NULL && row->classid == RelationRelationId &&
			row->refobjsubid == get_attnum(versioned->history, column))
			users = lappend_oid(users, row->objid);
	}
	foreach(cell, mirrors)
		if (column != NULL && !list_member_oid(users, lfirst_oid(cell)))
			mirrors = foreach_delete_current(mirrors, cell);
	drop_indexes(mirrors);
}
