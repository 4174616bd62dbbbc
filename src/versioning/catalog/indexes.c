/*
 * indexes.c
 *	  The indexes that versioning relies on: a unique one on the table's key,
 *	  and the history's version index.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/htup_details.h"
#include "access/table.h"
#include "catalog/pg_am.h"
#include "catalog/pg_index.h"
#include "commands/defrem.h"
#include "utils/lsyscache.h"
#include "utils/typcache.h"

#include "core/compat.h"
#include "versioning/catalog/catalog.h"

/*
 * Copies of the pg_index rows of a relation's indexes; see catalog_rows().  It
 * locks neither the relation nor the indexes.
 */
List *
index_rows(Oid relid, Snapshot snapshot)
{
	return catalog_rows(IndexRelationId, IndexIndrelidIndexId,
						Anum_pg_index_indrelid, relid, snapshot);
}

static bool
covers_all_rows(HeapTuple index_row)
{
	return ((Form_pg_index) GETSTRUCT(index_row))->indisvalid &&
		   heap_attisnull(index_row, Anum_pg_index_indpred, NULL);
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

/* The primary key's columns, or NIL.  It leaves the table locked. */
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

	/* That takes in WITHOUT OVERLAPS, as equal periods would overlap. */
	if (!index->rd_index->indisunique || !covers_all_rows(index->rd_indextuple))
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

/*
 * Whether the columns can be the key of a versioned table: they are NOT NULL,
 * and a unique index has just them and compares them as their types do.
 * "without_index", which is about to be dropped, does not count.  It locks the
 * table and, briefly, its indexes.
 */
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

static bool
is_unique_within(HeapTuple index_row, const Bitmapset *columns)
{
	Form_pg_index index = (Form_pg_index) GETSTRUCT(index_row);

	for (int i = 0; i < index->indnkeyatts; i++)
		if (!bms_is_member(index->indkey.values[i], columns))
			return false;
	return index->indisunique && covers_all_rows(index_row);
}

/*
 * Whether the snapshot sees a unique index on some or all of the columns, which
 * are attribute numbers.  This asks less than key_is_unique(), and locks
 * nothing of the table's.  The answer goes into the stored fingerprint, so a
 * new rule here would make histories that exist look as if they had a gap.
 */
bool
has_unique_index_within(Oid table, const Bitmapset *columns, Snapshot snapshot)
{
	List *rows = index_rows(table, snapshot);
	ListCell *cell;

	foreach(cell, rows)
		if (is_unique_within(lfirst(cell), columns))
			return true;
	return false;
}

/*
 * The columns whose mvbt.row_hash() is the index's first; NIL for any other
 * index.
 */
List *
hashed_columns(Relation index)
{
	List *expressions = RelationGetIndexExpressions(index);
	Node *call = expressions != NIL ? linitial(expressions) : NULL;
	Oid record = RECORDOID;
	List *names = NIL;
	RowExpr *row;
	ListCell *cell;

	if (call == NULL || index->rd_index->indkey.values[0] != 0 ||
		!IsA(call, FuncExpr) ||
		((FuncExpr *) call)->funcid !=
			extension_function("row_hash", &record, 1))
		return NIL;
	row = linitial(((FuncExpr *) call)->args);
	if (!IsA(row, RowExpr))
		return NIL;
	foreach(cell, row->args)
	{
		Var *column = lfirst(cell);

		if (!IsA(column, Var) || column->varattno <= 0)
			return NIL;
		names = lappend(names, get_attname(index->rd_index->indrelid,
										   column->varattno, false));
	}
	return names;
}

/* Equal rows must have the same hash, so it may leave out any column. */
static bool
finds_equal_versions(Relation history, Relation index, List *ignore)
{
	List *names = hashed_columns(index);
	ListCell *cell;

	foreach(cell, names)
		if (is_kept_column(lfirst(cell)) || is_period_column(lfirst(cell)) ||
			has_name(ignore, lfirst(cell)))
			return false;
	return names != NIL && index->rd_rel->relam == BTREE_AM_OID &&
		   index->rd_index->indnkeyatts == 3 && index->rd_indoption[2] == 0 &&
		   indexes_plainly(history, index, 1, "sys_to") &&
		   indexes_plainly(history, index, 2, "sys_from");
}

static bool
finds_versions(Relation history, Relation index, const Versioned *versioned)
{
	List *key = versioned->key;
	int count = list_length(key);
	ListCell *cell;

	if (!covers_all_rows(index->rd_indextuple))
		return false;
	if (key == NIL)
		return finds_equal_versions(history, index, versioned->ignore);
	if (index->rd_index->indnkeyatts != count + 2)
		return false;
	foreach(cell, key)
		if (!indexes_plainly(history, index, foreach_current_index(cell),
							 lfirst(cell)))
			return false;
	return indexes_plainly(history, index, count, "sys_from") &&
		   indexes_plainly(history, index, count + 1, "sys_to");
}

/*
 * The version index: the one on (key, sys_from, sys_to), other than
 * "without_index".  InvalidOid if there is none.  It is found by its columns,
 * as REINDEX CONCURRENTLY changes its OID.  An mvbt is preferred; a B-tree
 * stands in for key types that have no mvbt operator class.  Without a key it
 * is a B-tree on (the hash of some columns, sys_to, sys_from).  The history's
 * indexes are left locked.
 */
Oid
version_index(Relation history, const Versioned *versioned, Oid without_index)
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
			finds_versions(history, index, versioned))
			found = lfirst_oid(cell);
		index_close(index, NoLock);
	}
	return found;
}

/* The same for a whole history, which is left locked. */
Oid
find_version_index(const Versioned *versioned)
{
	Relation history = table_open(versioned->history, AccessShareLock);
	Oid index = version_index(history, versioned, InvalidOid);

	table_close(history, NoLock);
	return index;
}

static bool
tests_only_nulls(List *predicate)
{
	ListCell *cell;

	foreach(cell, predicate)
		if (!IsA(lfirst(cell), NullTest) ||
			!IsA(((NullTest *) lfirst(cell))->arg, Var))
			return false;
	return true;
}

/*
 * Whether an insert evaluates an index's expression or predicate, which is code
 * of the table's owner.  The target's indexes must be open.
 */
bool
indexes_run_code(const ResultRelInfo *target)
{
	for (int i = 0; i < target->ri_NumIndices; i++)
		if (target->ri_IndexRelationInfo[i]->ii_Expressions != NIL ||
			!tests_only_nulls(target->ri_IndexRelationInfo[i]->ii_Predicate))
			return true;
	return false;
}
