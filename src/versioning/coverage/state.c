/*
 * state.c
 *	  Reading and changing a history's state: the fact that names the times for
 *	  which it is complete.
 *
 * Those are a multirange, with gaps where capture lapsed.  A history without a
 * state is complete for no time.  A state is only a claim; proof.c judges it.
 * Whoever changes one holds the history's coverage lock until commit, and the
 * functions here that do so take it, bar coverage_store().
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/xact.h"
#include "utils/lsyscache.h"
#include "utils/snapmgr.h"
#include "utils/syscache.h"

#include "versioning/coverage/cache.h"
#include "versioning/coverage/facts.h"
#include "versioning/history/history.h"
#include "versioning/xact/xact.h"

/*
 * The transaction that created the extension's objects.  pg_upgrade creates
 * them anew, and our triggers too, which gives each table another fingerprint.
 */
static int64
this_installation(void)
{
	HeapTuple method = SearchSysCacheCopy1(AMNAME, CStringGetDatum("mvbt"));

	return method == NULL ? 0 : HeapTupleHeaderGetRawXmin(method->t_data);
}

static bool
is_sealed(const Fact *state)
{
	return state->seal == seal_for(state->table, state->xmin);
}

/*
 * Storing a state removes all others, so one that was loaded beside it came
 * later, with the versions that it tells of, and wins.  Of several that were
 * loaded, only what all claim counts.
 */
static Fact *
scan_for_state(Oid history, Snapshot snapshot)
{
	FactScan scan = facts_begin(history, FACT_STATE, NULL, snapshot);
	Fact *state = NULL;
	Fact *next;

	while ((next = facts_next(&scan)) != NULL)
		if (state == NULL || is_sealed(state))
			state = next;
		else if (!is_sealed(next))
			state->times = times_intersect(state->times, next->times);
	facts_end(&scan);
	return state;
}

/*
 * The state that a snapshot sees, or NULL.  While a commit replaces the state,
 * SnapshotSelf can miss both: the new one before the commit, and the old one
 * after it.  So an MVCC snapshot has the last word on whether there is none.
 */
Fact *
state_fact(Oid history, Snapshot snapshot)
{
	Fact *state = scan_for_state(history, snapshot);

	if (state != NULL || snapshot != SnapshotSelf)
		return state;
	push_snapshot_before(InvalidCommandId);
	GetActiveSnapshot()->curcid = InvalidCommandId;
	state = scan_for_state(history, GetActiveSnapshot());
	PopActiveSnapshot();
	return state;
}

/* What a state claims, and where it comes from.  "state" may be NULL. */
Coverage
coverage_of(Oid history, const Fact *state)
{
	Coverage coverage = {.history = history, .began = DT_NOBEGIN};

	if (state == NULL)
	{
		coverage.complete = no_times();
		return coverage;
	}
	if (!is_sealed(state))
		coverage.origin = ORIGIN_LOADED;
	else if (state->installation == this_installation())
		coverage.origin = ORIGIN_SEALED;
	else
		coverage.origin = ORIGIN_PG_UPGRADED;
	coverage.table = state->relation;
	coverage.complete = state->times;
	coverage.backfilling = state->backfill_since != 0;
	coverage.backfill_since = state->backfill_since;
	coverage.has_begun = state->began != 0;
	if (coverage.has_begun)
		coverage.began = state->began;
	coverage.fingerprint = state->fingerprint;
	return coverage;
}

/* What the state claims, as all that have committed and we have left it. */
Coverage
stored_coverage(Oid history)
{
	return coverage_of(history, state_fact(history, SnapshotSelf));
}

/* The same, after taking the coverage lock, for coverage_store(). */
Coverage
coverage_for_update(Oid history)
{
	take_task_lock(history, COVERAGE_LOCK, ExclusiveLock);
	return stored_coverage(history);
}

static void
forget_backfill_position(Oid history)
{
	run_privileged("DELETE FROM mvbt.backfills WHERE history = %u::oid",
				   history);
}

/*
 * Replaces the state.  The caller holds the coverage lock.  It keeps its
 * origin, and so does nothing for ORIGIN_NONE: only coverage_seal() makes a
 * state more credible.
 */
void
coverage_store(const Coverage *coverage)
{
	Oid history = coverage->history;
	Fact state = {.kind = FACT_STATE,
				  .times = coverage->complete,
				  .relation = coverage->table,
				  .began = coverage->has_begun ? coverage->began : 0,
				  .fingerprint = coverage->fingerprint};

	Assert(holds_task_lock(history, COVERAGE_LOCK, ExclusiveLock));
	if (coverage->origin == ORIGIN_NONE)
		return;
	if (coverage->backfilling)
		state.backfill_since = coverage->backfill_since;
	else if (stored_coverage(history).backfilling)
		forget_backfill_position(history);
	if (coverage->origin != ORIGIN_LOADED)
		state.seal = seal_for(provide_coverage_table(history),
							  GetCurrentTransactionId());
	if (coverage->origin == ORIGIN_SEALED)
		state.installation = this_installation();

	facts_remove(history, FACT_STATE, NULL);
	fact_add(history, &state);
	coverage_changed(history);
}

