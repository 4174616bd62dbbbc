/*
 * requirements.c
 *	  What a table must be like to be versioned, and what its history must not
 *	  have.
 *
 * These are checked when versioning is enabled, and again after any command
 * that could undo them.  Each function raises an error if its rule is broken.
 */
#include "postgres.h"

#include "access/table.h"
#include "catalog/pg_am.h"
#include "catalog/pg_inherits.h"
#include "catalog/pg_policy.h"
#include "utils/lsyscache.h"

#include "core/compat.h"
#include "versioning/catalog/catalog.h"

static const char *
storage_objection(Oid relid)
{
	FormData_pg_class row = class_row(relid);

	if (row.relkind != RELKIND_RELATION &&
		row.relkind != RELKIND_PARTITIONED_TABLE)
		return "is not a table";
	if (row.relpersistence != RELPERSISTENCE_PERMANENT)
		return "is temporary or unlogged, so it can lose rows unnoticed";
	if (OidIsValid(row.reloftype))
		return "is a typed table";
	if (row.relkind == RELKIND_RELATION && row.relam != HEAP_TABLE_AM_OID)
		return "does not use the heap access method";
	if (row.relkind == RELKIND_RELATION && !row.relispartition &&
		(has_superclass(relid) ||
		 find_inheritance_children(relid, NoLock) != NIL))
		return "takes part in inheritance, across which no key is unique";
	return NULL;
}

/*
 * A table or history and all its partitions are permanent heap tables, outside
 * plain inheritance, and no partition is versioned itself.  The caller has
 * locked what it needs.
 */
void
require_plain_storage(Oid table)
{
	List *members = find_all_inheritors(table, NoLock, NULL);
	ListCell *cell;

	foreach(cell, members)
	{
		Oid member = lfirst_oid(cell);
		const char *objection = storage_objection(member);

		if (objection == NULL && member == table &&
			get_rel_relispartition(table))
			objection = "is a partition; version the partitioned table";
		if (objection == NULL && member != table &&
			(versioned_table(member) != NULL))
			objection = "is versioned itself";
		if (objection != NULL)
			ereport(ERROR, errcode(ERRCODE_WRONG_OBJECT_TYPE),
					errmsg("cannot keep the history of \"%s\"",
						   get_rel_name(table)),
					errdetail("\"%s\" %s.", get_rel_name(member), objection));
	}
}

static void
require_columns_exist(Oid table, List *names)
{
	ListCell *cell;

	foreach(cell, names)
		if (get_attnum(table, lfirst(cell)) <= 0)
			ereport(ERROR, errcode(ERRCODE_UNDEFINED_COLUMN),
					errmsg("column \"%s\" of relation \"%s\" does not exist",
						   (char *) lfirst(cell), get_rel_name(table)));
}

/* The error for columns that are not, or no longer, fit to be a key */
void
refuse_key(Oid table, List *key)
{
	ereport(
		ERROR, errcode(ERRCODE_INVALID_TABLE_DEFINITION),
		errmsg(
			"key (%s) of versioned table \"%s\" must be NOT NULL and have a unique index",
			quoted_names(key, ""), get_rel_name(table)),
		errhint(OTHER_KEY_HINT));
}

/*
 * Without a key, a row is known by its compared columns.  They must say which
 * partition it is in, whatever partitions are to come.
 */
static void
require_comparable_rows(const Versioned *versioned)
{
	if (layout_of(versioned)->identity == NIL)
		ereport(
			ERROR, errcode(ERRCODE_INVALID_TABLE_DEFINITION),
			errmsg(
				"versioned table \"%s\" needs a column that is neither ignored nor omitted",
				get_rel_name(versioned->table)));
	if (get_rel_relkind(versioned->table) == RELKIND_PARTITIONED_TABLE &&
		(versioned->ignore != NIL || versioned->omit != NIL))
		ereport(
			ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
			errmsg(
				"partitioned table \"%s\" needs a key to ignore or omit columns",
				get_rel_name(versioned->table)));
}

/*
 * The columns that the settings name exist, any key is stored and unique, and
 * no column has a name that the history needs.
 */
void
require_valid_columns(const Versioned *versioned)
{
	Oid table = versioned->table;
	List *names = column_names(table);
	ListCell *cell;

	require_columns_exist(table, versioned->key);
	require_columns_exist(table, versioned->ignore);
	require_columns_exist(table, versioned->omit);
	if (list_length(versioned->key) > INDEX_MAX_KEYS - 2)
		ereport(
			ERROR, errcode(ERRCODE_TOO_MANY_COLUMNS),
			errmsg("the key of a versioned table can have at most %d columns",
				   INDEX_MAX_KEYS - 2));
	foreach(cell, versioned->key)
		if (has_name(versioned->ignore, lfirst(cell)) ||
			has_name(versioned->omit, lfirst(cell)))
			ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
					errmsg("key column \"%s\" cannot be ignored or omitted",
						   (char *) lfirst(cell)));
	foreach(cell, names)
		if (is_period_column(lfirst(cell)) || is_kept_column(lfirst(cell)))
			ereport(ERROR, errcode(ERRCODE_DUPLICATE_COLUMN),
					errmsg("versioned table \"%s\" cannot have a column \"%s\"",
						   get_rel_name(table), (char *) lfirst(cell)),
					errdetail("Its history uses that name."));
	if (versioned->key == NIL)
		require_comparable_rows(versioned);
	else if (!key_is_unique(table, versioned->key, InvalidOid))
		refuse_key(table, versioned->key);
}

