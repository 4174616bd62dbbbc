/*
 * opclass.h
 *	  Strategy and support numbers, which all our access methods share.
 *
 * Our operator families mirror btree's, so strategies 1 to 5 and support
 * functions 1 and 2 mean what they mean there.  The check of an exclusion
 * constraint doesn't say what type its argument has, so each kind of argument
 * to a range operator has strategies of its own.
 */
#ifndef MVBT_CORE_ROW_OPCLASS_H
#define MVBT_CORE_ROW_OPCLASS_H

#include "access/stratnum.h"
#include "catalog/pg_opfamily.h"

#define OPCLASS_COMPARE_PROC 1
#define OPCLASS_SORT_SUPPORT_PROC 2
#define OPCLASS_UNUSED_PROC 3 /* see index_cache_slot */
#define OPCLASS_NPROCS 3

typedef enum RangeStrategy
{
	RANGE_BEFORE = 11, /* << */
	RANGE_NOT_AFTER,   /* &< */
	RANGE_OVERLAPS,	   /* && */
	RANGE_NOT_BEFORE,  /* &> */
	RANGE_AFTER,	   /* >> */
	RANGE_ADJACENT,	   /* -|- */
	RANGE_CONTAINS,	   /* @> */
	RANGE_WITHIN,	   /* <@ */
	RANGE_HOLDS_AT	   /* @> with an element */
} RangeStrategy;

/* Added to the above for an operator whose argument is a multirange */
#define MULTIRANGE_STRATEGY_OFFSET 10

/* Only the planner makes conditions of these; see planner/spelling.h. */
#define PERIOD_TEST_STRATEGY 30
#define SCAN_ORDER_STRATEGY 31

extern bool opclass_validate(Oid opclass);

#endif /* MVBT_CORE_ROW_OPCLASS_H */
