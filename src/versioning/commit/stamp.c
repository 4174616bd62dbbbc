/*
 * stamp.c
 *	  Writing a transaction's work to the histories, under one stamp.
 *
 * This runs just before commit or PREPARE, after all deferred triggers.  It
 * validates the coverage of each changed table, writes the versions, carries
 * out the other pending operations, and adds a row to the commit log.  The
 * stamp is taken when it is first needed, so a transaction that changed nothing
 * has none.
 */
#include "postgres.h"

#include "access/xact.h"
#include "miscadmin.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

#include "core/compat.h"
#include "core/storage/storage.h"
#include "versioning/commit/commit.h"
#include "versioning/coverage/coverage.h"
#include "versioning/history/history.h"
#include "versioning/xact/xact.h"

/* The writing of one transaction's pending work. */
typedef struct Commit
{
	PendingWork pending;
	bool has_stamp;
	Stamp stamp;
	List *histories; /* those that were written */
	List *actions;
} Commit;

/* The writing of one table's history. */
typedef struct Recording
{
	Commit *commit;
	History *history;
	bool backfilling;
	TimestampTz backfill_since;
	bool is_exact; /* no row lacks its open version, but for a backfill */
	bool wrote;	   /* a version with our stamp */
} Recording;

bool testing_setting; /* mvbt.testing */

/* Whether a superuser has allowed what only an application's tests may do. */
bool
is_testing(void)
{
	return testing_setting;
}

/* Our stamp, which the first call takes. */
static TimestampTz
commit_stamp(Commit *commit)
{
	if (!commit->has_stamp)
	{
		commit->stamp = clock_take_stamp();
		commit->has_stamp = true;
		fault_point("stamp taken");
	}
	return commit->stamp.time;
}

/*
 * Ends a key's open version, and begins one for its new row, if they differ.
 * During a backfill the old row may have no version yet: it gets one here.
 */
static void
record_change(Recording *recording, const RowValues *before,
			  const RowValues *after, const Layout *layout)
{
	History *history = recording->history;
	bool is_open = history_find_open(history, after ? after : before);
	bool is_uncopied = !is_open && recording->backfilling && before != NULL;
	TimestampTz stamp;

	if (is_open ? after != NULL && history_found_same(history, after)
				: after == NULL && !is_uncopied)
		return;
	if (is_uncopied && after != NULL && same_version(layout, before, after))
	{
		/* The row has moved, perhaps to a block that the backfill is past. */
		history_add(history, before, recording->backfill_since, NULL);
		return;
	}

	stamp = commit_stamp(recording->commit);
	recording->wrote = true;
	if (is_open)
		history_end_found(history, stamp);
	else if (is_uncopied)
		history_add(history, before, recording->backfill_since, &stamp);
	if (after != NULL)
		history_add_batched(history, after, stamp);
}

/* The same without a key: the table has "gain" more rows like this one. */
static void
record_count(Recording *recording, const Versioned *versioned,
			 const RowValues *row, int64 gain)
{
	TimestampTz stamp;

	if (gain == 0)
		return;
	stamp = commit_stamp(recording->commit);
	recording->wrote = true;
	if (gain < 0 &&
		history_end_equal(recording->history, row, -gain, stamp) < -gain &&
		recording->is_exact)
		ereport(
			ERROR, errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
			errmsg(
				"a row that was removed from table \"%s\" has no open version",
				get_rel_name(versioned->table)),
			errhint("Retry.  If that fails too, call mvbt.sync_history()."));
	for (int64 i = 0; i < gain; i++)
		history_add_batched(recording->history, row, stamp);
}

/* Records the next key or row, or returns false. */
static bool
record_next(Recording *recording, const Versioned *versioned,
			const Layout *layout, Changes *changes)
{
	const RowValues *before;
	const RowValues *after;
	int64 gain;

	if (layout->key_count == 0)
	{
		if ((after = changes_next_row(changes, &gain)) == NULL)
			return false;
		record_count(recording, versioned, after, gain);
		return true;
	}
	if (!changes_next_key(changes, &before, &after))
		return false;
	record_change(recording, before, after, layout);
	return true;
}

