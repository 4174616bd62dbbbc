/*
 * kill.c
 *	  Marking the entries whose rows the executor found dead to everyone.
 *
 * The marks are logged, since no unlogged byte may touch a page.  They raise no
 * recovery conflict, because a standby's scans ignore them.
 *
 * A TID may have been reused since the scan read it.  Then VACUUM has removed
 * the entry, or retired its run, and to kill it too does no harm.  A head takes
 * no TID twice, since VACUUM converts it first.
 */
#include "postgres.h"

#include "mvbt/scan/scan.h"

typedef struct DeadRow
{
	const Mvbt *mvbt;
	ItemPointer tid;
} DeadRow;

/* Note that the row returned last is dead, for scan_kill. */
void
scan_note_dead(Scan *scan)
{
	MemoryContext old;

	if (!scan->started || scan->batch.next == 0)
		return;
	old = MemoryContextSwitchTo(scan->context);
	scan->killed = lappend_int(scan->killed, scan->batch.next - 1);
	MemoryContextSwitchTo(old);
}

static bool
has_tid(const Row *row, const void *argument)
{
	const DeadRow *dead = argument;
	ItemPointerData tid = row_tid(dead->mvbt, row, InvalidBlockNumber);

	return ItemPointerEquals(&tid, dead->tid);
}

static void
kill_in_head(const Scan *scan)
{
	BlinkTree tree = mvbt_head_tree(&scan->mvbt, scan->head);
	ListCell *cell;

	foreach(cell, scan->killed)
	{
		BlinkLocation location = scan->batch.locations[lfirst_int(cell)];
		DeadRow dead = {&scan->mvbt, &scan->batch.tids[lfirst_int(cell)]};

		if (location.leaf != InvalidBlockNumber)
			blink_kill(&tree, location, has_tid, &dead);
	}
}

static void
kill_in_run(const Scan *scan)
{
	const Batch *batch = &scan->batch;
	RowMarks marks[COLUMNS_MASK_WORDS] = {0};
	ListCell *cell;

	foreach(cell, scan->killed)
		marks_set_killed(marks, batch->locations[lfirst_int(cell)].offset);
	leaf_kill(&scan->mvbt, batch->owner, batch->locations[0].leaf, marks);
}

/*
 * Kill the rows that have been noted; call it before the batch is given up.  No
 * page is locked on entry or exit.  Rows of a sealed head are left alone.
 */
void
scan_kill(Scan *scan)
{
	if (scan->killed == NIL)
		return;
	if (scan->batch.from_heads)
		kill_in_head(scan);
	else
		kill_in_run(scan);
	list_free(scan->killed);
	scan->killed = NIL;
}
