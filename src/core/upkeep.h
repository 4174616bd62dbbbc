/*
 * upkeep.h
 *	  What a tree provides for mvbt.verify and mvbt.compact.
 */
#ifndef MVBT_UPKEEP_H
#define MVBT_UPKEEP_H

#include "access/amapi.h"
#include "utils/snapshot.h"

/* Both run as the table's owner, in a memory context of their own. */
typedef struct TreeUpkeep
{
	ambuild_function build; /* by which its indexes are recognized */

	/* Under AccessShareLock, with an MVCC snapshot taken just before */
	void (*verify)(Relation heap, Relation index, Snapshot snapshot);

	/* Under ShareUpdateExclusiveLock; NULL if the tree has no such thing */
	void (*compact)(Relation heap, Relation index);
} TreeUpkeep;

/* Call it from _PG_init. */
extern void upkeep_register(const TreeUpkeep *tree);

#endif /* MVBT_UPKEEP_H */
