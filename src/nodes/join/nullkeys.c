/*
 * nullkeys.c
 *	  Index scans for a lookup whose keys use IS NOT DISTINCT FROM.
 *
 * No index takes that as a condition.  But once the outer row is known, it is
 * either "key = value" or "key IS NULL", and an index takes both.  So we plan a
 * scan for each case, and the node picks one for each run.
 */
#include "postgres.h"

#include "nodes/nodeFuncs.h"
#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"
#include "optimizer/paths.h"
#include "optimizer/restrictinfo.h"
#include "parser/parsetree.h"
#include "utils/lsyscache.h"

#include "core/compat.h"
#include "nodes/join/conditions.h"

/* Each such key doubles the scans. */
#define MAX_NULLABLE_KEYS 3

static RestrictInfo *
restriction_for(const RelOptInfo *rel, const Expr *clause)
{
	ListCell *cell;

	foreach(cell, rel->baserestrictinfo)
		if (lfirst_node(RestrictInfo, cell)->clause == clause)
			return lfirst(cell);
	elog(ERROR, "a key of a lookup is not among its table's conditions");
}

/* What a key's clause says if the outer row's value is null, or is not */
static Derived *
derive_case(const Derivation *derivation, const JoinConditions *conditions,
			int key, bool is_null)
{
	Expr *clause = list_nth(conditions->key_clauses, key);
	OpExpr *equality = (OpExpr *) copyObject(get_notclausearg(clause));
	Expr *column = list_nth(conditions->sides[INNER_SIDE].keys, key);
	Derived *derived;

	NodeSetTag(equality, T_OpExpr);
	if (equal(column, lsecond(equality->args)) &&
		OidIsValid(get_commutator(equality->opno)))
		CommuteOpExpr(equality);
	derived =
		derive(derivation, restriction_for(derivation->index->rel, clause),
			   (Expr *) equality);
	if (is_null)
		derived->clause->clause = make_null_test(column, IS_NULL);
	return derived;
}

static bool
has_one_value(const IndexPath *scan, int column)
{
	ListCell *cell;

	foreach(cell, scan->indexclauses)
	{
		const IndexClause *used = lfirst(cell);
		const Expr *clause =
			linitial_node(RestrictInfo, used->indexquals)->clause;

		if (used->indexcol == column &&
			(IsA(clause, NullTest)
				 ? ((const NullTest *) clause)->nulltesttype == IS_NULL
				 : is_opclause(clause) &&
					   get_op_opfamily_strategy(
						   ((const OpExpr *) clause)->opno,
						   scan->indexinfo->opfamily[column]) ==
						   BTEqualStrategyNumber))
			return true;
	}
	return false;
}

/*
 * Gives a scan the order of time, if all columns before that have one value.
 * The planner can't see so for a derived clause, or for IS NULL.
 */
static bool
put_in_order(IndexPath *scan, Expr *time, PathKey *order)
{
	IndexOptInfo *index = scan->indexinfo;
	int column = 0;

	while (column < index->nkeycolumns && has_one_value(scan, column))
		column++;
	if (column == 0 || column == index->nkeycolumns ||
		!match_index_to_operand((Node *) time, column, index) ||
		index->sortopfamily[column] != order->pk_opfamily)
		return false;
	scan->path.pathkeys = list_make1(order);
	scan->indexscandir =
		compat_pathkey_descends(order) == index->reverse_sort[column]
			? ForwardScanDirection
			: BackwardScanDirection;
	return true;
}

static List *
scans_of_index(PlannerInfo *root, IndexOptInfo *index,
			   const JoinConditions *conditions, PathKey *order, List *keys)
{
	List *scans = NIL;
	ListCell *cell;

	for (int nulls = 0; nulls < 1 << list_length(keys); nulls++)
	{
		Derivation derivation = {root, index};
		List *found;

		foreach(cell, keys)
			derivation.restrictions =
				lappend(derivation.restrictions,
						derive_case(&derivation, conditions, lfirst_int(cell),
									nulls >> foreach_current_index(cell) & 1));
		found = plain_index_paths(&derivation);
		if (found == NIL ||
			!put_in_order(linitial(found),
						  conditions->sides[INNER_SIDE].start.expression,
						  order))
			return NIL;
		scans = lappend(scans, linitial(found));
	}
	return scans;
}

/*
 * Ordered scans of the table's best index, one for each choice of the keys that
 * are null.  Bit n of a scan's place in the list stands for the nth key that
 * may be.  Returns NIL if there is no such key, or no such index.
 */
List *
scans_for_null_keys(PlannerInfo *root, RelOptInfo *rel,
					const JoinConditions *conditions, PathKey *order)
{
	List *keys = NIL;
	List *best = NIL;
	ListCell *cell;

	foreach(cell, conditions->nulls_are_equal)
		if (lfirst_int(cell))
			keys = lappend_int(keys, foreach_current_index(cell));
	if (keys == NIL || list_length(keys) > MAX_NULLABLE_KEYS)
		return NIL;
	foreach(cell, rel->indexlist)
	{
		IndexOptInfo *index = lfirst(cell);
		List *scans;

		if (index->sortopfamily == NULL || !index->amhasgetbitmap ||
			!may_scan_index(index, planner_rt_fetch(rel->relid, root)))
			continue;
		scans = scans_of_index(root, index, conditions, order, keys);
		if (scans != NIL &&
			(best == NIL || ((Path *) linitial(scans))->total_cost <
								((Path *) linitial(best))->total_cost))
			best = scans;
	}
	return best;
}
