/*
 * query.c
 *	  Running the queries of an undo.
 */
#include "postgres.h"

#include "executor/spi.h"
#include "executor/tstoreReceiver.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/snapmgr.h"

#include "versioning/undo/undo.h"

/* How many rows an error message names */
#define NAMED_ROWS 10

/*
 * Returns an empty tuplestore.  A call has several for each table, so each gets
 * only a share of work_mem.
 */
Tuplestorestate *
new_row_store(void)
{
	return tuplestore_begin_heap(false, false, Max(64, work_mem / 16));
}

/*
 * Pushes a copy of the snapshot that sees all our writes so far.  The caller
 * must pop it.
 */
void
push_with_own_writes(Snapshot snapshot)
{
	CommandCounterIncrement();
	PushCopiedSnapshot(snapshot);
	UpdateActiveSnapshotCommandId();
}

/*
 * Adds a query's result to "rows".  It runs as the user, with a safe
 * search_path, under the snapshot plus our own writes.  It can read what
 * new_copy() made for the targets.
 */
void
select_into(Tuplestorestate *rows, const char *sql, List *targets,
			Snapshot snapshot)
{
	SPIExecuteOptions options = {.read_only = true,
								 .dest = CreateDestReceiver(DestTuplestore)};
	SavedRole caller = switch_to_role(GetUserId(), true);
	ListCell *target;
	ListCell *copy;

	SetTuplestoreDestReceiverParams(options.dest, rows, CurrentMemoryContext,
									false, NULL, NULL);
	push_with_own_writes(snapshot);
	SPI_connect();
	foreach(target, targets)
		foreach(copy, ((Target *) lfirst(target))->copies)
			SPI_register_relation(lfirst(copy));
	if (SPI_execute_extended(sql, &options) < 0)
		elog(ERROR, "could not execute \"%s\"", sql);
	SPI_finish();
	PopActiveSnapshot();
	restore_role(caller);
}

/*
 * Returns SQL that joins queries with a set operator; NULL if there are none.
 */
char *
union_of(List *queries, const char *operator)
{
	char *sql = NULL;
	ListCell *cell;

	foreach(cell, queries)
		sql = sql == NULL
				  ? lfirst(cell)
				  : psprintf("%s %s %s", sql, operator,(char *) lfirst(cell));
	return sql;
}

/*
 * Takes a query for tables and keys, and returns its first rows as text for an
 * error message; NULL if it has none.
 */
char *
name_rows(const Undo *undo, const char *query)
{
	Tuplestorestate *rows = tuplestore_begin_heap(false, false, work_mem);
	TupleDesc descriptor = CreateTemplateTupleDesc(1);
	TupleTableSlot *slot;
	char *names = NULL;

	TupleDescInitEntry(descriptor, 1, NULL, TEXTOID, -1, 0);
	slot = MakeSingleTupleTableSlot(descriptor, &TTSOpsMinimalTuple);
	select_into(rows,
				psprintf("SELECT string_agg(concat_ws(' ', tbl, key), ', ') "
						 "FROM (SELECT * FROM (%s) found (tbl, key) "
						 "ORDER BY tbl, key LIMIT %d) named",
						 query, NAMED_ROWS),
				undo->targets, undo->snapshot);
	if (tuplestore_gettupleslot(rows, true, false, slot) &&
		!slot_attisnull(slot, 1))
		names = TextDatumGetCString(slot->tts_values[0]);
	ExecDropSingleTupleTableSlot(slot);
	tuplestore_end(rows);
	return names;
}
