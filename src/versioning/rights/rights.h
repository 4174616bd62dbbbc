/*
 * rights.h
 *	  The past is as private as the present.
 */
#ifndef MVBT_VERSIONING_RIGHTS_H
#define MVBT_VERSIONING_RIGHTS_H

#include "nodes/pathnodes.h"

#include "versioning/catalog/catalog.h"

/* access.c: the table's own rights, when its history is read */

extern bool check_history_rights(List *needs, bool report);
extern bool may_read_all_of(Oid history);

/* policies.c: the table's policies, on its history */

extern void narrow_column_privileges(PlannerInfo *root, RelOptInfo *rel,
									 Index varno, RangeTblEntry *entry);

/* instant.c: the time by whose parents a version is judged */

typedef struct Instant
{
	Expr *time;
	List *is_in_life; /* conditions without which the version must not show */
} Instant;

extern Instant policy_instant(PlannerInfo *root, int varno, int period_varno);
extern bool make_scan_lateral(PlannerInfo *root, int varno);

/* owner.c: how the functions that only an owner may call begin */

extern Oid owned_table_argument(FunctionCallInfo fcinfo, LOCKMODE mode);
extern Versioned *versioned_for_owner(FunctionCallInfo fcinfo, LOCKMODE mode);
extern Versioned *versioned_for_upkeep(FunctionCallInfo fcinfo, LOCKMODE mode);

#endif
