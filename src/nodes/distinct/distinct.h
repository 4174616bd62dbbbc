/*
 * distinct.h
 *	  The plan nodes "kbtree Skip" and "mvbt Skip": an index scan that returns
 *	  only the first rows of each group, as for DISTINCT.
 *
 *	  wanted.c	when a query can do with those
 *	  plan.c	the scan that finds them, and what it costs
 *	  scan.c	running it
 */
#ifndef MVBT_NODES_DISTINCT_H
#define MVBT_NODES_DISTINCT_H

#include "nodes/extensible.h"

#include "planner/planner.h"

/* A node's custom_private holds a Wanted. */
extern const CustomScanMethods kbtree_skip_methods;
extern const CustomScanMethods mvbt_skip_methods;

extern void add_skip_paths(const Derivation *index);
extern int columns_to_skip_by(const Derivation *index);

#endif /* MVBT_NODES_DISTINCT_H */
