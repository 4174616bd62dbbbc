/*
 * clause.c
 *	  Matching a query's conditions to an sbtree index.
 *
 * A condition on time must become keys.  Any other must be decided by a group's
 * columns; if it can be a key as well, fewer groups are looked at.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"
#include "optimizer/paths.h"
#include "optimizer/restrictinfo.h"
#include "utils/lsyscache.h"

#include "core/row/row.h"
#include "nodes/aggregate/planning.h"
#include "planner/planner.h"

static void
add_key(Match *match, int column, int flags, int strategy, Oid type,
		Node *argument)
{
	List **arguments = &match->expressions[EXPRESSIONS_ARGUMENTS];

	match->keys =
		lappend(match->keys, list_make4_oid(column, flags, strategy, type));
	*arguments = lappend(*arguments, argument);
}

/* Add "column operator argument" as a key, if the index knows the operator. */
static bool
match_operator(Match *match, int column, int flags, Oid operator, Oid collation,
			   Node *operand, Node *argument)
{
	IndexOptInfo *index = match->index;
	Oid own_collation = index->indexcollations[column];
	int strategy;
	Oid left;
	Oid right;

	if (!OidIsValid(operator) ||
		!match_index_to_operand(operand, column, index) ||
		!op_in_opfamily(operator, index->opfamily[column]) ||
		(OidIsValid(own_collation) && own_collation != collation) ||
		!is_index_argument(match->root, index, (Expr *) argument))
		return false;
	get_op_opfamily_properties(operator, index->opfamily[column], false,
							   &strategy, &left, &right);

	/* The order of ranges says little about time. */
	if (column >= match->sb->time.first && !match->sb->time.is_pair &&
		strategy < RANGE_BEFORE && strategy != BTEqualStrategyNumber)
		return false;
	add_key(match, column, flags, strategy, right, argument);
	return true;
}

static bool
match_column(Match *match, Node *clause, int column)
{
	if (is_opclause(clause) && list_length(((OpExpr *) clause)->args) == 2)
	{
		OpExpr *test = (OpExpr *) clause;

		return match_operator(match, column, 0, test->opno, test->inputcollid,
							  linitial(test->args), lsecond(test->args)) ||
			   match_operator(match, column, 0, get_commutator(test->opno),
							  test->inputcollid, lsecond(test->args),
							  linitial(test->args));
	}
	if (IsA(clause, ScalarArrayOpExpr))
	{
		ScalarArrayOpExpr *test = (ScalarArrayOpExpr *) clause;

		return test->useOr &&
			   match_operator(match, column, SK_SEARCHARRAY, test->opno,
							  test->inputcollid, linitial(test->args),
							  lsecond(test->args));
	}
	if (IsA(clause, NullTest))
	{
		NullTest *test = (NullTest *) clause;

		if (test->argisrow ||
			!match_index_to_operand((Node *) test->arg, column, match->index))
			return false;
		add_key(match, column,
				test->nulltesttype == IS_NULL ? SK_SEARCHNULL
											  : SK_SEARCHNOTNULL,
				InvalidStrategy, InvalidOid, NULL);
		return true;
	}
	return false;
}

/* Returns the first of some columns on which the clause is a key, or -1. */
static int
match_columns(Match *match, const RestrictInfo *condition, int first, int end)
{
	for (int column = first; column < end; column++)
		if (match_column(match, (Node *) condition->clause, column))
			return column;
	return -1;
}

/* The one place where a condition on time is recognized, in any spelling */
static bool
match_time(Match *match, const RestrictInfo *condition, bool is_promotable)
{
	const SbIndex *sb = match->sb;
	Spelling spelling;
	ListCell *cell;

	if (!spell_time_condition(match->root, match->index, &sb->time,
							  condition->clause, &spelling))
		return is_promotable && match_columns(match, condition, sb->time.first,
											  sb->first_value) >= 0;
	if (!is_promotable && !spelling.leakproof)
		return false;
	foreach(cell, spelling.tests)
		add_key(match, sb->time.first, 0, PERIOD_TEST_STRATEGY, BYTEAOID,
				lfirst(cell));
	match->is_lossy |= !spelling.exact;
	return true;
}

/*
 * Under row security a condition may be a key only if it can't leak, since keys
 * see rows before the policy has.
 */
static bool
match_condition(Match *match, RestrictInfo *condition)
{
	Node *clause = above_join(match, (Node *) condition->clause);
	bool may_be_key =
		restriction_is_securely_promotable(condition, match->index->rel);
	AggregateExpressions kind = EXPRESSIONS_QUALS;

	if (contain_volatile_functions(clause) || contain_subplans(clause))
		return false;
	if (!bms_overlap(condition->clause_relids, match->index->rel->relids) &&
		is_computable(match, clause, false))
		kind = EXPRESSIONS_FIRST;
	else if (match_time(match, condition, may_be_key))
	{
		kind = EXPRESSIONS_TIME;
		match->time_conditions = lappend(match->time_conditions, condition);
	}
	else if (!is_computable(match, clause, false))
		return false;
	else if (may_be_key &&
			 match_columns(match, condition, 0, match->sb->time.first) == 0)
		match->leading_keys = lappend(match->leading_keys, condition);
	match->expressions[kind] = lappend(match->expressions[kind], clause);
	return true;
}

static int
compare_security(const ListCell *a, const ListCell *b)
{
	const RestrictInfo *x = lfirst(a);
	const RestrictInfo *y = lfirst(b);

	return (int) x->security_level - (int) y->security_level;
}

/* A condition on the result of a left join would also see its null rows. */
static bool
follows_left_join(const Match *match, RestrictInfo *condition)
{
	return match->left && condition->is_pushed_down &&
		   list_member_ptr(match->index->rel->joininfo, condition);
}

/*
 * Sort the query's conditions into the match's lists of keys and expressions.
 * Returns false if one can't be decided without the table's rows.
 */
bool
match_conditions(Match *match)
{
	List *conditions = list_copy(match->conditions);
	ListCell *cell;

	list_sort(conditions, compare_security);
	foreach(cell, conditions)
		if (follows_left_join(match, lfirst(cell)) ||
			!match_condition(match, lfirst(cell)))
			return false;
	return true;
}
