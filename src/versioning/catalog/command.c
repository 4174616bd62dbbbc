/*
 * command.c
 *	  Running SQL, and acting as another role.
 *
 * Whatever may evaluate an expression of the user's runs as the history's
 * owner or as the caller.  Commands that only write the catalogs or the
 * extension's tables run as the superuser, so that ALTER TABLE and GRANT need
 * no more rights on a versioned table than on any other.
 */
#include "postgres.h"

#include "access/xact.h"
#include "catalog/pg_authid.h"
#include "executor/spi.h"
#include "executor/tstoreReceiver.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/guc.h"
#include "utils/lsyscache.h"
#include "utils/snapmgr.h"

#include "core/compat.h"
#include "core/fault.h"
#include "versioning/catalog/catalog.h"

static bool own_command;

/* Our event triggers leave our own commands alone. */
bool
in_own_command(void)
{
	return own_command;
}

/* Until the end of the current nesting level of settings. */
void
override_setting(const char *name, const char *value)
{
	set_config_option(name, value, PGC_USERSET, PGC_S_SESSION, GUC_ACTION_SAVE,
					  true, 0, false);
}

void
use_safe_search_path(void)
{
	override_setting("search_path", "pg_catalog, pg_temp");
}

/* Until resume() or an abort.  The role's own tables show it every row. */
Identity
become(Oid role, bool safe_search_path)
{
	Identity previous;

	GetUserIdAndSecContext(&previous.user, &previous.context);
	SetUserIdAndSecContext(
		role, previous.context | SECURITY_LOCAL_USERID_CHANGE |
				  SECURITY_RESTRICTED_OPERATION | SECURITY_NOFORCE_RLS);
	previous.guc_level = NewGUCNestLevel();
	if (safe_search_path)
		use_safe_search_path();
	return previous;
}

void
resume(Identity previous)
{
	AtEOXact_GUC(false, previous.guc_level);
	SetUserIdAndSecContext(previous.user, previous.context);
}

/* The first value of SPI's result, or NULL. */
static char *
first_value(MemoryContext context)
{
	char *value;

	if (SPI_processed == 0)
		return NULL;
	value = SPI_getvalue(SPI_tuptable->vals[0], SPI_tuptable->tupdesc, 1);
	return value == NULL ? NULL : MemoryContextStrdup(context, value);
}

/*
 * Runs one statement.  It sees all that has committed, at any isolation level,
 * as DDL does.  The first value that it returns goes to *text.
 */
static uint64
execute(const char *sql, char **text)
{
	MemoryContext caller = CurrentMemoryContext;
	bool was_own_command = own_command;
	SPIPlanPtr plan;
	uint64 count;

	SPI_connect();
	own_command = true;
	PG_TRY();
	{
		plan = SPI_prepare(sql, 0, NULL);
		if (SPI_execute_snapshot(plan, NULL, NULL, GetLatestSnapshot(),
								 InvalidSnapshot, false, true, 0) < 0)
			elog(ERROR, "could not execute \"%s\"", sql);
	}
	PG_FINALLY();
	{
		own_command = was_own_command;
	}
	PG_END_TRY();

	count = SPI_processed;
	if (text != NULL)
		*text = first_value(caller);
	SPI_finish();
	CommandCounterIncrement();
	fault_point("command run");
	return count;
}

void
run_as_caller(const char *sql)
{
	execute(sql, NULL);
}

/* Returns the number of rows. */
uint64
run_as(Oid role, const char *sql)
{
	Identity previous = become(role, true);
	uint64 count = execute(sql, NULL);

	resume(previous);
	return count;
}

/* The first column of the first row as text, or NULL. */
char *
first_text_as(Oid role, const char *sql)
{
	Identity previous = become(role, true);
	char *text = NULL;

	execute(sql, &text);
	resume(previous);
	return text;
}

void
run_privileged(const char *format, ...)
{
	Identity previous = become(BOOTSTRAP_SUPERUSERID, true);
	StringInfoData sql;
	int needed = 0;

	initStringInfo(&sql);
	do
	{
		va_list arguments;

		enlargeStringInfo(&sql, needed);
		va_start(arguments, format);
		needed = appendStringInfoVA(&sql, format, arguments);
		va_end(arguments);
	} while (needed > 0);

	override_setting("client_min_messages", "warning");
	execute(sql.data, NULL);
	resume(previous);
}

/* Runs a query just as the user would, and returns its first value. */
char *
query_text(const char *sql)
{
	MemoryContext caller = CurrentMemoryContext;
	char *text;

	SPI_connect();
	if (SPI_execute(sql, false, 0) != SPI_OK_SELECT)
		elog(ERROR, "could not execute \"%s\"", sql);
	text = first_value(caller);
	SPI_finish();
	return text;
}

/* The same, adding all its rows to the result of a set-returning function. */
void
query_into(FunctionCallInfo fcinfo, const char *sql)
{
	ReturnSetInfo *result = (ReturnSetInfo *) fcinfo->resultinfo;
	SPIExecuteOptions options = {.dest = CreateDestReceiver(DestTuplestore)};

	SetTuplestoreDestReceiverParams(options.dest, result->setResult,
									result->econtext->ecxt_per_query_memory,
									false, result->setDesc,
									"unexpected result type");
	SPI_connect();
	if (SPI_execute_extended(sql, &options) < 0)
		elog(ERROR, "could not execute \"%s\"", sql);
	SPI_finish();
}

/* A constant that reads back as the same value under any settings. */
char *
literal(Datum value, Oid type)
{
	int guc_level = NewGUCNestLevel();
	Oid output;
	bool is_varlena;
	char *text;

	override_setting("datestyle", "ISO");
	override_setting("intervalstyle", "iso_8601");
	override_setting("extra_float_digits", "3");
	getTypeOutputInfo(type, &output, &is_varlena);
	text = OidOutputFunctionCall(output, value);
	AtEOXact_GUC(true, guc_level);

	return psprintf("%s::%s", quote_literal_cstr(text),
					format_type_extended(type, -1,
										 FORMAT_TYPE_FORCE_QUALIFY |
											 FORMAT_TYPE_TYPEMOD_GIVEN));
}

char *
time_literal(TimestampTz time)
{
	return literal(TimestampTzGetDatum(time), TIMESTAMPTZOID);
}
