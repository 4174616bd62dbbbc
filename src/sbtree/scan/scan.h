/*
 * scan.h
 *	  Reading an sbtree for a snapshot.
 *
 * The steps count every settled row, dead or alive.  So a reader "corrects"
 * them.  It subtracts the rows that it can't see, which all lie on table pages
 * that are not all-visible, and adds the visible rows that the steps lack:
 * pending ones and reversed pairs.
 *
 *	readview.c	one consistent view of the index and the visibility map
 *	visibility.c	asking the table which rows the snapshot sees
 *	cache.c		remembering that from one query to the next
 *	fallback.c	rows from an ordinary query, where the index can't be used
 *	visit.c		walking a view's corrections, or all its visible rows
 *	serializable.c	reading few rows, so as not to lock the table
 *	corrections.c	keeping the corrections, for many questions
 *	weights.c	which steps to add up for a condition on time
 *	grouptotals.c	one group's totals, and their way through a sort
 *	answerset.c	the answers for any number of groups
 *	answer.c	a question's answer, from all of these
 *
 * What the plan node needs of this is declared in sbtree.h.
 */
#ifndef MVBT_SBTREE_SCAN_H
#define MVBT_SBTREE_SCAN_H

#include "access/htup_details.h"
#include "nodes/bitmapset.h"

#include "sbtree/scan/answerset.h"
#include "sbtree/tree/tree.h"

typedef struct Corrections Corrections;

struct ReadView
{
	const SbIndex *sb;
	Relation heap;
	Snapshot snapshot;
	uint64 number; /* no other view of this session has it */
	SbMeta meta;
	uint64 state; /* identifies the settled rows and the files; a cache key */
	uint8 *map;	  /* a copy of the visibility map */

	/* While this is set, the three above are not; see serializable.c. */
	bool locks_rows;
	int64 nrows_locked;
	int64 npages_searched;

	/* For a view that is asked again and again */
	NodeCache *nodes; /* or NULL */
	int64 pages_left; /* those that have changed, less each check of one */
	bool has_tried_to_keep;
	Corrections *corrections; /* or NULL */

	/* If this is set there are no steps, and rows come from a query. */
	const char *query;
	Bitmapset *queried; /* the index's columns that it returns */
};

/* Which rows a reader wants, and what to do with them */
typedef struct Visit
{
	const PeriodSearch *time;
	const KeySearch *keys; /* may be NULL */

	/* Gets each of them, with 1 to add it or -1 to subtract it. */
	void (*take)(const Entry *entry, int sign, void *argument);
	void *argument;
} Visit;

/* readview.c */
extern void read_view_lock_table(ReadView *view);
extern bool view_page_is_all_visible(const ReadView *view, BlockNumber block);
extern bool view_range_is_all_visible(const ReadView *view,
									  const RowRange *range);

/* fallback.c */
extern ReadView *read_view_by_query(const SbIndex *sb, Relation heap,
									Bitmapset *columns);
extern void query_visit_rows(const ReadView *view, EntryVisitor visit,
							 void *argument);

/* corrections.c */
extern void visit_corrections_again(ReadView *view, const Visit *visit,
									int64 *spare_bytes);

/* serializable.c */
extern bool visit_locking_rows(ReadView *view, const Visit *visit);

/* visit.c */
extern bool visit_wants(const SbIndex *sb, const Visit *visit,
						const Entry *entry);
extern void visit_corrections(ReadView *view, const Visit *visit, uint32 nruns);
extern void visit_visible_rows(ReadView *view, const Visit *visit);

#endif /* MVBT_SBTREE_SCAN_H */
