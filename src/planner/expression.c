/*
 * expression.c
 *	  Small tools for the planner's expressions.
 */
#include "postgres.h"

#include "nodes/nodeFuncs.h"
#include "nodes/pathnodes.h"

#include "planner/expression.h"

/* An expression without the casts around it that change no bits. */
Expr *
strip_relabel(Expr *expression)
{
	while (IsA(expression, RelabelType))
		expression = castNode(RelabelType, expression)->arg;
	return expression;
}

/* The function of a call, or InvalidOid for anything else. */
Oid
function_of(const Expr *expression)
{
	return IsA(expression, FuncExpr) ? ((const FuncExpr *) expression)->funcid
									 : InvalidOid;
}

/* An argument of a call, counted from 0. */
Expr *
argument_of(const Expr *call, int position)
{
	return list_nth(((const FuncExpr *) call)->args, position);
}

/* "expression IS NULL" or "IS NOT NULL".  The expression is not copied. */
Expr *
make_null_test(Expr *expression, NullTestType type)
{
	NullTest *test = makeNode(NullTest);

	test->arg = expression;
	test->nulltesttype = type;
	test->location = -1;
	return (Expr *) test;
}

static bool
is_same_column(const Node *left, const Node *right)
{
	if (IsA(left, Var) && IsA(right, Var))
		return ((const Var *) left)->varno == ((const Var *) right)->varno &&
			   ((const Var *) left)->varattno ==
				   ((const Var *) right)->varattno;
	return IsA(left, PlaceHolderVar) && IsA(right, PlaceHolderVar) &&
		   ((const PlaceHolderVar *) left)->phid ==
			   ((const PlaceHolderVar *) right)->phid;
}

/* Spells each column of an expression as the first like it in a list. */
Node *
spell_columns_as(Node *node, void *columns)
{
	ListCell *cell;

	if (node == NULL)
		return NULL;
	foreach(cell, (List *) columns)
		if (is_same_column(node, lfirst(cell)))
			return copyObjectImpl(lfirst(cell));
	return expression_tree_mutator(node, spell_columns_as, columns);
}

/*
 * Whether an expression has a parameter that the executor sets, as it does for
 * a column of an outer query.  It is a walker, and needs no context.
 */
bool
uses_outer_row(Node *node, void *context)
{
	if (node == NULL)
		return false;
	if (IsA(node, Param))
		return ((Param *) node)->paramkind == PARAM_EXEC;
	return expression_tree_walker(node, uses_outer_row, context);
}
