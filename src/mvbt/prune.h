/*
 * prune.h
 *	  Finding the entries of dead rows without waiting for VACUUM.
 */
#ifndef MVBT_MVBT_PRUNE_H
#define MVBT_MVBT_PRUNE_H

#include "mvbt/index.h"

/* Which rows to look up in the table, and leave out if nobody can see them */
typedef enum Pruning
{
	PRUNE_NONE,
	PRUNE_OPEN, /* those with the greatest end, which updates tend to replace */
	PRUNE_ALL
} Pruning;

/* A row that may be dead */
typedef struct DeadCandidate
{
	ItemPointerData tid;
	int32 position; /* in the caller's array or page */
} DeadCandidate;

extern int filter_dead_candidates(Relation heap, DeadCandidate *candidates,
								  int count);
extern int prune_rows(const Mvbt *mvbt, Row *rows, int nrows, Pruning pruning);
extern int prune_head_leaf(const void *argument, Row *rows, int nrows);

#endif /* MVBT_MVBT_PRUNE_H */
