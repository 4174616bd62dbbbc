/*
 * sort.h
 *	  Sorting within a memory limit.  Index rows go through ranksort.c or
 *	  rowsort.c, and the events of aggregates through events.c.
 *
 *   ranksort.c  replaces values that repeat by their ranks, then calls
 *               rowsort.c
 *   rowsort.c   chooses between flatsort.c and the server's tuplesort
 *   flatsort.c  sorts rows that hold only integers
 *   events.c    sorts events by series and by time
 *   radix.c     sorts one batch in memory, for the last two
 *   merge.c     merges their batches, if there is more than one
 */
#ifndef MVBT_CORE_SORT_H
#define MVBT_CORE_SORT_H

#include "core/sort/events.h"
#include "core/sort/radix.h"
#include "core/sort/ranksort.h"
#include "core/sort/rowsort.h"

#endif /* MVBT_CORE_SORT_H */
