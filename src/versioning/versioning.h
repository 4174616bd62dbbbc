/*
 * versioning.h
 *	  System versioning: what its files offer each other.
 *
 * Triggers note which rows a transaction touches (capture.c).  At commit the
 * net change of each key (changes.c) is written to the history (history.c)
 * under one stamp (stamp.c, clock.c).  docs/internals/versioning.md says why
 * the result is exact.
 */
#ifndef MVBT_VERSIONING_H
#define MVBT_VERSIONING_H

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
typedef enum Reader
{
	READER_AS_OF,
	READER_DURING,
	READER_CHANGES,
	READER_DIFF
} Reader;

#define READER_COUNT (READER_DIFF + 1)

/* The layout of the arguments of the switch trigger. */
#define SETTINGS_FORMAT "1"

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
} Versioned;

extern Versioned *versioned_table(Oid relid);
extern Versioned *versioned_root(Oid relid);
extern Versioned *versioned_by_history(Oid relid);
extern Versioned *versioned_by_own_guard(Oid relid);
extern List *versioned_tables(void);
extern Versioned *versioned_by_trigger(Oid trigger);
extern bool owns_its_history(const Versioned *versioned);
extern bool readers_belong_to(const Versioned *versioned, Oid role);
extern void require_same_owner(const Versioned *versioned);

/* arguments.c: how the functions that users call begin */

extern Datum required_argument(FunctionCallInfo fcinfo, int number,
							   const char *name);
extern Oid owned_table_argument(FunctionCallInfo fcinfo, LOCKMODE mode);
extern Versioned *versioned_for_owner(FunctionCallInfo fcinfo, LOCKMODE mode);
extern Versioned *versioned_for_upkeep(FunctionCallInfo fcinfo, LOCKMODE mode);
extern bool is_lost_at_once(void);

/* catalog.c: small questions to the catalogs */

extern Oid extension_relation(const char *name);
extern Oid extension_function(const char *name, const Oid *types, int count);
extern Oid extension_trigger_function(const char *name);
extern FormData_pg_class class_row(Oid relid);
extern bool relation_exists(Oid relid);
extern char *qualified_name(Oid relid);
extern Oid partition_root(Oid relid);
extern List *leaf_tables(Oid relid, LOCKMODE mode);
extern void lock_with_partitions(Oid relid, LOCKMODE mode);
extern bool has_no_blocks(Oid relid);
extern List *dependents_of(Oid class, Oid object, Oid dependent_class);
extern void require_owner(Oid relid);
extern bool has_name(List *names, const char *name);
extern char *quoted_names(List *names, const char *prefix);
extern List *names_from_array(Datum array);
extern Datum names_to_array(List *names);

/* The things that transactions take turns at, for each table. */
typedef enum Turn
{
	TURN_GRANTS = 1,
	TURN_UPKEEP,
	TURN_BACKFILL
} Turn;

extern void take_turn(Oid table, Turn turn, LOCKMODE mode);

/* command.c: running SQL, and acting as another role */

typedef struct Identity
{
	Oid user;
	int context;
	int guc_level;
} Identity;

extern void override_setting(const char *name, const char *value);
extern void use_safe_search_path(void);
extern Identity become(Oid role, bool safe_search_path);
extern void resume(Identity previous);
extern bool in_own_command(void);
extern void run_as_caller(const char *sql);
extern uint64 run_as(Oid role, const char *sql);
extern void run_privileged(const char *format, ...) pg_attribute_printf(1, 2);
extern char *first_text_as(Oid role, const char *sql);
extern char *query_text(const char *sql);
extern void query_into(FunctionCallInfo fcinfo, const char *sql);
extern char *literal(Datum value, Oid type);
extern char *time_literal(TimestampTz time);

/* columns.c: the columns that a history stores */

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

extern Layout *layout_of(const Versioned *versioned);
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
extern Node *map_to_history(Node *expression, int varno, Relation table,
							Oid history, int history_varno);

/* requirements.c: what a table must be like to be versioned */

extern void require_plain_storage(Oid table);
extern List *primary_key_names(Oid table);
extern bool key_is_unique(Oid table, List *key, Oid without_index);
extern void require_valid_columns(const Versioned *versioned);
extern void refuse_in_history(Oid history, const char *what);
extern void require_passive_history(Oid history);
extern Oid version_index(Relation history, List *key, Oid without_index);

/* capture.c: what the transaction has done so far */

typedef struct Touch
{
	Oid leaf;
	ItemPointerData tid;
} Touch;

