/*
 * undo.h
 *	  Putting rows back as they were.
 *
 * A call says which rows it wants in which tables (undo.c).  The engine
 * (engine.c) compares them with the tables (plan.c), writes the difference
 * (write.c), has the constraints checked once all rows are back (checks.c),
 * looks at what triggers did meanwhile (effects.c), and compares again.
 */
#ifndef MVBT_VERSIONING_UNDO_H
#define MVBT_VERSIONING_UNDO_H

#include "utils/snapshot.h"
#include "utils/tuplestore.h"

#include "versioning/commit/commit.h"

/* plan.c: the wanted rows of a table, and the writes that lead to them */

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
	const Layout *layout;
	Layout *compared;	   /* the same, ignoring all that is not put back */
	bool *is_new;		   /* for each column: it was added since */
	bool *has_lost_values; /* for each column: a NULL may be a lost value */
	bool has_unrecorded_columns; /* rows have omitted or new columns */

	/* SQL for joins with many rows */
	char *wanted; /* a source of versions */
	char *scope;  /* row t must go unless its key is wanted */
	char *left;	  /* for revert: the versions that the commit left */
	List *copies; /* what copy_versions() made for these */

	/* "wanted" and "scope" for a look at one row, by its key */
	char *wanted_by_key;
	char *scope_by_key;
} Target;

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

extern Target *new_target(const Versioned *versioned, TimestampTz at);
extern Target *target_of(List *targets, Oid relid);
extern char *versions_where(const Target *target, const char *condition);
extern char *copy_versions(Target *target, const char *condition);
extern void target_end(Target *target);
extern char *has_key_in(const Target *target, const char *source);
extern void push_with_own_writes(Snapshot snapshot);
extern void select_into(Tuplestorestate *rows, const char *sql, List *targets,
						Snapshot snapshot);
extern WritePlan *plan_empty(const Target *target);
extern WritePlan *plan_differences(const Target *target, Snapshot snapshot);
extern List *key_change_queries(const Target *target);
extern void plan_add(WritePlan *plan, WriteKind write, const PlannedRow *row);
extern bool plan_next(WritePlan *plan, WriteKind write, PlannedRow *row);
extern int64 plan_size(const WritePlan *plan);
extern bool plan_lock(WritePlan *plan);
extern void plan_end(WritePlan *plan);

/* references.c: foreign keys to the tables */

extern List *parents_first(List *targets);
extern List *obstacle_queries(List *targets, bool only_cascades);

/* checks.c: constraints, checked when all rows are back */

extern Tuplestorestate *new_row_store(void);
extern void postpone_unique_check(Tuplestorestate *checks, Oid leaf,
								  ItemPointer tid, Oid index);
extern void run_unique_checks(Tuplestorestate *checks);
extern void postpone_foreign_keys(Tuplestorestate *checks, Oid leaf,
								  ItemPointer old, ItemPointer new);
extern void run_foreign_key_checks(Tuplestorestate *checks);
extern bool has_deferred_triggers(void);
extern void fire_deferred_triggers(void);

/* write.c: writing rows, whatever triggers make of them */

/* What lasts from one statement of writes to the next. */
typedef struct Writing
{
	bool fires_triggers;			/* the user's; ours always fire */
	Tuplestorestate *foreign_keys;	/* the checks that are due at the end */
	Tuplestorestate *unique_values; /* those due at the statement's end */
	List *tables;					/* those that the statement has open */
} Writing;

extern bool has_user_triggers(Oid table);
extern bool fetch_latest_version(Relation leaf, ItemPointer tid,
								 TupleTableSlot *slot);
extern void statement_begin(Writing *writing);
extern int64 write_rows(Writing *writing, WritePlan *plan, WriteKind write);
extern void statement_end(Writing *writing);

/* effects.c: what triggers wrote beside the plan */

typedef struct Effects Effects;

extern Effects *effects_begin(List *targets, Snapshot snapshot);
extern void effects_count_own(Effects *effects, const Target *target,
							  int64 writes);
extern List *effects_corrections(Effects *effects);
extern void effects_end(Effects *effects);
extern void refuse_concurrent_change(void);

/* engine.c: from the wanted rows to the result */

/* Returns a list of Target.  It may be called again, under a newer snapshot. */
typedef List *(*DescribeTargets)(const void *request);

typedef struct Undo
{
	List *targets;
	List *plans;		  /* one for each target */
	Snapshot snapshot;	  /* what the plans were made under */
	Snapshot latest;	  /* if that is the transaction's, a newer one */
	List *latest_targets; /* as that one sees them */
} Undo;

extern Undo *undo_prepare(DescribeTargets describe, const void *request,
						  bool dry_run);
extern int64 undo_apply(Undo *undo);
extern void undo_end(Undo *undo);

#endif
