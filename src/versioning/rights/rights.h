/*
 * rights.h
 *	  The past is as private as the present.
 */
#ifndef MVBT_VERSIONING_RIGHTS_H
#define MVBT_VERSIONING_RIGHTS_H

#include "nodes/pathnodes.h"

#include "versioning/catalog/catalog.h"

/* grants.c: a history's copy of its table's rights */

extern void lock_history_parts(Oid history, LOCKMODE mode);
extern void take_grants_turn(const Versioned *versioned);
extern void mirror_rights(const Versioned *versioned);
extern void mirror_grants(const Versioned *versioned);
extern void mirror_row_security_on(const Versioned *versioned, Oid part);
extern void revoke_grants(Oid relid);
extern void withdraw_rights(Oid history);

/* access.c: the table's own rights, when its history is read */

extern bool check_history_rights(List *needs, bool report);
extern bool may_reach_table(const Versioned *versioned, Oid role);
extern bool may_read_all_of(Oid history);

/* policies.c: the table's policies, on its history */

extern void ask_for_used_columns(PlannerInfo *root, RelOptInfo *rel,
								 Index varno, RangeTblEntry *entry);
extern Query *select_from(Relation relation, Oid role);

#endif
