/*
 * recycle.c
 *	  Retiring the pages of an owner, and freeing them when no scan is left.
 *
 * A scan that read the metapage before an owner was taken off it has a
 * snapshot or an XID no newer than the next XID of that moment.  Once that XID
 * is older than every snapshot, no such scan is left.
 */
#include "postgres.h"

#include "storage/indexfsm.h"
#include "utils/snapmgr.h"

#include "core/compat.h"
#include "core/storage/store.h"
#include "core/storage/wal.h"

/* So many blocked pages do no harm, however small the index. */
#define FEW_PAGES 128

/*
 * Note, in the edit that takes an owner off the metapage, that scans may still
 * read it.  Call store_release afterwards, which sets its horizon.
 *
 * When the list is full its last entry is widened to cover the newcomer.  That
 * can only delay reuse, and VACUUM's sweep finds the pages whose chain is lost.
 */
void
store_retire(StoreMeta *meta, uint32 owner, BlockNumber chain, uint32 npages)
{
	Retired entry = {.horizon = InvalidFullTransactionId,
					 .first_owner = owner,
					 .last_owner = owner,
					 .chain = chain,
					 .npages = npages};

	Assert(meta->nretired <= STORE_MAX_RETIRED);
	if (meta->nretired == STORE_MAX_RETIRED)
	{
		const Retired *last = &meta->retired[--meta->nretired];

		entry.first_owner = Min(owner, last->first_owner);
		entry.last_owner = Max(owner, last->last_owner);
		entry.npages += last->npages;
		if (last->npages > npages)
			entry.chain = last->chain;
	}
	meta->retired[meta->nretired++] = entry;
}

static bool
horizon_has_passed(Relation heap, FullTransactionId horizon)
{
	/* A temporary table's own horizon overlooks this backend's cursors. */
	return FullTransactionIdIsValid(horizon) &&
		   GlobalVisCheckRemovableFullXid(
			   RelationUsesLocalBuffers(heap) ? NULL : heap, horizon);
}

/*
 * How many retired pages an old snapshot or transaction keeps from being
 * reused.  Whatever is rewritten meanwhile makes the file longer.  Pages that
 * wait only for the next XID to be used don't count.  No page may be locked.
 */
int64
store_blocked_pages(const Store *store, Relation heap)
{
	StoreMeta *meta = store_copy_meta(store);
	FullTransactionId newest = ReadNextFullTransactionId();
	int64 npages = 0;

	FullTransactionIdRetreat(&newest);
	for (uint32 i = 0; i < meta->nretired; i++)
	{
		FullTransactionId horizon = meta->retired[i].horizon;

		if (!horizon_has_passed(heap, FullTransactionIdFollows(horizon, newest)
										  ? newest
										  : horizon))
			npages += meta->retired[i].npages;
	}
	pfree(meta);
	return npages;
}

/*
 * Should mvbt.compact write a copy of the whole index?  Not while the last one
 * is still blocked, or each call would add another.  Warns if not.
 */
bool
store_allows_compaction(const Store *store, Relation heap)
{
	if (store_blocked_pages(store, heap) <=
		Max(RelationGetNumberOfBlocks(store->index) / 3, FEW_PAGES))
		return true;
	ereport(
		WARNING, errcode(ERRCODE_OBJECT_IN_USE),
		errmsg("index \"%s\" was not compacted",
			   RelationGetRelationName(store->index)),
		errdetail(
			"An old snapshot keeps over a third of its file from being reused."),
		errhint(
			"Try again when the transactions that are now open, in any database, have ended."));
	return false;
}

/* Put free pages in the map.  One that is taken already ends the walk. */
static void
announce_chain(const Store *store, const Retired *entry)
{
	BlockNumber block = entry->chain;

	for (uint32 i = 0; i < entry->npages && block != InvalidBlockNumber; i++)
	{
		Buffer buffer = page_lock(store->index, block, BUFFER_LOCK_SHARE);
		PageTag tag = *page_tag(BufferGetPage(buffer));

		UnlockReleaseBuffer(buffer);
		if (tag.owner < entry->first_owner || tag.owner > entry->last_owner)
			break;
		RecordFreeIndexPage(store->index, block);
		block = tag.chain;
	}
}

