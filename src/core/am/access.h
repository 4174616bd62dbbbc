/*
 * access.h
 *	  Rights on an index, and opening one for a function that its owner calls.
 */
#ifndef MVBT_CORE_AM_ACCESS_H
#define MVBT_CORE_AM_ACCESS_H

#include "nodes/pathnodes.h"
#include "storage/lockdefs.h"
#include "utils/relcache.h"

/* An index and its table, with the table's owner as the current user */
typedef struct OwnedIndex
{
	Relation heap;
	Relation index;
	LOCKMODE mode;
	Oid saved_user;
	int saved_context;
	int saved_settings;
} OwnedIndex;

extern void require_usable_index(Relation index);
extern void owned_index_open(OwnedIndex *owned, Oid index, LOCKMODE mode);
extern void owned_index_enter(OwnedIndex *owned, Oid index, LOCKMODE mode);
extern void owned_index_close(OwnedIndex *owned);

extern bool may_select_indexed(Oid table, Relation index,
							   const Bitmapset *columns);
extern bool may_sample_index(PlannerInfo *root, Index relid, Relation index,
							 const Bitmapset *columns);

#endif /* MVBT_CORE_AM_ACCESS_H */
