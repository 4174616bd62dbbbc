/*
 * aggregate.h
 *	  Plain SQL aggregates, answered by an sbtree index.
 *
 * One plan node takes the place of the scan and the Agg above it.  It may have
 * an outer plan, and then takes the place of a join too: it asks the index once
 * for each outer row.  All its expressions are evaluated over one tuple: the
 * outer row's columns, the index's key columns, and the aggregates.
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
