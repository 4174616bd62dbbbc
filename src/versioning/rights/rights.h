/*
 * rights.h
 *	  The past is as private as the present.
 */
#ifndef MVBT_VERSIONING_RIGHTS_H
#define MVBT_VERSIONING_RIGHTS_H

#include "versioning/catalog/catalog.h"

/* grants.c, policies.c: the past is as private as the present */

extern void mirror_grants(const Versioned *versioned);
extern void revoke_grants(Oid relid);
extern void policies_init(void);
extern void mirror_row_security(const Versioned *versioned);
extern Query *select_from(Relation relation, Oid role);

#endif
