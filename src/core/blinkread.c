/*
 * blinkread.c
 *	  Searching and freezing a B-link tree.
 *
 * A function that returns false has found the tree dropped under it.  The rows
 * that it passed on until then are elsewhere by now, and must be forgotten.
 */
#include "postgres.h"

#include <math.h>

#include "core/blinkpage.h"
#include "core/wal.h"

int
blink_page_rows(Page page)
{
	return ((const BlinkHeader *) PageGetContents(page))->nrows;
}

/* An estimate from the root alone; 0 if the tree is empty or gone */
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
 * Visit the rows of the leaf that is at a place, from 0 to below 1, in the
 * tree.  Returns how many leaves it stands for; 0 if the tree is gone.
 */
double
blink_sample(const BlinkTree *tree, double place, BlinkVisitor visit,
			 void *argument)
{
	BlockNumber block = tree->root;
	int level = BLINK_ANY_LEVEL;
	double weight = 1;
	BlinkPage page;
	RowSpace space;

	for (;; level = page.level - 1)
	{
		if (!blink_lock(&page, tree, block, level, BUFFER_LOCK_SHARE))
			return 0;
		if (page.level == 0)
			break;
		place *= page.header->nrows;
		weight *= page.header->nrows;
		block = blink_child(&page, (int) place);
		place -= (int) place;
		UnlockReleaseBuffer(page.buffer);
	}
	for (int i = 0; i < page.header->nrows; i++)
		visit(blink_row(&page, i, page.type->ncolumns, &space), argument);
	UnlockReleaseBuffer(page.buffer);
	return weight;
}

