/*
 * clock.h
 *	  Telling a reader that the stamps are ahead of the system clock.
 */
#ifndef MVBT_VERSIONING_CLOCK_H
#define MVBT_VERSIONING_CLOCK_H

#include "utils/timestamp.h"

extern void clock_warn_if_stale(TimestampTz last);

#endif
