/*
 * trie.c
 *	  Opening a page, and reading the rows of its trie.
 *
 * The header is checked when the page is opened, and every other offset when
 * it is used, so that a damaged page gives an error and never a stray read.
 */
#include "postgres.h"

#include "kbtree/page/trie.h"

static bool
tier_is_sane(const Trie *trie, int column)
{
	const Tier *tier = &trie->tiers[column];
	const RowColumn *info = &trie->type->columns[column];
	Size end = trie->head->slots;

	if (tier->width > 8 || tier->codes % 2 != 0 ||
		tier->codes + (Size) tier->nnodes * tier->width > end)
		return false;
	if (tier->children != 0)
	{
		if (column >= trie->tree->nkeys || tier->children % 2 != 0 ||
			tier->nnodes == 0 || tier->nnodes > tier[1].nnodes ||
			tier->children + (tier->nnodes + 1) * sizeof(uint16) > end)
			return false;
	}
	else if (column + 1 < trie->type->ncolumns &&
			 tier->nnodes != tier[1].nnodes)
		return false;
	if (!(tier->flags & TIER_DICTIONARY))
		return info->by_value;
	return tier->dictionary.start % (info->length < 0 ? 2 : MAXIMUM_ALIGNOF) ==
			   0 &&
		   tier->dictionary.count <= tier->nnodes &&
		   tier->dictionary.start +
				   tier->dictionary.count * dictionary_stride(info) <=
			   end;
}

/*
 * Check a page's header and fill in *trie, which points into the page and is
 * good for as long as that doesn't change.  Raises index_corrupted unless it is
 * a live page of the tree.
 */
void
trie_open(Trie *trie, const KbTree *tree, const char *page, BlockNumber block)
{
	const PageTag *tag = page_tag((Page) page);
	Size lower = ((const PageHeaderData *) page)->pd_lower;

	trie->tree = tree;
	trie->page = page;
	trie->block = block;
	trie_require(trie,
				 page_is_ours((Page) page) && tag->kind == KB_PAGE_TRIE &&
					 tag->owner == STORE_FIRST_OWNER,
				 "a link must lead to a page of the tree");
	trie->level = tag->level;
	trie->right = tag->right;
	trie->type = tag->level == 0 ? tree->leaf : tree->directory;
	trie->head = trie_head((Page) page);
	trie->tiers = (const Tier *) (page + TRIE_TIERS_START);
	trie->nrows = trie->tiers[tree->nkeys].nnodes - trie_has_high_key(trie);
	trie->ntail = ((int) lower - trie->head->slots) / (int) sizeof(TailSlot);

	trie_require(trie,
				 trie->head->slots <= lower && trie->head->slots % 2 == 0 &&
					 trie->ntail <= (tag->level == 0 ? KB_MAX_TAIL : 0) &&
					 trie->nrows >= (tag->level > 0) &&
					 trie->nrows <= KB_MAX_ROWS,
				 "a page's counts must be within their limits");
	trie_require(
		trie,
		trie->head->kills == 0 ||
			(trie->head->kills >= ((const PageHeaderData *) page)->pd_upper &&
			 trie->head->kills + kill_bits_size(trie) <= PAGE_BODY_END),
		"the bits of killed entries must lie within their page");
	for (int i = 0; i < trie->type->ncolumns; i++)
		trie_require(trie, tier_is_sane(trie, i),
					 "a tier must lie within its page");
}

/* Open a palloc'd copy of a page, which outlasts the original's lock. */
void
trie_open_copy(Trie *copy, const Trie *original)
{
	trie_open(copy, original->tree,
			  memcpy(palloc(BLCKSZ), original->page, BLCKSZ), original->block);
}

/* An entry of a tier's dictionary.  The tier must have one. */
Datum
trie_dictionary_value(const Trie *trie, int column, uint64 entry)
{
	const Tier *tier = &trie->tiers[column];
	const RowColumn *info = &trie->type->columns[column];
	const char *start = trie->page + tier->dictionary.start;
	const char *limit = trie->page + trie->head->slots;
	const char *value;

	Assert(tier->flags & TIER_DICTIONARY);
	trie_require(trie, entry < tier->dictionary.count,
				 "a code must be in its dictionary");
	if (info->by_value)
		return ((const Datum *) start)[entry];
	if (info->length > 0)
		return PointerGetDatum(start + entry * dictionary_stride(info));

	value =
		trie->page + Min(((const uint16 *) start)[entry], trie->head->slots);
	trie_require(trie, value_fits(info, value, limit),
				 "a value must lie within its page");
	return PointerGetDatum(value);
}

/* The node of this tier above one of the next; the tier must list children. */
int
trie_find_parent(const Trie *trie, int column, int child)
{
	const Tier *tier = &trie->tiers[column];
	const uint16 *first = (const uint16 *) (trie->page + tier->children);
	int low = 0;

	Assert(tier->children != 0);
	for (int count = tier->nnodes; count > 1; count -= count / 2)
		low += first[low + count / 2] <= child ? count / 2 : 0;
	return low;
}

/*
 * The number of the first row under a node.  For nnodes it is the number of
 * rows, the high key included.
 */
int
trie_first_row(const Trie *trie, int column, int node)
{
	for (; column < trie->tree->nkeys; column++)
		node = trie_child(trie, column, node);
	return node;
}

/*
 * Read a row of the trie, or the high key.  Returns its length: how many of its
 * key columns and TID come before the first low mark.  Low marks read as nulls.
 */
int
trie_row(const Trie *trie, int number, Row *row)
{
	int length = trie->type->nsort;
	int node = number;

	row->nulls = 0;
	for (int i = trie->type->ncolumns - 1; i >= 0; i--)
	{
		Mark mark;

		node = trie_parent(trie, i, node, -1);
		mark = trie_node(trie, i, node, &row->values[i]);
		row->nulls |= (uint64) (mark != MARK_VALUE) << i;
		if (mark == MARK_LOW)
			length = Min(length, i);
	}
	return length;
}

/*
 * The child that a row of a directory page leads to.  A number that is out of
 * range counts as damage.
 */
BlockNumber
trie_downlink(const Trie *trie, int number)
{
	Datum child = 0;

	if (number >= 0 && number < trie->nrows)
		trie_node(trie, trie->tree->nkeys + 1, number, &child);
	trie_require(trie, child > STORE_FIRST_BLOCK && child <= MaxBlockNumber,
				 "the directory must have a child for every key");
	return (BlockNumber) child;
}
