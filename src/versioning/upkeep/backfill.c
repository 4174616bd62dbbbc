/*
 * backfill.c
 *	  Copying a table's existing rows to its history, in short steps. The
 *	  procedure mvbt.backfill_history() commits after each.
 *
 * A row without an open version has not changed since versioning began.  A
 * committer that changes such a row copies it first (commit/stamp.c).  The
 * backfill lock keeps steps and committers apart, so no row is copied twice.
 * But a step waits for no transaction that is merely open, and takes no row
 * locks.  The table mvbt.backfills says how far each leaf is done.
 */
#include "postgres.h"

#include "access/tableam.h"
#include "catalog/pg_authid.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

#include "core/compat.h"
#include "versioning/commit/commit.h"
#include "versioning/coverage/coverage.h"
#include "versioning/rights/rights.h"
#include "versioning/xact/xact.h"

/* How long a step runs: at least, and while no committer waits. */
#define STEP_MIN_MS 10
#define STEP_MAX_MS 250

typedef struct Step
{
	const Versioned *versioned;
	TimestampTz since;
	TimestampTz started;
	int64 rows;
	bool kept_others_waiting;
} Step;

/*
 * Notes the size of each leaf, since rows beyond it will have versions.  An
 * unfinished leaf that was rewritten starts again, as its rows have moved.
 */
static void
list_leaves(const Versioned *versioned)
{
	run_privileged(
		"INSERT INTO mvbt.backfills AS old "
		"SELECT %u::oid, relid, pg_relation_filenode(relid), 0, "
		"pg_relation_size(relid) / %d "
		"FROM (SELECT relid FROM pg_partition_tree(%u::oid) WHERE isleaf "
		"UNION SELECT oid FROM pg_class WHERE oid = %u AND relkind = 'r') leaves "
		"ON CONFLICT (history, leaf) DO UPDATE "
		"SET file = excluded.file, next_block = 0, blocks = excluded.blocks "
		"WHERE old.file <> excluded.file AND old.next_block < old.blocks",
		versioned->history, BLCKSZ, versioned->table, versioned->table);
}

static bool
should_pause(Step *step)
{
	TimestampTz now = GetCurrentTimestamp();

	if (!TimestampDifferenceExceeds(step->started, now, STEP_MIN_MS))
		return false;
	step->kept_others_waiting =
		task_lock_has_waiters(step->versioned->table, BACKFILL_LOCK);
	return step->kept_others_waiting ||
		   TimestampDifferenceExceeds(step->started, now, STEP_MAX_MS);
}

/* Copies from a block on, and returns the first that it has not done. */
static BlockNumber
copy_blocks(Step *step, Oid leaf, BlockNumber block, BlockNumber end)
{
	MemoryContext row_context = AllocSetContextCreate(
		CurrentMemoryContext, "mvbt version", ALLOCSET_DEFAULT_SIZES);
	Layout *layout = layout_of(step->versioned);
	History *history = history_open(step->versioned, layout);
	RowSource *source = row_source_open(leaf, layout);
	ItemPointerData first;
	ItemPointerData last;
	TableScanDesc scan;

	Assert(
		holds_task_lock(step->versioned->table, BACKFILL_LOCK, ExclusiveLock));
	ItemPointerSet(&first, block, FirstOffsetNumber);
	ItemPointerSet(&last, end - 1, MaxOffsetNumber);
	scan =
		table_beginscan_tidrange(source->relation, SnapshotSelf, &first, &last);
	while (table_scan_getnextslot_tidrange(scan, ForwardScanDirection,
										   source->slot))
	{
		BlockNumber at = ItemPointerGetBlockNumber(&source->slot->tts_tid);
		const RowValues *row = row_source_read(source);
		MemoryContext caller;

		CHECK_FOR_INTERRUPTS();
		if (at != block && should_pause(step))
		{
			end = at;
			break;
		}
		block = at;
		caller = MemoryContextSwitchTo(row_context);
		if (!history_find_open(history, row))
		{
			history_add(history, row, step->since, NULL);
			step->rows++;
		}
		MemoryContextSwitchTo(caller);
		MemoryContextReset(row_context);
	}
	table_endscan(scan);
	row_source_close(source);
	history_close(history);
	return end;
}

/* Returns whether there was anything left to do. */
static bool
take_step(Step *step)
{
	const Versioned *versioned = step->versioned;
	char *next;
	Oid leaf;
	BlockNumber block;
	BlockNumber end;

	list_leaves(versioned);
	next = first_text_as(
		BOOTSTRAP_SUPERUSERID,
		psprintf("SELECT concat_ws(' ', leaf, next_block, blocks) "
				 "FROM mvbt.backfills WHERE history = %u::oid "
				 "AND next_block < blocks ORDER BY leaf LIMIT 1",
				 versioned->history));
	if (next == NULL)
		return false;
	leaf = (Oid) strtoul(next, &next, 10);
	block = (BlockNumber) strtoul(next, &next, 10);
	end = (BlockNumber) strtoul(next, NULL, 10);

	take_task_lock(versioned->table, BACKFILL_LOCK, ExclusiveLock);
	step->started = GetCurrentTimestamp();
	run_privileged("UPDATE mvbt.backfills SET next_block = %u "
				   "WHERE history = %u::oid AND leaf = %u",
				   copy_blocks(step, leaf, block, end), versioned->history,
				   leaf);
	return true;
}

PG_FUNCTION_INFO_V1(mvbt_backfill_step);

/*
 * mvbt.backfill_step(table): returns the number of rows copied, whether the
 * backfill is over, and whether committers had to wait.
 */
Datum
mvbt_backfill_step(PG_FUNCTION_ARGS)
{
	Step step = {.versioned = versioned_for_upkeep(fcinfo, AccessShareLock)};
	Coverage coverage = latest_coverage(step.versioned->history);
	bool is_done = !coverage.backfilling;
	Datum values[3];
	bool nulls[3] = {0};
	TupleDesc descriptor;

	step.since = coverage.backfill_since;
	if (!is_done && pending_work().leaves != NIL)
		ereport(
			ERROR, errcode(ERRCODE_ACTIVE_SQL_TRANSACTION),
			errmsg(
				"cannot backfill in a transaction that has changed versioned rows"));
	if (!is_done && !take_step(&step))
	{
		coverage_finish_backfill(step.versioned->history);
		is_done = true;
	}

	values[0] = Int64GetDatum(step.rows);
	values[1] = BoolGetDatum(is_done);
	values[2] = BoolGetDatum(step.kept_others_waiting);
	get_call_result_type(fcinfo, NULL, &descriptor);
	PG_RETURN_DATUM(HeapTupleGetDatum(
		heap_form_tuple(BlessTupleDesc(descriptor), values, nulls)));
}
