/*
 * derive.c
 *	  Clauses that an mvbt index can take, from those that it can't.
 *
 * A derived clause is only ever an index condition.  Unless it suffices, its
 * original stays in the plan as a filter, so it need only be implied by that.
 */
#include "postgres.h"

#include "catalog/pg_operator.h"
#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "optimizer/paths.h"
#include "utils/lsyscache.h"

#include "core/compat.h"
#include "planner/periodpaths.h"

static Expr *
column_of(const PeriodIndex *index, int column)
{
	return copyObject(
		list_nth_node(TargetEntry, index->info->indextlist, column)->expr);
}

static Expr *
make_operation(Oid operator, Expr * left, Expr *right, Oid collation)
{
	Expr *clause = make_opclause(operator, BOOLOID, false, left, right,
								 InvalidOid, collation);

	set_opfuncid((OpExpr *) clause);
	return clause;
}

/* "time column OPERATOR argument", with one of our private operators */
Expr *
make_marker(const PeriodIndex *index, PrivateObject operator, Expr * argument)
{
	return make_operation(private_object(operator),
						  column_of(index, index->time.first), argument,
						  InvalidOid);
}

/*
 * The new clause may be used wherever its original may, and is as promotable
 * under row security.  It selects nothing that the original hasn't already.
 */
static Derived *
derive(const PeriodIndex *index, RestrictInfo *original, Expr *clause,
	   const Spelling *spelling)
{
	Derived *derived = palloc(sizeof(Derived));
	RestrictInfo *info = palloc(sizeof(RestrictInfo));

	*info = *original;
	info->clause = clause;
	info->leakproof |= spelling->leakproof;
	info->can_join = false;
	info->left_relids = bms_copy(index->info->rel->relids);
	info->right_relids = pull_varnos(index->root, get_rightop(clause));
	info->orclause = NULL;
	info->parent_ec = info->left_ec = info->right_ec = NULL;
	info->left_em = info->right_em = NULL;
	info->mergeopfamilies = info->scansel_cache = NIL;
	info->hashjoinoperator = InvalidOid;
	info->eval_cost.startup = info->norm_selec = info->outer_selec = -1;
	*derived = (Derived){original, info, spelling->suffices};
	return derived;
}

/*
 * "flag" and "NOT flag", which PostgreSQL 15 matches only to built-in indexes
 */
static Expr *
compare_boolean(const PeriodIndex *index, Expr *clause)
{
	bool negated = is_notclause(clause);
	Expr *flag = negated ? get_notclausearg(clause) : clause;

	for (int column = 0; column < index->time.first; column++)
		if (COMPAT_NEEDS_BOOLEAN_CLAUSES &&
			match_index_to_operand((Node *) flag, column, index->info))
			return make_operation(BooleanEqualOperator, flag,
								  (Expr *) makeBoolConst(!negated, false),
								  InvalidOid);
	return NULL;
}

/* "(a, b) > (x, y)" implies "a >= x", which is enough for paging. */
static Expr *
compare_first_of_row(const PeriodIndex *index, RowCompareExpr *row)
{
	Oid operator= linitial_oid(row->opnos);
	Expr *left = linitial(row->largs);
	Expr *right = linitial(row->rargs);

	for (int column = 0; column < index->info->nkeycolumns; column++)
	{
		Oid family = index->info->opfamily[column];
		bool on_left =
			match_index_to_operand((Node *) left, column, index->info);
		int strategy;
		Oid types[2];

		if (!(on_left ||
			  match_index_to_operand((Node *) right, column, index->info)) ||
			!op_in_opfamily(operator, family) ||
			!is_index_argument(index->root, index->info,
							   on_left ? right : left))
			continue;
		get_op_opfamily_properties(operator, family, false, &strategy,
								   &types[0], &types[1]);
		operator=
			get_opfamily_member(family, types[!on_left], types[on_left],
								(strategy < BTEqualStrategyNumber) == on_left
									? BTLessEqualStrategyNumber
									: BTGreaterEqualStrategyNumber);
		if (!OidIsValid(operator))
			return NULL;
		return make_operation(operator, on_left ? left : right,
							  on_left ? right : left,
							  linitial_oid(row->inputcollids));
	}
	return NULL;
}

static List *
derive_from(const PeriodIndex *index, List *clauses)
{
	List *derived = NIL;
	ListCell *cell;
	ListCell *test;

	foreach(cell, clauses)
	{
		RestrictInfo *info = lfirst(cell);
		Expr *plain;
		Spelling spelling = {0};

		if (info->pseudoconstant)
			continue;
		plain =
			IsA(info->clause, RowCompareExpr)
				? compare_first_of_row(index, (RowCompareExpr *) info->clause)
				: compare_boolean(index, info->clause);
		if (plain)
			derived = lappend(derived, derive(index, info, plain, &spelling));
		else if (spell_time_condition(index->root, index->info, &index->time,
									  info->clause, &spelling))
			foreach(test, spelling.tests)
				derived = lappend(
					derived, derive(index, info,
									make_marker(index, PERIOD_TEST_OPERATOR,
												lfirst(test)),
									&spelling));
	}
	return derived;
}

typedef struct WantedBound
{
	const PeriodIndex *index;
	bool is_end;
} WantedBound;

static bool
member_is_bound(PlannerInfo *root, RelOptInfo *rel, EquivalenceClass *class,
				EquivalenceMember *member, void *argument)
{
	const WantedBound *wanted = argument;
	bool is_end;

	return is_period_bound(wanted->index->info, &wanted->index->time,
						   member->em_expr, &is_end) &&
		   is_end == wanted->is_end;
}

void
derive_clauses(PeriodIndex *index)
{
	RelOptInfo *rel = index->info->rel;

	index->restrictions = derive_from(index, index->info->indrestrictinfo);
	index->joins = derive_from(index, rel->joininfo);

	/*
	 * "lower(period) = other.time" has been absorbed by an equivalence class.
	 */
	for (int side = 0;
		 side < 2 && rel->has_eclass_joins && !index->time.is_pair; side++)
		index->joins = list_concat(
			index->joins,
			derive_from(index, generate_implied_equalities_for_column(
								   index->root, rel, member_is_bound,
								   &(WantedBound){index, side},
								   rel->lateral_referencers)));
}
