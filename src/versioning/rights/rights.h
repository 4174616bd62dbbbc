/*
 * rights.h
 *	  Who may read the past: those who may read the present, and no more of it.
 *
 *	access.c		the table's privileges, checked when its history is read
 *	policies.c		the table's row policies, applied to its history
 *	instant.c		the time at which those policies read a version's parents
 *	conditions.c	the query's conditions that give that time
 *	lateral.c		making a time from another table usable in a policy
 *	commitlog.c		who sees what of the commit log
 *	owner.c			the checks of functions that only an owner may call
 *
 * The copy of a table's grants on its history is made in history/.
 */
#ifndef MVBT_VERSIONING_RIGHTS_H
#define MVBT_VERSIONING_RIGHTS_H

#include "nodes/pathnodes.h"

#include "versioning/catalog/catalog.h"

/* access.c */

extern bool check_history_rights(List *needs, bool report);
extern void narrow_column_privileges(PlannerInfo *root, RelOptInfo *rel,
									 Index varno, RangeTblEntry *entry);

/* commitlog.c */

extern void require_commits(const TimestampTz *stamps, int count);

/* owner.c */

extern Oid owned_table_argument(FunctionCallInfo fcinfo, LOCKMODE mode);
extern Versioned *versioned_for_owner(FunctionCallInfo fcinfo, LOCKMODE mode);
extern Versioned *versioned_for_upkeep(FunctionCallInfo fcinfo, LOCKMODE mode);
extern List *lock_versioned_tables(List *relids, LOCKMODE mode);

#endif
