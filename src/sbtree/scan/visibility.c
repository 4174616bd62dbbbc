/*
 * visibility.c
 *	  Asking the table which of a leaf's rows a snapshot sees.
 *
 * If all transactions that touched a page had ended before a snapshot's xmin,
 * every such snapshot sees the same rows there, until the page's LSN moves.  So
 * the result for a leaf is cached, and a later query need only compare the
 * LSNs.
 */
#include "postgres.h"

#include "access/heapam.h"
#include "miscadmin.h"

#include "core/am/am.h"
#include "sbtree/scan/visibility.h"

/* Which rows of one table page the snapshot sees */
typedef struct PageVisibility
{
	PageStamp stamp;
	bool visible[MaxHeapTuplesPerPage + 1]; /* by a chain's root offset */
} PageVisibility;

/*
 * Is any version in a HOT chain visible?  This also notes serializable
 * conflicts.
 */
static bool
chain_is_visible(const ReadView *view, Buffer buffer, ItemPointerData root)
{
	HeapTupleData tuple;

	Assert(buffer_is_locked(buffer));
	return heap_hot_search_buffer(&root, view->heap, buffer, view->snapshot,
								  &tuple, NULL, true);
}

/*
 * Does the snapshot see the row that an entry points to?  *pinned is
 * InvalidBuffer or the pin from the last call.  The row's page is left pinned
 * there, unlocked, for the caller to release.
 */
bool
row_is_visible(const ReadView *view, ItemPointerData tid, Buffer *pinned)
{
	BlockNumber block = ItemPointerGetBlockNumberNoCheck(&tid);
	bool visible;

	*pinned = ReleaseAndReadBuffer(*pinned, view->heap, block);
	LockBuffer(*pinned, BUFFER_LOCK_SHARE);
	visible = chain_is_visible(view, *pinned, tid);
	LockBuffer(*pinned, BUFFER_LOCK_UNLOCK);
	return visible;
}

static Buffer
lock_table_page(const ReadView *view, BlockNumber block)
{
	Buffer buffer;

	CHECK_FOR_INTERRUPTS();
	buffer = ReadBuffer(view->heap, block);
	LockBuffer(buffer, BUFFER_LOCK_SHARE);
	return buffer;
}

static inline void
note_xid(TransactionId *newest, TransactionId xid)
{
	if (xid != *newest && TransactionIdFollows(xid, *newest))
		*newest = xid;
}

/* Notes the tuple's XIDs.  Returns true if its hints alone show it visible. */
static inline bool
is_plainly_visible(HeapTupleHeader tuple, Snapshot snapshot,
				   TransactionId *newest)
{
	TransactionId xmin = HeapTupleHeaderGetXmin(tuple);

	note_xid(newest, xmin);
	if (!(tuple->t_infomask & HEAP_XMAX_INVALID))
	{
		if (!HEAP_XMAX_IS_LOCKED_ONLY(tuple->t_infomask))
			note_xid(newest, HeapTupleHeaderGetUpdateXid(tuple));
		return false;
	}
	return HeapTupleHeaderXminCommitted(tuple) &&
		   !HeapTupleHeaderIsHeapOnly(tuple) &&
		   (!TransactionIdIsNormal(xmin) ||
			NormalTransactionIdPrecedes(xmin, snapshot->xmin));
}

static void
check_table_page(const ReadView *view, BlockNumber block,
				 PageVisibility *checked, TransactionId *newest)
{
	Buffer buffer = lock_table_page(view, block);
	Page page = BufferGetPage(buffer);
	OffsetNumber last = Min(PageGetMaxOffsetNumber(page), MaxHeapTuplesPerPage);

	memset(checked->visible, 0, sizeof(checked->visible));
	for (OffsetNumber offset = FirstOffsetNumber; offset <= last; offset++)
	{
		ItemId item = PageGetItemId(page, offset);
		ItemPointerData root;

		ItemPointerSet(&root, block, offset);
		checked->visible[offset] =
			(ItemIdIsNormal(item) &&
			 is_plainly_visible((HeapTupleHeader) PageGetItem(page, item),
								view->snapshot, newest)) ||
			chain_is_visible(view, buffer, root);
	}
	checked->stamp.buffer = buffer;
	checked->stamp.lsn = BufferGetLSNAtomic(buffer);
	UnlockReleaseBuffer(buffer);
}

/*
 * The steps count a row unless it is reversed.  Note a correction if it is
 * counted but invisible, or visible but not counted.
 */
