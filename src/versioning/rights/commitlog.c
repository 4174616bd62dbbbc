/*
 * commitlog.c
 *	  Who may read which rows of the commit log, and how much of them.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/relscan.h"
#include "access/table.h"
#include "access/tableam.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "utils/acl.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/datum.h"
#include "utils/fmgroids.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

#include "versioning/rights/internal.h"
#include "versioning/xact/xact.h"

/*
 * A commit shows to its own role, and to those who may read every row and
 * column of one of its tables.
 */
static bool
may_see_commit(Datum role, List *histories)
{
	Oid committer = get_role_oid(TextDatumGetCString(role), true);
	ListCell *cell;

	if (superuser() ||
		(OidIsValid(committer) && has_privs_of_role(GetUserId(), committer)))
		return true;
	foreach(cell, histories)
		if (may_read_all_of(lfirst_oid(cell)))
			return true;
	return false;
}

/*
 * A commit's context and application name show only to those who may read every
 * row and column of all its tables.
 */
static bool
may_see_context(List *histories)
{
	ListCell *cell;

	if (superuser())
		return true;
	foreach(cell, histories)
		if (!may_read_all_of(lfirst_oid(cell)))
			return false;
	return histories != NIL;
}

PG_FUNCTION_INFO_V1(mvbt_may_see_context);

/* mvbt.may_see_context(histories), for the views on the commit log */
Datum
mvbt_may_see_context(PG_FUNCTION_ARGS)
{
	PG_RETURN_BOOL(
		may_see_context(regclass_list(PG_GETARG_DATUM(0), "histories")));
}

PG_FUNCTION_INFO_V1(mvbt_may_see_commit);

/* mvbt.may_see_commit(role, histories), likewise */
Datum
mvbt_may_see_commit(PG_FUNCTION_ARGS)
{
	PG_RETURN_BOOL(may_see_commit(
		PG_GETARG_DATUM(0), regclass_list(PG_GETARG_DATUM(1), "histories")));
}

/* A column of the commit that a call site asked about last */
typedef struct LastCommit
{
	TimestampTz stamp;
	Datum value; /* zero for null */
} LastCommit;

/* A copy of a commit's role or context if the user may see it; else zero. */
static Datum
look_up(TimestampTz stamp, AttrNumber column, MemoryContext memory)
{
	Relation log =
		table_open(extension_relation("commit_log"), AccessShareLock);
	Datum found = 0;
	ScanKeyData key;
	SysScanDesc scan;

	ScanKeyInit(&key, Anum_commit_log_stamp, BTEqualStrategyNumber,
				F_TIMESTAMPTZ_EQ, TimestampTzGetDatum(stamp));
	scan = systable_beginscan(log, extension_relation("commit_log_pkey"), true,
							  GetActiveSnapshot(), 1, &key);
	if (systable_getnext(scan) != NULL)
	{
		const Datum *values = scan->slot->tts_values;
		List *histories;

		slot_getallattrs(scan->slot);
		histories =
			regclass_list(values[Anum_commit_log_histories - 1], "histories");
		if (!scan->slot->tts_isnull[column - 1] &&
			may_see_commit(values[Anum_commit_log_role - 1], histories) &&
			(column == Anum_commit_log_role || may_see_context(histories)))
		{
			MemoryContext caller = MemoryContextSwitchTo(memory);

			found = PointerGetDatum(PG_DETOAST_DATUM_COPY(values[column - 1]));
			MemoryContextSwitchTo(caller);
		}
	}
	systable_endscan(scan);
	table_close(log, NoLock);
	return found;
}

/* The versions of one commit lie together, so most calls repeat the last. */
static Datum
commit_column(FunctionCallInfo fcinfo, AttrNumber column)
{
	FmgrInfo *site = fcinfo->flinfo;
	LastCommit *last = site->fn_extra;
	TimestampTz stamp = PG_GETARG_TIMESTAMPTZ(0);

	if (last == NULL || last->stamp != stamp)
	{
		Datum value = look_up(stamp, column, site->fn_mcxt);

		if (last == NULL)
			last = site->fn_extra =
				MemoryContextAlloc(site->fn_mcxt, sizeof(LastCommit));
		else if (last->value != 0)
			pfree(DatumGetPointer(last->value));
		*last = (LastCommit){stamp, value};
	}
	if (last->value == 0)
		PG_RETURN_NULL();
	return datumCopy(last->value, false, -1);
}

