/*
 * run.h
 *	  A run: a multiversion B-tree (MVBT) that is written once, from sorted
 *	  rows.
 *
 * A run has three parts.  The MVBT proper has many roots, each for a range of
 * keys and of time.  The root directory is a tree over those roots.  The side
 * list is a plain B-tree of the rows whose periods are null, empty or reversed,
 * and so have no place in time.  Once written, a page changes only in the marks
 * that say which of a leaf's rows are dead.
 *
 * run.c         takes rows in key order, and divides them into strips
 * sweep.c       replays a strip as inserts and deletes in time order
 * sweeptree.c   applies those to an MVBT in memory: the textbook algorithm
 * sweepfuture.c chooses for it where to divide leaves
 * sweepwrite.c  writes that tree's nodes
 * loader.c      loads the root directory and the side list
 * nodewrite.c   writes a node's pages, and the marks
 * node.c        reads and checks a page
 * search.c      finds what a search wants on a page
 */
#ifndef MVBT_MVBT_RUN_H
#define MVBT_MVBT_RUN_H

#include "mvbt/prune.h"
#include "mvbt/run/node.h"
#include "mvbt/run/search.h"

typedef struct RunBuilder RunBuilder;

extern RunBuilder *run_begin(const Mvbt *mvbt, uint32 owner, Pruning pruning,
							 int kilobytes);
extern void run_add(const Row *row, void *argument);
extern void run_end_strip(RunBuilder *builder);
extern Run run_finish(RunBuilder *builder);

/* In a parallel build, each participant writes a part: a range of keys. */
extern void run_divert_roots(RunBuilder *builder, RowVisitor visit,
							 void *argument);
extern void run_adopt_root(RunBuilder *builder, const Row *entry);
extern void run_adopt_part(RunBuilder *builder, const Run *part);

#endif /* MVBT_MVBT_RUN_H */
