/*
 * coverage.h
 *	  Coverage: the times for which a history is complete, and what else it
 *	  lacks.
 *
 * Beside each history stands its coverage table, a list of facts about it.  The
 * chief one, its state, claims that it is complete for some times.  That is
 * believed only as far as it can be proved, and a question about any other time
 * is an error.  Each file uses only those above it:
 *
 *   times.c        sets of instants
 *   facts.c        reading and writing the coverage table's rows
 *   cache.c        a session's cache of proofs
 *   state.c        reading and changing the state
 *   unknown.c      facts about rows and columns whose past is unknown
 *   fingerprint.c  noticing DDL that we missed
 *   nonempty.c     noticing that versions are missing
 *   proof.c        how much of a state is to be believed
 *   current.c      that verdict, from the cache if possible
 *   validate.c     storing it, before the history is written
 *   complete.c     refusing questions about other times
 */
#ifndef MVBT_VERSIONING_COVERAGE_H
#define MVBT_VERSIONING_COVERAGE_H

#include "versioning/xact/xact.h"

/* times.c */

typedef MultirangeType Times;

extern TimestampTz bound_instant(const RangeBound *bound);
extern Times *no_times(void);
extern Times *times_between(TimestampTz from, TimestampTz to);
extern Times *times_union(const Times *left, const Times *right);
extern Times *times_minus(const Times *left, const Times *right);
extern Times *times_intersect(const Times *left, const Times *right);
extern void times_range(const Times *times, int number, TimestampTz *first,
						TimestampTz *last);
extern bool times_include(const Times *times, TimestampTz first,
						  TimestampTz last);
extern TimestampTz times_start(const Times *times);
extern TimestampTz times_end(const Times *times);
extern Times *times_copy(const Times *times, MemoryContext context);

/* state.c */

/*
 * Where a history's state comes from, which decides what must be proved.  We
 * seal a state when we write it; see seal_for().
 */
typedef enum Origin
{
	ORIGIN_NONE,		/* it has none */
	ORIGIN_SEALED,		/* we wrote it, in this cluster */
	ORIGIN_PG_UPGRADED, /* we wrote it, and pg_upgrade carried it over */
	ORIGIN_LOADED		/* a dump brought it, perhaps without the versions */
} Origin;

/* A history's state, either as it is stored or as far as it is proved */
typedef struct Coverage
{
	Oid history;
	Oid table; /* whose history it is or was; InvalidOid if unknown */
	Origin origin;
	Times *complete;
	bool backfilling; /* the table's old rows are still being copied */
	TimestampTz backfill_since; /* the sys_from that they get */
	bool has_begun;				/* versioning was enabled, by a commit */
	TimestampTz began;			/* its stamp; -infinity if unknown or pruned */
	int64 fingerprint;			/* that the table should have */

	/* Only a proof sets these. */
	bool is_capturing; /* capture_is_intact() */
	bool is_refuted;   /* the stored state claims more than this */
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
extern void refuse_while_backfilling(const Versioned *versioned,
									 const char *action);
extern void record_rows_at_commit(PendingOpKind kind,
								  const Versioned *versioned, Oid relid,
								  Node *bounds);

/* unknown.c */

extern void note_new_column(const Versioned *versioned, const char *name,
							TimestampTz since);
extern bool has_whole_past(Oid history, const char *name);
extern void note_filled_column(const Versioned *versioned, const char *name);
extern void note_late_columns(const Versioned *versioned);
extern void note_lost_values(const Versioned *versioned, const char *name,
							 Times *times);
extern void rename_column_facts(Oid history, const char *from, const char *to);
extern List *columns_without_past(const Versioned *versioned, TimestampTz at);
extern List *columns_with_losses(const Versioned *versioned, TimestampTz at);
extern void note_omitted_columns(const Versioned *versioned);
extern bool has_omitted_facts(Oid history);
extern bool recall_omitted_columns(Oid history, List **names);
extern void note_erasure(const Versioned *versioned, const char *erased);
extern bool commit_is_partly_erased(const Versioned *versioned,
									TimestampTz stamp);
extern void note_erased_row(const Versioned *versioned, Datum key);
extern void note_erased_values(const Versioned *versioned, Datum values);
extern bool forget_erased_row(const Versioned *versioned, Datum key);
extern void forget_erased_keys(Oid history);
extern char *past_is_erased(const Versioned *versioned, const char *alias,
							TimestampTz at);
extern void date_facts(Oid history, TimestampTz stamp);

/* fingerprint.c */

typedef struct Fingerprint
{
	int64 sum;
	bool is_intact; /* the key is unique, and every write fires a trigger */
	List *members;	/* the table and its partitions */
} Fingerprint;

extern Fingerprint table_fingerprint(Oid table);
extern bool capture_is_intact(Oid table);
extern int64 pending_fingerprint_change(Oid table);
extern void note_new_settings(const Versioned *versioned, int64 old_sum);
extern bool note_fingerprint_change(const Versioned *versioned,
									CommandId since);

/* nonempty.c */

extern void note_nonempty(Oid history, Oid relid);
extern void renew_nonempty_facts(Oid history);

/* proof.c */

extern Coverage coverage_prove(Oid history);
extern void coverage_refute(const Versioned *versioned);

/* current.c */

extern Coverage latest_coverage(Oid history);
extern Coverage visible_coverage(Oid history);

/* validate.c */

extern void coverage_seal(const Versioned *versioned, Coverage *coverage);
extern void coverage_try_seal(const Versioned *versioned);
extern Coverage coverage_validate(const Versioned *versioned);
extern bool coverage_for_commit(const Versioned *versioned, Coverage *coverage);

/* complete.c */

extern void coverage_require(Oid table, Oid history, TimestampTz first,
							 TimestampTz last);

#endif
