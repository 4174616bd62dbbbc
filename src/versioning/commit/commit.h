/*
 * commit.h
 *	  Turning what a transaction changed into versions, just before it commits.
 *
 * xact/ has captured the changed rows.  Here the net change of each key is
 * written to the history, under one stamp.  docs/internals/versioning.md says
 * why the result is exact.
 *
 *   stamp.c     the steps of a commit; start here
 *   collect.c   finding the rows that came and went
 *   changes.c   the net change of each key
 *   versions.c  finding, ending and adding versions
 *   hints.c     a cache of where open versions are
 *   rows.c      reading and comparing rows
 *   commits.c   the log of who committed when
 *   truncate.c  capturing TRUNCATE
 */
#ifndef MVBT_VERSIONING_COMMIT_H
#define MVBT_VERSIONING_COMMIT_H

#include "utils/guc.h"

#include "versioning/xact/xact.h"

/* rows.c */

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

/* versions.c */

/* A history that is open for writing */
typedef struct History History;

extern History *history_open(const Versioned *versioned, const Layout *layout);
extern void history_close(History *history);
extern bool history_find_open(History *history, const RowValues *key);
extern bool history_found_same(History *history, const RowValues *row);
extern void history_end_found(History *history, TimestampTz stamp);
extern int64 history_end_equal(History *history, const RowValues *row,
							   int64 count, TimestampTz stamp);
extern void history_add(History *history, const RowValues *row,
						TimestampTz from, const TimestampTz *to);
extern void history_add_batched(History *history, const RowValues *row,
								TimestampTz from);
extern void history_scan_open(History *history);
extern const RowValues *history_next_open(History *history);

/* hints.c */

extern uint32 hint_hash(Oid history, const Layout *layout,
						const RowValues *row);
extern void hint_leave(uint32 hash, ItemPointer tid);
extern bool hint_find(uint32 hash, ItemPointer tid);

/* changes.c */

typedef struct Changes Changes;

extern Changes *changes_start(const Versioned *versioned, const Layout *layout,
							  bool backfilling);
extern void changes_add(Changes *changes, const RowValues *row, bool is_after,
						const CapturedTid *captured);
extern void changes_sort(Changes *changes);
extern bool changes_next_key(Changes *changes, const RowValues **before,
							 const RowValues **after);
extern const RowValues *changes_next_row(Changes *changes, int64 *gain);
extern void changes_end(Changes *changes);

/* collect.c */

extern Changes *changes_collect(const Versioned *versioned,
								const Layout *layout,
								const PendingWork *pending, History *history,
								bool backfilling);

/* stamp.c */

extern bool testing_setting;

extern bool is_testing(void);
extern TimestampTz stamp_pending_work(bool preparing);

/* commits.c */

extern char *context_setting;

extern bool check_context(char **value, void **extra, GucSource source);
extern void commits_append(Stamp stamp, List *histories, List *actions);

#endif
