/*
 * insert.c
 *	  Inserting into the head, and splitting its pages.
 *
 * An insert locks only its leaf.  If it can't add the row there, it lets go,
 * takes one step that needs the parent too (a split, or a wider span), and
 * tries again.
 */
#include "postgres.h"

#include "mvbt/head/page.h"

/* A separator may be larger by this than the row that it is cut from. */
#define SEPARATOR_EXCESS ((int) sizeof(Span))

/*
 * An insert tries again after each split, and when others took the room first.
 * Only keys out of order, which lead the splits elsewhere, can make it so many.
 */
#define MAX_ATTEMPTS 10000

/* A row on its way to a page, with the bytes that a Change will point to */
typedef struct Addition
{
	uint16 counts[2]; /* nrows and nsorted */
	uint16 slots[BLINK_MAX_ROWS + 1];
	PGAlignedBlock packed;
} Addition;

/* A page that is being split, and its halves */
typedef struct Split
{
	BlinkPage page;
	uint16 slots[BLINK_MAX_ROWS];
	int nleft;
	RowSpace separator; /* an inner row: the right half's least key */
	PGAlignedBlock left;
	PGAlignedBlock right;
	PGAlignedBlock entry; /* the parent's row for the left half */
} Split;

static void
init_page(Page image, int level, uint32 owner)
{
	page_init(image, PAGE_BLINK, level, owner);
	((PageHeader) image)->pd_lower = BLINK_SLOT_OFFSET(0);
	((BlinkHeader *) PageGetContents(image))->span = ENDLESS_SPAN;
}

/* Make the image of an empty tree's only page. */
void
blink_init_root(Page image, uint32 owner)
{
	init_page(image, 0, owner);
}

/* Where a row of this size would go.  All rows of a tree are aligned alike. */
static int
next_offset(const BlinkTree *tree, Page page, Size size)
{
	int offset = (int) ((PageHeader) page)->pd_upper - (int) size;

	return tree->leaf_type->has_references ? offset & -MAXIMUM_ALIGNOF : offset;
}

static bool
has_room(const BlinkPage *page, const Row *row)
{
	int nrows = page->header->nrows;

	if (nrows == BLINK_MAX_ROWS ||
		(page->tree->max_rows > 0 && nrows >= page->tree->max_rows))
		return false;
	return next_offset(page->tree, page->page,
					   row_packed_size(page->type, row)) >=
		   (int) BLINK_SLOT_OFFSET(nrows + 1) +
			   (page->level == 0 ? SEPARATOR_EXCESS : 0);
}

/*
 * Put a row on an exclusively locked page that has room, as part of a change.
 * A leaf's goes in the unsorted tail, which is sorted in first if it is full.
 */
static void
add_row(Change *change, const BlinkPage *page, const Row *row, Addition *add)
{
	const BlinkHeader *header = page->header;
	Size size = row_pack(page->type, row, add->packed.data);
	int offset = next_offset(page->tree, page->page, size);
	int nrows = header->nrows;
	int first = nrows; /* the first slot that changes */
	int at = nrows;

	Assert(buffer_is_locked_exclusively(page->buffer));
	add->counts[0] = nrows + 1;
	add->counts[1] = header->nsorted;
	if (page->level > 0)
	{
		first = at = blink_count_not_above(page, row);
		memcpy(&add->slots[at + 1], &header->slots[at],
			   (nrows - at) * sizeof(uint16));
		add->counts[1] = nrows + 1;
	}
	else if (nrows - header->nsorted == BLINK_MAX_TAIL)
	{
		blink_sort_slots(page, add->slots);
		for (first = 0; first < nrows; first++)
			if (add->slots[first] != header->slots[first])
				break;
		add->counts[1] = nrows;
	}
	add->slots[at] = offset;

	change_bytes(change, page->buffer, offset, add->packed.data, size);
	change_bytes(change, page->buffer, BLINK_SLOT_OFFSET(first),
				 &add->slots[first], (nrows + 1 - first) * sizeof(uint16));
	change_bytes(change, page->buffer, PAGE_BODY_START, add->counts,
				 sizeof(add->counts));
	change_bounds(change, page->buffer, BLINK_SLOT_OFFSET(nrows + 1), offset);
}

/* Put a row in an image's data area, and return its offset. */
static uint16
place_row(const BlinkTree *tree, Page image, const RowType *type,
		  const Row *row)
{
	PageHeader bounds = (PageHeader) image;
	int offset = next_offset(tree, image, row_packed_size(type, row));

	if (offset < bounds->pd_lower)
		elog(ERROR, "rows do not fit half of a split page");
	row_pack(type, row, image + offset);
	bounds->pd_upper = offset;
	return offset;
}

