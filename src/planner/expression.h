/*
 * expression.h
 *	  Small tools for the planner's expressions.
 */
#ifndef MVBT_PLANNER_EXPRESSION_H
#define MVBT_PLANNER_EXPRESSION_H

#include "nodes/primnodes.h"

extern Expr *strip_relabel(Expr *expression);
extern Oid function_of(const Expr *expression);
extern Expr *argument_of(const Expr *call, int position);
extern Expr *make_null_test(Expr *expression, NullTestType type);
extern Node *spell_columns_as(Node *node, void *columns);
extern bool uses_outer_row(Node *node, void *context);

#endif /* MVBT_PLANNER_EXPRESSION_H */
