/*
 * build.h
 *	  Building an index, alone or with parallel workers.  parallel.h says how
 *	  the work is shared.
 *
 *   parallel.c   starting the workers, and scanning the table
 *   sample.c     choosing a range of keys for each participant
 *   exchange.c   messages between participants
 *   partition.c  all three together, for a tree that sorts Rows
 *   report.c     phases and notices for the user
 */
#ifndef MVBT_CORE_BUILD_H
#define MVBT_CORE_BUILD_H

#include "core/build/report.h"
#include "core/build/parallel.h"

#endif /* MVBT_CORE_BUILD_H */
