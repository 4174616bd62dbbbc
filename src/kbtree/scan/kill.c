/*
 * kill.c
 *	  Marking the entries that a scan has found dead to everyone, as nbtree does
 *	  with LP_DEAD.
 *
 * Later scans pass over killed entries without a visit to the table, and the
 * leaf's next fold drops them.  The marks are a bitmap in the leaf's free
 * space.  They are logged like any change, but are only hints: a leaf that is
 * busy or has no room goes without, and VACUUM's rewrite forgets them.
 */
#include "postgres.h"

#include "kbtree/scan/scan.h"
#include "kbtree/tree/tree.h"

/* Does an item of the batch still stand for the same entry on the leaf? */
static bool
is_in_place(const Batch *batch, int match, const Trie *leaf)
{
	int item = batch->matches.items[match];
	ItemPointerData tid;

	if ((item & ~ITEM_IN_TAIL) >=
			(item & ITEM_IN_TAIL ? leaf->ntail : leaf->nrows) ||
		item_is_placeholder(leaf, item))
		return false;
	tid = item_tid(leaf, item);
	return tid_to_datum(&tid) == tid_to_datum(&batch->tids[match]);
}

static void
write_kills(const Batch *batch, const Trie *leaf, Buffer buffer)
{
	const PageHeaderData *header = (const PageHeaderData *) leaf->page;
	Size size = kill_bits_size(leaf);
	uint16 start = leaf->head->kills;
	uint8 bits[MAXALIGN(MAX_ITEMS / 8 + 1)] = {0};
	Size from = size;
	Size to = 0;
	Change change;

	Assert(buffer_is_locked_exclusively(buffer));
	if (start != 0)
		memcpy(bits, leaf->page + start, size);
	else if (header->pd_lower + size > header->pd_upper)
		return;
	for (int i = 0; i < batch->ndead; i++)
	{
		Size bit;

		if (!is_in_place(batch, batch->dead[i], leaf))
			continue;
		bit = kill_bit_of(leaf, batch->matches.items[batch->dead[i]]);
		if (bits[bit / 8] >> bit % 8 & 1)
			continue;
		bits[bit / 8] |= 1 << bit % 8;
		from = Min(from, bit / 8);
		to = Max(to, bit / 8 + 1);
	}
	if (to == 0)
		return;

	change_begin(&change, leaf->tree->store.index);
	if (start == 0)
	{
		start = header->pd_upper - size;
		from = 0;
		to = size;
		change_bounds(&change, buffer, header->pd_lower, start);
		change_bytes(&change, buffer, HEAD_OFFSET(kills), &start,
					 sizeof(start));
	}
	change_bytes(&change, buffer, start + from, bits + from, to - from);
	change_commit(&change);
}

/*
 * Kill a batch's dead entries on its leaf, if that can be locked without
 * waiting.  The metapage is pinned, and no page is locked on entry or exit.
 * Does nothing once the VACUUM interlock's epoch has ended, since a TID that
 * the scan has read may then be another row's.
 */
void
batch_kill(const Batch *batch, const Interlock *interlock, Buffer meta)
{
	const KbTree *tree = batch->trie.tree;
	Buffer buffer = page_pin(tree->store.index, batch->trie.block, NULL);
	Trie leaf;

	Assert(batch->ndead > 0 && BufferIsValid(meta));
	if (!ConditionalLockBuffer(buffer))
	{
		ReleaseBuffer(buffer);
		return;
	}
	if (!interlock_epoch_has_ended(interlock, &tree->store, meta) &&
		!kb_page_is_deleted(BufferGetPage(buffer)))
	{
		kb_open(&leaf, tree, buffer);
		if (leaf.level == 0)
			write_kills(batch, &leaf, buffer);
	}
	UnlockReleaseBuffer(buffer);
}
