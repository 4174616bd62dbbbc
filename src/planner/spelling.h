/*
 * spelling.h
 *	  Conditions on time that are not "column operator value".
 *
 * One condition can be written in many ways, its spellings: with "OR valid_to
 * IS NULL", COALESCE, OVERLAPS, lower() and upper(), or a range made on the
 * spot.  Each is turned into tests: calls of the functions in periodtest.c,
 * which yield a PeriodTest at run time.  Give their values to period_search_add
 * in scan keys with PERIOD_TEST_STRATEGY, on the first time column.
 */
#ifndef MVBT_PLANNER_SPELLING_H
#define MVBT_PLANNER_SPELLING_H

#include "core/search/search.h"
#include "planner/derive.h"

/* What one clause comes to */
typedef struct Spelling
{
	List *tests; /* expressions without columns of the index's table */

	/*
	 * Do all tests together accept just the rows that the clause does?  They
	 * never accept fewer.  Even so, mind the search's recheck flag.
	 */
	bool exact;

	/* There is one test, exact, and it never sets that flag. */
	bool suffices;

	/* The clause is plain leakproof comparisons of the columns. */
	bool leakproof;
} Spelling;

extern bool spell_time_condition(PlannerInfo *root, IndexOptInfo *index,
								 const TimeColumns *time, Expr *clause,
								 Spelling *spelling);
extern bool is_period_bound(IndexOptInfo *index, const TimeColumns *time,
							Expr *expression, bool *is_end);

#endif /* MVBT_PLANNER_SPELLING_H */