static void
note_row(LeafVisibility *visibility, const TreeNode *leaf, bool visible)
{
	Entry entry;

	entry_read(&entry, bytes_of(&leaf->entry), &leaf->origin);
	if (visible != period_is_reversed(&entry.period))
		return;
	put_byte(&visibility->corrections, visible);
	put_sized(&visibility->corrections, entry.bytes);
}

static inline bool
is_removed(const TreeNode *leaf)
{
	Reader reader = reader_of(bytes_of(&leaf->entry), &leaf->origin);

	get_bytes(&reader, TID_SIZE);
	get_sized(&reader);
	return get_byte(&reader) & ENTRY_REMOVED;
}

/*
 * Look the leaf's rows up.  Returns whether the pages' LSNs will show any
 * change.
 */
static bool
examine_leaf(const ReadView *view, const RowRange *range, TreeNode *leaf,
			 LeafVisibility *visibility)
{
	PageVisibility checked = {.stamp.block = InvalidBlockNumber};
	bool has_lsns = true;
	bool all_visible = false;

	visibility->stamps.len = visibility->corrections.len = 0;
	visibility->newest = FrozenTransactionId;
	node_read(leaf, view->sb, PAGE_ROWS, range->child, 0, NULL);
	while (node_next(leaf))
	{
		Reader key = reader_of(bytes_of(&leaf->entry), &leaf->origin);
		ItemPointerData tid = get_tid(&key);
		BlockNumber block = ItemPointerGetBlockNumberNoCheck(&tid);
		bool visible;

		require_rule(block < view->meta.settled.heap_blocks &&
						 tid.ip_posid <= MaxHeapTuplesPerPage,
					 view->sb->index, range->child,
					 "an entry must have a valid TID");

		/* The table may no longer have the page of a removed row. */
		if (is_removed(leaf))
		{
			note_row(visibility, leaf, false);
			continue;
		}
		if (block != checked.stamp.block)
		{
			checked.stamp = (PageStamp){.block = block};
			all_visible = view_page_is_all_visible(view, block);
			if (!all_visible)
				check_table_page(view, block, &checked, &visibility->newest);
			has_lsns &= all_visible || checked.stamp.lsn != InvalidXLogRecPtr;
			put_bytes(&visibility->stamps,
					  (Bytes){(char *) &checked.stamp, sizeof(PageStamp)});
		}
		visible = all_visible || checked.visible[tid.ip_posid];
		if (!visible || (range->flags & HAS_REVERSED))
			note_row(visibility, leaf, visible);
	}
	return has_lsns;
}

static bool
is_unchanged(const ReadView *view, const PageStamp *stamp)
{
	Buffer buffer;
	bool same;

	CHECK_FOR_INTERRUPTS();
	if (view_page_is_all_visible(view, stamp->block))
		return stamp->lsn == InvalidXLogRecPtr;
	if (stamp->lsn == InvalidXLogRecPtr)
		return false;
	buffer = stamp->buffer;
	if (compat_pin_recent_buffer(view->heap, stamp->block, buffer))
		LockBuffer(buffer, BUFFER_LOCK_SHARE);
	else
		buffer = lock_table_page(view, stamp->block);
	same = BufferGetLSNAtomic(buffer) == stamp->lsn;
	UnlockReleaseBuffer(buffer);
	return same;
}

/* Does a cached result hold for this view? */
static bool
is_still_valid(const ReadView *view, const LeafVisibility *visibility)
{
	const PageStamp *stamps = (const PageStamp *) visibility->stamps.data;
	Size count = visibility->stamps.len / sizeof(PageStamp);

	if (!TransactionIdPrecedes(visibility->newest, view->snapshot->xmin))
		return false;
	for (Size i = 0; i < count; i++)
		if (stamps[i].buffer > InvalidBuffer)
			prefetch_buffer(stamps[i].buffer);
	for (Size i = 0; i < count; i++)
		if (!is_unchanged(view, &stamps[i]))
			return false;
	return true;
}

/*
 * Find the corrections for the leaf below an inner entry, from the cache if it
 * can.  The node is space to read the leaf into.  No pin is held on return.
 */
void
check_leaf_visibility(const ReadView *view, const RowRange *range,
					  TreeNode *leaf, LeafVisibility *visibility)
{
	bool logged = RelationNeedsWAL(view->heap);

	if (logged && visibility_cache_get(view->state, range->child, visibility) &&
		(visibility->view == view->number || is_still_valid(view, visibility)))
	{
		visibility_cache_confirm(view->state, range->child, view->number);
		return;
	}
	visibility->view = view->number;
	if (examine_leaf(view, range, leaf, visibility) && logged &&
		TransactionIdPrecedes(visibility->newest, view->snapshot->xmin))
		visibility_cache_put(view->state, range->child, visibility);
}
