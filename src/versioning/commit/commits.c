/*
 * commits.c
 *	  The log of who committed when, and who may read it.
 */
#include "postgres.h"

#include "access/parallel.h"
#include "access/table.h"
#include "access/tableam.h"
#include "access/xact.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "utils/acl.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/guc.h"
#include "utils/jsonb.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"
#include "utils/xid8.h"

#include "core/compat.h"
#include "versioning/commit/commit.h"
#include "versioning/rights/rights.h"

/* JSON text, or empty.  As a setting it follows savepoints by itself. */
char *context_setting;

static Datum
parse_context(const char *text)
{
	return DirectFunctionCall1(jsonb_in, CStringGetDatum(text));
}

/*
 * A value that was set before the library was loaded is checked while it loads,
 * which an error would leave half done.
 */
static bool
is_json(const char *text)
{
	MemoryContext caller = CurrentMemoryContext;
	volatile bool parses = true;

	PG_TRY();
	{
		parse_context(text);
	}
	PG_CATCH();
	{
		ErrorData *error;

		MemoryContextSwitchTo(caller);
		error = CopyErrorData();
		FlushErrorState();
		GUC_check_errcode(error->sqlerrcode);
		GUC_check_errdetail("%s",
							error->detail ? error->detail : error->message);
		GUC_check_errhint("The context must be JSON.");
		parses = false;
	}
	PG_END_TRY();
	return parses;
}

bool
check_context(char **value, void **extra, GucSource source)
{
	if (**value == '\0' || InitializingParallelWorker)
		return true;
	if (source < PGC_S_INTERACTIVE)
	{
		GUC_check_errdetail("It can be set only within a session.");
		return false;
	}
	return is_json(*value);
}

PG_FUNCTION_INFO_V1(mvbt_set_context);

Datum
mvbt_set_context(PG_FUNCTION_ARGS)
{
	const char *text = "";

	if (!PG_ARGISNULL(0))
		text =
			DatumGetCString(DirectFunctionCall1(jsonb_out, PG_GETARG_DATUM(0)));
	if (is_lost_at_once() && pending_work().leaves == NIL)
		ereport(
			WARNING, errcode(ERRCODE_NO_ACTIVE_SQL_TRANSACTION),
			errmsg(
				"mvbt.set_context() lasts only for its own statement outside a transaction block"));
	set_config_option("mvbt.context", text, PGC_USERSET, PGC_S_SESSION,
					  GUC_ACTION_LOCAL, true, 0, false);
	PG_RETURN_VOID();
}

static Datum
regclass_array(List *oids)
{
	Datum *elements = palloc(sizeof(Datum) * list_length(oids));
	ListCell *cell;

	foreach(cell, oids)
		elements[foreach_current_index(cell)] =
			ObjectIdGetDatum(lfirst_oid(cell));
	return PointerGetDatum(construct_array(elements, list_length(oids),
										   REGCLASSOID, sizeof(Oid), true,
										   TYPALIGN_INT));
}

static Datum
text_array(List *texts)
{
	ArrayBuildState *array =
		initArrayResult(TEXTOID, CurrentMemoryContext, false);
	ListCell *cell;

	foreach(cell, texts)
		accumArrayResult(array, CStringGetTextDatum(lfirst(cell)), false,
						 TEXTOID, CurrentMemoryContext);
	return makeArrayResult(array, CurrentMemoryContext);
}

/* "actions" describes the upkeep that the transaction did, if any. */
void
commits_append(Stamp stamp, List *histories, List *actions)
{
	Relation log =
		table_open(extension_relation("commit_log"), RowExclusiveLock);
	const char *role = GetUserNameFromId(GetOuterUserId(), true);
	bool has_context = *context_setting != '\0';
	Datum values[] = {
		TimestampTzGetDatum(stamp.time),
		TimestampTzGetDatum(stamp.settled),
		FullTransactionIdGetDatum(GetTopFullTransactionId()),
		CStringGetTextDatum(role ? role : ""),
		CStringGetTextDatum(application_name ? application_name : ""),
		has_context ? parse_context(context_setting) : 0,
		regclass_array(histories),
		actions != NIL ? text_array(actions) : 0};
	bool nulls[lengthof(values)] = {
		[Anum_commit_log_context - 1] = !has_context,
		[Anum_commit_log_actions - 1] = actions == NIL};

	if (RelationGetNumberOfAttributes(log) != lengthof(values))
		elog(ERROR, "mvbt.commit_log has been altered");
	insert_row(log, values, nulls, 0);
	table_close(log, NoLock);
}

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

/* What it says of itself shows only to those who may read all of them. */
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

Datum
mvbt_may_see_context(PG_FUNCTION_ARGS)
{
	PG_RETURN_BOOL(may_see_context(regclass_list(PG_GETARG_DATUM(0))));
}

PG_FUNCTION_INFO_V1(mvbt_may_see_commit);

Datum
mvbt_may_see_commit(PG_FUNCTION_ARGS)
{
	PG_RETURN_BOOL(
		may_see_commit(PG_GETARG_DATUM(0), regclass_list(PG_GETARG_DATUM(1))));
}

/* A dropped history becomes 0: after a restore its OID could be another's. */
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

/* pg_dump does not allow itself to read a view. */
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
