/*
 * rowstore.c
 *	  Keeping an input's rows in memory, ready to be put into the scan tuple.
 *
 * A row is its Datums, not a tuple, so nothing is formed or taken apart.  All
 * rows have one size, and are found by their numbers.  Values that are passed
 * by reference lie elsewhere.
 */
#include "postgres.h"

#include "port/pg_bitutils.h"
#include "utils/datum.h"
#include "utils/memutils.h"

#include "core/cache.h"
#include "nodes/join/running.h"

#define MAX_CHUNK_SIZE ((Size) 16 * 1024 * 1024)

/* What the allocator adds to a value, at most */
#define VALUE_OVERHEAD 32

/* Whether an inner row's bound has the very bits of one of its columns */
static bool
bound_is_column(const Input *input, const Source *source,
				const JoinBound *bound, int position)
{
	return input->side == INNER_SIDE && source->column == position &&
		   input->conditions->order != ORDER_LATEST_FIRST && !bound->is_range &&
		   (bound->type == bound->compared_as || bound->compared_as == INT8OID);
}

/*
 * An empty store for the input's needed columns.  It takes memory in steps that
 * are small beside the limit, and leaves it to the caller to stop.
 */
void
row_store_init(RowStore *store, const Input *input, Size limit)
{
	const SideConditions *own = &input->conditions->sides[input->side];
	Size step = Min(MAX_CHUNK_SIZE, pg_prevpower2_size_t(limit / 16));

	*store = (RowStore){.scan = input->scan, .ncolumns = input->nneeded};
	store->columns = palloc(store->ncolumns * sizeof(StoredColumn));
	store->row_size = MAXALIGN(offsetof(StoredRow, nulls) + store->ncolumns);
	for (int i = 0; i < store->ncolumns; i++)
	{
		const FormData_pg_attribute *attribute =
			TupleDescAttr(input->scan->tts_tupleDescriptor, input->needed[i]);
		StoredColumn *column = &store->columns[i];

		*column = (StoredColumn){(int16) input->needed[i], attribute->attlen,
								 attribute->attbyval, .is_bound = true};
		if (bound_is_column(input, &input->start, &own->start,
							column->position))
			column->offset = offsetof(StoredRow, start);
		else if (bound_is_column(input, &input->end, &own->end,
								 column->position))
			column->offset = offsetof(StoredRow, end);
		else
		{
			column->is_bound = false;
			column->offset = (int) store->row_size;
			store->row_size += sizeof(Datum);
		}
	}

	store->chunk_bits = pg_leftmost_one_pos64(Max(step / store->row_size, 1));
	store->chunk_context = AllocSetContextCreate(
		CurrentMemoryContext, "mvbt join rows", ALLOCSET_SMALL_SIZES);
	store->value_context = GenerationContextCreate(
		CurrentMemoryContext, "mvbt join values", 0, ALLOCSET_SMALL_INITSIZE,
		Min(Max(step, 8192), ALLOCSET_DEFAULT_MAXSIZE));
}

static void
add_chunk(RowStore *store)
{
	if (store->nchunks == 0)
		store->chunks =
			MemoryContextAlloc(store->chunk_context, sizeof(char *));
	else if (store->nchunks == pg_prevpower2_32(store->nchunks))
		store->chunks =
			repalloc_huge(store->chunks, store->nchunks * sizeof(char *) * 2);
	store->chunks[store->nchunks++] = allocate_for_random_access(
		store->chunk_context, store->row_size << store->chunk_bits);
}

static Datum
copy_value(RowStore *store, Datum value, int length)
{
	MemoryContext caller = MemoryContextSwitchTo(store->value_context);

	value = datumCopy(value, false, length);
	MemoryContextSwitchTo(caller);
	store->bytes += datumGetSize(value, false, length) + VALUE_OVERHEAD;
	return value;
}

/* Copies the row that is in the scan tuple.  The caller sets its group. */
StoredRow *
row_store_add(RowStore *store, const Extent *extent)
{
	const Datum *values = store->scan->tts_values;
	const bool *nulls = store->scan->tts_isnull;
	StoredRow *row;

	if (store->count >> store->chunk_bits == store->nchunks)
		add_chunk(store);
	row = stored_row(store, store->count++);
	store->bytes += store->row_size;
	row->start = extent->start;
	row->end = extent->end;
	row->flags = extent->flags;
	for (int i = 0; i < store->ncolumns; i++)
	{
		const StoredColumn *column = &store->columns[i];
		Datum value = values[column->position];

		row->nulls[i] = nulls[column->position];
		if (row->nulls[i] ||
			(column->is_bound && (extent->flags & EXTENT_CAN_MATCH)))
			continue;
		*(Datum *) ((char *) row + column->offset) =
			column->by_value ? value : copy_value(store, value, column->length);
	}
	return row;
}

/* Empties the store, and keeps its room for more rows. */
void
row_store_forget(RowStore *store)
{
	MemoryContextReset(store->value_context);
	store->count = 0;
	store->bytes = 0;
}

/* Frees the rows, which have been copied, but not the values they point to. */
void
row_store_free_rows(RowStore *store)
{
	MemoryContextReset(store->chunk_context);
	store->nchunks = 0;
}
