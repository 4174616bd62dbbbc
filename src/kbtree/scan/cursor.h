/*
 * cursor.h
 *	  Moving through the leaves that a search has matches in.
 *
 * A cursor keeps no lock or pin on a leaf.  It works from a copy, a batch, and
 * what it can miss that way was inserted after its snapshot was taken.
 */
#ifndef MVBT_KBTREE_SCAN_CURSOR_H
#define MVBT_KBTREE_SCAN_CURSOR_H

#include "kbtree/scan/parallel.h"
#include "kbtree/scan/search.h"

/* A copy of a leaf, and its matches */
typedef struct Batch
{
	Trie trie;
	Matches matches;
	bool screened; /* interlock_screen has checked its TIDs */
	int ndead;
	ItemPointerData tids[MAX_ITEMS]; /* of the matches */
	uint16 dead[MAX_ITEMS]; /* the matches that were found dead, to be killed */
	PGAlignedBlock page;
} Batch;

typedef struct Cursor
{
	IndexScanDesc scan;
	const KbTree *tree;
	Search search;
	Slice *slice;	   /* of a parallel scan */
	bool locks_leaves; /* for SERIALIZABLE */
	Batch *batch;
	int item; /* the current one of the batch's matches */

	int steps_owed; /* steps to siblings before the next descent */
	int backoff;	/* the steps that the next wasted descent costs */

	/* Where to descend to, and room for the values that it is made of */
	Probe target;
	PGAlignedBlock target_values;
} Cursor;

/* Each fills the batch and sets the item, or returns false at the end. */
extern bool cursor_start(Cursor *cursor, Batch *into, int direction);
extern bool cursor_next_batch(Cursor *cursor, Batch *into, int direction);
extern bool cursor_seek(Cursor *cursor, Batch *into, int direction);

extern bool cursor_skip(Cursor *cursor, int ncolumns, int direction);

#endif /* MVBT_KBTREE_SCAN_CURSOR_H */
