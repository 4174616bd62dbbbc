/*
 * commits.c
 *	  Writing mvbt.commit_log, which says who committed when, and in what
 *	  context.
 *
 * rights/commitlog.c decides who may read which of its rows.
 */
#include "postgres.h"

#include "access/parallel.h"
#include "access/table.h"
#include "access/xact.h"
#include "miscadmin.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/guc.h"
#include "utils/jsonb.h"
#include "utils/xid8.h"

#include "core/compat.h"
#include "versioning/commit/commit.h"
#include "versioning/xact/xact.h"

/* mvbt.context: JSON text, or empty.  As a setting it follows savepoints. */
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

/* The check hook of the setting mvbt.context. */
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

/* mvbt.set_context(jsonb): sets mvbt.context until the transaction ends. */
Datum
mvbt_set_context(PG_FUNCTION_ARGS)
{
	const char *text = "";

	if (!PG_ARGISNULL(0))
		text =
			DatumGetCString(DirectFunctionCall1(jsonb_out, PG_GETARG_DATUM(0)));
	if (transaction_ends_with_statement() && pending_work().leaves == NIL)
		ereport(
			WARNING, errcode(ERRCODE_NO_ACTIVE_SQL_TRANSACTION),
			errmsg(
				"mvbt.set_context() lasts only for its own statement outside a transaction block"));
	set_config_option("mvbt.context", text, PGC_USERSET, PGC_S_SESSION,
					  GUC_ACTION_LOCAL, true, 0, false);
	PG_RETURN_VOID();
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

/*
 * Adds our commit's row to the log.  "histories" are the OIDs of those that it
 * concerns, and "actions" the texts from log_action().
 */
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