/* After a change of key, no row can be the one that such a version was of. */
static void
end_versions_without_key(Recording *recording, const Layout *layout)
{
	const RowValues *row;

	history_scan_open(recording->history);
	while ((row = history_next_open(recording->history)) != NULL)
	{
		bool lacks_key = false;

		CHECK_FOR_INTERRUPTS();
		for (int i = 0; i < layout->key_count; i++)
			lacks_key |= row->nulls[layout->key[i]];
		if (lacks_key)
			history_end_found(recording->history,
							  commit_stamp(recording->commit));
		recording->wrote |= lacks_key;
	}
}

static void
record_table(Commit *commit, const Versioned *versioned,
			 const Coverage *coverage)
{
	MemoryContext row_context = AllocSetContextCreate(
		CurrentMemoryContext, "mvbt version", ALLOCSET_DEFAULT_SIZES);
	Layout *layout = layout_of(versioned);
	Recording recording = {.commit = commit,
						   .backfilling = coverage->backfilling,
						   .backfill_since = coverage->backfill_since,
						   .is_exact = coverage->is_capturing &&
									   coverage_reaches_present(coverage)};
	Changes *changes;
	MemoryContext caller;

	Assert(compat_relation_is_locked(versioned->history, RowExclusiveLock));

	/* No step of the backfill may run between our looking and our commit. */
	if (recording.backfilling)
		take_task_lock(versioned->table, BACKFILL_LOCK, ShareLock);

	recording.history = history_open(versioned, layout);
	if (last_key_op(versioned->table) != NULL)
		end_versions_without_key(&recording, layout);
	changes = changes_collect(versioned, layout, &commit->pending,
							  recording.history, recording.backfilling);
	caller = MemoryContextSwitchTo(row_context);
	while (record_next(&recording, versioned, layout, changes))
	{
		CHECK_FOR_INTERRUPTS();
		fault_point("key recorded");
		MemoryContextReset(row_context);
	}
	MemoryContextSwitchTo(caller);
	changes_end(changes);
	history_close(recording.history);
	fault_point("table recorded");

	if (recording.wrote)
		commit->histories = lappend_oid(commit->histories, versioned->history);
}

/* The versioned tables that have work pending, in the order of their OIDs. */
static List *
changed_tables(const PendingWork *pending)
{
	List *roots = NIL;
	List *tables = NIL;
	ListCell *cell;

	foreach(cell, pending->leaves)
		roots = list_append_unique_oid(
			roots, partition_root(((CapturedLeaf *) lfirst(cell))->leaf));
	foreach(cell, pending->ops)
	{
		PendingOp *op = lfirst(cell);

		if (OidIsValid(op->relid) || op->kind == PENDING_VALIDATE)
			roots = list_append_unique_oid(roots, op->table);
	}

	list_sort(roots, list_oid_cmp);
	foreach(cell, roots)
	{
		Versioned *versioned = versioned_table(lfirst_oid(cell));

		if (versioned != NULL)
			tables = lappend(tables, versioned);
	}
	return tables;
}

/* What enabling, disabling or a lapse does, now that the stamp is known. */
static void
change_coverage(const PendingOp *op, TimestampTz stamp)
{
	Coverage coverage = coverage_for_update(op->history);
	Times *onwards = times_between(stamp, DT_NOEND);

	Assert(changes_coverage(op));
	if (op->kind != PENDING_END && !coverage.has_begun)
		coverage.began = stamp;
	coverage.has_begun |= op->kind != PENDING_END;
	coverage.complete = op->kind == PENDING_BEGIN
							? times_union(coverage.complete, onwards)
							: times_minus(coverage.complete, onwards);
	coverage.backfilling = op->kind == PENDING_BACKFILL;
	coverage.backfill_since = stamp;
	coverage_store(&coverage);
}

