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
interlock_block(uint32 epoch)
{
	return STORE_INTERLOCK_BLOCK + epoch % 2;
}

static void
unpin(Buffer *buffer)
{
	if (BufferIsValid(*buffer))
		ReleaseBuffer(*buffer);
	*buffer = InvalidBuffer;
}

/*
 * Start or restart a scan, and pin the interlock page if the scan needs that.
 * The caller holds the metapage's lock, so the epoch can't end meanwhile.
 */
void
interlock_enter(Interlock *interlock, IndexScanDesc scan, const StoreMeta *meta)
{
	if (interlock->epoch != meta->epoch)
		unpin(&interlock->pin);
	interlock->epoch = meta->epoch;
	interlock->just_entered = true;

	if (!BufferIsValid(interlock->pin) &&
		(scan->xs_want_itup || !IsMVCCSnapshot(scan->xs_snapshot)) &&
		!RecoveryInProgress())
		interlock->pin =
			page_pin(scan->indexRelation, interlock_block(meta->epoch), NULL);
}

/*
 * Go on with what another process of a parallel scan read in that epoch.  A pin
 * of another epoch protects none of that, and is dropped.
 */
void
interlock_join(Interlock *interlock, uint32 epoch)
{
	if (interlock->epoch != epoch)
		unpin(&interlock->pin);
	interlock->epoch = epoch;
}

/*
 * May VACUUM have freed a TID that the scan has read?  The caller has the
 * metapage pinned, and we lock it for a moment.
 */
bool
interlock_epoch_has_ended(const Interlock *interlock, const Store *store,
						  Buffer meta_buffer)
{
	uint32 epoch =
		store_lock_meta(store, BUFFER_LOCK_SHARE, &meta_buffer)->epoch;

	LockBuffer(meta_buffer, BUFFER_LOCK_UNLOCK);
	return epoch != interlock->epoch;
}

static bool
row_is_visible(Interlock *interlock, IndexScanDesc scan, ItemPointerData tid)
{
	bool call_again = false;

	if (interlock->fetch == NULL)
	{
		MemoryContext old = MemoryContextSwitchTo(GetMemoryChunkContext(scan));

		interlock->fetch = table_index_fetch_begin(scan->heapRelation);
		interlock->slot = table_slot_create(scan->heapRelation, NULL);
		MemoryContextSwitchTo(old);
	}
	return table_index_fetch_tuple(interlock->fetch, &tid, scan->xs_snapshot,
								   interlock->slot, &call_again, NULL);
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
interlock_screen(Interlock *interlock, IndexScanDesc scan, const Store *store,
				 Buffer meta_buffer, ItemPointer tids, int ntids)
{
	bool *settled;
	bool is_first = interlock->just_entered;
	bool ended;

	interlock->just_entered = false;
	if (!scan->xs_want_itup || !IsMVCCSnapshot(scan->xs_snapshot) ||
		ntids == 0 ||
		(BufferIsValid(interlock->pin) &&
		 (is_first ||
		  !interlock_epoch_has_ended(interlock, store, meta_buffer))))
		return false;
	unpin(&interlock->pin);

	settled = palloc(ntids * sizeof(bool));
	for (int i = 0; i < ntids; i++)
		settled[i] = VM_ALL_VISIBLE(scan->heapRelation,
									ItemPointerGetBlockNumber(&tids[i]),
									&interlock->map);
	ended = interlock_epoch_has_ended(interlock, store, meta_buffer);
	for (int i = 0; i < ntids; i++)
		if ((ended || !settled[i]) && !row_is_visible(interlock, scan, tids[i]))
			ItemPointerSetInvalid(&tids[i]);
	pfree(settled);

	if (interlock->fetch)
	{
		ExecClearTuple(interlock->slot);
		table_index_fetch_reset(interlock->fetch);
	}
	return true;
}

/* End a scan, and release all that it holds here, and its metapage. */
void
interlock_leave(Interlock *interlock, Buffer *meta_buffer)
{
	unpin(meta_buffer);
	unpin(&interlock->pin);
	unpin(&interlock->map);
	if (interlock->fetch)
	{
		ExecDropSingleTupleTableSlot(interlock->slot);
		table_index_fetch_end(interlock->fetch);
		interlock->fetch = NULL;
	}
}

static void
wait_until_unpinned(const Store *store, uint32 epoch)
{
	Buffer buffer = page_pin(store->index, interlock_block(epoch), NULL);

	LockBufferForCleanup(buffer);
	UnlockReleaseBuffer(buffer);
}

/*
 * Start a new epoch, and wait for the scans that began before it.  No page may
 * be locked.
 *
 * Call it at the end of every ambulkdelete, even one that found nothing: an
 * earlier one may have removed the entries and been cancelled here.  For the
 * same reason we first wait for the page that the new epoch will use.
 */
void
interlock_wait_for_scans(const Store *store)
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
