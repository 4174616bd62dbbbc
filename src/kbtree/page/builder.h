/*
 * builder.h
 *	  Rows in memory on their way to one or more pages.
 *
 * Fill a draft, seal it, choose where to cut it, and encode the pieces.  A
 * draft allocates in the current context.  Nothing here takes a lock.
 */
#ifndef MVBT_KBTREE_PAGE_BUILDER_H
#define MVBT_KBTREE_PAGE_BUILDER_H

#include "kbtree/page/trie.h"

/* Where a trie must end.  Writing a code touches eight bytes. */
#define TRIE_MAX_SIZE (PAGE_BODY_END - 8)

/* The most that a tier needs for three rows, beyond their packed size */
#define TIER_MAX_OVERHEAD 64

typedef struct DraftColumn
{
	int64 *cells; /* for each row its value, or its index in values */
	uint8 *marks;
	bool listed; /* has a dictionary */
	Datum *values;
	int nvalues;
	int nsorted; /* the first values are distinct and in order */
	int max_values;
	uint16 *codes; /* for each value, in the piece that was last laid out */
} DraftColumn;

typedef struct Draft
{
	const KbTree *tree;
	const RowType *type;
	int level;
	int nrows; /* the high key included */
	int max_rows;
	bool has_high_key;
	bool has_twins;
	Size value_bytes;
	int last_fit;  /* entries in the piece that was last cut */
	uint8 *shared; /* key columns that each row spells as the one before */
	DraftColumn columns[KB_MAX_TIERS];
} Draft;

/* What a page has besides its rows */
typedef struct PageLinks
{
	BlockNumber left;
	BlockNumber right;
	bool split_pending;
} PageLinks;

static inline int
draft_entries(const Draft *draft)
{
	return draft->nrows - draft->has_high_key;
}

/* draft.c */
extern Draft *draft_create(const KbTree *tree, int level, int max_rows);
extern Draft *draft_of_page(const Trie *original);
extern void draft_insert(Draft *draft, int at, const Row *row, int length);
extern void draft_insert_downlink(Draft *draft, int at, const Row *separator,
								  int length, BlockNumber child);
extern void draft_remove(Draft *draft, const bool *doomed);
extern int draft_row(const Draft *draft, int number, Row *row);

/* seal.c */
extern void draft_seal(Draft *draft);
extern int64 draft_list_value(Draft *draft, int number, Datum value);

/* encode.c */
extern int draft_separator(const Draft *draft, int cut, Row *row);
extern bool draft_fits(Draft *draft, int from, int max_entries, Size max_size);
extern int draft_cut(Draft *draft, int from, int max_entries, Size max_size);
extern void draft_encode(Draft *draft, int from, int to, PageLinks links,
						 Page image);

#endif /* MVBT_KBTREE_PAGE_BUILDER_H */
