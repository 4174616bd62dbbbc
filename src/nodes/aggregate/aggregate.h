/*
 * aggregate.h
 *	  The SbtreeAggregate plan node: plain SQL aggregates, answered by an sbtree
 *	  index.
 *
 * The node takes the place of a scan and the Agg above it.  It may have an
 * outer plan, and then takes the place of a join too: it asks the index once
 * for each outer row.  All its expressions are evaluated over one scan tuple:
 * the outer row's columns, the index's key columns, and the aggregates.
 *
 * Planning (planning.h):
 *	plan.c		finding the indexes to try, and making the path and the plan
 *	clause.c	matching the query's conditions
 *	match.c		matching its aggregates, grouping and target list
 *	partitions.c	an index on a partitioned table
 *	cost.c		the path's cost
 *
 * Execution (execution.h), from the lists that fields.h describes:
 *	node.c		starting, ending and explaining the node
 *	scan.c		asking the index, and returning the rows
 *	results.c	the groups of the query's GROUP BY
 */
#ifndef MVBT_NODES_AGGREGATE_H
#define MVBT_NODES_AGGREGATE_H

#include "nodes/extensible.h"
#include "nodes/pathnodes.h"

/* plan.c */
extern bool enable_sbtree;
extern void add_aggregate_paths(PlannerInfo *root, UpperRelationKind kind,
								RelOptInfo *input, RelOptInfo *output,
								void *extra);

/* node.c */
extern const CustomScanMethods aggregate_scan_methods;

#endif /* MVBT_NODES_AGGREGATE_H */
