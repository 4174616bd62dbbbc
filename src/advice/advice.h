/*
 * advice.h
 *	  mvbt.advise: which of our indexes would serve a query.
 *
 * The query is planned as usual, and the planner's hooks show us each table on
 * the way.  We ask the code that plans for real indexes about made-up ones, so
 * that the advice follows whatever that code learns.
 *
 *	advise.c	the SQL function, and the list of what is to be said
 *	imagine.c	describing an index that does not exist
 *	scans.c		advice on an mvbt or a kbtree, for a table's scan
 *	totals.c	advice on an sbtree, for the query's aggregates
 */
#ifndef MVBT_ADVICE_H
#define MVBT_ADVICE_H

#include "nodes/pathnodes.h"

/* These do nothing, unless mvbt.advise is planning a query. */
extern void advise_on_scan(PlannerInfo *root, RelOptInfo *rel);
extern void advise_on_totals(PlannerInfo *root, UpperRelationKind kind,
							 RelOptInfo *input, RelOptInfo *output,
							 void *extra);

#endif /* MVBT_ADVICE_H */
