/*
 * split.c
 *	  Rewriting a page, splitting it if it overflows, and giving the new page a
 *	  downlink.
 *
 * A split takes two WAL records.  The first links the new page to the right of
 * the old one and flags the old one HEAD_SPLIT_PENDING.  The second,
 * lift_key's, gives the new page its downlink and clears the flag.  Between
 * them the tree is valid, only slower, so after a crash the next writer to
 * release the flagged page does the rest.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "storage/predicate.h"

#include "kbtree/tree/tree.h"

/* A leaf with less room than this for a tail would be rewritten too often. */
#define TAIL_RESERVE (BLCKSZ / 16)

/* A page's links, for the image that is to replace it. */
PageLinks
kb_links(const Trie *trie)
{
	return (PageLinks){trie->head->left, trie->right,
					   (trie->head->flags & HEAD_SPLIT_PENDING) != 0};
}

/* Make the image of a builder's rows, unless they are too many for a page. */
bool
kb_encode_if_fits(PageBuilder *builder, PageLinks links, int max_entries,
				  Page image)
{
	page_builder_prepare(builder);
	if (!page_builder_fits(builder, 0, max_entries, TRIE_MAX_SIZE))
		return false;
	page_builder_encode(builder, 0, page_builder_entries(builder), links,
						image);
	return true;
}

/*
 * Commit a change.  If there is a child, the same record ends its split, and
 * the child is released.
 */
static void
commit_with_child(Change *change, Buffer child)
{
	uint16 flags;

	if (BufferIsValid(child))
	{
		flags = trie_head(BufferGetPage(child))->flags & ~HEAD_SPLIT_PENDING;
		change_bytes(change, child, HEAD_OFFSET(flags), &flags, sizeof(flags));
	}
	change_commit(change);
	if (BufferIsValid(child))
		UnlockReleaseBuffer(child);
}

/*
 * Put a split page's high key into its parent, as the separator of the new
 * sibling.  The values in it whose suffixes now lie on both pages are thereby
 * lifted above them; the parent's trie stores each once, however many pages
 * it comes to span.  Releases the page.
 */
static void
lift_key(const KbTree *tree, Buffer buffer)
{
	Trie child;
	Trie parent;
	RowSpace separator;
	Probe probe;
	Buffer parent_buffer;
	PageBuilder *builder;
	int position;

	Assert(buffer_is_locked_exclusively(buffer));
	check_stack_depth();
	kb_open(&child, tree, buffer);
	trie_require(&child,
				 trie_has_high_key(&child) && child.block != KB_ROOT_BLOCK,
				 "a page that is being split must have a sibling");
	probe_from_row(&probe, &separator.row,
				   trie_row(&child, child.nrows, &separator.row), PROBE_AT);
	parent_buffer = kb_descend(tree, &probe, child.level + 1,
							   BUFFER_LOCK_EXCLUSIVE, &parent, &position);
	trie_require(&parent,
				 parent.level == child.level + 1 &&
					 trie_downlink(&parent, position - 1) != child.right,
				 "a page must have one downlink");

	builder = page_builder_from_page(&parent);
	page_builder_insert_downlink(builder, position, &separator.row,
								 probe.length, child.right);
	kb_rewrite(tree, parent_buffer, builder, buffer,
			   !trie_has_high_key(&parent) && position == parent.nrows);
}

/*
 * Release an exclusively locked page.  If its split is pending, finish that
 * first, which locks pages of higher levels and allocates in the current
 * context.
 */
void
kb_release(const KbTree *tree, Buffer buffer)
{
	Assert(buffer_is_locked_exclusively(buffer));
	if (trie_head(BufferGetPage(buffer))->flags & HEAD_SPLIT_PENDING)
		lift_key(tree, buffer);
	else
		UnlockReleaseBuffer(buffer);
}

/*
 * Move the root's rows to a new only child.  Releases the root, and returns the
 * child exclusively locked.
 */
static Buffer
grow_root(const KbTree *tree, Buffer root)
{
	Buffer child = store_allocate(&tree->store);
	PageBuilder *builder =
		page_builder_create(tree, page_tag(BufferGetPage(root))->level + 1, 1);
	PGAlignedBlock moved;
	PGAlignedBlock image;
	Change change;

	Assert(buffer_is_locked_exclusively(root));
	Assert(BufferGetBlockNumber(root) == KB_ROOT_BLOCK);
	page_builder_insert_downlink(builder, 0, NULL, 0,
								 BufferGetBlockNumber(child));
	page_builder_prepare(builder);
	page_builder_encode(builder, 0, 1, ROOT_LINKS, image.data);
	PredicateLockPageSplit(tree->store.index, KB_ROOT_BLOCK,
						   BufferGetBlockNumber(child));

	change_begin(&change, tree->store.index);
	change_page(&change, child,
				memcpy(moved.data, BufferGetPage(root), BLCKSZ));
	change_page(&change, root, image.data);
	change_commit(&change);
	note_reshaping("root grows", builder->level - 1);
	UnlockReleaseBuffer(root);
	return child;
}

static Size
largest_trie(const PageBuilder *builder)
{
	return TRIE_MAX_SIZE - (builder->level == 0 ? TAIL_RESERVE : 0);
}

