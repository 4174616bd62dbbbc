/*
 * exact.h
 *	  Aggregates that never round, for the sbtree and for tsum and its kin.
 *
 * Over time, a value is added where its period starts and subtracted where it
 * ends.  With floats that would leave an error behind, so sums are kept exactly
 * and rounded once, for the result.
 *
 *   number.c     numbers of any size, and their arithmetic
 *   rounding.c   from those to floats and numerics
 *   value.c      a SQL value: such a number, or NULL, NaN or an infinity
 *   moments.c    the count, sum and sum of squares of a set of values
 *   statistic.c  what count, sum, avg and variance return for them
 *   envelope.c   min and max, which can't be subtracted from
 */
#ifndef MVBT_CORE_EXACT_H
#define MVBT_CORE_EXACT_H

#include "core/exact/envelope.h"
#include "core/exact/moments.h"
#include "core/exact/number.h"
#include "core/exact/value.h"

#endif /* MVBT_CORE_EXACT_H */
