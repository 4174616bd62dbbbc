/*
 * parents.c
 *	  Finding the parent tables that a row policy reads.
 *
 * A policy's subquery that follows a foreign key asks who a row belongs to.
 * For an old version, today's parent is the wrong one: it may be gone, have
 * changed hands, or be another row under the same key.  So that table must be
 * read as it was, and if it can't be, the query is refused.  Any other table
 * says who the user is, and is read as it is now: a member who was removed must
 * not go back and read.
 *
 * A table is a parent if the condition compares the columns of a foreign key
 * with those that they reference.  The key may be that of the policy's table,
 * or that of another parent.
 */
#include "postgres.h"

#include "access/sysattr.h"
#include "catalog/pg_constraint.h"
#include "catalog/pg_inherits.h"
#include "utils/lsyscache.h"
#include "utils/regproc.h"

#include "versioning/rewrite/internal.h"

/* Columns go by name, since partitions may number them differently. */
typedef struct ForeignKey
{
	List *columns;
	Oid parent; /* not a partition */
	List *parent_columns;
} ForeignKey;

static void
refuse(Oid table, const char *detail, const char *hint)
{
	ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
			errmsg("cannot apply the row policies of table \"%s\" to its past",
				   get_rel_name(table)),
			errdetail_internal("%s", detail),
			hint != NULL ? errhint("%s", hint) : 0);
}

static ForeignKey *
read_foreign_key(HeapTuple tuple)
{
	Form_pg_constraint row = (Form_pg_constraint) GETSTRUCT(tuple);
	ForeignKey *key = palloc0(sizeof(ForeignKey));
	AttrNumber columns[INDEX_MAX_KEYS];
	AttrNumber parent_columns[INDEX_MAX_KEYS];
	int count;

	DeconstructFkConstraintRow(tuple, &count, columns, parent_columns, NULL,
							   NULL, NULL, NULL, NULL);
	key->parent = partition_root(row->confrelid);
	for (int i = 0; i < count; i++)
	{
		key->columns = lappend(key->columns,
							   get_attname(row->conrelid, columns[i], false));
		key->parent_columns =
			lappend(key->parent_columns,
					get_attname(row->confrelid, parent_columns[i], false));
	}
	return key;
}

/* Those of the table, and those that single partitions of it have. */
static List *
foreign_keys_of(Oid table)
{
	List *members = find_all_inheritors(partition_root(table), NoLock, NULL);
	List *keys = NIL;
	ListCell *cell;

	foreach(cell, members)
	{
		List *rows =
			catalog_rows(ConstraintRelationId, ConstraintRelidTypidNameIndexId,
						 Anum_pg_constraint_conrelid, lfirst_oid(cell), NULL);
		ListCell *each;

		foreach(each, rows)
		{
			HeapTuple tuple = lfirst(each);
			Form_pg_constraint row = (Form_pg_constraint) GETSTRUCT(tuple);

			if (row->contype == CONSTRAINT_FOREIGN &&
				!OidIsValid(row->conparentid))
				keys = lappend(keys, read_foreign_key(tuple));
		}
	}
	return keys;
}

/* The group of the column, or -1 if the condition does not use it. */
static int
group_of(const Comparisons *found, const TableUse *table, const char *name)
{
	AttrNumber column = get_attnum(table->relid, name);
	ListCell *cell;

	foreach(cell, found->sources)
	{
		Source *source = lfirst(cell);

		if (source->table == table && source->column == column)
			return source->group;
	}
	return -1;
}

/*
 * Does the condition compare the child's foreign key with the parent's columns?
 * A part of the key will do if it is unique in the parent.  Any other part,
 * such as the tenant of (tenant, author), does not lead to this row's parent.
 */
static bool
follows_key(const Comparisons *found, const TableUse *child,
			const ForeignKey *key, const TableUse *parent)
{
	List *compared = NIL;
	ListCell *column;
	ListCell *parent_column;

	if (partition_root(parent->relid) != key->parent)
		return false;
	forboth(column, key->columns, parent_column, key->parent_columns)
	{
		int group = group_of(found, child, lfirst(column));

		if (group >= 0 &&
			group == group_of(found, parent, lfirst(parent_column)))
			compared = lappend(compared, lfirst(parent_column));
	}
	return list_length(compared) == list_length(key->columns) ||
		   (compared != NIL &&
			key_is_unique(key->parent, compared, InvalidOid));
}

/* Names a function or materialized view that may read the table; else NULL. */
static char *
indirect_path_to(const Source *source, Oid table)
{
	if (OidIsValid(source->function))
		return function_may_read(source->function, table)
				   ? psprintf("function %s", format_procedure(source->function))
				   : NULL;
	if (get_rel_relkind(source->table->relid) == RELKIND_MATVIEW &&
		view_may_read(source->table->relid, table))
		return psprintf("materialized view \"%s\"",
						get_rel_name(source->table->relid));
	return NULL;
}

/*
 * Fails if a function or a materialized view gets the foreign key and may read
 * the parent: neither can be made to read the past.
 */
