/*
 * acl.h
 *	  The grants on one relation, for the files of this folder.
 */
#ifndef MVBT_VERSIONING_ACL_H
#define MVBT_VERSIONING_ACL_H

#include "access/htup.h"
#include "nodes/parsenodes.h"

/* What a role other than the owner may do to a relation or to one column. */
typedef struct Grant
{
	Oid role;
	const char *column; /* empty for the whole relation */
	AclMode rights;
} Grant;

extern List *add_grant(List *grants, Grant grant);
extern List *add_acl_grants(List *grants, int cache, HeapTuple tuple,
							AttrNumber acl_column, const char *column,
							Oid owner);
extern List *grants_on(Oid relid);
extern bool has_exactly_grants(Oid relid, List *wanted);
extern void set_grants(Oid relid, List *wanted);
extern void revoke_grants(Oid relid);

#endif
