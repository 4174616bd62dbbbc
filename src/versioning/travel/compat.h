/*
 * compat.h
 *	  What differs between servers for time travel and row policies.
 */
#ifndef MVBT_VERSIONING_TRAVEL_COMPAT_H
#define MVBT_VERSIONING_TRAVEL_COMPAT_H

#include "core/compat.h"

/* What ExecutorRun is given */
#if PG_VERSION_NUM >= 180000
#define COMPAT_RUN_PARAMETERS                                                  \
	QueryDesc *query, ScanDirection direction, uint64 count
#define COMPAT_RUN_ARGUMENTS query, direction, count
#else
#define COMPAT_RUN_PARAMETERS                                                  \
	QueryDesc *query, ScanDirection direction, uint64 count, bool once
#define COMPAT_RUN_ARGUMENTS query, direction, count, once
#endif

/* From 18 on, a query refers to what it groups by through an entry. */
#if PG_VERSION_NUM >= 180000
#define compat_grouped_columns(entry) ((entry)->groupexprs)
#else
#define compat_grouped_columns(entry) NIL
#endif

#endif
