/*
 * parallel.c
 *	  Parallel scans: sharing the leaves among processes.
 *
 * The first process to have read the metapage and the heads returns the heads'
 * rows, and its list of runs holds for all.  Directories never change, so each
 * process walks them for itself, and meets the same leaves in the same order.
 * One counter says who reads the next.  No process ever waits for another.
 */
#include "postgres.h"

#include "access/xact.h"
#include "port/atomics.h"
#include "storage/spin.h"

#include "mvbt/am.h"
#include "mvbt/scan/scan.h"

typedef struct SharedScan
{
	bool skips_killed; /* a worker may start after a standby's promotion */
	pg_atomic_uint64 next_leaf;

	slock_t mutex;
	int ntops; /* -1 until the list is made */
	NodeLink tops[MAX_SCAN_TOPS];
	uint32 epoch; /* the VACUUM interlock's, when it was made */
} SharedScan;

/* amestimateparallelscan: the size of the shared state */
Size
mvbt_estimate_parallel_scan(COMPAT_PARALLEL_SCAN_PARAMETERS)
{
	return sizeof(SharedScan);
}

/* aminitparallelscan: the leader sets up the shared state. */
void
mvbt_init_parallel_scan(void *target)
{
	SharedScan *shared = target;

	shared->skips_killed = !TransactionStartedDuringRecovery();
	pg_atomic_init_u64(&shared->next_leaf, 0);
	SpinLockInit(&shared->mutex);
	shared->ntops = -1;
}

/* amparallelrescan: reset the shared state.  No worker is running. */
void
mvbt_parallel_rescan(IndexScanDesc desc)
{
	SharedScan *shared = compat_parallel_scan_state(desc);

	pg_atomic_write_u64(&shared->next_leaf, 0);
	shared->ntops = -1;
}

/* Set up this process's side of a parallel scan, before scan_start. */
void
scan_prepare_parallel(Scan *scan)
{
	SharedScan *shared = compat_parallel_scan_state(scan->desc);

	Assert(scan->search.order == 0);
	scan->search.skips_killed = shared->skips_killed;
	scan->nleaves_met = 0;
	scan->own_leaf = -1;
}

/*
 * After scan_start, publish the runs that this process found, if it is the
 * first.  Otherwise forget its own rows and runs, and take the first one's
 * runs.
 */
void
scan_join_parallel(Scan *scan)
{
	SharedScan *shared = compat_parallel_scan_state(scan->desc);
	bool is_first;

	Assert(scan->stack_size <= MAX_SCAN_TOPS);
	SpinLockAcquire(&shared->mutex);
	is_first = shared->ntops < 0;
	if (is_first)
	{
		shared->ntops = scan->stack_size;
		shared->epoch = scan->interlock.epoch;
		for (int i = 0; i < scan->stack_size; i++)
			shared->tops[i] = scan->stack[i];
	}
	SpinLockRelease(&shared->mutex);
	if (is_first)
		return;

	interlock_join(&scan->interlock, shared->epoch);
	scan->batch.count = 0;
	scan->stack_size = shared->ntops;
	memcpy(scan->stack, shared->tops, shared->ntops * sizeof(NodeLink));
}

/*
 * Is it for this process to read the leaf that its walk has come to?  Call it
 * once for each leaf, in the order of the walk.
 */
bool
scan_claims_leaf(Scan *scan)
{
	SharedScan *shared = compat_parallel_scan_state(scan->desc);

	if (scan->own_leaf < scan->nleaves_met)
		scan->own_leaf = (int64) pg_atomic_fetch_add_u64(&shared->next_leaf, 1);
	return scan->own_leaf == scan->nleaves_met++;
}
