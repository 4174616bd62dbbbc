/*
 * functions.h
 *	  The SQL functions that read an sbtree, and what they share.
 *
 * Each sweeps through a window of time, and follows the count and the sum of
 * the rows that hold.  No other folder calls them.
 *
 *	source.c	the arguments: finding the index, and checking rights
 *	json.c		groups as JSON
 *	sweep.c		the steps in order of time, as the snapshot sees them
 *	timeline.c	mvbt.timeline
 *	summary.c	mvbt.summarize
 *	series.c	mvbt.series, which is a summary for each bucket and group
 */
#ifndef MVBT_SBTREE_FUNCTIONS_H
#define MVBT_SBTREE_FUNCTIONS_H

#include "fmgr.h"
#include "utils/jsonb.h"

#include "sbtree/scan/scan.h"
#include "sbtree/tree/tree.h"

/* What a function was asked to read */
typedef struct Source
{
	const SbIndex *sb;
	Relation heap;
	ReadView *view;
	Period during;
	int column;		 /* of the value, among the INCLUDE columns; -1 if none */
	KeySearch *keys; /* NULL for all groups */
} Source;

/*
 * A pass through time for each group in turn or, unless by_group is set, one
 * pass for all the rows that match
 */
typedef struct Sweep
{
	const Source *source;
	SbAnswers *groups; /* in their order; NULL if they don't matter */
	bool has_rows;
	bool by_group;
	bool from_rows;	  /* no stored steps are read: all rows are changes */
	Cursor *cursor;	  /* on the largest run's steps */
	Changes *changes; /* to add to those */

	/* The current pass */
	bool has_begun;
	StringInfoData group;  /* empty if it is of all rows */
	StringInfoData series; /* in the tree; empty if it has none */
	bool has_changes;	   /* the current step of the changes is its own */

	/* What sweep_next found */
	StepTotals steps;
	Point point;
	bool is_subtree;
} Sweep;

/* source.c */
extern bool source_open(Source *source, FunctionCallInfo fcinfo, bool by_group);
extern void source_close(Source *source);

/* json.c */
extern KeySearch *keys_from_json(const SbIndex *sb, Jsonb *groups);
extern Datum group_to_json(const SbIndex *sb, Bytes group);

/* sweep.c */
extern void sweep_begin(Sweep *sweep, const Source *source, bool by_group,
						bool from_rows);
extern bool sweep_next_group(Sweep *sweep);
extern bool sweep_next(Sweep *sweep, Edge limit, bool steps_only);
extern void sweep_apply(const Sweep *sweep, Totals *holding);
extern void sweep_extremes(Sweep *sweep, Value *extremes);
extern void sweep_end(Sweep *sweep);

/* summary.c */
#define SUMMARY_COLUMNS 9

extern void summarize_window(Sweep *sweep, Totals *holding, Point from,
							 Point until, MemoryContext results, Datum *values,
							 bool *nulls);

#endif /* MVBT_SBTREE_FUNCTIONS_H */
