/*
 * write.c
 *	  Making the writes of a portion or a merge.
 *
 * They are ordinary SQL, run as the user, so privileges, policies and triggers
 * apply.  But all their AFTER triggers fire at the end, as for one statement:
 * in between, a row has shrunk and its leftovers are still missing, which a
 * reference would object to.
 */
#include "postgres.h"

#include "access/generic_xlog.h"
#include "access/htup_details.h"
#include "access/table.h"
#include "access/xact.h"
#include "commands/trigger.h"
#include "executor/executor.h"
#include "executor/spi.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/snapmgr.h"

#include "core/compat.h"
#include "periods/internal.h"

/* A write is the layout's columns, and then these. */
enum
{
	WRITE_LEAF,
	WRITE_TID,
	WRITE_IS_SPLIT,
	WRITE_EXTRA
};

#define LEAF OWN_COLUMN("leaf")
#define TID OWN_COLUMN("tid")
#define SAME_PLACE                                                             \
	"t.ctid OPERATOR(pg_catalog.=) w." TID                                     \
	" AND t.tableoid OPERATOR(pg_catalog.=) w." LEAF

struct Writes
{
	const Subject *subject;
	Rows *rows[CHANGE_COUNT];
};

/* Returns an empty set of writes, for writes_make(). */
Writes *
writes_begin(const Subject *subject)
{
	const Layout *layout = subject->layout;
	TupleDesc descriptor = row_descriptor(layout, WRITE_EXTRA);
	AttrNumber first = (AttrNumber) (layout->count + 1);
	Writes *writes = palloc(sizeof(Writes));

	TupleDescInitEntry(descriptor, first + WRITE_LEAF, LEAF, OIDOID, -1, 0);
	TupleDescInitEntry(descriptor, first + WRITE_TID, TID, TIDOID, -1, 0);
	TupleDescInitEntry(descriptor, first + WRITE_IS_SPLIT,
					   OWN_COLUMN("is_split"), BOOLOID, -1, 0);
	writes->subject = subject;
	for (int i = 0; i < CHANGE_COUNT; i++)
		writes->rows[i] = new_rows("writes", descriptor);
	return writes;
}

static void
set_period(const Subject *subject, RangeType *range, Datum *values, bool *nulls)
{
	RangeBound bounds[2];
	bool is_empty;

	range_deserialize(subject->range_type, range, &bounds[0], &bounds[1],
					  &is_empty);
	for (int i = 0; i < list_length(subject->side.period); i++)
	{
		int place = subject->period[i];
		Oid type = subject->layout->columns[place].attribute.atttypid;
		bool is_pair = list_length(subject->side.period) == 2;

		if (is_pair && !bounds[i].infinite && bounds[i].inclusive != (i == 0))
			ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
					errmsg("columns (%s) cannot hold the period %s",
						   quoted_names(subject->side.period, ""),
						   value_text(RangeTypePGetDatum(range),
									  subject->range_type->type_id)),
					errhint("A pair includes its start and not its end."));
		values[place] = is_pair ? bounds[i].val : RangeTypePGetDatum(range);
		nulls[place] = is_pair && bounds[i].infinite;
		if (get_typtype(type) == TYPTYPE_DOMAIN)
			domain_check(values[place], nulls[place], type, NULL, NULL);
	}
}

/* An insert has no place, and a delete no row or range. */
void
writes_add(Writes *writes, Change change, const Place *place,
		   const RowValues *row, RangeType *range)
{
	EphemeralNamedRelation rows = &writes->rows[change]->relation;
	int count = writes->subject->layout->count;
	Datum *values = palloc(sizeof(Datum) * (count + WRITE_EXTRA));
	bool *nulls =
		memset(palloc(count + WRITE_EXTRA), true, count + WRITE_EXTRA);

	if (row != NULL)
	{
		memcpy(values, row->values, sizeof(Datum) * count);
		memcpy(nulls, row->nulls, count);
		set_period(writes->subject, range, values, nulls);
	}
	if (place != NULL)
	{
		values[count + WRITE_LEAF] = ObjectIdGetDatum(place->leaf);
		values[count + WRITE_TID] = PointerGetDatum(&place->tid);
		values[count + WRITE_IS_SPLIT] = BoolGetDatum(place->is_split);
		memset(nulls + count, false, WRITE_EXTRA);
	}
	tuplestore_putvalues(rows->reldata, rows->md.tupdesc, values, nulls);
}

