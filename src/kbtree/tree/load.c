/*
 * load.c
 *	  Building a tree from the bottom up, out of rows that come in order.
 *
 * Each level gathers several pages' worth of rows in a page builder, so that a
 * value is sorted into a dictionary once for all of them.  Each page that is
 * written sends its high key to the level above, as a split would.
 *
 * In a parallel build a worker's loader only makes images of leaves.  The
 * leader's puts them in the file, after its own.  No one else reads the index
 * meanwhile.
 */
#include "postgres.h"

#include "access/xloginsert.h"
#include "miscadmin.h"
#include "utils/memutils.h"

#include "core/compat.h"
#include "kbtree/tree/tree.h"

#define BUFFERED_ROWS (4 * KB_MAX_ROWS)
#define BUFFERED_VALUE_BYTES (64 * BLCKSZ)

/* One level of the tree */
struct KbLoader
{
	PageBuilder *builder;
	MemoryContext context; /* holds the builder */
	BlockNumber left;	   /* the page that was written last */
	BlockNumber block;	   /* the one to write next */
	KbLoader *parent;
	LeafSink sink; /* if set, it gets the leaves in place of the file */
	void *argument;
};

static KbLoader *
begin_level(const KbTree *tree, int level, MemoryContext home)
{
	KbLoader *loader = MemoryContextAllocZero(home, sizeof(KbLoader));
	MemoryContext old;

	loader->context =
		AllocSetContextCreate(home, "kbtree load", ALLOCSET_DEFAULT_SIZES);
	loader->left = InvalidBlockNumber;
	loader->block = KB_ROOT_BLOCK;
	old = MemoryContextSwitchTo(loader->context);
	loader->builder = page_builder_create(tree, level, BUFFERED_ROWS);
	MemoryContextSwitchTo(old);
	return loader;
}

/* Start a load, in the current memory context.  The tree must be empty. */
KbLoader *
kb_loader_begin(const KbTree *tree)
{
	return begin_level(tree, 0, CurrentMemoryContext);
}

/*
 * Make a new loader hand its leaves to a function, and write nothing.  They are
 * for another loader's kb_loader_add_leaf.
 */
void
kb_loader_divert(KbLoader *loader, LeafSink sink, void *argument)
{
	Assert(loader->builder->nrows == 0);
	loader->sink = sink;
	loader->argument = argument;
}

static BlockNumber
reserve_block(const KbTree *tree)
{
	Buffer buffer = compat_extend(tree->store.index, MAIN_FORKNUM);
	BlockNumber block = BufferGetBlockNumber(buffer);

	UnlockReleaseBuffer(buffer);
	return block;
}

static void add_downlink(KbLoader *loader, const Row *separator, int length,
						 BlockNumber child);

/*
 * Write a level's next page.  The level that ends up with a single page is the
 * root.  Not logged: kb_loader_finish logs the whole file.
 */
static void
write_image(KbLoader *loader, Page image)
{
	const KbTree *tree = loader->builder->tree;
	RowSpace separator;
	Buffer buffer;
	Trie trie;

	if (loader->sink)
	{
		loader->sink(loader->argument, image);
		return;
	}
	trie_open(&trie, tree, image, loader->block);
	if (trie_has_high_key(&trie) && loader->parent == NULL)
	{
		loader->parent = begin_level(tree, trie.level + 1,
									 MemoryContextGetParent(loader->context));
		loader->block = reserve_block(tree);
		add_downlink(loader->parent, NULL, 0, loader->block);
	}
	trie_head(image)->left = loader->left;
	if (trie_has_high_key(&trie))
		page_tag(image)->right = reserve_block(tree);

	buffer = page_lock(tree->store.index, loader->block, BUFFER_LOCK_EXCLUSIVE);
	memcpy(BufferGetPage(buffer), image, BLCKSZ);
	MarkBufferDirty(buffer);
	UnlockReleaseBuffer(buffer);
	loader->left = loader->block;
	loader->block = page_tag(image)->right;
	if (trie_has_high_key(&trie))
		add_downlink(loader->parent, &separator.row,
					 trie_row(&trie, trie.nrows, &separator.row),
					 loader->block);
}

/*
 * Encode and write one page.  Its right link only says whether another follows,
 * until write_image sets it.
 */
static void
write_piece(KbLoader *loader, int from, int to)
{
	PageLinks links = {.right = to < loader->builder->nrows
									? KB_ROOT_BLOCK
									: InvalidBlockNumber};
	PGAlignedBlock image;

	page_builder_encode(loader->builder, from, to, links, image.data);
	write_image(loader, image.data);
}

