/*
 * enable.c
 *	  Turning versioning on and off.
 */
#include "postgres.h"

#include "access/relation.h"
#include "access/table.h"
#include "catalog/namespace.h"
#include "catalog/pg_am.h"
#include "catalog/pg_inherits.h"
#include "catalog/pg_namespace.h"
#include "catalog/pg_tablespace.h"
#include "commands/comment.h"
#include "commands/defrem.h"
#include "commands/tablespace.h"
#include "common/hashfn.h"
#include "mb/pg_wchar.h"
#include "miscadmin.h"
#include "storage/lmgr.h"
#include "utils/acl.h"
#include "utils/builtins.h"
#include "utils/fmgrprotos.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

#include "core/compat.h"
#include "versioning/commit/commit.h"
#include "versioning/coverage/coverage.h"
#include "versioning/ddl/ddl.h"
#include "versioning/read/read.h"
#include "versioning/rights/rights.h"

#define POLICY_NAME "mvbt_as_table"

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

/* Where the history goes.  The name and the tablespace may be NULL. */
typedef struct Place
{
	Oid schema;
	const char *name;
	const char *tablespace;
} Place;

/*
 * "table_suffix", with a number after the first attempt.  Where that is too
 * long, a hash stands for the end of the table's name, so that a name belongs
 * to one table whatever the order in which tables are versioned.
 */
char *
derived_name(const char *table, const char *suffix, int attempt)
{
	int length = (int) strlen(table);
	char *ending = attempt == 0 ? psprintf("_%s", suffix)
								: psprintf("_%s%d", suffix, attempt);

	if (length + strlen(ending) >= NAMEDATALEN)
	{
		ending =
			psprintf("_%08x%s",
					 hash_bytes((const unsigned char *) table, length), ending);
		length =
			pg_mbcliplen(table, length, NAMEDATALEN - 1 - (int) strlen(ending));
	}
	return psprintf("%.*s%s", length, table, ending);
}

char *
free_relation_name(const char *base, const char *suffix, Oid schema)
{
	for (int attempt = 0;; attempt++)
	{
		char *name = derived_name(base, suffix, attempt);

		if (!OidIsValid(get_relname_relid(name, schema)))
			return name;
	}
}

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

