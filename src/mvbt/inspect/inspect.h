/*
 * verify.h
 *	  A node as verification sees it; for verify*.c alone.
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
