/*
 * requirements.c
 *	  What a table and its history must be like.
 *
 * These are checked when versioning is enabled, and again after any command
 * that could undo them.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/table.h"
#include "catalog/pg_am.h"
#include "catalog/pg_inherits.h"
#include "catalog/pg_policy.h"
#include "catalog/pg_trigger.h"
#include "commands/defrem.h"
#include "utils/lsyscache.h"
#include "utils/typcache.h"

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

/*
 * Whether an index column is the named column of the table, and tells values
 * apart as the column's type does.
 */
static bool
indexes_plainly(Relation table, Relation index, int position, const char *name)
{
	AttrNumber number = index->rd_index->indkey.values[position];
	Form_pg_attribute column;
	TypeCacheEntry *type;

	if (number <= 0)
		return false;
	column = TupleDescAttr(RelationGetDescr(table), number - 1);
	if (strcmp(NameStr(column->attname), name) != 0 ||
		index->rd_indcollation[position] != column->attcollation)
		return false;
	type = lookup_type_cache(column->atttypid, TYPECACHE_EQ_OPR);
	return OidIsValid(type->eq_opr) &&
		   op_in_opfamily(type->eq_opr, index->rd_opfamily[position]);
}

static bool
covers_all_rows(Relation index)
{
	return index->rd_index->indisvalid &&
		   heap_attisnull(index->rd_indextuple, Anum_pg_index_indpred, NULL);
}

static List *
index_column_names(Relation index)
{
	Form_pg_index form = index->rd_index;
	List *names = NIL;

	for (int i = 0; i < form->indnkeyatts; i++)
	{
		AttrNumber number = form->indkey.values[i];

		names = lappend(names, number > 0
								   ? get_attname(form->indrelid, number, false)
								   : pstrdup(""));
	}
	return names;
}

/* NIL if the table has no primary key. */
List *
primary_key_names(Oid table)
{
	Relation relation = table_open(table, AccessShareLock);
	List *indexes = RelationGetIndexList(relation);
	List *names = NIL;
	ListCell *cell;

	foreach(cell, indexes)
	{
		Relation index = index_open(lfirst_oid(cell), AccessShareLock);

		if (index->rd_index->indisprimary)
			names = index_column_names(index);
		index_close(index, AccessShareLock);
	}
	table_close(relation, NoLock);
	return names;
}

/* From PostgreSQL 18 on, NOT NULL can be NOT VALID. */
static bool
has_no_nulls(Relation table, AttrNumber number)
{
	return TupleDescAttr(RelationGetDescr(table), number - 1)->attnotnull &&
		   compat_not_null_is_valid(table, number);
}

static bool
enforces_key(Relation table, Relation index, List *key)
{
	List *names = index_column_names(index);
	ListCell *cell;

	if (!index->rd_index->indisunique || index->rd_index->indisexclusion ||
		!covers_all_rows(index))
		return false;
	foreach(cell, names)
		if (!has_name(key, lfirst(cell)) ||
			!indexes_plainly(table, index, foreach_current_index(cell),
							 lfirst(cell)))
			return false;
	foreach(cell, key)
	{
		AttrNumber number = get_attnum(RelationGetRelid(table), lfirst(cell));

		if (!has_name(names, lfirst(cell)) || !has_no_nulls(table, number))
			return false;
	}
	return true;
}

/* Whether the columns are NOT NULL and have a unique index, bar one. */
bool
key_is_unique(Oid table, List *key, Oid without_index)
{
	Relation relation = table_open(table, AccessShareLock);
	List *indexes = RelationGetIndexList(relation);
	bool unique = false;
	ListCell *cell;

	foreach(cell, indexes)
	{
		Relation index = index_open(lfirst_oid(cell), AccessShareLock);

		if (lfirst_oid(cell) != without_index)
			unique |= enforces_key(relation, index, key);
		index_close(index, AccessShareLock);
	}
	table_close(relation, NoLock);
	return unique;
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
	if (!key_is_unique(table, versioned->key, InvalidOid))
		ereport(
			ERROR, errcode(ERRCODE_INVALID_TABLE_DEFINITION),
			errmsg(
				"key (%s) of versioned table \"%s\" must be NOT NULL and have a unique index",
				quoted_names(versioned->key, ""), get_rel_name(table)),
			errhint(
				"To replace a key's constraint, drop and add it in one ALTER TABLE.  To choose another key, disable versioning first."));
}

