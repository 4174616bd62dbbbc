/*
 * heapcheck.c
 *	  Comparing an index with its table.
 *
 * Both sides are sorted by TID and merged.  Of a row's values only a 64-bit
 * digest is kept, so the sorts are small.  Only rows that a snapshot sees are
 * judged: the entries of others may come and go while we look.  The snapshot
 * must be older than the first entry that was read.
 */
#include "postgres.h"

#include "access/tableam.h"
#include "catalog/index.h"
#include "catalog/pg_type.h"
#include "common/hashfn.h"
#include "miscadmin.h"
#include "utils/datum.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

#include "core/am/heapcheck.h"
#include "core/sort/sort.h"
#include "core/storage/storage.h"

/* A sorted row is the TID, the index block that it came from, and a digest. */
#define TID_COLUMN 0
#define BLOCK_COLUMN 1
#define DIGEST_COLUMN 2
#define NCOLUMNS 3

struct HeapCheck
{
	Relation heap;
	Relation index;
	RowFormer form;
	const RowType *entry_type;
	RowType *type; /* of sorted rows */
	RowSort *entries;
	RowSort *rows;
	MemoryContext scratch;
};

/*
 * Begin a check of an index whose entries have rows of this type.  The caller
 * has the table and the index locked, adds every entry, and calls
 * heapcheck_compare.
 */
HeapCheck *
heapcheck_begin(Relation heap, Relation index, const RowType *type,
				RowFormer form)
{
	HeapCheck *check = palloc(sizeof(HeapCheck));

	/* Tuplesort takes no interrupt while it writes out all that it holds. */
	int kilobytes = Min(maintenance_work_mem / 3, SORT_MAX_BATCH_KILOBYTES);

	*check = (HeapCheck){
		.heap = heap, .index = index, .form = form, .entry_type = type};
	check->type = rowtype_create(NCOLUMNS);
	for (int i = 0; i < NCOLUMNS; i++)
		rowtype_add_integer(check->type, INT8OID);
	check->type->nsort = 1;

	/* The rest of the memory is for the checks of the tree. */
	check->entries = sort_begin(check->type, kilobytes);
	check->rows = sort_begin(check->type, kilobytes);
	check->scratch = AllocSetContextCreate(CurrentMemoryContext, "heap check",
										   ALLOCSET_DEFAULT_SIZES);
	return check;
}

/* How a value is compressed, and its header, make no difference. */
static uint64
digest_of(const RowType *type, const Row *row)
{
	uint64 digest = row->nulls;

	for (int i = 0; i < type->ncolumns; i++)
	{
		const RowColumn *column = &type->columns[i];
		Bytes bytes = {(const char *) &row->values[i], sizeof(Datum)};

		if (row_is_null(row, i))
			continue;
		if (column->length == -1)
		{
			struct varlena *value = PG_DETOAST_DATUM_PACKED(row->values[i]);

			bytes = (Bytes){VARDATA_ANY(value), (int) VARSIZE_ANY_EXHDR(value)};
		}
		else if (!column->by_value)
			bytes = (Bytes){
				DatumGetPointer(row->values[i]),
				(int) datumGetSize(row->values[i], false, column->length)};
		digest = hash_bytes_extended((const unsigned char *) bytes.data,
									 bytes.length, digest);
	}
	return digest;
}

static void
add_sorted(HeapCheck *check, RowSort *sort, ItemPointer tid, const Row *row,
		   BlockNumber block)
{
	MemoryContext caller = MemoryContextSwitchTo(check->scratch);
	RowSpace space;

	space.row.nulls = 0;
	space.row.values[TID_COLUMN] = Int64GetDatum(
		(int64) ItemPointerGetBlockNumberNoCheck(tid) << 16 | tid->ip_posid);
	space.row.values[BLOCK_COLUMN] = Int64GetDatum(block);
	space.row.values[DIGEST_COLUMN] =
		UInt64GetDatum(digest_of(check->entry_type, row));
	MemoryContextSwitchTo(caller);
	MemoryContextReset(check->scratch);
	sort_add(sort, &space.row);
}

