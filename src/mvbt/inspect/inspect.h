/*
 * inspect.h
 *	  Looking into an index, for the SQL functions that verify and describe it.
 *
 * verify.c      mvbt.verify: the metapage, the heads, and the table
 * verifyrun.c   the invariants of a whole run
 * verifynode.c  the invariants of one node
 * describe.c    mvbt.stats and mvbt.pages
 * structure.c   mvbt.structure
 * draw.c        the picture of the leaves
 *
 * The entry points are declared in mvbt/am.h.  Below is what verify*.c share.
 */
#ifndef MVBT_MVBT_INSPECT_H
#define MVBT_MVBT_INSPECT_H

#include "core/am/am.h"
#include "mvbt/run/run.h"

/* An entry of a node, decoded */
typedef struct CheckedEntry
{
	Row *row;
	Span life; /* of the row or the child */
	bool is_removed;
	bool is_killed;
	NodeLink child;
} CheckedEntry;

/* All pages of a node, copied into the current memory context */
typedef struct CheckedNode
{
	const Mvbt *mvbt;
	NodeLink link;
	const NodeHeader *header;
	Span life;
	int npages;
	int nentries;
	CheckedEntry *entries; /* in the order that they were written */
} CheckedNode;

/* Report damage at the node unless the rule holds. */
#define require_of(node, holds, rule)                                          \
	require_rule(holds, (node)->mvbt->index, (node)->link.block, rule)

/* verifynode.c */
extern void verify_load(CheckedNode *node, const Mvbt *mvbt, NodeLink link);
extern void verify_node(const CheckedNode *node, const Row *entry,
						bool is_root);

/* verifyrun.c */
extern void verify_run(const Mvbt *mvbt, const Run *run, HeapCheck *table,
					   Snapshot snapshot);

#endif /* MVBT_MVBT_INSPECT_H */
