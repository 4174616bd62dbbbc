/*
 * search.h
 *	  A scan's conditions: where they begin, which rows of a leaf they accept,
 *	  and where they go on after it.
 *
 * A direction is 1 for the index's order and -1 for the reverse.  Nothing
 * declared here takes a lock or does I/O.
 */
#ifndef MVBT_KBTREE_SCAN_SEARCH_H
#define MVBT_KBTREE_SCAN_SEARCH_H

#include "kbtree/page/page.h"

/* A stretch of the key order; NULL for an open end */
typedef struct Bounds
{
	const Probe *lower;
	const Probe *upper;
} Bounds;

typedef struct Search
{
	KeySearch keys;
	Bounds rows;	   /* from row comparisons */
	Bounds slice;	   /* this process's part of a parallel scan */
	bool skips_killed; /* not in recovery, where a snapshot may see them */
} Search;

/* The rows of a leaf that a search accepts, in order */
typedef struct Matches
{
	bool none_before; /* no leaf to the left can have any */
	bool none_after;
	int count;
	uint16 items[MAX_ITEMS]; /* see ITEM_IN_TAIL */
} Matches;

/* search.c */
extern void search_begin(Search *search, const KbTree *tree, ScanKey keys,
						 int nkeys);
extern void search_start(const Search *search, int direction, Probe *probe);
extern int search_continue(const Search *search, const Row *edge, int length,
						   int direction, Probe *probe);

/* What search_continue returns if it has made no probe */
#define SEARCH_NEXT_ROW (-1)
#define SEARCH_OVER (-2)

/* filter.c */
extern void filter_leaf(const Search *search, const Trie *trie,
						Matches *matches);
extern int matches_before(const Matches *matches, Place place);

/* select.c */

/* Ranges of one tier's nodes, in order and apart */
typedef struct Selection
{
	int count;
	Range ranges[KB_MAX_ROWS / 2 + 2];
} Selection;

extern void select_children(const Trie *trie, int column, Selection *nodes);
extern void select_by_test(const Trie *trie, const KeySearch *keys,
						   const KeyTest *test, const Selection *from,
						   Selection *to);

#endif /* MVBT_KBTREE_SCAN_SEARCH_H */
