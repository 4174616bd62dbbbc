/*
 * unknown.c
 *	  Facts about rows and columns whose past is unknown.
 *
 * A history shows a column that was added as NULL or its default, and an erased
 * row not at all.  Undo must not take that for how things were, so the coverage
 * table says which they are.  A fact that lasts until this transaction's commit
 * has no end until date_facts() gives it one.
 */
#include "postgres.h"

#include "executor/spi.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/snapmgr.h"

#include "versioning/coverage/facts.h"
#include "versioning/history/history.h"
#include "versioning/xact/xact.h"

#define STAMP_BATCH 1000

/* A time as the subject of a fact, by which the index can find it. */
static char *
time_subject(TimestampTz time)
{
	return TIMESTAMP_IS_NOEND(time) ? "" : psprintf(INT64_FORMAT, time);
}

/* The column has no past before that time; with infinity, before our commit. */
void
note_new_column(const Versioned *versioned, const char *name, TimestampTz since)
{
	fact_add(versioned->history,
			 &(Fact){FACT_ADDED, name, times_between(DT_NOBEGIN, since)});
	if (TIMESTAMP_IS_NOEND(since))
		add_pending_op(PENDING_DATE_FACTS, versioned->table,
					   versioned->history);
}

/* The column's past has been filled in, and is known for all times. */
void
note_filled_column(const Versioned *versioned, const char *name)
{
	facts_remove(versioned->history, FACT_ADDED, name);
	note_new_column(versioned, name, DT_NOBEGIN);
}

/*
 * Adds the missing facts about added columns, which in a history are those
 * after sys_to.  Such a column is known to exist from the first value that
 * differs from what it was filled with.
 */
void
note_late_columns(const Versioned *versioned)
{
	char *history = qualified_name(versioned->history);
	List *names = column_names(versioned->history);
	bool is_late = false;
	ListCell *cell;

	foreach(cell, names)
	{
		const char *column = quote_identifier(lfirst(cell));

		if (is_late && !is_kept_column(lfirst(cell)) &&
			facts_about(versioned->history, FACT_ADDED, lfirst(cell)) == NIL)
			note_new_column(
				versioned, lfirst(cell),
				time_from_query(
					history_owner(versioned), "min(v.sys_from)",
					psprintf("%s v, (SELECT %s FROM %s ORDER BY sys_from "
							 "LIMIT 1) f WHERE "
							 "record_image_ne(ROW(v.%s), ROW(f.%s))",
							 history, column, history, column, column),
					clock_now()));
		is_late |= strcmp(lfirst(cell), "sys_to") == 0;
	}
}

/* A change of the column's type left NULL for some values of these times. */
void
note_lost_values(const Versioned *versioned, const char *name, Times *times)
{
	fact_add(versioned->history, &(Fact){FACT_LOST, name, times});
}

/* Follows the renaming of a column.  With NULL for "to", it is gone. */
void
rename_column_facts(Oid history, const char *from, const char *to)
{
	List *facts = list_concat(facts_about(history, FACT_ADDED, from),
							  facts_about(history, FACT_LOST, from));
	ListCell *cell;

	foreach(cell, facts)
	{
		Fact *fact = lfirst(cell);

		fact_remove(fact);
		fact->subject = to;
		if (to != NULL)
			fact_add(history, fact);
	}
}

static List *
columns_at(Oid history, const char *kind, TimestampTz at)
{
	List *facts = facts_about(history, kind, NULL);
	List *names = NIL;
	ListCell *cell;

	foreach(cell, facts)
	{
		Fact *fact = lfirst(cell);

		if (times_include(fact->times, at, at) &&
			!has_name(names, fact->subject))
			names = lappend(names, pstrdup(fact->subject));
	}
	return names;
}

/* Is a column's past known for all times? */
bool
has_whole_past(Oid history, const char *name)
{
	return !has_name(columns_at(history, FACT_ADDED, DT_NOBEGIN), name) &&
		   facts_about(history, FACT_LOST, name) == NIL;
}

/* The names of stored columns that the table did not have at that time. */
List *
columns_without_past(const Versioned *versioned, TimestampTz at)
{
	return columns_at(versioned->history, FACT_ADDED, at);
}

/*
 * The names of columns in which a NULL of that time may be a value that a
 * change of type could not convert.
 */
List *
columns_with_losses(const Versioned *versioned, TimestampTz at)
{
	return columns_at(versioned->history, FACT_LOST, at);
}

/*
 * Versioning ends, and its trigger goes.  Notes which columns that omitted, for
 * when it is enabled again.
 */
