/*
 * search.c
 *	  Searching the head, and killing the rows that turn out dead.
 *
 * A search descends to the level above the leaves and walks along that, since
 * the leaves' spans are there.  A function that returns false has found the
 * tree dropped under it.
 */
#include "postgres.h"

#include "mvbt/head/page.h"

/*
 * Is a row's first key below (-1), within (0) or above (1) the search's span
 * for that key?  0 if the search has no such span.
 */
static inline int
first_key_side(const BlinkPage *page, const KeySearch *keys, int slot)
{
	int64 first;

	if (!keys->has_first_span)
		return 0;
	if (!packed_first_ordinal(
			page->type, blink_packed(page, page->header->slots[slot]), &first))
		return 1;
	return (first > keys->first_span.high) - (first < keys->first_span.low);
}

/* Is a row before (side -1) or after (1) the search?  Seldom unpacks it. */
static inline bool
lies_outside(const BlinkPage *page, const KeySearch *keys, int slot, int side)
{
	int where = first_key_side(page, keys, slot);
	RowSpace space;

	if (where != 0 || keys->first_span_decides)
		return where == side;
	blink_row(page, slot, keys->ncolumns, &space);
	return side < 0 ? key_is_before(keys, &space.row, 0)
					: key_is_after(keys, &space.row, 0);
}

