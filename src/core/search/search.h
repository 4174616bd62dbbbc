/*
 * search.h
 *	  A scan's conditions.
 */
#ifndef MVBT_CORE_SEARCH_H
#define MVBT_CORE_SEARCH_H

#include "core/search/key.h"
#include "core/search/ordinal.h"
#include "core/search/periodsearch.h"
#include "core/search/vector.h"

#endif /* MVBT_CORE_SEARCH_H */