static char *
statement_for(const Subject *subject, Change change)
{
	const Layout *layout = subject->layout;
	List *names = list_copy(subject->side.period);
	Oid table = subject->side.table;

	for (int i = 0; i < layout->count; i++)
		if (change == CHANGE_INSERT ? subject->is_value[i] : subject->is_set[i])
			names = lappend(names, list_nth(layout->names, i));
	if (change == CHANGE_DELETE)
		return psprintf("DELETE FROM %s t USING writes w WHERE " SAME_PLACE,
						rows_of(table));
	if (change == CHANGE_INSERT)
		return psprintf("INSERT INTO %s (%s) OVERRIDING SYSTEM VALUE "
						"SELECT %s FROM writes w",
						qualified_name(table), quoted_names(names, ""),
						quoted_names(names, "w."));
	return psprintf(
		"UPDATE %s t SET (%s) = ROW(%s) FROM writes w WHERE " SAME_PLACE,
		rows_of(table), quoted_names(names, ""), quoted_names(names, "w."));
}

/* If a write were skipped, a part of some row would be lost or doubled. */
static void
run_statement(const Subject *subject, Change change, Rows *rows)
{
	char *sql = statement_for(subject, change);

	SPI_connect();
	register_rows(rows);
	if (SPI_execute_snapshot(SPI_prepare(sql, 0, NULL), NULL, NULL,
							 GetTransactionSnapshot(), InvalidSnapshot, false,
							 false, 0) < 0)
		elog(ERROR, "could not execute \"%s\"", sql);
	if (SPI_processed != (uint64) count_rows(rows))
		ereport(
			ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
			errmsg("cannot change only some of the periods in table \"%s\"",
				   get_rel_name(subject->side.table)),
			errdetail("A row policy, a trigger or a rule left out a write."));
	SPI_finish();
}

/*
 * A plain UPDATE or DELETE may be waiting for a row that we have split.  At
 * READ COMMITTED it would go on with the row's next version, and miss the other
 * pieces.  The server has the same problem when a row moves to another
 * partition, and solves it by a mark in the old version, at which the waiter
 * fails with a serialization error.  We set that mark.
 */
static void
mark_as_moved(Oid relid, ItemPointer tid)
{
	Relation leaf = table_open(relid, NoLock);
	Buffer buffer = ReadBuffer(leaf, ItemPointerGetBlockNumber(tid));
	GenericXLogState *record = GenericXLogStart(leaf);
	HeapTupleHeader header;
	Page page;

	LockBuffer(buffer, BUFFER_LOCK_EXCLUSIVE);
	page = GenericXLogRegisterBuffer(record, buffer, 0);
	header = (HeapTupleHeader) PageGetItem(
		page, PageGetItemId(page, ItemPointerGetOffsetNumber(tid)));
	if (!HeapTupleHeaderIsHotUpdated(header) &&
		!HEAP_XMAX_IS_LOCKED_ONLY(header->t_infomask) &&
		TransactionIdIsCurrentTransactionId(
			HeapTupleHeaderGetUpdateXid(header)))
		HeapTupleHeaderSetMovedPartitions(header);
	GenericXLogFinish(record);
	UnlockReleaseBuffer(buffer);
	table_close(leaf, NoLock);
}

static void
mark_split_rows(const Subject *subject, Rows *rows)
{
	while (next_row(rows))
	{
		const Datum *extra = rows->slot->tts_values + subject->layout->count;

		if (DatumGetBool(extra[WRITE_IS_SPLIT]))
			mark_as_moved(DatumGetObjectId(extra[WRITE_LEAF]),
						  (ItemPointer) DatumGetPointer(extra[WRITE_TID]));
	}
}

/*
 * Makes the writes, whose rows are locked, and frees them.  Returns their
 * number.
 */
int64
writes_make(Writes *writes)
{
	EState *state = CreateExecutorState();
	int64 count = 0;

	AfterTriggerBeginQuery();
	for (Change change = 0; change < CHANGE_COUNT; change++)
	{
		Rows *rows = writes->rows[change];

		count += count_rows(rows);
		if (count_rows(rows) > 0)
			run_statement(writes->subject, change, rows);
		if (change != CHANGE_INSERT)
			mark_split_rows(writes->subject, rows);
		end_rows(rows);
	}
	fire_after_triggers(state);
	return count;
}
