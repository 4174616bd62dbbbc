/*
 * planning.h
 *	  What the files that plan an SbtreeAggregate node share.
 */
#ifndef MVBT_NODES_AGGREGATE_PLANNING_H
#define MVBT_NODES_AGGREGATE_PLANNING_H

#include "nodes/pathnodes.h"

#include "nodes/aggregate/fields.h"
#include "sbtree/sbtree.h"

/* A query, as it is matched to an index */
typedef struct Match
{
	PlannerInfo *root;
	IndexOptInfo *index;
	const SbIndex *sb;
	List *parts;		   /* IndexOptInfo of the indexes to ask */
	RelOptInfo *outer;	   /* NULL without a join */
	SpecialJoinInfo *left; /* set for a left join */
	List *columns;		   /* the index's, as written above the join */
	List *conditions;	   /* RestrictInfo */
	List *leading_keys;	   /* those that are keys on the first group column */
	List *time_conditions; /* those that are on time */
	bool is_lossy;		   /* the keys on time may let too many rows pass */
	bool by_group;
	bool wants_extremes;

	List *expressions[NEXPRESSION_LISTS];
	List *keys;
	List *aggrefs;
	List *aggregates;
} Match;

/* clause.c */
extern bool match_conditions(Match *match);

/* match.c */
extern Node *above_join(const Match *match, Node *expression);
extern bool is_computable(Match *match, Node *expression, bool after_join);
extern bool match_results(Match *match, List *grouping, List *results);

/* partitions.c */
extern IndexOptInfo *describe_parent_index(PlannerInfo *root, RelOptInfo *table,
										   Relation heap, Relation index);
extern bool find_parts(RelOptInfo *table, Oid parent, List **parts);

/* cost.c */
extern bool cost_aggregate(const Match *match, RelOptInfo *input, List *having,
						   Path *path);

#endif /* MVBT_NODES_AGGREGATE_PLANNING_H */
