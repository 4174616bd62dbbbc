/*
 * references.c
 *	  The foreign keys that point at the tables of an undo.
 *
 * Undo takes no referential action: a row that ON DELETE or ON UPDATE would
 * change is an obstacle, unless undo puts that row back too.  The queries here
 * name such rows.  The constraints themselves are checked by checks.c.
 */
#include "postgres.h"

#include "catalog/pg_constraint.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

#include "core/compat.h"
#include "versioning/read/read.h"
#include "versioning/undo/undo.h"

/* A foreign key that points at a target */
typedef struct Reference
{
	Oid child;
	Oid parent; /* a target's table, or a partition of it */
	const Target *target;
	bool acts_on_delete;
	bool acts_on_update;
	int count;
	AttrNumber child_columns[INDEX_MAX_KEYS];
	AttrNumber parent_columns[INDEX_MAX_KEYS];
	Oid parent_child_equal[INDEX_MAX_KEYS];
	Oid parent_equal[INDEX_MAX_KEYS];
	Oid child_equal[INDEX_MAX_KEYS];
} Reference;

static bool
changes_children(char action)
{
	return action != FKCONSTR_ACTION_NOACTION &&
		   action != FKCONSTR_ACTION_RESTRICT;
}

static List *
references_to(List *targets)
{
	List *rows = catalog_rows_equal(ConstraintRelationId, InvalidOid,
									Anum_pg_constraint_contype, F_CHAREQ,
									CharGetDatum(CONSTRAINT_FOREIGN));
	List *references = NIL;
	ListCell *cell;

	foreach(cell, rows)
	{
		HeapTuple tuple = lfirst(cell);
		Form_pg_constraint row = (Form_pg_constraint) GETSTRUCT(tuple);
		const Target *target;
		Reference *reference;

		if (OidIsValid(row->conparentid) ||
			(target = target_of(targets, row->confrelid)) == NULL)
			continue;
		reference = palloc(sizeof(Reference));
		reference->child = row->conrelid;
		reference->parent = row->confrelid;
		reference->target = target;
		reference->acts_on_delete = changes_children(row->confdeltype);
		reference->acts_on_update = changes_children(row->confupdtype);
		DeconstructFkConstraintRow(
			tuple, &reference->count, reference->child_columns,
			reference->parent_columns, reference->parent_child_equal,
			reference->parent_equal, reference->child_equal, NULL, NULL);
		references = lappend(references, reference);
	}
	list_free_deep(rows);
	return references;
}

/* Moves a target from "left" to "ordered", after those that it refers to. */
static void
place(const Target *target, List *references, List **left, List **ordered)
{
	ListCell *cell;

	if (!list_member_ptr(*left, target))
		return;
	check_stack_depth();
	*left = list_delete_ptr(*left, (void *) target);
	foreach(cell, references)
	{
		Reference *reference = lfirst(cell);

		if (partition_root(reference->child) == target->versioned->table)
			place(reference->target, references, left, ordered);
	}
	*ordered = lappend(*ordered, (void *) target);
}

/*
 * Returns the targets, each after those that it refers to, as far as cycles
 * allow.
 */
List *
parents_first(List *targets)
{
	List *references = list_length(targets) > 1 ? references_to(targets) : NIL;
	List *left = list_copy(targets);
	List *ordered = NIL;

	while (left != NIL)
		place(linitial(left), references, &left, &ordered);
	return ordered;
}

/* A row of either table of a reference, in a query. */
typedef struct Side
{
	const char *alias;
	Oid table;
	const AttrNumber *columns;
} Side;

static Side
parent_side(const Reference *reference, const char *alias)
{
	return (Side){alias, reference->parent, reference->parent_columns};
}

static Side
child_side(const Reference *reference, const char *alias)
{
	return (Side){alias, reference->child, reference->child_columns};
}