static void
append_row(const BlinkTree *tree, Page image, const RowType *type,
		   const Row *row)
{
	BlinkHeader *header = (BlinkHeader *) PageGetContents(image);

	((PageHeader) image)->pd_lower = BLINK_SLOT_OFFSET(header->nrows + 1);
	header->slots[header->nrows] = place_row(tree, image, type, row);
	header->nsorted = ++header->nrows;
}

static const Row *
sorted_row(const Split *split, int i, RowSpace *space)
{
	return blink_row_at(&split->page, split->slots[i], space);
}

/*
 * Choose the halves, of equal bytes, and the separator.  If the new row is
 * beyond the whole tree, as rows in time order are, leave the left page nearly
 * full instead.
 */
static void
choose_split(Split *split, const Row *new_row)
{
	const BlinkPage *page = &split->page;
	const RowType *type = page->type;
	int nrows = page->header->nrows;
	Size used = PAGE_BODY_END - ((PageHeader) page->page)->pd_upper;
	Size goal = used / 2;
	Size size = 0;
	RowSpace space;

	require_rule(nrows >= 2, page->tree->store->index,
				 BufferGetBlockNumber(page->buffer),
				 "a page's header must agree with its contents");
	blink_sort_slots(page, split->slots);
	if (page->header->high_key == 0 &&
		row_compare(type, type->nsort, new_row,
					sorted_row(split, nrows - 1, &space)) > 0)
		goal = used - used / 8;

	for (split->nleft = 0; split->nleft < nrows - 1; split->nleft++)
	{
		size += row_packed_size(type, sorted_row(split, split->nleft, &space));
		if (split->nleft > 0 && size > goal)
			break;
	}
	sorted_row(split, split->nleft, &split->separator);
	split->separator.row.nulls &= (UINT64CONST(1) << type->nsort) - 1;
}

static Span
span_of_image(const char *image)
{
	return ((const BlinkHeader *) (image + PAGE_BODY_START))->span;
}

static void
fill_half(const Split *split, Page image, int from, int to, const Row *high_key,
		  BlockNumber right)
{
	const BlinkPage *page = &split->page;
	const BlinkTree *tree = page->tree;
	BlinkHeader *header = (BlinkHeader *) PageGetContents(image);
	RowSpace space;

	init_page(image, page->level, tree->owner);
	page_tag(image)->right = right;
	if (high_key)
		header->high_key = place_row(tree, image, tree->inner_type, high_key);
	for (int i = from; i < to; i++)
	{
		const Row *row = sorted_row(split, i, &space);
		Span span =
			page->level == 0 ? tree->span_of(page->type, row) : ENDLESS_SPAN;

		append_row(tree, image, page->type, row);
		header->span = i == from ? span : span_around(header->span, span);
	}
}

/* Fill in an inner row's fields after its key. */
static void
point_to(const BlinkTree *tree, Row *row, Buffer child, Span span)
{
	Datum *fields = &row->values[tree->inner_type->nsort];

	fields[INNER_CHILD] = Int32GetDatum((int32) BufferGetBlockNumber(child));
	fields[INNER_SPAN_LOW] = Int64GetDatum(span.low);
	fields[INNER_SPAN_HIGH] = Int64GetDatum(span.high);
}

/* Give a child another span in its parent's row, which keeps its size. */
static void
change_span(Change *change, const BlinkPage *parent, int slot, Buffer child,
			Span span, char *packed)
{
	RowSpace space;

	Assert(buffer_is_locked_exclusively(parent->buffer));
	blink_row(parent, slot, parent->type->ncolumns, &space);
	point_to(parent->tree, &space.row, child, span);
	change_bytes(change, parent->buffer, parent->header->slots[slot], packed,
				 row_pack(parent->type, &space.row, packed));
}

/* Add the halves to a change, and return the new right page, locked. */
static Buffer
write_halves(Change *change, Split *split, Buffer left)
{
	const BlinkPage *page = &split->page;
	Buffer right = store_allocate(page->tree->store);
	RowSpace space;

	Assert(buffer_is_locked_exclusively(split->page.buffer));
	Assert(buffer_is_locked_exclusively(left));
	fill_half(split, split->right.data, split->nleft, page->header->nrows,
			  blink_high_key(page, &space), page_tag(page->page)->right);
	point_to(page->tree, &split->separator.row, right,
			 span_of_image(split->right.data));
	fill_half(split, split->left.data, 0, split->nleft, &split->separator.row,
			  BufferGetBlockNumber(right));
	change_page(change, left, split->left.data);
	change_page(change, right, split->right.data);
	return right;
}

