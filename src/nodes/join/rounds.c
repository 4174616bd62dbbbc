/*
 * rounds.c
 *	  Joining in sorted rounds, when the inner rows don't fit in memory and
 *	  can't be divided by key.
 *
 * Both inputs are sorted by code and start.  A main round fills the table with
 * the next inner rows; the first that it leaves out is the boundary.  The outer
 * rows that start before the boundary then search the table.
 *
 * A row whose period reaches the boundary may have matches beyond it, and waits
 * in a queue:
 *
 *	open		Outer rows.  They search the table of the next main round.
 *	old			Inner rows.  All have the boundary's code.
 *	waiting		Outer rows that are new in a round and have that code.  They
 *				have yet to meet the old rows, which are loaded for them in
 *				further rounds.
 *
 * So each pair of rows meets once.  A queue is read only when its rows have a
 * match to expect or are to be dropped, so the work follows the result's size.
 * A row's flags go with it, and it is finished when no queue keeps it.
 */
#include "postgres.h"

#include "catalog/pg_operator_d.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "utils/guc.h"
#include "utils/memutils.h"
#include "utils/tuplesort.h"

#include "nodes/join/running.h"

/* A tuple has these, and then the input's needed columns. */
enum
{
	FIELD_CODE,
	FIELD_START,
	FIELD_END,
	FIELD_FLAGS,
	NFIELDS
};

#define QUEUE_KILOBYTES 8

typedef struct Queue
{
	Tuplestorestate *rows;
	int64 unread;
} Queue;

/* A queue that a round reads, and the one that it fills for the next */
typedef struct QueuePair
{
	Queue now;
	Queue next;
} QueuePair;

typedef struct SortedInput
{
	Input *input;
	TupleTableSlot *written;
	TupleTableSlot *queued; /* the row last read from a queue */
	Tuplesortstate *sort;
	TupleTableSlot *head; /* the sort's next row, if has_head */
	bool has_head;
} SortedInput;

struct Rounds
{
	MemoryContext context;
	JoinTable *table;
	SortedInput outer;
	SortedInput inner;
	QueuePair open;
	QueuePair old;
	QueuePair waiting;
	int64 old_code;

	bool has_begun;
	bool has_boundary;
	Extent boundary;
	bool is_main_round;
	bool revisits_old; /* further rounds follow this main round */
};

static void
open_queue(Queue *queue)
{
	*queue = (Queue){tuplestore_begin_heap(false, false, QUEUE_KILOBYTES)};
}

/* What was written becomes what is read. */
static void
turn_over(QueuePair *pair)
{
	Queue emptied = pair->now;

	Assert(emptied.unread == 0);
	tuplestore_clear(emptied.rows);
	pair->now = pair->next;
	pair->next = emptied;
}

static void
open_input(SortedInput *sorted, Input *input)
{
	TupleDesc columns = CreateTemplateTupleDesc(NFIELDS + input->nneeded);

	for (int i = 0; i < columns->natts; i++)
		if (i < NFIELDS)
			TupleDescInitEntry(columns, (AttrNumber) (i + 1), NULL, INT8OID, -1,
							   0);
		else
			TupleDescCopyEntry(columns, (AttrNumber) (i + 1),
							   input->scan->tts_tupleDescriptor,
							   (AttrNumber) (input->needed[i - NFIELDS] + 1));
	sorted->input = input;
	sorted->written = MakeSingleTupleTableSlot(columns, &TTSOpsVirtual);
	sorted->queued = MakeSingleTupleTableSlot(columns, &TTSOpsMinimalTuple);
	sorted->head = MakeSingleTupleTableSlot(columns, &TTSOpsMinimalTuple);
}

/* The input's row in the scan tuple. */
static TupleTableSlot *
to_tuple(const SortedInput *sorted, Extent extent)
{
	const Input *input = sorted->input;
	TupleTableSlot *row = ExecClearTuple(sorted->written);
	Datum *fields = row->tts_values;

	for (int i = 0; i < input->nneeded; i++)
	{
		fields[NFIELDS + i] = input->scan->tts_values[input->needed[i]];
		row->tts_isnull[NFIELDS + i] =
			input->scan->tts_isnull[input->needed[i]];
	}
	memset(row->tts_isnull, false, NFIELDS * sizeof(bool));
	fields[FIELD_CODE] = Int64GetDatum(extent.code);
	fields[FIELD_START] = Int64GetDatum(extent.start);
	fields[FIELD_END] = Int64GetDatum(extent.end);
	fields[FIELD_FLAGS] = Int64GetDatum(extent.flags);
	return ExecStoreVirtualTuple(row);
}

