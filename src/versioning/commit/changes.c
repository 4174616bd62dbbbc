/*
 * changes.c
 *	  The net change that a transaction made to each key of a table.
 *
 * The rows that it removed and those that it leaves behind are sorted by key,
 * within work_mem.  Rows that it both made and removed are left out: under a
 * deferrable constraint they can have had the key of another writer's row.
 */
#include "postgres.h"

#include "access/tableam.h"
#include "access/xact.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "storage/bufmgr.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/snapmgr.h"
#include "utils/syscache.h"
#include "utils/typcache.h"

#include "core/compat.h"
#include "versioning/commit/commit.h"
#include "versioning/coverage/coverage.h"
#include "versioning/xact/xact.h"

/*
 * A sorted row is the layout's columns and then "is_after": false for a row as
 * it was before the transaction, true for one as the transaction leaves it.
 */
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

/* A table or partition whose captured TIDs are being read. */
typedef struct Leaf
{
	Oid relid;
	RowSource *source;
	BlockNumber blocks;
	bool may_be_new; /* so that COPY FREEZE could write to it */
} Leaf;

static TupleDesc
sorted_row_descriptor(const Layout *layout)
{
	TupleDesc descriptor = CreateTemplateTupleDesc(layout->count + 1);

	for (int i = 0; i < layout->count; i++)
		TupleDescInitEntry(descriptor, (AttrNumber) (i + 1), NULL,
						   layout->columns[i].attribute.atttypid, -1, 0);
	TupleDescInitEntry(descriptor, (AttrNumber) (layout->count + 1), NULL,
					   BOOLOID, -1, 0);
	return descriptor;
}

static void
begin_sort(Changes *changes)
{
	const Layout *layout = changes->layout;
	TupleDesc descriptor = sorted_row_descriptor(layout);
	AttrNumber columns[INDEX_MAX_KEYS];
	Oid operators[INDEX_MAX_KEYS];
	Oid collations[INDEX_MAX_KEYS];
	bool nulls_first[INDEX_MAX_KEYS] = {0};

	for (int i = 0; i < layout->key_count; i++)
	{
		const Column *column = &layout->columns[layout->key[i]];
		TypeCacheEntry *type =
			lookup_type_cache(column->attribute.atttypid,
							  TYPECACHE_LT_OPR | TYPECACHE_EQ_OPR_FINFO);

		columns[i] = (AttrNumber) (layout->key[i] + 1);
		operators[i] = type->lt_opr;
		collations[i] = column->attribute.attcollation;
		changes->equal[i] = &type->eq_opr_finfo;
	}
	changes->sort = tuplesort_begin_heap(descriptor, layout->key_count, columns,
										 operators, collations, nulls_first,
										 work_mem, NULL, TUPLESORT_NONE);
	changes->input = MakeSingleTupleTableSlot(descriptor, &TTSOpsVirtual);
	changes->next = MakeSingleTupleTableSlot(descriptor, &TTSOpsMinimalTuple);
	for (int i = 0; i < 2; i++)
		changes->sides[i] =
			MakeSingleTupleTableSlot(descriptor, &TTSOpsMinimalTuple);
}

/* Of a removed row the key is enough, as the history has the rest. */
static void
add_row(Changes *changes, const RowValues *row, bool is_after)
{
	const Layout *layout = changes->layout;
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
	slot->tts_values[layout->count] = BoolGetDatum(is_after);
	slot->tts_isnull[layout->count] = false;
	tuplesort_puttupleslot(changes->sort, ExecStoreVirtualTuple(slot));
}

/*
 * Asks the heap what this transaction did to the row at a captured TID.  A row
 * that was made before "first_command" is already in the history.
 */
