/*
 * search.h
 *	  Finding what a search wants on a page of a run.  No locks and no I/O.
 */
#ifndef MVBT_MVBT_RUN_SEARCH_H
#define MVBT_MVBT_RUN_SEARCH_H

#include "mvbt/run/node.h"

/*
 * The conditions on a key that is itself a range, such as a valid period in a
 * history.  They reject rows, but spare no page.
 */
typedef struct KeyPeriod
{
	int key;
	TimeColumns column; /* as if it were an index's only one */
	PeriodSearch search;
} KeyPeriod;

/* A scan's conditions.  The window is time.window. */
typedef struct Search
{
	KeySearch keys;
	PeriodSearch time;
	List *key_periods; /* of KeyPeriod */
	int32 order;	   /* an encoded ScanOrder, or 0 */
	bool latest_first; /* the order goes back in time */
	bool skips_killed; /* false for a snapshot that was taken on a standby */
} Search;

/* Positions on a page, ascending */
typedef struct Matches
{
	int count;
	uint16 rows[COLUMNS_MAX_ROWS];
} Matches;

extern void search_prepare(Search *search, const Layout *layout, ScanKey keys,
						   int nkeys);
extern bool key_periods_match(const Search *search, const Row *row);
extern int search_run(const Search *search, const Run *run, NodeLink *links);
extern void search_directory(const Search *search, const NodePage *directory,
							 Matches *matches);
extern void search_leaf(const Search *search, const NodePage *leaf,
						Matches *matches);
extern double search_estimate_leaf(const Search *search, const NodePage *leaf,
								   Matches *matches);

#endif /* MVBT_MVBT_RUN_SEARCH_H */
