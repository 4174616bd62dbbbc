/*
 * catalog.h
 *	  Which tables are versioned, what their histories store, and running SQL.
 */
#ifndef MVBT_VERSIONING_CATALOG_H
#define MVBT_VERSIONING_CATALOG_H

#include "fmgr.h"
#include "nodes/execnodes.h"
#include "nodes/parsenodes.h"
#include "utils/multirangetypes.h"
#include "utils/rel.h"
#include "utils/timestamp.h"
#include "utils/tuplesort.h"

#define EXTENSION_SCHEMA "mvbt"

/* settings.c: which tables are versioned, and how */

/* The functions that a versioned table gets for reading its past. */
typedef enum ReaderKind
{
	READER_AS_OF,
	READER_DURING,
	READER_CHANGES,
	READER_DIFF
} ReaderKind;

#define READER_COUNT (READER_DIFF + 1)

/*
 * The format of what versioning stores, which the switch trigger names.  In
 * format 1 a history had no coverage table; upgrade.c converts it.
 */
#define SETTINGS_FORMAT "2"

/* What the switch trigger of a table says.  The lists hold column names. */
typedef struct Versioned
{
	Oid table;
	Oid history;
	Oid trigger;
	Oid readers[READER_COUNT];
	List *key;
	List *ignore;
	List *omit;
	char *partition_interval; /* NULL if the history is one table */
	bool has_format_1;
} Versioned;

extern Versioned *versioned_table(Oid relid);
extern Versioned *declared_settings(Oid table);
extern Oid table_named_by_guard(Oid relid);
extern List *guarded_relations(Oid table);
extern Oid trigger_relation(Oid trigger);
extern Versioned *versioned_root(Oid relid);
extern Versioned *versioned_by_history(Oid relid);
extern Versioned *versioned_by_own_guard(Oid relid);
extern List *versioned_tables(void);
extern Versioned *versioned_by_trigger(Oid trigger);
extern bool owns_its_history(const Versioned *versioned);
extern bool readers_belong_to(const Versioned *versioned, Oid role);
extern void require_same_owner(const Versioned *versioned);
extern void require_updated_extension(void);

/* arguments.c: how the functions that users call begin */

extern Datum required_argument(FunctionCallInfo fcinfo, int number,
							   const char *name);
extern bool transaction_ends_with_statement(void);

/* catalog.c: small questions to the catalogs */

extern Oid extension_relation(const char *name);
extern Oid extension_function(const char *name, const Oid *types, int count);
extern Oid extension_trigger_function(const char *name);
extern FormData_pg_class class_row(Oid relid);
extern Relation open_unlocked(Oid relid);
extern bool relation_exists(Oid relid);
extern char *qualified_name(Oid relid);
extern Oid partition_root(Oid relid);
extern List *leaf_tables(Oid relid, LOCKMODE mode);
extern void lock_with_partitions(Oid relid, LOCKMODE mode);
extern bool relation_has_no_blocks(Oid relid);
extern bool relation_has_rows(Oid relid);
extern bool belongs_to_table(Oid relid, Oid table);
extern Node *partition_bounds(Oid relid, Oid table);
extern Oid history_owner(const Versioned *versioned);
extern List *catalog_rows(Oid catalog, Oid index, AttrNumber column, Oid oid,
						  Snapshot snapshot);
extern List *catalog_rows_equal(Oid catalog, Oid index, AttrNumber column,
								RegProcedure equal, Datum value);
extern Datum catalog_value(Oid catalog, HeapTuple row, AttrNumber column);
extern Node *catalog_expression(Oid catalog, HeapTuple row, AttrNumber column);
extern List *dependencies_on(Oid class, Oid object);
extern List *dependents_of(Oid class, Oid object, Oid dependent_class);
extern void require_owner(Oid relid);

/* The things that transactions take turns at, for each table. */
typedef enum TaskLock
{
	GRANTS_LOCK = 1,
	UPKEEP_LOCK,
	BACKFILL_LOCK,
	COVERAGE_LOCK /* taken on the history */
} TaskLock;