static void
add_captured_row(Changes *changes, const Leaf *leaf, ItemPointer tid,
				 CommandId first_command)
{
	RowSource *source = leaf->source;
	BufferHeapTupleTableSlot *slot = (BufferHeapTupleTableSlot *) source->slot;
	HeapTupleHeader header;
	bool made;
	bool removed;

	if (!ItemPointerIsValid(tid) ||
		ItemPointerGetBlockNumber(tid) >= leaf->blocks ||
		!table_tuple_fetch_row_version(source->relation, tid, SnapshotAny,
									   source->slot))
		return;

	LockBuffer(slot->buffer, BUFFER_LOCK_SHARE);
	header = slot->base.tuple->t_data;
	if (!HeapTupleHeaderXminFrozen(header))
		made = TransactionIdIsCurrentTransactionId(
				   HeapTupleHeaderGetXmin(header)) &&
			   HeapTupleHeaderGetCmin(header) >= first_command;
	else
		made = leaf->may_be_new && TransactionIdIsCurrentTransactionId(
									   HeapTupleHeaderGetRawXmin(header));
	removed = !(header->t_infomask & HEAP_XMAX_INVALID) &&
			  !HEAP_XMAX_IS_LOCKED_ONLY(header->t_infomask) &&
			  TransactionIdIsCurrentTransactionId(
				  HeapTupleHeaderGetUpdateXid(header));
	LockBuffer(slot->buffer, BUFFER_LOCK_UNLOCK);

	if (made != removed)
		add_row(changes, row_source_read(source), made);
}

/* Whether this transaction has created or altered the relation. */
static bool
is_altered_by_us(Relation relation)
{
	HeapTuple row = SearchSysCacheCopy1(
		RELOID, ObjectIdGetDatum(RelationGetRelid(relation)));

	return TransactionIdIsCurrentTransactionId(
		HeapTupleHeaderGetXmin(row->t_data));
}

static Leaf *
find_leaf(List *leaves, Oid relid)
{
	ListCell *cell;

	foreach(cell, leaves)
		if (((Leaf *) lfirst(cell))->relid == relid)
			return lfirst(cell);
	return NULL;
}

static void
add_captured_rows(Changes *changes, const PendingWork *pending, List *relids)
{
	List *leaves = NIL;
	Leaf *leaf = NULL;
	ListCell *cell;

	foreach(cell, relids)
	{
		leaf = palloc(sizeof(Leaf));
		leaf->relid = lfirst_oid(cell);
		leaf->source = row_source_open(leaf->relid, changes->layout);
		leaf->blocks = RelationGetNumberOfBlocks(leaf->source->relation);
		leaf->may_be_new = is_altered_by_us(leaf->source->relation);
		leaves = lappend(leaves, leaf);
	}
	for (int64 i = pending->first_tid; leaves != NIL && i < pending->end_tid;
		 i++)
	{
		CapturedTid captured = captured_tid(i);

		CHECK_FOR_INTERRUPTS();
		if (leaf == NULL || leaf->relid != captured.leaf)
			leaf = find_leaf(leaves, captured.leaf);
		if (leaf != NULL)
			add_captured_row(changes, leaf, &captured.tid,
							 pending->first_command);
	}
	foreach(cell, leaves)
		row_source_close(((Leaf *) lfirst(cell))->source);
}

static void
add_all_rows(Changes *changes, Oid leaf)
{
	RowSource *source = row_source_open(leaf, changes->layout);
	TableScanDesc scan =
		table_beginscan(source->relation, SnapshotSelf, 0, NULL);

	while (table_scan_getnextslot(scan, ForwardScanDirection, source->slot))
	{
		CHECK_FOR_INTERRUPTS();
		add_row(changes, row_source_read(source), true);
	}
	table_endscan(scan);
	row_source_close(source);
}

/*
 * Counts as removed each open version within any of the bounds.  Those are
 * over partition keys, which are key columns, and so stored.
 */
static void
add_open_versions(Changes *changes, History *history, List *bounds)
{
	const Layout *layout = changes->layout;
	Relation table = open_unlocked(changes->versioned->table);
	TupleTableSlot *slot =
		MakeSingleTupleTableSlot(RelationGetDescr(table), &TTSOpsVirtual);
	EState *state = CreateExecutorState();
	ExprContext *context = GetPerTupleExprContext(state);
	ExprState *within = NULL;
	const RowValues *row;

	if (!list_member_ptr(bounds, NULL))
		within = ExecPrepareQual(list_make1(list_length(bounds) == 1
												? linitial(bounds)
												: make_orclause(bounds)),
								 state);
	context->ecxt_scantuple = ExecStoreAllNullTuple(slot);

	history_scan_open(history);
	while ((row = history_next_open(history)) != NULL)
	{
		CHECK_FOR_INTERRUPTS();
		for (int i = 0; i < layout->count; i++)
		{
			int position = layout->columns[i].attribute.attnum - 1;

			slot->tts_values[position] = row->values[i];
			slot->tts_isnull[position] = row->nulls[i];
		}
		if (ExecQualAndReset(within, context))
			add_row(changes, row, false);
	}
	FreeExecutorState(state);
	ExecDropSingleTupleTableSlot(slot);
	RelationClose(table);
}

