/*
 * tree.c
 *	  The head as a whole: its size, samples of it, and freezing it.
 */
#include "postgres.h"

#include <math.h>

#include "mvbt/head/page.h"

/* The number of rows on a page, which is locked or a copy */
int
blink_page_rows(Page page)
{
	return ((const BlinkHeader *) PageGetContents(page))->nrows;
}

/* Estimate the leaves from the root alone; 0 if the tree is empty or gone. */
double
blink_count_leaves(const BlinkTree *tree)
{
	BlinkPage root;
	PageHeader bounds;
	double fanout;
	double leaves;

	if (!blink_lock(&root, tree, tree->root, BLINK_ANY_LEVEL,
					BUFFER_LOCK_SHARE))
		return 0;
	bounds = (PageHeader) root.page;
	fanout = (double) root.header->nrows * BLCKSZ /
			 (BLCKSZ - (bounds->pd_upper - bounds->pd_lower));
	if (tree->max_rows > 0)
		fanout = Min(fanout, tree->max_rows);
	leaves = root.level == 0 ? Min(root.header->nrows, 1)
							 : root.header->nrows *
								   pow(Max(fanout * 2 / 3, 2), root.level - 1);
	UnlockReleaseBuffer(root.buffer);
	return leaves;
}

/*
 * Visit the rows of one leaf, while it is share-locked: that which lies at a
 * fraction of the way from left to right.  Returns how many leaves it stands
 * for; 0 if the tree is gone.
 */
double
blink_sample(const BlinkTree *tree, double fraction, RowVisitor visit,
			 void *argument)
{
	BlockNumber block = tree->root;
	int level = BLINK_ANY_LEVEL;
	double weight = 1;
	BlinkPage page;
	RowSpace space;

	Assert(fraction >= 0 && fraction < 1);
	for (;; level = page.level - 1)
	{
		if (!blink_lock(&page, tree, block, level, BUFFER_LOCK_SHARE))
			return 0;
		if (page.level == 0)
			break;
		fraction *= page.header->nrows;
		weight *= page.header->nrows;
		block = blink_child(&page, (int) fraction);
		fraction -= (int) fraction;
		UnlockReleaseBuffer(page.buffer);
	}
	for (int i = 0; i < page.header->nrows; i++)
		visit(blink_row(&page, i, page.type->ncolumns, &space), argument);
	UnlockReleaseBuffer(page.buffer);
	return weight;
}

static void
freeze_leaf(const BlinkPage *leaf)
{
	uint16 flags = leaf->header->flags | BLINK_FROZEN;
	Change change;

	Assert(buffer_is_locked_exclusively(leaf->buffer));
	change_begin(&change, leaf->tree->store->index);
	change_bytes(&change, leaf->buffer,
				 PAGE_BODY_START + offsetof(BlinkHeader, flags), &flags,
				 sizeof(flags));
	change_commit(&change);
}

/*
 * Visit a frozen leaf's rows in order, from a copy, so that the visitor may
 * take locks.  The leaf is locked on entry, and share-locked on exit.
 */
static void
visit_unlocked(BlinkPage *leaf, RowVisitor visit, void *argument)
{
	BlinkPage copy = *leaf;
	uint16 slots[BLINK_MAX_ROWS];
	PGAlignedBlock image;
	RowSpace space;

	blink_move_to_copy(&copy, image.data);
	blink_sort_slots(&copy, slots);
	for (int i = 0; i < copy.header->nrows; i++)
		visit(blink_row_at(&copy, slots[i], &space), argument);
	LockBuffer(leaf->buffer, BUFFER_LOCK_SHARE);
}

/*
 * Freeze the leaves from left to right, and visit all rows in order, with no
 * page locked.  A frozen leaf never splits, so none is missed.  Returns the
 * blocks of the whole tree, as a list of OIDs.  The caller must keep others
 * from dropping the tree meanwhile.
 */
List *
blink_freeze(const BlinkTree *tree, RowVisitor visit, void *argument)
{
	List *blocks = NIL;
	bool at_root = false;

	for (int level = 0; !at_root; level++)
	{
		int mode = level == 0 ? BUFFER_LOCK_EXCLUSIVE : BUFFER_LOCK_SHARE;
		uint32 nsteps = 0;
		BlinkPage page;
		bool intact = blink_descend(&page, tree, NULL, level, mode);

		for (; intact; intact = blink_step_right(&page, mode, &nsteps))
		{
			blocks = lappend_oid(blocks, BufferGetBlockNumber(page.buffer));
			if (level == 0)
			{
				freeze_leaf(&page);
				visit_unlocked(&page, visit, argument);
			}
			if (page.header->high_key == 0)
				break;
		}
		if (!intact)
			elog(ERROR, "tree was dropped while being frozen");
		at_root = llast_oid(blocks) == tree->root;
		UnlockReleaseBuffer(page.buffer);
	}
	return blocks;
}
