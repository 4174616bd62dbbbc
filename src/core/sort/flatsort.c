/*
 * flatsort.c
 *	  An external sort of rows that point to nothing and order as integers.
 *
 * Tuplesort would form a tuple of each, and take it apart again whenever the
 * first columns tie.  Here rows lie in one array, and the bits that tell them
 * apart make a key for a radix sort.  Full batches go to merge.c.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "port/pg_bitutils.h"
#include "utils/memutils.h"

#include "core/cache.h"
#include "core/sort/flatsort.h"
#include "core/sort/merge.h"
#include "core/sort/radix.h"

#define PREFETCH_ROWS 32

struct FlatSort
{
	const RowType *type;
	MemoryContext context;
	Size budget;

	/* The batch */
	Row *rows;
	int nrows;
	int room;
	int max_rows;
	RadixItem *order; /* once it is sorted; the tags are places in the array */
	int position;

	TapeMerge *merge; /* NULL while all rows are in memory */
};

/* How a column's values become bits of a key */
typedef struct Field
{
	Span span;
	bool has_nulls;
	bool has_values;
} Field;

/* Are all columns passed by value, and those to sort by ordinal? */
bool
flatsort_takes(const RowType *type)
{
	for (int i = 0; i < type->nsort; i++)
		if (!type->columns[i].ordinal)
			return false;
	return !type->has_references;
}

/* As sort_begin, for a type that flatsort_takes */
FlatSort *
flatsort_begin(const RowType *type, int kilobytes)
{
	MemoryContext context = AllocSetContextCreate(
		CurrentMemoryContext, "flat sort", ALLOCSET_DEFAULT_SIZES);
	FlatSort *sort = MemoryContextAllocZero(context, sizeof(FlatSort));

	Assert(flatsort_takes(type));
	sort->type = type;
	sort->context = context;
	sort->budget = (Size) Max(kilobytes, 64) * 1024;

	/* An eighth is left for writing a batch out. */
	sort->max_rows = (int) Min(sort->budget / 8 * 7 /
								   (row_size(type) + 2 * sizeof(RadixItem)),
							   SORT_MAX_BATCH_ROWS);
	sort->room = Min(sort->max_rows, 256);
	sort->rows = MemoryContextAlloc(context, sort->room * row_size(type));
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

static const void *
batch_next(void *argument)
{
	FlatSort *sort = argument;

	if (sort->position + PREFETCH_ROWS < sort->nrows)
		cache_fetch_ends(
			row_of(sort, sort->order[sort->position + PREFETCH_ROWS]),
			row_size(sort->type));
	return sort->position < sort->nrows
			   ? row_of(sort, sort->order[sort->position++])
			   : NULL;
}

static void
write_row(void *sort, const void *row, StringInfo chunk)
{
	put_bytes(chunk, (Bytes){row, (int) row_size(((FlatSort *) sort)->type)});
}

static void
read_row(void *sort, Reader *chunk, void *row)
{
	Size size = row_size(((FlatSort *) sort)->type);

	memcpy(row, get_bytes(chunk, size).data, size);
}

static int
row_precedes(Datum a, Datum b, void *sort)
{
	const RowType *type = ((FlatSort *) sort)->type;

	return row_compare(type, type->nsort, (Row *) DatumGetPointer(b),
					   (Row *) DatumGetPointer(a));
}

static void
spill_batch(FlatSort *sort)
{
	static const RecordFormat format = {batch_next, write_row, read_row,
										row_precedes, .rewinds = false};
	MemoryContext outer = MemoryContextSwitchTo(sort->context);

	if (sort->merge == NULL)
		sort->merge = tape_merge_begin(&format, row_size(sort->type), sort);
	sort_batch(sort);
	tape_merge_add_run(sort->merge);
	pfree(sort->order);
	sort->nrows = 0;
	MemoryContextSwitchTo(outer);
}

/* As sort_add */
void
flatsort_add(FlatSort *sort, const Row *row)
{
	Size size = row_size(sort->type);

	if (sort->nrows == sort->max_rows)
		spill_batch(sort);
	else if (sort->nrows == sort->room)
	{
		sort->room = Min(2 * sort->room, sort->max_rows);
		sort->rows = repalloc_huge(sort->rows, sort->room * size);
	}
	memcpy(row_at(sort->type, sort->rows, sort->nrows++), row, size);
}

/* As sort_perform */
void
flatsort_perform(FlatSort *sort)
{
	MemoryContext outer = MemoryContextSwitchTo(sort->context);

	if (sort->merge == NULL)
		sort_batch(sort);
	else
	{
		spill_batch(sort);
		pfree(sort->rows);
		tape_merge_finish(sort->merge, sort->budget / 2);
	}
	MemoryContextSwitchTo(outer);
}

/* As sort_next */
const Row *
flatsort_next(FlatSort *sort)
{
	CHECK_FOR_INTERRUPTS();
	return sort->merge ? tape_merge_next(sort->merge) : batch_next(sort);
}

/* As sort_end */
void
flatsort_end(FlatSort *sort)
{
	if (sort->merge)
		tape_merge_end(sort->merge);
	MemoryContextDelete(sort->context);
}