/* The first sorted slot, from low on, whose key is not before the search */
static int
first_not_before(const BlinkPage *page, const KeySearch *keys, int low)
{
	int high = keys->nbounding > 0 ? page->header->nsorted : low;

	while (low < high)
	{
		int middle = low + (high - low) / 2;

		if (lies_outside(page, keys, middle, -1))
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

/*
 * If the slot is a sorted one, its row is neither before nor after the search.
 */
static void
visit_if_matching(BlinkSearch *search, const BlinkPage *leaf, int slot)
{
	const KeySearch *keys = search->keys;
	RowSpace space;
	const Row *row;

	if (search->skips_killed && blink_is_killed(leaf, slot))
		return;
	row = blink_row(leaf, slot, leaf->type->ncolumns, &space);
	search->location.offset = leaf->header->slots[slot];
	if (slot < leaf->header->nsorted
			? keys->contiguous || key_passes_rest(keys, row)
			: key_matches(keys, row))
		search->visit(row, search->argument);
}

static void
search_leaf(BlinkSearch *search, const BlinkPage *leaf)
{
	const BlinkHeader *header = leaf->header;
	const KeySearch *keys = search->keys;

	Assert(leaf->level == 0 && buffer_is_locked(leaf->buffer));
	compat_test_old_snapshot(search->snapshot, leaf->tree->store->index,
							 leaf->buffer);
	search->location.leaf = BufferGetBlockNumber(leaf->buffer);
	for (int slot = header->nsorted; slot < header->nrows; slot++)
		if (first_key_side(leaf, keys, slot) == 0)
			visit_if_matching(search, leaf, slot);
	for (int slot = first_not_before(leaf, keys, 0);
		 slot < header->nsorted && !lies_outside(leaf, keys, slot, 1); slot++)
		visit_if_matching(search, leaf, slot);
}

/* A child, and the leaves that have split off it since its parent was read */
typedef struct LeafRange
{
	BlockNumber first;
	BlockNumber end; /* the next child; invalid if that has another parent */
} LeafRange;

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
				LeafRange *chosen)
{
	int first = first_not_before(parent, search->keys, 1) - 1;
	int nrows = parent->header->nrows;
	int count = 0;

	Assert(parent->level == 1 && buffer_is_locked(parent->buffer));
	compat_test_old_snapshot(search->snapshot, parent->tree->store->index,
							 parent->buffer);
	for (int slot = first; slot < nrows; slot++)
	{
		RowSpace space;
		const Row *row;

		if (slot > first && lies_outside(parent, search->keys, slot, 1))
			break;
		row = blink_row(parent, slot, parent->type->ncolumns, &space);
		if (child_is_wanted(search, parent, slot, row))
			chosen[count++] =
				(LeafRange){row_int(row, parent->type->nsort + INNER_CHILD),
							slot + 1 < nrows ? blink_child(parent, slot + 1)
											 : InvalidBlockNumber};
	}
	return count;
}

/*
 * Search the leaves of a range.  The limit, the parent's high key or NULL, ends
 * the range of the parent's last child.
 */
static bool
search_leaf_range(BlinkSearch *search, const BlinkTree *tree, LeafRange range,
				  const Row *limit)
{
	const RowType *type = tree->inner_type;
	uint32 nsteps = 0;
	BlinkPage leaf;
	bool intact = blink_lock(&leaf, tree, range.first, 0, BUFFER_LOCK_SHARE);

	for (; intact; intact = blink_step_right(&leaf, BUFFER_LOCK_SHARE, &nsteps))
	{
		BlockNumber right = page_tag(leaf.page)->right;
		RowSpace space;

		search_leaf(search, &leaf);
		if (right == range.end || right == InvalidBlockNumber ||
			(limit && row_compare(type, type->nsort,
								  blink_high_key(&leaf, &space), limit) >= 0))
		{
			UnlockReleaseBuffer(leaf.buffer);
			break;
		}
	}
	return intact;
}

/* Search below a locked page of level 1 and those to its right.  Unlocks it. */
static bool
search_parents(BlinkSearch *search, BlinkPage *parent)
{
	const BlinkTree *tree = parent->tree;
	uint32 nsteps = 0;

	for (;;)
	{
		LeafRange chosen[BLINK_MAX_ROWS];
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
			if (!search_leaf_range(search, tree, chosen[i], limit))
				return false;
		if (limit == NULL || key_is_after(search->keys, limit, 0))
			return true;
		if (!blink_lock(parent, tree, right, 1, BUFFER_LOCK_SHARE))
			return false;
	}
}

/*
 * Visit, in no order, the rows whose keys match, skipping leaves whose spans
 * miss the window.  The visitor must test each row's time itself.  May leave
 * allocations in the current context.
 *
 * Returns false if the tree was dropped meanwhile.  The rows visited until then
 * are in a run by now, and must be forgotten.
 */
bool
blink_search(const BlinkTree *tree, BlinkSearch *search)
{
	BlockNumber block = tree->root;
	int level = BLINK_ANY_LEVEL;
	BlinkPage page;

	for (; blink_lock(&page, tree, block, level, BUFFER_LOCK_SHARE);
		 level = page.level - 1)
	{
		if (page.level == 1)
			return search_parents(search, &page);
		if (page.level == 0)
			search_leaf(search, &page);
		else
			block = blink_child(&page,
								first_not_before(&page, search->keys, 1) - 1);
		UnlockReleaseBuffer(page.buffer);
		if (page.level == 0)
			return true;
	}
	return false;
}

/* Kill the row that a search found at a location, if it is still there. */
void
blink_kill(const BlinkTree *tree, BlinkLocation location,
		   BlinkRecognizer recognize, const void *argument)
{
	BlinkPage leaf;
	RowSpace space;
	int slot = 0;

	/* The root may have been the leaf, and have split since. */
	if (!blink_lock(&leaf, tree, location.leaf, BLINK_ANY_LEVEL,
					BUFFER_LOCK_EXCLUSIVE))
		return;
	while (slot < leaf.header->nrows &&
		   leaf.header->slots[slot] != location.offset)
		slot++;
	if (leaf.level == 0 && slot < leaf.header->nrows &&
		!blink_is_killed(&leaf, slot) &&
		recognize(blink_row_at(&leaf, location.offset, &space), argument))
	{
		uint16 marked = blink_size_field(&leaf, slot) | PACKED_ROW_MARK;
		Change change;

		change_begin(&change, tree->store->index);
		change_bytes(&change, leaf.buffer, location.offset, &marked,
					 sizeof(marked));
		change_commit(&change);
	}
	UnlockReleaseBuffer(leaf.buffer);
}
