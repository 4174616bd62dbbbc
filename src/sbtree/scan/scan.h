/*
 * scan.h
 *	  Finding out how what a snapshot sees differs from what the steps count.
 *
 * The steps count every settled row, dead or alive.  A reader takes out those
 * that it can't see, which all lie on table pages that are not all-visible, and
 * puts in the rows that the steps lack: pending ones and reversed pairs.
 */
#ifndef MVBT_SBTREE_SCAN_H
#define MVBT_SBTREE_SCAN_H

#include "access/htup_details.h"
#include "nodes/bitmapset.h"

#include "sbtree/scan/answerset.h"
#include "sbtree/tree/tree.h"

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

/* readview.c */
extern bool view_page_is_all_visible(const ReadView *view, BlockNumber block);
extern bool view_range_is_all_visible(const ReadView *view,
									  const RowRange *range);

/* fallback.c */
extern ReadView *read_view_by_query(const SbIndex *sb, Relation heap,
									Bitmapset *columns);
extern void query_visit_rows(const ReadView *view, EntryVisitor visit,
							 void *argument);

/* visit.c */
extern void visit_corrections(ReadView *view, const Visit *visit, uint32 nruns);
extern void visit_visible_rows(ReadView *view, const Visit *visit);

#endif /* MVBT_SBTREE_SCAN_H */
