/*
 * descend.c
 *	  Getting to the page that covers a key.
 */
#include "postgres.h"

#include "kbtree/tree/tree.h"

/*
 * Count one step of a walk, and raise index_corrupted once there have been more
 * than a sound file of this size can need.
 */
void
cycle_guard_step(CycleGuard *guard, const KbTree *tree, BlockNumber block)
{
	if (++guard->steps <= Max(guard->limit, 1024))
		return;
	guard->limit = 4 * (uint64) RelationGetNumberOfBlocks(tree->store.index);
	require_rule(guard->steps <= guard->limit, tree->store.index, block,
				 "links must not lead in a circle");
}

/*
 * trie_open for the page in a locked buffer.  *trie is good while the lock is.
 */
void
kb_open(Trie *trie, const KbTree *tree, Buffer buffer)
{
	Assert(buffer_is_locked(buffer));
	trie_open(trie, tree, BufferGetPage(buffer), BufferGetBlockNumber(buffer));
}

/*
 * Find the page of a level that covers a probe.  Returns it locked in the given
 * mode and open in *trie, and sets *position as trie_locate does.  If the tree
 * is lower than that level, it is the root.  The caller may hold locks on lower
 * levels only.
 *
 * No lock is held between two pages.  A page that split meanwhile sends us to
 * the right, and one that was deleted back to the root.  If position is NULL
 * the last page is not searched, and may lie to the left of the probe.
 */
Buffer
kb_descend(const KbTree *tree, const Probe *probe, int level, int mode,
		   Trie *trie, int *position)
{
	BlockNumber block = KB_ROOT_BLOCK;
	int expected = -1;
	CycleGuard guard = {0};

	Assert(mode == BUFFER_LOCK_SHARE || mode == BUFFER_LOCK_EXCLUSIVE);
	for (;;)
	{
		Buffer buffer = page_lock(tree->store.index, block,
								  expected == level ? mode : BUFFER_LOCK_SHARE);
		bool is_locked = expected == level || mode == BUFFER_LOCK_SHARE;
		int nbefore;

		if (block != KB_ROOT_BLOCK && kb_page_is_deleted(BufferGetPage(buffer)))
		{
			block = KB_ROOT_BLOCK;
			expected = -1;
		}
		else
		{
			kb_open(trie, tree, buffer);
			trie_require(trie,
						 block == KB_ROOT_BLOCK || trie->level == expected,
						 "a link must lead to the level that it is meant for");
			nbefore =
				position || trie->level > level ? trie_locate(trie, probe) : 0;
			expected = trie->level;
			if (position)
				*position = nbefore;
			if (nbefore > trie->nrows)
				block = trie->right;
			else if (trie->level > level)
			{
				block = trie_downlink(trie, nbefore - 1);
				expected--;
			}
			else if (is_locked)
				return buffer;
			else
				expected = level; /* the root is our page: lock it again */
		}
		UnlockReleaseBuffer(buffer);
		cycle_guard_step(&guard, tree, block);
	}
}

/*
 * The first page of a level, or InvalidBlockNumber if the tree is not so high.
 * Keeps no lock, so the page may be deleted by the time that it is read, or, if
 * it is the root, be on another level.
 */
BlockNumber
kb_leftmost(const KbTree *tree, int level)
{
	Probe start = {.end = PROBE_AT};
	Trie trie;
	int position;

	UnlockReleaseBuffer(
		kb_descend(tree, &start, level, BUFFER_LOCK_SHARE, &trie, &position));
	return trie.level == level ? trie.block : InvalidBlockNumber;
}

/*
 * Lock and open a page, or if it has been deleted, the next to the right that
 * hasn't.  Returns InvalidBuffer at the end of the level.
 */
Buffer
kb_lock_live(const KbTree *tree, BlockNumber block, int mode,
			 BufferAccessStrategy strategy, Trie *trie)
{
	CycleGuard guard = {0};

	while (block != InvalidBlockNumber)
	{
		Buffer buffer =
			page_lock_bulk(tree->store.index, block, mode, strategy);

		if (!kb_page_is_deleted(BufferGetPage(buffer)))
		{
			kb_open(trie, tree, buffer);
			return buffer;
		}
		block = page_tag(BufferGetPage(buffer))->right;
		UnlockReleaseBuffer(buffer);
		cycle_guard_step(&guard, tree, block);
	}
	return InvalidBuffer;
}

/*
 * Exclusively lock the right sibling of an exclusively locked page, and open it
 * in *trie.  Both are locked on return.
 */
Buffer
kb_lock_sibling(const KbTree *tree, Buffer buffer, Trie *trie)
{
	const PageTag *tag = page_tag(BufferGetPage(buffer));
	BlockNumber block = BufferGetBlockNumber(buffer);
	Buffer sibling;

	Assert(buffer_is_locked_exclusively(buffer));
	require_rule(tag->right != block, tree->store.index, block,
				 "links must not lead in a circle");
	sibling = page_lock(tree->store.index, tag->right, BUFFER_LOCK_EXCLUSIVE);
	kb_open(trie, tree, sibling);
	trie_require(trie, trie->head->left == block && trie->level == tag->level,
				 "siblings must name each other");
	return sibling;
}
