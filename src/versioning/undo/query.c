/*
 * plan.c
 *	  The wanted rows of a table, and the writes that lead to them.
 *
 * A plan is the result of queries that compare the table with its history.  It
 * is kept in tuplestores, so its size is not limited by memory.
 */
#include "postgres.h"

#include "executor/spi.h"
#include "executor/tstoreReceiver.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/snapmgr.h"

#include "versioning/undo/undo.h"

#define NAMED_ROWS 10

Tuplestorestate *
new_row_store(void)
{
	return tuplestore_begin_heap(false, false, Max(64, work_mem / 16));
}

/* Makes a copy of the snapshot active that sees all our writes so far. */
void
push_with_own_writes(Snapshot snapshot)
{
	CommandCounterIncrement();
	PushCopiedSnapshot(snapshot);
	UpdateActiveSnapshotCommandId();
}

/* Runs a query on the targets' SQL, as the caller with a safe search_path. */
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

/* Queries with the same columns as one; NULL if there are none. */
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

/* Names the first rows of a query for tables and keys; NULL if it has none. */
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
