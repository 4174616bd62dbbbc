/*
 * ranksort.c
 *	  Sorting by the ranks of values, not by the values.
 *
 * Versions of a key, and keys with a prefix, repeat their first columns, and a
 * plain sort would compare the same few strings over and over.  So the rows are
 * put aside while we collect each column's values.  Those are sorted once, and
 * the ranks of as many first columns as fit are packed into one integer, which
 * stands in for them in the sort.  A column with too many values, or with
 * equal ones that differ in their bytes, is left as it is, and so are those
 * after it.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "common/hashfn.h"
#include "miscadmin.h"
#include "port/pg_bitutils.h"
#include "utils/memutils.h"
#include "utils/tuplestore.h"

#include "core/row/row.h"
#include "core/sort/flatsort.h"
#include "core/sort/ranksort.h"
#include "core/sort/rowsort.h"

#define MAX_RANKED_VALUES (1 << 17)
#define PACKED_BITS 63

typedef struct RankedValue
{
	Datum value;
	uint32 hash;
	int32 rank;
	char status;
} RankedValue;

static inline uint32
hash_value(const RowColumn *column, Datum value)
{
	if (column->by_value)
		return hash_bytes((const unsigned char *) &value, sizeof(value));
	return hash_bytes((const unsigned char *) DatumGetPointer(value),
					  (int) value_size(column, value));
}

#define SH_PREFIX ranks
#define SH_ELEMENT_TYPE RankedValue
#define SH_KEY_TYPE Datum
#define SH_KEY value
#define SH_HASH_KEY(table, key) hash_value((table)->private_data, key)
#define SH_EQUAL(table, a, b) values_identical((table)->private_data, a, b)
#define SH_STORE_HASH
#define SH_GET_HASH(table, entry) (entry)->hash
#define SH_SCOPE static inline
#define SH_DECLARE
#define SH_DEFINE
#include "lib/simplehash.h"

/* A code is 0 for a null that comes first, else one more than the rank. */
typedef struct Ranking
{
	ranks_hash *table; /* NULL for an ordinal, which ranks by its value */
	Datum *values;	   /* by rank */
	Span span;		   /* of the ordinal's values, or of the ranks */
	int bits;
} Ranking;

struct RankSort
{
	const RowType *type;
	MemoryContext context;
	int kilobytes;
	int shared_kilobytes;
	int nranked; /* first columns that are, or still may be, packed */
	Ranking rankings[ROW_MAX_COLUMNS];
	MemoryContext dictionaries;
	Tuplestorestate *aside; /* the rows, until the sort begins */
	TupleDesc desc;
	RowSort *sort;
	RowSpace current;
};

static void
begin_ranking(RankSort *sort)
{
	const RowType *type = sort->type;

	sort->nranked = type->nsort;
	sort->dictionaries = AllocSetContextCreate(
		CurrentMemoryContext, "value ranks", ALLOCSET_DEFAULT_SIZES);
	sort->aside = tuplestore_begin_heap(false, false, sort->kilobytes / 4);
	sort->desc = rowtype_tuple_desc(type);
	for (int i = 0; i < type->nsort; i++)
	{
		sort->rankings[i].span = (Span){PG_INT64_MAX, PG_INT64_MIN};
		if (!type->columns[i].ordinal)
			sort->rankings[i].table =
				ranks_create(sort->dictionaries, 8, (void *) &type->columns[i]);
	}
}

/*
 * As sort_begin.  Half of the memory is for the sort, a quarter for the rows
 * that are put aside, and a quarter for the values.
 */
RankSort *
ranksort_begin(const RowType *type, int kilobytes)
{
	MemoryContext context = AllocSetContextCreate(
		CurrentMemoryContext, "rank sort", ALLOCSET_DEFAULT_SIZES);
	MemoryContext outer = MemoryContextSwitchTo(context);
	RankSort *sort = palloc0(sizeof(RankSort));

	sort->type = type;
	sort->context = context;
	sort->kilobytes = kilobytes;
	if (flatsort_takes(type) || (type->nsort <= 2 && type->columns[0].ordinal))
		sort->sort = sort_begin(type, kilobytes);
	else
		begin_ranking(sort);
	MemoryContextSwitchTo(outer);
	return sort;
}

