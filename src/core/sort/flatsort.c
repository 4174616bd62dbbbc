/*
 * flatsort.c
 *	  An external sort of rows that point to nothing and order as integers.
 *
 * Tuplesort would form a tuple of each, and take it apart again whenever the
 * first columns tie.  Here rows lie in one array, and the bits that tell them
 * apart make a key for a radix sort.  Full batches go to tapes, and are merged.
 */
#include "postgres.h"

#include "commands/tablespace.h"
#include "lib/binaryheap.h"
#include "miscadmin.h"
#include "port/pg_bitutils.h"
#include "utils/logtape.h"
#include "utils/memutils.h"

#include "core/cache.h"
#include "core/row/row.h"
#include "core/sort/flatsort.h"
#include "core/sort/radix.h"

/* Some passes over a batch take no interrupt, so it can't be of any size. */
#define MAX_BATCH_ROWS (1 << 22)
#define TAPE_BUFFER_SIZE ((Size) 4 * BLCKSZ)
#define MIN_MERGE_ORDER 6
#define PREFETCH_ROWS 12

typedef struct Tape
{
	LogicalTape *tape;
	int merges; /* that its rows have been through */
	Row *row;	/* the least that is left, during a merge */
} Tape;

struct FlatSort
{
	const RowType *type;
	MemoryContext context;

	/* The batch */
	Row *rows;
	int nrows;
	int room;
	int max_rows;
	RadixItem *order; /* once it is sorted; the tags are places in the array */
	int position;

	LogicalTapeSet *tape_set;
	List *tapes; /* those of fewest merges last */
	int merge_order;
	binaryheap *merge;
	bool merge_started;
};

/* How a column's values become bits of a key */
typedef struct Field
{
	Span span;
	bool has_nulls;
	bool has_values;
} Field;

bool
flatsort_takes(const RowType *type)
{
	for (int i = 0; i < type->nsort; i++)
		if (!type->columns[i].ordinal)
			return false;
	return !type->has_references;
}

/* An eighth of the memory is for the tapes. */
FlatSort *
flatsort_begin(const RowType *type, int kilobytes)
{
	MemoryContext context = AllocSetContextCreate(
		CurrentMemoryContext, "flat sort", ALLOCSET_DEFAULT_SIZES);
	FlatSort *sort = MemoryContextAllocZero(context, sizeof(FlatSort));
	Size eighth = (Size) Max(kilobytes, 64) * 1024 / 8;

	sort->type = type;
	sort->context = context;
	sort->max_rows = (int) Min(
		7 * eighth / (row_size(type) + 2 * sizeof(RadixItem)), MAX_BATCH_ROWS);
	sort->room = Min(sort->max_rows, 256);
	sort->rows = MemoryContextAlloc(context, sort->room * row_size(type));
	sort->merge_order = (int) Max(eighth / TAPE_BUFFER_SIZE, MIN_MERGE_ORDER);
	return sort;
}

static inline const Row *
row_of(const FlatSort *sort, RadixItem item)
{
	return row_at(sort->type, sort->rows, radix_tag(item));
}

static void
measure_fields(const FlatSort *sort, const RadixItem *items, int count,
			   Field *fields)
{
	int nfields = sort->type->nsort;

	for (int j = 0; j < nfields; j++)
		fields[j] = (Field){{PG_INT64_MAX, PG_INT64_MIN}};
	for (int i = 0; i < count; i++)
	{
		const Row *row = row_of(sort, items[i]);

		for (int j = 0; j < nfields; j++)
		{
			Field *field = &fields[j];

			if (row_is_null(row, j))
				field->has_nulls = true;
			else
			{
				field->has_values = true;
				field->span.low = Min(field->span.low, row_int(row, j));
				field->span.high = Max(field->span.high, row_int(row, j));
			}
		}
	}
}

/* Codes count from 0 to this, and a null takes the first or the last. */
static uint128
last_code(const Field *field)
{
	if (!field->has_values)
		return 0;
	return (uint128) ((int128) field->span.high - field->span.low) +
		   field->has_nulls;
}

