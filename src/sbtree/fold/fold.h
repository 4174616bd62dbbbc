/*
 * fold.h
 *	  Folds: the one way in which rows get into the trees, and out of them.
 *
 * A fold collects and sorts the rows to add and to remove, copies the paths of
 * one run's trees that change, and publishes the new roots in one record of the
 * metapage.  Readers and writers go on meanwhile.  The fold lock (index.h)
 * allows one fold at a time.
 *
 *	fold.c		a fold: fold_begin, fold_take_..., fold_publish, fold_end
 *	policy.c	when to fold, and into which run
 *	retire.c	giving up the pages that folds no longer need
 *	walk.c		listing a tree's pages, and counting the leaves to be copied
 */
#ifndef MVBT_SBTREE_FOLD_H
#define MVBT_SBTREE_FOLD_H

#include "access/genam.h"

#include "sbtree/fold/retire.h"
#include "sbtree/tree/tree.h"

typedef struct Fold
{
	const SbIndex *sb;
	MemoryContext context; /* current from fold_begin to fold_end */
	MemoryContext outer;
	SbMeta meta;	 /* as it was at the beginning */
	Settled settled; /* as it will be */
	uint32 target;	 /* the run that gets the changes; at first the largest */
	EventSort *rows; /* the changes to its tree of rows */
	Changes *steps;	 /* and to its tree of steps */
	int64 nadded;
	int64 nremoved;
	Blocks replaced; /* pages to retire once it is published */

	/* If pending pages were taken: how many, and the page after them */
	uint32 pending_taken;
	BlockNumber pending_head;
} Fold;

/* fold.c */
extern void fold_begin_within(Fold *fold, const SbIndex *sb, int row_kilobytes,
							  int step_kilobytes);
extern void fold_begin(Fold *fold, const SbIndex *sb);
extern void fold_take_pending(Fold *fold, uint32 npages);
extern void fold_take_all_pending(Fold *fold);
extern void fold_take_runs_after(Fold *fold, uint32 target);
extern void fold_take_settled(Fold *fold);
extern void fold_drop_removed(Fold *fold);
extern void fold_write(Fold *fold);
extern void fold_commit(Fold *fold);
extern void fold_publish(Fold *fold);
extern void fold_end(Fold *fold, Relation heap);

/* policy.c */
extern void fold_if_due(const SbIndex *sb, Relation heap);
extern void fold_afresh(const SbIndex *sb, Relation heap);
extern void fold_for_vacuum(const SbIndex *sb, Relation heap);

#endif /* MVBT_SBTREE_FOLD_H */
