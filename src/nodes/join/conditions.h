/*
 * conditions.h
 *	  A join's conditions, as equal keys and two periods that meet.
 *
 * However a condition on time is spelled, we take two comparisons from it:
 *
 *		inner start <= outer end	and		outer start <= inner end
 *
 * An instant is a period whose start and end are the same.  The four bounds
 * are 64-bit integers, in which a missing bound is the least or the greatest.
 * The comparisons hold for every pair of rows that the conditions accept.
 * Where both hold strictly, most spellings are sure to accept the pair.  So
 * the user's own conditions on time need to be run only for ties.
 */
#ifndef MVBT_NODES_JOIN_CONDITIONS_H
#define MVBT_NODES_JOIN_CONDITIONS_H

#include "nodes/extensible.h"
#include "nodes/pathnodes.h"

#include "planner/planner.h"

/* The inner rows go into the table, and the outer rows search it. */
typedef enum JoinSide
{
	OUTER_SIDE,
	INNER_SIDE
} JoinSide;

#define NSIDES 2

/* So many rows go into the table in the time of one search of an index. */
#define ROWS_PER_SEARCH 24

/* Each sort of rounds.c gets this part of the memory, and takes a bit more. */
#define SORT_SHARE 8

/* What a bound stands for when its expression is null */
typedef enum NullMeans
{
	NULL_MATCHES_NOTHING,
	NULL_IS_LEAST,
	NULL_IS_GREATEST
} NullMeans;

/* What the conditions say when a bound equals the one it is compared with */
typedef enum TieMeans
{
	TIE_UNKNOWN,
	TIE_PASSES,
	TIE_FAILS
} TieMeans;

typedef struct JoinBound
{
	Expr *expression; /* NULL if the period has no such bound */
	bool is_range;	  /* the bound is the expression's lower or upper one */
	Oid type;		  /* of the time */
	Oid compared_as;  /* the type to which the comparison converts it */
	NullMeans if_null;
	TieMeans if_tie;
} JoinBound;

typedef struct SideConditions
{
	List *keys;			  /* expressions */
	List *hash_functions; /* for each; InvalidOid for an integer or a time */
	JoinBound start;
	JoinBound end;
} SideConditions;

/* Which of an outer row's matches are wanted */
typedef enum JoinOrder
{
	ORDER_NONE,
	ORDER_EARLIEST_FIRST, /* in these two, an inner row is an instant */
	ORDER_LATEST_FIRST
} JoinOrder;

typedef struct JoinConditions
{
	SideConditions sides[NSIDES];
	List *collations;	   /* for each key */
	List *nulls_are_equal; /* for each key: IS NOT DISTINCT FROM */
	JoinOrder order;
	JoinType type;
	int patience;	/* of scannode.c: runs before it fills the table, or -1 */
	double matches; /* of an outer row, by a subquery's own plan, or 0 */

	/* The user's conditions, in three parts */
	List *key_clauses;
	List *time_clauses;
	List *other_clauses;

	bool keys_are_exact; /* rows with the same key code pass key_clauses */
	bool time_is_exact;	 /* rows with no tie pass time_clauses */
} JoinConditions;

/* conditions.c */
extern bool may_fail(Node *node, void *context);
extern bool match_overlap(PlannerInfo *root, List *clauses, Relids outer,
						  Relids inner, JoinConditions *conditions);
extern bool match_nearest(PlannerInfo *root, List *clauses, Relids outer,
						  Relids inner, Expr *time, JoinOrder order,
						  JoinConditions *conditions);

/* joinpath.c */
extern List *ordered_clauses(PlannerInfo *root, List *restrictions);
extern bool may_make_join(const PlannerInfo *root, const RelOptInfo *joined,
						  List *restrictions);
extern double join_table_bytes(double rows, int width);
extern Cost join_table_build_cost(const JoinConditions *conditions,
								  double rows);
extern void cost_temporal_join(PlannerInfo *root, CustomPath *custom,
							   RelOptInfo *joined, Path *outer, Path *inner,
							   const JoinConditions *conditions);
extern List *split_restrictions(List *restrictions, const RelOptInfo *joined,
								JoinType type, List **filters);

/* nullkeys.c */
extern List *scans_for_null_keys(PlannerInfo *root, RelOptInfo *rel,
								 const JoinConditions *conditions,
								 PathKey *order);

/* plan.c */
extern CustomScan *make_temporal_plan(const JoinConditions *conditions,
									  List *targets, List *filters,
									  List *columns);
extern CustomScan *make_temporal_join(PlannerInfo *root,
									  const JoinConditions *conditions,
									  List *targets, List *filters,
									  List *inputs);
extern JoinConditions conditions_of_plan(const CustomScan *plan);

/* node.c */
extern const CustomScanMethods temporal_join_methods;
extern const CustomScanMethods temporal_lookup_methods;

#endif /* MVBT_NODES_JOIN_CONDITIONS_H */
