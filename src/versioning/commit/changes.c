/*
 * changes.c
 *	  The net change that a transaction made to each key of a table.
 *
 * The rows that it removed and those that it leaves behind are sorted by key,
 * within work_mem.  In a table without a key they are sorted by their images,
 * and counted.
 */
#include "postgres.h"

#include "executor/executor.h"
#include "libpq/pqformat.h"
#include "miscadmin.h"
#include "utils/lsyscache.h"
#include "utils/typcache.h"

#include "core/compat.h"
#include "versioning/commit/commit.h"

/* A sorted row is the layout's columns, and then these. */
enum
{
	IS_AFTER, /* false for a row as it was before the transaction */

	/* Only without a key, in the order of the sort */
	IMAGE,
	LEAF, /* this and the TID are null unless the row was captured */
	TID,
	EXTRA_COUNT
};

static const Oid extra_types[EXTRA_COUNT] = {BOOLOID, BYTEAOID, OIDOID, TIDOID};

struct Changes
{
	const Versioned *versioned;
	const Layout *layout;
	bool keep_old_values;
	Tuplesortstate *sort;
	TupleTableSlot *input;
	TupleTableSlot *next;	  /* empty at the end */
	TupleTableSlot *sides[2]; /* the current key's rows, by is_after */
	RowValues rows[2];		  /* their values */
	FmgrInfo *equal[INDEX_MAX_KEYS];
};

static TupleDesc
sorted_row_descriptor(const Layout *layout)
{
	int extra = layout->key_count > 0 ? IS_AFTER + 1 : EXTRA_COUNT;
	TupleDesc descriptor = CreateTemplateTupleDesc(layout->count + extra);

	for (int i = 0; i < descriptor->natts; i++)
		TupleDescInitEntry(descriptor, (AttrNumber) (i + 1), NULL,
						   i < layout->count
							   ? layout->columns[i].attribute.atttypid
							   : extra_types[i - layout->count],
						   -1, 0);
	return descriptor;
}

/*
 * Begins to sort a table's changed rows.  While a backfill runs, and without a
 * key, removed rows keep all their values; otherwise their key alone.
 */
Changes *
changes_start(const Versioned *versioned, const Layout *layout,
			  bool backfilling)
{
	Changes *changes = palloc0(sizeof(Changes));
	TupleDesc descriptor = sorted_row_descriptor(layout);
	bool has_key = layout->key_count > 0;
	int count = has_key ? layout->key_count : EXTRA_COUNT - IMAGE;
	AttrNumber columns[INDEX_MAX_KEYS];
	Oid operators[INDEX_MAX_KEYS];
	Oid collations[INDEX_MAX_KEYS] = {0};
	bool nulls_first[INDEX_MAX_KEYS] = {0};

	changes->versioned = versioned;
	changes->layout = layout;
	changes->keep_old_values = backfilling || !has_key;
	for (int i = 0; i < count; i++)
	{
		int column = has_key ? layout->key[i] : layout->count + IMAGE + i;
		TypeCacheEntry *type =
			lookup_type_cache(TupleDescAttr(descriptor, column)->atttypid,
							  TYPECACHE_LT_OPR | TYPECACHE_EQ_OPR_FINFO);

		columns[i] = (AttrNumber) (column + 1);
		operators[i] = type->lt_opr;
		if (has_key)
			collations[i] = layout->columns[column].attribute.attcollation;
		changes->equal[i] = &type->eq_opr_finfo;
	}
	changes->sort =
		tuplesort_begin_heap(descriptor, count, columns, operators, collations,
							 nulls_first, work_mem, NULL, TUPLESORT_NONE);
	changes->input = MakeSingleTupleTableSlot(descriptor, &TTSOpsVirtual);
	changes->next = MakeSingleTupleTableSlot(descriptor, &TTSOpsMinimalTuple);
	for (int i = 0; i < 2; i++)
		changes->sides[i] =
			MakeSingleTupleTableSlot(descriptor, &TTSOpsMinimalTuple);
	return changes;
}

static bytea *
image_of_row(const Layout *layout, const RowValues *row)
{
	StringInfoData image;

	pq_begintypsend(&image);
	for (int i = 0; i < layout->count; i++)
		if (!layout->columns[i].ignored)
			image_append(&image, &layout->columns[i].attribute, row->values[i],
						 row->nulls[i]);
	return pq_endtypsend(&image);
}

/*
 * Adds a row as it was before the transaction, or is after it.  "captured" may
 * be NULL.  A row that comes twice with the same counts once.
 */
