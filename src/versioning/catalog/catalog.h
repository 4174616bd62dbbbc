/*
 * catalog.h
 *	  The lowest layer of versioning: which tables are versioned, what their
 *	  histories store, and tools for the catalogs, locks and SQL.
 *
 *   settings.c      which tables are versioned, and how
 *   columns.c       the columns that a history stores
 *   requirements.c  what a table and its history must be like
 *   indexes.c       the key's unique index, and the version index
 *   catalog.c       small lookups in the system catalogs
 *   hierarchy.c     a table together with its partitions
 *   locks.c         task locks, and locking several relations
 *   command.c       running SQL, and acting as another role
 *   image.c         a row as bytes, which stands in for a key
 *   sqltext.c       pieces of SQL
 *   names.c         names that we make, and lists of them
 *   arguments.c     how the functions that users call begin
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

/* settings.c */

/* The readers: the functions that a versioned table gets for its past */
typedef enum ReaderKind
{
	READER_AS_OF,
	READER_DURING,
	READER_CHANGES,
	READER_DIFF
} ReaderKind;

#define READER_COUNT (READER_DIFF + 1)

/*
 * The format of what versioning stores, which the versioning trigger names.  In
 * format 1 a history had no coverage table; ddl/upgrade.c converts it.
 */
#define SETTINGS_FORMAT "2"

/* The settings of a versioned table.  The lists hold column names. */
typedef struct Versioned
{
	Oid table;
	Oid history;
	Oid trigger; /* the versioning trigger */
	Oid readers[READER_COUNT];
	List *key;	  /* NIL if the table has none, and so is a multiset of rows */
	List *ignore; /* stored, but a change in them makes no version */
	List *omit;	  /* not stored */
	char *partition_interval; /* NULL if the history is one table */
	bool mirrors_indexes;
	bool has_format_1;
} Versioned;

extern Versioned *declared_settings(Oid table);
extern Versioned *versioned_table(Oid relid);
extern Versioned *versioned_root(Oid relid);
extern Oid table_named_by_guard(Oid relid);
extern Oid trigger_relation(Oid trigger);
extern List *guarded_relations(Oid table);
extern Versioned *versioned_by_own_guard(Oid relid);
extern Versioned *versioned_by_history(Oid relid);
extern Versioned *versioned_by_trigger(Oid trigger);
extern List *versioned_tables(void);
extern Oid history_owner(const Versioned *versioned);
extern bool owns_its_history(const Versioned *versioned);
extern bool readers_belong_to(const Versioned *versioned, Oid role);
extern void require_same_owner(const Versioned *versioned);
extern void require_updated_extension(void);

/* columns.c */

/* Begins the name of a column that keeps a dropped or converted one's values */
#define KEPT_PREFIX "sys_kept_"

/* A name for a column of one of our queries, which no table's column has */
#define OWN_COLUMN(name) KEPT_PREFIX name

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
	int key[INDEX_MAX_KEYS]; /* indexes into "columns" */
	List *names;			 /* of all the columns */
	List *identity; /* those that tell rows apart: the key, or all compared */
} Layout;

extern bool is_kept_column(const char *name);
extern bool is_period_column(const char *name);
extern List *column_names(Oid relid);
extern List *kept_columns(Oid history);
extern Layout *layout_of(const Versioned *versioned);
extern int place_of(const Layout *layout, const char *name);
extern TupleDesc row_descriptor(const Layout *layout, int extra);
extern List *compared_columns(const Layout *layout);
extern AttrNumber require_column(Oid relid, const char *name, Oid type);
extern AttrNumber *layout_positions(const Layout *layout, Relation relation);
extern Node *map_to_history(Node *expression, int varno, Relation table,
							Oid history, int history_varno);

/* requirements.c */

#define OTHER_KEY_HINT                                                         \
	"Add a new primary key in the same transaction, or call mvbt.alter_versioning() with another key, or '{}' for none."

extern void require_plain_storage(Oid table);
extern void require_valid_columns(const Versioned *versioned);
extern void refuse_key(Oid table, List *key);
extern void require_no_wider_policy(Oid history);
extern void refuse_in_history(Oid history, const char *what);
extern void require_passive_history(Oid history);
extern char *find_overlap(const Versioned *versioned);
extern void require_no_overlap(const Versioned *versioned);

/* indexes.c */

extern List *index_rows(Oid relid, Snapshot snapshot);
extern List *primary_key_names(Oid table);
extern bool key_is_unique(Oid table, List *key, Oid without_index);
extern bool has_unique_index_within(Oid table, const Bitmapset *columns,
									Snapshot snapshot);
extern List *hashed_columns(Relation index);
extern Oid version_index(Relation history, const Versioned *versioned,
						 Oid without_index);
extern Oid find_version_index(const Versioned *versioned);
extern bool indexes_run_code(const ResultRelInfo *target);

/* catalog.c */

extern Oid extension_relation(const char *name);
extern Oid extension_function(const char *name, const Oid *types, int count);
extern Oid extension_trigger_function(const char *name);
extern FormData_pg_class class_row(Oid relid);
extern Relation open_unlocked(Oid relid);
extern bool relation_exists(Oid relid);
extern char *qualified_name(Oid relid);
extern List *catalog_rows(Oid catalog, Oid index, AttrNumber column, Oid oid,
						  Snapshot snapshot);
extern List *catalog_rows_equal(Oid catalog, Oid index, AttrNumber column,
								RegProcedure equal, Datum value);
