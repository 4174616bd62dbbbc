/*
 * redact.c
 *	  Overwriting values in a row's past, and removing them from the contexts of
 *	  commits.
 *
 * Unlike erasure this leaves every version and every commit in place, so sums
 * over other columns stay as they were.
 */
#include "postgres.h"

#include "access/table.h"
#include "catalog/pg_authid.h"
#include "miscadmin.h"
#include "optimizer/optimizer.h"
#include "rewrite/rewriteHandler.h"
#include "utils/builtins.h"
#include "utils/fmgrprotos.h"
#include "utils/lsyscache.h"

#include "core/compat.h"
#include "versioning/coverage/coverage.h"
#include "versioning/ddl/ddl.h"
#include "versioning/rights/rights.h"
#include "versioning/travel/travel.h"
#include "versioning/upkeep/upkeep.h"
#include "versioning/xact/xact.h"

/*
 * Keeps other committers from the open version of the row with that key, so
 * that the caller may change it.  Our commit will compare the row with it, and
 * begin a new version if they differ.  Without a key, that goes for all rows.
 */
void
hold_rows(const Versioned *versioned, Datum key)
{
	char *place;
	Oid leaf;

	if (versioned->key == NIL)
	{
		lock_with_partitions(versioned->table, ShareRowExclusiveLock);
		record_rows_at_commit(PENDING_ROWS_REPLACED, versioned,
							  versioned->table, NULL);
		return;
	}
	place = first_text_as(
		history_owner(versioned),
		psprintf("SELECT concat(tableoid, ctid) FROM %s t WHERE %s FOR SHARE",
				 qualified_name(versioned->table),
				 key_matches_json(versioned, "t", key)));
	if (place == NULL)
		return;
	leaf = (Oid) strtoul(place, &place, 10);
	LockRelationOid(leaf, RowExclusiveLock);
	capture_as_new(leaf, (ItemPointer) DatumGetPointer(DirectFunctionCall1(
							 tidin, CStringGetDatum(place))));
}

/* A generated column would go on telling what it was computed from. */
static void
require_generated_columns(const Versioned *versioned, List *names)
{
	Relation table = table_open(versioned->table, NoLock);
	Layout *layout = layout_of(versioned);

	for (int i = 0; i < layout->count; i++)
	{
		const Column *column = &layout->columns[i];
		Bitmapset *inputs = NULL;
		ListCell *cell;

		if (column->attribute.attgenerated == '\0' ||
			has_name(names, column->name))
			continue;
		pull_varattnos(build_column_default(table, column->attribute.attnum), 1,
					   &inputs);
		foreach(cell, names)
			if (bms_is_member(get_attnum(versioned->table, lfirst(cell)) -
								  FirstLowInvalidHeapAttributeNumber,
							  inputs))
				ereport(
					ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
					errmsg(
						"column \"%s\" is generated from column \"%s\", and would not be redacted",
						column->name, (char *) lfirst(cell)),
					errhint("Give it a value in new_values too."));
	}
	table_close(table, NoLock);
}

/* SQL for after SET.  Kept columns may hold the same data, under any name. */
static char *
assignments(const Versioned *versioned, Datum values)
{
	List *names = json_columns(versioned, values, "new_values");
	List *kept = kept_columns(versioned->history);
	Layout *layout = layout_of(versioned);
	StringInfoData sql;
	ListCell *cell;

	require_generated_columns(versioned, names);
	initStringInfo(&sql);
	foreach(cell, names)
	{
		if (has_name(versioned->key, lfirst(cell)))
			ereport(
				ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("cannot redact key column \"%s\"",
					   (char *) lfirst(cell)),
				errhint("mvbt.erase_history() removes a row's past whole."));
		appendStringInfo(&sql, "%s%s = %s", sql.len > 0 ? ", " : "",
						 quote_identifier(lfirst(cell)),
						 json_value(layout, values, lfirst(cell)));
	}
	foreach(cell, kept)
		appendStringInfo(&sql, ", %s = NULL", quote_identifier(lfirst(cell)));
	return sql.data;
}

PG_FUNCTION_INFO_V1(mvbt_redact_history);

/*
 * mvbt.redact_history(table, key, new_values): returns the number of versions.
 * The open one is among them, since it tells of the past too.
 */
Datum
mvbt_redact_history(PG_FUNCTION_ARGS)
{
	Versioned *versioned = versioned_for_upkeep(fcinfo, AccessShareLock);
	Datum key = required_argument(fcinfo, 1, "key");
	char *update = psprintf(
		"UPDATE %s v SET %s WHERE %s", qualified_name(versioned->history),
		assignments(versioned, required_argument(fcinfo, 2, "new_values")),
		key_matches_json(versioned, "v", key));
	int64 count;

	refuse_while_backfilling(versioned, "redact");
	hold_rows(versioned, key);
	count = write_history(versioned, history_owner(versioned), update);
	log_action(versioned, "redact a row of");
	PG_RETURN_INT64(count);
}

/*
 * Checks that the user owns a history that a commit wrote to, and notes the
 * action there.  For one that is gone, the log itself stands in.
 */
static void
claim_context(Oid history)
{
	Oid relid =
		relation_exists(history) ? history : extension_relation("commit_log");
	Versioned *versioned = versioned_by_own_guard(relid);

	require_owner(versioned != NULL ? versioned->table : relid);
	log_action(versioned != NULL
				   ? versioned
				   : &(Versioned){.table = relid, .history = relid},
			   "redact contexts of");
}

PG_FUNCTION_INFO_V1(mvbt_redact_context);

/*
 * mvbt.redact_context(stamps, keys): returns the number of contexts that had
 * one of the keys.
 */
Datum
mvbt_redact_context(PG_FUNCTION_ARGS)
{
	TimestampTz *stamps;
	int count = stamps_argument(fcinfo, 0, &stamps);
	char *keys =
		sql_literal(required_argument(fcinfo, 1, "keys"), TEXTARRAYOID);
	char *chosen = psprintf("stamp = ANY (%s)", times_literal(stamps, count));
	char *histories;

	refuse_while_travelling("redact contexts");
	require_commits(stamps, count);
	histories = first_text_as(
		BOOTSTRAP_SUPERUSERID,
		psprintf("SELECT string_agg(DISTINCT h::oid::text, ' ') FROM "
				 "mvbt.commit_log, unnest(histories) h WHERE %s",
				 chosen));
	while (histories != NULL && *histories != '\0')
		claim_context((Oid) strtoul(histories, &histories, 10));
	PG_RETURN_INT64((int64) run_as(
		BOOTSTRAP_SUPERUSERID,
		psprintf("UPDATE mvbt.commit_log SET context = context - %s WHERE %s "
				 "AND jsonb_typeof(context) = 'object' AND context ?| %s",
				 keys, chosen, keys)));
}
