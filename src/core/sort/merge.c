/*
 * merge.c
 *	  Writing sorted runs to the server's logical tapes, and merging them.
 *
 * Each run has a tape, which is a series of chunks: a length, and whole
 * records.  So the tape is called once a chunk, not once a record.  If memory
 * can't hold a chunk of every run, the runs are first merged into fewer.
 *
 * A tape that is read once frees its blocks for the next to be written.  One
 * that may be read again is frozen and keeps them, so each pass over such tapes
 * writes a new file and deletes the old.
 */
#include "postgres.h"

#include "commands/tablespace.h"
#include "miscadmin.h"
#include "utils/logtape.h"

#include "core/sort/merge.h"

/* A chunk ends past this length, so that most fit a buffer of BLCKSZ. */
#define CHUNK_LENGTH (BLCKSZ - 256)
#define TAPE_BUFFER_SIZE ((Size) 3 * BLCKSZ)
#define MEMORY_A_RUN (TAPE_BUFFER_SIZE + BLCKSZ)
#define MIN_MERGE_ORDER 6

/* A run that is being read */
typedef struct RunReader
{
	LogicalTape *tape;
	StringInfoData chunk;
	Reader unread;
	int64 record[FLEXIBLE_ARRAY_MEMBER]; /* the least that is left */
} RunReader;

struct TapeMerge
{
	RecordFormat format;
	Size record_size;
	void *sort;
	MemoryContext context;
	LogicalTapeSet *tape_set;
	List *tapes;

	/* The rest is set by tape_merge_finish. */
	int order; /* how many runs are read at once */
	RunReader **readers;
	binaryheap *heap; /* of the readers' records */
	RunReader *taken; /* whose record was returned last, or NULL */
};

/*
 * Begin a merge for a sort whose records take so many bytes once they are read.
 * All that it allocates is in the current context.
 */
TapeMerge *
tape_merge_begin(const RecordFormat *format, Size record_size, void *sort)
{
	TapeMerge *merge = palloc(sizeof(TapeMerge));

	PrepareTempTablespaces();
	*merge = (TapeMerge){.format = *format,
						 .record_size = record_size,
						 .sort = sort,
						 .context = CurrentMemoryContext,
						 .tape_set = LogicalTapeSetCreate(false, NULL, -1)};
	return merge;
}

static void
write_chunk(LogicalTape *tape, StringInfo chunk)
{
	CHECK_FOR_INTERRUPTS();
	LogicalTapeWrite(tape, &chunk->len, sizeof(int));
	LogicalTapeWrite(tape, chunk->data, chunk->len);
	chunk->len = 0;
}

/* Add a tape with all the records of a source. */
static void
write_run(TapeMerge *merge, const void *(*next)(void *), void *source)
{
	LogicalTape *tape = LogicalTapeCreate(merge->tape_set);
	StringInfoData chunk;
	const void *record;

	initStringInfo(&chunk);
	while ((record = next(source)) != NULL)
	{
		merge->format.write(merge->sort, record, &chunk);
		if (chunk.len >= CHUNK_LENGTH)
			write_chunk(tape, &chunk);
	}
	write_chunk(tape, &chunk);
	pfree(chunk.data);

	/* Once it is rewound, a tape has no buffer until it is read. */
	if (merge->format.rewinds)
		LogicalTapeFreeze(tape, NULL);
	LogicalTapeRewindForRead(tape, TAPE_BUFFER_SIZE);
	merge->tapes = lappend(merge->tapes, tape);
}

/* Write the sort's batch, which is in order, as a run. */
void
tape_merge_add_run(TapeMerge *merge)
{
	MemoryContext outer = MemoryContextSwitchTo(merge->context);

	Assert(merge->heap == NULL);
	write_run(merge, merge->format.next_in_batch, merge->sort);
	MemoryContextSwitchTo(outer);
}

/* Returns false at the end of the tape.  Only its last chunk can be empty. */
static bool
read_chunk(RunReader *run)
{
	int length = 0;

	CHECK_FOR_INTERRUPTS();
	if (LogicalTapeRead(run->tape, &length, sizeof(int)) == 0 || length == 0)
		return false;
	if (LogicalTapeRead(run->tape, put_room(&run->chunk, length), length) !=
		(Size) length)
		elog(ERROR, "unexpected end of tape");
	run->unread = reader_of((Bytes){run->chunk.data, length}, NULL);
	return true;
}

