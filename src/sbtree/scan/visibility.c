/*
 * visibility.c
 *	  Asking the table which of a leaf's rows a snapshot sees.
 *
 * If all transactions that touched a page had ended before a snapshot's xmin,
 * every such snapshot sees the same rows there, until the page's LSN moves.  So
 * findings are remembered, and a later query need only look at the LSNs.
 */
#include "postgres.h"

#include "access/heapam.h"
#include "miscadmin.h"

#include "core/am/am.h"
#include "sbtree/scan/scan.h"

typedef struct Verdict
{
	Witness witness;
	bool visible[MaxHeapTuplesPerPage + 1]; /* by a chain's root offset */
} Verdict;

/* The page is locked.  This also notes serializable conflicts. */
static bool
chain_is_visible(const Cut *cut, Buffer buffer, ItemPointerData root)
{
	HeapTupleData tuple;

	return heap_hot_search_buffer(&root, cut->heap, buffer, cut->snapshot,
								  &tuple, NULL, true);
}

/* The caller releases the pin that is left. */
bool
row_is_visible(const Cut *cut, ItemPointerData tid, Buffer *pinned)
{
	BlockNumber block = ItemPointerGetBlockNumberNoCheck(&tid);
	bool visible;

	*pinned = ReleaseAndReadBuffer(*pinned, cut->heap, block);
	LockBuffer(*pinned, BUFFER_LOCK_SHARE);
	visible = chain_is_visible(cut, *pinned, tid);
	LockBuffer(*pinned, BUFFER_LOCK_UNLOCK);
	return visible;
}

static Buffer
lock_table_page(const Cut *cut, BlockNumber block)
{
	Buffer buffer;

	CHECK_FOR_INTERRUPTS();
	buffer = ReadBuffer(cut->heap, block);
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
judge_page(const Cut *cut, BlockNumber block, Verdict *verdict,
		   TransactionId *newest)
{
	Buffer buffer = lock_table_page(cut, block);
	Page page = BufferGetPage(buffer);
	OffsetNumber last = Min(PageGetMaxOffsetNumber(page), MaxHeapTuplesPerPage);

	memset(verdict->visible, 0, sizeof(verdict->visible));
	for (OffsetNumber offset = FirstOffsetNumber; offset <= last; offset++)
	{
		ItemId item = PageGetItemId(page, offset);
		ItemPointerData root;

		ItemPointerSet(&root, block, offset);
		verdict->visible[offset] =
			(ItemIdIsNormal(item) &&
			 is_plainly_visible((HeapTupleHeader) PageGetItem(page, item),
								cut->snapshot, newest)) ||
			chain_is_visible(cut, buffer, root);
	}
	verdict->witness.buffer = buffer;
	verdict->witness.lsn = BufferGetLSNAtomic(buffer);
	UnlockReleaseBuffer(buffer);
}

/*
 * The steps count a row unless it is reversed.  Correct them where it matters.
 */
static void
note_row(Findings *findings, const TreeNode *leaf, bool visible)
{
	Entry entry;

	entry_read(&entry, bytes_of(&leaf->entry), &leaf->origin);
	if (visible != period_is_reversed(&entry.period))
		return;
	put_byte(&findings->corrections, visible);
	put_sized(&findings->corrections, entry.bytes);
}

/* Returns whether the pages' LSNs will show any change. */
static bool
examine_leaf(const Cut *cut, const RowRange *range, TreeNode *leaf,
			 Findings *findings)
{
	Verdict verdict = {.witness.block = InvalidBlockNumber};
	bool has_lsns = true;
	bool all_visible = false;

	findings->witnesses.len = findings->corrections.len = 0;
	findings->newest = FrozenTransactionId;
	node_read(leaf, cut->sb, PAGE_ROWS, range->child, 0, NULL);
	while (node_next(leaf))
	{
		Reader key = reader_of(bytes_of(&leaf->entry), &leaf->origin);
		ItemPointerData tid = get_tid(&key);
		BlockNumber block = ItemPointerGetBlockNumberNoCheck(&tid);
		bool visible;

		require_rule(block < cut->meta.settled.heap_blocks &&
						 tid.ip_posid <= MaxHeapTuplesPerPage,
					 cut->sb->index, range->child,
					 "an entry must have a valid TID");
		if (block != verdict.witness.block)
		{
			verdict.witness = (Witness){.block = block};
			all_visible = cut_page_is_visible(cut, block);
			if (!all_visible)
				judge_page(cut, block, &verdict, &findings->newest);
			has_lsns &= all_visible || verdict.witness.lsn != InvalidXLogRecPtr;
			put_bytes(&findings->witnesses,
					  (Bytes){(char *) &verdict.witness, sizeof(Witness)});
		}
		visible = all_visible || verdict.visible[tid.ip_posid];
		if (!visible || (range->flags & HAS_REVERSED))
			note_row(findings, leaf, visible);
	}
	return has_lsns;
}

static bool
is_unchanged(const Cut *cut, const Witness *witness)
{
	Buffer buffer;
	bool same;

	CHECK_FOR_INTERRUPTS();
	if (cut_page_is_visible(cut, witness->block))
		return witness->lsn == InvalidXLogRecPtr;
	if (witness->lsn == InvalidXLogRecPtr)
		return false;
	buffer = witness->buffer;
	if (compat_pin_recent_buffer(cut->heap, witness->block, buffer))
		LockBuffer(buffer, BUFFER_LOCK_SHARE);
	else
		buffer = lock_table_page(cut, witness->block);
	same = BufferGetLSNAtomic(buffer) == witness->lsn;
	UnlockReleaseBuffer(buffer);
	return same;
}

static bool
still_hold(const Cut *cut, const Findings *findings)
{
	const Witness *witnesses = (const Witness *) findings->witnesses.data;
	Size count = findings->witnesses.len / sizeof(Witness);

	if (!TransactionIdPrecedes(findings->newest, cut->snapshot->xmin))
		return false;
	for (Size i = 0; i < count; i++)
		if (witnesses[i].buffer > InvalidBuffer)
			prefetch_buffer(witnesses[i].buffer);
	for (Size i = 0; i < count; i++)
		if (!is_unchanged(cut, &witnesses[i]))
			return false;
	return true;
}

/* The node is space to read the leaf into, should that be needed. */
void
findings_for_leaf(const Cut *cut, const RowRange *range, TreeNode *leaf,
				  Findings *findings)
{
	bool logged = RelationNeedsWAL(cut->heap);

	if (logged && memo_recall(cut->state, range->child, findings) &&
		still_hold(cut, findings))
		return;
	if (examine_leaf(cut, range, leaf, findings) && logged &&
		TransactionIdPrecedes(findings->newest, cut->snapshot->xmin))
		memo_remember(cut->state, range->child, findings);
}
