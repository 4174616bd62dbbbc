/*
 * search.h
 *	  A scan's conditions, turned once into a form that is quick to test.
 *
 * A scan sorts its scan keys into a KeySearch, for the key columns, and a
 * PeriodSearch, for the time.  Nothing here locks or reads a page.
 *
 *   keysetup.c      from scan keys to a KeySearch
 *   key.c           testing a key, or a range of keys, against it
 *   periodsearch.c  from scan keys to a PeriodSearch, and testing a period
 *   ordinal.c       a condition on an integer or a time, as a span of integers
 *   predicate.c     locking what a search may find, for SERIALIZABLE
 *   vector.c        testing a span on many rows of a page at once
 */
#ifndef MVBT_CORE_SEARCH_H
#define MVBT_CORE_SEARCH_H

#include "core/search/key.h"
#include "core/search/ordinal.h"
#include "core/search/periodsearch.h"
#include "core/search/predicate.h"
#include "core/search/vector.h"

#endif /* MVBT_CORE_SEARCH_H */