extern Datum catalog_value(Oid catalog, HeapTuple row, AttrNumber column);
extern Node *catalog_expression(Oid catalog, HeapTuple row, AttrNumber column);
extern List *dependencies_on(Oid class, Oid object);
extern List *dependents_of(Oid class, Oid object, Oid dependent_class);

/* hierarchy.c */

extern Oid partition_root(Oid relid);
extern bool belongs_to_table(Oid relid, Oid table);
extern List *leaf_tables(Oid relid, LOCKMODE mode);
extern Node *partition_bounds(Oid relid, Oid table);
extern bool relation_has_no_blocks(Oid relid);
extern bool relation_has_rows(Oid relid);

/* locks.c */

/* Each is taken on a versioned table's OID, but the last on its history's. */
typedef enum TaskLock
{
	GRANTS_LOCK = 1, /* changing its grants, or whether they are copied */
	UPKEEP_LOCK,	 /* pruning, erasing, importing, repairing, backfilling */
	BACKFILL_LOCK,	 /* a step of a backfill; committers share it */
	COVERAGE_LOCK	 /* changing the stored state, or making its table */
} TaskLock;

extern void take_task_lock(Oid relid, TaskLock task, LOCKMODE mode);
extern bool try_task_lock(Oid relid, TaskLock task);
extern void await_task_lock(Oid relid, TaskLock task);
extern bool holds_task_lock(Oid relid, TaskLock task, LOCKMODE mode);
extern bool task_lock_has_waiters(Oid relid, TaskLock task);
extern void lock_with_partitions(Oid relid, LOCKMODE mode);
extern bool try_lock_with_partitions(Oid relid);
extern void lock_together(List *relations, LOCKMODE mode);

/* command.c */

/* What switch_to_role() has replaced */
typedef struct SavedRole
{
	Oid user;
	int context;
	int guc_level;
} SavedRole;

extern bool in_own_command(void);
extern void override_setting(const char *name, const char *value);
extern void use_safe_search_path(void);
extern SavedRole switch_to_role(Oid role, bool safe_search_path);
extern void restore_role(SavedRole previous);
extern void run_as_caller(const char *sql);
extern uint64 run_as(Oid role, const char *sql);
extern void run_privileged(const char *format, ...) pg_attribute_printf(1, 2);
extern void run_statement_privileged(Node *statement);
extern ErrorData *try_work(void (*work)(void *), void *argument);
extern char *first_text_as(Oid role, const char *sql);
extern void push_snapshot_before(CommandId command);
extern char *first_text_before(Oid role, const char *sql, CommandId command);
extern TimestampTz time_from_query(Oid role, const char *time, const char *from,
								   TimestampTz otherwise);
extern void query_into(FunctionCallInfo fcinfo, const char *sql,
					   bool read_only);
extern void fire_after_triggers(EState *state);
extern void insert_row(Relation table, Datum *values, bool *nulls, int options);

/* image.c */

extern void image_append(StringInfo image, const FormData_pg_attribute *column,
						 Datum value, bool is_null);
extern char *image_of(List *names, const char *alias);
extern char *hash_of(List *names, const char *prefix);

/* sqltext.c */

/* The column with which numbered() tells equal rows apart */
#define COPY_NUMBER OWN_COLUMN("copy")

/* How differences_query() describes a row that the history lacks */
#define NO_VERSION "row has no open version"

extern char *value_text(Datum value, Oid type);
extern char *sql_literal(Datum value, Oid type);
extern char *time_literal(TimestampTz time);
extern char *times_literal(const TimestampTz *times, int count);
extern char *tablespace_clause(Oid tablespace);
extern char *column_type(const FormData_pg_attribute *attribute);
extern char *column_collation(const FormData_pg_attribute *attribute);
extern char *column_definition(const FormData_pg_attribute *attribute);
extern char *key_equality(const Layout *layout, const char *left,
						  const char *right);
extern char *identity_of(const Layout *layout, const char *alias);
extern char *numbered(const Layout *layout, const char *rows);
extern char *same_row(const Layout *layout, const char *left,
					  const char *right);
extern List *json_columns(const Versioned *versioned, Datum json,
						  const char *argument);
extern char *json_value(const Layout *layout, Datum json, const char *name);
extern char *json_operand(const Layout *layout, Datum json, const char *name);
extern char *matches_json(const Layout *layout, const char *alias, Datum json,
						  List *names);
extern char *key_matches_json(const Versioned *versioned, const char *alias,
							  Datum json);
extern char *key_as_json(const Layout *layout, const char *alias);
extern char *rows_differ(const Layout *layout, const char *left,
						 const char *right);
extern char *differences_query(const Versioned *versioned);
extern char *overlaps_query(const Versioned *versioned);

/* names.c */

extern char *derived_name(const char *base, const char *suffix, int attempt);
extern char *free_relation_name(const char *base, const char *suffix,
								Oid schema);
extern bool has_name(List *names, const char *name);
extern bool same_names(List *left, List *right);
extern char *quoted_names(List *names, const char *prefix);
extern List *names_from_array(Datum array);
extern Datum names_to_array(List *names);
extern Datum regclass_array(List *oids);
extern List *regclass_list(Datum array, const char *argument);

/* arguments.c */

extern Datum required_argument(FunctionCallInfo fcinfo, int number,
							   const char *name);
extern bool may_read_all(Oid table);
extern void require_owner(Oid relid);
extern int stamps_argument(FunctionCallInfo fcinfo, int number,
						   TimestampTz **stamps);
extern bool transaction_ends_with_statement(void);
extern bool is_restoring(void);

#endif
