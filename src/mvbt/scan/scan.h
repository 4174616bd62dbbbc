/*
 * scan.h
 *	  The state of a scan; for the files that carry one out.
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
	int next;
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
	Buffer meta; /* stays pinned */
	Interlock interlock;
	bool started;
	IndexTuple tuple; /* what an index-only scan returns */
	int64 nstarts;
	DirectoryCache *cache; /* NULL until there is a copy */

	/* This and all below is reset by a rescan. */
	MemoryContext context;
	Search search;
	bool wants_rows;
	bool may_lack_start;  /* a regular row of a run that is read may */
	OrderedScan *ordered; /* NULL if any order will do */
	Batch batch;
	Prefetch prefetch;
	int stack_size; /* a stack of pages to read */
	int stack_room;
	NodeLink *stack;
	Head head;	  /* the one that takes inserts */
	List *killed; /* positions in the batch */

	/* In a parallel scan, leaves are numbered as the walk meets them. */
	int64 nleaves_met;
	int64 own_leaf; /* the last that this process claimed */
} Scan;

/* scanread.c */
extern void scan_start(Scan *scan);
extern Buffer scan_lock_node(Scan *scan, NodePage *node, NodeLink link);
extern void scan_copy_leaf(Scan *scan, NodePage *leaf, Batch *batch);
extern bool scan_read_next_leaf(Scan *scan);

/* scankill.c */
extern void scan_note_dead(Scan *scan);
extern void scan_kill(Scan *scan);

/* scanparallel.c */
extern void scan_prepare_parallel(Scan *scan);
extern void scan_join_parallel(Scan *scan);
extern bool scan_claims_leaf(Scan *scan);

/* scanshelf.c */
extern const NodePage *directory_cache_find(const Scan *scan, NodeLink link);
extern void directory_cache_offer(Scan *scan, const NodePage *directory);
extern void directory_cache_free(DirectoryCache *cache);

/* scantuple.c */
extern IndexTuple scan_form_tuple(Scan *scan, const Row *row);

/* scanorder.c */
extern OrderedScan *ordered_begin(Scan *scan, ScanOrder order);
extern bool ordered_next(OrderedScan *ordered);

#endif /* MVBT_MVBT_SCAN_H */
