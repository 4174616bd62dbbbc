/*
 * retention.c
 *	  Taking versions out of a history: pruning, erasure, starting afresh.
 *
 * Committers change only open versions.  These calls change only closed ones,
 * or those of rows that they have locked, so neither waits for the other's
 * versions.  The upkeep lock keeps the calls apart from each other.
 */
#include "postgres.h"

#include "catalog/pg_authid.h"
#include "storage/procarray.h"
#include "utils/builtins.h"

#include "core/compat.h"
#include "versioning/coverage/coverage.h"
#include "versioning/ddl/ddl.h"
#include "versioning/history/history.h"
#include "versioning/rights/rights.h"
#include "versioning/upkeep/upkeep.h"
#include "versioning/xact/xact.h"

/*
 * A VALUES list of the histories that commits before a time concern, each with
 * the first time for which it needs them.
 */
static char *
needs_of_histories(const char *before)
{
	char *histories = first_text_as(
		BOOTSTRAP_SUPERUSERID,
		psprintf(
			"SELECT string_agg(oid::text, ' ') FROM pg_class WHERE oid IN "
			"(SELECT unnest(histories) FROM mvbt.commit_log WHERE stamp < %s)",
			before));
	StringInfoData sql;

	initStringInfo(&sql);
	appendStringInfoString(&sql, "VALUES (NULL::regclass, NULL::timestamptz)");
	while (histories != NULL && *histories != '\0')
	{
		Oid history = (Oid) strtoul(histories, &histories, 10);
		TimestampTz start = times_start(stored_coverage(history).complete);

		appendStringInfo(
			&sql, ", ('%u', %s)", history,
			time_literal(TIMESTAMP_IS_NOEND(start) ? DT_NOBEGIN : start));
	}
	return sql.data;
}

/*
 * Forgets the commits that no history reaches back to.  Those that some
 * snapshot can't see yet stay, for the stable time.  Asking for that raises the
 * clock's high-water mark, so the clock will resume above the stamps that go.
 */
static void
prune_commits(TimestampTz before)
{
	char *time = time_literal(Min(before, clock_stable_time()));

	run_privileged("DELETE FROM mvbt.commit_log WHERE stamp < %s "
				   "AND age(xmin) > age('%u'::xid) AND NOT EXISTS ("
				   "SELECT FROM (%s) needs (history, since) "
				   "WHERE history = ANY (histories) AND since <= stamp)",
				   time, GetOldestNonRemovableTransactionId(NULL),
				   needs_of_histories(time));
}

/*
 * Removes the versions that ended before the time, by dropping partitions where
 * it can.  The locks for dropping come last, so that they are held briefly.
 */
static int64
prune_versions(const Versioned *versioned, TimestampTz before)
{
	List *partitions = partitions_before(versioned, before);
	char *delete =
		psprintf("DELETE FROM %s WHERE sys_to < %s",
				 qualified_name(versioned->history), time_literal(before));
	StringInfoData elsewhere;
	int64 deleted;
	int64 dropped = 0;
	ListCell *cell;

	Assert(holds_task_lock(versioned->table, UPKEEP_LOCK, ExclusiveLock));
	initStringInfo(&elsewhere);
	foreach(cell, partitions)
	{
		appendStringInfo(&elsewhere, " AND tableoid <> %u", lfirst_oid(cell));
		dropped += pg_strtoint64(
			first_text_as(history_owner(versioned),
						  psprintf("SELECT count(*) FROM %s",
								   qualified_name(lfirst_oid(cell)))));
	}
	deleted = write_history(versioned, history_owner(versioned),
							psprintf("%s%s", delete, elsewhere.data));
	if (partitions != NIL && !partitions_try_drop(versioned, partitions))
		dropped = write_history(versioned, history_owner(versioned), delete);
	return deleted + dropped;
}

PG_FUNCTION_INFO_V1(mvbt_prune_history);

/*
 * mvbt.prune_history(table, before): returns the number of versions removed.
 * One that ends just then stays, for the change at that time.
 */
