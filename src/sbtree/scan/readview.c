/*
 * readview.c
 *	  Taking a read view: the metapage and the table's visibility map, copied so
 *	  that they agree.
 *
 * In a view, every settled row on an all-visible page is visible to the
 * snapshot, and need not be looked up in the table.
 */
#include "postgres.h"

#include "access/visibilitymap.h"
#include "access/xact.h"
#include "common/hashfn.h"
#include "pgstat.h"
#include "port/pg_bitutils.h"
#include "storage/predicate.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

#include "sbtree/scan/scan.h"

#define MAP_BYTES_PER_PAGE (BLCKSZ - MAXALIGN(SizeOfPageHeaderData))
#define BLOCKS_PER_BYTE (BITS_PER_BYTE / BITS_PER_HEAPBLOCK)
#define BLOCKS_PER_WORD (BLOCKS_PER_BYTE * sizeof(uint64))
#define WORD_ALL_VISIBLE UINT64CONST(0x5555555555555555)

#define MAX_TRIES 3

static Size
map_size(const ReadView *view)
{
	return (view->meta.settled.heap_blocks / BLOCKS_PER_WORD + 1) *
		   sizeof(uint64);
}

/* Copy the map's pages as they are, as far as settled rows reach. */
static void
copy_map(ReadView *view)
{
	Size size = map_size(view);

	view->map = MemoryContextAllocExtended(GetMemoryChunkContext(view), size,
										   MCXT_ALLOC_HUGE | MCXT_ALLOC_ZERO);
	for (Size at = 0; at < size; at += MAP_BYTES_PER_PAGE)
	{
		Buffer buffer = InvalidBuffer;

		visibilitymap_get_status(view->heap, at * BLOCKS_PER_BYTE, &buffer);
		if (!BufferIsValid(buffer))
			break;
		LockBuffer(buffer, BUFFER_LOCK_SHARE);
		memcpy(view->map + at, PageGetContents(BufferGetPage(buffer)),
			   Min(size - at, MAP_BYTES_PER_PAGE));
		UnlockReleaseBuffer(buffer);
	}
}

static int64
count_changed_pages(const ReadView *view)
{
	const uint64 *words = (const uint64 *) view->map;
	int64 count =
		(int64) view->meta.settled.heap_blocks + view->meta.pending_pages;

	for (Size i = 0; i < map_size(view) / sizeof(uint64); i++)
		count -= pg_popcount64(words[i] & WORD_ALL_VISIBLE);
	return Max(count, 1);
}

/*
 * A number for this state of the settled rows, under which to cache.
 *
 * The generation alone won't do, since SET TABLESPACE copies a file with its
 * generation and its LSNs.  A copy of the index may be rolled back, and then
 * the same generation comes again.  A copy of the table may be changed without
 * WAL, and so keep its LSNs, until its transaction ends.
 */
static uint64
identify_state(const ReadView *view)
{
	Form_pg_class heap = view->heap->rd_rel;
	Form_pg_class index = view->sb->index->rd_rel;
	Oid files[] = {heap->reltablespace, heap->relfilenode, index->reltablespace,
				   index->relfilenode};

	return view->meta.generation +
		   hash_bytes_extended((const unsigned char *) files, sizeof(files), 0);
}

/*
 * Take the predicate locks on both relations, if the reader is serializable,
 * and copy the metapage and the map.
 *
 * The order matters: the snapshot, the metapage, the map, the metapage again.
 * A row that the first reading counts was on its page before, and so its page
 * is all-visible in our copy only if VACUUM has been there since.  Then either
 * all can see the row, or VACUUM first published its removal, which the second
 * reading shows.  If that keeps happening, we trust no page.
 */
void
read_view_lock_table(ReadView *view)
{
	view->locks_rows = false;
	PredicateLockRelation(view->heap, view->snapshot);
	PredicateLockRelation(view->sb->index, view->snapshot);
	for (int tries = 0; tries < MAX_TRIES; tries++)
	{
		SbMeta again;

		meta_read(view->sb, &view->meta);
		view->state = identify_state(view);
		copy_map(view);
		view->pages_left = count_changed_pages(view);
		meta_read(view->sb, &again);
		if (again.store.epoch == view->meta.store.epoch)
			return;
	}
	memset(view->map, 0, map_size(view));
}

/*
 * Take a view for an MVCC snapshot, in the current context.  The table and the
 * index must be locked, and the snapshot must outlast the view, since it keeps
 * the view's pages from being reused.  No pin is held on return.
 *
 * A view that is "for_questions" serves only sbtree_answer and its kin, and may
 * put off read_view_lock_table.  A deferrable reader takes no predicate locks.
 */
ReadView *
read_view_take(const SbIndex *sb, Relation heap, Snapshot snapshot,
			   bool for_questions)
{
	static uint64 nviews = 0;
	ReadView *view = palloc0(sizeof(ReadView));

	Assert(compat_relation_is_locked(RelationGetRelid(heap), AccessShareLock));
	Assert(compat_relation_is_locked(RelationGetRelid(sb->index),
									 AccessShareLock));
	if (!IsMVCCSnapshot(snapshot))
		elog(ERROR, "an sbtree index needs an MVCC snapshot");
	*view = (ReadView){
		.sb = sb, .heap = heap, .snapshot = snapshot, .number = ++nviews};
	pgstat_count_index_scan(sb->index);
	view->locks_rows = for_questions && IsolationIsSerializable() &&
					   !(XactReadOnly && XactDeferrable);
	if (!view->locks_rows)
		read_view_lock_table(view);
	return view;
}

/* Was a table page all-visible when the view was taken? */
bool
view_page_is_all_visible(const ReadView *view, BlockNumber block)
{
	return block < view->meta.settled.heap_blocks &&
		   (view->map[block / BLOCKS_PER_BYTE] >>
				block % BLOCKS_PER_BYTE * BITS_PER_HEAPBLOCK &
			VISIBILITYMAP_ALL_VISIBLE);
}

/* Were all the table pages that a subtree of rows spans? */
bool
view_range_is_all_visible(const ReadView *view, const RowRange *range)
{
	const uint64 *words = (const uint64 *) view->map;
	uint64 last = ItemPointerGetBlockNumberNoCheck(&range->last);

	if (last >= view->meta.settled.heap_blocks)
		return false;
	for (uint64 block = range->first_block; block <= last; block++)
	{
		if ((words[block / BLOCKS_PER_WORD] & WORD_ALL_VISIBLE) ==
			WORD_ALL_VISIBLE)
			block |= BLOCKS_PER_WORD - 1;
		else if (!view_page_is_all_visible(view, block))
			return false;
	}
	return true;
}