static List *
names_of(const Reference *reference, Side side)
{
	List *names = NIL;

	for (int i = 0; i < reference->count; i++)
		names = lappend(names, get_attname(side.table, side.columns[i], false));
	return names;
}

static char *
column_of(Side side, int i)
{
	return quoted_names(
		list_make1(get_attname(side.table, side.columns[i], false)),
		psprintf("%s.", side.alias));
}

/* SQL for: two rows agree in the columns of the reference. */
static char *
agree(const Reference *reference, Side left, const Oid *operators, Side right)
{
	StringInfoData sql;

	initStringInfo(&sql);
	for (int i = 0; i < reference->count; i++)
	{
		HeapTuple tuple = SearchSysCacheCopyAttNum(left.table, left.columns[i]);
		Form_pg_attribute attribute = (Form_pg_attribute) GETSTRUCT(tuple);

		if (i > 0)
			appendStringInfoString(&sql, " AND ");
		generate_operator_clause(&sql, column_of(left, i), attribute->atttypid,
								 operators[i], column_of(right, i),
								 get_atttype(right.table, right.columns[i]));
		appendStringInfoString(&sql, column_collation(attribute));
	}
	return sql.data;
}

/* Whether the wanted rows say what the referenced columns will hold. */
static bool
puts_back_referenced_columns(const Reference *reference)
{
	const Layout *layout = reference->target->compared;
	List *names = names_of(reference, parent_side(reference, ""));
	int found = 0;

	for (int i = 0; i < layout->count; i++)
		if (!layout->columns[i].ignored &&
			has_name(names, layout->columns[i].name))
			found++;
	return found == reference->count;
}

/*
 * SQL for: the parent t gives up the value that it is referred to by, and
 * either no row will have it ("vanishes") or another will.  NULL if that can
 * make no child an obstacle.
 */
static char *
gives_up_value(const Reference *reference, bool vanishes, bool only_cascades)
{
	const Target *target = reference->target;
	char *same_key = key_equality(target->layout, "t", "p");
	char *same_value =
		agree(reference, parent_side(reference, "t"), reference->parent_equal,
			  parent_side(reference, "p"));
	char *exists = psprintf("EXISTS (SELECT FROM %s p WHERE", target->wanted);
	bool on_delete = vanishes && (reference->acts_on_delete || !only_cascades);
	bool on_update = reference->acts_on_update || (vanishes && !only_cascades);
	char *how = "";

	if (!puts_back_referenced_columns(reference))
		return on_delete && !only_cascades
				   ? psprintf("%s AND NOT %s %s)", target->scope, exists,
							  same_key)
				   : NULL;
	if (!on_delete && !on_update)
		return NULL;
	if (on_delete != on_update)
		how = psprintf(" AND %s%s %s)", on_delete ? "NOT " : "", exists,
					   same_key);
	if (vanishes)
		return psprintf("%s AND NOT %s %s)%s", target->scope, exists,
						same_value, how);
	return psprintf("%s %s AND NOT (%s))%s", exists, same_value, same_key, how);
}

/* SQL for the key of the child c, or failing that its reference, as jsonb. */
static char *
child_key(const Reference *reference)
{
	Versioned *versioned = versioned_root(reference->child);
	List *names =
		versioned ? versioned->key : primary_key_names(reference->child);

	if (names == NIL)
		names = names_of(reference, child_side(reference, "c"));
	return psprintf("(SELECT to_jsonb(k.*) FROM (SELECT %s) k)",
					quoted_names(names, "c."));
}

/* SQL for: the child c is known to have had its reference at that time. */
static char *
had_reference_then(const Reference *reference)
{
	Versioned *versioned = versioned_root(reference->child);
	char *time = time_literal(reference->target->at);
	ListCell *cell;

	if (versioned == NULL || !may_read_all(versioned->history))
		return "false";
	foreach(cell, names_of(reference, child_side(reference, "c")))
		if (has_name(versioned->omit, lfirst(cell)))
			return "false";
	return psprintf("EXISTS (SELECT FROM %s v WHERE %s AND %s AND %s)",
					qualified_name(versioned->history),
					key_equality(layout_of(versioned), "v", "c"),
					version_overlaps("v", time, time),
					agree(reference, child_side(reference, "v"),
						  reference->child_equal, child_side(reference, "c")));
}