static inline bool
read_record(TapeMerge *merge, RunReader *run)
{
	if (run->unread.at == run->unread.end && !read_chunk(run))
		return false;
	merge->format.read(merge->sort, &run->unread, run->record);
	return true;
}

/* Begin to merge some of a list of tapes, which are rewound. */
static void
open_tapes(TapeMerge *merge, const List *tapes, int first, int count)
{
	Assert(count <= merge->order);
	binaryheap_reset(merge->heap);
	for (int i = 0; i < count; i++)
	{
		RunReader *run = merge->readers[i];

		run->tape = list_nth(tapes, first + i);
		run->unread.at = run->unread.end;
		if (read_record(merge, run))
			binaryheap_add_unordered(merge->heap, PointerGetDatum(run->record));
	}
	binaryheap_build(merge->heap);
	merge->taken = NULL;
}

/* The next record, which is good until the next call; NULL at the end */
const void *
tape_merge_next(TapeMerge *merge)
{
	RunReader *run = merge->taken;
	char *record;

	if (run && read_record(merge, run))
		binaryheap_replace_first(merge->heap, PointerGetDatum(run->record));
	else if (run)
		binaryheap_remove_first(merge->heap);
	merge->taken = NULL;
	if (binaryheap_empty(merge->heap))
		return NULL;
	record = DatumGetPointer(binaryheap_first(merge->heap));
	merge->taken = (RunReader *) (record - offsetof(RunReader, record));
	return record;
}

static const void *
next_merged(void *merge)
{
	return tape_merge_next(merge);
}

/* One pass over all records, which merges each "order" runs into one */
static void
merge_into_fewer(TapeMerge *merge)
{
	LogicalTapeSet *old_set = merge->tape_set;
	List *old = merge->tapes;

	if (merge->format.rewinds)
		merge->tape_set = LogicalTapeSetCreate(false, NULL, -1);
	merge->tapes = NIL;
	for (int first = 0; first < list_length(old); first += merge->order)
	{
		int count = Min(list_length(old) - first, merge->order);

		open_tapes(merge, old, first, count);
		write_run(merge, next_merged, merge);
		for (int i = 0; i < count; i++)
			LogicalTapeClose(merge->readers[i]->tape);
	}
	if (merge->format.rewinds)
		LogicalTapeSetClose(old_set);
	list_free(old);
}

/*
 * After the last run is added, get ready for tape_merge_next, with about so
 * many bytes of buffers.  The sort should have freed its batch.
 */
void
tape_merge_finish(TapeMerge *merge, Size budget)
{
	MemoryContext outer = MemoryContextSwitchTo(merge->context);

	Assert(merge->heap == NULL && merge->tapes != NIL);
	merge->order = (int) Min(Max(budget / MEMORY_A_RUN, MIN_MERGE_ORDER),
							 (Size) list_length(merge->tapes));
	merge->heap =
		binaryheap_allocate(merge->order, merge->format.precedes, merge->sort);
	merge->readers = palloc(merge->order * sizeof(RunReader *));
	for (int i = 0; i < merge->order; i++)
	{
		merge->readers[i] =
			palloc0(offsetof(RunReader, record) + merge->record_size);
		initStringInfo(&merge->readers[i]->chunk);
	}
	while (list_length(merge->tapes) > merge->order)
		merge_into_fewer(merge);
	LogicalTapeSetForgetFreeSpace(merge->tape_set);
	open_tapes(merge, merge->tapes, 0, list_length(merge->tapes));
	MemoryContextSwitchTo(outer);
}

/* Go back to the first record of a finished merge, if its format rewinds. */
void
tape_merge_rewind(TapeMerge *merge)
{
	MemoryContext outer = MemoryContextSwitchTo(merge->context);
	ListCell *cell;

	Assert(merge->heap != NULL && merge->format.rewinds);
	foreach(cell, merge->tapes)
		LogicalTapeRewindForRead(lfirst(cell), TAPE_BUFFER_SIZE);
	open_tapes(merge, merge->tapes, 0, list_length(merge->tapes));
	MemoryContextSwitchTo(outer);
}

/* Delete the temporary file.  The memory goes with its context. */
void
tape_merge_end(TapeMerge *merge)
{
	LogicalTapeSetClose(merge->tape_set);
}
