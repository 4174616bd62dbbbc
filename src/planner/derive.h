/*
 * derive.h
 *	  Clauses that one of our indexes can take, from those that it can't.
 *
 * A derived clause is only ever an index condition.  Unless it suffices, its
 * original stays in the plan as a filter, so it need only be implied by that.
 */
#ifndef MVBT_PLANNER_DERIVE_H
#define MVBT_PLANNER_DERIVE_H

#include "nodes/pathnodes.h"

/* A clause of the query, and one for the index that it implies */
typedef struct Derived
{
	RestrictInfo *original;
	RestrictInfo *clause;
	bool suffices; /* the index applies just what the original says */
} Derived;

typedef struct Derivation
{
	PlannerInfo *root;
	IndexOptInfo *index;

	/* Returns the list of Derived that only this kind of index can take. */
	List *(*derive_more)(const struct Derivation *, RestrictInfo *original);
	const void *argument;

	List *restrictions; /* of Derived */
	List *joins;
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
extern void derive_clauses(Derivation *derivation);

/* derivedpaths.c */
extern bool may_scan_index(const IndexOptInfo *index, const RangeTblEntry *rte);
extern void replace_index_paths(const Derivation *derivation);
extern List *plain_index_paths(const Derivation *derivation);
extern void drop_needless_filters(const Derivation *derivation);

#endif /* MVBT_PLANNER_DERIVE_H */
