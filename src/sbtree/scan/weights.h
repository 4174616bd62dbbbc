/*
 * weights.h
 *	  A condition on time, as a sum of the starts and ends over some ranges.
 */
#ifndef MVBT_SBTREE_SCAN_WEIGHTS_H
#define MVBT_SBTREE_SCAN_WEIGHTS_H

#include "sbtree/tree/tree.h"

/*
 * The steps of a class, from the range before up to a point, and their
 * weights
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

#endif /* MVBT_SBTREE_SCAN_WEIGHTS_H */
