/*
 * weights.h
 *	  A condition on time, as a weighted sum of the starts and ends in the tree
 *	  of steps.
 *
 * For instance, the rows that hold at a time are the starts up to it, with a
 * weight of 1, and the ends up to it, with a weight of -1.
 */
#ifndef MVBT_SBTREE_SCAN_WEIGHTS_H
#define MVBT_SBTREE_SCAN_WEIGHTS_H

#include "sbtree/tree/tree.h"

/*
 * The steps of a class up to a point, from where the class's range before this
 * one ends, and the weights of their starts and of their ends
 */
typedef struct WeightedRange
{
	Class class;
	Edge until;
	int starts;
	int ends;
} WeightedRange;

#define MAX_TERMS 128

typedef struct Weights
{
	int nranges;
	WeightedRange ranges[MAX_TERMS]; /* in the order of the tree */

	/* Set if the proper rows that match are those that hold in a window */
	bool has_window;
	Edge window_first;
	Edge window_last;
} Weights;

extern bool weights_for_search(Weights *weights, const PeriodSearch *search);
extern bool search_is_by_bound(const PeriodSearch *search, ByBound bound);

#endif /* MVBT_SBTREE_SCAN_WEIGHTS_H */
