/*
 * revert.c
 *	  mvbt.revert() and mvbt.revert_commits(): taking back some commits.
 *
 * replay.c works out the wanted rows.  If any has changed since, so that a
 * commit can't be taken back whole, nothing is written: half of one could break
 * what all of it kept.
 */
#include "postgres.h"

#include "funcapi.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/timestamp.h"

#include "versioning/coverage/coverage.h"
#include "versioning/read/read.h"
#include "versioning/rights/rights.h"
#include "versioning/travel/travel.h"
#include "versioning/undo/undo.h"

static Stamps *
stamps_of(List *all, Oid table)
{
	ListCell *cell;

	foreach(cell, all)
		if (((Stamps *) lfirst(cell))->table == table)
			return lfirst(cell);
	return NULL;
}

/*
 * Sorts the commits, which the user may see, by the tables that they changed.
 */
static List *
stamps_by_table(const TimestampTz *times, int count)
{
	char *array = times_literal(times, count);
	char *text = first_text_as(
		GetUserId(),
		psprintf(
			"SELECT string_agg(list, ' ') FROM (SELECT concat_ws(' ', "
			"h::oid, count(*), string_agg(n::text, ' ' ORDER BY n)) AS list "
			"FROM (SELECT histories, row_number() OVER (ORDER BY stamp) AS n "
			"FROM mvbt.visible_commits WHERE stamp = ANY (%s)) commits, "
			"unnest(histories) h GROUP BY h HAVING %d = (SELECT count(*) "
			"FROM mvbt.visible_commits WHERE stamp = ANY (%s))) lists",
			array, count, array));
	List *all = NIL;

	while (text != NULL && *text != '\0')
	{
		Oid history = (Oid) strtoul(text, &text, 10);
		Versioned *versioned = versioned_by_history(history);
		Stamps *stamps = palloc(sizeof(Stamps));

		stamps->count = (int) strtol(text, &text, 10);
		stamps->times = palloc(sizeof(TimestampTz) * stamps->count);
		for (int i = 0; i < stamps->count; i++)
			stamps->times[i] = times[strtol(text, &text, 10) - 1];
		if (versioned == NULL)
			ereport(
				ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg(
					"the commit at %s changed a table that is no longer versioned",
					timestamptz_to_str(stamps->times[0])),
				get_rel_name(history) != NULL
					? errdetail("Its history is \"%s\".", get_rel_name(history))
					: 0,
				errhint(
					"Leave that commit out, or use mvbt.restore_tables() for the other tables."));
		stamps->table = versioned->table;
		all = lappend(all, stamps);
	}

	/* With a commit missing, the numbers would be off, and there are none. */
	if (all == NIL)
		require_commits(times, count);
	return all;
}

static void
require_whole_commit(const Versioned *versioned, TimestampTz stamp)
{
	coverage_require(versioned->table, versioned->history, stamp - 1, stamp);
	if (commit_is_partly_erased(versioned, stamp))
		ereport(
			ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg("cannot revert a commit that is partly erased"),
			errdetail("It changed a row of table \"%s\" whose past is gone.",
					  get_rel_name(versioned->table)),
			errhint("Put single rows back with mvbt.restore()."));
}

/*
 * Says for one row, by its key, what the copies say for all.  IS TRUE keeps the
 * stamps from an index, so that a search by key is chosen.
 */
static void
describe_by_key(Target *target, const Stamps *stamps)
{
	char *times = times_literal(stamps->times, stamps->count);
	char *during =
		version_overlaps("v", time_literal(target->at),
						 time_literal(stamps->times[stamps->count - 1]));

	target->scope_by_key = has_version_in(
		target,
		versions_where(target, psprintf("%s AND (v.sys_from = ANY (%s) OR "
										"v.sys_to = ANY (%s)) IS TRUE",
										during, times, times)));

	/* A row is wanted if the first of its commits did not insert it. */
	target->wanted_by_key = versions_where(
		target,
		psprintf("%s AND (v.sys_to = ANY (%s)) IS TRUE AND NOT EXISTS (SELECT "
				 "FROM %s w WHERE %s AND (w.sys_from < v.sys_to AND "
				 "w.sys_from = ANY (%s)) IS TRUE)",
				 during, times, qualified_name(target->versioned->history),
				 target->versioned->key != NIL
					 ? key_equality(target->layout, "v", "w")
					 : "false",
				 times));
}