static int
field_bits(const Field *field)
{
	uint128 last = last_code(field);

	if (last > PG_UINT64_MAX)
		return 65;
	return last == 0 ? 0 : pg_leftmost_one_pos64((uint64) last) + 1;
}

static inline uint128
field_code(const Field *field, const RowColumn *column, const Row *row, int at)
{
	uint64 offset = column->descending ? field->span.high - row->values[at]
									   : row->values[at] - field->span.low;

	if (row_is_null(row, at))
		return column->nulls_first ? 0 : last_code(field);
	return (uint128) offset + (field->has_nulls && column->nulls_first);
}

/*
 * Give items the first bits of their rows' codes as keys.  Returns whether
 * those are all the bits.
 */
static bool
make_keys(const FlatSort *sort, RadixItem *items, int count)
{
	Field fields[ROW_MAX_COLUMNS];
	int kept[ROW_MAX_COLUMNS];
	int dropped[ROW_MAX_COLUMNS];
	int room = RADIX_KEY_BITS;
	int nfields = 0;
	bool is_whole = true;

	measure_fields(sort, items, count, fields);
	for (; is_whole && nfields < sort->type->nsort; nfields++)
	{
		int bits = field_bits(&fields[nfields]);

		kept[nfields] = Min(bits, room);
		dropped[nfields] = bits - kept[nfields];
		room -= kept[nfields];
		is_whole = dropped[nfields] == 0;
	}
	CHECK_FOR_INTERRUPTS();
	for (int i = 0; i < count; i++)
	{
		const Row *row = row_of(sort, items[i]);
		uint128 key = 0;

		for (int j = 0; j < nfields; j++)
			key = key << kept[j] |
				  field_code(&fields[j], &sort->type->columns[j], row, j) >>
					  dropped[j];
		items[i] = radix_item(key, radix_tag(items[i]));
	}
	return is_whole;
}

/* Rows whose keys tie have more in common, so their next keys reach further. */
static void
sort_items(const FlatSort *sort, RadixItem *items, RadixItem *spare, int count)
{
	bool is_whole = make_keys(sort, items, count);

	radix_sort(items, spare, count);
	for (int from = 0, to; !is_whole && from < count; from = to)
	{
		for (to = from + 1; to < count; to++)
			if (radix_key(items[to]) != radix_key(items[from]))
				break;
		if (to - from > 1)
			sort_items(sort, items + from, spare, to - from);
	}
}

static void
sort_batch(FlatSort *sort)
{
	RadixItem *spare = radix_allocate(sort->nrows);

	sort->order = radix_allocate(sort->nrows);
	for (int i = 0; i < sort->nrows; i++)
		sort->order[i] = radix_item(0, i);
	sort_items(sort, sort->order, spare, sort->nrows);
	sort->position = 0;
	pfree(spare);
}

static const Row *
batch_next(FlatSort *sort)
{
	if (sort->position + PREFETCH_ROWS < sort->nrows)
		cache_fetch_ends(
			row_of(sort, sort->order[sort->position + PREFETCH_ROWS]),
			row_size(sort->type));
	return sort->position < sort->nrows
			   ? row_of(sort, sort->order[sort->position++])
			   : NULL;
}

static bool
advance_tape(const FlatSort *sort, Tape *tape)
{
	Size size = row_size(sort->type);

	if (LogicalTapeRead(tape->tape, tape->row, size) == size)
		return true;
	LogicalTapeClose(tape->tape);
	pfree(tape->row);
	pfree(tape);
	return false;
}

/* A binaryheap has its greatest on top, so this is reversed. */
static int
compare_tapes(Datum a, Datum b, void *argument)
{
	const RowType *type = argument;

	return row_compare(type, type->nsort, ((Tape *) DatumGetPointer(b))->row,
					   ((Tape *) DatumGetPointer(a))->row);
}

