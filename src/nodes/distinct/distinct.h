/*
 * distinct.h
 *	  The plan node "kbtree Skip": SELECT DISTINCT that skips from value to
 *	  value of a kbtree index.
 *
 *	  plan.c	when the node may be used, and what it costs
 *	  scan.c	running it
 */
#ifndef MVBT_NODES_DISTINCT_H
#define MVBT_NODES_DISTINCT_H

#include "nodes/extensible.h"

#include "planner/planner.h"

/* The node's custom_private holds the number of leading columns to skip by. */
extern const CustomScanMethods distinct_scan_methods;

extern void add_skip_paths(const Derivation *derivation);

#endif /* MVBT_NODES_DISTINCT_H */
