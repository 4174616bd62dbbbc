/*
 * verify.c
 *	  Checking the head's invariants while others use it, for mvbt.verify.
 *
 * The walk is depth first, on copies of pages, so each level is met from left
 * to right and can be checked against its right links and high keys.
 */
#include "postgres.h"

#include "mvbt/head/page.h"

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

/* One level of a tree under verification */
typedef struct LevelCheck
{
	BlockNumber expected; /* the right link of the page checked last */
	KeptKey low;		  /* and its high key */
	uint32 npages;
	Span span; /* of that page */
} LevelCheck;

typedef struct BlinkCheck
{
	const BlinkTree *tree;
	bool skips_killed;
	RowVisitor visit;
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
		require_rule(
			page->level > 0 ||
				span_holds(page->header->span, page->tree->span_of(type, row)),
			index, block, "a leaf's span must hold those of its rows");
		previous = row;
	}
}

/*
 * A leaf's span was read after its parent was copied, and may have changed.  So
 * if they differ, the parent must have changed too.
 */
static void
verify_span(const BlinkPage *parent, int slot, Span span)
{
	RowSpace space;
	bool unchanged;

	if (span_holds(
			inner_span(parent->type,
					   blink_row(parent, slot, parent->type->ncolumns, &space)),
			span))
		return;
	LockBuffer(parent->buffer, BUFFER_LOCK_SHARE);
	unchanged =
		memcmp(BufferGetPage(parent->buffer) + PAGE_BODY_START,
			   parent->page + PAGE_BODY_START, BLCKSZ - PAGE_BODY_START) == 0;
	LockBuffer(parent->buffer, BUFFER_LOCK_UNLOCK);
	require_rule(!unchanged, parent->tree->store->index,
				 BufferGetBlockNumber(parent->buffer),
				 "a parent must have its leaves' spans");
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
	blink_move_to_copy(&page, image->data);

	state = &check->levels[page.level];
	verify_order(&page, state->low.row);
	if (page.level > 0)
		intact = verify_children(check, &page);
	for (int i = 0; page.level == 0 && i < page.header->nrows; i++)
		if (!check->skips_killed || !blink_is_killed(&page, i))
			check->visit(blink_row(&page, i, page.type->ncolumns, &space),
						 check->argument);

	keep_key(&state->low, check->tree, blink_high_key(&page, &space));
	state->expected = page_tag(page.page)->right;
	state->span = page.header->span;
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
			verify_span(parent, i, below->span);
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

/*
 * Check the tree, and visit its rows with no page locked.  Raises an error for
 * damage, and returns false if the tree was dropped meanwhile.
 */
bool
blink_verify(const BlinkTree *tree, bool skips_killed, RowVisitor visit,
			 void *argument)
{
	BlinkCheck *check = palloc0(sizeof(BlinkCheck));
	bool intact;

	check->tree = tree;
	check->skips_killed = skips_killed;
	check->visit = visit;
	check->argument = argument;
	intact = verify_page(check, tree->root, BLINK_ANY_LEVEL);
	for (Size i = 0; i < lengthof(check->levels); i++)
		forget_key(&check->levels[i].low);
	pfree(check);
	return intact;
}
