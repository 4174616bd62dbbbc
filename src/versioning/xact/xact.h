/*
 * xact.h
 *	  The running transaction: what it has changed, and its place in time.
 */
#ifndef MVBT_VERSIONING_XACT_H
#define MVBT_VERSIONING_XACT_H

#include "versioning/catalog/catalog.h"

/* capture.c: what the transaction has done so far */

typedef struct CapturedTid
{
	Oid leaf;
	ItemPointerData tid;
} CapturedTid;

typedef enum PendingOpKind
{
	PENDING_ROWS_ADDED,	   /* the rows of "part" came without firing triggers */
	PENDING_ROWS_REPLACED, /* so too, and rows within "bounds" may have left */
	PENDING_VALIDATE,	   /* the history must be compared with the table */
	PENDING_BEGIN,		   /* the history is complete from this commit on */
	PENDING_BACKFILL,	   /* it will be, once the old rows are copied */
	PENDING_END,		   /* it is complete only until this commit */
	PENDING_FINGERPRINT,   /* the table's shape has changed */
	PENDING_DATE_FACTS,	   /* there are facts that last until this commit */
	PENDING_LOG_ACTION,	   /* the commit log must tell of this upkeep */
	PENDING_STAMPED		   /* all before has been written by stamp_now() */
} PendingOpKind;

typedef struct PendingOp
{
	PendingOpKind kind;
	Oid table;
	Oid history;
	Oid relid;	  /* the table or a partition; may be gone by commit */
	Node *bounds; /* over the table's columns; NULL for all rows */
	int64 fingerprint_change;
	char *action;
	int number; /* among the transaction's marks */
	SubTransactionId subxact;
	int64 position;
	CommandId command;
} PendingOp;

static inline bool
changes_coverage(const PendingOp *mark)
{
	return mark->kind == PENDING_BEGIN || mark->kind == PENDING_BACKFILL ||
		   mark->kind == PENDING_END;
}

/* A table or partition with touched rows, and its file at the first touch. */
typedef struct CapturedLeaf
{
	Oid leaf;
	Oid file;
	SubTransactionId subxact;
} CapturedLeaf;

/* The work that is not yet in any history. */
typedef struct PendingWork
{
	List *leaves; /* of TouchedLeaf */
	List *marks;
	int64 first_tid;
	int64 end_tid;
	CommandId first_command;
} PendingWork;

extern bool has_captured(void);
extern void capture_close_file(void);
extern void capture_end_transaction(bool prepared);
extern void capture_end_subtransaction(SubTransactionId subxact,
									   SubTransactionId parent, bool aborted);
extern PendingOp *add_pending_op(PendingOpKind kind, Oid table, Oid history);
extern PendingOp *add_bounded_op(PendingOpKind kind, Oid table, Oid history,
								 Node *bounds);
extern void log_action(const Versioned *versioned, const char *action);
extern CommandId first_captured_command(void);
extern PendingOpKind last_coverage_op(Oid history);
extern bool is_replaced_whole(Oid table);
extern PendingWork pending_work(void);
extern CapturedTid captured_tid(int64 position);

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