typedef enum MarkKind
{
	MARK_ARRIVED,  /* the rows of "part" came without firing triggers */
	MARK_REPLACED, /* so too, and rows within "bounds" may have left */
	MARK_BEGIN,	   /* the history is complete from this commit on */
	MARK_BACKFILL, /* it will be, once the old rows are copied */
	MARK_END,	   /* it is complete only until this commit */
	MARK_STAMPED   /* all before has been written by stamp_now() */
} MarkKind;

typedef struct Mark
{
	MarkKind kind;
	Oid table;
	Oid history;
	Oid part;	  /* the table or a partition; may be gone by commit */
	Node *bounds; /* over the table's columns; NULL for all rows */
	SubTransactionId subxact;
	int64 position;
	CommandId command;
} Mark;

/* A table or partition with touched rows, and its file at the first touch. */
typedef struct TouchedLeaf
{
	Oid leaf;
	Oid file;
	SubTransactionId subxact;
} TouchedLeaf;

/* The work that is not yet in any history. */
typedef struct Pending
{
	List *leaves; /* of TouchedLeaf */
	List *marks;
	int64 first_touch;
	int64 end_touch;
	CommandId first_command;
} Pending;

extern void capture_init(void);
extern void add_mark(MarkKind kind, Oid table, Oid history);
extern void mark_rows(MarkKind kind, const Versioned *versioned, Oid part,
					  Node *bounds);
extern Node *partition_bounds(Oid part, Oid table);
extern bool is_replaced_whole(Oid table);
extern Pending pending_work(void);
extern Touch pending_touch(int64 position);

/* rows.c: rows as values of the stored columns */

/* The values of a layout's columns. */
typedef struct RowValues
{
	Datum *values;
	bool *nulls;
} RowValues;

/* Reads a layout's columns from the rows of one relation. */
typedef struct RowSource
{
	Relation relation;
	TupleTableSlot *slot;
	const Layout *layout;
	AttrNumber *positions;
	ExprState **computed; /* for virtual generated columns */
	ExprContext *context;
	RowValues row;
} RowSource;

extern RowValues new_row_values(const Layout *layout);
extern RowSource *row_source_open(Oid relid, const Layout *layout);
extern const RowValues *row_source_read(RowSource *source);
extern void row_source_close(RowSource *source);
extern bool same_value(const FormData_pg_attribute *attribute, Datum left,
					   bool left_null, Datum right, bool right_null);
extern bool same_version(const Layout *layout, const RowValues *left,
						 const RowValues *right);

/* history.c: writing versions */

typedef struct History History;

extern History *history_open(const Versioned *versioned, const Layout *layout);
extern void history_close(History *history);
extern bool history_find_open(History *history, const RowValues *key);
extern bool history_found_same(History *history, const RowValues *row);
extern void history_close_found(History *history, TimestampTz stamp);
extern void history_add(History *history, const RowValues *row,
						TimestampTz from, const TimestampTz *to);
extern void history_add_soon(History *history, const RowValues *row,
							 TimestampTz from);
extern void history_scan_open(History *history);
extern const RowValues *history_next_open(History *history);

/* hints.c: where the latest open versions went */

extern uint32 hint_hash(Oid history, const Layout *layout,
						const RowValues *row);
extern void hint_leave(uint32 hash, ItemPointer tid);
extern bool hint_find(uint32 hash, ItemPointer tid);

/* changes.c: the net change of each key */

typedef struct Changes Changes;

extern Changes *changes_collect(const Versioned *versioned,
								const Layout *layout, const Pending *pending,
								History *history, bool backfilling);
extern bool changes_next_key(Changes *changes, const RowValues **before,
							 const RowValues **after);
extern void changes_end(Changes *changes);

/* stamp.c: writing a transaction's work under one stamp */

extern void stamp_init(void);
extern TimestampTz stamp_pending_work(bool preparing);

/* clock.c: stamps and the stable time */

typedef struct Stamp
{
	TimestampTz time;
	TimestampTz settled; /* whoever sees this commit sees all until then */
} Stamp;

extern Stamp clock_take_stamp(void);
extern void clock_end_transaction(bool prepared);
extern TimestampTz clock_now(void);
extern TimestampTz clock_stable_time(void);

/* commits.c: the log of who committed when */

#define Anum_commit_log_stamp 1
#define Anum_commit_log_settled 2
#define Anum_commit_log_role 4
#define Anum_commit_log_histories 7

extern void commits_init(void);
extern void commits_append(Stamp stamp, List *histories);

/* coverage.c, coverageread.c: the times for which a history is complete */

