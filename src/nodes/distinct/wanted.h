/*
 * wanted.h
 *	  The rows of each group that a query has a use for.
 */
#ifndef MVBT_NODES_DISTINCT_WANTED_H
#define MVBT_NODES_DISTINCT_WANTED_H

#include "planner/planner.h"

/* A plan carries it as a constant of type bytea. */
typedef struct Wanted
{
	int32 vl_len_;
	int ncolumns; /* a group is one value of so many leading columns */
	int nranks;	  /* so many of its rows */

	/* These are the first by a kbtree's next column, or by an mvbt's start. */
	bool is_ordered;
	bool descends;
	bool nulls_first;
	bool keeps_ties;  /* also all that are equal to the last of them */
	bool keeps_nulls; /* also all that have a null in any of those columns */
} Wanted;

extern bool find_wanted_rows(const Derivation *index, Wanted *wanted);

#endif /* MVBT_NODES_DISTINCT_WANTED_H */
