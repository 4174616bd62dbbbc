/*
 * scan.h
 *	  Index scans of a kbtree.  The entry points are declared in ../am.h.
 *
 *	  scan.c		the access method's scan functions
 *	  cursor.c		moving from one leaf that has matches to the next
 *	  search.c		from scan keys to the points where matches may begin
 *	  filter.c		the rows of one leaf that match
 *	  select.c		applying one test to the nodes of one tier
 *	  parallel.c	dividing a scan among processes
 *	  kill.c		marking entries that were found dead
 *	  tuple.c		index tuples for an index-only scan
 */
#ifndef MVBT_KBTREE_SCAN_H
#define MVBT_KBTREE_SCAN_H

#include "access/itup.h"

#include "kbtree/scan/cursor.h"

/* kill.c */
extern void batch_kill(const Batch *batch, const Interlock *interlock,
					   Buffer meta);

/* tuple.c */
typedef struct TupleMaker TupleMaker;

extern TupleMaker *tuple_maker_create(const KbTree *tree);
extern void tuple_maker_reset(TupleMaker *maker);
extern IndexTuple tuple_of_item(TupleMaker *maker, const Batch *batch,
								int item);

#endif /* MVBT_KBTREE_SCAN_H */