extern void take_task_lock(Oid table, TaskLock turn, LOCKMODE mode);
extern bool try_task_lock(Oid table, TaskLock turn);
extern void await_task_lock(Oid table, TaskLock turn);
extern bool holds_task_lock(Oid relid, TaskLock task, LOCKMODE mode);
extern bool task_lock_has_waiters(Oid relid, TaskLock task);
extern bool try_lock_with_partitions(Oid relid);
extern void lock_together(List *relations, LOCKMODE mode);
extern List *index_rows(Oid relid, Snapshot snapshot);
extern bool has_unique_index_within(Oid table, const Bitmapset *columns,
									Snapshot snapshot);
extern bool indexes_run_code(const ResultRelInfo *target);

/* names.c: names that we make, and lists of them */

extern char *derived_name(const char *base, const char *suffix, int attempt);
extern char *free_relation_name(const char *base, const char *suffix,
								Oid schema);
extern char *tablespace_clause(Oid tablespace);
extern bool has_name(List *names, const char *name);
extern char *quoted_names(List *names, const char *prefix);
extern List *names_from_array(Datum array);
extern Datum regclass_array(List *oids);
extern Datum names_to_array(List *names);

/* command.c: running SQL, and acting as another role */

typedef struct SavedRole
{
	Oid user;
	int context;
	int guc_level;
} SavedRole;

extern void override_setting(const char *name, const char *value);
extern void use_safe_search_path(void);
extern SavedRole switch_to_role(Oid role, bool safe_search_path);
extern void restore_role(SavedRole previous);
extern bool in_own_command(void);
extern void run_as_caller(const char *sql);
extern uint64 run_as(Oid role, const char *sql);
extern void run_privileged(const char *format, ...) pg_attribute_printf(1, 2);
extern char *first_text_as(Oid role, const char *sql);
extern char *first_text_before(Oid role, const char *sql, CommandId command);
extern void push_snapshot_before(CommandId command);
extern TimestampTz time_from_query(Oid role, const char *time, const char *from,
								   TimestampTz otherwise);
extern void insert_row(Relation table, Datum *values, bool *nulls, int options);
extern void query_into(FunctionCallInfo fcinfo, const char *sql);
extern char *sql_literal(Datum value, Oid type);
extern char *time_literal(TimestampTz time);

/* columns.c: the columns that a history stores */

/* A history's columns that hold the old values of a dropped or retyped one */
#define KEPT_PREFIX "sys_kept_"

typedef struct Column
{
	FormData_pg_attribute attribute; /* in the versioned table */
	const char *name;
	bool ignored;
} Column;

/* The stored columns in the table's order, and which of them are the key. */
typedef struct Layout
{
	int count;
	Column *columns;
	int key_count;
	int key[INDEX_MAX_KEYS];
	List *names;
} Layout;

extern bool is_kept_column(const char *name);
extern bool is_period_column(const char *name);
extern List *column_names(Oid relid);
extern List *kept_columns(Oid history);
extern Layout *layout_of(const Versioned *versioned);
extern List *compared_columns(const Layout *layout);
extern AttrNumber *layout_positions(const Layout *layout, Relation relation);
extern AttrNumber require_column(Oid relid, const char *name, Oid type);
extern char *column_type(const FormData_pg_attribute *attribute);
extern char *column_collation(const FormData_pg_attribute *attribute);
extern char *column_definition(const FormData_pg_attribute *attribute);
extern char *key_equality(const Layout *layout, const char *left,
						  const char *right);
extern char *key_matches_json(const Layout *layout, const char *alias,
							  Datum json);
extern char *key_as_json(const Layout *layout, const char *alias);
extern char *rows_differ(const Layout *layout, const char *left,
						 const char *right);

/* How differences() describes a row that the history lacks */
#define NO_VERSION "row has no open version"

extern char *differences_query(const Versioned *versioned);
extern Node *map_to_history(Node *expression, int varno, Relation table,
							Oid history, int history_varno);

/* requirements.c: what a table must be like to be versioned */

extern void require_plain_storage(Oid table);
extern List *primary_key_names(Oid table);
extern bool key_is_unique(Oid table, List *key, Oid without_index);
extern void require_valid_columns(const Versioned *versioned);
extern void refuse_in_history(Oid history, const char *what);
extern void require_no_wider_policy(Oid history);
extern void require_passive_history(Oid history);
extern char *overlaps_query(const Versioned *versioned);
extern void require_no_overlap(const Versioned *versioned);
extern Oid version_index(Relation history, List *key, Oid without_index);

#endif
