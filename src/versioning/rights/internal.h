/*
 * internal.h
 *	  What the files of rights/ share among themselves.
 */
#ifndef MVBT_VERSIONING_RIGHTS_INTERNAL_H
#define MVBT_VERSIONING_RIGHTS_INTERNAL_H

#include "versioning/rights/rights.h"

/* access.c */

extern bool may_read_all_of(Oid history);

/* conditions.c */

/* The conditions that a row of a scan must meet to have any effect. */
typedef struct ScanConditions
{
	FromExpr *own; /* an inlined subquery of this scan alone, or NULL */
	List *all;	   /* the innermost first */
	bool is_under_outer_join; /* conditions further up don't count
							   */
} ScanConditions;

extern List *conjuncts(Node *quals);
extern ScanConditions scan_conditions(PlannerInfo *root, int varno);
extern Expr *bound_on(PlannerInfo *root, int varno, List *conditions,
					  const char *name, int16 strategy);

/* instant.c */

/* The time at which a policy reads the parents of a version */
typedef struct Instant
{
	Expr *time;
	List *is_in_life; /* conditions that keep the time within its life */
} Instant;

extern Instant policy_instant(PlannerInfo *root, int varno, int period_varno);

/* lateral.c */

extern bool make_scan_lateral(PlannerInfo *root, int varno);

#endif
