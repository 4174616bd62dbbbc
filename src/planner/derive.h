/*
 * derive.h
 *	  Derived clauses: conditions that one of our indexes can take, made from
 *	  clauses of the query that it can't.
 *
 * A derived clause is only ever an index condition.  Its original stays in the
 * plan as a filter, so the derived one may accept more rows, but never fewer.
 * If it accepts exactly the same, it "suffices", and the filter may be dropped.
 */
#ifndef MVBT_PLANNER_DERIVE_H
#define MVBT_PLANNER_DERIVE_H

#include "nodes/pathnodes.h"

#include "core/row/row.h"
#include "planner/expression.h"

/* A clause of the query, and one for the index that it implies */
typedef struct Derived
{
	RestrictInfo *original;
	RestrictInfo *clause;
	bool suffices; /* the index applies just what the original says */
} Derived;

/* The clauses derived for one index */
typedef struct Derivation
{
	PlannerInfo *root;
	IndexOptInfo *index;

	/* Returns the list of Derived that only this kind of index can take. */
	List *(*derive_more)(const struct Derivation *, RestrictInfo *original);
	const void *argument;	 /* for derive_more */
	const TimeColumns *time; /* of an mvbt; NULL for a kbtree */

	List *restrictions; /* of Derived, from clauses on the table alone */
	List *joins;		/* of Derived, from join clauses */
} Derivation;

/* A row comparison, turned so that the index's columns are on the left */
typedef struct RowComparison
{
	int column; /* of the index, that the first pair is on */
	int strategy;
	List *columns;
	List *values;
	List *operators;
	List *collations;
} RowComparison;

/* derive.c */
extern const char *const strategy_names[];

extern bool is_index_argument(PlannerInfo *root, const IndexOptInfo *index,
							  Expr *expression);
extern Expr *index_column(const IndexOptInfo *index, int column);
extern Const *make_text_constant(const char *string);
extern Expr *make_operation(Oid opno, Expr *left, Expr *right, Oid collation);
extern bool match_row_comparison(const Derivation *derivation, Expr *clause,
								 RowComparison *row);
extern int row_pair_strategy(const Derivation *derivation,
							 const RowComparison *row, int pair);
extern int inclusive_strategy(int strategy);
extern Derived *derive(const Derivation *derivation, RestrictInfo *original,
					   Expr *clause);
extern List *derive_from(const Derivation *derivation, List *clauses);
extern RestrictInfo *as_time_condition(PlannerInfo *root, IndexOptInfo *index,
									   const TimeColumns *time,
									   RestrictInfo *info);
extern void derive_clauses(Derivation *derivation);

/* derivedpaths.c */
extern bool may_scan_index(const IndexOptInfo *index, const RangeTblEntry *rte);
extern void replace_index_paths(const Derivation *derivation);
extern List *plain_index_paths(const Derivation *derivation);
extern void drop_needless_filters(const Derivation *derivation);

#endif /* MVBT_PLANNER_DERIVE_H */
