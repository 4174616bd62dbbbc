/*
 * changes.h
 *	  Rows that come or go, turned into steps in the order of the tree.
 *
 * Add the rows, and then read the steps with changes_first and changes_next.  A
 * fold merges them into the tree of steps.  A reader adds them to the tree's
 * steps as it goes.
 */
#ifndef MVBT_SBTREE_TREE_CHANGES_H
#define MVBT_SBTREE_TREE_CHANGES_H

#include "core/exact/exact.h"
#include "core/sort/sort.h"
#include "sbtree/tree/totals.h"

typedef struct Changes
{
	const SbIndex *sb;
	EventSort *events;
	uint32 classes; /* a bit for each Class that may have steps */
	StringInfoData series_space;
	StringInfoData payload;

	/* If set, this gets each new event in place of the sort. */
	void (*divert)(void *argument, const Event *event);
	void *argument;

	/* The current step, once they are read; its totals may be negative */
	bool at_end;
	StringInfoData series;
	Point point;
	StepTotals step;
	StringInfoData before; /* the extremes since the step before */

	const Event *next;
	Point before_until;	 /* the extremes stay the same up to here */
	Envelope *envelopes; /* one for each slot of the extremes */
	Value value;
} Changes;

/* The order of the tree */
static inline int
event_compare(const SbIndex *sb, const Event *a, const Event *b)
{
	int order = series_compare(sb, a->series, b->series);

	return order != 0 ? order : point_compare(a->point, b->point);
}

extern Changes *changes_begin(const SbIndex *sb, int kilobytes,
							  SeriesOrder order);
extern void changes_add_period(Changes *changes, Bytes series,
							   const Entry *entry, int sign);
extern void changes_add_row(Changes *changes, const Entry *entry, int sign);
extern bool changes_carry(const Event *event, Point later, Event *carried,
						  StringInfo space);
extern void changes_first(Changes *changes);
extern void changes_next(Changes *changes);

#endif /* MVBT_SBTREE_TREE_CHANGES_H */