void
changes_add(Changes *changes, const RowValues *row, bool is_after,
			const CapturedTid *captured)
{
	const Layout *layout = changes->layout;
	Datum *extra = changes->input->tts_values + layout->count;
	bool *is_null = changes->input->tts_isnull + layout->count;
	TupleTableSlot *slot = ExecClearTuple(changes->input);

	memcpy(slot->tts_values, row->values, sizeof(Datum) * layout->count);
	if (is_after || changes->keep_old_values)
		memcpy(slot->tts_isnull, row->nulls, layout->count);
	else
		memset(slot->tts_isnull, true, layout->count);
	for (int i = 0; i < layout->key_count; i++)
	{
		require_key_value(changes->versioned, row->nulls[layout->key[i]]);
		slot->tts_isnull[layout->key[i]] = false;
	}
	extra[IS_AFTER] = BoolGetDatum(is_after);
	is_null[IS_AFTER] = false;
	if (layout->key_count == 0)
	{
		extra[IMAGE] = PointerGetDatum(image_of_row(layout, row));
		extra[LEAF] = ObjectIdGetDatum(captured ? captured->leaf : InvalidOid);
		extra[TID] = PointerGetDatum(captured ? &captured->tid : NULL);
		is_null[IMAGE] = false;
		is_null[LEAF] = is_null[TID] = captured == NULL;
	}
	tuplesort_puttupleslot(changes->sort, ExecStoreVirtualTuple(slot));
	if (layout->key_count == 0)
		pfree(DatumGetPointer(extra[IMAGE]));
}

static void
advance(Changes *changes)
{
	tuplesort_gettupleslot(changes->sort, true, true, changes->next, NULL);
}

/* Ends the adding. */
void
changes_sort(Changes *changes)
{
	tuplesort_performsort(changes->sort);
	advance(changes);
}

/* Makes the next row the current one of its side, and returns that. */
static bool
take_next(Changes *changes)
{
	TupleTableSlot *slot = changes->next;
	MemoryContext caller;
	bool is_after;

	slot_getallattrs(slot);
	is_after =
		DatumGetBool(slot->tts_values[changes->layout->count + IS_AFTER]);
	changes->rows[is_after] = (RowValues){slot->tts_values, slot->tts_isnull};
	changes->next = changes->sides[is_after];
	changes->sides[is_after] = slot;

	/* The slot frees its row, which may outlive the caller's context. */
	caller = MemoryContextSwitchTo(slot->tts_mcxt);
	advance(changes);
	MemoryContextSwitchTo(caller);
	return is_after;
}

static bool
next_has_key(Changes *changes, const RowValues *row)
{
	const Layout *layout = changes->layout;

	if (TupIsNull(changes->next))
		return false;
	slot_getallattrs(changes->next);
	for (int i = 0; i < layout->key_count; i++)
	{
		int column = layout->key[i];

		if (!DatumGetBool(FunctionCall2Coll(
				changes->equal[i],
				layout->columns[column].attribute.attcollation,
				row->values[column], changes->next->tts_values[column])))
			return false;
	}
	return true;
}

/*
 * Moves to the next key, or returns false.  Gives the row that the key had, and
 * the one that it has now.  One of them can be NULL.  They last until the next
 * call.
 */
bool
changes_next_key(Changes *changes, const RowValues **before,
				 const RowValues **after)
{
	const RowValues *latest;

	*before = *after = NULL;
	if (TupIsNull(changes->next))
		return false;
	do
	{
		TupleTableSlot *next = changes->next;
		bool is_after;

		slot_getallattrs(next);
		if (*after != NULL &&
			DatumGetBool(next->tts_values[changes->layout->count + IS_AFTER]) &&
			!same_version(changes->layout, *after,
						  &(RowValues){next->tts_values, next->tts_isnull}))
			ereport(
				ERROR, errcode(ERRCODE_UNIQUE_VIOLATION),
				errmsg("two rows of versioned table \"%s\" have the same key",
					   get_rel_name(changes->versioned->table)));
		is_after = take_next(changes);
		latest = *(is_after ? after : before) = &changes->rows[is_after];
	} while (next_has_key(changes, latest));
	return true;
}

/* Whether the next row has the same value in one of the extra columns */
static bool
next_agrees(Changes *changes, const RowValues *row, int extra)
{
	int column = changes->layout->count + extra;

	if (TupIsNull(changes->next))
		return false;
	slot_getallattrs(changes->next);
	return !row->nulls[column] && !changes->next->tts_isnull[column] &&
		   DatumGetBool(FunctionCall2(changes->equal[extra - IMAGE],
									  row->values[column],
									  changes->next->tts_values[column]));
}

/*
 * For a table without a key: moves to the next of the different rows, or
 * returns NULL.  *gain is how many more such rows the table has than it had.
 */
const RowValues *
changes_next_row(Changes *changes, int64 *gain)
{
	const RowValues *row;
	const RowValues *after = NULL;

	*gain = 0;
	if (TupIsNull(changes->next))
		return NULL;
	do
	{
		bool is_after = take_next(changes);

		CHECK_FOR_INTERRUPTS();
		row = &changes->rows[is_after];
		if (is_after)
			after = row;
		if (!next_agrees(changes, row, TID) || !next_agrees(changes, row, LEAF))
			*gain += is_after ? 1 : -1;
	} while (next_agrees(changes, row, IMAGE));
	return after != NULL ? after : row;
}

/* Ends the sort.  The rest goes with the memory context. */
void
changes_end(Changes *changes)
{
	tuplesort_end(changes->sort);
}
