/*
 * load.c
 *	  The bulk load.
 *
 * Each level gathers several pages' worth of rows in a draft, so that a value
 * is sorted into a dictionary once for all of them.  Every cut sends its
 * separator to the level above, as a split would.
 */
#include "postgres.h"

#include "access/xloginsert.h"
#include "miscadmin.h"
#include "utils/memutils.h"

#include "kbtree/load.h"

#define DRAFT_ROWS (4 * KB_MAX_ROWS)
#define DRAFT_VALUE_BYTES (64 * BLCKSZ)

/* One level of the tree */
struct Loader
{
	Draft *draft;
	MemoryContext context; /* holds the draft */
	BlockNumber left;	   /* the page that was written last */
	BlockNumber block;	   /* the one to write next, once there is a parent */
	Loader *parent;
};

static Loader *
begin_level(const KbTree *tree, int level, MemoryContext home)
{
	Loader *loader = MemoryContextAllocZero(home, sizeof(Loader));
	MemoryContext old;

	loader->context =
		AllocSetContextCreate(home, "kbtree load", ALLOCSET_DEFAULT_SIZES);
	loader->left = InvalidBlockNumber;
	old = MemoryContextSwitchTo(loader->context);
	loader->draft = draft_create(tree, level, DRAFT_ROWS);
	MemoryContextSwitchTo(old);
	return loader;
}

/* The tree must be empty. */
Loader *
loader_begin(const KbTree *tree)
{
	return begin_level(tree, 0, CurrentMemoryContext);
}

static BlockNumber
reserve_block(const KbTree *tree)
{
	Buffer buffer = compat_extend(tree->store.index, MAIN_FORKNUM);
	BlockNumber block = BufferGetBlockNumber(buffer);

	UnlockReleaseBuffer(buffer);
	return block;
}

/* Not logged: loader_finish logs the whole file. */
static void
write_piece(Loader *loader, int from, int to, BlockNumber right)
{
	Buffer buffer = page_lock(loader->draft->tree->store.index, loader->block,
							  BUFFER_LOCK_EXCLUSIVE);

	draft_encode(loader->draft, from, to,
				 (PageLinks){loader->left, right, false},
				 BufferGetPage(buffer));
	MarkBufferDirty(buffer);
	UnlockReleaseBuffer(buffer);
	loader->left = loader->block;
	loader->block = right;
}

/* Start a new draft with the rows that no page has taken. */
static void
carry_over(Loader *loader, int from)
{
	Draft *old = loader->draft;
	MemoryContext spent = loader->context;

	loader->context = AllocSetContextCreate(
		MemoryContextGetParent(spent), "kbtree load", ALLOCSET_DEFAULT_SIZES);
	MemoryContextSwitchTo(loader->context);
	loader->draft = draft_create(old->tree, old->level, DRAFT_ROWS);
	loader->draft->last_fit = old->last_fit;
	for (int i = from; i < old->nrows; i++)
	{
		RowSpace space;

		draft_insert(loader->draft, i - from, &space.row,
					 draft_row(old, i, &space.row));
	}
	MemoryContextDelete(spent);
}

static void write_full_pages(Loader *loader);

static void
add_downlink(Loader *loader, const Row *separator, int length,
			 BlockNumber child)
{
	MemoryContext old = MemoryContextSwitchTo(loader->context);

	draft_insert_downlink(loader->draft, loader->draft->nrows, separator,
						  length, child);
	MemoryContextSwitchTo(old);
	if (loader->draft->nrows == DRAFT_ROWS ||
		loader->draft->value_bytes > DRAFT_VALUE_BYTES)
		write_full_pages(loader);
}

/* Write all but the last page's worth of a level's rows. */
static void
write_full_pages(Loader *loader)
{
	MemoryContext old = MemoryContextSwitchTo(loader->context);
	Draft *draft = loader->draft;
	const KbTree *tree = draft->tree;
	Size size = draft->level == 0 ? kb_fill_size(tree) : TRIE_MAX_SIZE * 3 / 4;
	int from = 0;
	int to;

	draft_seal(draft);
	while ((to = draft_cut(draft, from, kb_page_rows(tree), size)) <
		   draft->nrows)
	{
		RowSpace separator;
		int length = draft_separator(draft, to, &separator.row);

		if (loader->parent == NULL)
		{
			loader->parent =
				begin_level(tree, draft->level + 1,
							MemoryContextGetParent(loader->context));
			loader->block = reserve_block(tree);
			add_downlink(loader->parent, NULL, 0, loader->block);
		}
		write_piece(loader, from, to, reserve_block(tree));
		add_downlink(loader->parent, &separator.row, length, loader->block);
		from = to;
	}
	carry_over(loader, from);
	MemoryContextSwitchTo(old);
}

void
loader_add(Loader *loader, const Row *row)
{
	MemoryContext old = MemoryContextSwitchTo(loader->context);

	draft_insert(loader->draft, loader->draft->nrows, row,
				 loader->draft->type->nsort);
	MemoryContextSwitchTo(old);
	if (loader->draft->nrows == DRAFT_ROWS ||
		loader->draft->value_bytes > DRAFT_VALUE_BYTES)
		write_full_pages(loader);
}

/* The level that ends up with a single page is the root. */
void
loader_finish(Loader *loader)
{
	Relation index = loader->draft->tree->store.index;

	for (; loader != NULL; loader = loader->parent)
	{
		write_full_pages(loader);
		if (loader->parent == NULL)
			loader->block = KB_ROOT_BLOCK;
		draft_seal(loader->draft);
		write_piece(loader, 0, loader->draft->nrows, InvalidBlockNumber);
	}
	if (RelationNeedsWAL(index))
		log_newpage_range(index, MAIN_FORKNUM, KB_ROOT_BLOCK,
						  RelationGetNumberOfBlocks(index), true);
}
