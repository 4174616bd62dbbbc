/*
 * coverage.h
 *	  What a history knows, and what it does not.
 */
#ifndef MVBT_VERSIONING_COVERAGE_H
#define MVBT_VERSIONING_COVERAGE_H

#include "versioning/commit/commit.h"

/* coverage.c, coverageread.c: the times for which a history is complete */

typedef struct Coverage
{
	Oid history;
	MultirangeType *complete; /* NULL if there is no row */
	bool backfilling;
	TimestampTz backfill_since;
	TimestampTz began; /* the first stamp; -infinity if unknown or pruned */
	bool is_visible;   /* to the active snapshot */
} Coverage;

extern Coverage latest_coverage(Oid history);
extern Coverage visible_coverage(Oid history);
extern void coverage_create(Oid history, bool keep_old);
extern void coverage_apply(const Mark *mark, TimestampTz stamp);
extern void coverage_change(Oid history, char operation, const char *range);
extern void coverage_prune(Oid history, TimestampTz before);
extern void coverage_forget(Oid history);
extern bool coverage_backfilling(Oid history, TimestampTz *since);
extern void coverage_finish_backfill(Oid history);
extern TimestampTz coverage_began(const Versioned *versioned);
extern void refuse_while_backfilling(const Versioned *versioned,
									 const char *action);

/* complete.c: refusing questions about other times */

extern void coverage_require(Oid table, Oid history, TimestampTz first,
							 TimestampTz last);

#endif