typedef struct Coverage
{
	Oid history;
	MultirangeType *complete; /* NULL if there is no row */
	bool backfilling;
	TimestampTz backfill_since;
	TimestampTz began; /* the first stamp; -infinity if unknown or pruned */
	bool is_visible;   /* to the active snapshot */
} Coverage;

extern Coverage latest_coverage(Oid history);
extern Coverage visible_coverage(Oid history);
extern void coverage_create(Oid history, bool keep_old);
extern void coverage_apply(const Mark *mark, TimestampTz stamp);
extern void coverage_change(Oid history, char operation, const char *range);
extern void coverage_prune(Oid history, TimestampTz before);
extern void coverage_forget(Oid history);
extern bool coverage_backfilling(Oid history, TimestampTz *since);
extern void coverage_finish_backfill(Oid history);
extern TimestampTz coverage_began(const Versioned *versioned);
extern void refuse_while_backfilling(const Versioned *versioned,
									 const char *action);

/* complete.c, completeplan.c: refusing questions about other times */

extern void coverage_require(Oid table, Oid history, TimestampTz first,
							 TimestampTz last);
extern void complete_plan_init(void);
extern Expr *completeness_call(const char *name, Oid result, List *arguments);

/* values.c */

extern TimestampTz bound_instant(const RangeBound *bound);

/* enable.c: the history's table and index */

extern char *derived_name(const char *table, const char *suffix, int attempt);
extern char *free_relation_name(const char *base, const char *suffix,
								Oid schema);
extern char *tablespace_clause(Oid tablespace);
extern void adopt_as_history(Oid relid, Oid owner);
extern void provide_version_index(const Versioned *versioned);
extern void drop_version_index(const Versioned *versioned);
extern void release_history(const Versioned *versioned);

/* triggers.c */

extern void create_switch(const Versioned *versioned);
extern void drop_switch(const Versioned *versioned);
extern void create_triggers(const Versioned *versioned);
extern void create_truncate_triggers(const Versioned *versioned, Oid part);
extern void create_truncate_guard(const Versioned *versioned, Oid part);
extern void drop_triggers(Oid relid);
extern void repair_triggers(Oid relid);

/* readers.c */

/* The alias of a history in the bodies of readers begins with this. */
#define READER_ALIAS "version"

extern char *version_overlaps(const char *alias, const char *first,
							  const char *last);
extern void define_readers(Versioned *versioned);
extern void hollow_readers(const Versioned *versioned);
extern void drop_reader(Versioned *versioned, Reader reader);
extern void drop_stray_readers(Versioned *versioned);
extern void rename_readers(const Versioned *versioned);
extern void alter_readers(const Versioned *versioned, const char *action);

/* guard.c, repair.c: keeping a history sound */

extern int64 write_history(const Versioned *versioned, Oid role,
						   const char *sql);
extern void require_no_overlap(const Versioned *versioned);

/* partitions.c: a history split by the end of its versions */

extern char *partitions_interval(const Interval *interval);
extern void partitions_create(const Versioned *versioned);
extern void partitions_provide(const Versioned *versioned);
extern TimestampTz partitions_provide_for(const Versioned *versioned,
										  TimestampTz time);
extern Oid partition_for(Oid history, const TimestampTz *to);
extern List *partitions_before(const Versioned *versioned, TimestampTz time);
extern bool partitions_try_drop(const Versioned *versioned, List *parts);

/* grants.c, policies.c: the past is as private as the present */

extern void mirror_grants(const Versioned *versioned);
extern void revoke_grants(Oid relid);
extern void policies_init(void);
extern void mirror_row_security(const Versioned *versioned);
extern Query *select_from(Relation relation, Oid role);

/* drop.c, alter.c: following commands on a table */

extern void drop_init(void);
extern void before_drop(const DropStmt *statement);
extern void after_drop(const Node *statement);
extern void follow_columns(Versioned *versioned, List *commands);
extern void follow_column_rename(Versioned *versioned, const char *from,
								 const char *to);
extern void follow_rename(Versioned *versioned, const char *old_name);
extern void follow_move(Versioned *versioned);
extern void follow_owner(Versioned *versioned);

/* travel.c, travel_plan.c, travel_guard.c: time travel */

extern void travel_init(void);
extern void travel_plan_init(void);
extern void travel_guard_init(void);
extern bool sees_past(TimestampTz *time);
extern bool is_travelling(void);
extern bool keep_functions_in_present(Node *policy);
extern void note_versioned_plan(bool of_past);
extern void refuse_while_travelling(const char *action);

#endif
