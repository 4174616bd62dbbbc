/*
 * sets.c
 *	  Planning GROUPING SETS, ROLLUP and CUBE.
 *
 * The node adds each answer to one group for each set.  The set's number is one
 * more key of those groups, the last.  A key that a set lacks must come out
 * null, so each key has a column of the scan tuple, in which the results find
 * it.  Its expression can't be left to the planner then, which would put that
 * column in its place.  So we resolve it ourselves.
 */
#include "postgres.h"

#include "catalog/pg_operator.h"
#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "optimizer/tlist.h"
#include "rewrite/rewriteManip.h"

#include "nodes/aggregate/planning.h"

/* A set is a bit for each key. */
#define MAX_KEYS 31

static Node *
resolve(Node *node, void *inputs)
{
	ListCell *cell;

	if (node == NULL)
		return NULL;
	foreach(cell, (List *) inputs)
		if (equal(node, lfirst(cell)))
			return (Node *) makeVar(
				INDEX_VAR, (AttrNumber) (foreach_current_index(cell) + 1),
				exprType(node), exprTypmod(node), exprCollation(node), 0);
	return expression_tree_mutator(node, resolve, inputs);
}

static bool
contains_one_of(Node *node, void *expressions)
{
	return node != NULL &&
		   (list_member(expressions, node) ||
			expression_tree_walker(node, contains_one_of, expressions));
}

/* Turns a list of sort group references into places among the keys. */
static List *
places_of(const Match *match, List *references)
{
	List *places = NIL;
	ListCell *cell;
	ListCell *key;

	foreach(cell, references)
		foreach(key, match->group_clauses)
			if (lfirst_node(SortGroupClause, key)->tleSortGroupRef ==
				(Index) lfirst_int(cell))
				places = lappend_int(places, foreach_current_index(key));
	return places;
}

static List *
make_sets(const Match *match)
{
	List *sets = NIL;
	ListCell *cell;
	ListCell *place;

	foreach(cell, match->root->parse->groupingSets)
	{
		List *places = places_of(match, lfirst(cell));
		int set = 0;

		foreach(place, places)
			set |= 1 << lfirst_int(place);
		sets = lappend_int(sets, set);
	}
	return sets;
}

static void
add_set_number(Match *match)
{
	SortGroupClause *clause = makeNode(SortGroupClause);
	List **keys = &match->expressions[EXPRESSIONS_GROUPING];

	clause->eqop = Int4EqualOperator;
	clause->sortop = Int4LessOperator;
	match->group_clauses = lappend(list_copy(match->group_clauses), clause);
	*keys = lappend(*keys, makeConst(INT4OID, -1, InvalidOid, sizeof(int32), 0,
									 false, true));
}

/*
 * Completes a match for a query with grouping sets.  "keys" is its grouping as
 * the results spell it.  Returns false if the node can't do them.
 */
bool
match_sets(Match *match, List *keys)
{
	List **expressions = match->expressions;
	List *definitions = (List *) resolve(
		(Node *) expressions[EXPRESSIONS_GROUPING], match->inputs);
	List *plain = NIL;
	List *computed = NIL;
	List *calls = NIL;
	ListCell *cell;

	foreach(cell, keys)
		if (IsA(lfirst(cell), Var))
			plain = list_append_unique(plain, lfirst(cell));
		else if (contain_var_clause(lfirst(cell)))
			computed = list_append_unique(computed, lfirst(cell));
	if (list_length(keys) > MAX_KEYS ||
		list_length(plain) + list_length(computed) < list_length(keys) ||
		uses_outer_row((Node *) keys, NULL))
		return false;

	match->inputs = (List *) spell_columns_as((Node *) match->inputs, plain);
	computed = list_difference(computed, match->inputs);
	match->inputs = list_concat(match->inputs, computed);
	for (int i = 0; i < NEXPRESSION_LISTS; i++)
	{
		expressions[i] =
			(List *) spell_columns_as((Node *) expressions[i], plain);
		if (i < EXPRESSIONS_GROUPING &&
			contains_one_of((Node *) expressions[i], computed))
			return false;
	}
	expressions[EXPRESSIONS_GROUPING] = list_copy(keys);

	foreach(cell, match->grouping_calls)
		calls = lappend(
			calls, places_of(match, lfirst_node(GroupingFunc, cell)->refs));
	fix_opfuncids((Node *) definitions);
	match->sets = list_make3(make_sets(match), definitions, calls);
	add_set_number(match);
	return true;
}
