/*
 * format.h
 *	  The metapage, the kinds of page, and the index's options.
 */
#ifndef MVBT_SBTREE_FORMAT_H
#define MVBT_SBTREE_FORMAT_H

#include "sbtree/sbtree.h"

#define PAGE_PENDING (PAGE_FIRST_TREE_KIND + 0)
#define PAGE_ROWS (PAGE_FIRST_TREE_KIND + 1)
#define PAGE_STEPS (PAGE_FIRST_TREE_KIND + 2)

/*
 * A fold replaces some pages of a tree and shares the rest, so all pages in use
 * have one owner.  A page gets an owner of its own when it is retired.
 */
#define LIVE_OWNER STORE_FIRST_OWNER

#define PAGE_BODY_SIZE ((int) (PAGE_BODY_END - PAGE_BODY_START))

/* No node but the last of a level has fewer than two entries. */
#define SB_MAX_HEIGHT 48

/* A tree that is not empty has an inner node for its root. */
typedef struct Root
{
	BlockNumber block; /* InvalidBlockNumber if it is empty */
	uint32 level;
} Root;

/* Some of the settled rows, and their steps */
typedef struct SbRun
{
	Root steps;
	Root rows;
	int64 nrows;
	int64 nremoved; /* since its trees were last built afresh */
} SbRun;

#define SB_MAX_RUNS 64

/* What a fold publishes */
typedef struct Settled
{
	BlockNumber heap_blocks; /* no row lies in this block or later */
	uint32 classes;			 /* a bit for each that may have steps */
	uint32 nruns;			 /* one at least, which may be empty */
	uint32 unused;
	SbRun runs[SB_MAX_RUNS]; /* the largest first */
} Settled;

/* So many writers can append to the pending list at once. */
#define SB_LANES 4

typedef struct SbMeta
{
	StoreMeta store;
	uint64 generation; /* starts at random, and counts what was published */
	uint32 unfinished; /* folds that may have left pages unreachable */
	BlockNumber pending_head;
	BlockNumber pending_tail;
	uint32 pending_pages;
	BlockNumber lanes[SB_LANES]; /* the page that each was last given */
	Settled settled;
} SbMeta;

typedef struct SbOptions
{
	int32 vl_len_;
	int pending_limit; /* in kilobytes */
	int page_rows;	   /* 0 for as many as fit */
} SbOptions;

#define DEFAULT_PENDING_LIMIT 512

static inline int
page_rows_of(const SbIndex *sb)
{
	const SbOptions *options = (const SbOptions *) sb->index->rd_options;

	return options && options->page_rows > 0 ? options->page_rows
											 : PG_INT16_MAX;
}

static inline SbRun
empty_run(void)
{
	return (SbRun){.steps.block = InvalidBlockNumber,
				   .rows.block = InvalidBlockNumber};
}

static inline Settled
nothing_settled(void)
{
	return (Settled){.nruns = 1, .runs = {empty_run()}};
}

extern void meta_create(const SbIndex *sb, ForkNumber fork);
extern void meta_read(const SbIndex *sb, SbMeta *copy);
extern SbRun settled_as_one(const Settled *settled);
extern Bytes page_body(const SbIndex *sb, Buffer buffer, uint8 kind, int level);
extern void page_fill(Page image, uint8 kind, int level, Bytes body);

#endif /* MVBT_SBTREE_FORMAT_H */
