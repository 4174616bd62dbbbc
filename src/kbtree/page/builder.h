/*
 * builder.h
 *	  A page builder: rows in memory on their way to one or more pages.
 *
 * A trie cannot be changed in place.  To change one, load its rows into a
 * builder, insert or remove rows, prepare the builder, choose split points if
 * the rows don't fit one page, and encode each piece as a page image.  A
 * builder allocates in the current context, and is freed with it.
 */
#ifndef MVBT_KBTREE_PAGE_BUILDER_H
#define MVBT_KBTREE_PAGE_BUILDER_H

#include "kbtree/page/trie.h"

/* One column of all the rows */
typedef struct BuilderColumn
{
	int64 *cells; /* for each row its value, or its index in values */
	uint8 *marks; /* for each row its Mark */
	bool has_dictionary;
	Datum *values; /* the dictionary */
	int nvalues;
	int nsorted; /* the first values are distinct and in order */
	int max_values;
	uint16 *codes; /* for each value, in the piece that was last laid out */
} BuilderColumn;

typedef struct PageBuilder
{
	const KbTree *tree;
	const RowType *type;
	int level;
	int nrows; /* the high key included */
	int max_rows;
	bool has_high_key;
	bool has_twins;
	bool keeps_placeholders; /* if not, the caller must remove any */
	Size value_bytes;		 /* of the values that were copied in */
	int last_fit;  /* entries in the last piece, a guess for the next */
	uint8 *shared; /* first keys that each row shares with the one before */
	int nprepared; /* nrows when shared was worked out */
	BuilderColumn columns[KB_MAX_TIERS];
} PageBuilder;

/* What a page has besides its rows */
typedef struct PageLinks
{
	BlockNumber left;
	BlockNumber right;
	bool split_pending;
} PageLinks;

#define ROOT_LINKS ((PageLinks){InvalidBlockNumber, InvalidBlockNumber, false})

/* For assertions.  Notices a change of the rows by their number. */
static inline bool
page_builder_is_prepared(const PageBuilder *builder)
{
	return builder->shared != NULL && builder->nprepared == builder->nrows;
}

/* The rows, not counting a high key */
static inline int
page_builder_entries(const PageBuilder *builder)
{
	return builder->nrows - builder->has_high_key;
}

/* builder.c */
extern PageBuilder *page_builder_create(const KbTree *tree, int level,
										int max_rows);
extern PageBuilder *page_builder_from_page(const Trie *original);
extern void page_builder_insert(PageBuilder *builder, int at, const Row *row,
								int length);
extern void page_builder_insert_downlink(PageBuilder *builder, int at,
										 const Row *separator, int length,
										 BlockNumber child);
extern void page_builder_remove(PageBuilder *builder, const bool *to_remove);
extern int page_builder_row(const PageBuilder *builder, int number, Row *row);
extern int64 page_builder_add_value(PageBuilder *builder, int number,
									Datum value);

/* prepare.c */
extern void page_builder_prepare(PageBuilder *builder);

/* encode.c */
extern bool page_builder_fits(PageBuilder *builder, int from, int max_entries,
							  Size max_size);
extern int page_builder_split_point(PageBuilder *builder, int from,
									int max_entries, Size max_size);
extern void page_builder_encode(PageBuilder *builder, int from, int to,
								PageLinks links, Page image);

#endif /* MVBT_KBTREE_PAGE_BUILDER_H */
