/*
 * spill.c
 *	  Dividing both inputs by their keys, when the inner rows don't fit in
 *	  memory.
 *
 * Rows that can match have the same code, so they land in the same partition,
 * and each partition is a join of its own.  One that is still too large is
 * divided again, by another hash.  Where that stops helping, as with one huge
 * key, rounds.c takes over.
 */
#include "postgres.h"

#include "commands/tablespace.h"
#include "common/hashfn.h"
#include "miscadmin.h"
#include "utils/memutils.h"

#include "nodes/join/running.h"

#define MIN_PARTITIONS 4
#define MAX_PARTITIONS 1024

/* Tables that stay in the processor's caches are the fastest to search. */
#define BEST_TABLE_SIZE (4.0 * 1024 * 1024)

typedef struct Partition
{
	struct Partition *next;
	LogicalTape *tapes[NSIDES];
	double inner_rows;
	uint32 depth;  /* how often its rows have been divided */
	bool is_stuck; /* the last division left it more than half of them */
} Partition;

struct Spill
{
	MemoryContext context;
	LogicalTapeSet *tapes;
	Input *inputs;
	Partition current; /* at first, the whole join */
	Partition *waiting;
};

/* Begins to use temporary files for a join's inputs. */
Spill *
spill_begin(Input inputs[NSIDES])
{
	MemoryContext context = AllocSetContextCreate(
		CurrentMemoryContext, "mvbt join spill", ALLOCSET_SMALL_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);
	Spill *spill = palloc(sizeof(Spill));

	PrepareTempTablespaces();
	*spill = (Spill){context, LogicalTapeSetCreate(false, NULL, -1), inputs};
	spill->current.inner_rows = inputs[INNER_SIDE].plan->plan->plan_rows;
	spill->current.is_stuck = inputs[INNER_SIDE].nkeys == 0;
	MemoryContextSwitchTo(caller);
	return spill;
}

static LogicalTape *
new_tape(const Spill *spill)
{
	MemoryContext caller = MemoryContextSwitchTo(spill->context);
	LogicalTape *tape = LogicalTapeCreate(spill->tapes);

	MemoryContextSwitchTo(caller);
	return tape;
}

/* Empties a full table, and has the inner input return its rows again. */
static void
put_back(Spill *spill, JoinTable *table)
{
	Input *inner = &spill->inputs[INNER_SIDE];
	LogicalTape *tape = new_tape(spill);

	join_table_sort(table);
	for (uint32 i = 0; i < table->rows.count; i++)
		input_write(inner, join_table_take(table, i), tape);
	LogicalTapeRewindForRead(tape, BLCKSZ);
	input_read_first(inner, tape);
	join_table_clear(table);
}

/* A tape takes a block of memory while it is written. */
static int
count_partitions(const Spill *spill, const JoinTable *table)
{
	double bytes = (double) join_table_size(table) / table->rows.count *
				   spill->current.inner_rows;
	double wanted = bytes / Min((double) table->limit / 2, BEST_TABLE_SIZE);
	Size most = Min(table->limit / 2 / BLCKSZ, MAX_PARTITIONS);

	return (int) Max(Min(wanted, (double) most), MIN_PARTITIONS);
}

/* Returns the number of rows.  Those that can't match may go anywhere. */
static double
divide_input(Spill *spill, JoinSide side, Partition **parts, int count)
{
	Input *input = &spill->inputs[side];
	uint64 nrows = 0;
	Extent extent;

	for (int i = 0; i < count; i++)
		parts[i]->tapes[side] = new_tape(spill);
	for (; input_next(input, &extent); nrows++)
	{
		uint64 code = extent.flags & EXTENT_CAN_MATCH ? extent.code : nrows;
		uint64 hash = murmurhash32(
			murmurhash32((uint32) code + spill->current.depth) ^ (code >> 32));
		Partition *part = parts[hash * count >> 32];

		input_write(input, extent, part->tapes[side]);
		part->inner_rows += side == INNER_SIDE;
	}
	for (int i = 0; i < count; i++)
		LogicalTapeRewindForRead(parts[i]->tapes[side], BLCKSZ);
	return (double) nrows;
}

/*
 * Takes the rows of a table that has become full.  If dividing may help, it
 * reads the rest of both inputs into partitions, and returns true.  Otherwise
 * the inputs have all their rows again.
 */
bool
spill_divide(Spill *spill, JoinTable *table)
{
	int count = count_partitions(spill, table);
	Partition *parts[MAX_PARTITIONS];
	double inner_rows;

	put_back(spill, table);
	if (spill->current.is_stuck)
		return false;
	for (int i = 0; i < count; i++)
	{
		parts[i] = MemoryContextAllocZero(spill->context, sizeof(Partition));
		parts[i]->depth = spill->current.depth + 1;
		parts[i]->next = spill->waiting;
		spill->waiting = parts[i];
	}
	inner_rows = divide_input(spill, INNER_SIDE, parts, count);
	divide_input(spill, OUTER_SIDE, parts, count);
	for (int i = 0; i < count; i++)
		parts[i]->is_stuck = parts[i]->inner_rows > inner_rows / 2;
	return true;
}

/*
 * Has the inputs, which must have ended, return the rows of the next partition.
 * Returns false if there is none.
 */
bool
spill_next_partition(Spill *spill)
{
	if (spill->waiting == NULL)
		return false;
	spill->current = *spill->waiting;
	pfree(spill->waiting);
	spill->waiting = spill->current.next;
	for (int side = 0; side < NSIDES; side++)
		input_read_first(&spill->inputs[side], spill->current.tapes[side]);
	return true;
}

/* The size of the temporary file. */
int64
spill_kilobytes(const Spill *spill)
{
	return LogicalTapeSetBlocks(spill->tapes) * (BLCKSZ / 1024);
}

/* Frees the memory and the file.  The inputs must not read from it again. */
void
spill_end(Spill *spill)
{
	LogicalTapeSetClose(spill->tapes);
	MemoryContextDelete(spill->context);
}