/* Move the root's rows to two new pages, and make it their parent. */
static void
split_root(Split *split)
{
	const BlinkTree *tree = split->page.tree;
	Buffer left = store_allocate(tree->store);
	PGAlignedBlock root;
	RowSpace first;
	Change change;
	Buffer right;

	Assert(BufferGetBlockNumber(split->page.buffer) == tree->root);
	change_begin(&change, tree->store->index);
	right = write_halves(&change, split, left);

	first.row.nulls = 0;
	for (int i = 0; i < tree->inner_type->nsort; i++)
		row_set(&first.row, i, 0, true);
	point_to(tree, &first.row, left, span_of_image(split->left.data));
	init_page(root.data, split->page.level + 1, tree->owner);
	append_row(tree, root.data, tree->inner_type, &first.row);
	append_row(tree, root.data, tree->inner_type, &split->separator.row);
	change_page(&change, split->page.buffer, root.data);
	change_commit(&change);
	note_reshaping("head's root split", split->page.level);

	UnlockReleaseBuffer(left);
	UnlockReleaseBuffer(right);
}

/* Split a page whose parent has room for the separator.  Both are locked. */
static void
split_child(Split *split, const BlinkPage *parent, int slot)
{
	Addition *addition = palloc(sizeof(Addition));
	Change change;
	Buffer right;

	change_begin(&change, parent->tree->store->index);
	right = write_halves(&change, split, split->page.buffer);
	change_span(&change, parent, slot, split->page.buffer,
				span_of_image(split->left.data), split->entry.data);
	add_row(&change, parent, &split->separator.row, addition);

	/* The separator points into the old page, but has been packed by now. */
	change_commit(&change);
	note_reshaping("head split", split->page.level);
	UnlockReleaseBuffer(right);
	pfree(addition);
}

static bool
must_split(const BlinkPage *page, const Row *row, int too_many)
{
	return !(page->header->flags & BLINK_FROZEN) &&
		   (page->header->nrows >= too_many || !has_room(page, row));
}

/*
 * Take one step towards room for a row on its page of a level: split that page
 * or, if its parent is full too, a page above.  Others may have done so first.
 * A page with too_many rows counts as full.  No lock is held on entry or exit.
 */
static void
make_room(const BlinkTree *tree, const Row *row, int level, bool was_root,
		  int too_many)
{
	Split *split = palloc(sizeof(Split));
	BlinkPage parent;
	bool climb = false;
	int slot;
	RowSpace separator;

	if (was_root)
	{
		if (!blink_lock(&split->page, tree, tree->root, BLINK_ANY_LEVEL,
						BUFFER_LOCK_EXCLUSIVE))
			return;
		if (split->page.level == level &&
			must_split(&split->page, row, too_many))
		{
			choose_split(split, row);
			split_root(split);
		}
		UnlockReleaseBuffer(split->page.buffer);
		return;
	}

	if (!blink_descend(&parent, tree, row, level + 1, BUFFER_LOCK_EXCLUSIVE))
		return;
	was_root = BufferGetBlockNumber(parent.buffer) == tree->root;
	slot = blink_count_not_above(&parent, row) - 1;
	if (blink_lock_child(&split->page, &parent, slot))
	{
		if (must_split(&split->page, row, too_many))
		{
			choose_split(split, row);
			climb = !has_room(&parent, &split->separator.row);
			if (climb)
				row_copy(tree->inner_type, &separator.row,
						 &split->separator.row, NULL, CurrentMemoryContext);
			else
				split_child(split, &parent, slot);
		}
		UnlockReleaseBuffer(split->page.buffer);
	}
	UnlockReleaseBuffer(parent.buffer);
	pfree(split);

	if (climb)
		make_room(tree, &separator.row, level + 1, was_root, BLINK_MAX_ROWS);
}

/*
 * Rewrite an exclusively locked leaf without the rows that the tree's pruner
 * takes out.  Returns whether those were over an eighth, which spares a split.
 */
