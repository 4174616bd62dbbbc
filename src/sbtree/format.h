/*
 * format.h
 *	  What an sbtree has on disk: the metapage and the kinds of page.
 *
 * A new row is "pending": it is in a list, in order of arrival.  A "fold" later
 * moves it into a "run", and it is then "settled".  A run is two trees: one of
 * its rows by TID, and one of their totals by time, the "steps".  The bytes of
 * each kind of entry are in docs/internals/sbtree.md.
 */
#ifndef MVBT_SBTREE_FORMAT_H
#define MVBT_SBTREE_FORMAT_H

#include "core/storage/storage.h"

#define SB_MAGIC 0x53425452 /* SBTR */
#define SB_VERSION 2		/* 1 has no marks of removed rows */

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

/* The root of a tree or a subtree.  A whole tree's is never a leaf. */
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
	int64 nremoved; /* rows, since its trees were last built afresh */
} SbRun;

#define SB_MAX_RUNS 64

/* All the settled rows.  A fold replaces this in one WAL record. */
typedef struct Settled
{
	BlockNumber heap_blocks; /* no row lies in this block or later */
	uint32 classes;			 /* a bit for each Class that may have steps */
	uint32 nruns;			 /* one at least, which may be empty */
	uint32 unused;
	SbRun runs[SB_MAX_RUNS]; /* the largest first */
} Settled;

/*
 * A lane is an open page of the pending list.  So many writers can append at
 * once, each in its own.
 */
#define SB_LANES 4

typedef struct SbMeta
{
	StoreMeta store;
	uint64 generation; /* starts at random; each fold adds one */
	uint32 unfinished; /* folds that may have left pages unreachable */
	BlockNumber pending_head;
	BlockNumber pending_tail;
	uint32 pending_pages;
	BlockNumber lanes[SB_LANES]; /* the page that each lane was last given */
	Settled settled;
} SbMeta;

/* A run with no rows */
static inline SbRun
empty_run(void)
{
	return (SbRun){.steps.block = InvalidBlockNumber,
				   .rows.block = InvalidBlockNumber};
}

/* The settled rows of an empty index */
static inline Settled
nothing_settled(void)
{
	return (Settled){.nruns = 1, .runs = {empty_run()}};
}

#endif /* MVBT_SBTREE_FORMAT_H */
