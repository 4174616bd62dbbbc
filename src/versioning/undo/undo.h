/*
 * undo.h
 *	  Undo: putting rows back as they were.
 *
 * A call says which rows it wants in which tables, its "targets".  The engine
 * compares those rows with the tables, writes the difference, looks at what
 * triggers did meanwhile, and compares again until nothing differs.
 * Constraints are checked once all rows are back.  No other folder calls this
 * one.
 *
 *	restore.c		mvbt.restore() and mvbt.restore_tables()
 *	revert.c		mvbt.revert() and mvbt.revert_commits()
 *	replay.c		taking back the commits of one row, in reverse
 *	engine.c		the rounds of comparing and writing
 *	target.c		a table and its wanted rows
 *	query.c			running queries on the targets
 *	plan.c			the writes that lead to the wanted rows
 *	keychanges.c	which deletes and inserts are one row's change of key
 *	references.c	foreign keys: the order of tables, and rows in the way
 *	write.c			making the writes, through the executor's routines
 *	relations.c		the executor's state for the tables that are written
 *	newrow.c		the values of a row that is written
 *	checks.c		checking constraints afterwards
 *	triggers.c		finding and firing the user's triggers
 *	effects.c		what those triggers wrote
 */
#ifndef MVBT_VERSIONING_UNDO_H
#define MVBT_VERSIONING_UNDO_H

#include "utils/queryenvironment.h"
#include "utils/snapshot.h"
#include "utils/tuplestore.h"

#include "versioning/commit/commit.h"

/* engine.c */

/* The commits to revert that concern one table */
typedef struct Stamps
{
	Oid table;
	TimestampTz *times; /* ascending */
	int count;
} Stamps;

/* The arguments of a call */
typedef struct Request
{
	List *tables; /* of Versioned, locked */

	/* To restore */
	TimestampTz time;
	Datum key;	  /* a jsonb object; zero for all rows */
	Datum filter; /* likewise */

	/* To revert */
	List *stamps; /* of Stamps, one for each table */
	bool merges;
} Request;

/* Returns a list of Target.  It may be called again, under a newer snapshot. */
typedef List *(*DescribeTargets)(const Request *request);

/* A call that is under way */
typedef struct Undo
{
	List *targets;
	List *plans;		  /* one for each target */
	Snapshot snapshot;	  /* what the plans were made under */
	Snapshot latest;	  /* if that is the transaction's, a newer one */
	List *latest_targets; /* as that one sees them */
} Undo;

extern Undo *undo_prepare(DescribeTargets describe, const Request *request,
						  bool dry_run);
extern int64 undo_apply(Undo *undo);
extern void undo_end(Undo *undo);

/* target.c */

/*
 * A table, and the rows that it is to have.  A row is "in scope" if it meets
 * the condition "scope" or has the key of a wanted row.  Others must not
 * change.
 */
typedef struct Target
{
	const Versioned *versioned;
	TimestampTz at; /* the time of the wanted rows */
	char *table;	/* its name in SQL */
	Layout *layout;
	Layout *compared;	   /* the same, ignoring all that is not put back */
	bool *is_new;		   /* for each column: it was added since */
	bool *has_lost_values; /* for each column: a NULL may be a lost value */
	bool has_unrecorded_columns; /* omitted or new ones */

	/* SQL for joins with many rows */
	char *wanted;		/* a source of versions */
	char *scope;		/* row t must go unless its key is wanted */
	char *outcomes;		/* for revert; see replay_commits() */
	bool has_conflicts; /* among those */
	List *copies;		/* what new_copy() made for these */

	/* "wanted" and "scope" for a look at one row, by its key */
	char *wanted_by_key;
	char *scope_by_key;
} Target;

