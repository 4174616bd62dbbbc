/*
 * aggregate.h
 *	  The SbtreeAggregate plan node: plain SQL aggregates, answered by an sbtree
 *	  index.
 *
 * The node takes the place of a scan and the Agg above it.  It may have an
 * outer plan, and then takes the place of a join too.  All its expressions are
 * evaluated over one scan tuple: the outer row's columns, the index's key
 * columns, any keys of grouping sets, the aggregates, and the calls of
 * GROUPING.
 *
 * Planning (planning.h):
 *	plan.c		finding the indexes to try, and making the path and the plan
 *	join.c		matching the query's joins
 *	clause.c	its conditions
 *	match.c		its grouping and target list
 *	argument.c	the arguments of its aggregates
 *	sets.c		its grouping sets
 *	partitions.c	an index on a partitioned table
 *	cost.c		the path's cost
 *
 * Execution (execution.h), from the lists that fields.h describes:
 *	node.c		starting, ending and explaining the node
 *	scan.c		joining and grouping the answers, and returning the rows
 *	ask.c		asking the index
 *	pieces.c	adding an answer to a group's aggregates
 *	results.c	the groups of the query's GROUP BY
 */
#ifndef MVBT_NODES_AGGREGATE_H
#define MVBT_NODES_AGGREGATE_H

#include "nodes/extensible.h"
#include "nodes/pathnodes.h"

#include "sbtree/sbtree.h"

/* The step of planning that groups and aggregates */
typedef struct GroupingStage
{
	PlannerInfo *root;
	RelOptInfo *input;
	RelOptInfo *output;
	List *having;
} GroupingStage;

/* plan.c */
extern bool enable_sbtree;
extern void add_aggregate_paths(PlannerInfo *root, UpperRelationKind kind,
								RelOptInfo *input, RelOptInfo *output,
								void *extra);

extern bool find_grouping_stage(PlannerInfo *root, UpperRelationKind kind,
								RelOptInfo *input, RelOptInfo *output,
								void *extra, GroupingStage *stage);
extern Node *sbtree_obstacle(const GroupingStage *stage, IndexOptInfo *index,
							 const SbIndex *sb);
extern Oid aggregate_index_of(const Plan *plan);

/* partitions.c */
extern IndexOptInfo *describe_index(PlannerInfo *root, RelOptInfo *table,
									Relation heap, Relation index);

/* node.c */
extern const CustomScanMethods aggregate_scan_methods;

#endif /* MVBT_NODES_AGGREGATE_H */