/* The way back, after extent_of() */
static void
from_tuple(const Input *input, const TupleTableSlot *row)
{
	for (int i = 0; i < input->nneeded; i++)
	{
		input->scan->tts_values[input->needed[i]] =
			row->tts_values[NFIELDS + i];
		input->scan->tts_isnull[input->needed[i]] =
			row->tts_isnull[NFIELDS + i];
	}
}

static Extent
extent_of(TupleTableSlot *row)
{
	const Datum *fields = row->tts_values;

	slot_getallattrs(row);
	return (Extent){DatumGetInt64(fields[FIELD_CODE]),
					DatumGetInt64(fields[FIELD_START]),
					DatumGetInt64(fields[FIELD_END]),
					(uint8) DatumGetInt64(fields[FIELD_FLAGS])};
}

static void
put(Queue *queue, const SortedInput *sorted, Extent extent)
{
	tuplestore_puttupleslot(queue->rows, to_tuple(sorted, extent));
	queue->unread++;
}

/* Puts the queue's next row into the scan tuple. */
static bool
get(Queue *queue, const SortedInput *sorted, Extent *extent)
{
	CHECK_FOR_INTERRUPTS();
	if (queue->unread == 0)
		return false;
	if (!tuplestore_gettupleslot(queue->rows, true, true, sorted->queued))
		elog(ERROR, "a temporal join has lost a row of a queue");
	queue->unread--;
	*extent = extent_of(sorted->queued);
	from_tuple(sorted->input, sorted->queued);
	return true;
}

/* Looks at the sort's next row. */
static bool
peek(SortedInput *sorted, Extent *extent)
{
	CHECK_FOR_INTERRUPTS();
	if (!sorted->has_head)
		tuplesort_gettupleslot(sorted->sort, true, false, sorted->head, NULL);
	sorted->has_head = true;
	if (TupIsNull(sorted->head))
		return false;
	*extent = extent_of(sorted->head);
	return true;
}

/* Puts the row that was looked at into the scan tuple. */
static void
take_head(SortedInput *sorted)
{
	from_tuple(sorted->input, sorted->head);
	sorted->has_head = false;
}

static void
sort_input(SortedInput *sorted, Size bytes)
{
	AttrNumber keys[] = {FIELD_CODE + 1, FIELD_START + 1};
	Oid operators[] = {Int8LessOperator, Int8LessOperator};
	Oid collations[] = {InvalidOid, InvalidOid};
	bool nulls_first[] = {false, false};
	bool has_key = sorted->input->nkeys > 0;
	Extent extent;

	sorted->sort = tuplesort_begin_heap(
		sorted->written->tts_tupleDescriptor, 1 + has_key, keys + !has_key,
		operators, collations, nulls_first,
		(int) Min(bytes / 1024, MAX_KILOBYTES), NULL, TUPLESORT_NONE);
	while (input_next(sorted->input, &extent))
		tuplesort_puttupleslot(sorted->sort, to_tuple(sorted, extent));
	tuplesort_performsort(sorted->sort);
}

/*
 * Reads all that the inputs have left.  The table, which is empty, gets half of
 * its limit from now on, less the queues' part.
 */
Rounds *
rounds_begin(JoinTable *table, Input inputs[NSIDES])
{
	MemoryContext context = AllocSetContextCreate(
		CurrentMemoryContext, "mvbt join rounds", ALLOCSET_SMALL_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);
	Rounds *rounds = palloc0(sizeof(Rounds));
	Size limit = table->limit;
	QueuePair *pairs[] = {&rounds->open, &rounds->old, &rounds->waiting};

	rounds->context = context;
	rounds->table = table;
	for (Size i = 0; i < lengthof(pairs); i++)
	{
		open_queue(&pairs[i]->now);
		open_queue(&pairs[i]->next);
	}
	open_input(&rounds->outer, &inputs[OUTER_SIDE]);
	open_input(&rounds->inner, &inputs[INNER_SIDE]);
	MemoryContextSwitchTo(caller);

	table->limit = limit / 2 - Min(limit / 4, (Size) 128 * 1024);
	sort_input(&rounds->inner, limit / SORT_SHARE);
	sort_input(&rounds->outer, limit / SORT_SHARE);
	return rounds;
}

static void
load_main_round(Rounds *rounds)
{
	while ((rounds->has_boundary = peek(&rounds->inner, &rounds->boundary)) &&
		   !join_table_is_full(rounds->table))
	{
		take_head(&rounds->inner);
		join_table_add(rounds->table, &rounds->boundary);
	}
}

