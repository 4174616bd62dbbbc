/*
 * periodsearch.h
 *	  A scan's conditions on time.
 */
#ifndef MVBT_CORE_SEARCH_PERIODSEARCH_H
#define MVBT_CORE_SEARCH_PERIODSEARCH_H

#include "access/skey.h"
#include "nodes/pg_list.h"

#include "core/row/row.h"

/* A set of periods: those with bounds in two intervals, and perhaps others */
typedef struct PeriodBox
{
	Edge start_min;
	Edge start_max;
	Edge end_min;
	Edge end_max;
	bool with_empty;
	bool with_null;
} PeriodBox;

/* A union of boxes */
typedef struct PeriodChoice
{
	int nboxes;
	PeriodBox *boxes;
} PeriodChoice;

/*
 * A condition that the planner has spelled out as boxes, since no operator on
 * one column says it.  It is the argument of a PERIOD_TEST_STRATEGY scan key.
 */
typedef struct PeriodTest
{
	int32 vl_len_;
	bool lossy;
	bool needs_length; /* pairs of equal values fail, whatever the boxes */
	int nboxes;
	PeriodBox boxes[6];
} PeriodTest;

/* A scan's conditions on time */
typedef struct PeriodSearch
{
	const TimeColumns *time;
	PeriodBox box;	   /* holds every match */
	List *choices;	   /* a match is in each of these as well */
	PeriodBox regular; /* holds every regular match */
	bool needs_length; /* a match's start and end differ */
	bool recheck; /* some periods that pass may fail the scan's conditions */

	/* The rest is set by period_search_finish. */
	bool finds_regular; /* may one match?  See period_is_regular. */
	bool finds_irregular;
	Span window; /* every regular match is held at one of these instants */
	Span starts; /* limits to the start and end fields of a regular match */
	Span ends;
} PeriodSearch;

/* Is a period one of the box's? */
static inline bool
box_contains(const PeriodBox *box, const Period *period)
{
	Edge start;
	Edge end;

	if (unlikely(period->flags & (PERIOD_EMPTY | PERIOD_NULL)))
		return period->flags & PERIOD_NULL ? box->with_null : box->with_empty;
	start = period_start_edge(period);
	end = period_end_edge(period);
	return start >= box->start_min && start <= box->start_max &&
		   end >= box->end_min && end <= box->end_max;
}

/* Have two boxes a period in common? */
static inline bool
boxes_meet(const PeriodBox *a, const PeriodBox *b)
{
	return (a->with_empty && b->with_empty) || (a->with_null && b->with_null) ||
		   (Max(a->start_min, b->start_min) <=
				Min(a->start_max, b->start_max) &&
			Max(a->end_min, b->end_min) <= Min(a->end_max, b->end_max));
}

extern bool period_in_choices(const PeriodSearch *search, const Period *period);

/* Does a period pass all the conditions, short of a recheck? */
static inline bool
period_matches(const PeriodSearch *search, const Period *period)
{
	return box_contains(&search->box, period) &&
		   (!search->needs_length || period->start != period->end ||
			period->flags != 0) &&
		   (search->choices == NIL || period_in_choices(search, period));
}

extern void period_search_begin(PeriodSearch *search, const TimeColumns *time);
extern void period_search_add(PeriodSearch *search, ScanKey key);
extern void period_search_finish(PeriodSearch *search);

#endif /* MVBT_CORE_SEARCH_PERIODSEARCH_H */
