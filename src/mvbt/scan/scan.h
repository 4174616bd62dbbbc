/*
 * scan.h
 *	  Index scans: the state that the files of this folder share.
 *
 * A scan reads the metapage once, copies out all that matches in the heads, and
 * then goes through the runs a leaf at a time.  It returns rows from those
 * copies, its batches, so no page is locked between calls.  The entry points
 * are declared in mvbt/am.h.
 *
 * scan.c      the executor's calls
 * read.c      filling batches from the heads and the runs
 * order.c     the same for a scan that must return its rows in order
 * parallel.c  sharing the leaves among processes
 * cache.c     copies of directories, for the inner side of a join
 * tuple.c     index tuples for an index-only scan
 * kill.c      marking the entries of rows that turn out dead
 */
#ifndef MVBT_MVBT_SCAN_H
#define MVBT_MVBT_SCAN_H

#include "core/am/am.h"
#include "core/storage/storage.h"
#include "mvbt/mvbt.h"
#include "mvbt/run/run.h"

/* Matching rows that have been copied out of their pages */
typedef struct Batch
{
	int count;
	int room;
	int next;			   /* the position of the row to return next */
	ItemPointerData *tids; /* invalid for a row that is to be skipped */
	Row *rows;			   /* only if the scan needs more than TIDs */
	char *page;			   /* the copy that their values point into, if any */

	/* Where they came from, in case they turn out dead */
	bool from_heads;
	uint32 owner;			  /* of the run */
	BlinkLocation *locations; /* in a run, the offset is the row's position */
} Batch;

/* A run is entered at its MVBT and at its side list. */
#define MAX_SCAN_TOPS (2 * MVBT_MAX_RUNS)

typedef struct OrderedScan OrderedScan;
typedef struct DirectoryCache DirectoryCache;

typedef struct Scan
{
	IndexScanDesc desc;
	Mvbt mvbt;
	Buffer meta; /* pinned until the last row */
	Interlock interlock;
	bool started;
	IndexTuple tuple;	   /* what an index-only scan returns */
	int64 nstarts;		   /* the first, and one for each rescan */
	DirectoryCache *cache; /* NULL until there is a copy */

	/* This and all below is reset by a rescan. */
	MemoryContext context;
	Search search;
	bool wants_rows;
	bool may_lack_start;  /* some run's MVBT may yield a row with no start */
	OrderedScan *ordered; /* NULL if any order will do */
	Batch batch;
	Prefetch prefetch;
	NodeLink *stack; /* pages that are yet to be read */
	int stack_size;
	int stack_room;
	Head head;	  /* the one that takes inserts */
	List *killed; /* positions in the batch, of rows to kill */

	/* In a parallel scan, leaves are numbered as the walk meets them. */
	int64 nleaves_met;
	int64 own_leaf; /* the last that this process claimed */
} Scan;

/* read.c */
extern void scan_start(Scan *scan);
extern Buffer scan_lock_node(Scan *scan, NodePage *node, NodeLink link);
extern void scan_copy_leaf(Scan *scan, NodePage *leaf, Batch *batch);
extern bool scan_read_next_leaf(Scan *scan);

/* kill.c */
extern void scan_note_dead(Scan *scan);
extern void scan_kill(Scan *scan);

/* parallel.c */
extern void scan_prepare_parallel(Scan *scan);
extern void scan_join_parallel(Scan *scan);
extern bool scan_claims_leaf(Scan *scan);

/* cache.c */
extern const NodePage *directory_cache_find(const Scan *scan, NodeLink link);
extern void directory_cache_offer(Scan *scan, const NodePage *directory);
extern void directory_cache_free(DirectoryCache *cache);

/* tuple.c */
extern IndexTuple scan_form_tuple(Scan *scan, const Row *row);

/* order.c */
extern OrderedScan *ordered_begin(Scan *scan, ScanOrder order);
extern bool ordered_next(OrderedScan *ordered);

#endif /* MVBT_MVBT_SCAN_H */
