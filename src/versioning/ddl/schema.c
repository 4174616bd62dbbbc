/*
 * schema.c
 *	  Versioning all tables of a schema, and those that are created later.
 *
 * A schema is versioned while it has a "marker": a small table of its owner's,
 * which is dumped and dropped with it.  One row says since when.  The others
 * list the names that tables have given up.
 *
 * A new table is versioned just before its transaction commits, when it has the
 * key and the indexes that its migration gives it.  It counts as empty since
 * the schema was versioned, unless its name is on that list: then a query on
 * the past may mean the older table.
 */
#include "postgres.h"

#include "catalog/catalog.h"
#include "catalog/dependency.h"
#include "catalog/namespace.h"
#include "catalog/pg_namespace.h"
#include "commands/extension.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"
#include "utils/syscache.h"

#include "core/compat.h"
#include "versioning/coverage/coverage.h"
#include "versioning/ddl/internal.h"
#include "versioning/history/history.h"
#include "versioning/rights/rights.h"
#include "versioning/travel/travel.h"
#include "versioning/xact/xact.h"

#define MARKER_NAME "mvbt_versioned_schema"

/* OIDs of relations, in TopTransactionContext.  Some may be gone again. */
static List *created;
static List *moved;

typedef struct Candidate
{
	Oid table;
	TimestampTz absent_since;
} Candidate;

static Oid
schema_owner(Oid schema)
{
	HeapTuple row = SearchSysCacheCopy1(NAMESPACEOID, ObjectIdGetDatum(schema));

	if (row == NULL)
		ereport(ERROR, errcode(ERRCODE_UNDEFINED_SCHEMA),
				errmsg("schema with OID %u does not exist", schema));
	return ((Form_pg_namespace) GETSTRUCT(row))->nspowner;
}

/*
 * A schema's marker, or InvalidOid if it is not versioned.  A table of that
 * name counts only if its owner could have asked for it.
 */
Oid
schema_marker(Oid schema)
{
	Oid marker = get_relname_relid(MARKER_NAME, schema);

	return OidIsValid(marker) && has_privs_of_role(class_row(marker).relowner,
												   schema_owner(schema))
			   ? marker
			   : InvalidOid;
}

/* Makes the owner of a marker's schema that of the marker. */
void
give_marker_to_owner(Oid marker)
{
	run_privileged("ALTER TABLE %s OWNER TO %s", qualified_name(marker),
				   quote_identifier(GetUserNameFromId(
					   schema_owner(get_rel_namespace(marker)), false)));
}

/* Is it a table of the application's, and no partition? */
static bool
is_own_table(Oid relid)
{
	char kind = get_rel_relkind(relid);

	return (kind == RELKIND_RELATION || kind == RELKIND_PARTITIONED_TABLE) &&
		   !get_rel_relispartition(relid) &&
		   strcmp(get_rel_name(relid), MARKER_NAME) != 0;
}

/* The marker of such a table's schema, or InvalidOid */
static Oid
marker_beside(Oid relid)
{
	return is_own_table(relid) ? schema_marker(get_rel_namespace(relid))
							   : InvalidOid;
}

/*
 * Histories and coverage tables, in use or left over, are not the
 * application's.
 */
static bool
needs_versioning(Oid relid)
{
	return is_own_table(relid) && versioned_table(relid) == NULL &&
		   !OidIsValid(table_named_by_guard(relid)) &&
		   !OidIsValid(coverage_table(relid)) &&
		   !is_coverage_table(relid, class_row(relid).relowner) &&
		   !OidIsValid(getExtensionOfObject(RelationRelationId, relid));
}

static void
enable_candidate(void *candidate)
{
	enable_by_default(((Candidate *) candidate)->table,
					  ((Candidate *) candidate)->absent_since);
}

/* A table that can't be versioned must not stop a migration. */
static bool
try_to_enable(Oid table, TimestampTz absent_since)
{
	ErrorData *error =
		try_work(enable_candidate, &(Candidate){table, absent_since});

	if (error != NULL)
		ereport(WARNING, errcode(error->sqlerrcode),
				errmsg("table \"%s\" is not versioned: %s", get_rel_name(table),
					   error->message),
				error->detail ? errdetail_internal("%s", error->detail) : 0);
	return error == NULL;
}

