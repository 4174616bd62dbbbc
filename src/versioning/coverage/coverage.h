/*
 * coverage.h
 *	  What a history knows, and what it does not.
 *
 * Beside each history stands its coverage table, a list of facts about it
 * (facts.c).  The chief one, its state, names the times for which it is
 * complete (state.c).  That is believed only as far as it can be proved
 * (proof.c, shape.c), and questions about other times are errors (complete.c).
 * Other facts say which rows and columns have no past (unknown.c).
 */
#ifndef MVBT_VERSIONING_COVERAGE_H
#define MVBT_VERSIONING_COVERAGE_H

#include "versioning/xact/xact.h"

/* times.c: sets of instants.  Ranges are half-open; infinity is no bound. */

typedef MultirangeType Times;

extern TimestampTz bound_instant(const RangeBound *bound);
extern Times *times_between(TimestampTz from, TimestampTz to);
extern Times *no_times(void);
extern Times *times_copy(const Times *times, MemoryContext context);
extern Times *times_union(const Times *left, const Times *right);
extern Times *times_minus(const Times *left, const Times *right);
extern Times *times_intersect(const Times *left, const Times *right);
extern void times_range(const Times *times, int number, TimestampTz *first,
						TimestampTz *last);
extern bool times_include(const Times *times, TimestampTz first,
						  TimestampTz last);
extern TimestampTz times_start(const Times *times);
extern TimestampTz times_end(const Times *times);

/* state.c: the times for which a history is complete */

/* Where a history's state comes from, which decides what must be proved. */
typedef enum Origin
{
	ORIGIN_NONE,		/* it has none */
	ORIGIN_SEALED,		/* we wrote it, in this cluster */
	ORIGIN_PG_UPGRADED, /* we wrote it, and pg_upgrade carried it over */
	ORIGIN_LOADED		/* a dump brought it, perhaps without the versions */
} Origin;

typedef struct Coverage
{
	Oid history;
	Oid table; /* whose history it is or was; InvalidOid if unknown */
	Origin origin;
	Times *complete;
	bool backfilling;
	TimestampTz backfill_since;
	bool has_begun;
	TimestampTz began; /* the first stamp; -infinity if unknown or pruned */
	int64 fingerprint; /* of the table, as shape.c sums it up */
	bool is_capturing; /* the triggers are in order */
	bool is_refuted;   /* the state claims more than this */
	bool is_validated; /* a writer has nothing to store first */
	bool needs_sync;   /* the next commit should record the whole table */
} Coverage;

extern Coverage stored_coverage(Oid history);
extern Coverage coverage_for_update(Oid history);
extern void coverage_store(const Coverage *coverage);
extern bool coverage_reaches_present(const Coverage *coverage);
extern void coverage_add(Oid history, const Times *times);
extern void coverage_prune(Oid history, TimestampTz before);
extern void coverage_finish_backfill(Oid history);
extern Oid history_file(Oid history);
extern void note_rewrite(Oid history, Oid old_file);
extern void coverage_forget(Oid history);
extern void coverage_forget_own_state(Oid history);
extern void coverage_forget_table(Oid history, Oid table);
extern void record_rows_at_commit(PendingOpKind kind,
								  const Versioned *versioned, Oid relid,
								  Node *bounds);
extern void refuse_while_backfilling(const Versioned *versioned,
									 const char *action);

/* shape.c: noticing DDL that went by without our event triggers */

typedef struct Fingerprint
{
	int64 sum;
	bool is_intact; /* the key is unique, and every write fires a trigger */
	List *members;	/* the table and its partitions */
} Fingerprint;

extern Fingerprint table_fingerprint(Oid table);
extern int64 pending_fingerprint_change(Oid table);
extern bool note_fingerprint_change(const Versioned *versioned,
									CommandId since);
extern bool capture_is_intact(Oid table);

/* proof.c: how much of a state is to be believed */

extern Coverage coverage_prove(Oid history);
extern void coverage_seal(const Versioned *versioned, Coverage *coverage);
extern bool coverage_for_commit(const Versioned *versioned, Coverage *coverage);
extern Coverage coverage_validate(const Versioned *versioned);
extern void coverage_refute(const Versioned *versioned);
extern void coverage_try_seal(const Versioned *versioned);
extern void note_nonempty(Oid history, Oid relid);
extern void renew_nonempty_facts(Oid history);

/* cache.c: remembering the proof */

extern Coverage latest_coverage(Oid history);
extern Coverage visible_coverage(Oid history);

/* complete.c: refusing questions about other times */

extern void coverage_require(Oid table, Oid history, TimestampTz first,
							 TimestampTz last);

/* unknown.c: rows and columns that have no past */

extern void note_new_column(const Versioned *versioned, const char *name,
							TimestampTz since);
extern void note_late_columns(const Versioned *versioned);
extern void note_lost_values(const Versioned *versioned, const char *name,
							 Times *times);
extern void rename_column_facts(Oid history, const char *from, const char *to);
extern void note_omitted_columns(const Versioned *versioned);
extern bool has_omitted_facts(Oid history);
extern bool recall_omitted_columns(Oid history, List **names);
extern void note_erasure(const Versioned *versioned, const char *erased);
extern void note_erased_row(const Versioned *versioned, Datum key);
extern bool forget_erased_row(const Versioned *versioned, Datum key);
extern void forget_erased_keys(Oid history);
extern void date_facts(Oid history, TimestampTz stamp);

extern List *columns_without_past(const Versioned *versioned, TimestampTz at);
extern List *columns_with_losses(const Versioned *versioned, TimestampTz at);
extern char *past_is_erased(const Versioned *versioned, const char *alias,
							TimestampTz at);
extern bool commit_is_partly_erased(const Versioned *versioned,
									TimestampTz stamp);

#endif
