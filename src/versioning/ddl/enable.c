/*
 * enable.c
 *	  mvbt.enable_versioning(), mvbt.alter_versioning() and
 *	  mvbt.disable_versioning().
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

#include "core/compat.h"
#include "versioning/coverage/coverage.h"
#include "versioning/ddl/internal.h"
#include "versioning/history/history.h"
#include "versioning/mirror/mirror.h"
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
	ARGUMENT_TABLESPACE,
	ARGUMENT_MIRROR
};

/* And those of mvbt.alter_versioning() */
enum
{
	ALTER_KEY = 1,
	ALTER_OMIT,
	ALTER_IGNORE,
	ALTER_MIRROR
};

/* How versioning is to begin, beside the settings that last */
typedef struct Start
{
	HistoryPlace place;
	bool has_schema; /* the caller chose that of the place */
	bool has_omit;
	bool backfill;
	TimestampTz absent_since; /* the table did not exist since; or infinity */
} Start;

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
	versioned->mirrors_indexes =
		PG_ARGISNULL(ARGUMENT_MIRROR) || PG_GETARG_BOOL(ARGUMENT_MIRROR);
	require_valid_columns(versioned);
	if (!PG_ARGISNULL(ARGUMENT_INTERVAL))
		versioned->partition_interval =
			partitions_interval(PG_GETARG_INTERVAL_P(ARGUMENT_INTERVAL));
	return versioned;
}

/*
 * Fails if new tables in the schema are published.  A subscription stops at the
 * first change to a table that it lacks.
 */
void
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

/* Locks out writers and grants, and checks that the table can be versioned. */
static void
lock_unversioned(Oid table)
{
	lock_with_partitions(table, ShareRowExclusiveLock);
	take_task_lock(table, GRANTS_LOCK, ExclusiveLock);
	if (versioned_table(table) != NULL)
		ereport(
			ERROR, errcode(ERRCODE_DUPLICATE_OBJECT),
			errmsg("table \"%s\" is already versioned", get_rel_name(table)));
	require_plain_storage(table);
}

/*
 * Writers of the table wait until our commit, which records its rows unless
 * they are left to mvbt.backfill_history().
 */
static void
enable(Versioned *versioned, Start start)
{
	Oid table = versioned->table;
	Coverage coverage;

	versioned->history =
		get_relname_relid(start.place.name, start.place.schema);
	if (OidIsValid(versioned->history))
		start.absent_since = DT_NOEND; /* an older table had the name */
	if (OidIsValid(versioned->history) &&
		claim_history_name(versioned, start.place.is_named))
		reuse_history(versioned, start.has_omit, start.backfill);
	else
	{
		if (!start.has_schema)
			refuse_published_schema(start.place.schema);
		create_history(versioned, start.place);
	}

	/* What is known of an old history is proved before capture goes on. */
	coverage = coverage_prove(versioned->history);
	coverage.complete = times_union(
		coverage.complete, times_between(start.absent_since, DT_NOEND));
	provide_version_index(versioned);
	provide_mirrors(versioned);
	define_readers(versioned);
	create_triggers(versioned);
	protect_history(versioned);
	coverage_seal(versioned, &coverage);
	log_action(versioned, "enable");

	if (start.backfill)
		record_rows_at_commit(PENDING_ROWS_REPLACED, versioned, table, NULL);
	add_pending_op(start.backfill ? PENDING_BEGIN : PENDING_BACKFILL, table,
				   versioned->history);
}

PG_FUNCTION_INFO_V1(mvbt_enable_versioning);

/* mvbt.enable_versioning(): returns the history, new or reused. */
Datum
mvbt_enable_versioning(PG_FUNCTION_ARGS)
{
	Oid table = owned_table_argument(fcinfo, ShareRowExclusiveLock);
	Start start = {.has_schema = !PG_ARGISNULL(ARGUMENT_SCHEMA),
				   .has_omit = !PG_ARGISNULL(ARGUMENT_OMIT),
				   .backfill = PG_ARGISNULL(ARGUMENT_BACKFILL) ||
							   PG_GETARG_BOOL(ARGUMENT_BACKFILL),
				   .absent_since = DT_NOEND};
	Versioned *versioned;

	lock_unversioned(table);
	versioned = read_settings(fcinfo, table);
	if (versioned->key == NIL && !start.backfill)
		ereport(ERROR, errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("table \"%s\" needs a key for backfill => false",
					   get_rel_name(table)));
	start.place = read_place(fcinfo, table);
	enable(versioned, start);
	PG_RETURN_OID(versioned->history);
}

/*
 * The first name for a history that is free, or that of an old history, which
 * enable() reuses or sets aside.
 */
static char *
usable_name(const FormData_pg_class *table)
{
	for (int attempt = 0;; attempt++)
	{
		char *name = derived_name(NameStr(table->relname), "history", attempt);
		Oid other = get_relname_relid(name, table->relnamespace);

		if (!OidIsValid(other) ||
			(class_row(other).relowner == table->relowner &&
			 OidIsValid(coverage_table(other)) &&
			 versioned_by_history(other) == NULL))
			return name;
	}
}

/*
 * Versions a table with the default settings, for its owner, whose rights the
 * caller has checked.  See Start for "absent_since".  If a relation of the
 * user's has the history's name, another is chosen.
 */
