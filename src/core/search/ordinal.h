/*
 * ordinal.h
 *	  Comparisons of an integer-like column, as spans of integers.
 */
#ifndef MVBT_CORE_ROW_ORDINAL_H
#define MVBT_CORE_ROW_ORDINAL_H

#include "access/stratnum.h"

/* The column values from low to high; none if low > high */
typedef struct Span
{
	int64 low;
	int64 high;
} Span;

static inline bool
spans_meet(Span a, Span b)
{
	return Max(a.low, b.low) <= Min(a.high, b.high);
}

static inline bool
span_holds(Span outer, Span inner)
{
	return outer.low <= inner.low && inner.high <= outer.high;
}

extern bool ordinal_converts(Oid column_type, Oid argument_type);
extern bool ordinal_family_is_standard(Oid family, Oid column_type);
extern Span ordinal_span(Oid column_type, StrategyNumber strategy,
						 Oid argument_type, Datum argument, bool *lossy);

#endif /* MVBT_CORE_ROW_ORDINAL_H */