void
note_omitted_columns(const Versioned *versioned)
{
	ListCell *cell;

	facts_remove(versioned->history, FACT_OMITTED, NULL);
	fact_add(versioned->history, &(Fact){FACT_OMITTED});
	foreach(cell, versioned->omit)
		fact_add(versioned->history, &(Fact){FACT_OMITTED, lfirst(cell)});
}

/* Whether versioning was ever seen to end for this history. */
bool
has_omitted_facts(Oid history)
{
	return facts_about(history, FACT_OMITTED, NULL) != NIL;
}

/*
 * Sets *names to those columns, and removes the facts.  Returns false if
 * versioning was not seen to end.
 */
bool
recall_omitted_columns(Oid history, List **names)
{
	List *facts = facts_about(history, FACT_OMITTED, NULL);
	ListCell *cell;

	*names = NIL;
	foreach(cell, facts)
	{
		Fact *fact = lfirst(cell);

		if (*fact->subject != '\0')
			*names = lappend(*names, pstrdup(fact->subject));
		fact_remove(fact);
	}
	return facts != NIL;
}

/*
 * Notes that the commits which began or ended some versions are partly erased.
 * "erased" is a query for the sys_from and sys_to of those versions.
 */
void
note_erasure(const Versioned *versioned, const char *erased)
{
	SavedRole caller = switch_to_role(history_owner(versioned), true);
	Portal stamps;

	SPI_connect();
	push_snapshot_before(InvalidCommandId);
	stamps = SPI_cursor_open_with_args(
		NULL,
		psprintf("SELECT DISTINCT s FROM (%s) v, unnest(ARRAY[sys_from, "
				 "sys_to]) s WHERE isfinite(s)",
				 erased),
		0, NULL, NULL, NULL, true, CURSOR_OPT_NO_SCROLL);
	PopActiveSnapshot();
	for (SPI_cursor_fetch(stamps, true, STAMP_BATCH); SPI_processed > 0;
		 SPI_cursor_fetch(stamps, true, STAMP_BATCH))
	{
		SPITupleTable *batch = SPI_tuptable;
		MemoryContext outer = MemoryContextSwitchTo(batch->tuptabcxt);

		for (uint64 i = 0; i < batch->numvals; i++)
		{
			bool is_null;
			TimestampTz stamp = DatumGetTimestampTz(
				SPI_getbinval(batch->vals[i], batch->tupdesc, 1, &is_null));

			if (!commit_is_partly_erased(versioned, stamp))
				fact_add(versioned->history,
						 &(Fact){FACT_PARTLY_ERASED, time_subject(stamp),
								 times_between(stamp, stamp + 1)});
		}
		MemoryContextSwitchTo(outer);
		SPI_freetuptable(batch);
	}
	SPI_cursor_close(stamps);
	SPI_finish();
	restore_role(caller);
}

/* Whether erasure took away versions that this commit began or ended. */
bool
commit_is_partly_erased(const Versioned *versioned, TimestampTz stamp)
{
	return facts_about(versioned->history, FACT_PARTLY_ERASED,
					   time_subject(stamp)) != NIL;
}

/* SQL for the key in the fact sys_fact, as the columns of a row sys_erased. */
static char *
key_of_fact(const Layout *layout)
{
	StringInfoData fields;
	StringInfoData columns;

	initStringInfo(&fields);
	initStringInfo(&columns);
	for (int i = 0; i < layout->key_count; i++)
	{
		const Column *column = &layout->columns[layout->key[i]];

		appendStringInfo(
			&fields, "%s%s, sys_fact.key OPERATOR(pg_catalog.->) %d",
			i > 0 ? ", " : "", quote_literal_cstr(column->name), i);
		appendStringInfo(&columns, "%s%s", i > 0 ? ", " : "",
						 column_definition(&column->attribute));
	}
	return psprintf("pg_catalog.jsonb_to_record(pg_catalog.jsonb_build_object("
					"%s)) sys_erased (%s)",
					fields.data, columns.data);
}

/* When the first version of the row with that key begins; else infinity. */
static TimestampTz
first_version(const Versioned *versioned, Datum key)
{
	return time_from_query(history_owner(versioned), "min(v.sys_from)",
						   psprintf("%s v WHERE %s",
									qualified_name(versioned->history),
									key_matches_json(versioned, "v", key)),
						   DT_NOEND);
}

/*
 * The past of the row with that key, a jsonb object, has been erased.  A row
 * that is gone needs no fact, and its key may be what was to be forgotten.
 */
