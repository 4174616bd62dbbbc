/*
 * xact.h
 *	  The running transaction: what it has changed, and its place in time.
 */
#ifndef MVBT_VERSIONING_XACT_H
#define MVBT_VERSIONING_XACT_H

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

extern bool has_captured(void);
extern void capture_close_file(void);
extern void capture_end_transaction(bool prepared);
extern void capture_end_subtransaction(SubTransactionId subxact,
									   SubTransactionId parent, bool aborted);
extern Mark *add_mark(MarkKind kind, Oid table, Oid history);
extern Mark *add_bounded_mark(MarkKind kind, Oid table, Oid history,
							  Node *bounds);
extern void log_action(const Versioned *versioned, const char *action);
extern CommandId first_captured_command(void);
extern MarkKind last_coverage_mark(Oid history);
extern bool is_replaced_whole(Oid table);
extern Pending pending_work(void);
extern Touch pending_touch(int64 position);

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

/* The columns of mvbt.commit_log, which has a row for each stamp */
#define Anum_commit_log_stamp 1
#define Anum_commit_log_settled 2
#define Anum_commit_log_role 4
#define Anum_commit_log_application_name 5
#define Anum_commit_log_context 6
#define Anum_commit_log_histories 7
#define Anum_commit_log_actions 8

#endif
