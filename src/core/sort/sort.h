/*
 * sort.h
 *	  Sorting within a memory limit.
 */
#ifndef MVBT_CORE_SORT_H
#define MVBT_CORE_SORT_H

#include "core/sort/events.h"
#include "core/sort/radix.h"
#include "core/sort/ranksort.h"
#include "core/sort/rowsort.h"

#endif /* MVBT_CORE_SORT_H */
