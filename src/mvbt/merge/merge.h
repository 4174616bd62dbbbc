/*
 * merge.h
 *	  Converting heads into runs, and merging runs into fewer.
 *
 * Two heavyweight page locks order this work; readers and plain inserts take
 * neither.  The minor lock covers short work: converting the head and merging
 * small runs.  The major lock covers long work on the runs that its holder has
 * claimed in the metapage, which the minor lock's holder leaves alone.  A claim
 * is made under both locks, and is void once the major lock is free.  Wait for
 * the major lock before the minor one; an inserter only ever tries them.  All
 * functions here are called with no buffer locked.
 *
 * merge.c   conversions and merges, and their locks
 * policy.c  which runs to merge
 * worker.c  the background worker that does a large merge
 * expire.c  killing the open rows of runs once updates have replaced them
 */
#ifndef MVBT_MVBT_MERGE_H
#define MVBT_MVBT_MERGE_H

#include "mvbt/run/run.h"

/* Each is the block that is locked, and its holder's slot in "building". */
typedef enum MergeLock
{
	MINOR_LOCK,
	MAJOR_LOCK
} MergeLock;

/* For assertions */
static inline bool
merge_lock_is_held(const Mvbt *mvbt, MergeLock lock)
{
	LockRelId id = mvbt->index->rd_lockInfo.lockRelId;
	LOCKTAG tag;

	SET_LOCKTAG_PAGE(tag, id.dbId, id.relId, lock);
	return compat_holds_lock(&tag, ExclusiveLock);
}

/* A bit for each position in a metapage's list of runs */
typedef uint64 RunSet;

#define RUN_BIT(i) (UINT64CONST(1) << (i))

/*
 * Picks runs to claim, given store_blocked_pages.  The metapage is locked, so
 * it must read no page.
 */
typedef RunSet (*RunChooser)(const Mvbt *mvbt, const MvbtMeta *meta,
							 int64 blocked);

/* Asks for a large merge in the background; false if none will happen. */
typedef bool (*WorkerLauncher)(const Mvbt *mvbt);

/* merge.c */
extern void merge_lock(const Mvbt *mvbt, MergeLock lock);
extern void merge_unlock(const Mvbt *mvbt, MergeLock lock);
extern MvbtMeta *merge_claim(const Mvbt *mvbt, RunChooser choose);
extern void merge_free_abandoned(const Mvbt *mvbt);
extern void merge_give_back(void *mvbt, List *blocks);
extern MvbtMeta *merge_begin_major(const Mvbt *mvbt, double min_leaves,
								   RunChooser choose);
extern void merge_claimed(const Mvbt *mvbt, const MvbtMeta *meta,
						  Pruning pruning, BufferAccessStrategy strategy);
extern void merge_after_inserts(const Mvbt *mvbt, WorkerLauncher launch);
extern void merge_in_worker(const Mvbt *mvbt);

/* worker.c */
extern bool merge_worker_launch(const Mvbt *mvbt);

/* expire.c */
extern void expire_runs(const Mvbt *mvbt);

/* policy.c */
extern RunSet choose_none(const Mvbt *mvbt, const MvbtMeta *meta,
						  int64 blocked);
extern RunSet choose_all(const Mvbt *mvbt, const MvbtMeta *meta, int64 blocked);
extern RunSet choose_for_vacuum(const Mvbt *mvbt, const MvbtMeta *meta,
								int64 blocked);
extern RunSet choose_small(const Mvbt *mvbt, const MvbtMeta *meta,
						   int64 blocked);
extern RunSet choose_large(const Mvbt *mvbt, const MvbtMeta *meta,
						   int64 blocked);
extern bool inserter_must_merge(const MvbtMeta *meta, bool worker_launched);

#endif /* MVBT_MVBT_MERGE_H */
