/*
 * coverage.c
 *	  The times for which a history is complete.
 *
 * The table mvbt.coverage has them as a multirange, which has holes where
 * versioning was off.  A history without a row there, as a schema-only dump
 * leaves it, began with its table and is complete for all time.
 */
#include "postgres.h"

#include "utils/lsyscache.h"

#include "versioning/commit/commit.h"
#include "versioning/coverage/coverage.h"

/* When versioning began, if the history still reaches back to then. */
TimestampTz
coverage_began(const Versioned *versioned)
{
	Coverage coverage = latest_coverage(versioned->history);

	refuse_while_backfilling(versioned, "import");
	if (TIMESTAMP_IS_NOBEGIN(coverage.began))
		ereport(
			ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg(
				"the history of table \"%s\" does not reach back to when versioning began",
				get_rel_name(versioned->table)),
			errhint(
				"Import after enabling has committed, and before pruning."));
	return coverage.began;
}

bool
coverage_backfilling(Oid history, TimestampTz *since)
{
	Coverage coverage = latest_coverage(history);

	*since = coverage.backfill_since;
	return coverage.backfilling;
}

void
refuse_while_backfilling(const Versioned *versioned, const char *action)
{
	TimestampTz since;

	if (coverage_backfilling(versioned->history, &since))
		ereport(
			ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg(
				"cannot %s until the history of table \"%s\" has been backfilled",
				action, get_rel_name(versioned->table)),
			errhint("Call mvbt.backfill_history()."));
}

void
coverage_forget(Oid history)
{
	if (latest_coverage(history).complete == NULL)
		return;
	run_privileged("DELETE FROM mvbt.coverage WHERE history = %u::oid",
				   history);
	run_privileged("DELETE FROM mvbt.backfills WHERE history = %u::oid",
				   history);
}

/* Starts with nothing complete, or with what an earlier versioning left. */
void
coverage_create(Oid history, bool keep_old)
{
	if (!keep_old)
		coverage_forget(history);
	run_privileged("INSERT INTO mvbt.coverage VALUES (%u::oid, '{}') "
				   "ON CONFLICT DO NOTHING",
				   history);
}

/* Adds (+) or takes away (-) a range, which is given as SQL. */
void
coverage_change(Oid history, char operation, const char *range)
{
	run_privileged("INSERT INTO mvbt.coverage VALUES (%u::oid, '{(,)}') "
				   "ON CONFLICT DO NOTHING",
				   history);
	run_privileged("UPDATE mvbt.coverage SET complete = complete %c "
				   "multirange(%s) WHERE history = %u::oid",
				   operation, range, history);
}

/* Afterwards an import could no longer tell what is missing. */
void
coverage_prune(Oid history, TimestampTz before)
{
	char *time = time_literal(before);

	run_privileged("UPDATE mvbt.coverage SET began = '-infinity' "
				   "WHERE history = %u::oid AND lower(complete) < %s",
				   history, time);
	coverage_change(history, '-', psprintf("tstzrange(NULL, %s)", time));
}

static void
set_backfill(Oid history, const char *since)
{
	run_privileged("UPDATE mvbt.coverage SET backfill_since = %s "
				   "WHERE history = %u::oid",
				   since, history);
	run_privileged("DELETE FROM mvbt.backfills WHERE history = %u::oid",
				   history);
}

/* What enabling or disabling does at commit, when the stamp is known. */
void
coverage_apply(const Mark *mark, TimestampTz stamp)
{
	char *time = time_literal(stamp);

	coverage_change(mark->history, mark->kind == MARK_BEGIN ? '+' : '-',
					psprintf("tstzrange(%s, NULL)", time));
	set_backfill(mark->history, mark->kind == MARK_BACKFILL ? time : "NULL");
	if (mark->kind != MARK_END)
		run_privileged("UPDATE mvbt.coverage SET began = %s "
					   "WHERE history = %u::oid AND began IS NULL",
					   time, mark->history);
}

void
coverage_finish_backfill(Oid history)
{
	coverage_change(history, '+', "tstzrange(backfill_since, NULL)");
	set_backfill(history, "NULL");
}
