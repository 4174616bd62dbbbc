/*
 * weights.h
 *	  A condition on time, as a sum of the starts and ends over some stretches.
 */
#ifndef MVBT_SBTREE_SCAN_WEIGHTS_H
#define MVBT_SBTREE_SCAN_WEIGHTS_H

#include "sbtree/tree/entry.h"

/*
 * The steps of a class, from the stretch before up to a point, and their
 * weights
 */
typedef struct Stretch
{
	Class class;
	Edge until;
	int starts;
	int ends;
} Stretch;

#define MAX_TERMS 128

typedef struct Formula
{
	int nstretches;
	Stretch stretches[MAX_TERMS]; /* in the order of the tree */

	/* Set if the proper rows that match are those that hold in a window */
	bool has_window;
	Edge window_first;
	Edge window_last;
} Formula;

extern bool formula_make(Formula *formula, const PeriodSearch *search);

#endif /* MVBT_SBTREE_SCAN_WEIGHTS_H */
