/*
 * sync.c
 *	  Ending a gap: mending capture, and making the history agree with its
 *	  table.
 *
 * A gap is a time for which the history is not complete, because writes to the
 * table may have gone uncaptured.
 */
#include "postgres.h"

#include "utils/builtins.h"

#include "core/compat.h"
#include "versioning/coverage/coverage.h"
#include "versioning/ddl/internal.h"
#include "versioning/history/history.h"
#include "versioning/xact/xact.h"

static bool
has_gap(const Versioned *versioned)
{
	Coverage coverage = latest_coverage(versioned->history);

	return !coverage.is_validated || !coverage_reaches_present(&coverage) ||
		   last_coverage_op(versioned->history) == PENDING_END;
}

/* Mends whatever made capture stop.  Writers are locked out. */
static void
resume_capture(Versioned *versioned)
{
	Coverage coverage = coverage_prove(versioned->history);

	Assert(compat_relation_is_locked(versioned->table, ShareRowExclusiveLock));
	catch_up_with_columns(versioned);
	if (versioned->has_format_1)
		adopt_versioning_trigger(versioned->table);
	require_plain_storage(versioned->table);
	require_valid_columns(versioned);
	if (!capture_is_intact(versioned->table))
		create_capture_triggers(versioned);
	mirror_rights(versioned);
	coverage_seal(versioned, &coverage);
	add_pending_op(PENDING_BEGIN, versioned->table, versioned->history);
}

/*
 * Makes the history agree with the table at our commit, which ends a gap.
 * Returns the number of rows that differ.  It takes the table's UPKEEP_LOCK,
 * and locks writers out only if there is something to mend.
 */
int64
sync_history(Versioned *versioned)
{
	bool is_resumed = has_gap(versioned);
	int64 count;

	take_task_lock(versioned->table, UPKEEP_LOCK, ExclusiveLock);
	if (is_resumed)
	{
		lock_with_partitions(versioned->table, ShareRowExclusiveLock);
		coverage_validate(versioned);
		is_resumed = has_gap(versioned);
	}
	refuse_while_backfilling(versioned, "synchronize");
	if (is_resumed)
		resume_capture(versioned);

	count = pg_strtoint64(first_text_as(
		history_owner(versioned), psprintf("SELECT count(*) FROM (%s) found",
										   differences_query(versioned))));
	if (count > 0)
	{
		lock_with_partitions(versioned->table, ShareRowExclusiveLock);
		if (!is_resumed)
			coverage_refute(versioned);
		record_rows_at_commit(PENDING_ROWS_REPLACED, versioned,
							  versioned->table, NULL);
	}
	if (count > 0 || is_resumed)
		log_action(versioned, "sync");
	return count;
}