static bool
prune_leaf(const BlinkPage *leaf)
{
	const BlinkTree *tree = leaf->tree;
	int nrows = leaf->header->nrows;
	Row *rows = palloc(nrows * row_size(leaf->type));
	uint16 slots[BLINK_MAX_ROWS];
	PGAlignedBlock image;
	BlinkHeader *header = (BlinkHeader *) PageGetContents(image.data);
	RowSpace space;
	const Row *high_key;
	int nkept;

	Assert(leaf->level == 0 && buffer_is_locked_exclusively(leaf->buffer));
	blink_sort_slots(leaf, slots);
	for (int i = 0; i < nrows; i++)
		memcpy(row_at(leaf->type, rows, i),
			   blink_row_at(leaf, slots[i], &space), row_size(leaf->type));
	nkept = tree->prune(tree->prune_argument, rows, nrows);
	if (nkept == nrows)
	{
		pfree(rows);
		return false;
	}

	init_page(image.data, 0, tree->owner);
	page_tag(image.data)->right = page_tag(leaf->page)->right;
	header->flags = leaf->header->flags;
	header->span = leaf->header->span;
	high_key = blink_high_key(leaf, &space);
	if (high_key)
		header->high_key =
			place_row(tree, image.data, tree->inner_type, high_key);
	for (int i = 0; i < nkept; i++)
		append_row(tree, image.data, leaf->type, row_at(leaf->type, rows, i));
	write_page(tree->store->index, leaf->buffer, image.data);
	pfree(rows);
	return nrows - nkept > nrows / 8;
}

/*
 * Show all leaves to the tree's pruner.  Rows only move right, so none is
 * missed.  The caller must keep others from dropping the tree meanwhile.
 */
void
blink_prune(const BlinkTree *tree)
{
	uint32 nsteps = 0;
	BlinkPage leaf;
	bool intact = blink_descend(&leaf, tree, NULL, 0, BUFFER_LOCK_EXCLUSIVE);

	for (; intact;
		 intact = blink_step_right(&leaf, BUFFER_LOCK_EXCLUSIVE, &nsteps))
	{
		prune_leaf(&leaf);
		if (leaf.header->high_key == 0)
			break;
	}
	require_rule(intact, tree->store->index, tree->root,
				 "a head's pages must have its owner");
	UnlockReleaseBuffer(leaf.buffer);
}

/*
 * Make the span of a row's leaf hold the row's, in the leaf and in its parent.
 * No lock is held on entry or exit.
 */
static void
widen_span(const BlinkTree *tree, const Row *row, Span needed)
{
	BlinkPage parent;
	BlinkPage leaf;
	int slot;

	if (!blink_descend(&parent, tree, row, 1, BUFFER_LOCK_EXCLUSIVE))
		return;
	slot = blink_count_not_above(&parent, row) - 1;
	if (blink_lock_child(&leaf, &parent, slot))
	{
		Span span = leaf.header->span;
		PGAlignedBlock packed;
		Change change;

		span.low = needed.low < span.low ? PG_INT64_MIN : span.low;
		span.high = needed.high > span.high ? PG_INT64_MAX : span.high;
		change_begin(&change, tree->store->index);
		change_span(&change, &parent, slot, leaf.buffer, span, packed.data);
		change_bytes(&change, leaf.buffer,
					 PAGE_BODY_START + offsetof(BlinkHeader, span), &span,
					 sizeof(span));
		change_commit(&change);
		UnlockReleaseBuffer(leaf.buffer);
	}
	UnlockReleaseBuffer(parent.buffer);
}

/*
 * Insert a leaf row, unless its leaf is frozen or the tree is gone.  May leave
 * allocations in the current context.
 */
BlinkInsertion
blink_insert(const BlinkTree *tree, const Row *row)
{
	BlinkInsertion result = BLINK_INSERTED;
	Span span = tree->span_of(tree->leaf_type, row);
	BlinkPage leaf;
	int attempts = 0;

	while (blink_descend(&leaf, tree, row, 0, BUFFER_LOCK_EXCLUSIVE))
	{
		bool frozen = leaf.header->flags & BLINK_FROZEN;
		bool is_root = BufferGetBlockNumber(leaf.buffer) == tree->root;
		bool fits = has_room(&leaf, row);
		bool added;
		int nrows;

		if (!frozen && !fits && tree->prune)
			fits = prune_leaf(&leaf) && has_room(&leaf, row);
		nrows = leaf.header->nrows;
		added = !frozen && fits && span_holds(leaf.header->span, span);

		if (added)
		{
			Addition addition;
			Change change;

			change_begin(&change, tree->store->index);
			add_row(&change, &leaf, row, &addition);
			change_commit(&change);
		}
		UnlockReleaseBuffer(leaf.buffer);
		if (added)
			return result;
		if (frozen)
			break;
		if (fits)
			widen_span(tree, row, span);
		else
		{
			make_room(tree, row, 0, is_root, Max(nrows, 2));
			result = BLINK_INSERTED_WITH_SPLIT;
		}
		require_rule(++attempts < MAX_ATTEMPTS, tree->store->index, tree->root,
					 "a parent's keys must bound those of its children");
	}
	return BLINK_REFUSED;
}
