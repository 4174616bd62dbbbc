/*
 * commit.h
 *	  From a write to its versions.
 *
 * Triggers note which rows a transaction touches (capture.c).  At commit the
 * net change of each key (changes.c) is written to the history (history.c)
 * under one stamp (stamp.c, clock.c).  docs/internals/versioning.md says why
 * the result is exact.
 */
#ifndef MVBT_VERSIONING_COMMIT_H
#define MVBT_VERSIONING_COMMIT_H

#include "utils/guc.h"

#include "versioning/catalog/catalog.h"

/* capture.c: what the transaction has done so far */

typedef struct Touch
{
	Oid leaf;
	ItemPointerData tid;
} Touch;

typedef enum MarkKind
{
	MARK_ARRIVED,	/* the rows of "part" came without firing triggers */
	MARK_REPLACED,	/* so too, and rows within "bounds" may have left */
	MARK_UNSETTLED, /* the history must be compared with the table */
	MARK_BEGIN,		/* the history is complete from this commit on */
	MARK_BACKFILL,	/* it will be, once the old rows are copied */
	MARK_END,		/* it is complete only until this commit */
	MARK_SHAPE,		/* the table's shape has changed */
	MARK_FACTS,		/* there are facts that last until this commit */
	MARK_ACTION,	/* the commit log must tell of this upkeep */
	MARK_STAMPED	/* all before has been written by stamp_now() */
} MarkKind;

typedef struct Mark
{
	MarkKind kind;
	Oid table;
	Oid history;
	Oid part;	  /* the table or a partition; may be gone by commit */
	Node *bounds; /* over the table's columns; NULL for all rows */
	int64 shape_change;
	char *action;
	int number; /* among the transaction's marks */
	SubTransactionId subxact;
	int64 position;
	CommandId command;
} Mark;

static inline bool
changes_coverage(const Mark *mark)
{
	return mark->kind == MARK_BEGIN || mark->kind == MARK_BACKFILL ||
		   mark->kind == MARK_END;
}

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

extern void capture_before_commit(bool preparing);
extern void capture_end_transaction(bool prepared);
extern void capture_end_subtransaction(SubTransactionId subxact,
									   SubTransactionId parent, bool aborted);
extern Mark *add_mark(MarkKind kind, Oid table, Oid history);
extern void log_action(const Versioned *versioned, const char *action);
extern CommandId first_captured_command(void);
extern void mark_rows(MarkKind kind, const Versioned *versioned, Oid part,
					  Node *bounds);
extern Node *partition_bounds(Oid part, Oid table);
extern MarkKind last_coverage_mark(Oid history);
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
extern void require_key_value(const Versioned *versioned, bool is_null);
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

extern bool testing_setting;

extern bool is_testing(void);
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
extern void clock_warn_if_stale(TimestampTz last);

/* commits.c: the log of who committed when */

#define Anum_commit_log_stamp 1
#define Anum_commit_log_settled 2
#define Anum_commit_log_role 4
#define Anum_commit_log_application_name 5
#define Anum_commit_log_context 6
#define Anum_commit_log_histories 7
#define Anum_commit_log_actions 8

extern char *context_setting;

extern bool check_context(char **value, void **extra, GucSource source);
extern void commits_append(Stamp stamp, List *histories, List *actions);

/* partitions.c: a history split by the end of its versions */

extern char *partitions_interval(const Interval *interval);
extern void partitions_create(const Versioned *versioned);
extern void partitions_provide(const Versioned *versioned);
extern TimestampTz partitions_provide_for(const Versioned *versioned,
										  TimestampTz time);
extern Oid partition_for(Oid history, const TimestampTz *to);
extern List *partitions_before(const Versioned *versioned, TimestampTz time);
extern bool partitions_try_drop(const Versioned *versioned, List *parts);

#endif