/* Take the last tapes off the list, for merge_next to read. */
static void
begin_merge(FlatSort *sort, int count)
{
	sort->merge = binaryheap_allocate(count, compare_tapes,
									  unconstify(RowType *, sort->type));
	for (int i = 0; i < count; i++)
	{
		Tape *tape = llast(sort->tapes);

		sort->tapes = list_delete_last(sort->tapes);
		LogicalTapeRewindForRead(tape->tape, TAPE_BUFFER_SIZE);
		if (advance_tape(sort, tape))
			binaryheap_add_unordered(sort->merge, PointerGetDatum(tape));
	}
	binaryheap_build(sort->merge);
	sort->merge_started = false;
}

static const Row *
merge_next(FlatSort *sort)
{
	if (sort->merge_started && !binaryheap_empty(sort->merge))
	{
		Datum first = binaryheap_first(sort->merge);

		if (advance_tape(sort, (Tape *) DatumGetPointer(first)))
			binaryheap_replace_first(sort->merge, first);
		else
			binaryheap_remove_first(sort->merge);
	}
	sort->merge_started = true;
	if (binaryheap_empty(sort->merge))
		return NULL;
	return ((Tape *) DatumGetPointer(binaryheap_first(sort->merge)))->row;
}

/* Pour the merge, or else the batch, into a new tape. */
static void
write_tape(FlatSort *sort, int merges)
{
	Tape *tape = palloc(sizeof(Tape));
	const Row *row;

	*tape = (Tape){LogicalTapeCreate(sort->tape_set), merges,
				   palloc(row_size(sort->type))};
	while ((row = flatsort_next(sort)) != NULL)
		LogicalTapeWrite(tape->tape, unconstify(Row *, row),
						 row_size(sort->type));
	sort->tapes = lappend(sort->tapes, tape);
}

/* Merging tapes of like length as they come keeps their number logarithmic. */
static void
spill_batch(FlatSort *sort)
{
	if (sort->tape_set == NULL)
	{
		PrepareTempTablespaces();
		sort->tape_set = LogicalTapeSetCreate(false, NULL, -1);
	}
	sort_batch(sort);
	write_tape(sort, 0);
	pfree(sort->order);
	sort->nrows = 0;

	for (int merges = 0; list_length(sort->tapes) >= sort->merge_order;)
	{
		const Tape *first =
			list_nth(sort->tapes, list_length(sort->tapes) - sort->merge_order);

		if (first->merges != merges)
			break;
		begin_merge(sort, sort->merge_order);
		write_tape(sort, ++merges);
		binaryheap_free(sort->merge);
		sort->merge = NULL;
	}
}

void
flatsort_add(FlatSort *sort, const Row *row)
{
	Size size = row_size(sort->type);

	if (sort->nrows == sort->max_rows)
	{
		MemoryContext outer = MemoryContextSwitchTo(sort->context);

		spill_batch(sort);
		MemoryContextSwitchTo(outer);
	}
	else if (sort->nrows == sort->room)
	{
		sort->room = Min(2 * sort->room, sort->max_rows);
		sort->rows = repalloc_huge(sort->rows, sort->room * size);
	}
	memcpy(row_at(sort->type, sort->rows, sort->nrows++), row, size);
}

void
flatsort_perform(FlatSort *sort)
{
	MemoryContext outer = MemoryContextSwitchTo(sort->context);

	if (sort->tape_set == NULL)
		sort_batch(sort);
	else
	{
		spill_batch(sort);
		pfree(sort->rows);
		LogicalTapeSetForgetFreeSpace(sort->tape_set);
		begin_merge(sort, list_length(sort->tapes));
	}
	MemoryContextSwitchTo(outer);
}

const Row *
flatsort_next(FlatSort *sort)
{
	CHECK_FOR_INTERRUPTS();
	return sort->merge ? merge_next(sort) : batch_next(sort);
}

void
flatsort_end(FlatSort *sort)
{
	if (sort->tape_set)
		LogicalTapeSetClose(sort->tape_set);
	MemoryContextDelete(sort->context);
}
