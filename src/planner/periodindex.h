/*
 * periodindex.h
 *	  An mvbt index while its paths are being planned.
 */
#ifndef MVBT_PLANNER_PERIODINDEX_H
#define MVBT_PLANNER_PERIODINDEX_H

#include "planner/spelling.h"

typedef struct PeriodIndex
{
	PlannerInfo *root;
	IndexOptInfo *info;
	TimeColumns time;
	Derivation derived;
} PeriodIndex;

/* periodorder.c */
extern List *order_pathkeys(const PeriodIndex *index, int32 *order);

/* periodrows.c */
extern void correct_rows(const PeriodIndex *index);
extern void correct_parent_rows(PlannerInfo *root, RelOptInfo *parent);

#endif /* MVBT_PLANNER_PERIODINDEX_H */
