/*
 * blinkread.c
 *	  Searching, freezing and verifying a B-link tree.
 *
 * A function that returns false has found the tree dropped under it.  The rows
 * that it passed on until then are elsewhere by now, and must be forgotten.
 */
#include "postgres.h"

#include <math.h>

#include "utils/memutils.h"

#include "core/blinkpage.h"
#include "core/wal.h"

/* A key kept after its page is unlocked */
typedef struct KeptKey
{
	const Row *row; /* NULL for none */
	RowSpace space;
	char *packed;
} KeptKey;

static void
keep_key(KeptKey *kept, const BlinkTree *tree, const Row *key)
{
	const RowType *type = tree->inner_type;

	kept->row = NULL;
	if (key == NULL)
		return;
	if (kept->packed == NULL)
		kept->packed = palloc(BLCKSZ);
	row_unpack(type, type->ncolumns, kept->packed,
			   kept->packed + row_pack(type, key, kept->packed),
			   &kept->space.row);
	kept->row = &kept->space.row;
}

static void
forget_key(KeptKey *kept)
{
	if (kept->packed)
		pfree(kept->packed);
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

/* The first child that may hold a match >= from, or else the last */
static int
first_wanted_child(const BlinkPage *page, const KeySearch *search,
				   const Row *from)
{
	int slot = from ? blink_count_not_above(page, from) : 1;

	for (slot = first_not_before(page, search, slot) - 1;
		 slot > 0 && slot < page->header->nrows - 1 && !search->contiguous;
		 slot++)
	{
		RowSpace low;
		RowSpace high;

		blink_row(page, slot, search->ncolumns, &low);
		blink_row(page, slot + 1, search->ncolumns, &high);
		if (key_is_after(search, &low.row, 0) ||
			key_may_lie_between(search, &low.row, &high.row, 0))
			break;
	}
	return slot;
}

/*
 * Lock a leaf before which nothing from the given key on matches.  A split may
 * have moved the matches further right.
 */
static bool
seek_leaf(BlinkPage *page, const BlinkTree *tree, const KeySearch *search,
		  const Row *from)
{
	uint32 nsteps = 0;
	bool found =
		blink_lock(page, tree, tree->root, BLINK_ANY_LEVEL, BUFFER_LOCK_SHARE);

	while (found)
	{
		RowSpace space;
		const Row *high_key = from ? blink_high_key(page, &space) : NULL;
		BlockNumber child;

		if (high_key &&
			row_compare(page->type, page->type->nsort, from, high_key) >= 0)
		{
			found = blink_step_right(page, BUFFER_LOCK_SHARE, &nsteps);
			continue;
		}
		if (page->level == 0)
			return true;
		child = blink_child(page, first_wanted_child(page, search, from));
		UnlockReleaseBuffer(page->buffer);
		found =
			blink_lock(page, tree, child, page->level - 1, BUFFER_LOCK_SHARE);
	}
	return false;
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

/* Visit the rows whose keys match, in no order. */
bool
blink_search(const BlinkTree *tree, const KeySearch *search, BlinkVisitor visit,
			 void *argument)
{
	KeptKey reached;
	BlinkPage leaf;
	uint32 nsteps = 0;
	bool intact = seek_leaf(&leaf, tree, search, NULL);

	reached.packed = NULL;
	while (intact)
	{
		RowSpace space;
		const Row *high_key = blink_high_key(&leaf, &space);

		search_leaf(&leaf, search, visit, argument);
		if (high_key == NULL || key_is_after(search, high_key, 0))
		{
			UnlockReleaseBuffer(leaf.buffer);
			break;
		}

		/* Only a list of values leaves gaps that are worth a descent. */
		if (search->contiguous || search->nbounding == 0 ||
			search->tests[search->nbounding - 1].implied)
			intact = blink_step_right(&leaf, BUFFER_LOCK_SHARE, &nsteps);
		else
		{
			keep_key(&reached, tree, high_key);
			UnlockReleaseBuffer(leaf.buffer);
			intact = seek_leaf(&leaf, tree, search, reached.row);
		}
	}
	forget_key(&reached);
	return intact;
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

/* One level of a tree under verification */
typedef struct LevelCheck
{
	BlockNumber expected; /* the right link of the page checked last */
	KeptKey low;		  /* and its high key */
	uint32 npages;
} LevelCheck;

typedef struct BlinkCheck
{
	const BlinkTree *tree;
	BlinkVisitor visit;
	void *argument;
	LevelCheck levels[PG_UINT8_MAX + 1];
} BlinkCheck;

static void
verify_order(const BlinkPage *page, const Row *low)
{
	const RowType *type = page->type;
	Relation index = page->tree->store->index;
	BlockNumber block = BufferGetBlockNumber(page->buffer);
	RowSpace spaces[3];
	const Row *high = blink_high_key(page, &spaces[2]);
	const Row *previous = NULL;

	require_rule(!low || !high || row_compare(type, type->nsort, low, high) < 0,
				 index, block, "high keys must rise from left to right");
	for (int i = page->level > 0; i < page->header->nrows; i++)
	{
		const Row *row = blink_row(page, i, type->ncolumns, &spaces[i % 2]);

		require_rule(
			(!low || row_compare(type, type->nsort, low, row) <= 0) &&
				(!high || row_compare(type, type->nsort, row, high) < 0),
			index, block,
			"rows must lie between the left page's high key and their own");
		require_rule(!previous || i >= page->header->nsorted ||
						 row_compare(type, type->nsort, previous, row) < 0,
					 index, block, "sorted rows must be in order");
		previous = row;
	}
}

static bool verify_children(BlinkCheck *check, const BlinkPage *parent);

/* Check a page and all below it.  No lock is held on entry or exit. */
static bool
verify_page(BlinkCheck *check, BlockNumber block, int level)
{
	PGAlignedBlock *image;
	LevelCheck *state;
	BlinkPage page;
	RowSpace space;
	bool intact = true;

	if (!blink_lock(&page, check->tree, block, level, BUFFER_LOCK_SHARE))
		return false;
	image = palloc(BLCKSZ);
	page.page = memcpy(image->data, page.page, BLCKSZ);
	page.header = (BlinkHeader *) PageGetContents(page.page);
	LockBuffer(page.buffer, BUFFER_LOCK_UNLOCK);

	state = &check->levels[page.level];
	verify_order(&page, state->low.row);
	if (page.level > 0)
		intact = verify_children(check, &page);
	for (int i = 0; page.level == 0 && i < page.header->nrows; i++)
		check->visit(blink_row(&page, i, page.type->ncolumns, &space),
					 check->argument);

	keep_key(&state->low, check->tree, blink_high_key(&page, &space));
	state->expected = page_tag(page.page)->right;
	state->npages++;
	ReleaseBuffer(page.buffer);
	pfree(image);
	return intact;
}

/*
 * A child may have split since the parent was copied.  So follow right links
 * until the high key is the one at which the parent says that the next begins.
 */
static bool
verify_children(BlinkCheck *check, const BlinkPage *parent)
{
	const RowType *type = parent->type;
	LevelCheck *below = &check->levels[parent->level - 1];
	Relation index = check->tree->store->index;
	BlockNumber block = BufferGetBlockNumber(parent->buffer);

	for (int i = 0; i < parent->header->nrows; i++)
	{
		RowSpace space;
		const Row *end = i + 1 < parent->header->nrows
							 ? blink_row(parent, i + 1, type->nsort, &space)
							 : blink_high_key(parent, &space);
		BlockNumber child = blink_child(parent, i);
		int order;

		require_rule(below->npages == 0 || child == below->expected, index,
					 block, "a parent's links must follow the right links");
		do
		{
			if (!verify_page(check, child, parent->level - 1))
				return false;
			child = below->expected;
			if (below->low.row && end)
				order = row_compare(type, type->nsort, below->low.row, end);
			else
				order = (end != NULL) - (below->low.row != NULL);
		} while (order < 0);
		require_rule(order == 0, index, block,
					 "a parent's keys must be its children's high keys");
	}
	return true;
}

/* Check the tree while others use it, and visit its rows with no lock held. */
bool
blink_verify(const BlinkTree *tree, BlinkVisitor visit, void *argument)
{
	BlinkCheck *check = palloc0(sizeof(BlinkCheck));
	bool intact;

	check->tree = tree;
	check->visit = visit;
	check->argument = argument;
	intact = verify_page(check, tree->root, BLINK_ANY_LEVEL);
	for (Size i = 0; i < lengthof(check->levels); i++)
		forget_key(&check->levels[i].low);
	pfree(check);
	return intact;
}
