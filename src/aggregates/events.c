/*
 * events.c
 *	  An external merge sort of events.
 *
 * A full batch is sorted and appended to one temporary file as a run.  A run is
 * a series of chunks, each a length and whole events, closed by a length of 0.
 */
#include "postgres.h"

#include "commands/tablespace.h"
#include "lib/binaryheap.h"
#include "miscadmin.h"
#include "storage/buffile.h"
#include "utils/memutils.h"

#include "aggregates/events.h"
#include "core/cache.h"
#include "core/radix.h"

#define MIN_BUDGET (256 * 1024)
#define MAX_BUDGET (512 * 1024 * 1024)
#define CHUNK_SIZE (2 * BLCKSZ)
#define SERIES_OVERHEAD 96 /* what a ByteSet and the ranks take for each */
#define SIDE_BITS 2
#define SERIES_SHIFT (64 + SIDE_BITS)

typedef struct Run
{
	int first_file; /* where it begins */
	off_t first_offset;
	int file; /* where its next chunk is */
	off_t offset;
	StringInfoData chunk;
	Reader reader;
	Event event;
} Run;

struct EventSort
{
	MemoryContext context;
	SeriesOrder order;
	const void *argument;
	Size budget;

	/* The batch */
	MemoryContext series_context; /* NULL if there is no order of series */
	ByteSet *series;
	Bytes *ranked; /* its series in order, once it is sorted */
	Size used;
	RadixItem
		*items; /* series, value and side, tagged with the payload's place */
	int nitems;
	int room;
	StringInfoData payloads;
	bool sorted;
	int position;
	Event event;

	BufFile *file;
	Run *runs;
	int nruns;
	binaryheap *merge;
	bool merge_started;
};

static void
begin_batch(EventSort *sort)
{
	sort->nitems = 0;
	sort->used = 0;
	sort->payloads.len = 0;
	if (sort->series_context)
	{
		MemoryContext outer = MemoryContextSwitchTo(sort->series_context);

		MemoryContextReset(sort->series_context);
		sort->series = byte_set_create();
		MemoryContextSwitchTo(outer);
	}
}

/* Without an order, all series must be empty. */
EventSort *
events_begin(int kilobytes, SeriesOrder order, const void *argument)
{
	EventSort *sort = palloc0(sizeof(EventSort));

	sort->context = CurrentMemoryContext;
	sort->order = order;
	sort->argument = argument;
	sort->budget = Min(Max((Size) kilobytes * 1024, MIN_BUDGET), MAX_BUDGET);
	sort->room = 8;
	sort->items = palloc(sort->room * sizeof(RadixItem));

	/* There may be a sort for each of many small groups. */
	sort->payloads.maxlen = 64;
	sort->payloads.data = palloc(sort->payloads.maxlen);
	if (order)
		sort->series_context = AllocSetContextCreate(
			CurrentMemoryContext, "event series", ALLOCSET_SMALL_SIZES);
	begin_batch(sort);
	return sort;
}

static inline RadixItem
item_of(uint32 series, Point point, uint32 offset)
{
	return radix_item(
		(uint128) series << SERIES_SHIFT |
			(uint128) radix_from_signed(point.value) << SIDE_BITS | point.side,
		offset);
}

static inline uint32
item_series(RadixItem item)
{
	return (uint32) (radix_key(item) >> SERIES_SHIFT);
}

static inline Point
item_point(RadixItem item)
{
	return (Point){radix_to_signed((uint64) (radix_key(item) >> SIDE_BITS)),
				   (int) radix_key(item) & SIDE_LAST};
}

static int
compare_series(const void *a, const void *b, void *argument)
{
	const EventSort *sort = argument;

	return sort->order(byte_set_get(sort->series, *(const int *) a),
					   byte_set_get(sort->series, *(const int *) b),
					   sort->argument);
}

bool
events_same_series(const EventSort *sort, Bytes a, Bytes b)
{
	return bytes_equal(a, b) || sort->order(a, b, sort->argument) == 0;
}