static Place
read_place(FunctionCallInfo fcinfo, Oid table)
{
	const char *schema = name_argument(fcinfo, ARGUMENT_SCHEMA);
	Place place = {schema ? get_namespace_oid(schema, false)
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
	if (place.name == NULL)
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

char *
tablespace_clause(Oid tablespace)
{
	if (!OidIsValid(tablespace) || tablespace == MyDatabaseTableSpace)
		return pstrdup("");
	return psprintf(" TABLESPACE %s",
					quote_identifier(get_tablespace_name(tablespace)));
}

/* A history has no unique index, so a publication needs whole rows. */
void
adopt_as_history(Oid relid, Oid owner)
{
	run_privileged("ALTER TABLE %s OWNER TO %s, REPLICA IDENTITY FULL",
				   qualified_name(relid),
				   quote_identifier(GetUserNameFromId(owner, false)));
}

static void
create_history(Versioned *versioned, const Layout *layout, Place place)
{
	StringInfoData columns;

	initStringInfo(&columns);
	for (int i = 0; i < layout->count; i++)
		appendStringInfo(&columns, "%s, ",
						 column_definition(&layout->columns[i].attribute));
	run_privileged(
		"CREATE TABLE %s (%ssys_from timestamptz, sys_to timestamptz)%s%s",
		quote_qualified_identifier(get_namespace_name(place.schema),
								   place.name),
		columns.data,
		versioned->partition_interval ? " PARTITION BY LIST ((sys_to IS NULL))"
									  : "",
		tablespace_clause(place.tablespace
							  ? get_tablespace_oid(place.tablespace, false)
							  : InvalidOid));
	versioned->history = get_relname_relid(place.name, place.schema);
	adopt_as_history(versioned->history, class_row(versioned->table).relowner);
	if (versioned->partition_interval != NULL)
		partitions_create(versioned);
}

static const char *
column_objection(const Layout *layout, Form_pg_attribute found)
{
	const char *name = NameStr(found->attname);

	if (strcmp(name, "sys_from") == 0 || strcmp(name, "sys_to") == 0)
		return found->atttypid == TIMESTAMPTZOID && found->atttypmod == -1
				   ? NULL
				   : "is not a timestamptz";
	for (int i = 0; i < layout->count; i++)
	{
		const FormData_pg_attribute *wanted = &layout->columns[i].attribute;

		if (strcmp(name, layout->columns[i].name) == 0)
			return found->atttypid == wanted->atttypid &&
						   found->atttypmod == wanted->atttypmod &&
						   found->attcollation == wanted->attcollation
					   ? NULL
					   : "has another type than the table's";
	}
	return "is not among those that would be stored";
}

/* Why an existing relation can't be taken up as the history, or NULL. */
static const char *
take_up_objection(const Versioned *versioned, const Layout *layout)
{
	Oid history = versioned->history;
	const char *objection = NULL;
	Relation relation;

	if (get_attnum(history, "sys_from") <= 0 ||
		get_attnum(history, "sys_to") <= 0)
		return "It lacks the columns sys_from and sys_to.";
	if (versioned_by_history(history) != NULL)
		return "It is the history of another table.";
	if (class_row(history).relowner != class_row(versioned->table).relowner)
		return "It has another owner.";
	if ((get_rel_relkind(history) == RELKIND_PARTITIONED_TABLE) !=
		(versioned->partition_interval != NULL))
		return "A partitioned history, and no other, needs partition_interval.";

	relation = relation_open(history, NoLock);
	for (int i = 0; i < RelationGetNumberOfAttributes(relation); i++)
	{
		Form_pg_attribute column = TupleDescAttr(RelationGetDescr(relation), i);
		const char *fault =
			column->attisdropped ? NULL : column_objection(layout, column);

		if (fault != NULL)
			objection = psprintf("Its column \"%s\" %s.",
								 NameStr(column->attname), fault);
	}
	relation_close(relation, NoLock);
	return objection;
}

/* Goes on with a history that an earlier versioning left. */
static void
take_up_history(Versioned *versioned, const Layout *layout, bool backfill)
{
	Oid history = versioned->history;
	Oid owner = class_row(versioned->table).relowner;
	const char *objection;

	require_owner(history);
	LockRelationOid(history, AccessExclusiveLock);
	objection = take_up_objection(versioned, layout);
	if (objection == NULL && !backfill)
		objection =
			"It must be compared with the table, which backfill => false does not do.";
	if (objection != NULL)
		ereport(
			ERROR, errcode(ERRCODE_DUPLICATE_TABLE),
			errmsg(
				"relation \"%s\" exists, and cannot be the history of table \"%s\"",
				get_rel_name(history), get_rel_name(versioned->table)),
			errdetail("%s", objection),
			errhint("Alter or drop it, or pass another history_name."));
	require_plain_storage(history);
	require_passive_history(history);

	for (int i = 0; i < layout->count; i++)
		if (get_attnum(history, layout->columns[i].name) == InvalidAttrNumber)
			run_as(owner,
				   psprintf("ALTER TABLE %s ADD %s", qualified_name(history),
							column_definition(&layout->columns[i].attribute)));
	require_no_overlap(versioned);
	adopt_as_history(history, owner);
	drop_stray_readers(versioned);
}

static const char *
index_method(const Layout *layout)
{
	Oid method = get_index_am_oid("mvbt", true);

	for (int i = 0; i < layout->key_count; i++)
		if (!OidIsValid(method) ||
			!OidIsValid(GetDefaultOpClass(
				layout->columns[layout->key[i]].attribute.atttypid, method)))
			return "btree";
	return "mvbt";
}

static Oid
find_version_index(const Versioned *versioned)
{
	Relation history = table_open(versioned->history, AccessShareLock);
	Oid index = version_index(history, versioned->key, InvalidOid);

	table_close(history, NoLock);
	return index;
}

void
provide_version_index(const Versioned *versioned)
{
	FormData_pg_class history = class_row(versioned->history);

	if (!OidIsValid(find_version_index(versioned)))
		run_privileged(
			"CREATE INDEX %s ON %s USING %s (%s, sys_from, sys_to)%s",
			quote_identifier(free_relation_name(NameStr(history.relname), "idx",
												history.relnamespace)),
			qualified_name(versioned->history),
			index_method(layout_of(versioned)),
			quoted_names(versioned->key, ""),
			tablespace_clause(history.reltablespace));
}

void
drop_version_index(const Versioned *versioned)
{
	Oid index = find_version_index(versioned);

	if (OidIsValid(index))
		run_privileged("DROP INDEX %s", qualified_name(index));
}

static void
drop_policy(Oid history)
{
	run_privileged("DROP POLICY IF EXISTS " POLICY_NAME " ON %s",
				   qualified_name(history));
}

/* The policy is there from the start, and acts once row security is on. */
static void
protect_history(const Versioned *versioned)
{
	drop_policy(versioned->history);
	run_privileged("CREATE POLICY " POLICY_NAME " ON %s "
				   "USING (mvbt.table_policies(tableoid, '%u'::regclass))",
				   qualified_name(versioned->history), versioned->table);
	mirror_row_security(versioned);
	mirror_grants(versioned);
}

PG_FUNCTION_INFO_V1(mvbt_enable_versioning);

Datum
mvbt_enable_versioning(PG_FUNCTION_ARGS)
{
	Oid table = owned_table_argument(fcinfo, ShareRowExclusiveLock);
	bool backfill =
		PG_ARGISNULL(ARGUMENT_BACKFILL) || PG_GETARG_BOOL(ARGUMENT_BACKFILL);
	Versioned *versioned;
	Layout *layout;
	Place place;
	bool is_taken_up;

	take_turn(table, TURN_GRANTS, ExclusiveLock);
	if (versioned_table(table) != NULL)
		ereport(
			ERROR, errcode(ERRCODE_DUPLICATE_OBJECT),
			errmsg("table \"%s\" is already versioned", get_rel_name(table)));
	require_plain_storage(table);

	versioned = read_settings(fcinfo, table);
	layout = layout_of(versioned);
	place = read_place(fcinfo, table);
	versioned->history = get_relname_relid(place.name, place.schema);
	is_taken_up = OidIsValid(versioned->history);
	if (is_taken_up)
		take_up_history(versioned, layout, backfill);
	else
		create_history(versioned, layout, place);

	provide_version_index(versioned);
	define_readers(versioned);
	create_triggers(versioned);
	protect_history(versioned);
	coverage_create(versioned->history, is_taken_up);
	if (backfill)
		mark_rows(MARK_REPLACED, versioned, table, NULL);
	add_mark(backfill ? MARK_BEGIN : MARK_BACKFILL, table, versioned->history);
	PG_RETURN_OID(versioned->history);
}

/*
 * Makes a history a plain table that needs nothing of the extension.  It no
 * longer follows its table's grants and policies, so only its owner may read.
 */
void
release_history(const Versioned *versioned)
{
	Oid history = versioned->history;

	drop_triggers(history);
	drop_policy(history);
	drop_version_index(versioned);
	revoke_grants(history);
	run_privileged("ALTER TABLE %s DISABLE ROW LEVEL SECURITY, "
				   "NO FORCE ROW LEVEL SECURITY",
				   qualified_name(history));
	add_mark(MARK_END, versioned->table, history);
}

PG_FUNCTION_INFO_V1(mvbt_disable_versioning);

Datum
mvbt_disable_versioning(PG_FUNCTION_ARGS)
{
	Versioned *versioned = versioned_for_owner(fcinfo, AccessExclusiveLock);

	take_turn(versioned->table, TURN_GRANTS, ExclusiveLock);
	drop_triggers(versioned->table);
	for (int reader = 0; reader < READER_COUNT; reader++)
		drop_reader(versioned, reader);
	release_history(versioned);
	PG_RETURN_OID(versioned->history);
}