/*
 * Where the pieces begin, and after them the end; returns how many there are.
 * Two nearly always do, but one row can widen the codes of all the others.
 */
static int
choose_split_points(PageBuilder *builder, bool appending, int *starts)
{
	int nentries = page_builder_entries(builder);
	int most = kb_page_rows(builder->tree);
	Size size = largest_trie(builder);
	int npieces = 1;

	starts[0] = 0;
	if (appending)
		starts[1] =
			page_builder_split_point(builder, 0, Min(most, nentries - 1),
									 Min(size, kb_fill_size(builder->tree)));
	else
		starts[1] = page_builder_split_point(
			builder, 0, Min(most, nentries / 2 + nentries / 64), size);
	for (; starts[npieces] < nentries; npieces++)
		starts[npieces + 1] =
			page_builder_split_point(builder, starts[npieces], most, size);
	return npieces;
}

/*
 * Write a builder's pieces to the old page and new ones to its right, and note
 * their blocks.  One record has room for the first two.  Any others go ahead of
 * it, unreachable until then.  The old page stays locked; the child, if any, is
 * released.
 */
static void
split_page(PageBuilder *builder, Buffer buffer, PageLinks outer, Buffer child,
		   const int *starts, int npieces, BlockNumber *blocks)
{
	const Store *store = &builder->tree->store;
	Buffer fresh = store_allocate(store);
	Buffer neighbour = InvalidBuffer;
	PageLinks links = outer;
	PGAlignedBlock images[2];
	Change change;
	Trie trie;

	Assert(buffer_is_locked_exclusively(buffer));
	Assert(npieces >= 2 && BufferGetBlockNumber(buffer) != KB_ROOT_BLOCK);
	for (int i = npieces - 1; i > 0; i--)
	{
		Buffer before = i > 1 ? store_allocate(store) : buffer;

		blocks[i] = BufferGetBlockNumber(fresh);
		PredicateLockPageSplit(store->index, BufferGetBlockNumber(buffer),
							   blocks[i]);
		links.left = BufferGetBlockNumber(before);
		page_builder_encode(builder, starts[i], starts[i + 1], links,
							images[1].data);
		links = (PageLinks){outer.left, blocks[i], true};
		if (i == 1)
			break;
		write_page(store->index, fresh, images[1].data);
		UnlockReleaseBuffer(fresh);
		fresh = before;
	}
	page_builder_encode(builder, 0, starts[1], links, images[0].data);

	change_begin(&change, store->index);
	change_page(&change, buffer, images[0].data);
	change_page(&change, fresh, images[1].data);
	if (outer.right != InvalidBlockNumber)
	{
		neighbour = kb_lock_sibling(builder->tree, buffer, &trie);
		change_bytes(&change, neighbour, HEAD_OFFSET(left),
					 &blocks[npieces - 1], sizeof(BlockNumber));
	}
	commit_with_child(&change, child);
	if (BufferIsValid(neighbour))
		UnlockReleaseBuffer(neighbour);
	UnlockReleaseBuffer(fresh);
}

/*
 * Replace the rows of an exclusively locked page by a builder's, splitting it
 * and its ancestors as need be, and release it.  Allocates in the current
 * context.
 *
 * If the builder has the downlink that a child's split was waiting for, pass
 * the child, locked likewise; it is released too.  Appending means that more
 * rows are likely to come at the very end, so that a split should leave the
 * left page full.
 */
void
kb_rewrite(const KbTree *tree, Buffer buffer, PageBuilder *builder,
		   Buffer child, bool appending)
{
	int nentries = page_builder_entries(builder);
	int *starts = palloc((nentries + 2) * sizeof(int));
	BlockNumber *blocks = palloc((nentries + 1) * sizeof(BlockNumber));
	PageLinks links;
	Trie trie;
	int npieces;

	Assert(buffer_is_locked_exclusively(buffer));
	Assert(!BufferIsValid(child) || buffer_is_locked_exclusively(child));
	kb_open(&trie, tree, buffer);
	links = kb_links(&trie);
	page_builder_prepare(builder);
	if (page_builder_fits(builder, 0, kb_page_rows(tree),
						  largest_trie(builder)))
	{
		PGAlignedBlock image;
		Change change;

		page_builder_encode(builder, 0, nentries, links, image.data);
		change_begin(&change, tree->store.index);
		change_page(&change, buffer, image.data);
		commit_with_child(&change, child);
		kb_release(tree, buffer);
		return;
	}

	npieces = choose_split_points(builder, appending, starts);
	if (trie.block == KB_ROOT_BLOCK)
		buffer = grow_root(tree, buffer);
	split_page(builder, buffer, links, child, starts, npieces, blocks);
	note_reshaping(appending ? "split at the end" : "split", trie.level);
	kb_release(tree, buffer);

	/* The new pages are flagged too, the last only if the old one was. */
	for (int i = 1; i < npieces - !links.split_pending; i++)
	{
		buffer =
			kb_lock_live(tree, blocks[i], BUFFER_LOCK_EXCLUSIVE, NULL, &trie);
		if (BufferIsValid(buffer))
			kb_release(tree, buffer);
	}
}
