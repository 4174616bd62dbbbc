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

	/* It says how late a period may start, or how early it may end. */
	bool limits_start;
	bool limits_end;
} Spelling;

/* spelling.c */
extern Expr *plain_time_condition(Expr *clause);
extern bool spell_time_condition(PlannerInfo *root, IndexOptInfo *index,
								 const TimeColumns *time, Expr *clause,
								 Spelling *spelling);
extern bool is_period_bound(IndexOptInfo *index, const TimeColumns *time,
							Expr *expression, bool *is_end);

/* periodtest.c */
extern void refuse_test_call(void) __attribute__((noreturn));

/* monotone.c */
extern FuncExpr *as_monotone_call(Expr *expression, int *position);

#endif /* MVBT_PLANNER_SPELLING_H */