/*
 * The same for a caller that needs memory while it reads the result, and shares
 * so much with the sort.  A flat sort may have it all, since it gives back a
 * part once it is done, and half or more if it has spilled.
 */
RankSort *
ranksort_begin_sharing(const RowType *type, int kilobytes)
{
	RankSort *sort =
		ranksort_begin(type, flatsort_takes(type) ? kilobytes : kilobytes / 2);

	sort->shared_kilobytes = kilobytes;
	return sort;
}

/* How much of the shared memory the caller may take after ranksort_perform */
int
ranksort_kilobytes_left(const RankSort *sort)
{
	int held =
		flatsort_takes(sort->type)
			? (int) (MemoryContextMemAllocated(sort->context, true) / 1024)
			: sort->kilobytes;

	return Max(sort->shared_kilobytes - held, 0);
}

/* Returns false if the column has come to have too many values. */
static bool
collect_value(RankSort *sort, int column, Datum value)
{
	const RowColumn *info = &sort->type->columns[column];
	Ranking *ranking = &sort->rankings[column];
	RankedValue *entry;
	bool found;

	if (info->ordinal)
	{
		ranking->span.low = Min(ranking->span.low, (int64) value);
		ranking->span.high = Max(ranking->span.high, (int64) value);
		return true;
	}
	entry = ranks_insert(ranking->table, value, &found);
	if (found)
		return true;
	if (!info->by_value)
		entry->value = PointerGetDatum(memcpy(
			MemoryContextAlloc(sort->dictionaries, value_size(info, value)),
			DatumGetPointer(value), value_size(info, value)));

	/* Leave room for the table to double. */
	return ranking->table->members <= MAX_RANKED_VALUES &&
		   MemoryContextMemAllocated(sort->dictionaries, false) <=
			   (Size) sort->kilobytes * 1024 / 8;
}

typedef struct ValueOrder
{
	const RowType *type;
	int column;
	bool has_equals;
} ValueOrder;

static int
compare_values(const void *a, const void *b, void *argument)
{
	ValueOrder *order = argument;

	CHECK_FOR_INTERRUPTS();
	return dictionary_order(order->type, order->column, *(const Datum *) a,
							*(const Datum *) b, &order->has_equals);
}

/* Returns false if two of the values are equal. */
static bool
rank_values(RankSort *sort, int column)
{
	Ranking *ranking = &sort->rankings[column];
	ValueOrder order = {sort->type, column, false};
	ranks_iterator iterator;
	RankedValue *entry;
	int count = 0;

	ranking->values = MemoryContextAlloc(
		sort->dictionaries, ranking->table->members * sizeof(Datum));
	ranks_start_iterate(ranking->table, &iterator);
	while ((entry = ranks_iterate(ranking->table, &iterator)) != NULL)
		ranking->values[count++] = entry->value;
	qsort_arg(ranking->values, count, sizeof(Datum), compare_values, &order);
	for (int i = 0; i < count; i++)
		ranks_lookup(ranking->table, ranking->values[i])->rank = i;
	ranking->span = (Span){0, count - 1};
	return !order.has_equals;
}

static uint64
null_last_code(const Ranking *ranking)
{
	return (UINT64CONST(1) << ranking->bits) - 1;
}

/* Settle how many columns are packed, and return the type that is sorted. */
static const RowType *
choose_packing(RankSort *sort)
{
	RowType *type = rowtype_create(sort->type->ncolumns + 1);
	int bits = 0;
	int count = 0;

	for (; count < sort->nranked; count++)
	{
		Ranking *ranking = &sort->rankings[count];
		int128 extent;

		if (ranking->table && !rank_values(sort, count))
			break;
		extent = Max((int128) ranking->span.high - ranking->span.low, 0);
		if (extent + 2 >= (int128) 1 << (PACKED_BITS - bits))
			break;
		ranking->bits = pg_leftmost_one_pos64((uint64) extent + 2) + 1;
		bits += ranking->bits;
	}
	sort->nranked = count;
	if (count == 0)
		return sort->type;

	rowtype_add_integer(type, INT8OID);
	for (int i = count; i < sort->type->ncolumns; i++)
		rowtype_add(type, &sort->type->columns[i]);
	type->nsort = sort->type->nsort - count + 1;
	return type;
}

