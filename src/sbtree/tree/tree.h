/*
 * tree.h
 *	  The structures on an sbtree's pages, and how to read and write them.
 *
 * There are three: the pending list, which takes new rows; the tree of rows,
 * which has each settled row by its TID; and the tree of steps, which has their
 * totals by time.  This folder knows nothing of snapshots, nor of when to fold.
 *
 *	entry.c		a table row as the index stores it
 *	node.c		reading a node of either tree
 *	builder.c	writing the nodes of either tree
 *	pending.c	reading the pending list
 *	append.c	writing to it
 *	rows.c		the tree of rows
 *	removal.c	marking dead rows, there and in the pending list
 *	totals.c	the counts and sums in the tree of steps
 *	extremes.c	the least and greatest values in it
 *	changes.c	turning added and removed rows into steps
 *	steps.c		merging those into the tree of steps
 *	cursor.c	reading the tree of steps
 */
#ifndef MVBT_SBTREE_TREE_H
#define MVBT_SBTREE_TREE_H

#include "sbtree/tree/pending.h"
#include "sbtree/tree/steps.h"

#endif /* MVBT_SBTREE_TREE_H */
