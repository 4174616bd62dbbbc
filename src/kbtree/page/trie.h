/*
 * trie.h
 *	  The format of a kbtree page, and reading it.
 *
 * A page holds rows in order: key columns, the heap TID, then INCLUDE columns
 * on a leaf or the child's block in the directory.  They are stored as a trie,
 * a tier for each column.  A node is a code for one value, and its children
 * are the nodes of the next tier that follow that value.  From the TID down
 * every row has a node of its own.
 *
 * Nothing declared here takes a lock or does I/O.
 */
#ifndef MVBT_KBTREE_PAGE_TRIE_H
#define MVBT_KBTREE_PAGE_TRIE_H

#include "core/row/row.h"
#include "core/search/search.h"
#include "core/storage/storage.h"

#define KB_PAGE_TRIE PAGE_FIRST_TREE_KIND
#define KB_PAGE_DELETED (PAGE_FIRST_TREE_KIND + 1)

#define KB_MAX_TIERS (INDEX_MAX_KEYS + 2)
#define KB_MAX_ROWS (BLCKSZ / 3) /* in a trie, besides the high key */
#define KB_MAX_TAIL 62

/* What an index's definition implies.  It lasts while the index is open. */
typedef struct KbTree
{
	Store store;
	int nkeys; /* also the tier of the TID */
	RowType *leaf;
	RowType *directory;
	Size max_row_size;
	bool format_checked;
} KbTree;

#define HEAD_SPLIT_PENDING 0x01 /* the right sibling has no downlink yet */
#define HEAD_TWINS 0x02			/* some values are equal but differ in bytes */

typedef struct TrieHead
{
	BlockNumber left;
	uint16 flags;
	uint16 slots;			  /* where the tail's slots begin */
	uint8 order[KB_MAX_TAIL]; /* slot numbers, in the order of their rows */
	uint16 kills;			  /* where the bits of killed entries are, or 0 */
} TrieHead;

#define HEAD_OFFSET(field) (PAGE_BODY_START + offsetof(TrieHead, field))

/*
 * Codes rise with the index's order: that of the low mark, that of a null if
 * nulls come first, then those of the values.  A null that comes last has the
 * greatest code that the width allows.
 */
#define TIER_LOW 0x01
#define TIER_NULL_FIRST 0x02
#define TIER_NULL_LAST 0x04
#define TIER_DICTIONARY 0x08 /* values are listed, not counted from a base */

typedef struct Tier
{
	union
	{
		int64 base;
		struct
		{
			uint16 start;
			uint16 count;
		} dictionary;
	};
	uint16 nnodes;
	uint16 codes;
	uint16 children; /* each node's first child; 0 if each has just one */
	uint8 width;	 /* bytes in a code */
	uint8 flags;
} Tier;

#define TRIE_TIERS_START (PAGE_BODY_START + sizeof(TrieHead))

/* A row of the tail: its first columns are its donor's, the rest are packed. */
#define DONOR_IN_TAIL 0x8000

typedef struct TailSlot
{
	uint16 position; /* how many rows of the trie come before it */
	uint16 offset;
	uint16 donor; /* a row of the trie, or DONOR_IN_TAIL and an earlier slot */
	uint16 shared;
} TailSlot;

/* A separator is cut short by low marks, which come before everything. */
typedef enum Mark
{
	MARK_VALUE,
	MARK_NULL,
	MARK_LOW
} Mark;

/* A page whose header has been checked */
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
	int ntail;
} Trie;

/* Nodes of one tier, or entries of a dictionary: from <= i < to */
typedef struct Range
{
	uint16 from;
	uint16 to;
} Range;

/* One column of a probe: a value, or one span of a test */
typedef struct ProbePart
{
	const KeyTest *test;
	int span; /* counted in the index's order */
	bool is_null;
	Datum value;
} ProbePart;

/* Where a probe lies among the rows that begin with its parts */
typedef enum ProbeEnd
{
	PROBE_BEFORE,
	PROBE_AT, /* after the one row that ends with the parts, before the rest */
	PROBE_AFTER
} ProbeEnd;

/* A point in the order of rows */
typedef struct Probe
{
	const KeySearch *search; /* if any part is a test */
	int length;
	ProbeEnd end;
	ProbePart parts[KB_MAX_TIERS];
} Probe;

/* How many rows of the trie, and of the tail, come before a point */
typedef struct Place
{
	int row;
	int tail;
} Place;

#define trie_require(trie, holds, rule)                                        \
	require_rule(holds, (trie)->tree->store.index, (trie)->block, rule)

static inline TrieHead *
trie_head(Page page)
{
	return (TrieHead *) (page + PAGE_BODY_START);
}

static inline bool
trie_has_high_key(const Trie *trie)
{
	return trie->right != InvalidBlockNumber;
}

static inline uint64
tier_top_code(const Tier *tier)
{
	return tier->width == 8 ? PG_UINT64_MAX
							: (UINT64CONST(1) << 8 * tier->width) - 1;
}

static inline uint64
tier_first_value_code(const Tier *tier)
{
	return ((tier->flags & TIER_LOW) != 0) +
		   ((tier->flags & TIER_NULL_FIRST) != 0);
}

/* Reads eight bytes whatever the width; the page's tag makes room for that. */
static inline uint64
trie_code(const Trie *trie, const Tier *tier, int node)
{
	return unpack_code(trie->page + tier->codes, 8 * tier->width, node);
}

extern Datum trie_dictionary_value(const Trie *trie, int column, uint64 entry);

