/*
 * stamp.c
 *	  Writing a transaction's work to the histories, under one stamp.
 *
 * This runs just before commit or PREPARE, after all deferred triggers.  The
 * stamp is taken when the first version is written, so a transaction that
 * changed nothing has none.
 */
#include "postgres.h"

#include "access/xact.h"
#include "miscadmin.h"
#include "utils/guc.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

#include "core/compat.h"
#include "core/fault.h"
#include "versioning/commit/commit.h"
#include "versioning/coverage/coverage.h"
#include "versioning/travel/travel.h"

typedef struct Commit
{
	Pending pending;
	bool has_stamp;
	Stamp stamp;
	List *histories; /* those that were written */
} Commit;

/* The writing of one table's history. */
typedef struct Recording
{
	Commit *commit;
	History *history;
	bool backfilling;
	TimestampTz backfill_since;
	bool wrote;
} Recording;

static bool testing;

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
		history_close_found(history, stamp);
	else if (is_uncopied)
		history_add(history, before, recording->backfill_since, &stamp);
	if (after != NULL)
		history_add_soon(history, after, stamp);
}

static void
record_table(Commit *commit, const Versioned *versioned)
{
	MemoryContext row_context = AllocSetContextCreate(
		CurrentMemoryContext, "mvbt version", ALLOCSET_DEFAULT_SIZES);
	Layout *layout = layout_of(versioned);
	Recording recording = {.commit = commit};
	const RowValues *before;
	const RowValues *after;
	Changes *changes;
	MemoryContext caller;

	/* No step of the backfill may run between our looking and our commit. */
	recording.backfilling =
		coverage_backfilling(versioned->history, &recording.backfill_since);
	if (recording.backfilling)
		take_turn(versioned->table, TURN_BACKFILL, ShareLock);

	recording.history = history_open(versioned, layout);
	changes = changes_collect(versioned, layout, &commit->pending,
							  recording.history, recording.backfilling);
	caller = MemoryContextSwitchTo(row_context);
	while (changes_next_key(changes, &before, &after))
	{
		CHECK_FOR_INTERRUPTS();
		record_change(&recording, before, after, layout);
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
changed_tables(const Pending *pending)
{
	List *roots = NIL;
	List *tables = NIL;
	ListCell *cell;

	foreach(cell, pending->leaves)
		roots = list_append_unique_oid(
			roots, partition_root(((TouchedLeaf *) lfirst(cell))->leaf));
	foreach(cell, pending->marks)
		if (OidIsValid(((Mark *) lfirst(cell))->part))
			roots =
				list_append_unique_oid(roots, ((Mark *) lfirst(cell))->table);

	list_sort(roots, list_oid_cmp);
	foreach(cell, roots)
	{
		Versioned *versioned = versioned_table(lfirst_oid(cell));

		if (versioned != NULL)
			tables = lappend(tables, versioned);
	}
	return tables;
}

static void
record_commit(Commit *commit, bool may_run_ddl)
{
	List *tables = changed_tables(&commit->pending);
	ListCell *cell;

	foreach(cell, tables)
		if (may_run_ddl)
			partitions_provide(lfirst(cell));
	foreach(cell, tables)
		record_table(commit, lfirst(cell));
	foreach(cell, commit->pending.marks)
	{
		Mark *mark = lfirst(cell);

		if (!OidIsValid(mark->part) && relation_exists(mark->history) &&
			OidIsValid(extension_trigger_function("versioning")))
			coverage_apply(mark, commit_stamp(commit));
	}
	if (commit->has_stamp)
	{
		commits_append(commit->stamp, commit->histories);
		fault_point("commit logged");
	}
}

/* Returns the stamp, or -infinity if there was nothing to write. */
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

PG_FUNCTION_INFO_V1(mvbt_stamp_now);

Datum
mvbt_stamp_now(PG_FUNCTION_ARGS)
{
	TimestampTz stamp;

	if (!testing)
		ereport(
			ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg("mvbt.stamp_now() needs the setting mvbt.testing"),
			errdetail(
				"It splits a transaction in the history, which only a test should do."));
	refuse_while_travelling("write a history");

	stamp = stamp_pending_work(false);
	add_mark(MARK_STAMPED, InvalidOid, InvalidOid);
	PG_RETURN_TIMESTAMPTZ(TIMESTAMP_IS_NOBEGIN(stamp) ? clock_now() : stamp);
}

void
stamp_init(void)
{
	DefineCustomBoolVariable(
		"mvbt.testing", "Allows mvbt.stamp_now(), for application tests.", NULL,
		&testing, false, PGC_SUSET, 0, NULL, NULL, NULL);
}