void
enable_by_default(Oid table, TimestampTz absent_since)
{
	FormData_pg_class row = class_row(table);
	Start start = {.place = {row.relnamespace, usable_name(&row)},
				   .backfill = true,
				   .absent_since = absent_since};
	Versioned versioned = {.table = table, .mirrors_indexes = true};
	SavedRole caller = switch_to_role(row.relowner, true);

	lock_unversioned(table);
	versioned.key = primary_key_names(table);
	require_valid_columns(&versioned);
	enable(&versioned, start);
	restore_role(caller);
}

/*
 * Makes the history's columns fit new lists of omitted and ignored ones.  The
 * values that it has of a column that was ignored are not to be put back.
 */
static void
change_columns(Versioned *versioned, List *omit, List *ignore)
{
	Versioned old = *versioned;
	int64 fingerprint = table_fingerprint(versioned->table).sum;
	ListCell *cell;

	if (versioned->key == NIL)
		drop_version_index(versioned);
	versioned->omit = omit;
	versioned->ignore = ignore;
	require_valid_columns(versioned);
	stub_out_readers(versioned);
	foreach(cell, omit)
		if (!has_name(old.omit, lfirst(cell)))
		{
			drop_mirrors_on(versioned, lfirst(cell));
			keep_dropped_column(versioned, lfirst(cell));
		}
	foreach(cell, old.ignore)
		if (!has_name(ignore, lfirst(cell)) && !has_name(omit, lfirst(cell)) &&
			!has_name(old.omit, lfirst(cell)))
			note_new_column(versioned, lfirst(cell), DT_NOEND);
	add_missing_columns(versioned);
	provide_version_index(versioned);
	define_readers(versioned);
	create_versioning_trigger(versioned);
	note_new_settings(versioned, fingerprint);
	mirror_rights(versioned);
	record_rows_at_commit(PENDING_ROWS_REPLACED, versioned, versioned->table,
						  NULL);
}

static List *
names_or(FunctionCallInfo fcinfo, int number, List *otherwise)
{
	return PG_ARGISNULL(number) ? otherwise : names_argument(fcinfo, number);
}

PG_FUNCTION_INFO_V1(mvbt_alter_versioning);

/*
 * mvbt.alter_versioning(): changes the settings that are not null, and makes
 * the history's indexes what they call for.  Capture never stops.
 */
Datum
mvbt_alter_versioning(PG_FUNCTION_ARGS)
{
	bool only_indexes = PG_ARGISNULL(ALTER_KEY) && PG_ARGISNULL(ALTER_OMIT) &&
						PG_ARGISNULL(ALTER_IGNORE);
	LOCKMODE mode = only_indexes ? ShareRowExclusiveLock : AccessExclusiveLock;
	Versioned *versioned = versioned_for_upkeep(fcinfo, mode);
	List *key = names_or(fcinfo, ALTER_KEY, versioned->key);
	List *omit = names_or(fcinfo, ALTER_OMIT, versioned->omit);
	List *ignore = names_or(fcinfo, ALTER_IGNORE, versioned->ignore);
	bool has_new_lists = !same_names(omit, versioned->omit) ||
						 !same_names(ignore, versioned->ignore);
	bool key_waits = false;
	ListCell *cell;

	lock_with_partitions(versioned->history, mode);
	if (!PG_ARGISNULL(ALTER_MIRROR))
	{
		int64 fingerprint = table_fingerprint(versioned->table).sum;

		versioned->mirrors_indexes = PG_GETARG_BOOL(ALTER_MIRROR);
		create_versioning_trigger(versioned);
		note_new_settings(versioned, fingerprint);
	}

	/* A key's columns are never omitted or ignored, not even meanwhile. */
	foreach(cell, key)
		key_waits |= has_name(versioned->omit, lfirst(cell)) ||
					 has_name(versioned->ignore, lfirst(cell));
	if (has_new_lists && key_waits)
		change_columns(versioned, omit, ignore);
	if (!PG_ARGISNULL(ALTER_KEY) &&
		(key == NIL || !same_names(key, versioned->key)))
		change_key(versioned, key);
	if (has_new_lists && !key_waits)
		change_columns(versioned, omit, ignore);
	provide_version_index(versioned);
	provide_mirrors(versioned);
	log_action(versioned, "alter");
	PG_RETURN_VOID();
}

/*
 * Ends versioning.  The caller has locked the table in ACCESS EXCLUSIVE mode.
 */
void
disable_versioning(Versioned *versioned)
{
	Assert(compat_relation_is_locked(versioned->table, AccessExclusiveLock));
	lock_with_partitions(versioned->history, AccessExclusiveLock);
	take_task_lock(versioned->table, GRANTS_LOCK, ExclusiveLock);
	coverage_validate(versioned);
	add_pending_op(PENDING_END, versioned->table, versioned->history);
	log_action(versioned, "disable");
	drop_triggers(versioned->table);
	for (int reader = 0; reader < READER_COUNT; reader++)
		drop_reader(versioned, reader);
	release_history(versioned);
}

PG_FUNCTION_INFO_V1(mvbt_disable_versioning);

/* mvbt.disable_versioning(tbl): returns the history, which stays as a table. */
Datum
mvbt_disable_versioning(PG_FUNCTION_ARGS)
{
	Versioned *versioned = versioned_for_owner(fcinfo, AccessExclusiveLock);

	disable_versioning(versioned);
	PG_RETURN_OID(versioned->history);
}
