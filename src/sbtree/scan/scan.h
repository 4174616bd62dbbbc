/*
 * readview.h
 *	  Finding out how what a snapshot sees differs from what the steps count.
 *
 * The steps count every settled row, dead or alive.  A reader takes out those
 * that it can't see, which all lie on table pages that are not all-visible, and
 * puts in the rows that the steps lack: pending ones and reversed pairs.
 */
#ifndef MVBT_SBTREE_SCAN_READVIEW_H
#define MVBT_SBTREE_SCAN_READVIEW_H

#include "access/htup_details.h"
#include "nodes/bitmapset.h"

#include "sbtree/tree/pending.h"

struct ReadView
{
	const SbIndex *sb;
	Relation heap;
	Snapshot snapshot;
	SbMeta meta;
	uint64 state; /* names the settled rows, and the files that they are in */
	uint8 *map;	  /* a copy of the visibility map */

	/* If this is set there are no steps, and rows come from a query. */
	const char *query;
	Bitmapset *queried; /* the index's columns that it returns */
};

/* Which rows a reader wants, and what to do with them */
typedef struct Visit
{
	const PeriodSearch *time;
	const KeySearch *keys; /* may be NULL */
	void (*take)(const Entry *entry, int sign, void *argument);
	void *argument;
} Visit;

/* A table page as a leaf of rows found it */
typedef struct PageStamp
{
	BlockNumber block;
	Buffer buffer;	/* where it was then, and probably still is */
	XLogRecPtr lsn; /* invalid if it was all-visible */
} PageStamp;

/* What a snapshot must correct among the rows of one leaf */
typedef struct LeafVisibility
{
	StringInfoData stamps;
	StringInfoData corrections; /* each 1 to add or 0, and a sized entry */
	TransactionId newest;		/* of the XIDs on the pages that were read */
} LeafVisibility;

/* view.c */
extern bool view_page_is_all_visible(const ReadView *view, BlockNumber block);
extern void visit_corrections(ReadView *view, const Visit *visit, uint32 nruns);
extern void visit_visible_rows(ReadView *view, const Visit *visit);
extern bool visit_wants(const SbIndex *sb, const Visit *visit,
						const Entry *entry);

/* visibility.c */
extern bool row_is_visible(const ReadView *view, ItemPointerData tid,
						   Buffer *pinned);
extern void check_leaf_visibility(const ReadView *view, const RowRange *range,
								  TreeNode *leaf, LeafVisibility *visibility);

/* entry.c */
extern bool visibility_cache_get(uint64 state, BlockNumber leaf,
								 LeafVisibility *visibility);
extern void visibility_cache_put(uint64 state, BlockNumber leaf,
								 const LeafVisibility *visibility);

/* query.c */
extern ReadView *read_view_by_query(const SbIndex *sb, Relation heap,
									Bitmapset *columns);
extern void query_visit_rows(const ReadView *view, const Visit *visit);

#endif /* MVBT_SBTREE_SCAN_READVIEW_H */