/* Add an entry that was found in a block of the index. */
void
heapcheck_add(HeapCheck *check, ItemPointer tid, const Row *row,
			  BlockNumber block)
{
	require_rule(ItemPointerIsValid(tid) && ItemPointerGetBlockNumberNoCheck(
												tid) != InvalidBlockNumber,
				 check->index, block, "an entry must have a valid TID");
	add_sorted(check, check->entries, tid, row, block);
}

static void
add_table_row(Relation index, ItemPointer tid, Datum *values, bool *is_null,
			  bool is_alive, void *argument)
{
	HeapCheck *check = argument;
	MemoryContext old = MemoryContextSwitchTo(check->scratch);
	RowSpace space;

	check->form(index, tid, values, is_null, &space.row);
	MemoryContextSwitchTo(old);
	add_sorted(check, check->rows, tid, &space.row, STORE_META_BLOCK);
}

static ItemPointerData
tid_of(const Row *row)
{
	ItemPointerData tid;

	ItemPointerSet(&tid, row_int(row, TID_COLUMN) >> 16,
				   row_int(row, TID_COLUMN) & PG_UINT16_MAX);
	return tid;
}

static void
report_row(const HeapCheck *check, const Row *row, const char *rule)
{
	ItemPointerData tid = tid_of(row);

	report_corruption(check->index, row_int(row, BLOCK_COLUMN),
					  psprintf("%s; see table row (%u,%u)", rule,
							   ItemPointerGetBlockNumber(&tid),
							   ItemPointerGetOffsetNumber(&tid)));
}

/* An entry that matches no row must be that of a row that we can't see. */
static void
check_spare_entry(const HeapCheck *check, const Row *entry, Snapshot snapshot,
				  BlockNumber heap_blocks)
{
	ItemPointerData tid = tid_of(entry);

	if (ItemPointerGetBlockNumber(&tid) >= heap_blocks)
		report_row(check, entry, "an entry must point into the table");
	if (table_index_fetch_tuple_check(check->heap, &tid, snapshot, NULL))
		report_row(check, entry,
				   "a row must have no more entries than its one");
}

static void
sort_table(HeapCheck *check, Snapshot snapshot)
{
	IndexInfo *info = BuildIndexInfo(check->index);

	/* Have the scan use our snapshot, and wait for nobody. */
	info->ii_Concurrent = true;
	info->ii_Unique = false;
	info->ii_ExclusionOps = NULL;
	table_index_build_scan(
		check->heap, check->index, info, true, false, add_table_row, check,
		table_beginscan_strat(check->heap, snapshot, 0, NULL, true, true));
	sort_perform(check->rows);
}

/*
 * Read the table, and report corruption unless each row that the MVCC snapshot
 * sees has exactly one entry, with its values.
 */
void
heapcheck_compare(HeapCheck *check, Snapshot snapshot)
{
	BlockNumber heap_blocks = RelationGetNumberOfBlocks(check->heap);
	const Row *entry;
	const Row *row;

	Assert(IsMVCCSnapshot(snapshot));
	sort_table(check, snapshot);
	sort_perform(check->entries);
	row = sort_next(check->rows);
	while ((entry = sort_next(check->entries)) != NULL)
	{
		CHECK_FOR_INTERRUPTS();
		if (row == NULL || row_compare(check->type, 1, entry, row) < 0)
			check_spare_entry(check, entry, snapshot, heap_blocks);
		else if (row_compare(check->type, 1, entry, row) > 0)
			break;
		else if (row_int(entry, DIGEST_COLUMN) != row_int(row, DIGEST_COLUMN))
			report_row(check, entry, "an entry must hold its row's values");
		else
			row = sort_next(check->rows);
	}
	if (row != NULL)
		report_row(check, row, "every row of the table must have an entry");
}

/* Free the sorts and their files, whether or not they were compared. */
void
heapcheck_end(HeapCheck *check)
{
	sort_end(check->entries);
	sort_end(check->rows);
	MemoryContextDelete(check->scratch);
	pfree(check);
}
