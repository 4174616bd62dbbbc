/*
 * readers.c
 *	  Creating, altering and dropping a table's readers: the SQL functions
 *	  _as_of, _during, _changes and _diff.
 *
 * Their bodies (bodies.c) are BEGIN ATOMIC, and so parsed when they are made:
 * they depend on no search_path, and follow renames.
 *
 * The commands here run as a superuser.  The caller has checked that the user
 * may cause the change, and that the table's owner owns the readers.
 */
#include "postgres.h"

#include "access/table.h"
#include "access/transam.h"
#include "access/xact.h"
#include "catalog/dependency.h"
#include "catalog/namespace.h"
#include "catalog/pg_proc.h"
#include "commands/defrem.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/guc.h"
#include "utils/lsyscache.h"
#include "utils/regproc.h"
#include "utils/syscache.h"

#include "core/compat.h"
#include "versioning/read/internal.h"

/* The planner support function that every reader has; see locks.c. */
#define READER_SUPPORT "reader_support"
#define SUPPORT_FUNCTION EXTENSION_SCHEMA "." READER_SUPPORT

typedef struct ReaderSignature
{
	const char *suffix;
	const char *parameters;
	int parameter_count;
	Oid parameter_type;
	const char *comment;
} ReaderSignature;

static const ReaderSignature kinds[READER_COUNT] = {
	{"as_of", "t timestamptz", 1, TIMESTAMPTZOID,
	 "the rows of a versioned table at a time"},
	{"during", "period tstzrange", 1, TSTZRANGEOID,
	 "the versions that overlap a period"},
	{"changes",
	 "since timestamptz DEFAULT '-infinity', until timestamptz DEFAULT 'infinity'",
	 2, TIMESTAMPTZOID, "each change after one time and up to another"},
	{"diff", "t1 timestamptz, t2 timestamptz", 2, TIMESTAMPTZOID,
	 "the net change from one time to another"}};

/* Is the node a call of a set-returning function that is not built in? */
bool
calls_set_function(const Node *node)
{
	return IsA(node, FuncExpr) && ((const FuncExpr *) node)->funcretset &&
		   ((const FuncExpr *) node)->funcid >= FirstNormalObjectId;
}

/*
 * Is the node a call of a reader?  Readers are known by their support function.
 */
bool
calls_reader(const Node *node)
{
	Oid internal = INTERNALOID;
	Oid support;

	if (!calls_set_function(node))
		return false;
	support = get_func_support(((const FuncExpr *) node)->funcid);
	return OidIsValid(support) &&
		   support == extension_function(READER_SUPPORT, &internal, 1);
}

static Oid
find_function(Oid schema, const char *name, ReaderKind reader)
{
	Oid types[] = {kinds[reader].parameter_type, kinds[reader].parameter_type};

	return GetSysCacheOid3(
		PROCNAMEARGSNSP, Anum_pg_proc_oid, CStringGetDatum(name),
		PointerGetDatum(buildoidvector(types, kinds[reader].parameter_count)),
		ObjectIdGetDatum(schema));
}

/* A name for a reader beside its table that no other function has. */
static char *
free_name(const Versioned *versioned, ReaderKind reader)
{
	FormData_pg_class table = class_row(versioned->table);

	for (int attempt = 0;; attempt++)
	{
		char *name =
			derived_name(NameStr(table.relname), kinds[reader].suffix, attempt);
		Oid function = find_function(table.relnamespace, name, reader);

		if (!OidIsValid(function) || function == versioned->readers[reader])
			return name;
	}
}

static void
define_reader(const ReaderNames *names, ReaderKind reader, Oid schema,
			  const char *name, const char *definition)
{
	run_privileged("CREATE OR REPLACE FUNCTION %s(%s) RETURNS %s "
				   "LANGUAGE sql STABLE PARALLEL SAFE "
				   "SUPPORT " SUPPORT_FUNCTION " %s",
				   quote_qualified_identifier(get_namespace_name(schema), name),
				   kinds[reader].parameters, reader_result_type(names, reader),
				   definition);
}

static void
create_reader(Versioned *versioned, const ReaderNames *names, ReaderKind reader,
			  const char *definition)
{
	FormData_pg_class table = class_row(versioned->table);
	char *name = free_name(versioned, reader);
	char *function;

	define_reader(names, reader, table.relnamespace, name, definition);
	versioned->readers[reader] =
		find_function(table.relnamespace, name, reader);
	function = format_procedure_qualified(versioned->readers[reader]);
	run_privileged("ALTER FUNCTION %s OWNER TO %s", function,
				   quote_identifier(GetUserNameFromId(table.relowner, false)));
	run_privileged("GRANT EXECUTE ON FUNCTION %s TO PUBLIC", function);
	run_privileged("COMMENT ON FUNCTION %s IS %s", function,
				   quote_literal_cstr(kinds[reader].comment));
}

static void
set_definition(Versioned *versioned, const ReaderNames *names,
			   ReaderKind reader, const char *definition)
{
	Oid function = versioned->readers[reader];

	if (OidIsValid(function))
		define_reader(names, reader, get_func_namespace(function),
					  get_func_name(function), definition);
	else
		create_reader(versioned, names, reader, definition);
}