/*
 * Free the retired owners of at most max_pages pages that no scan can be
 * reading.  No page may be locked.
 *
 * Horizons are set here, after the record that retired the owner, because a
 * standby's scans go on finding the owner until that record is replayed.
 */
void
store_release(const Store *store, Relation heap, uint32 max_pages)
{
	StoreMeta *seen = store_copy_meta(store);
	Retired passed[STORE_MAX_RETIRED];
	FullTransactionId newest = InvalidFullTransactionId;
	int npassed = 0;
	uint32 nkept = 0;
	MetaEdit edit;
	StoreMeta *meta;

	for (uint32 i = 0; i < seen->nretired; i++)
		if (FullTransactionIdFollows(seen->retired[i].horizon, newest) &&
			seen->retired[i].npages <= max_pages &&
			horizon_has_passed(heap, seen->retired[i].horizon))
			newest = seen->retired[i].horizon;
	pfree(seen);
	if (FullTransactionIdIsValid(newest))
		log_snapshot_conflict(store->index, newest);

	meta = store_edit_begin(store, &edit);
	for (uint32 i = 0; i < meta->nretired; i++)
	{
		Retired entry = meta->retired[i];

		if (!FullTransactionIdIsValid(entry.horizon))
			entry.horizon = ReadNextFullTransactionId();
		if (entry.npages > max_pages ||
			FullTransactionIdFollows(entry.horizon, newest))
			meta->retired[nkept++] = entry;
		else
			passed[npassed++] = entry;
	}
	meta->nretired = nkept;
	store_edit_commit(store, &edit);

	for (int i = 0; i < npassed; i++)
		announce_chain(store, &passed[i]);
	if (npassed > 0)
		IndexFreeSpaceMapVacuum(store->index);
}

static uint32
count_retired(const StoreMeta *meta)
{
	uint32 npages = 0;

	for (uint32 i = 0; i < meta->nretired; i++)
		npages += meta->retired[i].npages;
	return npages;
}

/*
 * VACUUM's pass over the whole file, which finds the free pages that the map
 * has lost or never had, and fills in the counts of pages.  Locks one page at a
 * time.
 */
void
store_sweep(const Store *store, BufferAccessStrategy strategy,
			IndexBulkDeleteResult *stats)
{
	StoreMeta *meta = store_copy_meta(store);

	/* With this lock, every new page that we count is locked by its taker. */
	LockRelationForExtension(store->index, ExclusiveLock);
	stats->num_pages = RelationGetNumberOfBlocks(store->index);
	UnlockRelationForExtension(store->index, ExclusiveLock);

	stats->pages_free = pages_reused_since_sweep = 0;
	for (BlockNumber block = STORE_FIRST_BLOCK; block < stats->num_pages;
		 block++)
	{
		Buffer buffer;
		Page page;
		bool is_free;

		compat_vacuum_delay_point();
		buffer =
			page_lock_bulk(store->index, block, BUFFER_LOCK_SHARE, strategy);
		page = BufferGetPage(buffer);
		is_free = PageIsNew(page) ||
				  (page_is_ours(page) &&
				   !store_in_use(store, meta, page_tag(page)->owner));
		UnlockReleaseBuffer(buffer);
		if (is_free)
		{
			RecordFreeIndexPage(store->index, block);
			stats->pages_free++;
		}
	}
	if (stats->pages_free > 0)
		IndexFreeSpaceMapVacuum(store->index);

	stats->pages_deleted = stats->pages_free + count_retired(meta);
	pfree(meta);
}

/* Bring the counts of store_sweep up to date, after a merge or a fold. */
void
store_recount(const Store *store, IndexBulkDeleteResult *stats)
{
	StoreMeta *meta = store_copy_meta(store);
	uint32 before = stats->pages_deleted - stats->pages_free;
	uint32 nretired = count_retired(meta);

	stats->pages_free -= Min(pages_reused_since_sweep, stats->pages_free);
	stats->pages_newly_deleted += nretired - Min(before, nretired);
	stats->pages_deleted = stats->pages_free + nretired;
	pfree(meta);
}
