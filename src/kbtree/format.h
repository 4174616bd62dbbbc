/*
 * format.h
 *	  A kbtree index on disk.  docs/internals/kbtree.md gives it byte by byte.
 *
 * The file is a B-link tree.  Level 0 has the leaves; the levels above are the
 * directory.  A page holds rows in order: key columns, the heap TID, then
 * INCLUDE columns on a leaf or the child's block in the directory.
 *
 * The rows are stored as a trie, so that a prefix which several share is stored
 * once.  The trie has a tier for each column.  A node is a code for one value,
 * and its children are the nodes of the next tier that follow that value.  From
 * the TID down every row has a node of its own.  A page with a right sibling
 * has one more row, its high key, which all its other rows are below.
 *
 * A trie can only be rewritten whole.  So a leaf keeps its newest rows apart,
 * in its tail, until they are folded into the trie.  The page's layout:
 *
 *	  page header, TrieHead, a Tier for each column
 *	  for each tier: its dictionary, its codes, its nodes' first children
 *	  a TailSlot for each row of the tail, up to pd_lower
 *	  from pd_upper: the tail's packed rows, and the bitmap of killed entries
 *	  PageTag
 */
#ifndef MVBT_KBTREE_FORMAT_H
#define MVBT_KBTREE_FORMAT_H

#include "core/row/row.h"
#include "core/storage/storage.h"

#define KB_MAGIC 0x6B425472
#define KB_FORMAT_VERSION 2 /* 1 has no placeholders */

/* The root never moves: it hands its rows down when it grows. */
#define KB_ROOT_BLOCK STORE_FIRST_BLOCK

/* The element of StoreMeta.building that owns the pages VACUUM is deleting */
#define KB_PRUNING_SLOT 0

#define KB_PAGE_TRIE PAGE_FIRST_TREE_KIND
#define KB_PAGE_DELETED (PAGE_FIRST_TREE_KIND + 1)

#define KB_MAX_TIERS (INDEX_MAX_KEYS + 2)
#define KB_MAX_ROWS (BLCKSZ / 3) /* in a trie, besides the high key */
#define KB_MAX_TAIL 62

/* Where a trie must end.  Writing a code touches eight bytes. */
#define TRIE_MAX_SIZE (PAGE_BODY_END - 8)

/* The most that a tier needs for three rows, beyond their packed size */
#define TIER_MAX_OVERHEAD 64

#define HEAD_SPLIT_PENDING 0x01 /* the right sibling has no downlink yet */
#define HEAD_TWINS 0x02		   /* has equal values of unlike bytes: 1.0, 1.00 */
#define HEAD_PLACEHOLDERS 0x04 /* see is_placeholder_tid */

/* Follows the page header.  All offsets count from the page's start. */
typedef struct TrieHead
{
	BlockNumber left; /* the left sibling; the right one is in the PageTag */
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
#define TIER_DICTIONARY 0x08 /* codes name entries, not offsets from a base */

/* One column of the trie */
typedef struct Tier
{
	union
	{
		int64 base; /* the value that the codes count from */
		struct
		{
			uint16 start;
			uint16 count;
		} dictionary;
	};
	uint16 nnodes;
	uint16 codes;	 /* where the nodes' codes are */
	uint16 children; /* where their first children are; 0 if one each */
	uint8 width;	 /* bytes in a code */
	uint8 flags;
} Tier;

#define TRIE_TIERS_START (PAGE_BODY_START + sizeof(TrieHead))

/*
 * A row of the tail.  It does not store the first columns that it has in common
 * with another row of the page, its donor.
 */
typedef struct TailSlot
{
	uint16 position; /* how many rows of the trie come before it */
	uint16 offset;	 /* of its other columns, as a packed row */
	uint16 donor;  /* a row of the trie, or DONOR_IN_TAIL and an earlier slot */
	uint16 shared; /* how many columns are the donor's */
} TailSlot;

#define DONOR_IN_TAIL 0x8000

/*
 * What a node stands for.  A separator keeps only the columns that it needs.
 * The others hold the low mark, which is "minus infinity" in nbtree's words.
 */
typedef enum Mark
{
	MARK_VALUE,
	MARK_NULL,
	MARK_LOW
} Mark;

static inline TrieHead *
trie_head(Page page)
{
	return (TrieHead *) (page + PAGE_BODY_START);
}

static inline bool
kb_page_is_deleted(Page page)
{
	return page_is_ours(page) && page_tag(page)->kind == KB_PAGE_DELETED;
}

/* The greatest code that the tier's width allows */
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

/* The code of a null.  Means nothing unless the tier has one. */
static inline uint64
tier_null_code(const Tier *tier)
{
	return tier->flags & TIER_NULL_LAST ? tier_top_code(tier)
										: tier_first_value_code(tier) - 1;
}

static inline Mark
tier_mark(const Tier *tier, uint64 code)
{
	if (unlikely(code < tier_first_value_code(tier)))
		return code == 0 && (tier->flags & TIER_LOW) ? MARK_LOW : MARK_NULL;
	if (unlikely(tier->flags & TIER_NULL_LAST) && code == tier_top_code(tier))
		return MARK_NULL;
	return MARK_VALUE;
}

/* Bytes between a dictionary's entries.  Those of a varlena are offsets. */
static inline Size
dictionary_stride(const RowColumn *column)
{
	if (column->by_value)
		return sizeof(Datum);
	return column->length < 0
			   ? sizeof(uint16)
			   : att_align_nominal(column->length, column->align);
}

/* A TID as an integer column, in the same order */
static inline Datum
tid_to_datum(const ItemPointerData *tid)
{
	return (Datum) ItemPointerGetBlockNumberNoCheck(tid) << 16 |
		   ItemPointerGetOffsetNumberNoCheck(tid);
}

/*
 * A "placeholder" is a row of a trie that VACUUM has removed, but whose keys
 * the tail still borrows.  Its TID has an offset that no row can have.
 */
static inline bool
is_placeholder_tid(Datum tid)
{
	return (tid & PG_UINT16_MAX) - FirstOffsetNumber >= MaxHeapTuplesPerPage;
}

#endif /* MVBT_KBTREE_FORMAT_H */