/*
 * Whether bounds need a hash-partitioned table that has been dropped.  They
 * can be left out then, since that table's own bounds take them in.
 */
static bool
needs_dropped_parent(Node *node, void *unused)
{
	if (node == NULL)
		return false;
	if (IsA(node, FuncExpr) &&
		((FuncExpr *) node)->funcid == F_SATISFIES_HASH_PARTITION)
		return !relation_exists(DatumGetObjectId(
			linitial_node(Const, ((FuncExpr *) node)->args)->constvalue));
	return expression_tree_walker(node, needs_dropped_parent, NULL);
}

/* Finds out which leaves to read by TID, which whole, and what may be gone. */
static void
add_pending_rows(Changes *changes, const PendingWork *pending, History *history)
{
	const Versioned *versioned = changes->versioned;
	List *by_tid = NIL;
	List *whole = NIL;
	List *bounds = NIL;
	ListCell *cell;

	foreach(cell, pending->ops)
	{
		PendingOp *op = lfirst(cell);

		if (op->table != versioned->table || !OidIsValid(op->relid))
			continue;
		if (belongs_to_table(op->relid, versioned->table))
			whole = list_concat_unique_oid(
				whole, leaf_tables(op->relid, AccessShareLock));
		if (op->kind == PENDING_ROWS_REPLACED &&
			!needs_dropped_parent(op->bounds, NULL))
			bounds = lappend(bounds, op->bounds);
	}
	foreach(cell, pending->leaves)
	{
		CapturedLeaf *leaf = lfirst(cell);

		if (!belongs_to_table(leaf->leaf, versioned->table))
			continue;
		if (class_row(leaf->leaf).relfilenode == leaf->file)
			by_tid = lappend_oid(by_tid, leaf->leaf);
		else
		{
			/* It was rewritten, by CLUSTER for one, and the TIDs are void. */
			refuse_while_backfilling(versioned, "rewrite changed rows");
			whole = list_append_unique_oid(whole, leaf->leaf);
			bounds =
				lappend(bounds, partition_bounds(leaf->leaf, versioned->table));
		}
	}

	add_captured_rows(changes, pending, by_tid);
	foreach(cell, whole)
		add_all_rows(changes, lfirst_oid(cell));
	if (bounds != NIL)
		add_open_versions(changes, history, bounds);
}

static void
advance(Changes *changes)
{
	tuplesort_gettupleslot(changes->sort, true, true, changes->next, NULL);
}

/*
 * Sorts the rows that the pending work changed in one table.  The history must
 * be open.  While a backfill runs, removed rows come with all their values;
 * otherwise with their key alone.
 */
Changes *
changes_collect(const Versioned *versioned, const Layout *layout,
				const PendingWork *pending, History *history, bool backfilling)
{
	Changes *changes = palloc0(sizeof(Changes));

	changes->versioned = versioned;
	changes->layout = layout;
	changes->keep_old_values = backfilling;
	begin_sort(changes);
	add_pending_rows(changes, pending, history);
	tuplesort_performsort(changes->sort);
	advance(changes);
	return changes;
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
		TupleTableSlot *slot = changes->next;
		bool is_after;
		RowValues row;
		MemoryContext caller;

		slot_getallattrs(slot);
		is_after = DatumGetBool(slot->tts_values[changes->layout->count]);
		row = (RowValues){slot->tts_values, slot->tts_isnull};
		if (is_after && *after != NULL &&
			!same_version(changes->layout, *after, &row))
			ereport(
				ERROR, errcode(ERRCODE_UNIQUE_VIOLATION),
				errmsg("two rows of versioned table \"%s\" have the same key",
					   get_rel_name(changes->versioned->table)));

		changes->rows[is_after] = row;
		latest = *(is_after ? after : before) = &changes->rows[is_after];
		changes->next = changes->sides[is_after];
		changes->sides[is_after] = slot;

		/* The slot frees its row, which may outlive the caller's context. */
		caller = MemoryContextSwitchTo(slot->tts_mcxt);
		advance(changes);
		MemoryContextSwitchTo(caller);
	} while (next_has_key(changes, latest));
	return true;
}

/* Ends the sort.  The rest goes with the memory context. */
void
changes_end(Changes *changes)
{
	tuplesort_end(changes->sort);
}
