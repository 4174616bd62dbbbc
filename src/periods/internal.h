/*
 * internal.h
 *	  What the files of periods/ share among themselves.
 */
#ifndef MVBT_PERIODS_INTERNAL_H
#define MVBT_PERIODS_INTERNAL_H

#include "executor/tuptable.h"
#include "storage/lock.h"
#include "utils/queryenvironment.h"
#include "utils/snapshot.h"
#include "utils/tuplestore.h"

#include "periods/periods.h"
#include "versioning/commit/commit.h"

/* cuts.c */

/* A point between values, such as "just before 5"; or an end of all of them */
typedef RangeBound Cut;

typedef struct Extent
{
	Cut from;
	Cut to;
} Extent;

extern Extent extent_of(TypeCacheEntry *type, const RangeType *range);
extern RangeType *range_between(TypeCacheEntry *type, Cut from, Cut to);
extern RangeType *range_of_columns(TypeCacheEntry *type, int count,
								   const Datum *values, const bool *nulls);
extern RangeType *all_time(TypeCacheEntry *type);

/* declaration.c */

/* These strings are stored, as a trigger's first argument. */
#define KIND_PERIOD "period"
#define KIND_REFERENCE "reference"
#define KIND_CAPACITY "capacity"
#define KIND_OTHER_END "other end" /* on a parent, or the table of limits */

/* The trigger that checks a TRUNCATE of such a table or of a partition of it */
#define TRUNCATE_TRIGGER "mvbt_periods_truncate"

/* The columns, by name, that a declaration concerns in one table */
typedef struct Side
{
	Oid table;
	List *key;
	List *period; /* a range, or a start and an end; NIL for limits */
	char *amount; /* a row's weight, or its limit; or NULL */
} Side;

/* What one of our triggers says */
typedef struct Declaration
{
	const char *kind;
	Oid trigger;
	char *name;
	char *link; /* the same at both ends, whatever is renamed */
	Side side;
	Oid other;		 /* the table at the other end, or InvalidOid */
	char *at_most;	 /* NULL unless the trigger checks a fixed limit */
	bool made_index; /* which then goes with it */
	bool is_deferred;
} Declaration;

extern bool is_kind(const Declaration *declaration, const char *kind);
extern List *declarations_on(Oid table);
extern Declaration *declaration_of_trigger(Relation relation,
										   const Trigger *trigger);
extern Declaration *other_end(const Declaration *declaration);
extern List *declarations_above(Oid relid);
extern Declaration *period_of(Oid table);
extern Declaration *require_period(Oid table);
extern TypeCacheEntry *range_type_of(const Side *side);
extern List *all_columns(const Side *side);
extern char *range_sql(const Side *side, const char *prefix);
extern char *rows_of(Oid table);
extern List *storing_tables(Oid table);

/* declare.c */

extern void require_heap(Oid table);
extern Oid exclusion_of(const Side *side);
extern void provide_truncate_triggers(Oid table);

/* events.c */

extern void check_after_removal(Oid relid);

/* probe.c */

/* A row that a probe has found */
typedef struct Found
{
	RangeType *range; /* NULL for a limit */
	Datum amount;	  /* a numeric; zero for null */

	/*
	 * A row is sure if it is there whatever other transactions do.  Any other
	 * has a writer that is running, or one that has ended since the probe
	 * began.
	 */
	bool is_sure;
	TransactionId writer; /* if it is running */
} Found;

typedef struct Probe Probe;

extern Probe *probe_prepare(const Side *side, const Side *asker, Oid trigger);
extern List *probe_rows(const Probe *probe, const Datum *key, RangeType *range,
						bool heeds_marks);
extern bool is_index_on(const Side *side, Relation index, Oid *functions);
extern void refuse_amount(const Side *side);
extern LOCKTAG waiting_mark(Oid trigger, Oid leaf, ItemPointer tid);

/* verdicts.c */

typedef struct Verdict
{
	enum
	{
		VERDICT_HOLDS,
		VERDICT_UNSURE,
		VERDICT_FAILS
	} kind;
	TransactionId writer; /* if unsure, one to wait for; may be invalid */
	RangeType *period;	  /* the first in which it fails */
} Verdict;

extern Verdict judge_capacity(TypeCacheEntry *type, List *rows, List *limits,
							  RangeType *range);
extern bool is_surely_covered(TypeCacheEntry *type, List *parents,
							  RangeType *range);
extern Verdict judge_reference(TypeCacheEntry *type, List *children,
							   List *parents, RangeType *range);

/* check.c */

extern void check_all_rows(const Declaration *declaration, Oid part);

/* rows.c */

/* A table that a call changes */
typedef struct Subject
{
	Side side;
	Versioned description; /* for the functions that make SQL */
	Layout *layout;
	TypeCacheEntry *range_type;
	int period[2];	/* the places of its columns in the layout */
	bool *is_value; /* by column: a piece of a row gets the row's */
	bool *is_given; /* by column: an overlay has a value for it */
	bool *is_set;	/* by column: that may differ from a row's */
} Subject;

/* The result of a query, which other queries can read under its name */
typedef struct Rows
{
	EphemeralNamedRelationData relation;
	TupleTableSlot *slot;
} Rows;

/* In a query for the sweep, these columns follow the layout's. */
enum
{
	SWEPT_RANGE,
	SWEPT_LEAF, /* this and the next are null for an overlay */
	SWEPT_TID,
	SWEPT_DELETES, /* the overlay leaves no row */
	SWEPT_BEGINS_KEY
};

/* Where a row of the table is */
typedef struct Place
{
	Oid leaf;
	ItemPointerData tid;
	bool is_split; /* other rows take over some of its period */
} Place;

/* Returns the rows to sweep, as the active snapshot sees them. */
typedef Rows *(*ReadRows)(const Subject *subject, void *argument);

extern Oid written_table_argument(FunctionCallInfo fcinfo, AclMode needed);
extern Subject *open_subject(const Declaration *declaration);
extern Rows *new_rows(const char *name, TupleDesc descriptor);
extern Rows *query_rows(const char *name, const char *sql, Rows *input);
extern int64 count_rows(const Rows *rows);
extern void register_rows(Rows *rows);
extern bool next_row(Rows *rows);
extern void end_rows(Rows *rows);
extern void lock_keys(const Subject *subject, const char *source, Rows *input);
extern void forget_key_locks(void);
extern bool read_place(const Subject *subject, const TupleTableSlot *slot,
					   Place *place);
extern Rows *read_and_lock(const Subject *subject, ReadRows read,
						   void *argument);

/* write.c */

/* In this order, no write makes two rows overlap. */
typedef enum Change
{
	CHANGE_DELETE,
	CHANGE_SHRINK, /* an update that makes no period longer */
	CHANGE_GROW,
	CHANGE_INSERT
} Change;

#define CHANGE_COUNT (CHANGE_INSERT + 1)

typedef struct Writes Writes;

extern Writes *writes_begin(const Subject *subject);
extern void writes_add(Writes *writes, Change change, const Place *place,
					   const RowValues *row, RangeType *range);
extern int64 writes_make(Writes *writes);

/* sweep.c */

typedef enum SweepMode
{
	SWEEP_PORTION, /* as SQL:2011 has it: fill no gap, and join nothing */
	SWEEP_MERGE
} SweepMode;

extern int64 sweep_rows(const Subject *subject, Rows *rows, SweepMode mode);

#endif