static void
change_fingerprint(const PendingOp *op)
{
	Coverage coverage = stored_coverage(op->history);

	if (op->fingerprint_change == 0 || coverage.origin != ORIGIN_SEALED)
		return;
	coverage = coverage_for_update(op->history);
	coverage.fingerprint += op->fingerprint_change;
	coverage_store(&coverage);
}

static void
apply_op(Commit *commit, const PendingOp *op)
{
	if (op->kind == PENDING_FINGERPRINT)
		change_fingerprint(op);
	else if (changes_coverage(op))
		change_coverage(op, commit_stamp(commit));
	else if (op->kind == PENDING_LOG_ACTION)
		commit_stamp(commit);
	else
		return;

	if (op->kind != PENDING_FINGERPRINT)
		commit->histories =
			list_append_unique_oid(commit->histories, op->history);
	if (op->kind == PENDING_LOG_ACTION &&
		!has_name(commit->actions, op->action))
		commit->actions = lappend(commit->actions, op->action);
}

static int
compare_ops(const ListCell *left, const ListCell *right)
{
	const PendingOp *first = lfirst(left);
	const PendingOp *second = lfirst(right);

	if (first->table != second->table)
		return first->table < second->table ? -1 : 1;
	return first->number - second->number;
}

/*
 * Tables get their coverage locks in one order, so committers can't deadlock.
 * Each table's operations stay in the order in which they were added.
 */
static void
apply_ops(Commit *commit)
{
	List *ops = list_copy(commit->pending.ops);
	ListCell *cell;

	list_sort(ops, compare_ops);
	foreach(cell, ops)
		if (!relation_exists(((PendingOp *) lfirst(cell))->history))
			ops = foreach_delete_current(ops, cell);
		else
			apply_op(commit, lfirst(cell));
	foreach(cell, ops)
		if (((PendingOp *) lfirst(cell))->kind == PENDING_DATE_FACTS)
			date_facts(((PendingOp *) lfirst(cell))->history,
					   commit->has_stamp ? commit->stamp.time : clock_now());
}

static void
record_commit(Commit *commit, bool may_run_ddl)
{
	List *tables = changed_tables(&commit->pending);
	Coverage *coverages = palloc(sizeof(Coverage) * list_length(tables));
	int count = 0;
	ListCell *cell;

	foreach(cell, tables)
	{
		if (!coverage_for_commit(lfirst(cell), &coverages[count]))
		{
			tables = foreach_delete_current(tables, cell);
			continue;
		}
		count++;
		if (may_run_ddl)
			partitions_provide(lfirst(cell));
	}

	/* Validation may have added operations. */
	commit->pending = pending_work();
	foreach(cell, tables)
		record_table(commit, lfirst(cell),
					 &coverages[foreach_current_index(cell)]);
	if (commit->pending.ops != NIL &&
		OidIsValid(extension_trigger_function("versioning")))
		apply_ops(commit);
	if (commit->has_stamp)
	{
		commits_append(commit->stamp, commit->histories, commit->actions);
		fault_point("commit logged");
	}
}

/*
 * Writes all pending work.  Returns the stamp, or -infinity if none was needed.
 * A transaction that is being prepared adds no partition, since it would hold
 * the locks for long.  The work stays pending: a caller that goes on adds a
 * PENDING_STAMPED.
 */
TimestampTz
stamp_pending_work(bool preparing)
{
	MemoryContext context = AllocSetContextCreate(
		CurrentMemoryContext, "mvbt commit", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);
	Commit commit = {.pending = pending_work()};

	CommandCounterIncrement();
	PushActiveSnapshot(GetTransactionSnapshot());
	record_commit(&commit, !preparing);
	PopActiveSnapshot();
	CommandCounterIncrement();

	MemoryContextSwitchTo(caller);
	MemoryContextDelete(context);
	return commit.has_stamp ? commit.stamp.time : DT_NOBEGIN;
}