PG_FUNCTION_INFO_V1(mvbt_commit_role);

/* mvbt.commit_role(stamp): what mvbt.commits shows, for _changes */
Datum
mvbt_commit_role(PG_FUNCTION_ARGS)
{
	return commit_column(fcinfo, Anum_commit_log_role);
}

PG_FUNCTION_INFO_V1(mvbt_commit_context);

/* mvbt.commit_context(stamp), likewise */
Datum
mvbt_commit_context(PG_FUNCTION_ARGS)
{
	return commit_column(fcinfo, Anum_commit_log_context);
}

/*
 * Adds what the user may see of a commit to the result.  A dropped history
 * becomes 0: after a restore its OID could be another's.
 */
static void
dump_commit(ReturnSetInfo *result, TupleTableSlot *slot)
{
	Datum *values = slot->tts_values;
	List *histories;
	ListCell *cell;

	slot_getallattrs(slot);
	histories =
		regclass_list(values[Anum_commit_log_histories - 1], "histories");
	if (!may_see_commit(values[Anum_commit_log_role - 1], histories))
		return;
	if (!may_see_context(histories))
	{
		values[Anum_commit_log_application_name - 1] = CStringGetTextDatum("");
		for (int i = Anum_commit_log_context - 1; i < slot->tts_nvalid; i++)
			slot->tts_isnull[i] |= i != Anum_commit_log_histories - 1;
	}
	foreach(cell, histories)
		if (!relation_exists(lfirst_oid(cell)))
			lfirst_oid(cell) = InvalidOid;
	values[Anum_commit_log_histories - 1] = regclass_array(histories);
	tuplestore_putvalues(result->setResult, result->setDesc, values,
						 slot->tts_isnull);
}

PG_FUNCTION_INFO_V1(mvbt_commits_to_dump);

/*
 * mvbt.commits_to_dump(): the commit log as far as the user may see it.  It is
 * a function since pg_dump does not allow itself to read a view.
 */
Datum
mvbt_commits_to_dump(PG_FUNCTION_ARGS)
{
	MemoryContext row_context = AllocSetContextCreate(
		CurrentMemoryContext, "mvbt commit", ALLOCSET_SMALL_SIZES);
	Relation log =
		table_open(extension_relation("commit_log"), AccessShareLock);
	TupleTableSlot *slot = table_slot_create(log, NULL);
	TableScanDesc scan = table_beginscan(log, GetActiveSnapshot(), 0, NULL);

	InitMaterializedSRF(fcinfo, 0);
	while (table_scan_getnextslot(scan, ForwardScanDirection, slot))
	{
		MemoryContext caller = MemoryContextSwitchTo(row_context);

		CHECK_FOR_INTERRUPTS();
		dump_commit((ReturnSetInfo *) fcinfo->resultinfo, slot);
		MemoryContextSwitchTo(caller);
		MemoryContextReset(row_context);
	}
	table_endscan(scan);
	ExecDropSingleTupleTableSlot(slot);
	table_close(log, AccessShareLock);
	return (Datum) 0;
}

/* Fails unless each of the stamps is that of a commit that the user may see. */
void
require_commits(const TimestampTz *stamps, int count)
{
	char *array = times_literal(stamps, count);
	char *missing = first_text_as(
		GetUserId(),
		psprintf("SELECT unnest(%s) EXCEPT SELECT stamp FROM mvbt.commits "
				 "WHERE stamp = ANY (%s) ORDER BY 1 LIMIT 1",
				 array, array));

	if (missing != NULL)
		ereport(
			ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
			errmsg("no commit has the stamp %s", missing),
			errhint(
				"Take the stamp from mvbt.commits.  Imported changes have no commit."));
}
