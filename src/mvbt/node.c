/*
 * node.c
 *	  Reading and writing the pages of a run.
 */
#include "postgres.h"

#include "core/recent.h"
#include "core/wal.h"
#include "mvbt/node.h"

#define WRONG_PAGE "a page must have the kind and level that its link expects"

/* Open any page of a run.  The caller holds its lock. */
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
	columns_open(&node->columns,
				 node->tag.level == 0 ? layout->leaf : layout->directory,
				 mvbt->index, block, page,
				 node_columns_offset(node->tag.level, node->header->nrows),
				 node->header->nrows);
}

/*
 * Follow a link, and return the page share-locked.  Every link leads to a lower
 * level or to a later page of the node, so damage can't make a walk endless.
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

/* Go on with a copy, in BLCKSZ aligned bytes, so the page can be unlocked. */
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

/* Open a copy of a page of the chain that links all pages of a run. */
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

/* The link to the node's next page, if it has one */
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

/* Add to the marks of an exclusively locked leaf, and log what that changes. */
void
leaf_add_marks(const Mvbt *mvbt, Buffer buffer, const RowMarks *marks)
{
	RowMarks joined[COLUMNS_MASK_WORDS];
	int first = COLUMNS_MASK_WORDS;
	int end = 0;
	NodePage leaf;
	Change change;

	node_open(&leaf, mvbt, BufferGetBlockNumber(buffer), BufferGetPage(buffer));
	for (int word = 0; word < (leaf.columns.nrows + 31) / 32; word++)
	{
		RowMarks old = leaf.header->marks[word];

		joined[word] = (RowMarks){old.removed | marks[word].removed,
								  old.killed | marks[word].killed};
		if (memcmp(&joined[word], &old, sizeof(old)) == 0)
			continue;
		first = Min(first, word);
		end = word + 1;
	}
	if (end == 0)
		return;
	change_begin(&change, mvbt->index);
	change_bytes(&change, buffer, NODE_MARKS_OFFSET + first * sizeof(RowMarks),
				 &joined[first], (end - first) * sizeof(RowMarks));
	change_commit(&change);
}

/*
 * Kill rows of a leaf that was read earlier.  They have kept their positions
 * if it has kept its owner.  Gives up, and returns false, rather than wait.
 */
bool
leaf_kill(const Mvbt *mvbt, uint32 owner, BlockNumber block,
		  const RowMarks *marks)
{
	Buffer buffer = ReadBuffer(mvbt->index, block);
	bool done = false;

	if (ConditionalLockBuffer(buffer))
	{
		done = page_tag(BufferGetPage(buffer))->owner == owner;
		if (done)
			leaf_add_marks(mvbt, buffer, marks);
		LockBuffer(buffer, BUFFER_LOCK_UNLOCK);
	}
	ReleaseBuffer(buffer);
	return done;
}

/* Fill the fit with as many of the first rows as one page takes. */
static void
fit_one_page(ColumnFit *fit, const Row *const *rows, int nrows)
{
	for (;;)
	{
		fit_reset(fit);
		while (fit->nrows < nrows && node_has_room(fit))
			fit_add(fit, rows[fit->nrows],
					fit->nrows > 0 ? rows[fit->nrows - 1] : NULL, NULL);
		if (node_has_room(fit))
			return;
		nrows = fit->nrows - 1;
		if (nrows == 0)
			elog(ERROR, "index entry does not fit a page");
	}
}

/*
 * Write a node of at least one row, as part of a run that is being built.  Rows
 * are in key order, which holds on each of its pages.
 */
TreeTop
node_write(const Mvbt *mvbt, Run *run, const NodeShape *shape,
		   const ColumnCoding *codings, const Row *const *rows, int nrows)
{
	ColumnFit *fit = fit_create(shape->level == 0 ? mvbt->layout->leaf
												  : mvbt->layout->directory,
								codings);
	BlockNumber right = InvalidBlockNumber;
	PGAlignedBlock image;

	for (int done = 0, npages = 0; done < nrows; done += fit->nrows, npages++)
	{
		Buffer buffer;

		compat_vacuum_delay_point();
		fit_one_page(fit, rows + done, nrows - done);
		page_init(image.data, shape->kind, shape->level, run->owner);
		page_tag(image.data)->chain = run->chain;
		page_tag(image.data)->right = right;
		*(NodeHeader *) PageGetContents(image.data) =
			(NodeHeader){shape->life.low, shape->life.high, fit->nrows,
						 npages,		  shape->weak,		shape->capacity};
		((PageHeader) image.data)->pd_lower =
			columns_write(fit, rows + done, image.data,
						  node_columns_offset(shape->level, fit->nrows));

		buffer = store_allocate(&mvbt->store);
		write_page(mvbt->index, buffer, image.data);
		right = run->chain = BufferGetBlockNumber(buffer);
		UnlockReleaseBuffer(buffer);
		if (run->npages++ == 0)
			run->chain_end = right;
		run->nleaves += shape->level == 0;
	}
	if (shape->level == 0)
		run->ncopies += nrows;
	pfree(fit);
	return (TreeTop){right, shape->level};
}

/* The same for an array of rows: a directory, or a leaf of the side list. */
TreeTop
node_write_array(const Mvbt *mvbt, Run *run, const NodeShape *shape,
				 const Row *rows, int nrows)
{
	const Layout *layout = mvbt->layout;
	const RowType *type = shape->level == 0 ? layout->leaf : layout->directory;
	const Row **pointers = palloc(nrows * sizeof(Row *));
	ColumnCoding codings[ROW_MAX_COLUMNS] = {0};
	TreeTop top;

	for (int i = 0; i < nrows; i++)
		pointers[i] = row_at(type, rows, i);
	for (int field = ENTRY_FIRST; shape->level > 0 && field <= ENTRY_LAST;
		 field++)
		codings[entry_column(layout, field)] = column_choose_filter(
			type, entry_column(layout, field), rows, nrows);
	top = node_write(mvbt, run, shape, codings, pointers, nrows);
	pfree(pointers);
	return top;
}
