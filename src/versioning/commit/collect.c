/*
 * collect.c
 *	  Finding the rows that a transaction removed from a table, and those that
 *	  it leaves behind.
 *
 * Capture has the TIDs of most.  Rows that the transaction both made and
 * removed are left out: under a deferrable constraint they can have had the key
 * of another writer's row.  A partition that was changed in bulk is read whole,
 * and all open versions within its bounds count as removed.
 *
 * A table without a key has its rows counted, so none may be found in two ways.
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
#include "utils/syscache.h"

#include "core/compat.h"
#include "versioning/commit/commit.h"
#include "versioning/coverage/coverage.h"

typedef struct Collector
{
	const Versioned *versioned;
	const Layout *layout;
	const PendingWork *pending;
	Changes *changes;
	List *whole;  /* the leaves to read whole */
	List *bounds; /* of the rows that may be gone; NULL among them for all */

	/* For testing rows against those */
	EState *state;
	ExprState *within;
} Collector;

/* A table or partition whose captured TIDs are being read. */
typedef struct Leaf
{
	Oid relid;
	RowSource *source;
	BlockNumber blocks;
	bool may_be_new; /* so that COPY FREEZE could write to it */
} Leaf;

static void
prepare_bounds(Collector *collector)
{
	List *bounds = collector->bounds;
	Relation table = open_unlocked(collector->versioned->table);
	EState *state = collector->state = CreateExecutorState();

	if (!list_member_ptr(bounds, NULL))
		collector->within = ExecPrepareQual(
			list_make1(list_length(bounds) == 1 ? linitial(bounds)
												: make_orclause(bounds)),
			state);
	GetPerTupleExprContext(state)->ecxt_scantuple =
		ExecStoreAllNullTuple(MakeSingleTupleTableSlot(
			CreateTupleDescCopy(RelationGetDescr(table)), &TTSOpsVirtual));
	RelationClose(table);
}

/* The bounds are over partition keys, which the history always stores. */
static bool
is_within_bounds(const Collector *collector, const RowValues *row)
{
	const Layout *layout = collector->layout;
	ExprContext *context;

	if (collector->bounds == NIL)
		return false;
	context = GetPerTupleExprContext(collector->state);
	for (int i = 0; i < layout->count; i++)
	{
		int position = layout->columns[i].attribute.attnum - 1;

		context->ecxt_scantuple->tts_values[position] = row->values[i];
		context->ecxt_scantuple->tts_isnull[position] = row->nulls[i];
	}
	return ExecQualAndReset(collector->within, context);
}

/*
 * Asks the heap what this transaction did to the row at a captured TID.  A row
 * that was made before "first_command" is already in the history.
 */
