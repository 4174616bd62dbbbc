/*
 * keychanges.c
 *	  Telling which deletes and inserts are one row's change of key.
 *
 * The history shows a change of key as a delete and an insert.  Undoing it so
 * would fire the wrong triggers, and lose the columns that have no past.  So we
 * take the two for one row if one transaction made both, and they alone agree
 * in certain columns: all that are put back but the key, or those of another
 * unique index.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/table.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "versioning/undo/undo.h"

/* SQL for some values of a row, as one that can be sorted. */
static char *
as_text(List *names, const char *prefix)
{
	return psprintf("ROW(%s)::text COLLATE \"C\"", quoted_names(names, prefix));
}

/*
 * One side of key_change_query(): the rows of "source", each with the time and
 * the values of "edge", the version at which its key went or came.
 */
static char *
key_change_side(const Target *target, List *matched, const char *alias,
				const char *time, const char *source)
{
	char *values = as_text(matched, "edge.");
	StringInfoData sql;

	initStringInfo(&sql);
	appendStringInfo(&sql,
					 "(SELECT %s AS at, %s AS evidence, %s AS ignored, "
					 "count(*) OVER (PARTITION BY %s, %s) AS alike",
					 time, values, as_text(target->versioned->ignore, "edge."),
					 time, values);
	for (int i = 0; i < target->layout->count; i++)
		appendStringInfo(&sql, ", %s.%s AS c%d", alias,
						 quote_identifier(target->layout->columns[i].name), i);
	appendStringInfo(&sql, "%s)", source);
	return sql.data;
}

/*
 * SQL for the updates that give rows their old keys back, where a delete and an
 * insert agree in the columns of "matched".  With "nulls_agree", a null there
 * matches a null.
 */
static char *
key_change_query(const Target *target, List *matched, bool nulls_agree)
{
	const Layout *layout = target->layout;
	char *history = qualified_name(target->versioned->history);
	char *known = nulls_agree ? "true"
							  : psprintf("num_nulls(%s) = 0",
										 quoted_names(matched, "edge."));
	char *went =
		psprintf(" FROM %s p, LATERAL (SELECT * FROM %s v WHERE %s "
				 "ORDER BY v.sys_from DESC LIMIT 1) edge WHERE %s AND %s",
				 target->wanted, history, key_equality(layout, "v", "p"),
				 is_missing(target), known);
	char *came = psprintf(
		", t.tableoid AS leaf, t.ctid AS tid FROM %s t, LATERAL "
		"(SELECT %s, v.sys_from FROM %s v WHERE %s AND (v.sys_from > %s) IS TRUE "
		"UNION ALL SELECT %s, 'infinity' ORDER BY sys_from LIMIT 1) edge "
		"WHERE %s",
		target->table, quoted_names(layout->names, "v."), history,
		key_equality(layout, "v", "t"), time_literal(target->at),
		quoted_names(layout->names, "t."), is_unwanted(target));
	StringInfoData sql;

	initStringInfo(&sql);
	appendStringInfoString(&sql, "SELECT came.leaf, came.tid");
	for (int i = 0; i < layout->count; i++)
		if (!target->compared->columns[i].ignored)
			appendStringInfo(&sql, ", went.c%d", i);
		else if (target->is_new[i] || !layout->columns[i].ignored)
			appendStringInfo(&sql, ", came.c%d", i);
		else
			appendStringInfo(&sql,
							 ", CASE went.ignored WHEN came.ignored "
							 "THEN came.c%d ELSE went.c%d END",
							 i, i);

	/* A full join is never a nested loop, however wrong the estimates. */
	appendStringInfo(
		&sql,
		" FROM %s went FULL JOIN %s came USING (at, evidence) "
		"WHERE coalesce(went.alike + came.alike, 0) = 2",
		key_change_side(target, matched, "p",
						"coalesce(edge.sys_to, 'infinity')", went),
		key_change_side(target, matched, "t", "edge.sys_from", came));
	return sql.data;
}

/* The columns of a unique index, if all are put back and it is not the key. */
static List *
other_unique_columns(const Target *target, Oid index, List *restored)
{
	Relation relation = index_open(index, AccessShareLock);
	Form_pg_index row = relation->rd_index;
	List *names = NIL;
	bool serves = false;

	for (int i = 0; row->indisunique && i < row->indnkeyatts; i++)
	{
		char *name = get_attname(row->indrelid, row->indkey.values[i], true);

		if (name != NULL && has_name(restored, name))
			serves = true;
		else if (name == NULL || !has_name(target->versioned->key, name))
		{
			serves = false;
			break;
		}
		names = lappend(names, name);
	}
	index_close(relation, AccessShareLock);
	return serves ? names : NIL;
}

/*
 * Returns queries for the rows of WRITE_UPDATE that can each replace a delete
 * and an insert.  Each is to be run after the rows of the one before were
 * written.  The caller has locked the table.
 */
List *
key_change_queries(const Target *target)
{
	Relation table = table_open(target->versioned->table, NoLock);
	bool has_update_trigger =
		table->trigdesc && table->trigdesc->trig_update_before_row;
	List *indexes = RelationGetIndexList(table);
	List *restored = NIL;
	List *queries = NIL;
	ListCell *cell;

	table_close(table, NoLock);
	for (int i = 0; i < target->layout->count; i++)
	{
		const Column *column = &target->compared->columns[i];
		Oid type = getBaseType(column->attribute.atttypid);

		/* A trigger may have set a time along with the key. */
		if (!column->ignored &&
			!has_name(target->versioned->key, column->name) &&
			!(has_update_trigger &&
			  (type == TIMESTAMPTZOID || type == TIMESTAMPOID)))
			restored = lappend(restored, pstrdup(column->name));
	}
	if (restored != NIL || target->has_unrecorded_columns ||
		target->versioned->ignore != NIL)
		queries = list_make1(key_change_query(target, restored, true));
	foreach(cell, indexes)
	{
		List *names = other_unique_columns(target, lfirst_oid(cell), restored);

		if (names != NIL)
			queries = lappend(queries, key_change_query(target, names, false));
	}
	return queries;
}
