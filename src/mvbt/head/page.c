/*
 * page.c
 *	  Locking and reading the head's pages, and descending to one.
 *
 * A function here that locks a page returns false if it finds another owner's
 * there, which means that the tree has been dropped.  It then leaves that page
 * neither locked nor pinned.
 */
#include "postgres.h"

#include "catalog/pg_type.h"

#include "mvbt/head/page.h"

/* Make the type of the inner pages' rows, in the current context. */
RowType *
blink_inner_type(const RowType *leaf_type)
{
	RowType *type = rowtype_create(leaf_type->nsort + INNER_FIELDS);

	for (int i = 0; i < leaf_type->nsort; i++)
		rowtype_add(type, &leaf_type->columns[i]);
	rowtype_add_integer(type, INT4OID);
	rowtype_add_integer(type, INT8OID);
	rowtype_add_integer(type, INT8OID);
	type->nsort = leaf_type->nsort;
	return type;
}

static void
require(const BlinkPage *page, bool holds, const char *rule)
{
	require_rule(holds, page->tree->store->index,
				 BufferGetBlockNumber(page->buffer), rule);
}

/* Another owner's page is damage if the metapage still lists the tree. */
static void
require_dropped(const BlinkTree *tree, BlockNumber block)
{
	StoreMeta *meta = store_copy_meta(tree->store);

	require_rule(!tree->store->format->is_live(meta, tree->owner),
				 tree->store->index, block,
				 "a page must have the kind and owner that its link expects");
	pfree(meta);
}

/*
 * Pin a block, lock it in a BUFFER_LOCK_ mode, and check that it is a sound
 * page of this tree on that level, which may be BLINK_ANY_LEVEL.
 */
bool
blink_lock(BlinkPage *page, const BlinkTree *tree, BlockNumber block, int level,
		   int mode)
{
	const PageTag *tag;
	const BlinkHeader *header;

	page->tree = tree;
	page->buffer = page_lock(tree->store->index, block, mode);
	page->page = BufferGetPage(page->buffer);
	tag = page_tag(page->page);
	if (!page_is_ours(page->page) || tag->owner != tree->owner)
	{
		UnlockReleaseBuffer(page->buffer);
		require_dropped(tree, block);
		return false;
	}
	header = page->header = (BlinkHeader *) PageGetContents(page->page);
	page->level = tag->level;
	page->type = tag->level == 0 ? tree->leaf_type : tree->inner_type;

	require(page,
			tag->kind == PAGE_BLINK &&
				(level == BLINK_ANY_LEVEL || level == tag->level),
			"a page must have the kind and level that its link expects");
	require(page,
			header->nrows <= BLINK_MAX_ROWS &&
				((PageHeader) page->page)->pd_lower ==
					BLINK_SLOT_OFFSET(header->nrows) &&
				header->nsorted <= header->nrows &&
				header->nrows - header->nsorted <=
					(tag->level == 0 ? BLINK_MAX_TAIL : 0) &&
				(tag->level == 0 || header->nrows > 0) &&
				(header->high_key == 0) == (tag->right == InvalidBlockNumber),
			"a page's header must agree with its contents");
	return true;
}

/*
 * Lock a child exclusively.  The parent is exclusively locked, and stays so
 * whatever the result.
 */
bool
blink_lock_child(BlinkPage *child, const BlinkPage *parent, int slot)
{
	BlockNumber block = blink_child(parent, slot);

	Assert(parent->level > 0 && buffer_is_locked_exclusively(parent->buffer));
	require(parent,
			block != BufferGetBlockNumber(parent->buffer) &&
				block >= STORE_FIRST_BLOCK,
			"a page must have the kind and level that its link expects");
	return blink_lock(child, parent->tree, block, parent->level - 1,
					  BUFFER_LOCK_EXCLUSIVE);
}

/*
 * Count a step along right links, and raise an error if there have been more
 * than the file has pages.  Start a walk with *nsteps at 0.
 */
void
blink_count_step(const BlinkPage *page, uint32 *nsteps)
{
	if (++*nsteps % 1024 == 0)
		require(page,
				*nsteps < RelationGetNumberOfBlocks(page->tree->store->index),
				"right links must not form a circle");
}

/* Release a locked page that has a right neighbour, and then lock that. */
bool
blink_step_right(BlinkPage *page, int mode, uint32 *nsteps)
{
	BlockNumber right = page_tag(page->page)->right;

	Assert(buffer_is_locked(page->buffer));
	blink_count_step(page, nsteps);
	UnlockReleaseBuffer(page->buffer);
	return blink_lock(page, page->tree, right, page->level, mode);
}

/*
 * Copy a locked page into BLCKSZ aligned bytes, go on with the copy, and unlock
 * the buffer.  It stays pinned.
 */
