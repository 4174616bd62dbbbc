/*
 * trie.h
 *	  Reading the trie of a page.  ../format.h says what a trie is.
 *
 * Values that are passed by reference point into the page.
 */
#ifndef MVBT_KBTREE_PAGE_TRIE_H
#define MVBT_KBTREE_PAGE_TRIE_H

#include "kbtree/index.h"

/* An open page: one whose header trie_open has checked */
typedef struct Trie
{
	const KbTree *tree;
	const RowType *type;
	const char *page;
	const TrieHead *head;
	const Tier *tiers;
	BlockNumber block;
	BlockNumber right;
	int level;
	int nrows; /* if there is a right sibling, row nrows is the high key */
	int ntail; /* rows in the tail */
} Trie;

/* Nodes of one tier, or entries of a dictionary: from <= i < to */
typedef struct Range
{
	uint16 from;
	uint16 to;
} Range;

/* Raise index_corrupted for this page, naming the rule, unless it holds. */
#define trie_require(trie, holds, rule)                                        \
	require_rule(holds, (trie)->tree->store.index, (trie)->block, rule)

extern void trie_open(Trie *trie, const KbTree *tree, const char *page,
					  BlockNumber block);
extern void trie_open_copy(Trie *copy, const Trie *original);
extern int trie_first_row(const Trie *trie, int column, int node);
extern int trie_row(const Trie *trie, int number, Row *row);
extern BlockNumber trie_downlink(const Trie *trie, int number);
extern Datum trie_dictionary_value(const Trie *trie, int column, uint64 entry);
extern int trie_find_parent(const Trie *trie, int column, int child);

static inline bool
trie_has_high_key(const Trie *trie)
{
	return trie->right != InvalidBlockNumber;
}

/*
 * A node's code.  Reads eight bytes whatever the width; the page's tag makes
 * room for that.
 */
static inline uint64
trie_code(const Trie *trie, const Tier *tier, int node)
{
	return unpack_code(trie->page + tier->codes, 8 * tier->width, node);
}

/* What a node stands for.  *value is 0 unless that is a value. */
static inline Mark
trie_node(const Trie *trie, int column, int node, Datum *value)
{
	const Tier *tier = &trie->tiers[column];
	uint64 code = trie_code(trie, tier, node);
	Mark mark = tier_mark(tier, code);

	code -= tier_first_value_code(tier);
	if (mark != MARK_VALUE)
		*value = 0;
	else if (tier->flags & TIER_DICTIONARY)
		*value = trie_dictionary_value(trie, column, code);
	else if (trie->type->columns[column].descending)
		*value = (uint64) tier->base - code;
	else
		*value = (uint64) tier->base + code;
	return mark;
}

/* The same for a node or, if of_dictionary, an entry of the dictionary */
static inline Mark
trie_entry(const Trie *trie, int column, int entry, bool of_dictionary,
		   Datum *value)
{
	if (!of_dictionary)
		return trie_node(trie, column, entry, value);
	*value = trie_dictionary_value(trie, column, entry);
	return MARK_VALUE;
}

/* A row's TID, as tid_to_datum gives it */
static inline Datum
trie_tid(const Trie *trie, int row)
{
	const Tier *tier = &trie->tiers[trie->tree->nkeys];

	return (uint64) tier->base + trie_code(trie, tier, row) -
		   tier_first_value_code(tier);
}

/* The first child of a node, or for nnodes the end of the next tier */
static inline int
trie_child(const Trie *trie, int column, int node)
{
	const Tier *tier = &trie->tiers[column];
	int child;

	if (tier->children == 0)
		return node;
	child = ((const uint16 *) (trie->page + tier->children))[node];
	trie_require(trie, child <= tier[1].nnodes,
				 "a node's children must be in the next tier");
	return child;
}

static inline Range
trie_children(const Trie *trie, int column, Range nodes)
{
	return (Range){trie_child(trie, column, nodes.from),
				   trie_child(trie, column, nodes.to)};
}

/*
 * The node of this tier above one of the next.  A caller that reads rows in
 * order passes its last result as the hint, which saves a search; others pass
 * -1.
 */
static inline int
trie_parent(const Trie *trie, int column, int child, int hint)
{
	const Tier *tier = &trie->tiers[column];
	const uint16 *first = (const uint16 *) (trie->page + tier->children);

	if (tier->children == 0)
		return child;
	if (hint >= 0 && first[hint] <= child)
	{
		hint += child >= first[hint + 1];
		if (hint < tier->nnodes && child < first[hint + 1])
			return hint;
	}
	return trie_find_parent(trie, column, child);
}

/*
 * The size of a leaf's bitmap of killed entries: a bit for each row of the
 * trie, then for each slot that the tail may come to have.
 */
static inline Size
kill_bits_size(const Trie *trie)
{
	return MAXALIGN((trie->nrows + KB_MAX_TAIL) / 8 + 1);
}

/*
 * The reverse of tid_to_datum.  An impossible TID is blamed on the given page.
 */
static inline ItemPointerData
tid_from_datum(const KbTree *tree, BlockNumber page, Datum value)
{
	return page_make_tid(tree->store.index, page, value >> 16,
						 value & PG_UINT16_MAX);
}

#endif /* MVBT_KBTREE_PAGE_TRIE_H */
