/*
 * load.c
 *	  The bulk load.
 *
 * Each level gathers several pages' worth of rows in a builder, so that a value
 * is sorted into a dictionary once for all of them.  Every cut sends its
 * separator to the level above, as a split would.
 *
 * A worker's loader only makes images of leaves.  The leader's puts them in the
 * file, after its own.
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
struct Loader
{
	PageBuilder *builder;
	MemoryContext context; /* holds the builder */
	BlockNumber left;	   /* the page that was written last */
	BlockNumber block;	   /* the one to write next */
	Loader *parent;
	LeafSink sink; /* if set, it gets the leaves in place of the file */
	void *argument;
};

static Loader *
begin_level(const KbTree *tree, int level, MemoryContext home)
{
	Loader *loader = MemoryContextAllocZero(home, sizeof(Loader));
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

/* The tree must be empty. */
Loader *
loader_begin(const KbTree *tree)
{
	return begin_level(tree, 0, CurrentMemoryContext);
}

/* Pass the leaves on, for loader_add_leaf, and write nothing. */
void
loader_divert(Loader *loader, LeafSink sink, void *argument)
{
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

static void add_downlink(Loader *loader, const Row *separator, int length,
						 BlockNumber child);

/*
 * Write a level's next page.  The level that ends up with a single page is the
 * root.  Not logged: loader_finish logs the whole file.
 */
static void
write_image(Loader *loader, Page image)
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

/* Until it is written, a page's right link only says whether another follows.
 */
static void
write_piece(Loader *loader, int from, int to)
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
carry_over(Loader *loader, int from)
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
 * Write the builder's rows before an end, which is that of the builder or one
 * less. In the first case the last page's worth stays, since more may come.
 */
static void
write_pages(Loader *loader, int end)
{
	MemoryContext old = MemoryContextSwitchTo(loader->context);
	PageBuilder *builder = loader->builder;
	const KbTree *tree = builder->tree;
	Size size =
		builder->level == 0 ? kb_fill_size(tree) : TRIE_MAX_SIZE * 3 / 4;
	int from = 0;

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
write_if_full(Loader *loader)
{
	if (loader->builder->nrows == BUFFERED_ROWS ||
		loader->builder->value_bytes > BUFFERED_VALUE_BYTES)
		write_pages(loader, loader->builder->nrows);
}

static void
add_downlink(Loader *loader, const Row *separator, int length,
			 BlockNumber child)
{
	MemoryContext old = MemoryContextSwitchTo(loader->context);

	page_builder_insert_downlink(loader->builder, loader->builder->nrows,
								 separator, length, child);
	MemoryContextSwitchTo(old);
	write_if_full(loader);
}

void
loader_add(Loader *loader, const Row *row)
{
	MemoryContext old = MemoryContextSwitchTo(loader->context);

	page_builder_insert(loader->builder, loader->builder->nrows, row,
						loader->builder->type->nsort);
	MemoryContextSwitchTo(old);
	write_if_full(loader);
}

/*
 * Go on with a leaf from another loader.  Its last is taken as rows, since it
 * has no high key.  The first row of its first gives ours one.
 */
void
loader_add_leaf(Loader *loader, Page image)
{
	RowSpace space;
	Trie trie;

	trie_open(&trie, loader->builder->tree, image, InvalidBlockNumber);
	if (!trie_has_high_key(&trie))
	{
		for (Place place = {0}; trie_read_next(&trie, &place, &space.row);)
			loader_add(loader, &space.row);
		return;
	}
	if (loader->builder->nrows > 0)
	{
		trie_row(&trie, 0, &space.row);
		loader_add(loader, &space.row);
		write_pages(loader, loader->builder->nrows - 1);
	}
	write_image(loader, image);
}

void
loader_finish(Loader *leaves)
{
	Relation index = leaves->builder->tree->store.index;

	for (Loader *loader = leaves; loader != NULL; loader = loader->parent)
	{
		write_pages(loader, loader->builder->nrows);
		page_builder_prepare(loader->builder);
		write_piece(loader, 0, loader->builder->nrows);
	}
	if (leaves->sink == NULL && RelationNeedsWAL(index))
		log_newpage_range(index, MAIN_FORKNUM, KB_ROOT_BLOCK,
						  RelationGetNumberOfBlocks(index), true);
}
