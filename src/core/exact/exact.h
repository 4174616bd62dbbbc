/*
 * exact.h
 *	  Sums and extremes that never round.
 */
#ifndef MVBT_CORE_EXACT_H
#define MVBT_CORE_EXACT_H

#include "core/exact/envelope.h"
#include "core/exact/moments.h"
#include "core/exact/number.h"
#include "core/exact/value.h"

#endif /* MVBT_CORE_EXACT_H */
