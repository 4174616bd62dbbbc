/*
 * capture.c
 *	  What the transaction has done to versioned tables so far: a log of the
 *	  TIDs of changed rows, and a list of pending operations.
 *
 * Row triggers log the TIDs, by calling mvbt.capture() in their WHEN condition.
 * That condition is false, so nothing enters the queue of trigger events, which
 * never spills to disk and would forbid a later ALTER TABLE.  The TIDs stay
 * good until commit: a row that we inserted or deleted can't be pruned while we
 * run.
 *
 * A pending operation is anything else that our commit must do, such as to
 * record rows that changed without firing a row trigger.  commit/stamp.c works
 * through both.  A subtransaction that aborts takes its share of both with it.
 */
#include "postgres.h"

#include "access/xact.h"
#include "storage/buffile.h"
#include "storage/lmgr.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/resowner.h"
#include "utils/snapmgr.h"

#include "core/compat.h"
#include "versioning/xact/xact.h"

/* The log is kept in chunks, of which one is in memory. */
#define CHUNK_TIDS 8192
#define CHUNK_BYTES (CHUNK_TIDS * sizeof(CapturedTid))

StaticAssertDecl(CHUNK_BYTES % BLCKSZ == 0, "a chunk is whole blocks");

/* Where in the log the TIDs of an open subtransaction begin. */
typedef struct Savepoint
{
	SubTransactionId subxact;
	int64 position;
} Savepoint;

/* All of this is in TopTransactionContext. */
typedef struct Captured
{
	int64 count; /* TIDs in the log */
	CapturedTid *chunk;
	int chunk_capacity;
	int64 chunk_number; /* of the one in memory */
	bool chunk_is_dirty;
	BufFile *file;			 /* NULL while one chunk is enough */
	List *savepoints;		 /* the innermost last */
	List *leaves;			 /* of CapturedLeaf */
	Oid last_leaf;			 /* is known to be among them */
	List *ops;				 /* of PendingOp */
	CommandId first_command; /* of those that changed rows */
} Captured;

static Captured captured;

static void
seek_chunk(int64 number)
{
	int64 block = number * (int64) (CHUNK_BYTES / BLCKSZ);

	if (BufFileSeekBlock(captured.file, block) != 0)
		ereport(ERROR, errcode_for_file_access(),
				errmsg("could not seek in the temporary file of changed rows"));
}

static void
write_chunk(void)
{
	if (captured.file == NULL)
	{
		MemoryContext caller = MemoryContextSwitchTo(TopTransactionContext);
		ResourceOwner owner = CurrentResourceOwner;

		CurrentResourceOwner = TopTransactionResourceOwner;
		captured.file = BufFileCreateTemp(false);
		CurrentResourceOwner = owner;
		MemoryContextSwitchTo(caller);
	}
	seek_chunk(captured.chunk_number);
	BufFileWrite(captured.file, captured.chunk, CHUNK_BYTES);
	captured.chunk_is_dirty = false;
}

/* Brings in the chunk of a position in the log, and returns the entry. */
static CapturedTid *
tid_at(int64 position)
{
	int64 number = position / CHUNK_TIDS;

	Assert(position >= 0 && position <= captured.count);
	if (number != captured.chunk_number)
	{
		if (captured.chunk_is_dirty)
			write_chunk();
		captured.chunk_number = -1;
		if (number * CHUNK_TIDS < captured.count)
		{
			seek_chunk(number);
			if (BufFileRead(captured.file, captured.chunk, CHUNK_BYTES) !=
				CHUNK_BYTES)
				ereport(
					ERROR, errcode_for_file_access(),
					errmsg(
						"could not read the temporary file of changed rows"));
		}
		captured.chunk_number = number;
	}
	return &captured.chunk[position % CHUNK_TIDS];
}

/* The entry at a position in the log; see PendingWork for the range. */
CapturedTid
captured_tid(int64 position)
{
	Assert(position < captured.count);
	return *tid_at(position);
}

/* Most transactions are small, so the first chunk starts small. */
static void
grow_chunk(void)
{
	int capacity = captured.chunk == NULL ? 32 : CHUNK_TIDS;
	CapturedTid *chunk = palloc0(sizeof(CapturedTid) * capacity);

	if (captured.chunk != NULL)
		memcpy(chunk, captured.chunk,
			   sizeof(CapturedTid) * captured.chunk_capacity);
	captured.chunk = chunk;
	captured.chunk_capacity = capacity;
}

