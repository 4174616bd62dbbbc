/*
 * node.c
 *	  Reading a node of either tree.
 */
#include "postgres.h"

#include "utils/memutils.h"

#include "sbtree/tree/node.h"

/* Far more than the longest entries need; more is a cycle. */
#define MAX_NODE_PAGES 8192

/*
 * Append to a list of pages, whose first page allocates in the current context.
 */
void
blocks_add(Blocks *blocks, BlockNumber block)
{
	if (blocks->count == blocks->room)
	{
		blocks->room = 2 * blocks->room + 64;
		blocks->numbers =
			blocks->numbers ? repalloc_huge(blocks->numbers,
											blocks->room * sizeof(BlockNumber))
							: palloc(blocks->room * sizeof(BlockNumber));
	}
	blocks->numbers[blocks->count++] = block;
}

static void
node_begin(TreeNode *node, const SbIndex *sb, BlockNumber block, int level)
{
	if (node->stored.data == NULL)
	{
		node->stored.data = palloc(BLCKSZ);
		node->stored.maxlen = BLCKSZ;
		initStringInfo(&node->entry);
	}
	node->origin = (Origin){sb->index, block};
	node->level = level;
	node->stored.len = 0;
}

/*
 * Copy a node, and go to before its first entry.  One page is locked at a time,
 * and none on return.  The node's pages are added to the list, unless that is
 * NULL.
 */
void
node_read(TreeNode *node, const SbIndex *sb, uint8 kind, BlockNumber block,
		  int level, Blocks *pages)
{
	int npages = 0;

	node_begin(node, sb, block, level);
	do
	{
		Buffer buffer = page_lock(sb->index, block, BUFFER_LOCK_SHARE);

		put_bytes(&node->stored, page_body(sb, buffer, kind, level));
		if (pages)
			blocks_add(pages, block);
		block = page_tag(BufferGetPage(buffer))->right;
		UnlockReleaseBuffer(buffer);
		require_rule(++npages <= MAX_NODE_PAGES && node->stored.len > 0,
					 sb->index, node->origin.block,
					 "a node must have an entry and an end");
	} while (block != InvalidBlockNumber);
	node_rewind(node);
}

/*
 * The same through a cache, which may be NULL.  No node changes, so a cache is
 * good for as long as a snapshot keeps its pages from being reused.
 */
void
node_read_cached(TreeNode *node, NodeCache *cache, const SbIndex *sb,
				 uint8 kind, BlockNumber block, int level)
{
	TreeNode *copy = cache != NULL ? &cache->slots[block % CACHED_NODES] : node;

	if (cache == NULL)
	{
		node_read(node, sb, kind, block, level, NULL);
		return;
	}
	if (copy->stored.data == NULL || copy->origin.block != block ||
		copy->level != level)
	{
		MemoryContext caller =
			MemoryContextSwitchTo(GetMemoryChunkContext(cache));

		node_read(copy, sb, kind, block, level, NULL);
		MemoryContextSwitchTo(caller);
	}
	node_begin(node, sb, block, level);
	put_bytes(&node->stored, bytes_of(&copy->stored));
	node_rewind(node);
}

/* Free the buffers of a node that has been read. */
void
node_free(TreeNode *node)
{
	pfree(node->stored.data);
	pfree(node->entry.data);
}