/*
 * A query for the obstacles under one foreign key, or NULL if there can be
 * none.
 *
 * A child that refers to a value which passes to another parent breaks no
 * constraint.  But it is in the way if ON UPDATE says that it follows its
 * parent, and that may be how it came by the value.
 */
static char *
obstacle_query(const Reference *reference, List *targets, bool vanishes,
			   bool only_cascades)
{
	char *condition = gives_up_value(reference, vanishes, only_cascades);
	const Target *own = target_of(targets, reference->child);
	char *parents;

	if (condition == NULL)
		return NULL;
	parents = psprintf(
		"WITH parents AS MATERIALIZED (SELECT %s FROM %s t WHERE %s)",
		quoted_names(names_of(reference, parent_side(reference, "")), "t."),
		qualified_name(reference->parent), condition);

	/* Rows that we can't name stop only what no constraint would stop. */
	if (!may_read_all(reference->child))
		return vanishes ? NULL
						: psprintf("(%s SELECT %u::regclass, NULL::jsonb "
								   "FROM parents LIMIT 1)",
								   parents, reference->child);
	return psprintf(
		"(%s SELECT %u::regclass, %s FROM parents, "
		"(SELECT * FROM %s%s t WHERE %s) c WHERE %s AND NOT %s)",
		parents, reference->child, child_key(reference),
		get_rel_relkind(reference->child) == RELKIND_RELATION ? "ONLY " : "",
		qualified_name(reference->child),
		own == NULL ? "true"
					: psprintf("(%s) IS NOT TRUE AND NOT %s", own->scope,
							   has_key_in(own, own->wanted)),
		agree(reference, parent_side(reference, "parents"),
			  reference->parent_child_equal, child_side(reference, "c")),
		vanishes ? "false" : had_reference_then(reference));
}

/*
 * A query for the table and the key of each row that is out of scope and refers
 * to a value that undo takes away; NULL if there can be none.  "only_cascades"
 * leaves out NO ACTION and RESTRICT, for which the server has its own error,
 * perhaps deferred.
 */
static char *
all_obstacles_query(List *targets, bool only_cascades)
{
	List *references = references_to(targets);
	List *queries = NIL;
	ListCell *cell;

	foreach(cell, references)
		for (int vanishes = 0; vanishes < 2; vanishes++)
		{
			char *query =
				obstacle_query(lfirst(cell), targets, vanishes, only_cascades);

			if (query != NULL)
				queries = lappend(queries, query);
		}
	return union_of(queries, "UNION");
}

/* Fails, naming some rows, if the undo would need a referential action. */
void
refuse_cascades(const Undo *undo)
{
	char *query = all_obstacles_query(undo->targets, true);
	char *rows = query == NULL ? NULL : name_rows(undo, query);

	if (rows != NULL)
		ereport(
			ERROR, errcode(ERRCODE_FOREIGN_KEY_VIOLATION),
			errmsg("cannot undo without a cascade to other rows"),
			errdetail("Among them are: %s.", rows),
			errhint(
				"Change or delete those rows first, or put their tables back too with mvbt.restore_tables()."));
}

/*
 * Adds a row (table, key, 'in the way') to a dry run's result for each
 * obstacle.
 */
void
list_obstacles(const Undo *undo, Tuplestorestate *result)
{
	char *query = all_obstacles_query(undo->targets, false);

	if (query != NULL)
		select_into(
			result,
			psprintf("SELECT *, 'in the way'::text FROM (%s) found", query),
			undo->targets, undo->snapshot);
}
