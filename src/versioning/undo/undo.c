/*
 * undo.c
 *	  Putting rows back as they were, by ordinary writes of the caller.
 *
 * All the writing is one statement, so foreign keys are checked when every row
 * is back.  It deletes first and inserts last, which frees unique values.  It
 * runs under the caller's search_path, for the sake of triggers, so every name
 * in it is qualified.
 */
#include "postgres.h"

#include "funcapi.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/rls.h"
#include "utils/varlena.h"

#include "core/compat.h"
#include "versioning/coverage/coverage.h"
#include "versioning/read/read.h"
#include "versioning/travel/travel.h"

#define NAMED_CONFLICTS 10

typedef enum Phase
{
	PHASE_DELETE,
	PHASE_UPDATE,
	PHASE_INSERT
} Phase;

/* One table's part in the statement. */
typedef struct Undo
{
	const Versioned *versioned;
	const Layout *layout;
	char *table;
	char *past;	 /* SQL for the rows as they should be */
	char *scope; /* SQL for: row t must go if it is not among those */
} Undo;

static Undo *
new_undo(const Versioned *versioned)
{
	Undo *undo = palloc0(sizeof(Undo));

	undo->versioned = versioned;
	undo->layout = layout_of(versioned);
	undo->table = qualified_name(versioned->table);
	return undo;
}

static char *
versions_where(const Undo *undo, const char *condition)
{
	return psprintf("(SELECT * FROM %s v WHERE %s)",
					qualified_name(undo->versioned->history), condition);
}

/* An update leaves ignored columns alone: the history has stale values. */
static List *
writable_columns(const Layout *layout, Phase phase)
{
	List *names = NIL;

	for (int i = 0; i < layout->count; i++)
	{
		const Column *column = &layout->columns[i];

		if (column->attribute.attgenerated == '\0' &&
			(phase == PHASE_INSERT ||
			 (!column->ignored &&
			  column->attribute.attidentity != ATTRIBUTE_IDENTITY_ALWAYS)))
			names = lappend(names, pstrdup(column->name));
	}
	return names;
}

/* NULL if there is nothing to do in this phase. */
static char *
phase_command(const Undo *undo, Phase phase)
{
	List *names = writable_columns(undo->layout, phase);
	char *same_key = key_equality(undo->layout, "t", "p");

	if (phase == PHASE_DELETE)
		return psprintf("DELETE FROM %s t WHERE %s AND NOT EXISTS "
						"(SELECT FROM %s p WHERE %s)",
						undo->table, undo->scope, undo->past, same_key);
	if (names == NIL)
		return NULL;
	if (phase == PHASE_UPDATE)
		return psprintf(
			"UPDATE %s t SET (%s) = ROW(%s) FROM %s p WHERE %s AND %s",
			undo->table, quoted_names(names, ""), quoted_names(names, "p."),
			undo->past, same_key, rows_differ(undo->layout, "t", "p"));
	return psprintf("INSERT INTO %s (%s) OVERRIDING SYSTEM VALUE SELECT %s "
					"FROM %s p WHERE NOT EXISTS (SELECT FROM %s t WHERE %s)",
					undo->table, quoted_names(names, ""),
					quoted_names(names, "p."), undo->past, undo->table,
					same_key);
}

/* Returns the number of rows written.  Reading the counts fixes the order. */
static int64
write_back(List *undos)
{
	StringInfoData commands;
	StringInfoData total;
	int number = 0;
	ListCell *cell;

	initStringInfo(&commands);
	initStringInfo(&total);
	for (int phase = PHASE_DELETE; phase <= PHASE_INSERT; phase++)
		foreach(cell, undos)
		{
			char *command = phase_command(lfirst(cell), phase);

			if (command == NULL)
				continue;
			appendStringInfo(&commands, "%s step_%d AS (%s RETURNING 1)",
							 number > 0 ? "," : "WITH", number, command);
			appendStringInfo(&total,
							 " OPERATOR(pg_catalog.+) "
							 "(SELECT pg_catalog.count(*) FROM step_%d)",
							 number++);
		}
	return pg_strtoint64(
		query_text(psprintf("%s SELECT 0%s", commands.data, total.data)));
}

PG_FUNCTION_INFO_V1(mvbt_restore);

Datum
mvbt_restore(PG_FUNCTION_ARGS)
{
	Versioned *versioned = versioned_for_owner(fcinfo, RowExclusiveLock);
	TimestampTz as_of =
		DatumGetTimestampTz(required_argument(fcinfo, 1, "as_of"));
	char *time = time_literal(as_of);
	char *alive = version_overlaps("v", time, time);
	Undo *undo = new_undo(versioned);

	coverage_require(versioned->table, versioned->history, as_of, as_of);
	undo->scope = pstrdup("true");
	if (!PG_ARGISNULL(2))
	{
		undo->scope = key_matches_json(undo->layout, "t", PG_GETARG_DATUM(2));
		alive =
			psprintf("%s AND %s", alive,
					 key_matches_json(undo->layout, "v", PG_GETARG_DATUM(2)));
	}
	undo->past = versions_where(undo, alive);
	PG_RETURN_INT64(write_back(list_make1(undo)));
}

