/*
 * upkeep.h
 *	  Upkeep that no user waits for: after a VACUUM, and in a background worker.
 */
#ifndef MVBT_CORE_AM_UPKEEP_H
#define MVBT_CORE_AM_UPKEEP_H

#include "access/genam.h"
#include "postmaster/bgworker.h"

#include "core/storage/storage.h"

/* The argument of what a tree does after its dead rows have gone */
typedef struct Tidying
{
	Relation heap;
	Relation index;
	BufferAccessStrategy strategy;
	IndexBulkDeleteResult *stats; /* for the counts of pages */
	bool analyze_only;
} Tidying;

extern void tidy_index(IndexVacuumInfo *info, IndexBulkDeleteResult *stats,
					   OptionalWork work);
extern void tidy_before_commit(void);
extern void tidy_end_transaction(void);

extern bool worker_launch(const char *name, const char *function,
						  const void *request, Size size,
						  BackgroundWorkerHandle **handle);
extern void worker_start(void *request, Size size);

#endif /* MVBT_CORE_AM_UPKEEP_H */