extern void require_key_at(const Versioned *versioned, List *lacked);
extern Target *new_target(const Versioned *versioned, TimestampTz at);
extern void target_end(Target *target);
extern Target *target_of(List *targets, Oid relid);
extern char *versions_where(const Target *target, const char *condition);
extern EphemeralNamedRelation new_copy(Target *target, List *extra, Oid type);
extern char *finish_copy(EphemeralNamedRelation copy);
extern char *copy_versions(Target *target, const char *versions);
extern char *has_version_in(const Target *target, const char *versions);
extern char *has_key_in(const Target *target, const char *source);
extern char *is_unwanted(const Target *target);
extern char *is_missing(const Target *target);

/* replay.c */

/* The column of "outcomes" that says what happens to a row */
#define ACTION OWN_COLUMN("action")
#define CONFLICT "changed since"

extern void replay_commits(Target *target, const char *versions,
						   const Stamps *stamps, bool merges);

/* query.c */

extern Tuplestorestate *new_row_store(void);
extern void push_with_own_writes(Snapshot snapshot);
extern void select_into(Tuplestorestate *rows, const char *sql, List *targets,
						Snapshot snapshot);
extern char *union_of(List *queries, const char *operator);
extern char *name_rows(const Undo *undo, const char *query);

/* plan.c */

typedef enum WriteKind
{
	WRITE_DELETE,
	WRITE_UPDATE,
	WRITE_INSERT
} WriteKind;

#define WRITE_COUNT (WRITE_INSERT + 1)

/*
 * The writes to one table, by kind.  Each is the partition and the TID of the
 * present row, if there is one, and then the values of the layout's columns.
 */
typedef struct WritePlan
{
	const Target *target;
	Tuplestorestate *rows[WRITE_COUNT];
	TupleTableSlot *slot;
} WritePlan;

/* One write of a plan.  It is valid until the next is read. */
typedef struct PlannedRow
{
	Oid leaf;
	ItemPointerData tid;
	RowValues wanted;
} PlannedRow;

extern WritePlan *plan_empty(const Target *target);
extern WritePlan *plan_differences(const Target *target, Snapshot snapshot);
extern void plan_add(WritePlan *plan, WriteKind write, const PlannedRow *row);
extern bool plan_next(WritePlan *plan, WriteKind write, PlannedRow *row);
extern int64 plan_size(const WritePlan *plan);
extern bool plan_lock(WritePlan *plan);
extern bool fetch_latest_version(Relation leaf, ItemPointer tid,
								 TupleTableSlot *slot);
extern void refuse_concurrent_change(void);
extern void plan_end(WritePlan *plan);

/* keychanges.c */

extern List *key_change_queries(const Target *target);

/* references.c */

extern List *parents_first(List *targets);
extern void refuse_cascades(const Undo *undo);
extern void list_obstacles(const Undo *undo, Tuplestorestate *result);

/* write.c */

/* What lasts from one statement of writes to the next. */
typedef struct Writing
{
	bool fires_triggers;			/* the user's; ours always fire */
	Tuplestorestate *foreign_keys;	/* the checks that are due at the end */
	Tuplestorestate *unique_values; /* those due at the statement's end */
	List *tables;					/* those that the statement has open */
} Writing;

extern void statement_begin(Writing *writing);
extern int64 write_rows(Writing *writing, WritePlan *plan, WriteKind write);
extern void statement_end(Writing *writing);

/* checks.c */

extern void postpone_unique_check(Tuplestorestate *checks, Oid leaf,
								  ItemPointer tid, Oid index);
extern void run_unique_checks(Tuplestorestate *checks);
extern void postpone_foreign_keys(Tuplestorestate *checks, Oid leaf,
								  ItemPointer old, ItemPointer new);
extern void run_foreign_key_checks(Tuplestorestate *checks);

/* triggers.c */

extern bool is_user_trigger(const Trigger *trigger);
extern bool has_user_triggers(Oid table);
extern bool has_deferred_triggers(void);
extern void fire_deferred_triggers(void);

/* effects.c */

typedef struct Effects Effects;

extern Effects *effects_begin(List *targets, Snapshot snapshot);
extern void effects_count_own(Effects *effects, const Target *target,
							  int64 writes);
extern List *effects_corrections(Effects *effects);
extern void effects_end(Effects *effects);

#endif