/* Add a row to the sort, with one integer in place of its ranked columns. */
static void
sort_packed(RankSort *sort, const Row *row)
{
	uint64 packed = 0;
	RowSpace space;

	if (sort->nranked == 0)
	{
		sort_add(sort->sort, row);
		return;
	}
	for (int i = 0; i < sort->nranked; i++)
	{
		const RowColumn *info = &sort->type->columns[i];
		const Ranking *ranking = &sort->rankings[i];

		packed <<= ranking->bits;
		if (row_is_null(row, i))
			packed |= info->nulls_first ? 0 : null_last_code(ranking);
		else if (ranking->table)
			packed |= 1 + ranks_lookup(ranking->table, row->values[i])->rank;
		else
			packed |=
				1 + (info->descending ? ranking->span.high - row->values[i]
									  : row->values[i] - ranking->span.low);
	}
	space.row.nulls = row->nulls >> sort->nranked << 1;
	space.row.values[0] = packed;
	memcpy(space.row.values + 1, row->values + sort->nranked,
		   (sort->type->ncolumns - sort->nranked) * sizeof(Datum));
	sort_add(sort->sort, &space.row);
}

/* Move the rows that were put aside into the sort. */
static void
begin_sort(RankSort *sort)
{
	MemoryContext outer = MemoryContextSwitchTo(sort->context);
	TupleTableSlot *slot =
		MakeSingleTupleTableSlot(sort->desc, &TTSOpsMinimalTuple);
	Row *row = &sort->current.row;

	sort->sort = sort_begin(choose_packing(sort), sort->kilobytes / 2);
	while (tuplestore_gettupleslot(sort->aside, true, false, slot))
	{
		CHECK_FOR_INTERRUPTS();
		row_from_slot(row, slot);
		sort_packed(sort, row);
	}
	ExecDropSingleTupleTableSlot(slot);
	tuplestore_end(sort->aside);
	MemoryContextSwitchTo(outer);
}

/* As sort_add */
void
ranksort_add(RankSort *sort, const Row *row)
{
	bool is_null[ROW_MAX_COLUMNS];

	for (int i = 0; i < sort->nranked; i++)
		if (!row_is_null(row, i) && !collect_value(sort, i, row->values[i]))
			sort->nranked = i;
	if (sort->nranked == 0)
	{
		if (sort->sort == NULL)
			begin_sort(sort);
		sort_add(sort->sort, row);
		return;
	}
	for (int i = 0; i < sort->type->ncolumns; i++)
		is_null[i] = row_is_null(row, i);
	tuplestore_putvalues(sort->aside, sort->desc, (Datum *) row->values,
						 is_null);
}

/* As sort_perform */
void
ranksort_perform(RankSort *sort)
{
	if (sort->sort == NULL)
		begin_sort(sort);
	sort_perform(sort->sort);
}

/* As sort_next */
const Row *
ranksort_next(RankSort *sort)
{
	const Row *sorted = sort_next(sort->sort);
	Row *row = &sort->current.row;
	uint64 packed;

	if (sorted == NULL || sort->nranked == 0)
		return sorted;
	row->nulls = sorted->nulls >> 1 << sort->nranked;
	memcpy(row->values + sort->nranked, sorted->values + 1,
		   (sort->type->ncolumns - sort->nranked) * sizeof(Datum));
	packed = sorted->values[0];
	for (int i = sort->nranked - 1; i >= 0; i--)
	{
		const Ranking *ranking = &sort->rankings[i];
		uint64 code = packed & null_last_code(ranking);

		if (code == 0 || code == null_last_code(ranking))
			row_set(row, i, 0, true);
		else if (ranking->table)
			row->values[i] = ranking->values[code - 1];
		else if (sort->type->columns[i].descending)
			row->values[i] = ranking->span.high - (code - 1);
		else
			row->values[i] = ranking->span.low + (code - 1);
		packed >>= ranking->bits;
	}
	return row;
}

/* As sort_end */
void
ranksort_end(RankSort *sort)
{
	if (sort->sort)
		sort_end(sort->sort);
	else
		tuplestore_end(sort->aside);
	MemoryContextDelete(sort->context);
}
