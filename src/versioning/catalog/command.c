/*
 * command.c
 *	  Running SQL, and acting as another role.
 *
 * Whatever may evaluate an expression of the user's runs as the history's owner
 * or as the caller.  Commands that only write the catalogs or the extension's
 * tables run as the superuser, so that ALTER TABLE and GRANT need no more
 * rights on a versioned table than on any other.  None of our commands fires an
 * event trigger.
 */
#include "postgres.h"

#include "access/tableam.h"
#include "access/xact.h"
#include "catalog/pg_authid.h"
#include "commands/event_trigger.h"
#include "commands/trigger.h"
#include "executor/executor.h"
#include "executor/spi.h"
#include "executor/tstoreReceiver.h"
#include "miscadmin.h"
#include "parser/analyze.h"
#include "rewrite/rewriteHandler.h"
#include "storage/lmgr.h"
#include "tcop/tcopprot.h"
#include "tcop/utility.h"
#include "utils/builtins.h"
#include "utils/guc.h"
#include "utils/snapmgr.h"

#include "core/compat.h"
#include "core/storage/storage.h"
#include "versioning/catalog/catalog.h"

static bool own_command;

/* Whether one of our commands is running, which our hooks leave alone. */
bool
in_own_command(void)
{
	return own_command;
}

/* Changes a setting until the caller's NewGUCNestLevel() ends. */
void
override_setting(const char *name, const char *value)
{
	set_config_option(name, value, PGC_USERSET, PGC_S_SESSION, GUC_ACTION_SAVE,
					  true, 0, false);
}

/* The same for search_path, so that no user's object can stand in. */
void
use_safe_search_path(void)
{
	override_setting("search_path", "pg_catalog, pg_temp");
}

/*
 * Acts as a role, in a security-restricted operation, until restore_role() or
 * an abort.  The role's own tables show it every row, even under FORCE ROW
 * LEVEL SECURITY.  Settings that are changed meanwhile go back at the end.
 */
SavedRole
switch_to_role(Oid role, bool safe_search_path)
{
	SavedRole previous;

	GetUserIdAndSecContext(&previous.user, &previous.context);
	SetUserIdAndSecContext(
		role, previous.context | SECURITY_LOCAL_USERID_CHANGE |
				  SECURITY_RESTRICTED_OPERATION | SECURITY_NOFORCE_RLS);
	previous.guc_level = NewGUCNestLevel();
	if (safe_search_path)
		use_safe_search_path();
	return previous;
}