/* Adds a leaf to the list.  Only a writer, by its lock, may name one. */
static void
note_leaf(Oid leaf)
{
	Relation relation = RelationIdGetRelation(leaf);
	MemoryContext caller;
	CapturedLeaf *noted;
	ListCell *cell;

	if (relation == NULL ||
		!CheckRelationLockedByMe(relation, RowExclusiveLock, true))
		ereport(
			ERROR, errcode(ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED),
			errmsg("mvbt.capture() is for the triggers of versioned tables"));
	RelationClose(relation);

	captured.last_leaf = leaf;
	foreach(cell, captured.leaves)
		if (((CapturedLeaf *) lfirst(cell))->leaf == leaf)
			return;
	caller = MemoryContextSwitchTo(TopTransactionContext);
	noted = palloc(sizeof(CapturedLeaf));
	noted->leaf = leaf;
	noted->file = class_row(leaf).relfilenode;
	noted->subxact = GetCurrentSubTransactionId();
	captured.leaves = lappend(captured.leaves, noted);
	MemoryContextSwitchTo(caller);
}

static void
note_savepoint(void)
{
	SubTransactionId subxact = GetCurrentSubTransactionId();
	Savepoint *savepoint;

	if (captured.savepoints != NIL &&
		((Savepoint *) llast(captured.savepoints))->subxact == subxact)
		return;
	savepoint = palloc(sizeof(Savepoint));
	savepoint->subxact = subxact;
	savepoint->position = captured.count;
	captured.savepoints = lappend(captured.savepoints, savepoint);
}

/*
 * Anyone can call this, with any TID.  At commit the heap says what happened to
 * each row, so a false entry does no harm.
 */
static void
add_tid(Oid leaf, ItemPointer tid, bool counts_as_new)
{
	MemoryContext caller = MemoryContextSwitchTo(TopTransactionContext);
	CapturedTid *entry;

	note_savepoint();
	if (captured.count == captured.chunk_capacity &&
		captured.chunk_capacity < CHUNK_TIDS)
		grow_chunk();

	entry = tid_at(captured.count);
	entry->leaf = leaf;
	entry->tid = *tid;
	entry->counts_as_new = counts_as_new;
	captured.chunk_is_dirty = true;
	captured.count++;
	MemoryContextSwitchTo(caller);
}

static void
note_command(void)
{
	if (captured.count == 0)
		captured.first_command = GetCurrentCommandId(false);
	if (ActiveSnapshotSet())
		captured.first_command =
			Min(captured.first_command, GetActiveSnapshot()->curcid);
}

PG_FUNCTION_INFO_V1(mvbt_capture);

/* mvbt.capture(leaf, tid [, tid]): logs the TIDs, and returns false. */
Datum
mvbt_capture(PG_FUNCTION_ARGS)
{
	Oid leaf = PG_GETARG_OID(0);

	if (leaf != captured.last_leaf)
	{
		/* A row that moves is offered for the partitioned table as well. */
		if (get_rel_relkind(leaf) != RELKIND_RELATION)
			PG_RETURN_BOOL(false);
		note_leaf(leaf);
	}
	note_command();
	for (int i = 1; i < PG_NARGS(); i++)
		add_tid(leaf, (ItemPointer) PG_GETARG_POINTER(i), false);
	PG_RETURN_BOOL(false);
}

/*
 * Has the commit compare a row with its open version, as if we had made it.
 * The caller has locked the row, and its leaf in ROW EXCLUSIVE mode.
 */
void
capture_as_new(Oid leaf, ItemPointer tid)
{
	note_leaf(leaf);
	note_command();
	add_tid(leaf, tid, true);
}

/*
 * The first command that changed a versioned row; InvalidCommandId if none has.
 */
CommandId
first_captured_command(void)
{
	return captured.count == 0 ? InvalidCommandId : captured.first_command;
}

/*
 * Adds a pending operation, with a copy of the bounds, which may be NULL.
 * Returns it, for the caller to fill in the fields that its kind has.
 */
PendingOp *
add_bounded_op(PendingOpKind kind, Oid table, Oid history, Node *bounds)
{
	MemoryContext caller = MemoryContextSwitchTo(TopTransactionContext);
	PendingOp *op = palloc0(sizeof(PendingOp));

	op->kind = kind;
	op->table = table;
	op->history = history;
	op->bounds = copyObject(bounds);
	op->number = list_length(captured.ops);
	op->subxact = GetCurrentSubTransactionId();
	op->position = captured.count;
	op->command = GetCurrentCommandId(false);
	captured.ops = lappend(captured.ops, op);
	MemoryContextSwitchTo(caller);
	return op;
}

/* The same without bounds. */
PendingOp *
add_pending_op(PendingOpKind kind, Oid table, Oid history)
{
	return add_bounded_op(kind, table, history, NULL);
}