static bool
calls_table_policies(Node *condition)
{
	Oid types[] = {OIDOID, REGCLASSOID};

	return IsA(condition, FuncExpr) &&
		   ((FuncExpr *) condition)->funcid ==
			   extension_function("table_policies", types, lengthof(types));
}

/* A permissive policy could show rows that the table's policies hide. */
static bool
has_permissive_policy(Oid history)
{
	List *rows = catalog_rows(PolicyRelationId, PolicyPolrelidPolnameIndexId,
							  Anum_pg_policy_polrelid, history, NULL);
	ListCell *cell;

	foreach(cell, rows)
	{
		HeapTuple row = lfirst(cell);
		Node *condition =
			catalog_expression(PolicyRelationId, row, Anum_pg_policy_polqual);

		if (((Form_pg_policy) GETSTRUCT(row))->polpermissive &&
			condition != NULL && !calls_table_policies(condition))
			return true;
	}
	return false;
}

/* The history has no permissive policy but the one that we gave it. */
void
require_no_wider_policy(Oid history)
{
	if (has_permissive_policy(history))
		ereport(
			ERROR, errcode(ERRCODE_INVALID_TABLE_DEFINITION),
			errmsg("history \"%s\" cannot have a permissive policy of its own",
				   get_rel_name(history)),
			errdetail("It is read under the policies of its table."),
			errhint(
				"Give the policy to the table, or make it AS RESTRICTIVE."));
}

static const char *
history_objection(Relation history)
{
	TriggerDesc *triggers = history->trigdesc;
	TupleDesc descriptor = RelationGetDescr(history);
	List *indexes = index_rows(RelationGetRelid(history), NULL);
	ListCell *cell;

	for (int i = 0; triggers != NULL && i < triggers->numtriggers; i++)
		if (triggers->triggers[i].tgfoid !=
				extension_trigger_function("guard_history") &&
			triggers->triggers[i].tgfoid !=
				extension_trigger_function("guard_truncate"))
			return "a trigger or a foreign key";
	if (history->rd_rules != NULL)
		return "a rule";
	if (descriptor->constr != NULL &&
		(descriptor->constr->num_check > 0 || descriptor->constr->has_not_null))
		return "a CHECK or NOT NULL constraint";
	for (int i = 0; i < descriptor->natts; i++)
		if (TupleDescAttr(descriptor, i)->attgenerated != '\0')
			return "a generated column";

	/* ALTER INDEX ATTACH may hold an index while it waits for the history. */
	foreach(cell, indexes)
	{
		Form_pg_index index =
			(Form_pg_index) GETSTRUCT((HeapTuple) lfirst(cell));

		if (index->indisunique || index->indisexclusion)
			return "a unique or exclusion constraint";
	}
	return NULL;
}

/* The error for a history that has "what", such as "a rule". */
void
refuse_in_history(Oid history, const char *what)
{
	ereport(
		ERROR, errcode(ERRCODE_INVALID_TABLE_DEFINITION),
		errmsg("history \"%s\" cannot have %s", get_rel_name(history), what),
		errdetail("It must take every version that its table commits."));
}

/*
 * A history or partition has nothing that would act on a new version or refuse
 * it.  Versions are written at commit, too late for triggers and constraints.
 */
void
require_passive_history(Oid history)
{
	Relation relation = table_open(history, AccessShareLock);
	const char *objection = history_objection(relation);

	if (objection != NULL)
		refuse_in_history(history, objection);
	table_close(relation, NoLock);
}

/* Describes a version that has no length or runs into the next; or NULL. */
char *
find_overlap(const Versioned *versioned)
{
	return first_text_as(
		history_owner(versioned),
		psprintf("SELECT format('For key %%s, %%s.', key, problem) "
				 "FROM (%s) faults (key, problem) LIMIT 1",
				 overlaps_query(versioned)));
}

/* Every version has a length, and those of one key don't overlap. */
void
require_no_overlap(const Versioned *versioned)
{
	char *fault = find_overlap(versioned);

	if (fault != NULL)
		ereport(
			ERROR, errcode(ERRCODE_EXCLUSION_VIOLATION),
			errmsg(
				"versions of a row would overlap in the history of table \"%s\"",
				get_rel_name(versioned->table)),
			errdetail("%s", fault));
}