/* Renumber the batch's series in their order; equal ones get one number. */
static void
rank_series(EventSort *sort)
{
	MemoryContext context = sort->series_context;
	int count = byte_set_count(sort->series);
	int *numbers = MemoryContextAlloc(context, count * sizeof(int));
	uint32 *ranks = MemoryContextAlloc(context, count * sizeof(uint32));

	for (int i = 0; i < count; i++)
		numbers[i] = i;
	qsort_interruptible(numbers, count, sizeof(int), compare_series, sort);
	sort->ranked = MemoryContextAlloc(context, count * sizeof(Bytes));
	for (int i = 0; i < count; i++)
	{
		Bytes *ranked = &sort->ranked[i];

		CHECK_FOR_INTERRUPTS();
		*ranked = byte_set_get(sort->series, numbers[i]);
		ranks[numbers[i]] =
			i > 0 && events_same_series(sort, ranked[-1], *ranked)
				? ranks[numbers[i - 1]]
				: (uint32) i;
	}
	for (int i = 0; count > 1 && i < sort->nitems; i++)
	{
		RadixItem item = sort->items[i];

		sort->items[i] = item_of(ranks[item_series(item)], item_point(item),
								 radix_tag(item));
	}
}

static void
sort_batch(EventSort *sort)
{
	RadixItem *spare = radix_allocate(sort->nitems);

	if (sort->order)
		rank_series(sort);
	radix_sort(sort->items, spare, sort->nitems);
	pfree(spare);
}

static inline const Event *
batch_event(EventSort *sort, int position)
{
	RadixItem item = sort->items[position];
	Reader payloads = reader_of(bytes_of(&sort->payloads), NULL);

	if (position + 8 < sort->nitems)
		cache_fetch(payloads.at + radix_tag(sort->items[position + 8]));
	payloads.at += radix_tag(item);
	if (sort->order)
		sort->event.series = sort->ranked[item_series(item)];
	sort->event.point = item_point(item);
	sort->event.payload = get_sized(&payloads);
	return &sort->event;
}

static void
write_chunk(EventSort *sort, StringInfo chunk)
{
	CHECK_FOR_INTERRUPTS();
	BufFileWrite(sort->file, &chunk->len, sizeof(int));
	BufFileWrite(sort->file, chunk->data, chunk->len);
	chunk->len = 0;
}

static Run *
begin_run(EventSort *sort)
{
	Run *run;

	if (sort->file == NULL)
	{
		PrepareTempTablespaces();
		sort->file = BufFileCreateTemp(false);
		sort->runs = palloc(sizeof(Run));
	}
	sort->runs = repalloc(sort->runs, (sort->nruns + 1) * sizeof(Run));
	run = memset(&sort->runs[sort->nruns++], 0, sizeof(Run));
	BufFileTell(sort->file, &run->first_file, &run->first_offset);
	return run;
}

/* In a chunk, an event names its series only if the one before has another. */
static void
spill_batch(EventSort *sort)
{
	MemoryContext outer = MemoryContextSwitchTo(sort->context);
	const char *series = NULL;
	StringInfoData chunk;

	begin_run(sort);
	sort_batch(sort);
	initStringInfo(&chunk);
	for (int i = 0; i < sort->nitems; i++)
	{
		const Event *event = batch_event(sort, i);
		bool names_series = chunk.len == 0 || event->series.data != series;

		put_unsigned(&chunk,
					 (uint64) event->payload.length << 1 | names_series);
		if (names_series)
			put_sized(&chunk, event->series);
		series = event->series.data;
		put_point(&chunk, event->point);
		put_bytes(&chunk, event->payload);
		if (chunk.len >= CHUNK_SIZE - 256 || i == sort->nitems - 1)
			write_chunk(sort, &chunk);
	}
	write_chunk(sort, &chunk);
	pfree(chunk.data);
	begin_batch(sort);
	MemoryContextSwitchTo(outer);
}

