/*
 * enable.c
 *	  mvbt.enable_versioning() and mvbt.disable_versioning().
 */
#include "postgres.h"

#include "catalog/namespace.h"
#include "catalog/pg_publication.h"
#include "commands/tablespace.h"
#include "miscadmin.h"
#include "utils/acl.h"
#include "utils/builtins.h"
#include "utils/fmgrprotos.h"
#include "utils/lsyscache.h"

#include "versioning/coverage/coverage.h"
#include "versioning/ddl/internal.h"
#include "versioning/history/history.h"
#include "versioning/read/read.h"
#include "versioning/rights/rights.h"
#include "versioning/xact/xact.h"

/* The arguments of mvbt.enable_versioning(). */
enum
{
	ARGUMENT_TABLE,
	ARGUMENT_KEY,
	ARGUMENT_IGNORE,
	ARGUMENT_OMIT,
	ARGUMENT_SCHEMA,
	ARGUMENT_NAME,
	ARGUMENT_BACKFILL,
	ARGUMENT_INTERVAL,
	ARGUMENT_TABLESPACE
};

/* The objects are made as the superuser, so we check the caller's rights. */
static void
require_create(PGFunction has_privilege, Oid object, ObjectType type,
			   const char *name)
{
	if (!DatumGetBool(DirectFunctionCall2(has_privilege,
										  ObjectIdGetDatum(object),
										  CStringGetTextDatum("CREATE"))))
		aclcheck_error(ACLCHECK_NO_PRIV, type, name);
}

static void
require_create_in(Oid schema)
{
	require_create(has_schema_privilege_id, schema, OBJECT_SCHEMA,
				   get_namespace_name(schema));
	if (isAnyTempNamespace(schema))
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("cannot keep a history in a temporary schema"));
}

static const char *
name_argument(FunctionCallInfo fcinfo, int number)
{
	return PG_ARGISNULL(number) ? NULL : NameStr(*PG_GETARG_NAME(number));
}

static List *
names_argument(FunctionCallInfo fcinfo, int number)
{
	return PG_ARGISNULL(number) ? NIL
								: names_from_array(PG_GETARG_DATUM(number));
}

static HistoryPlace
read_place(FunctionCallInfo fcinfo, Oid table)
{
	const char *schema = name_argument(fcinfo, ARGUMENT_SCHEMA);
	HistoryPlace place = {schema ? get_namespace_oid(schema, false)
								 : get_rel_namespace(table),
						  name_argument(fcinfo, ARGUMENT_NAME),
						  name_argument(fcinfo, ARGUMENT_TABLESPACE)};

	require_create_in(get_rel_namespace(table));
	require_create_in(place.schema);
	if (place.tablespace != NULL &&
		get_tablespace_oid(place.tablespace, false) != MyDatabaseTableSpace)
		require_create(has_tablespace_privilege_id,
					   get_tablespace_oid(place.tablespace, false),
					   OBJECT_TABLESPACE, place.tablespace);
	place.is_named = place.name != NULL;
	if (!place.is_named)
		place.name = derived_name(get_rel_name(table), "history", 0);
	return place;
}

static Versioned *
read_settings(FunctionCallInfo fcinfo, Oid table)
{
	Versioned *versioned = palloc0(sizeof(Versioned));

	versioned->table = table;
	versioned->key = names_argument(fcinfo, ARGUMENT_KEY);
	versioned->ignore = names_argument(fcinfo, ARGUMENT_IGNORE);
	versioned->omit = names_argument(fcinfo, ARGUMENT_OMIT);
	if (versioned->key == NIL)
		versioned->key = primary_key_names(table);
	if (versioned->key == NIL)
		ereport(
			ERROR, errcode(ERRCODE_INVALID_TABLE_DEFINITION),
			errmsg("table \"%s\" has no primary key", get_rel_name(table)),
			errhint(
				"Add one, or pass as key some NOT NULL columns that have a unique index."));
	require_valid_columns(versioned);
	if (!PG_ARGISNULL(ARGUMENT_INTERVAL))
		versioned->partition_interval =
			partitions_interval(PG_GETARG_INTERVAL_P(ARGUMENT_INTERVAL));
	return versioned;
}

/* A subscription stops at the first change to a table that it lacks. */
static void
refuse_published_schema(Oid schema)
{
	List *publications =
		list_concat(GetSchemaPublications(schema), GetAllTablesPublications());

	if (publications != NIL)
		ereport(
			ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg("publication \"%s\" would publish the history too",
				   get_publication_name(linitial_oid(publications), false)),
			errdetail("A subscriber that lacks the history would stop."),
			errhint(
				"Pass as history_schema one that is not published, or this one if subscribers are ready for the history."));
}

PG_FUNCTION_INFO_V1(mvbt_enable_versioning);

/*
 * mvbt.enable_versioning(): returns the history, new or reused.  Writers of the
 * table wait until our commit, which records its rows unless they are left to
 * mvbt.backfill().
 */
Datum
mvbt_enable_versioning(PG_FUNCTION_ARGS)
{
	Oid table = owned_table_argument(fcinfo, ShareRowExclusiveLock);
	bool backfill =
		PG_ARGISNULL(ARGUMENT_BACKFILL) || PG_GETARG_BOOL(ARGUMENT_BACKFILL);
	Versioned *versioned;
	HistoryPlace place;
	Coverage coverage;

	take_task_lock(table, GRANTS_LOCK, ExclusiveLock);
	if (versioned_table(table) != NULL)
		ereport(
			ERROR, errcode(ERRCODE_DUPLICATE_OBJECT),
			errmsg("table \"%s\" is already versioned", get_rel_name(table)));
	require_plain_storage(table);

	versioned = read_settings(fcinfo, table);
	place = read_place(fcinfo, table);
	versioned->history = get_relname_relid(place.name, place.schema);
	if (OidIsValid(versioned->history) &&
		claim_history_name(versioned, place.is_named))
		reuse_history(versioned, !PG_ARGISNULL(ARGUMENT_OMIT), backfill);
	else
	{
		if (PG_ARGISNULL(ARGUMENT_SCHEMA))
			refuse_published_schema(place.schema);
		create_history(versioned, place);
	}

	/* What is known of an old history is proved before capture goes on. */
	coverage = coverage_prove(versioned->history);
	provide_version_index(versioned);
	define_readers(versioned);
	create_triggers(versioned);
	protect_history(versioned);
	coverage_seal(versioned, &coverage);
	log_action(versioned, "enable");
	if (backfill)
		record_rows_at_commit(PENDING_ROWS_REPLACED, versioned, table, NULL);
	add_pending_op(backfill ? PENDING_BEGIN : PENDING_BACKFILL, table,
				   versioned->history);
	PG_RETURN_OID(versioned->history);
}

PG_FUNCTION_INFO_V1(mvbt_disable_versioning);

/* mvbt.disable_versioning(tbl): returns the history, which stays as a table. */
Datum
mvbt_disable_versioning(PG_FUNCTION_ARGS)
{
	Versioned *versioned = versioned_for_owner(fcinfo, AccessExclusiveLock);

	lock_with_partitions(versioned->history, AccessExclusiveLock);
	take_task_lock(versioned->table, GRANTS_LOCK, ExclusiveLock);
	coverage_validate(versioned);
	add_pending_op(PENDING_END, versioned->table, versioned->history);
	log_action(versioned, "disable");
	drop_triggers(versioned->table);
	for (int reader = 0; reader < READER_COUNT; reader++)
		drop_reader(versioned, reader);
	release_history(versioned);
	PG_RETURN_OID(versioned->history);
}