/* The first sorted slot, from low on, whose key is not before the search */
static int
first_not_before(const BlinkPage *page, const KeySearch *search, int low)
{
	int high = search->nbounding > 0 ? page->header->nsorted : low;

	while (low < high)
	{
		int middle = low + (high - low) / 2;
		RowSpace space;

		if (key_is_before(search,
						  blink_row(page, middle, search->ncolumns, &space), 0))
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

static void
search_leaf(const BlinkPage *leaf, const KeySearch *search, BlinkVisitor visit,
			void *argument)
{
	const BlinkHeader *header = leaf->header;
	int ncolumns = leaf->type->ncolumns;
	RowSpace space;

	for (int i = first_not_before(leaf, search, 0); i < header->nsorted; i++)
	{
		const Row *row = blink_row(leaf, i, ncolumns, &space);

		if (key_is_after(search, row, 0))
			break;
		if (search->contiguous || key_passes_rest(search, row))
			visit(row, argument);
	}
	for (int i = header->nsorted; i < header->nrows; i++)
		if (key_matches(search, blink_row(leaf, i, search->ncolumns, &space)))
			visit(blink_row(leaf, i, ncolumns, &space), argument);
}

/* A search under way */
typedef struct BlinkSearch
{
	const KeySearch *keys;
	Span window;
	BlinkVisitor visit;
	void *argument;
} BlinkSearch;

/* Leaves that were one child when their parent was read */
typedef struct LeafStretch
{
	BlockNumber first;
	BlockNumber end; /* the next child; invalid if that has another parent */
} LeafStretch;

static bool
child_is_wanted(const BlinkSearch *search, const BlinkPage *parent, int slot,
				const Row *row)
{
	Span span = inner_span(parent->type, row);
	RowSpace next;

	if (span.low > search->window.high || span.high < search->window.low)
		return false;
	return search->keys->contiguous || slot == 0 ||
		   slot == parent->header->nrows - 1 ||
		   key_may_lie_between(
			   search->keys, row,
			   blink_row(parent, slot + 1, search->keys->ncolumns, &next), 0);
}

/* Returns how many children of a page just above the leaves are to be read. */
static int
choose_children(const BlinkSearch *search, const BlinkPage *parent,
				LeafStretch *chosen)
{
	int first = first_not_before(parent, search->keys, 1) - 1;
	int nrows = parent->header->nrows;
	int count = 0;

	for (int slot = first; slot < nrows; slot++)
	{
		RowSpace space;
		const Row *row =
			blink_row(parent, slot, parent->type->ncolumns, &space);

		if (slot > first && key_is_after(search->keys, row, 0))
			break;
		if (child_is_wanted(search, parent, slot, row))
			chosen[count++] =
				(LeafStretch){row_int(row, parent->type->nsort + INNER_CHILD),
							  slot + 1 < nrows ? blink_child(parent, slot + 1)
											   : InvalidBlockNumber};
	}
	return count;
}

/* The limit is the parent's high key, or NULL. */
static bool
search_stretch(const BlinkSearch *search, const BlinkTree *tree,
			   LeafStretch stretch, const Row *limit)
{
	const RowType *type = tree->inner_type;
	uint32 nsteps = 0;
	BlinkPage leaf;
	bool intact = blink_lock(&leaf, tree, stretch.first, 0, BUFFER_LOCK_SHARE);

	for (; intact; intact = blink_step_right(&leaf, BUFFER_LOCK_SHARE, &nsteps))
	{
		BlockNumber right = page_tag(leaf.page)->right;
		RowSpace space;

		search_leaf(&leaf, search->keys, search->visit, search->argument);
		if (right == stretch.end || right == InvalidBlockNumber ||
			(limit && row_compare(type, type->nsort,
								  blink_high_key(&leaf, &space), limit) >= 0))
		{
			UnlockReleaseBuffer(leaf.buffer);
			break;
		}
	}
	return intact;
}

/* Search below a locked page of level 1, and those to its right. */
static bool
search_parents(const BlinkSearch *search, BlinkPage *parent)
{
	const BlinkTree *tree = parent->tree;
	uint32 nsteps = 0;

	for (;;)
	{
		LeafStretch chosen[BLINK_MAX_ROWS];
		int count = choose_children(search, parent, chosen);
		BlockNumber right = page_tag(parent->page)->right;
		RowSpace spaces[2];
		const Row *limit = blink_high_key(parent, &spaces[0]);

		if (limit)
		{
			row_copy(tree->inner_type, &spaces[1].row, limit, NULL,
					 CurrentMemoryContext);
			limit = &spaces[1].row;
		}
		blink_count_step(parent, &nsteps);
		UnlockReleaseBuffer(parent->buffer);

		for (int i = 0; i < count; i++)
			if (!search_stretch(search, tree, chosen[i], limit))
				return false;
		if (limit == NULL || key_is_after(search->keys, limit, 0))
			return true;
		if (!blink_lock(parent, tree, right, 1, BUFFER_LOCK_SHARE))
			return false;
	}
}

/*
 * Visit, in no order, the rows whose keys match; all whose spans meet the
 * window are among them.  May leave allocations in the current context.
 */
bool
blink_search(const BlinkTree *tree, const KeySearch *search, Span window,
			 BlinkVisitor visit, void *argument)
{
	BlockNumber block = tree->root;
	int level = BLINK_ANY_LEVEL;
	BlinkPage page;

	for (; blink_lock(&page, tree, block, level, BUFFER_LOCK_SHARE);
		 level = page.level - 1)
	{
		if (page.level == 1)
			return search_parents(
				&(BlinkSearch){search, window, visit, argument}, &page);
		if (page.level == 0)
			search_leaf(&page, search, visit, argument);
		else
			block = blink_child(&page, first_not_before(&page, search, 1) - 1);
		UnlockReleaseBuffer(page.buffer);
		if (page.level == 0)
			return true;
	}
	return false;
}

static void
freeze_leaf(const BlinkPage *leaf)
{
	uint16 flags = leaf->header->flags | BLINK_FROZEN;
	Change change;

	change_begin(&change, leaf->tree->store->index);
	change_bytes(&change, leaf->buffer,
				 PAGE_BODY_START + offsetof(BlinkHeader, flags), &flags,
				 sizeof(flags));
	change_commit(&change);
}

/* Visit a leaf's rows in order from a copy, so the visitor may take locks. */
static void
visit_unlocked(BlinkPage *leaf, BlinkVisitor visit, void *argument)
{
	BlinkPage copy = *leaf;
	uint16 slots[BLINK_MAX_ROWS];
	PGAlignedBlock image;
	RowSpace space;

	copy.page = memcpy(image.data, leaf->page, BLCKSZ);
	copy.header = (BlinkHeader *) PageGetContents(copy.page);
	LockBuffer(leaf->buffer, BUFFER_LOCK_UNLOCK);
	blink_sort_slots(&copy, slots);
	for (int i = 0; i < copy.header->nrows; i++)
		visit(blink_row_at(&copy, slots[i], &space), argument);
	LockBuffer(leaf->buffer, BUFFER_LOCK_SHARE);
}

/*
 * Freeze the leaves from left to right, and visit all rows in order, with no
 * lock held.  A frozen leaf never splits, so none is missed.  Returns the
 * blocks of the whole tree.  Nobody else may drop it meanwhile.
 */
List *
blink_freeze(const BlinkTree *tree, BlinkVisitor visit, void *argument)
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