/* Start a new builder with the rows that no page has taken. */
static void
carry_over(KbLoader *loader, int from)
{
	PageBuilder *old = loader->builder;
	MemoryContext spent = loader->context;

	loader->context = AllocSetContextCreate(
		MemoryContextGetParent(spent), "kbtree load", ALLOCSET_DEFAULT_SIZES);
	MemoryContextSwitchTo(loader->context);
	loader->builder = page_builder_create(old->tree, old->level, BUFFERED_ROWS);
	loader->builder->last_fit = old->last_fit;
	for (int i = from; i < old->nrows; i++)
	{
		RowSpace space;

		page_builder_insert(loader->builder, i - from, &space.row,
							page_builder_row(old, i, &space.row));
	}
	MemoryContextDelete(spent);
}

/*
 * Write pages of the builder's rows before an end.  If that is all the rows,
 * the last page's worth stays, since more may come.  Otherwise it is all but
 * the last row, which serves as the high key and is then dropped.
 */
static void
write_pages(KbLoader *loader, int end)
{
	MemoryContext old = MemoryContextSwitchTo(loader->context);
	PageBuilder *builder = loader->builder;
	const KbTree *tree = builder->tree;
	Size size =
		builder->level == 0 ? kb_fill_size(tree) : TRIE_MAX_SIZE * 3 / 4;
	int from = 0;

	Assert(end == builder->nrows || end == builder->nrows - 1);
	page_builder_prepare(builder);
	while (from < end)
	{
		int to = page_builder_split_point(
			builder, from, Min(kb_page_rows(tree), end - from), size);

		to = Min(to, end);
		if (to == builder->nrows)
			break;
		write_piece(loader, from, to);
		from = to;
	}
	carry_over(loader, end < builder->nrows ? builder->nrows : from);
	MemoryContextSwitchTo(old);
}

static void
write_if_full(KbLoader *loader)
{
	if (loader->builder->nrows == BUFFERED_ROWS ||
		loader->builder->value_bytes > BUFFERED_VALUE_BYTES)
		write_pages(loader, loader->builder->nrows);
}

static void
add_downlink(KbLoader *loader, const Row *separator, int length,
			 BlockNumber child)
{
	MemoryContext old = MemoryContextSwitchTo(loader->context);

	page_builder_insert_downlink(loader->builder, loader->builder->nrows,
								 separator, length, child);
	MemoryContextSwitchTo(old);
	write_if_full(loader);
}

/* Add a copy of a leaf's row, which must sort after all those added so far. */
void
kb_loader_add(KbLoader *loader, const Row *row)
{
	MemoryContext old = MemoryContextSwitchTo(loader->context);

	page_builder_insert(loader->builder, loader->builder->nrows, row,
						loader->builder->type->nsort);
	MemoryContextSwitchTo(old);
	write_if_full(loader);
}

/*
 * Add a leaf from a diverted loader, whose rows must sort after ours.  Rows of
 * ours that are waiting are written first, with the leaf's first row for their
 * high key.  That loader's last leaf has no high key, so it is taken as rows.
 * Changes the image's links.
 */
void
kb_loader_add_leaf(KbLoader *loader, Page image)
{
	RowSpace space;
	Trie trie;

	Assert(loader->sink == NULL);
	trie_open(&trie, loader->builder->tree, image, InvalidBlockNumber);
	if (!trie_has_high_key(&trie))
	{
		for (Place place = {0}; trie_read_next(&trie, &place, &space.row);)
			kb_loader_add(loader, &space.row);
		return;
	}
	if (loader->builder->nrows > 0)
	{
		trie_row(&trie, 0, &space.row);
		kb_loader_add(loader, &space.row);
		write_pages(loader, loader->builder->nrows - 1);
	}
	write_image(loader, image);
}

/*
 * Write the last page of every level, and log the whole tree to WAL.  A
 * diverted loader only hands on its last leaves.
 */
void
kb_loader_finish(KbLoader *leaves)
{
	Relation index = leaves->builder->tree->store.index;

	for (KbLoader *loader = leaves; loader != NULL; loader = loader->parent)
	{
		write_pages(loader, loader->builder->nrows);
		page_builder_prepare(loader->builder);
		write_piece(loader, 0, loader->builder->nrows);
	}
	if (leaves->sink == NULL && RelationNeedsWAL(index))
		log_newpage_range(index, MAIN_FORKNUM, KB_ROOT_BLOCK,
						  RelationGetNumberOfBlocks(index), true);
}
