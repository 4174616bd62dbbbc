/*
 * build.h
 *	  Building an index, alone or with parallel workers.
 */
#ifndef MVBT_CORE_BUILD_H
#define MVBT_CORE_BUILD_H

#include "core/build/report.h"
#include "core/build/parallel.h"

#endif /* MVBT_CORE_BUILD_H */
