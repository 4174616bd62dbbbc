/*
 * capture.c
 *	  What the transaction has done to versioned tables so far.
 *
 * Rows are noted by their TIDs, in the WHEN condition of row triggers.  That
 * condition is false, so nothing enters the queue of trigger events, which
 * never spills to disk and would forbid a later ALTER TABLE.  The TIDs stay
 * good until commit: a row that we inserted or deleted can't be pruned while
 * we run.  Changes that fire no row trigger leave a mark instead.
 *
 * A subtransaction that aborts takes its touches and marks with it.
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

/* Touches are kept in chunks, of which one is in memory. */
#define CHUNK_TOUCHES 8192
#define CHUNK_BYTES (CHUNK_TOUCHES * sizeof(CapturedTid))

StaticAssertDecl(CHUNK_BYTES % BLCKSZ == 0, "a chunk is whole blocks");

/* Where the touches of a subtransaction begin. */
typedef struct Savepoint
{
	SubTransactionId subxact;
	int64 position;
} Savepoint;

/* All of this is in TopTransactionContext. */
typedef struct Captured
{
	int64 count;
	CapturedTid *chunk;
	int chunk_capacity;
	int64 chunk_number;
	bool chunk_is_dirty;
	BufFile *file;
	List *savepoints;
	List *leaves;
	Oid last_leaf;
	List *marks;
	CommandId first_command; /* of those that touched rows */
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

/* Where a touch is in memory, once its chunk has been brought in. */
static CapturedTid *
touch_at(int64 position)
{
	int64 number = position / CHUNK_TOUCHES;

	if (number != captured.chunk_number)
	{
		if (captured.chunk_is_dirty)
			write_chunk();
		captured.chunk_number = -1;
		if (number * CHUNK_TOUCHES < captured.count)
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
	return &captured.chunk[position % CHUNK_TOUCHES];
}

CapturedTid
captured_tid(int64 position)
{
	return *touch_at(position);
}

/* Most transactions are small, so the chunk starts so. */
static void
grow_chunk(void)
{
	int capacity = captured.chunk == NULL ? 32 : CHUNK_TOUCHES;
	CapturedTid *chunk = palloc0(sizeof(CapturedTid) * capacity);

	if (captured.chunk != NULL)
		memcpy(chunk, captured.chunk,
			   sizeof(CapturedTid) * captured.chunk_capacity);
	captured.chunk = chunk;
	captured.chunk_capacity = capacity;
}

static void
note_leaf(Oid leaf)
{
	Relation relation = RelationIdGetRelation(leaf);
	MemoryContext caller;
	CapturedLeaf *touched;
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
	touched = palloc(sizeof(CapturedLeaf));
	touched->leaf = leaf;
	touched->file = class_row(leaf).relfilenode;
	touched->subxact = GetCurrentSubTransactionId();
	captured.leaves = lappend(captured.leaves, touched);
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
 * Anyone can call this, with any TID.  At commit the heap says what happened
 * to each row, so a false touch does no harm.
 */
static void
add_touch(Oid leaf, ItemPointer tid)
{
	MemoryContext caller = MemoryContextSwitchTo(TopTransactionContext);
	CapturedTid *touch;

	note_savepoint();
	if (captured.count == captured.chunk_capacity &&
		captured.chunk_capacity < CHUNK_TOUCHES)
		grow_chunk();

	touch = touch_at(captured.count);
	touch->leaf = leaf;
	touch->tid = *tid;
	captured.chunk_is_dirty = true;
	captured.count++;
	MemoryContextSwitchTo(caller);
}

PG_FUNCTION_INFO_V1(mvbt_capture);

/* The arguments are a table or partition, and one or two TIDs in it. */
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
	if (captured.count == 0)
		captured.first_command = GetCurrentCommandId(false);
	if (ActiveSnapshotSet())
		captured.first_command =
			Min(captured.first_command, GetActiveSnapshot()->curcid);
	for (int i = 1; i < PG_NARGS(); i++)
		add_touch(leaf, (ItemPointer) PG_GETARG_POINTER(i));
	PG_RETURN_BOOL(false);
}

/* InvalidCommandId if the transaction has touched no row. */
CommandId
first_captured_command(void)
{
	return captured.count == 0 ? InvalidCommandId : captured.first_command;
}

/* The same with a copy of the bounds, which may be NULL. */
PendingOp *
add_bounded_op(PendingOpKind kind, Oid table, Oid history, Node *bounds)
{
	MemoryContext caller = MemoryContextSwitchTo(TopTransactionContext);
	PendingOp *mark = palloc0(sizeof(PendingOp));

	mark->kind = kind;
	mark->table = table;
	mark->history = history;
	mark->bounds = copyObject(bounds);
	mark->number = list_length(captured.marks);
	mark->subxact = GetCurrentSubTransactionId();
	mark->position = captured.count;
	mark->command = GetCurrentCommandId(false);
	captured.marks = lappend(captured.marks, mark);
	MemoryContextSwitchTo(caller);
	return mark;
}

PendingOp *
add_pending_op(PendingOpKind kind, Oid table, Oid history)
{
	return add_bounded_op(kind, table, history, NULL);
}

/* Gives the transaction a row in mvbt.commits that tells of some upkeep. */
void
log_action(const Versioned *versioned, const char *action)
{
	char *text = MemoryContextStrdup(
		TopTransactionContext,
		psprintf("%s %s", action, qualified_name(versioned->table)));

	add_pending_op(PENDING_LOG_ACTION, versioned->table, versioned->history)
		->action = text;
}

PendingWork
pending_work(void)
{
	PendingWork pending = {.end_tid = captured.count,
						   .first_command = FirstCommandId};
	ListCell *cell;

	foreach(cell, captured.marks)
	{
		PendingOp *mark = lfirst(cell);

		if (mark->kind != PENDING_STAMPED)
			pending.marks = lappend(pending.marks, mark);
		else
		{
			pending.marks = NIL;
			pending.first_tid = mark->position;
			pending.first_command = mark->command;
		}
	}
	if (pending.first_tid < pending.end_tid)
		pending.leaves = captured.leaves;
	return pending;
}

/*
 * MARK_BEGIN, MARK_BACKFILL or MARK_END: whichever will have the last word on
 * the history at our commit.  MARK_STAMPED if there is none.
 */
PendingOpKind
last_coverage_op(Oid history)
{
	List *marks = pending_work().marks;
	PendingOpKind last = PENDING_STAMPED;
	ListCell *cell;

	foreach(cell, marks)
	{
		PendingOp *mark = lfirst(cell);

		if (mark->history == history && changes_coverage(mark))
			last = mark->kind;
	}
	return last;
}

bool
is_replaced_whole(Oid table)
{
	List *marks = pending_work().marks;
	ListCell *cell;

	foreach(cell, marks)
		if (((PendingOp *) lfirst(cell))->kind == PENDING_ROWS_REPLACED &&
			((PendingOp *) lfirst(cell))->relid == table)
			return true;
	return false;
}

/* Whether the transaction has touched a row or left a mark. */
bool
has_captured(void)
{
	return captured.count > 0 || captured.marks != NIL;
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
	while (captured.marks != NIL &&
		   ((PendingOp *) llast(captured.marks))->subxact >= subxact)
		captured.marks = list_delete_last(captured.marks);
	while (captured.leaves != NIL &&
		   ((CapturedLeaf *) llast(captured.leaves))->subxact >= subxact)
		captured.leaves = list_delete_last(captured.leaves);
	captured.last_leaf = InvalidOid;
}

void
capture_end_subtransaction(SubTransactionId subxact, SubTransactionId parent,
						   bool aborted)
{
	List *savepoints = captured.savepoints;
	int depth = list_length(savepoints);
	Savepoint *last = depth > 0 ? llast(savepoints) : NULL;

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