void
note_erased_row(const Versioned *versioned, Datum key)
{
	TimestampTz since = first_version(versioned, key);
	char *values = first_text_as(
		history_owner(versioned),
		psprintf("SELECT jsonb_build_array(%s) FROM %s t WHERE %s",
				 quoted_names(versioned->key, "t."),
				 qualified_name(versioned->table),
				 key_matches_json(versioned, "t", key)));

	if (values == NULL)
		return;
	fact_add(
		versioned->history,
		&(Fact){FACT_ERASED, time_subject(since),
				times_between(DT_NOBEGIN, since),
				.key = DirectFunctionCall1(jsonb_in, CStringGetDatum(values))});
	if (TIMESTAMP_IS_NOEND(since))
		add_pending_op(PENDING_DATE_FACTS, versioned->table,
					   versioned->history);
}

/*
 * The same for the rows of a table without a key that have some values.  If any
 * is left, nothing tells which of its equals it had before.
 */
void
note_erased_values(const Versioned *versioned, Datum values)
{
	if (first_text_as(history_owner(versioned),
					  psprintf("SELECT 1 FROM %s t WHERE %s LIMIT 1",
							   qualified_name(versioned->table),
							   key_matches_json(versioned, "t", values))))
		fact_add(versioned->history,
				 &(Fact){FACT_ERASED, NULL,
						 times_between(DT_NOBEGIN, clock_now() + 1)});
}

/* Removes the fact about a row that is to be erased again, or returns false. */
bool
forget_erased_row(const Versioned *versioned, Datum key)
{
	Layout *layout = layout_of(versioned);
	char *subject = time_subject(first_version(versioned, key));
	char *tid = first_text_as(
		history_owner(versioned),
		psprintf(
			"SELECT sys_fact.ctid FROM %s sys_fact, %s "
			"WHERE sys_fact.fact = '" FACT_ERASED "' "
			"AND sys_fact.subject = '%s' AND sys_fact.key IS NOT NULL AND %s",
			qualified_name(provide_coverage_table(versioned->history)),
			key_of_fact(layout), subject,
			key_matches_json(versioned, "sys_erased", key)));

	if (tid != NULL)
		fact_remove(
			&(Fact){.table = coverage_table(versioned->history),
					.tid = *(ItemPointer) DatumGetPointer(
						DirectFunctionCall1(tidin, CStringGetDatum(tid)))});
	return tid != NULL;
}

/*
 * The key has been converted or replaced, so those in the facts mean nothing
 * now.
 */
void
forget_erased_keys(Oid history)
{
	FactScan scan = facts_begin(history, FACT_ERASED, NULL, SnapshotSelf);
	Times *times = no_times();
	Fact *fact;

	while ((fact = facts_next(&scan)) != NULL)
		times = times_union(times, fact->times);
	facts_end(&scan);
	facts_remove(history, FACT_ERASED, NULL);
	if (times->rangeCount > 0)
		fact_add(history, &(Fact){FACT_ERASED, NULL, times});
}

/*
 * SQL for: the row with this alias, of the table or its history, had its past
 * at that time erased.  Every name in it is qualified.  It is an error if
 * forget_erased_keys() has left that unknown.
 */
char *
past_is_erased(const Versioned *versioned, const char *alias, TimestampTz at)
{
	Oid history = versioned->history;
	List *keyless = facts_about(history, FACT_ERASED, "");
	Layout *layout = layout_of(versioned);
	FactScan scan = facts_begin(history, FACT_ERASED, NULL, SnapshotSelf);
	bool has_any = facts_next(&scan) != NULL;
	ListCell *cell;

	facts_end(&scan);
	foreach(cell, keyless)
		if (((Fact *) lfirst(cell))->key == 0 &&
			times_include(((Fact *) lfirst(cell))->times, at, at))
			ereport(
				ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg(
					"cannot tell which rows of table \"%s\" existed at that time",
					get_rel_name(versioned->table)),
				errdetail(
					"Rows were erased, and the table has no key, or not the one that it had then."));
	if (!has_any || versioned->key == NIL)
		return pstrdup("false");
	return psprintf(
		"EXISTS (SELECT FROM %s sys_fact, %s WHERE sys_fact.key IS NOT NULL "
		"AND sys_fact.times OPERATOR(pg_catalog.@>) %s AND %s)",
		qualified_name(coverage_table(history)), key_of_fact(layout),
		time_literal(at), key_equality(layout, "sys_erased", alias));
}

/* Ends at the commit those facts that this transaction left without an end. */
void
date_facts(Oid history, TimestampTz stamp)
{
	List *facts = list_concat(facts_about(history, FACT_ADDED, NULL),
							  facts_about(history, FACT_ERASED, ""));
	ListCell *cell;

	foreach(cell, facts)
	{
		Fact *fact = lfirst(cell);

		if (!TIMESTAMP_IS_NOEND(times_end(fact->times)))
			continue;
		fact_remove(fact);
		fact->times = times_between(DT_NOBEGIN, stamp);
		if (fact->key != 0)
			fact->subject = time_subject(stamp);
		fact_add(history, fact);
	}
}