static Target *
target_of_commits(const Versioned *versioned, const Stamps *stamps, bool merges)
{
	char *times = times_literal(stamps->times, stamps->count);
	Target *target;
	char *versions;

	for (int i = 0; i < stamps->count; i++)
		require_whole_commit(versioned, stamps->times[i]);
	target = new_target(versioned, stamps->times[stamps->count - 1] - 1);
	target->at = stamps->times[0] - 1;
	versions = copy_versions(
		target,
		versions_where(target,
					   psprintf("v.sys_from = ANY (%s) OR v.sys_to = ANY (%s)",
								times, times)));
	replay_commits(target, versions, stamps, merges);
	target->scope = has_key_in(target, target->outcomes);
	describe_by_key(target, stamps);
	return target;
}

static List *
describe_revert(const Request *request)
{
	List *targets = NIL;
	ListCell *cell;

	foreach(cell, request->tables)
	{
		Versioned *versioned = lfirst(cell);

		targets =
			lappend(targets,
					target_of_commits(
						versioned, stamps_of(request->stamps, versioned->table),
						request->merges));
	}
	return targets;
}

/* A query for the table, key and action of the outcomes that meet a test */
static char *
outcomes_query(List *targets, const char *test)
{
	List *queries = NIL;
	ListCell *cell;

	foreach(cell, targets)
	{
		const Target *target = lfirst(cell);

		queries = lappend(queries, psprintf("SELECT %u::regclass, %s, " ACTION
											" FROM %s p WHERE " ACTION " %s",
											target->versioned->table,
											key_as_json(target->layout, "p"),
											target->outcomes, test));
	}
	return union_of(queries, "UNION ALL");
}

static void
refuse_conflicts(const Undo *undo)
{
	ListCell *cell;

	foreach(cell, undo->targets)
		if (((Target *) lfirst(cell))->has_conflicts)
			ereport(
				ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg("cannot revert a commit whose rows have changed since"),
				errdetail("Among them are: %s.",
						  name_rows(undo, outcomes_query(undo->targets,
														 "= '" CONFLICT "'"))),
				errhint(
					"List them all with dry_run => true.  mvbt.revert_commits() can take back the later commits too, or with merge => true keep their changes to other columns."));
}

/* Returns the table, key and action of each row, as the function's result. */
static Datum
revert(FunctionCallInfo fcinfo, const TimestampTz *times, int count,
	   bool merges)
{
	bool dry_run = DatumGetBool(required_argument(fcinfo, 1, "dry_run"));
	ReturnSetInfo *result = (ReturnSetInfo *) fcinfo->resultinfo;
	Request request = {.merges = merges};
	List *relids = NIL;
	Undo *undo;
	ListCell *cell;

	refuse_while_travelling("revert a commit");
	require_updated_extension();
	InitMaterializedSRF(fcinfo, 0);
	request.stamps = stamps_by_table(times, count);
	foreach(cell, request.stamps)
		relids = lappend_oid(relids, ((Stamps *) lfirst(cell))->table);
	request.tables = lock_versioned_tables(relids, dry_run ? AccessShareLock
														   : RowExclusiveLock);
	if (request.tables == NIL)
		return (Datum) 0;

	undo = undo_prepare(describe_revert, &request, dry_run);
	if (!dry_run)
		refuse_conflicts(undo);
	select_into(result->setResult, outcomes_query(undo->targets, "IS NOT NULL"),
				undo->targets, undo->snapshot);
	if (dry_run)
		list_obstacles(undo, result->setResult);
	else
	{
		refuse_cascades(undo);
		undo_apply(undo);
	}
	undo_end(undo);
	return (Datum) 0;
}

PG_FUNCTION_INFO_V1(mvbt_revert);

/* mvbt.revert(stamp, dry_run) */
Datum
mvbt_revert(PG_FUNCTION_ARGS)
{
	TimestampTz stamp =
		DatumGetTimestampTz(required_argument(fcinfo, 0, "stamp"));

	return revert(fcinfo, &stamp, 1, false);
}

PG_FUNCTION_INFO_V1(mvbt_revert_commits);

/* mvbt.revert_commits(stamps, dry_run, merge) */
Datum
mvbt_revert_commits(PG_FUNCTION_ARGS)
{
	TimestampTz *stamps;
	int count = stamps_argument(fcinfo, 0, &stamps);

	return revert(fcinfo, stamps, count,
				  DatumGetBool(required_argument(fcinfo, 2, "merge")));
}
