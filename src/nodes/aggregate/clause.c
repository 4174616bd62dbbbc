/*
 * clause.c
 *	  Matching a query's conditions to an sbtree index.
 *
 * A condition on time should become keys.  Any other must be decided by an
 * answer's group or bound; if it can be a key as well, fewer groups are looked
 * at.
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
match_columns(Match *match, Expr *clause, int first, int end)
{
	for (int column = first; column < end; column++)
		if (match_column(match, (Node *) clause, column))
			return column;
	return -1;
}

/*
 * The one place where a condition on time is recognized, in any spelling.  Our
 * tests can't leak, so it may be a key under row security too.
 */
static bool
match_time(Match *match, Expr *clause)
{
	const SbIndex *sb = match->sb;
	Spelling spelling;
	ListCell *cell;

	if (contain_subplans((Node *) clause))
		return false;
	if (!spell_time_condition(match->root, match->index, &sb->time, clause,
							  &spelling))
		return match_columns(match, plain_time_condition(clause),
							 sb->time.first, sb->first_value) >= 0;
	foreach(cell, spelling.tests)
		add_key(match, sb->time.first, 0, PERIOD_TEST_STRATEGY, BYTEAOID,
				lfirst(cell));
	match->is_lossy |= !spelling.exact;
	return true;
}

static bool
add_condition(Match *match, AggregateExpressions kind, Node *clause)
{
	match->expressions[kind] = lappend(match->expressions[kind], clause);
	if (kind == EXPRESSIONS_TIME || kind == EXPRESSIONS_QUALS)
		add_condition(match, EXPRESSIONS_RECHECK, clause);
	return true;
}

/*
 * Under row security a condition on a group may be a key only if it can't leak,
 * since keys see groups before the policy has.
 */
static bool
match_condition(Match *match, RestrictInfo *condition)
{
	RelOptInfo *table = match->index->rel;
	Node *clause = above_join(match, (Node *) condition->clause);
	bool names_table = bms_overlap(condition->clause_relids, table->relids);
	bool is_on_join = !list_member_ptr(table->baserestrictinfo, condition);

	if (is_on_join && match->left && condition->is_pushed_down)
		return is_computable(match, clause, true) &&
			   add_condition(match,
							 names_table || match->asks_once
								 ? EXPRESSIONS_AFTER
								 : EXPRESSIONS_OUTER,
							 clause);
	if (is_on_join && match->asks_once)
	{
		/* A time that comes from the outer row makes a question of its own. */
		Match trial = *match;

		trial.by_bound = BY_NO_BOUND;
		return is_computable(&trial, clause, false) &&
			   trial.by_bound == BY_NO_BOUND &&
			   is_computable(match, clause, false) &&
			   add_condition(match, EXPRESSIONS_JOIN, clause);
	}
	if (!names_table && is_computable(match, clause, false))
		return add_condition(match, EXPRESSIONS_FIRST, clause);
	if (!contain_volatile_functions(clause) &&
		match_time(match, condition->clause))
	{
		match->time_conditions = lappend(match->time_conditions, condition);
		return add_condition(match, EXPRESSIONS_TIME, clause);
	}
	if (!is_computable(match, clause, false))
		return false;
	if (restriction_is_securely_promotable(condition, table) &&
		!contain_subplans(clause) &&
		match_columns(match, condition->clause, 0, match->sb->time.first) == 0)
		match->leading_keys = lappend(match->leading_keys, condition);
	return add_condition(match, EXPRESSIONS_QUALS, clause);
}

static int
compare_security(const ListCell *a, const ListCell *b)
{
	const RestrictInfo *x = lfirst(a);
	const RestrictInfo *y = lfirst(b);

	return (int) x->security_level - (int) y->security_level;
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
		if (!match_condition(match, lfirst(cell)))
		{
			match->obstacle = (Node *) lfirst_node(RestrictInfo, cell)->clause;
			return false;
		}
	return true;
}

/* A box that holds all periods that meet some clauses with no parameters. */
PeriodBox
box_of_constraint(const Match *match, List *clauses)
{
	Match own = {match->root, match->index, match->sb};
	PeriodSearch search;
	ListCell *fields;
	ListCell *cell;

	foreach(cell, clauses)
		match_columns(&own, lfirst(cell), own.sb->time.first,
					  own.sb->first_value);
	period_search_begin(&search, &own.sb->time);
	forboth(fields, own.keys, cell, own.expressions[EXPRESSIONS_ARGUMENTS])
	{
		const Const *value = lfirst(cell);
		ScanKeyData key;

		if (value == NULL || !IsA(value, Const))
			continue;
		key_from_fields(&key, lfirst(fields), value->constvalue,
						value->constisnull);
		period_search_add(&search, &key);
	}
	return search.box;
}