/* SQL for: a row of the marker has the table's name. */
static char *
has_name_of(Oid table)
{
	return psprintf("former_name = %s",
					quote_literal_cstr(get_rel_name(table)));
}

static void
remember(List **relations, Oid relid)
{
	MemoryContext caller = MemoryContextSwitchTo(TopTransactionContext);

	*relations = lappend_oid(*relations, relid);
	MemoryContextSwitchTo(caller);
}

/*
 * Notes a relation of any kind, from object_access_hook.  The catalogs don't
 * show it yet.
 */
void
note_new_relation(Oid relid)
{
	if (!in_own_command() && !creating_extension && !IsBinaryUpgrade &&
		!is_restoring())
		remember(&created, relid);
}

/* Notes a table that now stands by itself in its schema, with its rows. */
void
note_arrived_table(Oid relid)
{
	remember(&moved, relid);
}

/* Called when the transaction ends, in whichever way. */
void
forget_new_tables(void)
{
	created = moved = NIL;
}

static void
version_if_due(Oid table, bool is_created)
{
	Oid marker = marker_beside(table);
	TimestampTz since = DT_NOEND;

	if (!OidIsValid(marker) || !needs_versioning(table) ||
		!OidIsValid(extension_trigger_function("versioning")))
		return;
	PushActiveSnapshot(GetTransactionSnapshot());
	if (is_created)
		since = time_from_query(class_row(marker).relowner, "max(since)",
								psprintf("%s HAVING bool_or(%s) IS NOT TRUE",
										 qualified_name(marker),
										 has_name_of(table)),
								DT_NOEND);
	try_to_enable(table, since);
	PopActiveSnapshot();
}

/* Versions the tables that the transaction has put into versioned schemas. */
void
version_new_tables(void)
{
	List *new_tables = created;
	List *moved_tables = moved;
	ListCell *cell;

	forget_new_tables();
	if (new_tables != NIL || moved_tables != NIL)
		CommandCounterIncrement();
	foreach(cell, new_tables)
		version_if_due(lfirst_oid(cell), true);
	foreach(cell, moved_tables)
		if (!list_member_oid(new_tables, lfirst_oid(cell)))
			version_if_due(lfirst_oid(cell), false);
}

/* Called before any relation is dropped, renamed or moved. */
void
before_giving_up_name(Oid relid)
{
	Oid marker = marker_beside(relid);

	if (OidIsValid(marker) && !list_member_oid(created, relid) &&
		compat_owns_relation(relid, GetUserId()))
		run_as(class_row(marker).relowner,
			   psprintf("INSERT INTO %s (former_name) SELECT %s "
						"WHERE NOT EXISTS (SELECT FROM %s WHERE %s)",
						qualified_name(marker),
						quote_literal_cstr(get_rel_name(relid)),
						qualified_name(marker), has_name_of(relid)));
}

/* Takes back the claim that a table was empty before it was versioned. */
static void
doubt_absence(const Versioned *versioned)
{
	Coverage coverage = coverage_validate(versioned);
	TimestampTz until =
		TIMESTAMP_IS_NOBEGIN(coverage.began) ? clock_now() : coverage.began;

	if (times_start(coverage.complete) >= until)
		return;
	until = Min(until,
				time_from_query(history_owner(versioned), "min(sys_from)",
								qualified_name(versioned->history), DT_NOEND));
	coverage = coverage_for_update(versioned->history);
	coverage.complete =
		times_minus(coverage.complete, times_between(DT_NOBEGIN, until));
	coverage_store(&coverage);
}

/* Called after any relation was renamed or moved. */
void
after_taking_name(Oid relid, bool has_moved)
{
	Oid marker = marker_beside(relid);
	Versioned *versioned;

	if (!OidIsValid(marker))
		return;
	versioned = versioned_table(relid);
	if (versioned == NULL && has_moved)
		note_arrived_table(relid);
	else if (versioned != NULL &&
			 first_text_as(class_row(marker).relowner,
						   psprintf("SELECT 1 FROM %s WHERE %s",
									qualified_name(marker),
									has_name_of(relid))))
		doubt_absence(versioned);
}

/*
 * Ends the versioning of a table in a versioned schema, which the user is about
 * to drop, or to attach as a partition.  A migration does not know that it has
 * to.  Any other relation is left alone.
 */
