/*
 * planner.h
 *	  Helping the server's planner to make full use of our indexes.
 *
 * The planner gives an index only conditions of the form "column operator
 * value".  This folder derives such conditions from others that people write,
 * has the index's paths made again with them, offers ordered scans, and
 * corrects row estimates.  docs/internals/planner.md follows a query through.
 *
 * For either access method:
 *	  derive.c			index conditions that a query's clauses imply
 *	  derivedpaths.c	index paths that use those conditions
 *	  expression.c		small tools, which the plan nodes use too
 *	  catalog.c			the SQL functions and operators that we put into plans
 *
 * For mvbt (spelling.c also serves the aggregate node):
 *	  periodpaths.c		the steps for one index, in order
 *	  spelling.c		recognizing the ways to write a condition on time
 *	  periodtest.c		what each of those accepts, worked out at run time
 *	  monotone.c		the same for a bound inside a function
 *	  periodorder.c		scans that return rows in the query's order
 *	  periodrows.c		row estimates
 *
 * For kbtree:
 *	  kbtreepaths.c		the steps for one index; row comparisons
 *	  uniquekeys.c		letting the planner rely on a unique index
 */
#ifndef MVBT_PLANNER_H
#define MVBT_PLANNER_H

#include "planner/derive.h"
#include "planner/spelling.h"

/* Adds paths that are built on the scans of one index. */
typedef void (*AddIndexPaths)(const Derivation *derivation);

/* periodpaths.c */
extern void add_mvbt_paths(PlannerInfo *root, RelOptInfo *rel,
						   RangeTblEntry *rte, AddIndexPaths add_more);

/* periodorder.c */
extern int column_in_order(const Derivation *index, Expr *expression,
						   Oid less_than, Oid collation, int first);
extern int column_of_pathkey(const Derivation *index, const PathKey *key,
							 int first);
extern bool may_order_scan(const Derivation *index);
extern IndexPath *order_path(const Derivation *index, IndexPath *unordered,
							 List *pathkeys, int32 order);

/* kbtreepaths.c */
extern void add_kbtree_paths(PlannerInfo *root, RelOptInfo *rel,
							 RangeTblEntry *rte, AddIndexPaths add_more);

/* uniquekeys.c */
extern void show_unique_kbtrees(RelOptInfo *rel);

#endif /* MVBT_PLANNER_H */
