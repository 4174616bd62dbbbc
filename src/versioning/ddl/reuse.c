/*
 * reuse.c
 *	  Going on with a history that an earlier versioning left.
 *
 * Whoever may read the table will read all of that history.  So it is reused
 * only by the table that it was made for, or where the caller names it.
 */
#include "postgres.h"

#include "access/relation.h"
#include "storage/lmgr.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "core/compat.h"
#include "versioning/coverage/coverage.h"
#include "versioning/ddl/internal.h"
#include "versioning/history/history.h"
#include "versioning/read/read.h"

#define OTHER_NAME_HINT "Alter or drop it, or pass another history_name."

static void
refuse_reuse(const Versioned *versioned, const char *detail, const char *hint)
{
	ereport(
		ERROR, errcode(ERRCODE_DUPLICATE_TABLE),
		errmsg(
			"relation \"%s\" exists, and cannot be the history of table \"%s\"",
			get_rel_name(versioned->history), get_rel_name(versioned->table)),
		errdetail("%s", detail), errhint("%s", hint));
}

/* Why a column of the old history does not fit the table; or NULL. */
static const char *
column_objection(const Layout *layout, Form_pg_attribute found)
{
	const char *name = NameStr(found->attname);

	if (found->attisdropped || is_kept_column(name))
		return NULL;
	if (is_period_column(name))
		return found->atttypid == TIMESTAMPTZOID && found->atttypmod == -1
				   ? NULL
				   : "is not a timestamptz";
	for (int i = 0; i < layout->count; i++)
	{
		const FormData_pg_attribute *wanted = &layout->columns[i].attribute;

		if (strcmp(name, layout->columns[i].name) == 0)
			return found->atttypid == wanted->atttypid &&
						   found->atttypmod == wanted->atttypmod &&
						   found->attcollation == wanted->attcollation
					   ? NULL
					   : "has another type than the table's";
	}
	return "is not among those that would be stored";
}

static void
require_same_columns(const Versioned *versioned)
{
	Layout *layout = layout_of(versioned);
	Relation history = relation_open(versioned->history, NoLock);

	for (int i = 0; i < RelationGetNumberOfAttributes(history); i++)
	{
		Form_pg_attribute column = TupleDescAttr(RelationGetDescr(history), i);
		const char *fault = column_objection(layout, column);

		if (fault != NULL)
			refuse_reuse(versioned,
						 psprintf("Its column \"%s\" %s.",
								  NameStr(column->attname), fault),
						 OTHER_NAME_HINT);
	}
	relation_close(history, NoLock);
}

/* Why a relation can't be this table's history, whatever it holds; or NULL. */
static const char *
general_objection(const Versioned *versioned)
{
	Oid history = versioned->history;

	if (get_attnum(history, "sys_from") <= 0 ||
		get_attnum(history, "sys_to") <= 0)
		return "It lacks the columns sys_from and sys_to.";
	if (versioned_by_history(history) != NULL)
		return "It is the history of another table.";
	if (class_row(history).relowner != class_row(versioned->table).relowner)
		return "It has another owner.";
	return NULL;
}

/* Renames another table's old history, to free its name. */
static void
set_aside(const Versioned *versioned)
{
	Oid history = versioned->history;
	Oid coverage = coverage_table(history);
	char *old_name = get_rel_name(history);
	char *name =
		free_relation_name(old_name, "old", get_rel_namespace(history));

	run_privileged("ALTER TABLE %s RENAME TO %s", qualified_name(history),
				   quote_identifier(name));
	place_coverage_table(coverage, history);
	ereport(
		NOTICE,
		errmsg("\"%s\" was the history of another table, and is now \"%s\"",
			   old_name, name),
		errhint(
			"To go on with an old history, pass its name as history_name."));
}

/*
 * A relation, versioned->history, has the name that the history is to have;
 * "is_requested" if the caller gave that name.  Returns true if it is to be
 * reused, and false if it was another table's history and has been renamed.
 * Anything else is an error.  It is left locked in ACCESS EXCLUSIVE mode.
 */
bool
claim_history_name(const Versioned *versioned, bool is_requested)
{
	const char *objection;
	Coverage coverage;

	require_owner(versioned->history);
	LockRelationOid(versioned->history, AccessExclusiveLock);
	if ((objection = general_objection(versioned)) != NULL)
		refuse_reuse(versioned, objection, OTHER_NAME_HINT);

	coverage = stored_coverage(versioned->history);
	if (is_requested || coverage.table == versioned->table)
		return true;
	if (!OidIsValid(coverage.table) && !has_omitted_facts(versioned->history))
		refuse_reuse(
			versioned, "Nothing shows that it was made for this table.",
			"To go on with it, pass its name as history_name.  Else drop or rename it.");
	set_aside(versioned);
	return false;
}

/*
 * Omits again what was omitted.  A column that the history lacks is new, unless
 * it may be an omitted one that we don't know of or that has been renamed.
 */
static void
recall_omit(Versioned *versioned, List *omitted, bool is_known)
{
	List *stored;
	ListCell *cell;

	foreach(cell, omitted)
		if (get_attnum(versioned->table, lfirst(cell)) > 0)
			versioned->omit = lappend(versioned->omit, lfirst(cell));
		else
			is_known = false;
	require_valid_columns(versioned);

	stored = layout_of(versioned)->names;
	foreach(cell, stored)
		if (!is_known && get_attnum(versioned->history, lfirst(cell)) <= 0)
			refuse_reuse(
				versioned,
				psprintf("It lacks column \"%s\", which may have been omitted.",
						 (char *) lfirst(cell)),
				"Pass the columns that are not to be stored as omit, or '{}' for none.");
}

/*
 * Makes an old history fit the table, or fails.  Unless "has_omit", it adds to
 * *versioned the columns that were omitted before.  The caller has locked out
 * the table's writers, and has called claim_history_name().
 */
void
reuse_history(Versioned *versioned, bool has_omit, bool backfill)
{
	Oid history = versioned->history;
	List *omitted;
	bool is_known = recall_omitted_columns(history, &omitted);

	Assert(compat_relation_is_locked(versioned->table, ShareRowExclusiveLock));
	Assert(compat_relation_is_locked(history, AccessExclusiveLock));
	if ((get_rel_relkind(history) == RELKIND_PARTITIONED_TABLE) !=
		(versioned->partition_interval != NULL))
		refuse_reuse(
			versioned,
			"A partitioned history, and no other, needs partition_interval.",
			OTHER_NAME_HINT);
	if (!has_omit)
		recall_omit(versioned, omitted, is_known);
	require_same_columns(versioned);
	if (!backfill)
		refuse_reuse(
			versioned,
			"It must be compared with the table, which backfill => false does not do.",
			OTHER_NAME_HINT);
	require_plain_storage(history);
	require_passive_history(history);
	require_no_wider_policy(history);

	add_missing_columns(versioned);
	require_no_overlap(versioned);
	adopt_as_history(history, history_owner(versioned));
	drop_stray_readers(versioned);
}
