/*
 * xact.h
 *	  The running transaction: what it has changed, and its place in time.
 *
 *   capture.c  the changed rows and pending operations, until commit
 *   clock.c    stamps, and the stable time
 */
#ifndef MVBT_VERSIONING_XACT_H
#define MVBT_VERSIONING_XACT_H

#include "versioning/catalog/catalog.h"

/* capture.c */

/* A row that the transaction may have inserted or deleted */
typedef struct CapturedTid
{
	Oid leaf; /* the table or partition that stores it */
	ItemPointerData tid;
	bool counts_as_new; /* whoever made it; see capture_as_new() */
} CapturedTid;

/* A table or partition that has captured TIDs */
typedef struct CapturedLeaf
{
	Oid leaf;
	Oid file; /* its relfilenode at the first; another voids the TIDs */
	SubTransactionId subxact;
} CapturedLeaf;

typedef enum PendingOpKind
{
	/* Rows to record, beside the captured ones */
	PENDING_ROWS_ADDED,	   /* those of "relid" came without firing triggers */
	PENDING_ROWS_REPLACED, /* so too, and any within "bounds" may be gone */

	/* Changes to the history's coverage */
	PENDING_VALIDATE,	 /* validate it, even if no row has changed */
	PENDING_BEGIN,		 /* it is complete from this commit on */
	PENDING_BACKFILL,	 /* it will be, once the old rows are copied */
	PENDING_END,		 /* it is complete only until this commit */
	PENDING_FINGERPRINT, /* add "fingerprint_change" to the stored one */
	PENDING_DATE_FACTS,	 /* some facts wait for the stamp as their end */

	/* Changes of the table's key */
	PENDING_KEY_LOST,	/* the commit fails, unless the next follows */
	PENDING_KEY_CHOSEN, /* open versions that lack its values are to end */

	PENDING_COLUMN_DROPPED, /* a copy that takes its name gets its past */
	PENDING_LOG_ACTION,		/* put "action" in the commit log */
	PENDING_STAMPED			/* mvbt.stamp_now() has done all before this */
} PendingOpKind;

/* A pending operation: something that our commit must do for a table */
typedef struct PendingOp
{
	PendingOpKind kind;
	Oid table;
	Oid history;

	/* These are zero for the kinds that don't name them. */
	Oid relid;	  /* the table or a partition; may be gone by commit */
	Node *bounds; /* over the table's columns; NULL for all rows */
	int64 fingerprint_change;
	char *action;
	List *lost_key; /* the numbers of its columns in the history */
	char *dropped_name;
	AttrNumber kept_column;

	/* When it was added */
	int number; /* among the transaction's operations */
	SubTransactionId subxact;
	int64 position; /* in the log of TIDs */
	CommandId command;
} PendingOp;

/* Whether an operation changes the times for which a history is complete. */
static inline bool
changes_coverage(const PendingOp *op)
{
	return op->kind == PENDING_BEGIN || op->kind == PENDING_BACKFILL ||
		   op->kind == PENDING_END;
}

/* The work that is not yet in any history */
typedef struct PendingWork
{
	List *leaves;			 /* of CapturedLeaf; NIL if there are no TIDs */
	List *ops;				 /* of PendingOp, in order */
	int64 first_tid;		 /* the first position for captured_tid() */
	int64 end_tid;			 /* the one after the last */
	CommandId first_command; /* earlier commands' work is recorded */
} PendingWork;

extern CapturedTid captured_tid(int64 position);
extern void capture_as_new(Oid leaf, ItemPointer tid);
extern CommandId first_captured_command(void);
extern PendingOp *add_bounded_op(PendingOpKind kind, Oid table, Oid history,
								 Node *bounds);
extern PendingOp *add_pending_op(PendingOpKind kind, Oid table, Oid history);
extern void log_action(const Versioned *versioned, const char *action);
extern PendingWork pending_work(void);
extern PendingOpKind last_coverage_op(Oid history);
extern const PendingOp *last_key_op(Oid table);
extern bool is_replaced_whole(Oid table);
extern bool has_captured(void);
extern void capture_close_file(void);
extern void capture_end_transaction(bool prepared);
extern void capture_end_subtransaction(SubTransactionId subxact,
									   SubTransactionId parent, bool aborted);

/* clock.c */

/* The time of a commit */
typedef struct Stamp
{
	TimestampTz time;
	TimestampTz settled; /* whoever sees this commit sees all until then */
} Stamp;

extern TimestampTz clock_now(void);
extern void clock_warn_if_stale(TimestampTz last);
extern Stamp clock_take_stamp(void);
extern void clock_end_transaction(bool prepared);
extern TimestampTz clock_stable_time(void);

/* The columns of mvbt.commit_log, which has a row for each stamp */
#define Anum_commit_log_stamp 1
#define Anum_commit_log_settled 2
#define Anum_commit_log_role 4
#define Anum_commit_log_application_name 5
#define Anum_commit_log_context 6
#define Anum_commit_log_histories 7
#define Anum_commit_log_actions 8

#endif