static inline Mark
tier_mark(const Tier *tier, uint64 code)
{
	if (unlikely(code < tier_first_value_code(tier)))
		return code == 0 && (tier->flags & TIER_LOW) ? MARK_LOW : MARK_NULL;
	if (unlikely(tier->flags & TIER_NULL_LAST) && code == tier_top_code(tier))
		return MARK_NULL;
	return MARK_VALUE;
}

/* What a node stands for.  A value may point into the page. */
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

extern int trie_find_parent(const Trie *trie, int column, int child);

/*
 * The node above one of the next tier.  Tries a hint, or -1, and its successor.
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

/* Slots are numbered in the order in which their rows came. */
static inline const TailSlot *
slot_numbered(const Trie *trie, int number)
{
	return (const TailSlot *) (trie->page + trie->head->slots) + number;
}

static inline int
slot_number(const Trie *trie, int rank)
{
	trie_require(trie, trie->head->order[rank] < trie->ntail,
				 "the tail's order must name its slots");
	return trie->head->order[rank];
}

/* The slot of the tail's row that has a number of others before it */
static inline const TailSlot *
tail_slot(const Trie *trie, int rank)
{
	return slot_numbered(trie, slot_number(trie, rank));
}

/* An item is a row of the trie, or this flag and a rank in the tail. */
#define ITEM_IN_TAIL 0x8000
#define MAX_ITEMS (KB_MAX_ROWS + KB_MAX_TAIL)

/* A leaf's kills are a bit for each row of the trie, then for each slot. */
static inline Size
kill_bits_size(const Trie *trie)
{
	return MAXALIGN((trie->nrows + KB_MAX_TAIL) / 8 + 1);
}

static inline int
kill_bit_of(const Trie *trie, int item)
{
	return item & ITEM_IN_TAIL
			   ? trie->nrows + slot_number(trie, item & ~ITEM_IN_TAIL)
			   : item;
}

static inline bool
item_is_killed(const Trie *trie, int item)
{
	int bit = kill_bit_of(trie, item);

	return trie->head->kills != 0 &&
		   (trie->page[trie->head->kills + bit / 8] >> bit % 8 & 1) != 0;
}

/* Is the leaf's row after a place one of the tail? */
static inline bool
tail_comes_next(const Trie *trie, Place place)
{
	return place.tail < trie->ntail &&
		   (tail_slot(trie, place.tail)->position <= place.row ||
			place.row >= trie->nrows);
}

/* The item of the leaf's row after a place, and move the place past it */
static inline int
next_item(const Trie *trie, Place *place)
{
	return tail_comes_next(trie, *place) ? ITEM_IN_TAIL | place->tail++
										 : place->row++;
}

static inline Datum
tid_to_datum(const ItemPointerData *tid)
{
	return (Datum) ItemPointerGetBlockNumberNoCheck(tid) << 16 |
		   ItemPointerGetOffsetNumberNoCheck(tid);
}

/* The reverse, for a value that was read from a page */
static inline ItemPointerData
tid_from_datum(const KbTree *tree, BlockNumber page, Datum value)
{
	return page_make_tid(tree->store.index, page, value >> 16,
						 value & PG_UINT16_MAX);
}

/* trie.c */
extern void trie_open(Trie *trie, const KbTree *tree, const char *page,
					  BlockNumber block);

extern int trie_first_row(const Trie *trie, int column, int node);
extern int trie_row(const Trie *trie, int number, Row *row);

extern BlockNumber trie_downlink(const Trie *trie, int number);
extern Size dictionary_stride(const RowColumn *column);

/* probe.c */
extern void probe_from_row(Probe *probe, const Row *row, int length,
						   ProbeEnd end);
extern int test_order(const KeySearch *search, const KeyTest *test, int span,
					  Datum value, bool is_null);
extern bool test_span_is_point(const KeySearch *search, const KeyTest *test,
							   int span);
extern int test_next_span(const KeySearch *search, const KeyTest *test,
						  Datum value, bool is_null, int direction);
extern bool test_accepts(const KeySearch *search, const KeyTest *test,
						 const Row *row);
extern Range trie_equal_range(const Trie *trie, int column, Range within,
							  bool of_dictionary, const KeySearch *search,
							  const ProbePart *part);
extern int trie_locate(const Trie *trie, const Probe *probe);
extern int tail_first_at(const Trie *trie, int position);
extern Place trie_place(const Trie *trie, const Probe *probe, int position);

/* tail.c */
typedef struct TailAddition
{
	TailSlot slot;
	uint8 order[KB_MAX_TAIL];
	Size size;
	PGAlignedBlock packed;
} TailAddition;

extern void tail_row(const Trie *trie, int rank, Row *row);
extern bool tail_row_matches(const Trie *trie, int rank, const KeySearch *keys);
extern Datum tail_tid(const Trie *trie, int rank);
extern void item_row(const Trie *trie, int item, Row *row);
extern bool trie_read_next(const Trie *trie, Place *place, Row *row);
extern int rows_shared_columns(const RowType *type, const Row *a, const Row *b,
							   int limit);
extern bool tail_prepare(const Trie *trie, const Row *row, Place place,
						 TailAddition *addition);

static inline ItemPointerData
item_tid(const Trie *trie, int item)
{
	return tid_from_datum(trie->tree, trie->block,
						  item & ITEM_IN_TAIL
							  ? tail_tid(trie, item & ~ITEM_IN_TAIL)
							  : trie_tid(trie, item));
}

#endif /* MVBT_KBTREE_PAGE_TRIE_H */