static bool
stands_for_the_tables(Node *condition)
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
			condition != NULL && !stands_for_the_tables(condition))
			return true;
	}
	return false;
}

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
	List *indexes =
		catalog_rows(IndexRelationId, IndexIndrelidIndexId,
					 Anum_pg_index_indrelid, RelationGetRelid(history), NULL);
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

void
refuse_in_history(Oid history, const char *what)
{
	ereport(
		ERROR, errcode(ERRCODE_INVALID_TABLE_DEFINITION),
		errmsg("history \"%s\" cannot have %s", get_rel_name(history), what),
		errdetail("It must take every version that its table commits."));
}

/* Versions are written at commit, too late for triggers and constraints. */
void
require_passive_history(Oid history)
{
	Relation relation = table_open(history, AccessShareLock);
	const char *objection = history_objection(relation);

	if (objection != NULL)
		refuse_in_history(history, objection);
	table_close(relation, NoLock);
}

static bool
finds_versions(Relation history, Relation index, List *key)
{
	int count = list_length(key);
	ListCell *cell;

	if (!covers_all_rows(index) || index->rd_index->indnkeyatts != count + 2)
		return false;
	foreach(cell, key)
		if (!indexes_plainly(history, index, foreach_current_index(cell),
							 lfirst(cell)))
			return false;
	return indexes_plainly(history, index, count, "sys_from") &&
		   indexes_plainly(history, index, count + 1, "sys_to");
}

/*
 * The index on (key, sys_from, sys_to), bar one, or InvalidOid.  It is found
 * by its shape, as REINDEX CONCURRENTLY changes its OID.  A B-tree stands in
 * for key types that have no mvbt operator class.
 */
Oid
version_index(Relation history, List *key, Oid without_index)
{
	Oid mvbt = get_index_am_oid("mvbt", true);
	List *indexes = RelationGetIndexList(history);
	Oid found = InvalidOid;
	ListCell *cell;

	foreach(cell, indexes)
	{
		Relation index = index_open(lfirst_oid(cell), AccessShareLock);
		Oid method = index->rd_rel->relam;

		if (lfirst_oid(cell) != without_index &&
			(method == mvbt ||
			 (method == BTREE_AM_OID && !OidIsValid(found))) &&
			finds_versions(history, index, key))
			found = lfirst_oid(cell);
		index_close(index, NoLock);
	}
	return found;
}

/* SQL for the versions that are empty or run into the next of their key. */
char *
overlaps_query(const Versioned *versioned)
{
	char *key = quoted_names(versioned->key, "");

	return psprintf(
		"SELECT %s, CASE WHEN v.sys_from < coalesce(v.sys_to, 'infinity') "
		"THEN format('version [%%s, %%s) overlaps one from %%s', "
		"v.sys_from, v.sys_to, v.sys_from_next) "
		"ELSE format('version [%%s, %%s) has no proper period', "
		"v.sys_from, v.sys_to) END "
		"FROM (SELECT %s, sys_from, sys_to, lead(sys_from) "
		"OVER (PARTITION BY %s ORDER BY sys_from) AS sys_from_next FROM %s) v "
		"WHERE v.sys_from_next < coalesce(v.sys_to, 'infinity') "
		"OR (v.sys_from < coalesce(v.sys_to, 'infinity')) IS NOT TRUE",
		key_as_json(layout_of(versioned), "v"), key, key,
		qualified_name(versioned->history));
}

void
require_no_overlap(const Versioned *versioned)
{
	char *fault = first_text_as(
		history_owner(versioned),
		psprintf("SELECT format('For key %%s, %%s.', key, problem) "
				 "FROM (%s) faults (key, problem) LIMIT 1",
				 overlaps_query(versioned)));

	if (fault != NULL)
		ereport(
			ERROR, errcode(ERRCODE_EXCLUSION_VIOLATION),
			errmsg(
				"versions of a row would overlap in the history of table \"%s\"",
				get_rel_name(versioned->table)),
			errdetail("%s", fault));
}