void
blink_move_to_copy(BlinkPage *page, char *copy)
{
	Assert(buffer_is_locked(page->buffer));
	page->page = memcpy(copy, page->page, BLCKSZ);
	page->header = (BlinkHeader *) PageGetContents(copy);
	LockBuffer(page->buffer, BUFFER_LOCK_UNLOCK);
}

static const Row *
unpack_at(const BlinkPage *page, const RowType *type, Size offset, int ncolumns,
		  RowSpace *space)
{
	require(page,
			offset < PAGE_BODY_END &&
				row_unpack(type, ncolumns, page->page + offset,
						   page->page + PAGE_BODY_END, &space->row),
			"rows must lie within their page");
	return &space->row;
}

/* Unpack the first columns of a slot's row.  Values point into the page. */
const Row *
blink_row(const BlinkPage *page, int slot, int ncolumns, RowSpace *space)
{
	return unpack_at(page, page->type, page->header->slots[slot], ncolumns,
					 space);
}

/* Unpack the whole row at an offset that a slot held. */
const Row *
blink_row_at(const BlinkPage *page, Size offset, RowSpace *space)
{
	return unpack_at(page, page->type, offset, page->type->ncolumns, space);
}

/* Unpack the high key, which is an inner row; NULL on the rightmost page. */
const Row *
blink_high_key(const BlinkPage *page, RowSpace *space)
{
	const RowType *type = page->tree->inner_type;

	if (page->header->high_key == 0)
		return NULL;
	return unpack_at(page, type, page->header->high_key, type->ncolumns, space);
}

/* The block that a slot of an inner page points to */
BlockNumber
blink_child(const BlinkPage *page, int slot)
{
	RowSpace space;

	return (BlockNumber) row_int(
		blink_row(page, slot, page->type->ncolumns, &space),
		page->type->nsort + INNER_CHILD);
}

/* The first column usually decides, so unpack the others only on a tie. */
static int
compare_to_offset(const BlinkPage *page, const RowType *type, const Row *key,
				  Size offset)
{
	RowSpace space;
	int64 first;
	int order;

	if (type->columns[0].ordinal && !row_is_null(key, 0) &&
		packed_first_ordinal(type, blink_packed(page, offset), &first))
		order = (row_int(key, 0) > first) - (row_int(key, 0) < first);
	else
		order =
			row_compare(type, 1, key, unpack_at(page, type, offset, 1, &space));
	if (order != 0)
		return order;
	return row_compare(type, type->nsort, key,
					   unpack_at(page, type, offset, type->nsort, &space));
}

/* How many of the sorted rows are <= the key; at least 1 on an inner page */
int
blink_count_not_above(const BlinkPage *page, const Row *key)
{
	int low = page->level > 0;
	int high = page->header->nsorted;

	while (low < high)
	{
		int middle = low + (high - low) / 2;

		if (compare_to_offset(page, page->type, key,
							  page->header->slots[middle]) >= 0)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

/*
 * Lock, in the given mode, the page of a level that a key belongs on; the
 * leftmost if the key is NULL.  The tree must have that level.  Holds one lock
 * at a time, and none may be held on entry.
 */
bool
blink_descend(BlinkPage *page, const BlinkTree *tree, const Row *key, int level,
			  int mode)
{
	BlockNumber block = tree->root;
	int expected = BLINK_ANY_LEVEL;
	int held = BUFFER_LOCK_SHARE;
	uint32 nsteps = 0;

	for (;;)
	{
		if (!blink_lock(page, tree, block, expected, held))
			return false;
		while (key && page->header->high_key != 0 &&
			   compare_to_offset(page, tree->inner_type, key,
								 page->header->high_key) >= 0)
			if (!blink_step_right(page, held, &nsteps))
				return false;

		require(page, page->level >= level, "the root must be the top level");
		if (page->level == level && held == mode)
			return true;

		if (page->level == level)
			held = mode; /* for the root, which may split before we get it */
		else
		{
			block = blink_child(page,
								key ? blink_count_not_above(page, key) - 1 : 0);
			expected = page->level - 1;
			held = expected == level ? mode : BUFFER_LOCK_SHARE;
		}
		UnlockReleaseBuffer(page->buffer);
	}
}

/* Fill an array with all the page's slots, in the order of their rows. */
void
blink_sort_slots(const BlinkPage *page, uint16 *slots)
{
	const BlinkHeader *header = page->header;

	memcpy(slots, header->slots, header->nsorted * sizeof(uint16));
	for (int count = header->nsorted; count < header->nrows; count++)
	{
		RowSpace space;
		const Row *row = blink_row(page, count, page->type->nsort, &space);
		int low = 0;
		int high = count;

		while (low < high)
		{
			/* Rows often come in order, so try the end first. */
			int middle = high == count ? high - 1 : low + (high - low) / 2;

			if (compare_to_offset(page, page->type, row, slots[middle]) >= 0)
				low = middle + 1;
			else
				high = middle;
		}
		memmove(&slots[low + 1], &slots[low], (count - low) * sizeof(uint16));
		slots[low] = header->slots[count];
	}
}
