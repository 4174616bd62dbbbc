/*
 * current.c
 *	  The coverage that a history has now: from the cache, or proved anew.
 *
 * Invalidation messages would tell too late that another session has changed
 * the state: a pruning's commit is visible before they are sent.  So a cached
 * proof is trusted only while the page of its state has the same LSN, or the
 * state is found to be the same row.  That holds on a standby too.
 */
#include "postgres.h"

#include "access/xact.h"
#include "utils/inval.h"
#include "utils/snapmgr.h"

#include "core/compat.h"
#include "versioning/coverage/cache.h"
#include "versioning/coverage/facts.h"

/*
 * Whether the state's page is in the same buffer, with the same LSN.  A lock on
 * the coverage table would cost more than this look.  Whoever gave it another
 * file has sent an invalidation before the state could change there.
 */
static bool
state_page_is_unchanged(const Fact *state)
{
	bool is_unchanged;

	AcceptInvalidationMessages();
	if (!ReadRecentBuffer(state->file, MAIN_FORKNUM,
						  ItemPointerGetBlockNumber(&state->tid),
						  state->buffer))
		return false;
	LockBuffer(state->buffer, BUFFER_LOCK_SHARE);
	is_unchanged = BufferGetLSNAtomic(state->buffer) == state->lsn;
	UnlockReleaseBuffer(state->buffer);
	return is_unchanged;
}

static bool
is_same_row(const Fact *left, const Fact *right)
{
	if (left == NULL || right == NULL)
		return left == right;
	return left->table == right->table && left->xmin == right->xmin &&
		   ItemPointerEquals((ItemPointer) &left->tid,
							 (ItemPointer) &right->tid);
}

/*
 * Proves *state, and caches the outcome if the state is stable.  The state and
 * the table are read one after the other.  If the proof fails because a commit
 * changed both meanwhile, it is made again, for the new *state.
 */
static Coverage
prove_anew(CachedProof *entry, Fact **state)
{
	Oid history = entry->history;
	List *relations = NIL;
	List *nonempty;
	uint64 changes;
	Fact *judged;
	Coverage coverage;
	ListCell *cell;

	cache_watch(history, history);
	cache_watch(table_named_by_guard(history), history);
	do
	{
		changes = entry->changes;
		judged = *state;
		coverage = judge_state(history, judged, &relations);
		if (coverage.is_refuted || coverage.origin == ORIGIN_LOADED)
			*state = state_fact(history, SnapshotSelf);
	} while (!is_same_row(judged, *state));

	if (judged == NULL || !judged->is_stable)
		return coverage;
	cache_watch(judged->table, history);
	foreach(cell, relations)
		cache_watch(lfirst_oid(cell), history);
	nonempty = facts_about(history, FACT_NONEMPTY, NULL);
	if (entry->changes == changes)
		cache_proof(entry, &coverage, judged, nonempty);
	return coverage;
}

/* Also tells who wrote the state: InvalidTransactionId if there is none. */
static Coverage
find_coverage(Oid history, TransactionId *xmin)
{
	CachedProof *entry = cached_proof(history);
	Coverage coverage;

	/* Looking at the page may bring invalidations. */
	if (!entry->is_valid || !state_page_is_unchanged(&entry->state) ||
		!entry->is_valid)
	{
		Fact *state = state_fact(history, SnapshotSelf);

		if (!entry->is_valid || !is_same_row(state, &entry->state) ||
			!state->is_stable)
		{
			entry->is_valid = false;
			coverage = prove_anew(entry, &state);
			*xmin = state == NULL ? InvalidTransactionId : state->visible_xmin;
			return coverage;
		}
		entry->state = *state;
	}
	coverage = entry->coverage;
	coverage.complete = times_copy(coverage.complete, CurrentMemoryContext);
	*xmin = entry->state.visible_xmin;
	return coverage;
}

/*
 * What is proved of a history, as all that have committed and this transaction
 * left it.  It stores nothing, and works on a standby.
 */
Coverage
latest_coverage(Oid history)
{
	TransactionId xmin;

	return find_coverage(history, &xmin);
}

/*
 * Whether the history was rewritten after the snapshot, which sees no rows
 * then.
 */
static bool
misses_rewrite(Oid history, Snapshot snapshot)
{
	List *latest = facts_about(history, FACT_REWRITTEN, NULL);
	FactScan scan;
	bool misses;

	if (latest == NIL)
		return false;
	scan = facts_begin(history, FACT_REWRITTEN, NULL, snapshot);
	misses = !is_same_row(facts_next(&scan), linitial(latest));
	facts_end(&scan);
	return misses;
}

/*
 * The same for a query: what is complete both for the active snapshot and now.
 * An old snapshot sees neither versions that came since, nor partitions that
 * were dropped.
 */
Coverage
visible_coverage(Oid history)
{
	Snapshot snapshot = GetActiveSnapshot();
	TransactionId xmin;
	Coverage latest = find_coverage(history, &xmin);
	Coverage seen;

	if (!TransactionIdIsNormal(xmin) ||
		(IsMVCCSnapshot(snapshot) &&
		 !TransactionIdIsCurrentTransactionId(xmin) &&
		 !XidInMVCCSnapshot(xmin, snapshot)))
		return latest;
	seen = coverage_of(history, state_fact(history, snapshot));
	latest.backfilling |= seen.backfilling;
	latest.complete = misses_rewrite(history, snapshot)
						  ? no_times()
						  : times_intersect(seen.complete, latest.complete);
	return latest;
}
