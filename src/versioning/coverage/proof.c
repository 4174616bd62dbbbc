/*
 * proof.c
 *	  How much of a history's state is to be believed.
 *
 * A state that we sealed holds while the table's shape is the one that it
 * names.  One that a dump brought holds if the versions came too, and reaches
 * the present if the table's rows are its open versions.  Where a claim to the
 * present fails, the history is complete only until the last change that it
 * recorded.
 *
 * Readers prove this for themselves.  The first writer stores the outcome,
 * before its own versions could hide a difference.  If there is a gap although
 * the triggers are in order, it also records the whole table, which ends it.
 */
#include "postgres.h"

#include "access/xact.h"
#include "catalog/pg_index.h"
#include "catalog/pg_inherits.h"
#include "storage/lmgr.h"
#include "utils/lsyscache.h"
#include "utils/snapmgr.h"

#include "versioning/coverage/facts.h"
#include "versioning/history/history.h"
#include "versioning/xact/xact.h"

static bool
is_holder(List *facts, Oid part)
{
	ListCell *cell;

	foreach(cell, facts)
		if (((Fact *) lfirst(cell))->relation == part)
			return true;
	return false;
}

/*
 * A part of the history has got versions that it will keep.  Two committers
 * may both say so, which does no harm.
 */
void
note_nonempty(Oid history, Oid part)
{
	if (is_known_nonempty(history, part))
		return;
	if (!is_holder(facts_about(history, FACT_HOLDS, NULL), part))
		fact_add(history, &(Fact){.kind = FACT_HOLDS, .relation = part});
	coverage_changed(history);
}

/* The partition of open versions is emptied by ordinary deletes. */
static Oid
open_partition(Oid history)
{
	return get_rel_relkind(history) == RELKIND_PARTITIONED_TABLE
			   ? partition_for(history, NULL)
			   : InvalidOid;
}

/* After versions were added or removed in bulk. */
void
renew_nonempty_facts(Oid history)
{
	Coverage coverage = coverage_for_update(history);
	List *facts = facts_about(history, FACT_HOLDS, NULL);
	List *parts = list_delete_oid(leaf_tables(history, AccessShareLock),
								  open_partition(history));
	bool is_removed = false;
	ListCell *cell;

	foreach(cell, facts)
	{
		Fact *fact = lfirst(cell);

		if (list_member_oid(parts, fact->relation) &&
			relation_has_rows(fact->relation))
			continue;
		fact_remove(fact);
		is_removed = true;
	}
	foreach(cell, parts)
		if (!is_holder(facts, lfirst_oid(cell)) &&
			relation_has_rows(lfirst_oid(cell)))
			fact_add(history,
					 &(Fact){.kind = FACT_HOLDS, .relation = lfirst_oid(cell)});

	/* Other sessions remember the holders for as long as the state stands. */
	if (is_removed)
		coverage_store(&coverage);
}

/* A dump has all the rows of a relation, or none. */
static bool
has_its_versions(Oid history)
{
	List *facts = facts_about(history, FACT_HOLDS, NULL);
	ListCell *cell;

	foreach(cell, facts)
	{
		Oid part = ((Fact *) lfirst(cell))->relation;

		if (!relation_exists(part) || partition_root(part) != history ||
			!relation_has_rows(part))
			return false;
	}
	return true;
}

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
 * What can be proved of a state, which is NULL if there is none.  The table's
 * relations are added to *relations, unless that is NULL.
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
 * Stores a coverage as proved, for the table as it now is, with the facts that
 * a state from release 1.0, or none, comes without.  The caller has the
 * coverage turn.
 */
void
coverage_seal(const Versioned *versioned, Coverage *coverage)
{
	Oid table = versioned->table;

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

/* Takes the coverage turn, and returns what can be proved of the state. */
Coverage
coverage_prove(Oid history)
{
	take_task_lock(history, COVERAGE_LOCK, ExclusiveLock);
	return judge_state(history, state_fact(history, SnapshotSelf), NULL);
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
 * To settle a state we keep other committers out.  So the whole table can be
 * recorded while its writers go on: theirs are rows that we don't see.
 */
static Coverage
settle(const Versioned *versioned, Coverage coverage)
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
 * Makes the stored state the proved one, and returns it.  Whoever writes a
 * history calls this first.
 */
Coverage
coverage_validate(const Versioned *versioned)
{
	return settle(versioned, lock_and_look(versioned));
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
	*coverage = settle(versioned, *coverage);
	return true;
}

static bool
has_row_marks(Oid table)
{
	List *marks = pending_work().marks;
	ListCell *cell;

	foreach(cell, marks)
		if (((PendingOp *) lfirst(cell))->table == table &&
			OidIsValid(((PendingOp *) lfirst(cell))->part))
			return true;
	return false;
}

/*
 * For a table that differs from its history though no lapse is known.  Unless
 * our own changes are all that differs, the history goes on after a gap.  The
 * caller has locked writers out.
 */
void
coverage_refute(const Versioned *versioned)
{
	Coverage coverage = coverage_for_update(versioned->history);

	if (has_row_marks(versioned->table) ||
		pending_work().first_command != FirstCommandId ||
		agrees_with_table(versioned, false))
		return;
	end_at_last_change(&coverage);
	coverage_store(&coverage);
	add_pending_op(PENDING_BEGIN, versioned->table, versioned->history);
}

/* The planner locks a table's indexes too. */
static bool
try_lock_with_indexes(Oid relid)
{
	List *rows;
	ListCell *cell;

	if (!ConditionalLockRelationOid(relid, AccessShareLock))
		return false;
	rows = catalog_rows(IndexRelationId, IndexIndrelidIndexId,
						Anum_pg_index_indrelid, relid, NULL);
	foreach(cell, rows)
	{
		Form_pg_index index =
			(Form_pg_index) GETSTRUCT((HeapTuple) lfirst(cell));

		if (!ConditionalLockRelationOid(index->indexrelid, AccessShareLock))
			return false;
	}
	return true;
}

static bool
try_lock_with_partitions(Oid relid)
{
	List *members = find_all_inheritors(relid, NoLock, NULL);
	ListCell *cell;

	foreach(cell, members)
		if (!try_lock_with_indexes(lfirst_oid(cell)))
			return false;
	return true;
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