/*
 * Has our commit say "ACTION TABLE" in the actions column of mvbt.commits.  The
 * transaction gets a stamp for that, even if it changes no row.
 */
void
log_action(const Versioned *versioned, const char *action)
{
	char *text = MemoryContextStrdup(
		TopTransactionContext,
		psprintf("%s %s", action, qualified_name(versioned->table)));

	add_pending_op(PENDING_LOG_ACTION, versioned->table, versioned->history)
		->action = text;
}

/*
 * All that was captured since the transaction began or last called
 * mvbt.stamp_now().
 */
PendingWork
pending_work(void)
{
	PendingWork pending = {.end_tid = captured.count,
						   .first_command = FirstCommandId};
	ListCell *cell;

	foreach(cell, captured.ops)
	{
		PendingOp *op = lfirst(cell);

		if (op->kind != PENDING_STAMPED)
			pending.ops = lappend(pending.ops, op);
		else
		{
			pending.ops = NIL;
			pending.first_tid = op->position;
			pending.first_command = op->command;
		}
	}
	if (pending.first_tid < pending.end_tid)
		pending.leaves = captured.leaves;
	return pending;
}

/*
 * PENDING_BEGIN, PENDING_BACKFILL or PENDING_END: whichever will have the last
 * word on the history at our commit.  PENDING_STAMPED if there is none.
 */
PendingOpKind
last_coverage_op(Oid history)
{
	List *ops = pending_work().ops;
	PendingOpKind last = PENDING_STAMPED;
	ListCell *cell;

	foreach(cell, ops)
	{
		PendingOp *op = lfirst(cell);

		if (op->history == history && changes_coverage(op))
			last = op->kind;
	}
	return last;
}

/* Whether our commit will compare all of the table with its history. */
bool
is_replaced_whole(Oid table)
{
	List *ops = pending_work().ops;
	ListCell *cell;

	foreach(cell, ops)
		if (((PendingOp *) lfirst(cell))->kind == PENDING_ROWS_REPLACED &&
			((PendingOp *) lfirst(cell))->relid == table)
			return true;
	return false;
}

/* Whether the transaction has logged a TID or added a pending operation. */
bool
has_captured(void)
{
	return captured.count > 0 || captured.ops != NIL;
}

/* Closes the temporary file, which the server must not find open at commit. */
void
capture_close_file(void)
{
	if (captured.file != NULL)
		BufFileClose(captured.file);
}

/* The transaction has committed, aborted or been prepared. */
void
capture_end_transaction(bool prepared)
{
	clock_end_transaction(prepared);
	memset(&captured, 0, sizeof(captured));
}

/* Subtransactions are numbered as they start: children after their parent. */
static void
forget_since(SubTransactionId subxact)
{
	while (captured.ops != NIL &&
		   ((PendingOp *) llast(captured.ops))->subxact >= subxact)
		captured.ops = list_delete_last(captured.ops);
	while (captured.leaves != NIL &&
		   ((CapturedLeaf *) llast(captured.leaves))->subxact >= subxact)
		captured.leaves = list_delete_last(captured.leaves);
	captured.last_leaf = InvalidOid;
}

/*
 * An abort discards what a subtransaction captured.  A commit makes that its
 * parent's.
 */
void
capture_end_subtransaction(SubTransactionId subxact, SubTransactionId parent,
						   bool aborted)
{
	List *savepoints = captured.savepoints;
	int depth = list_length(savepoints);
	Savepoint *last = depth > 0 ? llast(savepoints) : NULL;

	Assert(last == NULL ||
		   (last->subxact <= subxact && last->position <= captured.count));
	if (aborted)
		forget_since(subxact);
	if (last == NULL || last->subxact != subxact)
		return;

	if (aborted)
		captured.count = last->position;
	else if (depth == 1 ||
			 ((Savepoint *) list_nth(savepoints, depth - 2))->subxact != parent)
	{
		last->subxact = parent;
		return;
	}
	pfree(last);
	captured.savepoints = list_delete_last(savepoints);
}

/* The table's latest PENDING_KEY_LOST or PENDING_KEY_CHOSEN, or NULL. */
const PendingOp *
last_key_op(Oid table)
{
	List *ops = pending_work().ops;
	const PendingOp *last = NULL;
	ListCell *cell;

	foreach(cell, ops)
	{
		const PendingOp *op = lfirst(cell);

		if (op->table == table &&
			(op->kind == PENDING_KEY_LOST || op->kind == PENDING_KEY_CHOSEN))
			last = op;
	}
	return last;
}
