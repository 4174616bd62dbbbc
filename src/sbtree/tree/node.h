/*
 * node.h
 *	  Reading and writing the nodes of the trees of rows and of steps.
 *
 * Neither tree is changed in place: a fold writes new nodes, and shares the
 * subtrees that stay the same.
 *
 * A node is a list of entries, which are byte strings here.  Each is stored as
 * the length of the prefix that it shares with the one before, and the rest.  A
 * node of very long entries goes on in the pages to its right.
 */
#ifndef MVBT_SBTREE_TREE_NODE_H
#define MVBT_SBTREE_TREE_NODE_H

#include "sbtree/index.h"

/* A private copy of a node, so that no page stays locked.  Zero it first. */
typedef struct TreeNode
{
	Origin origin;
	int level;
	StringInfoData stored;
	Reader reader;
	StringInfoData entry; /* the current one */
} TreeNode;

/* Copies of some nodes of one kind, each in the slot for its block */
#define CACHED_NODES 31
#define NODE_CACHE_SIZE (CACHED_NODES * (BLCKSZ + 1024))

typedef struct NodeCache
{
	TreeNode slots[CACHED_NODES];
} NodeCache;

/* A growing list of pages; all zero bytes are an empty one */
typedef struct Blocks
{
	Size count;
	Size room;
	BlockNumber *numbers;
} Blocks;

/* Makes the entry that a parent has for a node, from the node's entries. */
typedef void (*Summarizer)(void *argument, const Origin *origin, int level,
						   const Bytes *entries, int count, StringInfo parent);

typedef struct Builder Builder;

/* node.c */
extern void blocks_add(Blocks *blocks, BlockNumber block);
extern void node_read(TreeNode *node, const SbIndex *sb, uint8 kind,
					  BlockNumber block, int level, Blocks *pages);
extern void node_read_cached(TreeNode *node, NodeCache *cache,
							 const SbIndex *sb, uint8 kind, BlockNumber block,
							 int level);
extern void node_free(TreeNode *node);

/* builder.c */
extern Builder *builder_begin(const SbIndex *sb, uint8 kind,
							  Summarizer summarize, void *argument);
extern void builder_add(Builder *builder, int number, Bytes entry);
extern bool builder_can_share(Builder *builder, int number);
extern void builder_graft(Builder *builder, Root root, Blocks *replaced);
extern Root builder_finish(Builder *builder);

static inline bool
node_at_end(const TreeNode *node)
{
	return node->reader.at == node->reader.end;
}

/*
 * Entries are short, so they are copied in whole chunks, without a call.  Both
 * buffers have room for a chunk past their ends.
 */
#define NODE_CHUNK 32

static inline void
put_chunks(StringInfo to, Bytes bytes)
{
	char *start = put_room(to, bytes.length + NODE_CHUNK);

	for (int at = 0; at < bytes.length; at += NODE_CHUNK)
		memcpy(start + at, bytes.data + at, NODE_CHUNK);
	to->len += bytes.length;
}

/* Move to the next entry, if there is one. */
static inline bool
node_next(TreeNode *node)
{
	uint64 shared;

	if (node_at_end(node))
		return false;
	shared = get_unsigned(&node->reader);
	if (unlikely(shared > (uint64) node->entry.len))
		reader_fail(&node->reader);
	node->entry.len = (int) shared;
	put_chunks(&node->entry, get_sized(&node->reader));
	return true;
}

/*
 * Pass over the next entries that begin with so many bytes of the current one.
 * They need no copying, since the entry after them takes less from them.
 */
static inline void
node_pass_over(TreeNode *node, int length)
{
	Reader next = node->reader;

	Assert(length <= node->entry.len);
	while (next.at < next.end && get_unsigned(&next) >= (uint64) length)
	{
		get_sized(&next);
		node->reader.at = next.at;
	}
}

static inline void
node_rewind(TreeNode *node)
{
	put_room(&node->stored, NODE_CHUNK);
	node->reader = reader_of(bytes_of(&node->stored), &node->origin);
	node->entry.len = 0;
}

#endif /* MVBT_SBTREE_TREE_NODE_H */
