/*
 * interlock.c
 *	  The interlock between VACUUM and scans that must not see a stale TID.
 */
#include "postgres.h"

#include "access/tableam.h"
#include "access/visibilitymap.h"
#include "access/xlog.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

#include "core/storage/interlock.h"

static BlockNumber
gate_block(uint32 epoch)
{
	return STORE_GATE_BLOCK + epoch % 2;
}

static void
unpin(Buffer *buffer)
{
	if (BufferIsValid(*buffer))
		ReleaseBuffer(*buffer);
	*buffer = InvalidBuffer;
}

/* Start a scan.  The caller holds the metapage's lock. */
void
gate_enter(Gate *gate, IndexScanDesc scan, const StoreMeta *meta)
{
	if (gate->epoch != meta->epoch)
		unpin(&gate->pin);
	gate->epoch = meta->epoch;
	gate->just_entered = true;

	if (!BufferIsValid(gate->pin) &&
		(scan->xs_want_itup || !IsMVCCSnapshot(scan->xs_snapshot)) &&
		!RecoveryInProgress())
		gate->pin =
			page_pin(scan->indexRelation, gate_block(meta->epoch), NULL);
}

/* Go on with what another process of a parallel scan read in that epoch. */
void
gate_join(Gate *gate, uint32 epoch)
{
	if (gate->epoch != epoch)
		unpin(&gate->pin);
	gate->epoch = epoch;
}

/* May VACUUM have freed a TID that the scan has read? */
bool
gate_epoch_has_ended(const Gate *gate, const Store *store, Buffer meta_buffer)
{
	uint32 epoch =
		store_lock_meta(store, BUFFER_LOCK_SHARE, &meta_buffer)->epoch;

	LockBuffer(meta_buffer, BUFFER_LOCK_UNLOCK);
	return epoch != gate->epoch;
}

static bool
row_is_visible(Gate *gate, IndexScanDesc scan, ItemPointerData tid)
{
	bool call_again = false;

	if (gate->fetch == NULL)
	{
		MemoryContext old = MemoryContextSwitchTo(GetMemoryChunkContext(scan));

		gate->fetch = table_index_fetch_begin(scan->heapRelation);
		gate->slot = table_slot_create(scan->heapRelation, NULL);
		MemoryContextSwitchTo(old);
	}
	return table_index_fetch_tuple(gate->fetch, &tid, scan->xs_snapshot,
								   gate->slot, &call_again, NULL);
}

/*
 * Make a batch of TIDs safe for an index-only scan to return, once the batch
 * before it is used up.  Those that must be left out are set invalid; returns
 * false if there surely are none.  No page may be locked.
 *
 * A row that the snapshot sees stays as long as the snapshot does.  So does
 * one on a page that is all-visible before the epoch ends.
 */
bool
gate_screen(Gate *gate, IndexScanDesc scan, const Store *store,
			Buffer meta_buffer, ItemPointer tids, int ntids)
{
	bool *settled;
	bool is_first = gate->just_entered;
	bool ended;

	gate->just_entered = false;
	if (!scan->xs_want_itup || !IsMVCCSnapshot(scan->xs_snapshot) ||
		ntids == 0 ||
		(BufferIsValid(gate->pin) &&
		 (is_first || !gate_epoch_has_ended(gate, store, meta_buffer))))
		return false;
	unpin(&gate->pin);

	settled = palloc(ntids * sizeof(bool));
	for (int i = 0; i < ntids; i++)
		settled[i] =
			VM_ALL_VISIBLE(scan->heapRelation,
						   ItemPointerGetBlockNumber(&tids[i]), &gate->map);
	ended = gate_epoch_has_ended(gate, store, meta_buffer);
	for (int i = 0; i < ntids; i++)
		if ((ended || !settled[i]) && !row_is_visible(gate, scan, tids[i]))
			ItemPointerSetInvalid(&tids[i]);
	pfree(settled);

	if (gate->fetch)
	{
		ExecClearTuple(gate->slot);
		table_index_fetch_reset(gate->fetch);
	}
	return true;
}

void
gate_leave(Gate *gate)
{
	unpin(&gate->pin);
	unpin(&gate->map);
	if (gate->fetch)
	{
		ExecDropSingleTupleTableSlot(gate->slot);
		table_index_fetch_end(gate->fetch);
		gate->fetch = NULL;
	}
}

static void
wait_until_unpinned(const Store *store, uint32 epoch)
{
	Buffer buffer = page_pin(store->index, gate_block(epoch), NULL);

	LockBufferForCleanup(buffer);
	UnlockReleaseBuffer(buffer);
}

/*
 * Wait for the scans that began before now.  Call it at the end of every
 * ambulkdelete, even one that found nothing: an earlier one may have removed
 * the entries and been cancelled here.  For the same reason the gate that the
 * new epoch will use must be emptied first.
 */
void
gate_wait_for_scans(const Store *store)
{
	StoreMeta *seen = store_copy_meta(store);
	uint32 epoch = seen->epoch;
	MetaEdit edit;

	pfree(seen);
	wait_until_unpinned(store, epoch + 1);
	store_edit_begin(store, &edit)->epoch = epoch + 1;
	store_edit_commit(store, &edit);
	wait_until_unpinned(store, epoch);
}
