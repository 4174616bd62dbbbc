/*
 * eventruns.c
 *	  Writing runs of events, and merging them.
 *
 * A run is a series of chunks, each a length and whole events, closed by a
 * length of 0.  If memory can't hold a chunk of each run, they are merged into
 * fewer first.
 */
#include "postgres.h"

#include "commands/tablespace.h"
#include "lib/binaryheap.h"
#include "miscadmin.h"
#include "storage/buffile.h"

#include "core/sort/eventruns.h"

#define CHUNK_SIZE (2 * BLCKSZ)

typedef struct FilePlace
{
	int segment;
	off_t offset;
} FilePlace;

typedef struct RunFile
{
	BufFile *file;
	FilePlace *starts;
	int nruns;
} RunFile;

/* A run that is being read */
typedef struct Run
{
	FilePlace next_chunk;
	StringInfoData chunk;
	Reader reader;
	Event event;
} Run;

struct EventRuns
{
	SeriesOrder order;
	const void *argument;
	RunFile *file;

	int merge_order; /* how many runs are read at once */
	Run *readers;
	binaryheap *merge;
	bool merge_started;
};

static RunFile *
run_file_create(void)
{
	RunFile *runs = palloc(sizeof(RunFile));

	PrepareTempTablespaces();
	*runs = (RunFile){BufFileCreateTemp(false), palloc(sizeof(FilePlace))};
	return runs;
}

static void
run_file_close(RunFile *runs)
{
	BufFileClose(runs->file);
	pfree(runs->starts);
	pfree(runs);
}

static void
write_chunk(BufFile *file, StringInfo chunk)
{
	CHECK_FOR_INTERRUPTS();
	BufFileWrite(file, &chunk->len, sizeof(int));
	BufFileWrite(file, chunk->data, chunk->len);
	chunk->len = 0;
}

/* In a chunk, an event names its series only if the one before has another. */
static void
write_run(RunFile *to, EventSource source, void *argument)
{
	StringInfoData chunk;
	StringInfoData series;
	FilePlace *start;
	const Event *event;

	to->starts = repalloc(to->starts, (to->nruns + 1) * sizeof(FilePlace));
	start = &to->starts[to->nruns++];
	BufFileTell(to->file, &start->segment, &start->offset);
	initStringInfo(&chunk);
	initStringInfo(&series);
	while ((event = source(argument)) != NULL)
	{
		bool names_series =
			chunk.len == 0 || !bytes_equal(event->series, bytes_of(&series));

		put_unsigned(&chunk,
					 (uint64) event->payload.length << 1 | names_series);
		if (names_series)
		{
			put_sized(&chunk, event->series);
			set_bytes(&series, event->series);
		}
		put_point(&chunk, event->point);
		put_bytes(&chunk, event->payload);
		if (chunk.len >= CHUNK_SIZE - 256)
			write_chunk(to->file, &chunk);
	}
	if (chunk.len > 0)
		write_chunk(to->file, &chunk);
	write_chunk(to->file, &chunk);
	pfree(chunk.data);
	pfree(series.data);
}

EventRuns *
runs_begin(SeriesOrder order, const void *argument)
{
	EventRuns *runs = palloc(sizeof(EventRuns));

	*runs = (EventRuns){order, argument, run_file_create()};
	return runs;
}

void
runs_add(EventRuns *runs, EventSource source, void *argument)
{
	write_run(runs->file, source, argument);
}

static void
read_exactly(BufFile *file, void *to, Size length)
{
	if (BufFileRead(file, to, length) != length)
		ereport(ERROR, (errcode_for_file_access(),
						errmsg("could not read from temporary file")));
}

static bool
read_chunk(BufFile *file, Run *run)
{
	FilePlace *place = &run->next_chunk;
	int length;

	CHECK_FOR_INTERRUPTS();
	if (BufFileSeek(file, place->segment, place->offset, SEEK_SET) != 0)
		ereport(ERROR, (errcode_for_file_access(),
						errmsg("could not seek in temporary file")));
	read_exactly(file, &length, sizeof(int));
	read_exactly(file, put_room(&run->chunk, length), length);
	BufFileTell(file, &place->segment, &place->offset);
	run->reader = reader_of((Bytes){run->chunk.data, length}, NULL);
	return length > 0;
}

static bool
advance_run(EventRuns *runs, Run *run)
{
	uint64 header;

	if (run->reader.at == run->reader.end && !read_chunk(runs->file->file, run))
		return false;
	header = get_unsigned(&run->reader);
	if (header & 1)
		run->event.series = get_sized(&run->reader);
	run->event.point = get_point(&run->reader);
	run->event.payload = get_bytes(&run->reader, header >> 1);
	return true;
}

/* A binaryheap has its greatest on top, so this is reversed. */
static int
compare_runs(Datum a, Datum b, void *argument)
{
	const EventRuns *runs = argument;
	const Event *x = &((const Run *) DatumGetPointer(b))->event;
	const Event *y = &((const Run *) DatumGetPointer(a))->event;
	int order = bytes_equal(x->series, y->series)
					? 0
					: runs->order(x->series, y->series, runs->argument);

	return order != 0 ? order : point_compare(x->point, y->point);
}

/* Begin to read as many runs as can be merged, from one on. */
static void
begin_merge(EventRuns *runs, int first)
{
	int count = Min(runs->file->nruns - first, runs->merge_order);

	binaryheap_reset(runs->merge);
	for (int i = 0; i < count; i++)
	{
		Run *run = &runs->readers[i];

		run->next_chunk = runs->file->starts[first + i];
		run->reader.at = run->reader.end;
		if (advance_run(runs, run))
			binaryheap_add_unordered(runs->merge, PointerGetDatum(run));
	}
	binaryheap_build(runs->merge);
	runs->merge_started = false;
}

static inline Run *
first_run(EventRuns *runs)
{
	if (binaryheap_empty(runs->merge))
		return NULL;
	return (Run *) DatumGetPointer(binaryheap_first(runs->merge));
}

const Event *
runs_next(EventRuns *runs)
{
	Run *run = first_run(runs);

	if (run && runs->merge_started)
	{
		if (advance_run(runs, run))
			binaryheap_replace_first(runs->merge, PointerGetDatum(run));
		else
			binaryheap_remove_first(runs->merge);
		run = first_run(runs);
	}
	runs->merge_started = true;
	return run ? &run->event : NULL;
}

static const Event *
merged_event(void *runs)
{
	return runs_next(runs);
}

static void
merge_into_fewer(EventRuns *runs)
{
	RunFile *longer = run_file_create();

	for (int i = 0; i < runs->file->nruns; i += runs->merge_order)
	{
		begin_merge(runs, i);
		write_run(longer, merged_event, runs);
	}
	run_file_close(runs->file);
	runs->file = longer;
}

/* Call after the last is added.  A chunk's buffer may be twice its size. */
void
runs_finish(EventRuns *runs, Size budget)
{
	int count =
		Min(runs->file->nruns, Max((int) (budget / 2 / (Size) CHUNK_SIZE), 2));

	runs->merge_order = count;
	runs->merge = binaryheap_allocate(count, compare_runs, runs);
	runs->readers = palloc0(count * sizeof(Run));
	for (int i = 0; i < count; i++)
		initStringInfo(&runs->readers[i].chunk);
	while (runs->file->nruns > count)
		merge_into_fewer(runs);
}

void
runs_rewind(EventRuns *runs)
{
	begin_merge(runs, 0);
}

void
runs_end(EventRuns *runs)
{
	run_file_close(runs->file);
}
