/*
 * join.h
 *	  Joins over time: the plan nodes Temporal Join and Temporal Lookup.
 *
 * Both put the rows of one input into a table in memory, by key and by start,
 * and search it for each row of the other.  Neither needs an index.
 * docs/internals/join.md has the whole picture.
 *
 * Planning:
 *	conditions.c	finds the keys and the periods in a join's conditions
 *	joinpath.c		offers a Temporal Join, and says what it costs
 *	lateralpath.c	offers it for LATERAL (... ORDER BY time LIMIT 1)
 *	scanpath.c		puts a Temporal Lookup into any other such subquery
 *	nullkeys.c		gives it index scans for IS NOT DISTINCT FROM
 *	plan.c			makes the plan node, and reads it back
 *
 * Running:
 *	input.c			reads an input's rows, and works out their keys and periods
 *	rowstore.c		keeps rows in memory
 *	table.c			the table, and searching it
 *	spill.c			divides the inputs by key when the table would be too large
 *	rounds.c			joins in sorted rounds where dividing does not help
 *	node.c			what both nodes do alike, and EXPLAIN
 *	joinnode.c		the node that joins two inputs
 *	scannode.c		the node that a subquery runs again and again
 */
#ifndef MVBT_NODES_JOIN_H
#define MVBT_NODES_JOIN_H

#include "nodes/pathnodes.h"

/* mvbt.enable_join */
extern bool enable_join;

/* joinpath.c */
extern void add_temporal_join_paths(PlannerInfo *root, RelOptInfo *joined,
									RelOptInfo *outer, RelOptInfo *inner,
									JoinType type, List *restrictions);
extern JoinPath *temporal_join_of(Path *path);
extern void temporal_join_update(Path *path);

/* lateralpath.c */
extern void add_lateral_lookup_path(PlannerInfo *root, RelOptInfo *joined,
									RelOptInfo *outer, RelOptInfo *inner,
									JoinType type, List *restrictions);

/* scanpath.c */
extern void add_lookups_to_scans(PlannerInfo *root, RelOptInfo *rel,
								 const RangeTblEntry *entry);

/* node.c */
extern void register_join_nodes(void);

#endif /* MVBT_NODES_JOIN_H */
