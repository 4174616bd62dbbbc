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

#include "core/row/period.h"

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

/*
 * A PERIOD foreign key wants one number for "within" a range and a multirange.
 * An operator has one number in a family, so mvbt.<@| repeats <@ for a range.
 */
#define EITHER_WITHIN_STRATEGY (RANGE_WITHIN + MULTIRANGE_STRATEGY_OFFSET)

/* Only the planner makes conditions of these; see index_marker. */
#define PERIOD_TEST_STRATEGY 30
#define SCAN_ORDER_STRATEGY 31

static inline bool
type_is_datetime(Oid type)
{
	return type == DATEOID || type == TIMESTAMPOID || type == TIMESTAMPTZOID;
}

extern bool ordinal_converts(Oid column_type, Oid argument_type);
extern bool ordinal_family_is_standard(Oid family, Oid column_type);

/* In these, attributes are counted from 0. */
extern Oid column_compare_proc(Relation index, int attribute);
extern void refuse_column_order(Relation index, int attribute, int code,
								const char *detail, const char *hint);
extern void require_key_class(Relation index, int attribute);
extern void require_time_classes(Relation index, const TimeColumns *time);

#endif /* MVBT_CORE_ROW_OPCLASS_H */
