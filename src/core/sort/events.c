/*
 * events.c
 *	  An external sort of events.
 *
 * An event becomes a radix item: the number of its series, its point, and where
 * its payload lies.  Before a batch is sorted, its series are renumbered in
 * their order.  Full batches go to merge.c.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "utils/memutils.h"

#include "core/cache.h"
#include "core/sort/events.h"
#include "core/sort/merge.h"
#include "core/sort/radix.h"

#define MIN_BUDGET (256 * 1024)
#define MAX_BUDGET                                                             \
	(MaxAllocSize / 2)	   /* a batch's arrays double as they grow             \
							*/
#define SERIES_OVERHEAD 96 /* what a ByteSet and the ranks take for each */
#define MAX_EVENTS (2 * SORT_MAX_BATCH_ROWS) /* a row starts and ends */
#define SIDE_BITS 2
#define SERIES_SHIFT (64 + SIDE_BITS)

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
	RadixItem *items; /* series and point, tagged with the payload's place */
	int nitems;
	int room;
	StringInfoData payloads;
	bool sorted;
	int position;
	Event event;

	TapeMerge *merge;			   /* NULL while all are in memory */
	StringInfoData written_series; /* that of the last event written */
};

static void
begin_batch(EventSort *sort)
{
	sort->nitems = sort->position = 0;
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

/*
 * Begin a sort.  All that it allocates is in the current context.  Without an
 * order, all series must be empty.
 */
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

/* Are two series one, in the sort's order? */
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

static const void *
batch_next(void *argument)
{
	EventSort *sort = argument;

	return sort->position < sort->nitems ? batch_event(sort, sort->position++)
										 : NULL;
}

/* In a chunk, an event names its series only if the one before has another. */
static void
write_event(void *sort, const void *record, StringInfo chunk)
{
	const Event *event = record;
	StringInfo series = &((EventSort *) sort)->written_series;
	bool names_series =
		chunk->len == 0 || !bytes_equal(event->series, bytes_of(series));

	put_unsigned(chunk, (uint64) event->payload.length << 1 | names_series);
	if (names_series)
	{
		put_sized(chunk, event->series);
		set_bytes(series, event->series);
	}
	put_point(chunk, event->point);
	put_bytes(chunk, event->payload);
}

static void
read_event(void *sort, Reader *chunk, void *record)
{
	Event *event = record;
	uint64 header = get_unsigned(chunk);

	if (header & 1)
		event->series = get_sized(chunk);
	event->point = get_point(chunk);
	event->payload = get_bytes(chunk, header >> 1);
}

static int
event_precedes(Datum a, Datum b, void *argument)
{
	const EventSort *sort = argument;
	const Event *x = (const Event *) DatumGetPointer(b);
	const Event *y = (const Event *) DatumGetPointer(a);
	int order = bytes_equal(x->series, y->series)
					? 0
					: sort->order(x->series, y->series, sort->argument);

	return order != 0 ? order : point_compare(x->point, y->point);
}

static void
spill_batch(EventSort *sort)
{
	static const RecordFormat format = {batch_next, write_event, read_event,
										event_precedes, .rewinds = true};
	MemoryContext outer = MemoryContextSwitchTo(sort->context);

	if (sort->merge == NULL)
	{
		sort->merge = tape_merge_begin(&format, sizeof(Event), sort);
		initStringInfo(&sort->written_series);
	}
	sort_batch(sort);
	tape_merge_add_run(sort->merge);
	begin_batch(sort);
	MemoryContextSwitchTo(outer);
}

/* Add a copy of an event, before the first events_rewind. */
void
events_add(EventSort *sort, Bytes series, Point point, Bytes payload)
{
	uint32 number = 0;

	Assert(!sort->sorted);
	Assert(sort->order != NULL || series.length == 0);
	if (sort->used >= sort->budget || sort->nitems == MAX_EVENTS)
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

/* Has the sort a file, which events_end must close? */
bool
events_spilled(const EventSort *sort)
{
	return sort->merge != NULL;
}

static void
finish_input(EventSort *sort)
{
	sort->sorted = true;
	if (sort->merge == NULL)
	{
		sort_batch(sort);
		return;
	}
	spill_batch(sort);
	pfree(sort->items);
	pfree(sort->payloads.data);
	tape_merge_finish(sort->merge, sort->budget);
}

/* Call after the last is added, and again to read them once more. */
void
events_rewind(EventSort *sort)
{
	MemoryContext outer = MemoryContextSwitchTo(sort->context);

	if (!sort->sorted)
		finish_input(sort);
	else if (sort->merge)
		tape_merge_rewind(sort->merge);
	MemoryContextSwitchTo(outer);
	sort->position = 0;
}

/* The next event, which is good until the next call; NULL at the end */
const Event *
events_next(EventSort *sort)
{
	Assert(sort->sorted);
	CHECK_FOR_INTERRUPTS();
	return sort->merge ? tape_merge_next(sort->merge) : batch_next(sort);
}

/* Close the file, if there is one.  The memory goes with its context. */
void
events_end(EventSort *sort)
{
	if (sort->merge)
		tape_merge_end(sort->merge);
	sort->merge = NULL;
	sort->nitems = 0;
}
