/*
 * steps.h
 *	  The tree of steps: a run's totals, by series and point in time.
 *
 * A step has the totals of the rows that start at a point, and of those that
 * end there.  A leaf's entry is a step; an inner entry has the sum of the steps
 * below it.  So the rows that hold at a time add up from what lies left of one
 * path.
 *
 * An entry also stands for the stretch of time that ends at its key.  The
 * extremes of a stretch are those of all entries on the path to it, so a period
 * marks only the few entries that it covers whole.
 */
#ifndef MVBT_SBTREE_TREE_STEPS_H
#define MVBT_SBTREE_TREE_STEPS_H

#include "sbtree/tree/changes.h"
#include "sbtree/tree/node.h"

/* An entry of any level, taken apart */
typedef struct StepEntry
{
	Bytes series;
	Bytes extremes; /* that hold throughout the stretch */
	Point point;
	Bytes rest; /* all that follows the key */

	BlockNumber child; /* InvalidBlockNumber in a leaf */
	bool has_totals;   /* false for a subtree of several series */
	Bytes inside;	   /* the extremes anywhere below */
	Reader totals;	   /* and then, in an inner entry, the running sums */
} StepEntry;

/* Scratch space for summarize_steps */
typedef struct StepSummary
{
	StepTotals all;
	StepTotals one;
	ExtremesMerger merger;
} StepSummary;

/* Goes through the tree from left to right, a subtree at a time if it can. */
typedef struct Cursor
{
	const SbIndex *sb;
	NodeCache *cache; /* or NULL */
	int level;		  /* of the current entry; above the root at the end */
	int top;
	bool has_entry;
	StepEntry entry;
	TreeNode *nodes;		/* by level */
	StringInfoData *covers; /* the extremes of the entries above each */
	ExtremesMerger merger;
} Cursor;

/* steps.c */
extern StepSummary *step_summary_create(const SbIndex *sb);
extern void summarize_steps(void *argument, const Origin *origin, int level,
							const Bytes *entries, int count, StringInfo parent);
extern void step_write_key(StringInfo to, Bytes series, Bytes extremes,
						   Point point);
extern Root steps_fold(const SbIndex *sb, Root root, Changes *changes,
					   Blocks *replaced);

/* cursor.c */
extern Cursor *cursor_begin(const SbIndex *sb, Root root, NodeCache *cache);
extern const StepEntry *cursor_entry(Cursor *cursor);
extern void cursor_descend(Cursor *cursor);
extern const StepEntry *cursor_peek(Cursor *cursor, Bytes series, Edge limit,
									bool steps_only);
extern void cursor_gather_extremes(Cursor *cursor, Value *extremes);
extern bool cursor_next_group(Cursor *cursor, const KeySearch *keys,
							  StringInfo group);

/* Move past the current entry and all below it. */
static inline void
cursor_skip(Cursor *cursor)
{
	Assert(cursor->has_entry);
	cursor->has_entry = false;
}

/*
 * Take an entry of a node at some level apart.  The parts point into its bytes.
 */
static pg_attribute_always_inline void
step_read(StepEntry *entry, Bytes bytes, int level, const Origin *origin)
{
	Reader reader = reader_of(bytes, origin);

	entry->series = get_sized(&reader);
	if (unlikely(entry->series.length == 0))
		reader_fail(&reader);
	entry->extremes = get_sized(&reader);
	entry->point = get_point(&reader);
	entry->rest = reader_rest(&reader);
	entry->child = InvalidBlockNumber;
	entry->inside = (Bytes){0};
	if (level > 0)
	{
		entry->child = (BlockNumber) get_unsigned(&reader);
		entry->inside = get_sized(&reader);
	}
	entry->has_totals = level == 0 || reader.at < reader.end;
	entry->totals = reader;
}

#endif /* MVBT_SBTREE_TREE_STEPS_H */
