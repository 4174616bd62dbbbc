/*
 * proof.c
 *	  How much of a history's state is to be believed.
 *
 * A state that we sealed holds while the table has the fingerprint that it
 * names.  One that pg_upgrade carried over holds if capture is intact.  One
 * that a dump brought holds if the versions came too, and reaches the present
 * if the table's rows are its open versions.  Where a claim to the present
 * fails, the history is complete only until the last change that it recorded.
 *
 * Readers prove this for themselves (current.c).  Writers store the outcome
 * (validate.c).
 */
#include "postgres.h"

#include "utils/snapmgr.h"

#include "core/compat.h"
#include "versioning/coverage/facts.h"
#include "versioning/xact/xact.h"

/* Whether the table was its open versions, before we wrote to it. */
static bool
agrees_with_table(const Versioned *versioned, bool backfilling)
{
	return first_text_before(
			   history_owner(versioned),
			   psprintf("SELECT 1 FROM (%s) found (key, problem)%s LIMIT 1",
						differences_query(versioned),
						backfilling ? " WHERE problem <> '" NO_VERSION "'"
									: ""),
			   first_captured_command()) == NULL;
}

static void
believe_nothing(Coverage *coverage)
{
	coverage->complete = no_times();
	coverage->backfilling = false;
	coverage->has_begun = false;
	coverage->began = DT_NOBEGIN;
}

/* Capture has stopped, at some time after the last change that it recorded. */
static void
end_at_last_change(Coverage *coverage)
{
	Times *complete = coverage->complete;
	TimestampTz change;
	TimestampTz first;
	TimestampTz last;

	coverage->backfilling = false;
	if (!coverage_reaches_present(coverage))
		return;
	change = time_from_query(class_row(coverage->history).relowner,
							 "greatest(max(sys_from), max(sys_to))",
							 qualified_name(coverage->history), DT_NOBEGIN);
	times_range(complete, (int) complete->rangeCount - 1, &first, &last);
	coverage->complete = times_minus(
		complete, times_between(change < first ? first : change + 1, DT_NOEND));
}

/* Cuts a state from a dump down to what the restored rows bear out. */
static void
judge_loaded(Coverage *coverage, const Versioned *versioned)
{
	Oid history = coverage->history;
	Oid open = open_partition(history);

	if (!has_its_versions(history))
		believe_nothing(coverage);
	else if (!coverage_reaches_present(coverage) ||
			 (coverage->is_capturing &&
			  agrees_with_table(versioned, coverage->backfilling)))
		return;
	else if (versioned != NULL && !coverage->backfilling &&
			 !relation_has_rows(OidIsValid(open) ? open : history) &&
			 relation_has_rows(versioned->table))
		believe_nothing(coverage);
	else
		end_at_last_change(coverage);
	coverage->is_refuted = true;
}

/*
 * What can be proved of a state, which is NULL if there is none.  It writes
 * nothing.  If the table is versioned, *relations is set to it and its
 * partitions, unless that is NULL.
 */
Coverage
judge_state(Oid history, const Fact *state, List **relations)
{
	Coverage coverage = coverage_of(history, state);
	Versioned *versioned = versioned_by_own_guard(history);
	Fingerprint found = {0};
	PendingOpKind pending = last_coverage_op(history);

	if (versioned != NULL)
	{
		found = table_fingerprint(versioned->table);
		found.sum -= pending_fingerprint_change(versioned->table);
		if (relations != NULL)
			*relations = found.members;
	}
	/* While it is a plain table, its owner may have emptied it. */
	else if (state != NULL && !has_its_versions(history))
		believe_nothing(&coverage);

	coverage.is_capturing = found.is_intact;
	if (coverage.origin == ORIGIN_LOADED)
		judge_loaded(&coverage, versioned);
	else if (coverage.origin == ORIGIN_PG_UPGRADED
				 ? !found.is_intact
				 : versioned == NULL || found.sum != coverage.fingerprint)
	{
		coverage.is_refuted = coverage_reaches_present(&coverage);
		end_at_last_change(&coverage);
	}

	coverage.needs_sync =
		found.is_intact && !coverage_reaches_present(&coverage) &&
		(coverage.origin == ORIGIN_NONE ||
		 (pending != PENDING_BEGIN && pending != PENDING_BACKFILL));
	coverage.is_validated =
		!coverage.needs_sync && !coverage.is_refuted &&
		(coverage.origin == ORIGIN_SEALED || coverage.origin == ORIGIN_NONE);
	return coverage;
}

/*
 * Takes the coverage lock, and returns what can be proved of the latest state.
 * It does not use the cache.
 */
Coverage
coverage_prove(Oid history)
{
	take_task_lock(history, COVERAGE_LOCK, ExclusiveLock);
	return judge_state(history, state_fact(history, SnapshotSelf), NULL);
}

/* Whether we changed rows of the table without firing row triggers. */
static bool
has_bulk_changes(Oid table)
{
	List *ops = pending_work().ops;
	ListCell *cell;

	foreach(cell, ops)
		if (((PendingOp *) lfirst(cell))->table == table &&
			OidIsValid(((PendingOp *) lfirst(cell))->relid))
			return true;
	return false;
}

/*
 * For a table that differs from its history though no lapse is known.  Unless
 * our own changes may be all that differs, the history gets a gap from its last
 * change until our commit.  The caller has locked writers out.
 */
void
coverage_refute(const Versioned *versioned)
{
	Coverage coverage = coverage_for_update(versioned->history);

	Assert(compat_relation_is_locked(versioned->table, ShareRowExclusiveLock));
	if (has_bulk_changes(versioned->table) ||
		pending_work().first_command != FirstCommandId ||
		agrees_with_table(versioned, false))
		return;
	end_at_last_change(&coverage);
	coverage_store(&coverage);
	add_pending_op(PENDING_BEGIN, versioned->table, versioned->history);
}