static void
add_captured_row(const Collector *collector, const Leaf *leaf,
				 CapturedTid *captured)
{
	ItemPointer tid = &captured->tid;
	const RowValues *row;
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
		made =
			TransactionIdIsCurrentTransactionId(
				HeapTupleHeaderGetXmin(header)) &&
			HeapTupleHeaderGetCmin(header) >= collector->pending->first_command;
	else
		made = leaf->may_be_new && TransactionIdIsCurrentTransactionId(
									   HeapTupleHeaderGetRawXmin(header));
	removed = !(header->t_infomask & HEAP_XMAX_INVALID) &&
			  !HEAP_XMAX_IS_LOCKED_ONLY(header->t_infomask) &&
			  TransactionIdIsCurrentTransactionId(
				  HeapTupleHeaderGetUpdateXid(header));
	LockBuffer(slot->buffer, BUFFER_LOCK_UNLOCK);

	if ((made || captured->counts_as_new) == removed)
		return;
	row = row_source_read(source);
	if (!removed || !is_within_bounds(collector, row))
		changes_add(collector->changes, row, !removed, captured);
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
add_captured_rows(const Collector *collector)
{
	const PendingWork *pending = collector->pending;
	List *leaves = NIL;
	Leaf *leaf = NULL;
	ListCell *cell;

	foreach(cell, pending->leaves)
	{
		Oid relid = ((CapturedLeaf *) lfirst(cell))->leaf;

		if (!belongs_to_table(relid, collector->versioned->table) ||
			list_member_oid(collector->whole, relid))
			continue;
		leaf = palloc(sizeof(Leaf));
		leaf->relid = relid;
		leaf->source = row_source_open(relid, collector->layout);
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
			add_captured_row(collector, leaf, &captured);
	}
	foreach(cell, leaves)
		row_source_close(((Leaf *) lfirst(cell))->source);
}

static void
add_all_rows(const Collector *collector, Oid leaf)
{
	RowSource *source = row_source_open(leaf, collector->layout);
	TableScanDesc scan =
		table_beginscan(source->relation, SnapshotSelf, 0, NULL);

	while (table_scan_getnextslot(scan, ForwardScanDirection, source->slot))
	{
		CHECK_FOR_INTERRUPTS();
		changes_add(collector->changes, row_source_read(source), true, NULL);
	}
	table_endscan(scan);
	row_source_close(source);
}

static void
add_open_versions(const Collector *collector, History *history)
{
	const RowValues *row;

	history_scan_open(history);
	while ((row = history_next_open(history)) != NULL)
	{
		CHECK_FOR_INTERRUPTS();
		if (is_within_bounds(collector, row))
			changes_add(collector->changes, row, false, NULL);
	}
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

/*
 * A leaf was rewritten, by CLUSTER or TRUNCATE, and its TIDs are void.  If it
 * is a default partition, its removed rows may by now belong in a new one.  So
 * all partitions that we have to ourselves are compared whole.
 */
static void
replace_rewritten(Collector *collector, Oid rewritten)
{
	Oid table = collector->versioned->table;
	List *leaves = leaf_tables(table, NoLock);
	ListCell *cell;

	refuse_while_backfilling(collector->versioned, "rewrite changed rows");
	foreach(cell, leaves)
	{
		Oid leaf = lfirst_oid(cell);

		if (leaf != rewritten &&
			(list_member_oid(collector->whole, leaf) ||
			 !compat_relation_is_locked(leaf, AccessExclusiveLock)))
			continue;
		collector->whole = list_append_unique_oid(collector->whole, leaf);
		collector->bounds =
			lappend(collector->bounds, partition_bounds(leaf, table));
	}
}

/* Finds out which leaves to read whole, and what may be gone. */
static void
find_bulk_changes(Collector *collector)
{
	Oid table = collector->versioned->table;
	ListCell *cell;

	foreach(cell, collector->pending->ops)
	{
		PendingOp *op = lfirst(cell);

		if (op->table != table || !OidIsValid(op->relid))
			continue;
		if (belongs_to_table(op->relid, table))
			collector->whole = list_concat_unique_oid(
				collector->whole, leaf_tables(op->relid, AccessShareLock));
		if (op->kind == PENDING_ROWS_REPLACED &&
			!needs_dropped_parent(op->bounds, NULL))
			collector->bounds = lappend(collector->bounds, op->bounds);
	}
	foreach(cell, collector->pending->leaves)
	{
		CapturedLeaf *leaf = lfirst(cell);

		if (belongs_to_table(leaf->leaf, table) &&
			class_row(leaf->leaf).relfilenode != leaf->file)
			replace_rewritten(collector, leaf->leaf);
	}
}

/*
 * Sorts the rows that the pending work changed in one table.  The history must
 * be open.  See changes_start() for "backfilling".
 */
Changes *
changes_collect(const Versioned *versioned, const Layout *layout,
				const PendingWork *pending, History *history, bool backfilling)
{
	Collector collector = {versioned, layout, pending,
						   changes_start(versioned, layout, backfilling)};
	ListCell *cell;

	find_bulk_changes(&collector);
	if (collector.bounds != NIL)
		prepare_bounds(&collector);
	add_captured_rows(&collector);
	foreach(cell, collector.whole)
		add_all_rows(&collector, lfirst_oid(cell));
	if (collector.bounds != NIL)
	{
		add_open_versions(&collector, history);
		FreeExecutorState(collector.state);
	}
	changes_sort(collector.changes);
	return collector.changes;
}
