/*
 * upkeep.h
 *	  The calls with which an owner maintains a history.
 */
#ifndef MVBT_VERSIONING_UPKEEP_H
#define MVBT_VERSIONING_UPKEEP_H

#include "versioning/catalog/catalog.h"

/* repair.c */

extern Versioned *versioned_for_upkeep(FunctionCallInfo fcinfo, LOCKMODE mode);
extern void require_no_overlap(const Versioned *versioned);
extern int64 sync_history(Versioned *versioned);

#endif
