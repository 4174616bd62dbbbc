/*
 * retention.c
 *	  Taking versions out of a history: pruning, erasure, starting afresh.
 *
 * Committers touch only open versions, and these only closed ones or those of
 * rows that the caller has locked, so neither waits for the other.
 */
#include "postgres.h"

#include "storage/procarray.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "core/compat.h"
#include "versioning/commit/commit.h"
#include "versioning/coverage/coverage.h"
#include "versioning/ddl/ddl.h"

static Oid
owner_of(const Versioned *versioned)
{
	return class_row(versioned->history).relowner;
}

/*
 * Forgets the commits that no history reaches back to.  stable_time() needs
 * those that some snapshot can't see yet, and the clock needs the mark.
 */
static void
prune_commits(TimestampTz before)
{
	TimestampTz stable = clock_stable_time();

	run_privileged(
		"DELETE FROM mvbt.commit_log WHERE stamp < %s "
		"AND age(xmin) > age('%u'::xid) AND NOT EXISTS ("
		"SELECT FROM pg_class WHERE oid = ANY (histories) AND NOT EXISTS ("
		"SELECT FROM mvbt.coverage WHERE history = pg_class.oid "
		"AND backfill_since IS NULL AND lower(complete) > stamp))",
		time_literal(Min(before, stable)),
		GetOldestNonRemovableTransactionId(NULL));
}

/* The locks for dropping come last, so that they are held briefly. */
static int64
prune_versions(const Versioned *versioned, TimestampTz before)
{
	List *parts = partitions_before(versioned, before);
	char *delete =
		psprintf("DELETE FROM %s WHERE sys_to < %s",
				 qualified_name(versioned->history), time_literal(before));
	StringInfoData elsewhere;
	int64 deleted;
	int64 dropped = 0;
	ListCell *cell;

	initStringInfo(&elsewhere);
	foreach(cell, parts)
	{
		appendStringInfo(&elsewhere, " AND tableoid <> %u", lfirst_oid(cell));
		dropped += pg_strtoint64(first_text_as(
			owner_of(versioned), psprintf("SELECT count(*) FROM %s",
										  qualified_name(lfirst_oid(cell)))));
	}
	deleted = write_history(versioned, owner_of(versioned),
							psprintf("%s%s", delete, elsewhere.data));
	if (parts != NIL && !partitions_try_drop(versioned, parts))
		dropped = write_history(versioned, owner_of(versioned), delete);
	return deleted + dropped;
}

PG_FUNCTION_INFO_V1(mvbt_prune_history);

/* A version that ends just then stays, for the change at that time. */
Datum
mvbt_prune_history(PG_FUNCTION_ARGS)
{
	Versioned *versioned = versioned_for_upkeep(fcinfo, AccessShareLock);
	TimestampTz before =
		DatumGetTimestampTz(required_argument(fcinfo, 1, "before"));

	refuse_while_backfilling(versioned, "prune");
	if (before > clock_now())
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("cannot prune a history up to a time in the future"));
	if (TIMESTAMP_IS_NOBEGIN(before))
		PG_RETURN_INT64(0);

	coverage_prune(versioned->history, before);
	prune_commits(before);
	PG_RETURN_INT64(prune_versions(versioned, before));
}

/* An open version holds the ignored columns as they were when it began. */
static void
refresh_ignored(const Versioned *versioned, const Layout *layout, Datum key)
{
	List *names = NIL;

	for (int i = 0; i < layout->count; i++)
		if (layout->columns[i].ignored)
			names = lappend(names, pstrdup(layout->columns[i].name));
	if (names == NIL)
		return;
	write_history(versioned, owner_of(versioned),
				  psprintf("UPDATE %s v SET (%s) = ROW(%s) FROM %s t "
						   "WHERE %s AND %s AND v.sys_to IS NULL",
						   qualified_name(versioned->history),
						   quoted_names(names, ""), quoted_names(names, "t."),
						   qualified_name(versioned->table),
						   key_equality(layout, "v", "t"),
						   key_matches_json(layout, "v", key)));
}

PG_FUNCTION_INFO_V1(mvbt_erase_history);

/*
 * The open version goes too if this transaction has changed or deleted the
 * row: it would be part of the past by the time we commit.
 */
Datum
mvbt_erase_history(PG_FUNCTION_ARGS)
{
	Versioned *versioned = versioned_for_upkeep(fcinfo, AccessShareLock);
	Datum key = required_argument(fcinfo, 1, "key");
	Layout *layout = layout_of(versioned);
	char *table = qualified_name(versioned->table);
	int64 count;

	refuse_while_backfilling(versioned, "erase");
	run_as(owner_of(versioned),
		   psprintf("SELECT FROM %s t WHERE %s FOR SHARE", table,
					key_matches_json(layout, "t", key)));
	count = write_history(
		versioned, owner_of(versioned),
		psprintf("DELETE FROM %s v WHERE %s AND (v.sys_to IS NOT NULL OR "
				 "NOT EXISTS (SELECT FROM %s t WHERE %s AND NOT %s))",
				 qualified_name(versioned->history),
				 key_matches_json(layout, "v", key), table,
				 key_equality(layout, "v", "t"),
				 rows_differ(layout, "v", "t")));
	refresh_ignored(versioned, layout, key);

	PG_RETURN_INT64(count);
}

PG_FUNCTION_INFO_V1(mvbt_reset_history);

Datum
mvbt_reset_history(PG_FUNCTION_ARGS)
{
	Versioned *versioned = versioned_for_upkeep(fcinfo, ShareRowExclusiveLock);
	int64 count = write_history(
		versioned, owner_of(versioned),
		psprintf("DELETE FROM %s", qualified_name(versioned->history)));

	coverage_create(versioned->history, false);
	mark_rows(MARK_REPLACED, versioned, versioned->table, NULL);
	add_mark(MARK_BEGIN, versioned->table, versioned->history);
	PG_RETURN_INT64(count);
}
