/*
 * validate.c
 *	  Storing what is proved of a history's state, before the history is
 *	  written.
 *
 * A writer's own versions could hide a difference between table and history
 * that the proof would have found.  So whoever writes a history first validates
 * its state: it stores the proved one, sealed.  If there is a gap although
 * capture is intact, its commit also records the whole table, which ends the
 * gap.  Nearly always there is nothing to do, and the cache says so.
 */
#include "postgres.h"

#include "access/xact.h"
#include "storage/lmgr.h"

#include "versioning/coverage/coverage.h"
#include "versioning/xact/xact.h"

/*
 * Stores a proved coverage as our own, with the table's present fingerprint.
 * It adds the facts that a state from release 1.0, or none, comes without.  The
 * caller holds the coverage lock.
 */
void
coverage_seal(const Versioned *versioned, Coverage *coverage)
{
	Oid table = versioned->table;

	Assert(coverage->history == versioned->history);
	Assert(holds_task_lock(coverage->history, COVERAGE_LOCK, ExclusiveLock));
	CommandCounterIncrement();
	coverage->origin = ORIGIN_SEALED;
	coverage->table = table;
	coverage->fingerprint =
		table_fingerprint(table).sum - pending_fingerprint_change(table);
	coverage_store(coverage);
	renew_nonempty_facts(versioned->history);
	note_late_columns(versioned);

	/* A command that is under way must not count these changes again. */
	add_pending_op(PENDING_FINGERPRINT, table, coverage->history);
}

/*
 * Seals a state that a dump or pg_upgrade brought, if all of it can be proved.
 * A restore may still be loading rows, so nothing else is stored.  It waits for
 * no lock, since the commands of a parallel restore take them in any order.
 */
void
coverage_try_seal(const Versioned *versioned)
{
	Oid history = versioned->history;
	Coverage coverage = stored_coverage(history);

	if (coverage.origin == ORIGIN_NONE || coverage.origin == ORIGIN_SEALED ||
		!owns_its_history(versioned) || !capture_is_intact(versioned->table) ||
		!try_lock_with_partitions(versioned->table) ||
		!try_lock_with_partitions(history) ||
		!try_task_lock(history, COVERAGE_LOCK))
		return;
	coverage = coverage_prove(history);
	if (!coverage.is_refuted && coverage.origin != ORIGIN_SEALED)
		coverage_seal(versioned, &coverage);
}

/* Takes a writer's lock on the history, and returns what is proved of it. */
static Coverage
lock_and_look(const Versioned *versioned)
{
	if (versioned->has_format_1)
		require_updated_extension();
	LockRelationOid(versioned->history, RowExclusiveLock);
	return latest_coverage(versioned->history);
}

/*
 * Stores the proof, unless it is there.  That keeps other committers out.  So
 * the whole table can be recorded while its writers go on: theirs are rows that
 * we don't see.  The weaker lock is given up first, or two of us would
 * deadlock.
 */
static Coverage
store_proof(const Versioned *versioned, Coverage coverage)
{
	Oid history = versioned->history;

	if (coverage.is_validated)
		return coverage;
	require_same_owner(versioned);
	UnlockRelationOid(history, RowExclusiveLock);
	LockRelationOid(history, ShareRowExclusiveLock);
	coverage = coverage_prove(history);
	if (coverage.is_validated)
		return coverage;
	coverage_seal(versioned, &coverage);
	if (coverage.needs_sync)
	{
		record_rows_at_commit(PENDING_ROWS_REPLACED, versioned,
							  versioned->table, NULL);
		add_pending_op(PENDING_BEGIN, versioned->table, history);
		log_action(versioned, "sync");
	}
	return coverage;
}

/*
 * Makes the stored state the proved one, and returns it.  The history is left
 * with RowExclusiveLock, or ShareRowExclusiveLock if there was work to do.
 */
Coverage
coverage_validate(const Versioned *versioned)
{
	return store_proof(versioned, lock_and_look(versioned));
}

/*
 * The same for a commit.  Returns false if its changes are not to be recorded,
 * since a restore has yet to make some of the triggers: they are rows that it
 * loads.  If they are not, the proof will find them.
 */
bool
coverage_for_commit(const Versioned *versioned, Coverage *coverage)
{
	*coverage = lock_and_look(versioned);
	if (!coverage->is_capturing &&
		(coverage->origin == ORIGIN_LOADED || coverage->origin == ORIGIN_NONE))
		return false;
	*coverage = store_proof(versioned, *coverage);
	return true;
}