/*
 * The bodies rely on the table's columns without naming them.  With these
 * dependencies the server lets no column be dropped or retyped unless
 * stub_out_readers() has run, which removes them.
 */
static void
depend_on_columns(const Versioned *versioned)
{
	Relation table = table_open(versioned->table, AccessShareLock);
	ObjectAddress reader;
	ObjectAddress column;

	ObjectAddressSet(reader, ProcedureRelationId,
					 versioned->readers[READER_AS_OF]);
	for (int i = 0; i < RelationGetNumberOfAttributes(table); i++)
	{
		ObjectAddressSubSet(column, RelationRelationId, versioned->table,
							i + 1);
		if (!TupleDescAttr(RelationGetDescr(table), i)->attisdropped)
			recordDependencyOn(&reader, &column, DEPENDENCY_NORMAL);
	}
	table_close(table, NoLock);
	CommandCounterIncrement();
}

/*
 * Creates the readers that are missing, and replaces the bodies of the others
 * to fit the table's columns.  The OIDs of new ones go into *versioned; the
 * caller must then make the versioning trigger anew, which names them.
 */
void
define_readers(Versioned *versioned)
{
	ReaderNames names = reader_names(versioned);

	for (int reader = 0; reader < READER_COUNT; reader++)
	{
		SavedRole previous = switch_to_role(GetUserId(), true);
		char *definition =
			psprintf("BEGIN ATOMIC %s; END", reader_body(&names, reader));

		restore_role(previous);
		set_definition(versioned, &names, reader, definition);
	}
	depend_on_columns(versioned);
}

/*
 * Takes the readers' SUPPORT clause out of a CREATE FUNCTION, in place.  A dump
 * has that clause, but only a superuser may give it.  define_readers() puts it
 * back when the restore reaches the versioning trigger.
 */
void
strip_reader_support(CreateFunctionStmt *statement)
{
	ListCell *cell;

	foreach(cell, statement->options)
	{
		DefElem *option = lfirst(cell);

		if (strcmp(option->defname, "support") == 0 &&
			strcmp(NameListToString(defGetQualifiedName(option)),
				   SUPPORT_FUNCTION) == 0)
			statement->options =
				foreach_delete_current(statement->options, cell);
	}
}

/*
 * Gives the readers empty bodies, so that the server lets the columns change.
 * They are not dropped, as the user's views may depend on them.  The caller
 * must call define_readers() before its command ends, and holds a lock on the
 * table that keeps other DDL out until then.
 */
void
stub_out_readers(Versioned *versioned)
{
	ReaderNames names = reader_names(versioned);
	int guc_level = NewGUCNestLevel();

	Assert(compat_relation_is_locked(versioned->table, ShareRowExclusiveLock));
	override_setting("check_function_bodies", "off");
	for (int reader = 0; reader < READER_COUNT; reader++)
	{
		set_definition(versioned, &names, reader, "AS ''");
	}
	AtEOXact_GUC(true, guc_level);
}

/*
 * Drops one reader, and clears its OID in *versioned.  The versioning trigger
 * depends on it, and must have been dropped.
 */
void
drop_reader(Versioned *versioned, ReaderKind reader)
{
	run_privileged("DROP FUNCTION %s",
				   format_procedure_qualified(versioned->readers[reader]));
	versioned->readers[reader] = InvalidOid;
}

/*
 * Drops the readers that were left behind when a user dropped the versioning
 * trigger.  They are known by their names and by depending on the history.
 * This runs as the table's owner, since they may be another role's.
 */
void
drop_stray_readers(Versioned *versioned)
{
	FormData_pg_class table = class_row(versioned->table);

	for (int reader = 0; reader < READER_COUNT; reader++)
	{
		Oid function = find_function(
			table.relnamespace,
			derived_name(NameStr(table.relname), kinds[reader].suffix, 0),
			reader);

		if (OidIsValid(function) &&
			list_member_oid(dependents_of(RelationRelationId,
										  versioned->history,
										  ProcedureRelationId),
							function))
			run_as(table.relowner,
				   psprintf("DROP FUNCTION %s",
							format_procedure_qualified(function)));
	}
}

/* Names the readers after their table, which has been renamed. */
void
rename_readers(const Versioned *versioned)
{
	for (int reader = 0; reader < READER_COUNT; reader++)
	{
		Oid function = versioned->readers[reader];
		char *name = free_name(versioned, reader);

		if (strcmp(name, get_func_name(function)) != 0)
			run_privileged("ALTER FUNCTION %s RENAME TO %s",
						   format_procedure_qualified(function),
						   quote_identifier(name));
	}
}

/* Runs ALTER FUNCTION with an action, such as "OWNER TO x", on each reader. */
void
alter_readers(const Versioned *versioned, const char *action)
{
	for (int reader = 0; reader < READER_COUNT; reader++)
		run_privileged("ALTER FUNCTION %s %s",
					   format_procedure_qualified(versioned->readers[reader]),
					   action);
}