static void
refuse_indirect_paths(const Comparisons *found, const TableUse *child,
					  const ForeignKey *key)
{
	ListCell *cell;
	ListCell *column;

	foreach(cell, found->sources)
	{
		Source *source = lfirst(cell);
		bool gets_key = false;
		char *path;

		foreach(column, key->columns)
			gets_key |= group_of(found, child, lfirst(column)) == source->group;
		if (gets_key && (path = indirect_path_to(source, key->parent)) != NULL)
			refuse(
				child->relid,
				psprintf(
					"A policy follows a foreign key through %s, which may read table \"%s\" as it is now.",
					path, get_rel_name(key->parent)),
				"Ask that table in a subquery of the policy itself.");
	}
}

/*
 * Fails if the policy uses one of the named columns.  It needs the values that
 * they had at an instant, but a history has none of an omitted column, and
 * misses changes of an ignored one.
 */
static void
refuse_columns(Oid policy_table, const TableUse *table, List *names)
{
	ListCell *cell;

	foreach(cell, names)
		if (bms_is_member(get_attnum(table->relid, lfirst(cell)) -
							  FirstLowInvalidHeapAttributeNumber,
						  table->columns))
			refuse(
				policy_table,
				psprintf(
					"A policy uses column \"%s\" of table \"%s\", whose changes the history does not record.",
					(char *) lfirst(cell), get_rel_name(table->relid)),
				NULL);
}

/* The policy's table, and then its parents among the tables that were found */
static List *
table_and_parents(const Comparisons *found)
{
	List *tables = list_make1(linitial(found->tables));
	bool calls_function = false;
	ListCell *member;
	ListCell *key;
	ListCell *cell;

	foreach(cell, found->sources)
		calls_function |= OidIsValid(((Source *) lfirst(cell))->function);
	if (list_length(found->tables) == 1 && !calls_function)
		return tables;

	foreach(member, tables)
	{
		TableUse *child = lfirst(member);
		List *keys = foreign_keys_of(child->relid);

		foreach(key, keys)
		{
			refuse_indirect_paths(found, child, lfirst(key));
			foreach(cell, found->tables)
				if (follows_key(found, child, lfirst(key), lfirst(cell)))
					tables = list_append_unique_ptr(tables, lfirst(cell));
		}
	}
	return tables;
}

static bool
has_table(List *tables, const TableUse *table)
{
	ListCell *cell;

	foreach(cell, tables)
		if (((TableUse *) lfirst(cell))->query == table->query &&
			((TableUse *) lfirst(cell))->varno == table->varno)
			return true;
	return false;
}

/*
 * Fails unless the parents are still parents with the "skipped" branches of an
 * OR or CASE left out.  In "users WHERE name = current_user AND (is_admin OR id
 * = owner)" the table also says who the user is, and its past would let a
 * former administrator in.
 */
static void
refuse_double_use(List *tables, Node *condition, List *skipped)
{
	TableUse *policy_table = linitial(tables);
	Comparisons found = find_comparisons(
		policy_table->query, policy_table->varno, condition, skipped);
	List *remaining = table_and_parents(&found);
	ListCell *cell;

	foreach(cell, tables)
		if (has_table(found.tables, lfirst(cell)) &&
			!has_table(remaining, lfirst(cell)))
			refuse(
				policy_table->relid,
				psprintf(
					"A policy follows a foreign key to table \"%s\" in only some branches of a condition.",
					get_rel_name(((TableUse *) lfirst(cell))->relid)),
				"Give each branch a subquery of its own.");
}

/*
 * Takes a condition from a policy of the versioned table at that place in the
 * query.  Returns a list of TableUse: that table, and then the parents that the
 * condition reads.  Fails if the condition uses an ignored column of the table,
 * may reach a parent through a function or a materialized view, or uses a table
 * both as a parent and otherwise.
 */
List *
find_parents(Query *query, int varno, Node *condition)
{
	Comparisons found = find_comparisons(query, varno, condition, NIL);
	TableUse *policy_table = linitial(found.tables);
	List *tables = table_and_parents(&found);
	ListCell *choice;
	ListCell *branch;

	Assert(policy_table->query == query && policy_table->varno == varno);
	refuse_columns(policy_table->relid, policy_table,
				   versioned_root(policy_table->relid)->ignore);
	if (list_length(tables) == 1)
		return tables;
	foreach(choice, found.choices)
		foreach(branch, (List *) lfirst(choice))
			refuse_double_use(
				tables, condition,
				list_delete_ptr(list_copy(lfirst(choice)), lfirst(branch)));
	return tables;
}

/*
 * Fails unless the parent has a history, with every column that the policy uses
 * of it.
 */
void
require_parent_history(Oid policy_table, const TableUse *parent)
{
	Versioned *versioned = versioned_root(parent->relid);

	if (versioned == NULL)
		refuse(
			policy_table,
			psprintf(
				"A policy asks table \"%s\" whose a row is, and that table has no history.",
				get_rel_name(parent->relid)),
			"Enable versioning for that table too.");
	refuse_columns(policy_table, parent,
				   list_concat(versioned->ignore, versioned->omit));
	if (bms_next_member(parent->columns, -1) <
		-FirstLowInvalidHeapAttributeNumber)
		refuse(policy_table,
			   psprintf("A policy uses a system column of table \"%s\".",
						get_rel_name(parent->relid)),
			   NULL);
}