Datum
mvbt_prune_history(PG_FUNCTION_ARGS)
{
	Versioned *versioned = versioned_for_upkeep(fcinfo, AccessShareLock);
	TimestampTz before =
		DatumGetTimestampTz(required_argument(fcinfo, 1, "before"));
	int64 count;

	refuse_while_backfilling(versioned, "prune");
	if (before > clock_now())
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("cannot prune a history up to a time in the future"));
	if (TIMESTAMP_IS_NOBEGIN(before))
		PG_RETURN_INT64(0);

	coverage_prune(versioned->history, before);
	prune_commits(before);
	count = prune_versions(versioned, before);
	renew_nonempty_facts(versioned->history);
	log_action(versioned, "prune");
	PG_RETURN_INT64(count);
}

/*
 * Clears the past from a row's open version, which holds ignored columns as
 * they were when it began, and kept ones.
 */
static void
refresh_open_version(const Versioned *versioned, const Layout *layout,
					 Datum key)
{
	List *kept = kept_columns(versioned->history);
	StringInfoData settings;
	ListCell *cell;

	initStringInfo(&settings);
	for (int i = 0; i < layout->count; i++)
		if (layout->columns[i].ignored)
			appendStringInfo(&settings, "%s = t.%s, ",
							 quote_identifier(layout->columns[i].name),
							 quote_identifier(layout->columns[i].name));
	foreach(cell, kept)
		appendStringInfo(&settings, "%s = NULL, ",
						 quote_identifier(lfirst(cell)));
	if (settings.len > 0)
		write_history(versioned, history_owner(versioned),
					  psprintf("UPDATE %s v SET %ssys_to = NULL FROM %s t "
							   "WHERE %s AND %s AND v.sys_to IS NULL",
							   qualified_name(versioned->history),
							   settings.data, qualified_name(versioned->table),
							   key_equality(layout, "v", "t"),
							   key_matches_json(versioned, "v", key)));
}

PG_FUNCTION_INFO_V1(mvbt_erase_history);

/*
 * mvbt.erase_history(table, key): removes a row's closed versions, and returns
 * their number.  The open version goes too if this transaction has changed or
 * deleted the row: it would be part of the past by the time we commit.
 */
Datum
mvbt_erase_history(PG_FUNCTION_ARGS)
{
	Versioned *versioned = versioned_for_upkeep(fcinfo, AccessShareLock);
	Datum key = required_argument(fcinfo, 1, "key");
	Layout *layout = layout_of(versioned);
	char *table = qualified_name(versioned->table);
	char *erased =
		psprintf("FROM %s v WHERE %s AND (v.sys_to IS NOT NULL OR "
				 "NOT EXISTS (SELECT FROM %s t WHERE %s AND NOT %s))",
				 qualified_name(versioned->history),
				 key_matches_json(versioned, "v", key), table,
				 key_equality(layout, "v", "t"), rows_differ(layout, "v", "t"));
	bool was_erased;
	int64 count;

	refuse_while_backfilling(versioned, "erase");
	hold_rows(versioned, key);
	was_erased = versioned->key != NIL && forget_erased_row(versioned, key);
	note_erasure(versioned, psprintf("SELECT sys_from, sys_to %s", erased));
	count = write_history(versioned, history_owner(versioned),
						  psprintf("DELETE %s", erased));
	refresh_open_version(versioned, layout, key);
	if (count > 0 && versioned->key == NIL)
		note_erased_values(versioned, key);
	else if (count > 0 || was_erased)
		note_erased_row(versioned, key);
	renew_nonempty_facts(versioned->history);
	log_action(versioned, "erase a row of");
	PG_RETURN_INT64(count);
}

PG_FUNCTION_INFO_V1(mvbt_reset_history);

/*
 * mvbt.reset_history(table): removes all versions, and returns their number.
 * The history begins again with our commit.
 */
Datum
mvbt_reset_history(PG_FUNCTION_ARGS)
{
	Versioned *versioned = versioned_for_owner(fcinfo, ShareRowExclusiveLock);
	int64 count;

	take_task_lock(versioned->table, UPKEEP_LOCK, ExclusiveLock);
	count = write_history(
		versioned, history_owner(versioned),
		psprintf("DELETE FROM %s", qualified_name(versioned->history)));
	start_afresh(versioned);
	PG_RETURN_INT64(count);
}