/* Fills the table for the next round.  Returns false if there is none. */
bool
rounds_next(Rounds *rounds)
{
	Extent extent;

	join_table_clear(rounds->table);
	turn_over(&rounds->waiting);
	rounds->is_main_round =
		!rounds->revisits_old || rounds->old.now.unread == 0;
	if (!rounds->is_main_round)
	{
		while (!join_table_is_full(rounds->table) &&
			   get(&rounds->old.now, &rounds->inner, &extent))
			join_table_add(rounds->table, &extent);
		return true;
	}

	if (rounds->has_begun && !rounds->has_boundary)
		return false;
	if (rounds->revisits_old)
		turn_over(&rounds->old);
	turn_over(&rounds->open);
	rounds->has_begun = true;
	rounds->revisits_old = false;
	rounds->old_code = rounds->boundary.code;
	load_main_round(rounds);
	return true;
}

/*
 * Whether an outer row belongs to this round or to a later one.  A search in
 * order can't go back to old rows, so it begins as soon as it could have a
 * match.
 */
static bool
is_due(const Rounds *rounds, const Extent *extent)
{
	const Extent *boundary = &rounds->boundary;

	if (!rounds->has_boundary)
		return true;
	if (extent->code != boundary->code)
		return extent->code < boundary->code;
	return rounds->table->order == ORDER_NONE
			   ? extent->start < boundary->start
			   : extent->start <= boundary->start;
}

/* Puts the round's next outer row into the scan tuple, if there is one. */
bool
rounds_next_outer(Rounds *rounds, Extent *extent)
{
	if (!rounds->is_main_round)
		return get(&rounds->waiting.now, &rounds->outer, extent);
	if (get(&rounds->open.now, &rounds->outer, extent))
		return true;
	if (!peek(&rounds->outer, extent) || !is_due(rounds, extent))
		return false;
	take_head(&rounds->outer);
	extent->flags |= EXTENT_IS_NEW;
	return true;
}

static bool
reaches_boundary(const Rounds *rounds, const Extent *extent)
{
	return rounds->has_boundary && (extent->flags & EXTENT_CAN_MATCH) &&
		   extent->code == rounds->boundary.code &&
		   extent->end >= rounds->boundary.start;
}

/*
 * Keeps the outer row in the scan tuple, whose search has ended, if it may have
 * matches in a later round.  Returns whether it did.
 */
bool
rounds_keep_outer(Rounds *rounds, Extent extent)
{
	if (rounds->old.now.unread > 0 && (extent.flags & EXTENT_IS_NEW) &&
		(extent.flags & EXTENT_CAN_MATCH) && extent.code == rounds->old_code)
	{
		put(&rounds->waiting.next, &rounds->outer, extent);
		return true;
	}
	if (!reaches_boundary(rounds, &extent))
		return false;
	extent.flags &= ~EXTENT_IS_NEW;
	put(&rounds->open.next, &rounds->outer, extent);
	return true;
}

/* Call it when a round's searches have ended, before rounds_keep_inner(). */
void
rounds_end_searches(Rounds *rounds)
{
	if (rounds->is_main_round)
		rounds->revisits_old =
			rounds->old.now.unread > 0 &&
			(rounds->waiting.next.unread > 0 || !rounds->has_boundary ||
			 rounds->boundary.code != rounds->old_code);
}

/* As rounds_keep_outer(), for a row of the table that is in the scan tuple. */
bool
rounds_keep_inner(Rounds *rounds, Extent extent)
{
	if (rounds->table->order != ORDER_NONE ||
		!reaches_boundary(rounds, &extent))
		return false;
	put(rounds->revisits_old ? &rounds->old.next : &rounds->old.now,
		&rounds->inner, extent);
	return true;
}

/* What the two sorts have written to disk. */
int64
rounds_kilobytes(const Rounds *rounds)
{
	Tuplesortstate *sorts[] = {rounds->outer.sort, rounds->inner.sort};
	int64 kilobytes = 0;

	for (Size i = 0; i < lengthof(sorts); i++)
	{
		TuplesortInstrumentation used;

		tuplesort_get_stats(sorts[i], &used);
		if (used.spaceType == SORT_SPACE_TYPE_DISK)
			kilobytes += used.spaceUsed;
	}
	return kilobytes;
}

/* Frees the memory and files. */
void
rounds_end(Rounds *rounds)
{
	const QueuePair *pairs[] = {&rounds->open, &rounds->old, &rounds->waiting};

	for (Size i = 0; i < lengthof(pairs); i++)
	{
		tuplestore_end(pairs[i]->now.rows);
		tuplestore_end(pairs[i]->next.rows);
	}
	ExecClearTuple(rounds->outer.queued);
	ExecClearTuple(rounds->inner.queued);
	tuplesort_end(rounds->outer.sort);
	tuplesort_end(rounds->inner.sort);
	MemoryContextDelete(rounds->context);
}
