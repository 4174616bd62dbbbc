/*
 * corrections.c
 *	  All of a view's corrections in memory, for a query that asks many
 *	  questions.
 *
 * A question checks only the changed pages whose times it may match.  Once a
 * view's questions have together checked as much as there is, we check all of
 * it a last time, and keep the outcome.  An update that left the index's
 * columns alone is a row to subtract and an equal one to add, so it drops out.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "port/pg_bitutils.h"
#include "utils/memutils.h"

#include "sbtree/scan/scan.h"

/* What a correction takes beside its entry, with room for arrays to double */
#define CORRECTION_OVERHEAD 160

typedef struct Correction
{
	Period period;
	Bytes entry; /* with no TID */
	int64 count; /* of rows to add; below zero, to subtract */
} Correction;

struct Corrections
{
	Correction *items; /* in the end by start */
	int count;

	/* While they are collected */
	MemoryContext context;
	ByteSet *entries;
	StringInfoData entry;
	int64 bytes_left;
};

static void
collect(const Entry *entry, int sign, void *argument)
{
	Corrections *all = argument;
	MemoryContext caller;
	int number;

	if (all->bytes_left < 0)
		return;
	caller = MemoryContextSwitchTo(all->context);
	set_bytes(&all->entry, entry->bytes);
	memset(all->entry.data, 0, TID_SIZE);
	number = byte_set_add(all->entries, bytes_of(&all->entry));
	if (number == all->count)
	{
		if (number > 0 && number == pg_prevpower2_32(number))
			all->items =
				repalloc_huge(all->items, sizeof(Correction) * number * 2);
		all->items[all->count++] =
			(Correction){entry->period, byte_set_get(all->entries, number)};
		all->bytes_left -= CORRECTION_OVERHEAD + entry->bytes.length;
	}
	all->items[number].count += sign;
	MemoryContextSwitchTo(caller);
}

static int
compare_starts(const void *a, const void *b)
{
	int64 x = ((const Correction *) a)->period.start;
	int64 y = ((const Correction *) b)->period.start;

	return (x > y) - (x < y);
}

/* Takes its memory from *spare_bytes.  Returns NULL if that is too little. */
static Corrections *
collect_all(ReadView *view, int64 *spare_bytes)
{
	MemoryContext context =
		AllocSetContextCreate(GetMemoryChunkContext(view), "sbtree corrections",
							  ALLOCSET_SMALL_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);
	Corrections *all = palloc(sizeof(Corrections));
	PeriodSearch always;
	int kept = 0;

	*all = (Corrections){palloc(sizeof(Correction)), 0, context,
						 byte_set_create(), .bytes_left = *spare_bytes};
	initStringInfo(&all->entry);
	MemoryContextSwitchTo(caller);
	period_search_begin(&always, &view->sb->time);
	period_search_finish(&always);
	visit_corrections(view, &(Visit){&always, NULL, collect, all},
					  view->meta.settled.nruns);
	if (all->bytes_left < 0)
	{
		MemoryContextDelete(context);
		return NULL;
	}

	*spare_bytes = all->bytes_left;
	for (int i = 0; i < all->count; i++)
		if (all->items[i].count != 0)
			all->items[kept++] = all->items[i];
	all->count = kept;
	qsort(all->items, kept, sizeof(Correction), compare_starts);
	return all;
}

static void
visit_kept(const ReadView *view, const Visit *visit)
{
	const Corrections *all = view->corrections;
	const PeriodBox *box = &visit->time->box;
	const Correction *next = all->items;
	const Correction *end = all->items + all->count;
	bool is_by_start = !box->with_empty && !box->with_null;

	for (int length = all->count; is_by_start && length > 1;
		 length -= length / 2)
		if ((Edge) next[length / 2].period.start * 3 + 1 < box->start_min)
			next += length / 2;
	for (; next < end; next++)
	{
		Entry entry;

		if (is_by_start && next->period.start > PG_INT64_MIN &&
			(Edge) next->period.start * 3 > box->start_max)
			break;
		if (!box_contains(box, &next->period))
			continue;
		CHECK_FOR_INTERRUPTS();
		entry_read(&entry, next->entry, NULL);
		if (!visit_wants(view->sb, visit, &entry))
			continue;
		for (int64 left = next->count; left != 0; left += left < 0 ? 1 : -1)
			visit->take(&entry, left < 0 ? -1 : 1, visit->argument);
	}
}

/*
 * As visit_corrections() for all runs, for a view that may be asked again.  The
 * view may take memory from *spare_bytes, which several views can share, for
 * the corrections and for a cache of its steps.
 */
void
visit_corrections_again(ReadView *view, const Visit *visit, int64 *spare_bytes)
{
	if (view->pages_left <= 0 && !view->has_tried_to_keep)
	{
		view->has_tried_to_keep = true;
		view->corrections = collect_all(view, spare_bytes);
		if (*spare_bytes >= NODE_CACHE_SIZE)
		{
			*spare_bytes -= NODE_CACHE_SIZE;
			view->nodes = MemoryContextAllocZero(GetMemoryChunkContext(view),
												 sizeof(NodeCache));
		}
	}
	if (view->corrections != NULL)
		visit_kept(view, visit);
	else
		visit_corrections(view, visit, view->meta.settled.nruns);
}