/* The tables of a commit.  The caller must own them and see all their rows. */
static List *
tables_of_commit(TimestampTz stamp)
{
	char *text = first_text_as(
		GetUserId(), psprintf("SELECT array_to_string(histories::oid[], ' ') "
							  "FROM mvbt.visible_commits WHERE stamp = %s",
							  time_literal(stamp)));
	List *tables = NIL;

	if (text == NULL)
		ereport(
			ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
			errmsg("no commit has the stamp %s", timestamptz_to_str(stamp)),
			errhint(
				"Take the stamp from mvbt.commits or from a table's _changes function."));
	while (*text != '\0')
	{
		Versioned *versioned =
			versioned_by_history((Oid) strtoul(text, &text, 10));

		if (versioned == NULL)
			ereport(
				ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg(
					"that commit changed a table that is no longer versioned"));
		require_owner(versioned->table);
		if (check_enable_rls(versioned->table, InvalidOid, true) == RLS_ENABLED)
			ereport(
				ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
				errmsg(
					"row security may hide a part of that commit in table \"%s\"",
					get_rel_name(versioned->table)));
		coverage_require(versioned->table, versioned->history, stamp - 1,
						 stamp);
		tables = lappend(tables, versioned);
	}
	return tables;
}

/* SQL for what reverting does to each row; "begun" are the commit's rows. */
static char *
revert_actions(const Undo *undo, const char *begun)
{
	const Layout *layout = undo->layout;
	Oid table = undo->versioned->table;

	return psprintf(
		"SELECT %u::regclass, %s, CASE WHEN NOT EXISTS "
		"(SELECT FROM %s t WHERE %s AND NOT %s) THEN 'changed since' "
		"WHEN p.sys_from IS NULL THEN 'delete' ELSE 'update' END "
		"FROM %s n LEFT JOIN %s p ON %s "
		"UNION ALL SELECT %u::regclass, %s, CASE WHEN EXISTS "
		"(SELECT FROM %s t WHERE %s) THEN 'changed since' ELSE 'insert' END "
		"FROM %s p WHERE NOT EXISTS (SELECT FROM %s n WHERE %s)",
		table, key_as_json(layout, "n"), undo->table,
		key_equality(layout, "t", "n"), rows_differ(layout, "t", "n"), begun,
		undo->past, key_equality(layout, "n", "p"), table,
		key_as_json(layout, "p"), undo->table, key_equality(layout, "t", "p"),
		undo->past, begun, key_equality(layout, "n", "p"));
}

/* Half a transaction taken back could break what the whole one kept. */
static void
refuse_conflicts(const char *actions)
{
	char *rows = query_text(psprintf(
		"SELECT string_agg(format('%%s %%s', tbl, key), ', ') FROM "
		"(SELECT * FROM (%s) actions (tbl, key, action) "
		"WHERE action = 'changed since' ORDER BY tbl, key LIMIT %d) conflicts",
		actions, NAMED_CONFLICTS));

	if (rows != NULL)
		ereport(
			ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg("cannot revert a commit whose rows have changed since"),
			errdetail("Among them are: %s.", rows),
			errhint(
				"List them all with dry_run => true.  Revert the later commits first, or put single rows back with mvbt.restore()."));
}

PG_FUNCTION_INFO_V1(mvbt_revert);

Datum
mvbt_revert(PG_FUNCTION_ARGS)
{
	TimestampTz stamp =
		DatumGetTimestampTz(required_argument(fcinfo, 0, "stamp"));
	bool dry_run = DatumGetBool(required_argument(fcinfo, 1, "dry_run"));
	char *time = time_literal(stamp);
	List *undos = NIL;
	List *tables;
	StringInfoData actions;
	Identity caller;
	ListCell *cell;

	refuse_while_travelling("revert a commit");
	InitMaterializedSRF(fcinfo, 0);
	tables = tables_of_commit(stamp);
	if (tables == NIL)
		return (Datum) 0;

	caller = become(GetUserId(), true);
	initStringInfo(&actions);
	foreach(cell, tables)
	{
		Undo *undo = new_undo(lfirst(cell));
		char *begun = versions_where(
			undo, psprintf("v.sys_from OPERATOR(pg_catalog.=) %s", time));

		undo->past = versions_where(
			undo, psprintf("v.sys_to OPERATOR(pg_catalog.=) %s", time));
		undo->scope = psprintf("EXISTS (SELECT FROM %s n WHERE %s)", begun,
							   key_equality(undo->layout, "t", "n"));
		if (!dry_run)
			query_text(psprintf("SELECT count(*) FROM "
								"(SELECT FROM %s t WHERE %s FOR UPDATE) locked",
								undo->table, undo->scope));
		appendStringInfo(&actions, "%s%s", undos == NIL ? "" : " UNION ALL ",
						 revert_actions(undo, begun));
		undos = lappend(undos, undo);
	}
	if (!dry_run)
		refuse_conflicts(actions.data);
	query_into(fcinfo, actions.data);
	resume(caller);

	if (!dry_run)
		write_back(undos);
	return (Datum) 0;
}
