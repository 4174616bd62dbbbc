/*
 * periodpaths.h
 *	  Planning for a table that has an mvbt index.
 */
#ifndef MVBT_PERIODPATHS_H
#define MVBT_PERIODPATHS_H

#include "planner/spelling.h"

/* A clause of the query, and one for the index that it implies */
typedef struct Derived
{
	RestrictInfo *original;
	RestrictInfo *clause;
	bool suffices; /* the index applies just what the original says */
} Derived;

typedef struct PeriodIndex
{
	PlannerInfo *root;
	IndexOptInfo *info;
	TimeColumns time;
	List *restrictions; /* of Derived */
	List *joins;
} PeriodIndex;

/* periodpaths.c */
extern void period_paths_init(void);

/* derive.c */
extern void derive_clauses(PeriodIndex *index);
extern Expr *make_marker(const PeriodIndex *index, PrivateObject operator,
						 Expr * argument);

/* periodorder.c */
extern List *order_pathkeys(const PeriodIndex *index, int32 *order);
extern Path *order_path(const PeriodIndex *index, IndexPath *unordered,
						List *pathkeys, int32 order);

/* periodrows.c */
extern void correct_rows(const PeriodIndex *index);
extern void correct_parent_rows(PlannerInfo *root, RelOptInfo *parent);

#endif /* MVBT_PERIODPATHS_H */