/* Ends the latest switch_to_role(). */
void
restore_role(SavedRole previous)
{
	Assert(InSecurityRestrictedOperation());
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
 * The server fires no event trigger for a subcommand, except table_rewrite,
 * which the replica role silences.  Under an event trigger state of its own,
 * the command is also missing from what the user's triggers are told.
 */
static void
run_utility(const RawStmt *statement, const char *sql)
{
	PlannedStmt *plan = makeNode(PlannedStmt);
	int role = SessionReplicationRole;
	bool has_state = EventTriggerBeginCompleteQuery();

	plan->commandType = CMD_UTILITY;
	plan->utilityStmt = statement->stmt;
	plan->stmt_len = (int) strlen(sql);
	CommandCounterIncrement();
	PushCopiedSnapshot(GetLatestSnapshot());
	SessionReplicationRole = SESSION_REPLICATION_ROLE_REPLICA;
	PG_TRY();
	{
		ProcessUtility(plan, sql, false, PROCESS_UTILITY_SUBCOMMAND, NULL, NULL,
					   None_Receiver, NULL);
	}
	PG_FINALLY();
	{
		SessionReplicationRole = role;
		if (has_state)
			EventTriggerEndCompleteQuery();
	}
	PG_END_TRY();
	PopActiveSnapshot();
}

static void
run_query(const char *sql)
{
	if (SPI_execute_snapshot(SPI_prepare(sql, 0, NULL), NULL, NULL,
							 GetLatestSnapshot(), InvalidSnapshot, false, true,
							 0) < 0)
		elog(ERROR, "could not execute \"%s\"", sql);
}

/*
 * Runs one statement.  It sees all that has committed, at any isolation level,
 * as DDL does.  The first value that it returns goes to *text.
 */
static uint64
execute_parsed(RawStmt *statement, const char *sql, char **text)
{
	MemoryContext caller = CurrentMemoryContext;
	bool was_own_command = own_command;
	uint64 count;

	SPI_connect();
	own_command = true;
	PG_TRY();
	{
		if (analyze_requires_snapshot(statement))
			run_query(sql);
		else
			run_utility(statement, sql);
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

static uint64
execute(const char *sql, char **text)
{
	return execute_parsed(linitial(raw_parser(sql, RAW_PARSE_DEFAULT)), sql,
						  text);
}

/* Runs one statement as the current user, under the current search_path. */
void
run_as_caller(const char *sql)
{
	execute(sql, NULL);
}

/* Runs one statement as a role, and returns the number of rows. */
uint64
run_as(Oid role, const char *sql)
{
	SavedRole previous = switch_to_role(role, true);
	uint64 count = execute(sql, NULL);

	restore_role(previous);
	return count;
}

/*
 * Formats one statement, and runs it as the superuser, without notices.  It
 * must evaluate no expression that a user could have written.
 */
void
run_privileged(const char *format, ...)
{
	SavedRole previous = switch_to_role(BOOTSTRAP_SUPERUSERID, true);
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
	restore_role(previous);
}

/* The same for a utility statement that is parsed already. */
void
run_statement_privileged(Node *statement)
{
	SavedRole previous = switch_to_role(BOOTSTRAP_SUPERUSERID, true);

	override_setting("client_min_messages", "warning");
	execute_parsed(&(RawStmt){T_RawStmt, statement},
				   CreateCommandName(statement), NULL);
	restore_role(previous);
}

/*
 * May the error be an objection to what was asked, such as a constraint's?  The
 * others come from circumstances, like a cancel or a full disk.
 */
static bool
is_refusal(const ErrorData *error)
{
	switch (ERRCODE_TO_CATEGORY(error->sqlerrcode))
	{
		case ERRCODE_TRANSACTION_ROLLBACK:
		case ERRCODE_INSUFFICIENT_RESOURCES:
		case ERRCODE_OPERATOR_INTERVENTION:
		case ERRCODE_SYSTEM_ERROR:
		case ERRCODE_INTERNAL_ERROR:
			return false;
		default:
			return error->sqlerrcode != ERRCODE_LOCK_NOT_AVAILABLE;
	}
}

/*
 * Does some work in a subtransaction.  Returns NULL, or its error if that is a
 * refusal; any other error is raised.  What the work allocates is freed.
 */
ErrorData *
try_work(void (*work)(void *), void *argument)
{
	MemoryContext caller = CurrentMemoryContext;
	MemoryContext memory =
		AllocSetContextCreate(caller, "mvbt work", ALLOCSET_DEFAULT_SIZES);
	ResourceOwner owner = CurrentResourceOwner;
	ErrorData *volatile error = NULL;

	BeginInternalSubTransaction(NULL);
	MemoryContextSwitchTo(memory);
	PG_TRY();
	{
		work(argument);
		ReleaseCurrentSubTransaction();
	}
	PG_CATCH();
	{
		MemoryContextSwitchTo(caller);
		error = CopyErrorData();
		FlushErrorState();
		RollbackAndReleaseCurrentSubTransaction();
	}
	PG_END_TRY();
	MemoryContextSwitchTo(caller);
	CurrentResourceOwner = owner;
	MemoryContextDelete(memory);
	if (error != NULL && !is_refusal(error))
		ReThrowError(error);
	return error;
}

/* Like run_as(), but returns the first value as text; NULL for none. */
char *
first_text_as(Oid role, const char *sql)
{
	SavedRole previous = switch_to_role(role, true);
	char *text = NULL;

	execute(sql, &text);
	restore_role(previous);
	return text;
}

/*
 * Pushes a snapshot that sees all that others have committed by now, and our
 * own commands before "command", or all earlier ones for InvalidCommandId.
 * Unlike GetLatestSnapshot(), it works in parallel mode.  The caller pops it.
 */
void
push_snapshot_before(CommandId command)
{
	InvalidateCatalogSnapshot();
	PushCopiedSnapshot(GetCatalogSnapshot(RelationRelationId));
	GetActiveSnapshot()->curcid = Min(GetActiveSnapshot()->curcid, command);
}

/*
 * A table's owner may lack USAGE on its schema, as during a restore.  So the
 * superuser looks up the names, which runs no code of the owner's.
 */
static Query *
parse_privileged(const char *sql)
{
	SavedRole previous = switch_to_role(BOOTSTRAP_SUPERUSERID, true);
	Query *query = parse_analyze_fixedparams(
		linitial(raw_parser(sql, RAW_PARSE_DEFAULT)), sql, NULL, 0, NULL);

	restore_role(previous);
	return query;
}

/*
 * Like first_text_as(), for a SELECT under push_snapshot_before(command).  It
 * may run within a parallel query.
 */
char *
first_text_before(Oid role, const char *sql, CommandId command)
{
	Query *query;
	SavedRole previous;
	QueryDesc *run;
	TupleTableSlot *row;
	MemoryContext caller;
	char *text = NULL;

	push_snapshot_before(command);
	query = parse_privileged(sql);
	previous = switch_to_role(role, true);
	run = CreateQueryDesc(
		pg_plan_query(linitial(QueryRewrite(query)), sql, 0, NULL), sql,
		GetActiveSnapshot(), InvalidSnapshot, None_Receiver, NULL, NULL, 0);
	ExecutorStart(run, 0);
	caller = MemoryContextSwitchTo(run->estate->es_query_cxt);
	row = ExecProcNode(run->planstate);
	MemoryContextSwitchTo(caller);
	if (!TupIsNull(row))
		text = SPI_getvalue(ExecCopySlotHeapTuple(row), run->tupDesc, 1);
	ExecutorFinish(run);
	ExecutorEnd(run);
	FreeQueryDesc(run);
	restore_role(previous);
	PopActiveSnapshot();
	return text;
}

/*
 * The value of "SELECT time FROM from", or "otherwise" if that is null.  The
 * time comes back in binary, so no setting can affect it.
 */
TimestampTz
time_from_query(Oid role, const char *time, const char *from,
				TimestampTz otherwise)
{
	char *text = first_text_before(
		role,
		psprintf("SELECT ('x' || encode(timestamptz_send(%s), 'hex'))"
				 "::bit(64)::bigint FROM %s",
				 time, from),
		InvalidCommandId);

	return text == NULL ? otherwise : pg_strtoint64(text);
}

/*
 * Runs a query just as the user would, into the result of a set-returning
 * function that has called InitMaterializedSRF().  With "read_only" it runs
 * under the active snapshot.
 */
void
query_into(FunctionCallInfo fcinfo, const char *sql, bool read_only)
{
	ReturnSetInfo *result = (ReturnSetInfo *) fcinfo->resultinfo;
	SPIExecuteOptions options = {.read_only = read_only,
								 .dest = CreateDestReceiver(DestTuplestore)};

	SetTuplestoreDestReceiverParams(options.dest, result->setResult,
									result->econtext->ecxt_per_query_memory,
									false, result->setDesc,
									"unexpected result type");
	SPI_connect();
	if (SPI_execute_extended(sql, &options) < 0)
		elog(ERROR, "could not execute \"%s\"", sql);
	SPI_finish();
}

/*
 * Fires the AFTER triggers that were queued since AfterTriggerBeginQuery(), bar
 * the deferred ones, and frees the executor state.
 */
void
fire_after_triggers(EState *state)
{
	AfterTriggerEndQuery(state);
	ExecResetTupleTable(state->es_tupleTable, false);
	ExecCloseResultRelations(state);
	FreeExecutorState(state);
}

/*
 * Adds a row and its index entries, firing no trigger and checking no rights.
 * The caller holds RowExclusiveLock.  "options" are for table_tuple_insert().
 */
void
insert_row(Relation table, Datum *values, bool *nulls, int options)
{
	EState *state = CreateExecutorState();
	MemoryContext caller = MemoryContextSwitchTo(state->es_query_cxt);
	ResultRelInfo *target = makeNode(ResultRelInfo);
	TupleDesc descriptor = RelationGetDescr(table);
	TupleTableSlot *slot =
		MakeSingleTupleTableSlot(descriptor, &TTSOpsHeapTuple);
	bool runs_code;
	SavedRole previous = {0};

	Assert(CheckRelationLockedByMe(table, RowExclusiveLock, true));
	target->ri_RelationDesc = table;
	ExecOpenIndices(target, false);
	runs_code = indexes_run_code(target);
	if (runs_code)
		previous = switch_to_role(table->rd_rel->relowner, true);

	ExecStoreHeapTuple(heap_form_tuple(descriptor, values, nulls), slot, true);
	table_tuple_insert(table, slot, GetCurrentCommandId(true), options, NULL);
	compat_index_new_row(target, slot, state);

	if (runs_code)
		restore_role(previous);
	ExecDropSingleTupleTableSlot(slot);
	ExecCloseIndices(target);
	ExecResetTupleTable(state->es_tupleTable, false);
	MemoryContextSwitchTo(caller);
	FreeExecutorState(state);
}