void
events_add(EventSort *sort, Bytes series, Point point, Bytes payload)
{
	uint32 number = 0;

	Assert(!sort->sorted);
	if (sort->used >= sort->budget)
		spill_batch(sort);
	if (sort->order)
	{
		int known = byte_set_count(sort->series);

		number = byte_set_add(sort->series, series);
		if (number == (uint32) known)
			sort->used += series.length + SERIES_OVERHEAD;
	}
	if (sort->nitems == sort->room)
	{
		sort->room = (int) Min((Size) sort->room * 2,
							   sort->budget / (2 * sizeof(RadixItem)) + 1);
		sort->items = repalloc(sort->items, sort->room * sizeof(RadixItem));
	}
	sort->items[sort->nitems++] = item_of(number, point, sort->payloads.len);
	put_sized(&sort->payloads, payload);

	/* The item, its spare, and a buffer of payloads that may be half empty */
	sort->used += 2 * (sizeof(RadixItem) + payload.length + 1);
}

bool
events_spilled(const EventSort *sort)
{
	return sort->file != NULL;
}

static void
read_exactly(BufFile *file, void *to, Size length)
{
	if (BufFileRead(file, to, length) != length)
		ereport(ERROR, (errcode_for_file_access(),
						errmsg("could not read from temporary file")));
}

static bool
read_chunk(EventSort *sort, Run *run)
{
	int length;

	CHECK_FOR_INTERRUPTS();
	if (BufFileSeek(sort->file, run->file, run->offset, SEEK_SET) != 0)
		ereport(ERROR, (errcode_for_file_access(),
						errmsg("could not seek in temporary file")));
	read_exactly(sort->file, &length, sizeof(int));
	read_exactly(sort->file, put_room(&run->chunk, length), length);
	BufFileTell(sort->file, &run->file, &run->offset);
	run->reader = reader_of((Bytes){run->chunk.data, length}, NULL);
	return length > 0;
}

static bool
advance_run(EventSort *sort, Run *run)
{
	uint64 header;

	if (run->reader.at == run->reader.end && !read_chunk(sort, run))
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
	const EventSort *sort = argument;
	const Event *x = &((const Run *) DatumGetPointer(b))->event;
	const Event *y = &((const Run *) DatumGetPointer(a))->event;
	int order = bytes_equal(x->series, y->series)
					? 0
					: sort->order(x->series, y->series, sort->argument);

	return order != 0 ? order : point_compare(x->point, y->point);
}

static void
finish_input(EventSort *sort)
{
	sort->sorted = true;
	if (sort->file == NULL)
	{
		sort_batch(sort);
		return;
	}
	spill_batch(sort);
	pfree(sort->items);
	pfree(sort->payloads.data);
	sort->merge = binaryheap_allocate(sort->nruns, compare_runs, sort);
	for (int i = 0; i < sort->nruns; i++)
		initStringInfo(&sort->runs[i].chunk);
}

void
events_rewind(EventSort *sort)
{
	MemoryContext outer = MemoryContextSwitchTo(sort->context);

	if (!sort->sorted)
		finish_input(sort);
	MemoryContextSwitchTo(outer);
	sort->position = 0;
	if (sort->file == NULL)
		return;

	binaryheap_reset(sort->merge);
	for (int i = 0; i < sort->nruns; i++)
	{
		Run *run = &sort->runs[i];

		run->file = run->first_file;
		run->offset = run->first_offset;
		run->reader.at = run->reader.end;
		if (advance_run(sort, run))
			binaryheap_add_unordered(sort->merge, PointerGetDatum(run));
	}
	binaryheap_build(sort->merge);
	sort->merge_started = false;
}

static inline Run *
first_run(EventSort *sort)
{
	if (binaryheap_empty(sort->merge))
		return NULL;
	return (Run *) DatumGetPointer(binaryheap_first(sort->merge));
}

const Event *
events_next(EventSort *sort)
{
	Run *run;

	CHECK_FOR_INTERRUPTS();
	if (sort->file == NULL)
		return sort->position < sort->nitems
				   ? batch_event(sort, sort->position++)
				   : NULL;

	run = first_run(sort);
	if (run && sort->merge_started)
	{
		if (advance_run(sort, run))
			binaryheap_replace_first(sort->merge, PointerGetDatum(run));
		else
			binaryheap_remove_first(sort->merge);
		run = first_run(sort);
	}
	sort->merge_started = true;
	return run ? &run->event : NULL;
}

/* Close the file, if there is one.  The memory goes with its context. */
void
events_end(EventSort *sort)
{
	if (sort->file)
		BufFileClose(sort->file);
	sort->file = NULL;
	sort->nitems = 0;
}
