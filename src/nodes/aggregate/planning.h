/*
 * planning.h
 *	  What the files that plan an SbtreeAggregate node share.
 */
#ifndef MVBT_NODES_AGGREGATE_PLANNING_H
#define MVBT_NODES_AGGREGATE_PLANNING_H

#include "nodes/pathnodes.h"

#include "nodes/aggregate/fields.h"
#include "planner/planner.h"
#include "sbtree/sbtree.h"

/* A query, as it is matched to an index */
typedef struct Match
{
	PlannerInfo *root;
	IndexOptInfo *index;
	const SbIndex *sb;
	List *parts;	/* IndexOptInfo of the indexes to ask */
	bool asks_once; /* and not for each outer row */

	Path *outer; /* NULL without a join */
	List *outer_columns;
	SpecialJoinInfo *left; /* set for a left join */
	List *columns;		   /* the index's, as written above the join */
	List *inputs;		   /* the scan tuple, up to its aggregates */
	List *conditions;	   /* RestrictInfo */
	List *leading_keys;	   /* those that are keys on the first group column */
	List *time_conditions; /* those that are on time */
	bool is_lossy;		   /* the keys on time may let too many rows pass */
	bool by_group;
	ByBound by_bound;
	bool wants_extremes;
	uint32 never_null;
	Node *obstacle; /* the expression at which the match failed, if any */

	/* These go into the plan; see fields.h. */
	List *expressions[NEXPRESSION_LISTS];
	List *keys;
	List *group_clauses;
	List *aggrefs;
	List *aggregates;
	List *pieces;
	List *boxes;
	List *sets;
	List *grouping_calls;
} Match;

/* join.c */
extern Node *above_join(const Match *match, Node *expression);
extern bool match_join(Match *match, const RelOptInfo *input);

/* clause.c */
extern bool match_conditions(Match *match);
extern PeriodBox box_of_constraint(const Match *match, List *clauses);

/* match.c */
extern bool is_computable(Match *match, Node *expression, bool after_join);
extern bool match_results(Match *match, List *results);

/* argument.c */
extern bool match_argument(Match *match, Statistic statistic, Expr *argument,
						   Node *filter);

/* sets.c */
extern bool match_sets(Match *match, List *keys);

/* partitions.c */
extern bool find_parts(RelOptInfo *table, Oid parent, List **parts);
extern void describe_part_bounds(Match *match);

/* cost.c */
extern bool cost_aggregate(const Match *match, RelOptInfo *input, List *having,
						   Path *path);

#endif /* MVBT_NODES_AGGREGATE_PLANNING_H */
