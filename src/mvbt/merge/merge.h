/*
 * merge.h
 *	  Turning heads into runs, and runs into fewer runs.
 *
 * Two heavyweight locks order this work; readers and plain inserts take
 * neither.  The minor lock covers what is over within a second: converting the
 * head and merging small runs.  The major lock covers long work on the runs
 * that its holder has claimed in the metapage.  A claim is made under both
 * locks, and is void once the major lock is free.  Wait for the major lock
 * before the minor one; an inserter only ever tries them.
 */
#ifndef MVBT_MVBT_MERGE_H
#define MVBT_MVBT_MERGE_H

#include "mvbt/run/run.h"

/* Each is also the number of its builder's slot in the metapage. */
typedef enum MergeLock
{
	MINOR_LOCK,
	MAJOR_LOCK
} MergeLock;

/* A bit for each position in a metapage's list of runs */
typedef uint64 RunSet;

#define RUN_BIT(i) (UINT64CONST(1) << (i))

typedef RunSet (*RunChooser)(const Mvbt *mvbt, const MvbtMeta *meta);

/* Asks for a large merge in the background; false if none will happen. */
typedef bool (*WorkerLauncher)(const Mvbt *mvbt);

/* merge.c */
extern void merge_lock(const Mvbt *mvbt, MergeLock lock);
extern void merge_unlock(const Mvbt *mvbt, MergeLock lock);
extern MvbtMeta *merge_begin_major(const Mvbt *mvbt, double min_leaves,
								   RunChooser choose);
extern void merge_claimed(const Mvbt *mvbt, const MvbtMeta *meta,
						  Pruning pruning, BufferAccessStrategy strategy);
extern void merge_after_inserts(const Mvbt *mvbt, WorkerLauncher launch);
extern void merge_in_worker(const Mvbt *mvbt);

/* deputy.c */
extern bool merge_worker_launch(const Mvbt *mvbt);

/* expire.c */
extern void expire_runs(const Mvbt *mvbt);

/* policy.c */
extern RunSet choose_none(const Mvbt *mvbt, const MvbtMeta *meta);
extern RunSet choose_all(const Mvbt *mvbt, const MvbtMeta *meta);
extern RunSet choose_for_vacuum(const Mvbt *mvbt, const MvbtMeta *meta);
extern RunSet choose_small(const Mvbt *mvbt, const MvbtMeta *meta,
						   bool reuse_is_blocked);
extern RunSet choose_large(const Mvbt *mvbt, const MvbtMeta *meta);
extern bool inserter_must_merge(const MvbtMeta *meta, bool worker_launched);

#endif /* MVBT_MVBT_MERGE_H */