void
release_from_schema(Oid relid)
{
	if (OidIsValid(marker_beside(relid)) && versioned_table(relid) != NULL &&
		compat_owns_relation(relid, GetUserId()))
		disable_versioning(linitial(
			lock_versioned_tables(list_make1_oid(relid), AccessExclusiveLock)));
}

/*
 * Returns a function's first argument, a schema of the user's.  Its lock keeps
 * out whoever creates a table there.
 */
static Oid
owned_schema_argument(FunctionCallInfo fcinfo)
{
	Oid schema = DatumGetObjectId(required_argument(fcinfo, 0, "schema"));

	refuse_while_travelling("change the versioning of a schema");
	if (!has_privs_of_role(GetUserId(), schema_owner(schema)))
		aclcheck_error(ACLCHECK_NOT_OWNER, OBJECT_SCHEMA,
					   get_namespace_name(schema));
	if (IsCatalogNamespace(schema) || IsToastNamespace(schema) ||
		isAnyTempNamespace(schema) ||
		schema == get_namespace_oid(EXTENSION_SCHEMA, false))
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("schema \"%s\" cannot be versioned",
					   get_namespace_name(schema)));
	LockDatabaseObject(NamespaceRelationId, schema, 0, AccessExclusiveLock);
	return schema;
}

/* The OIDs of a schema's relations, in order */
static List *
relations_in(Oid schema)
{
	List *relations =
		dependents_of(NamespaceRelationId, schema, RelationRelationId);

	list_sort(relations, list_oid_cmp);
	list_deduplicate_oid(relations);
	return relations;
}

static void
create_marker(Oid schema)
{
	char *name =
		quote_qualified_identifier(get_namespace_name(schema), MARKER_NAME);

	refuse_published_schema(schema);
	run_privileged("CREATE TABLE %s (since timestamptz, former_name text) "
				   "USING heap",
				   name);
	run_privileged("COMMENT ON TABLE %s IS 'makes mvbt version the new tables "
				   "of this schema'",
				   name);
	run_privileged("INSERT INTO %s VALUES (%s)", name,
				   time_literal(clock_now()));
	give_marker_to_owner(get_relname_relid(MARKER_NAME, schema));
}

PG_FUNCTION_INFO_V1(mvbt_enable_schema_versioning);

/*
 * mvbt.enable_schema_versioning(schema, except_tables): returns the number of
 * tables that were not versioned and are now.
 */
Datum
mvbt_enable_schema_versioning(PG_FUNCTION_ARGS)
{
	Oid schema = owned_schema_argument(fcinfo);
	List *excepted = PG_ARGISNULL(1)
						 ? NIL
						 : regclass_list(PG_GETARG_DATUM(1), "except_tables");
	int64 count = 0;
	ListCell *cell;

	if (!OidIsValid(schema_marker(schema)))
		create_marker(schema);
	foreach(cell, relations_in(schema))
		created = list_delete_oid(created, lfirst_oid(cell));
	foreach(cell, list_difference_oid(relations_in(schema), excepted))
	{
		Oid table = lfirst_oid(cell);

		if (!needs_versioning(table))
			continue;
		require_owner(table);
		LockRelationOid(table, ShareRowExclusiveLock);
		if (needs_versioning(table))
			count += try_to_enable(table, DT_NOEND);
	}
	PG_RETURN_INT64(count);
}

PG_FUNCTION_INFO_V1(mvbt_disable_schema_versioning);

/*
 * mvbt.disable_schema_versioning(schema): ends the versioning of all its
 * tables, and returns their number.
 */
Datum
mvbt_disable_schema_versioning(PG_FUNCTION_ARGS)
{
	Oid schema = owned_schema_argument(fcinfo);
	Oid marker = schema_marker(schema);
	List *tables = relations_in(schema);
	ListCell *cell;

	if (!OidIsValid(marker))
		ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg("schema \"%s\" is not versioned",
					   get_namespace_name(schema)));
	foreach(cell, tables)
		if (versioned_table(lfirst_oid(cell)) == NULL)
			tables = foreach_delete_current(tables, cell);
	foreach(cell, lock_versioned_tables(tables, AccessExclusiveLock))
		disable_versioning(lfirst(cell));
	run_privileged("DROP TABLE %s", qualified_name(marker));
	PG_RETURN_INT64(list_length(tables));
}