/* Whether it claims that every change is being captured. */
bool
coverage_reaches_present(const Coverage *coverage)
{
	return coverage->backfilling ||
		   TIMESTAMP_IS_NOEND(times_end(coverage->complete));
}

/* Makes the history complete for these times too. */
void
coverage_add(Oid history, const Times *times)
{
	Coverage coverage = coverage_for_update(history);

	coverage.complete = times_union(coverage.complete, times);
	coverage_store(&coverage);
}

/*
 * Makes it complete for no time before this one, and drops the facts about
 * those.  If that takes anything away, an import is no longer possible: it
 * could not tell what is missing.
 */
void
coverage_prune(Oid history, TimestampTz before)
{
	Coverage coverage = coverage_for_update(history);

	if (times_start(coverage.complete) < before)
		coverage.began = DT_NOBEGIN;
	coverage.complete =
		times_minus(coverage.complete, times_between(DT_NOBEGIN, before));
	facts_remove_before(history, before);
	coverage_store(&coverage);
}

/* All old rows are copied, so it is complete from when the backfill began. */
void
coverage_finish_backfill(Oid history)
{
	Coverage coverage = coverage_for_update(history);

	if (!coverage.backfilling)
		return;
	coverage.backfilling = false;
	coverage.complete = times_union(
		coverage.complete, times_between(coverage.backfill_since, DT_NOEND));
	coverage_store(&coverage);
}

/* The relfilenode of a history's first leaf, which any rewrite replaces. */
Oid
history_file(Oid history)
{
	return class_row(linitial_oid(leaf_tables(history, NoLock))).relfilenode;
}

/*
 * After ALTER TABLE on a history, whose history_file() was "old_file".  A
 * rewrite hides all versions from older snapshots.  Storing the state anew
 * makes those look for the fact that says so.
 */
void
note_rewrite(Oid history, Oid old_file)
{
	Coverage coverage;

	if (history_file(history) == old_file)
		return;
	coverage = coverage_for_update(history);
	facts_remove(history, FACT_REWRITTEN, NULL);
	fact_add(history, &(Fact){FACT_REWRITTEN});
	coverage_store(&coverage);
}

/* Leaves nothing known of the history. */
void
coverage_forget(Oid history)
{
	take_task_lock(history, COVERAGE_LOCK, ExclusiveLock);
	facts_remove(history, NULL, NULL);
	forget_backfill_position(history);
	coverage_changed(history);
}

/*
 * Removes the state that we wrote.  Versions are being loaded, of which only a
 * state that is loaded with them knows.
 */
void
coverage_forget_own_state(Oid history)
{
	List *states;
	ListCell *cell;

	if (stored_coverage(history).origin == ORIGIN_NONE ||
		stored_coverage(history).origin == ORIGIN_LOADED)
		return;
	take_task_lock(history, COVERAGE_LOCK, ExclusiveLock);
	states = facts_about(history, FACT_STATE, NULL);
	foreach(cell, states)
		if (is_sealed(lfirst(cell)))
			fact_remove(lfirst(cell));
	coverage_changed(history);
}

/*
 * The table has been dropped, so the state must no longer name it.  After a
 * restore its OID could be another's.
 */
void
coverage_forget_table(Oid history, Oid table)
{
	Coverage coverage = stored_coverage(history);

	if (coverage.table != table || coverage.origin == ORIGIN_NONE)
		return;
	coverage = coverage_for_update(history);
	coverage.table = InvalidOid;
	coverage_store(&coverage);
}

/* Fails during a backfill.  "action" completes the words "cannot ...". */
void
refuse_while_backfilling(const Versioned *versioned, const char *action)
{
	if (stored_coverage(versioned->history).backfilling)
		ereport(
			ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg(
				"cannot %s until the history of table \"%s\" has been backfilled",
				action, get_rel_name(versioned->table)),
			errhint("Call mvbt.backfill_history()."));
}

/*
 * Has our commit record all rows of "relid", the table or a partition.  With
 * PENDING_ROWS_REPLACED it also ends the open versions within "bounds" whose
 * rows are gone.  The caller holds locks that keep other committers from those
 * rows.
 */
void
record_rows_at_commit(PendingOpKind kind, const Versioned *versioned, Oid relid,
					  Node *bounds)
{
	Assert(kind == PENDING_ROWS_ADDED || kind == PENDING_ROWS_REPLACED);
	Assert(OidIsValid(relid));
	if (kind == PENDING_ROWS_REPLACED)
		refuse_while_backfilling(versioned, "replace or remove rows in bulk");
	add_bounded_op(kind, versioned->table, versioned->history, bounds)->relid =
		relid;
}
