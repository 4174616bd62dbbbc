/*
 * format.h
 *	  The metapage, the kinds of page, and the index's options.
 */
#ifndef MVBT_SBTREE_FORMAT_H
#define MVBT_SBTREE_FORMAT_H

#include "core/storage/storage.h"

#define SB_MAGIC 0x53425452 /* SBTR */
#define SB_VERSION 1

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

#endif /* MVBT_SBTREE_FORMAT_H */
