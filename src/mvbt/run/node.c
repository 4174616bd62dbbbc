/*
 * node.c
 *	  Reading the pages of a run, and checking them on the way.
 */
#include "postgres.h"

#include "mvbt/run/node.h"

#define WRONG_PAGE "a page must have the kind and level that its link expects"

/*
 * Check any page of a run, and set up a NodePage that points into it.  The page
 * is locked, or is a copy.
 */
void
node_open(NodePage *node, const Mvbt *mvbt, BlockNumber block, Page page)
{
	const Layout *layout = mvbt->layout;

	node->layout = layout;
	node->header = (const NodeHeader *) PageGetContents(page);
	node->tag = *page_tag(page);
	require_rule(node->tag.kind >= PAGE_MVBT_NODE &&
					 node->tag.kind <= PAGE_MVBT_SIDE,
				 mvbt->index, block, WRONG_PAGE);
	columns_open(&node->columns, level_row_type(layout, node->tag.level),
				 mvbt->index, block, page,
				 node_columns_offset(node->tag.level, node->header->nrows),
				 node->header->nrows);
}

/*
 * Follow a link, open the page, and return its buffer pinned and share-locked.
 * Every link leads to a lower level or to a later page of the node, so damage
 * can't make a walk endless.
 */
Buffer
node_lock(NodePage *node, const Mvbt *mvbt, NodeLink link)
{
	Buffer buffer = link.level == 0
						? page_lock_recent(mvbt->index, link.block)
						: page_lock(mvbt->index, link.block, BUFFER_LOCK_SHARE);
	uint8 kind = link.level >= ROOTS_LEVEL ? PAGE_MVBT_ROOTS : PAGE_MVBT_NODE;

	page_expect(mvbt->index, buffer, link.in_side_list ? PAGE_MVBT_SIDE : kind,
				link.owner);
	node_open(node, mvbt, link.block, BufferGetPage(buffer));
	require_rule(node->tag.level == link.level &&
					 node->header->nfollowing <= link.most_following,
				 mvbt->index, link.block, WRONG_PAGE);
	return buffer;
}

/*
 * Copy an open page into BLCKSZ aligned bytes and go on with the copy, so that
 * the caller can unlock the buffer.
 */
void
node_move_to_copy(NodePage *node, char *copy)
{
	Columns *columns = &node->columns;

	memcpy(copy, columns->page, BLCKSZ);
	node->header = (const NodeHeader *) PageGetContents(copy);
	columns->headers =
		(const ColumnHeader *) (copy + ((const char *) columns->headers -
										columns->page));
	columns->page = copy;
}

/* Follow a link, and open a copy of the page.  Leaves no lock or pin. */
void
node_copy(NodePage *node, const Mvbt *mvbt, NodeLink link, char *copy)
{
	Buffer buffer = node_lock(node, mvbt, link);

	node_move_to_copy(node, copy);
	UnlockReleaseBuffer(buffer);
}

/*
 * Open a copy of a page of the chain that links all pages of a run; the next is
 * node->tag.chain.  Leaves no lock or pin.
 */
void
node_copy_in_chain(NodePage *node, const Mvbt *mvbt, const Run *run,
				   BlockNumber block, BufferAccessStrategy strategy, char *copy)
{
	Buffer buffer =
		page_lock_bulk(mvbt->index, block, BUFFER_LOCK_SHARE, strategy);
	Page page = BufferGetPage(buffer);

	page_expect(mvbt->index, buffer, page_tag(page)->kind, run->owner);
	memcpy(copy, page, BLCKSZ);
	UnlockReleaseBuffer(buffer);
	node_open(node, mvbt, block, copy);
}

/* The link to the child that a row of a directory names */
NodeLink
node_child(const NodePage *directory, int row)
{
	uint64 level = entry_field(directory, ENTRY_LEVEL, row);

	require_rule(level < directory->tag.level, directory->columns.index,
				 directory->columns.block, "a child must be on a lower level");
	return link_to_top(
		directory->tag.owner,
		(TreeTop){entry_field(directory, ENTRY_CHILD, row), level},
		directory->tag.kind == PAGE_MVBT_SIDE);
}

/* Set *link to the node's next page; false if this is its last. */
bool
node_continuation(const NodePage *node, NodeLink *link)
{
	if (node->header->nfollowing == 0)
		return false;
	*link = (NodeLink){node->tag.right, node->tag.owner,
					   node->header->nfollowing - 1, node->tag.level,
					   node->tag.kind == PAGE_MVBT_SIDE};
	return true;
}
