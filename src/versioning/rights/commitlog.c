/*
 * commitlog.c
 *	  Who may read which rows of the commit log, and how much of them.
 */
#include "postgres.h"

#include "access/table.h"
#include "access/tableam.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "utils/acl.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

#include "versioning/rights/internal.h"
#include "versioning/xact/xact.h"

static List *
regclass_list(Datum array)
{
	ArrayIterator elements =
		array_create_iterator(DatumGetArrayTypeP(array), 0, NULL);
	List *oids = NIL;
	Datum element;
	bool is_null;

	while (array_iterate(elements, &element, &is_null))
		if (!is_null)
			oids = lappend_oid(oids, DatumGetObjectId(element));
	return oids;
}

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
	PG_RETURN_BOOL(may_see_context(regclass_list(PG_GETARG_DATUM(0))));
}

PG_FUNCTION_INFO_V1(mvbt_may_see_commit);

/* mvbt.may_see_commit(role, histories), likewise */
Datum
mvbt_may_see_commit(PG_FUNCTION_ARGS)
{
	PG_RETURN_BOOL(
		may_see_commit(PG_GETARG_DATUM(0), regclass_list(PG_GETARG_DATUM(1))));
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
	histories = regclass_list(values[Anum_commit_log_histories - 1]);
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
