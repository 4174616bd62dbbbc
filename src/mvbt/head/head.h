/*
 * head.h
 *	  The head of an mvbt index: a B-link tree that takes new rows.
 *
 * Its pages only ever split, until the tree is dropped whole.  Every page has a
 * link to its right neighbour and a high key, above all its rows.  Readers hold
 * one lock at a time, and move right if a split got ahead of them.  A split
 * changes both halves and their parent in one WAL record, so none is ever left
 * unfinished.  The root never moves.  Lock order: parent, then child.  Unless
 * it says otherwise, a function here is called, and returns, with no page
 * locked.
 *
 * To drop a tree, freeze its leaves, which inserters then refuse, and take its
 * owner off the metapage.  The pages may be reused at once: whoever still walks
 * the tree finds another owner's page, is told so, and must start again.
 *
 * The sort columns must tell all rows apart, and be ascending with nulls last.
 *
 * A dead row may be killed, which hides it from searches that ask for that.  It
 * is a hint, and is lost when the row's leaf is rewritten.
 *
 * Each row also has a span of instants.  A leaf's parent knows a span that
 * holds all of the leaf's, so a search by time can skip the leaf.  A split
 * makes that span exact, and the first row to fall outside it on one side makes
 * that side endless.
 *
 * page.c    locking and reading a page, and descending
 * insert.c  inserting and splitting
 * search.c  searching, and killing rows
 * tree.c    the tree as a whole: its size, samples, freezing
 * verify.c  checking it
 */
#ifndef MVBT_MVBT_HEAD_H
#define MVBT_MVBT_HEAD_H

#include "nodes/pg_list.h"

#include "core/search/search.h"
#include "core/storage/storage.h"

/* The least span that holds two others */
static inline Span
span_around(Span a, Span b)
{
	return (Span){Min(a.low, b.low), Max(a.high, b.high)};
}

/* Gives a leaf row's span of instants. */
typedef Span (*BlinkSpanOf)(const RowType *leaf_type, const Row *row);

/*
 * Gets the rows of a leaf, in order, while that is exclusively locked.  It
 * may take some out, and returns how many are left.
 */
typedef int (*BlinkPruner)(const void *argument, Row *rows, int nrows);

typedef struct BlinkTree
{
	const Store *store;
	const RowType *leaf_type;
	const RowType *inner_type; /* from blink_inner_type */
	BlinkSpanOf span_of;
	BlinkPruner prune; /* may be NULL */
	const void *prune_argument;
	uint32 owner;
	BlockNumber root;
	int max_rows; /* on a page, for tests; 0 for as many as fit */
} BlinkTree;

typedef enum BlinkInsertion
{
	BLINK_INSERTED,
	BLINK_INSERTED_WITH_SPLIT,
	BLINK_REFUSED /* the tree is frozen or gone */
} BlinkInsertion;

/* Gets rows one by one.  Their values last only until it returns. */
typedef void (*RowVisitor)(const Row *row, void *argument);

/* Where a row was, until its leaf is rewritten */
typedef struct BlinkLocation
{
	BlockNumber leaf;
	uint16 offset;
} BlinkLocation;

typedef struct BlinkSearch
{
	const KeySearch *keys;
	Span window; /* leaves whose spans miss it are skipped */
	bool skips_killed;
	RowVisitor visit; /* is called with the leaf share-locked */
	void *argument;
	Snapshot snapshot;		/* that the rows are for, if any */
	BlinkLocation location; /* of the row that is being visited */
} BlinkSearch;

/* Is this the row that is to be killed? */
typedef bool (*BlinkRecognizer)(const Row *row, const void *argument);

extern RowType *blink_inner_type(const RowType *leaf_type);
extern void blink_init_root(Page image, uint32 owner);
extern BlinkInsertion blink_insert(const BlinkTree *tree, const Row *row);
extern void blink_prune(const BlinkTree *tree);
extern int blink_page_rows(Page page);
extern double blink_count_leaves(const BlinkTree *tree);
extern bool blink_search(const BlinkTree *tree, BlinkSearch *search);
extern void blink_kill(const BlinkTree *tree, BlinkLocation location,
					   BlinkRecognizer recognize, const void *argument);
extern double blink_sample(const BlinkTree *tree, double fraction,
						   RowVisitor visit, void *argument);
extern List *blink_freeze(const BlinkTree *tree, RowVisitor visit,
						  void *argument);
extern bool blink_verify(const BlinkTree *tree, bool skips_killed,
						 RowVisitor visit, void *argument);

#endif /* MVBT_MVBT_HEAD_H */
