/*
 * sublinks.c
 *	  Turning a policy's IN or = ANY over a parent table into EXISTS.
 *
 * IN would read all of the parent's rows anew for each time, and each version
 * may have a time of its own.  EXISTS can fetch the one row by its key.
 */
#include "postgres.h"

#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "parser/parse_relation.h"
#include "rewrite/rewriteManip.h"
#include "utils/lsyscache.h"

#include "versioning/rewrite/internal.h"

/* Turns what stands for the outputs of a tested subquery into columns. */
static Node *
outputs_as_columns(Node *node, void *context)
{
	Param *output = (Param *) node;

	if (node == NULL || IsA(node, SubLink))
		return node;
	if (IsA(node, Param) && output->paramkind == PARAM_SUBLINK)
		return (Node *) makeVar(1, (AttrNumber) output->paramid,
								output->paramtype, output->paramtypmod,
								output->paramcollid, 0);
	return expression_tree_mutator(node, outputs_as_columns, context);
}

/* "x = ANY (ARRAY(query))" as "x IN (query)"; anything else as it is. */
static Node *
array_as_in(Node *condition)
{
	ScalarArrayOpExpr *any = (ScalarArrayOpExpr *) condition;
	SubLink *link;
	Node *element;
	Param *output;

	if (!IsA(condition, ScalarArrayOpExpr) || !any->useOr ||
		!IsA(lsecond(any->args), SubLink))
		return condition;
	link = lsecond(any->args);
	element = (Node *) linitial_node(TargetEntry,
									 ((Query *) link->subselect)->targetList)
				  ->expr;
	if (link->subLinkType != ARRAY_SUBLINK || type_is_array(exprType(element)))
		return condition;

	output = makeNode(Param);
	output->paramkind = PARAM_SUBLINK;
	output->paramid = 1;
	output->paramtype = exprType(element);
	output->paramtypmod = exprTypmod(element);
	output->paramcollid = exprCollation(element);
	link->subLinkType = ANY_SUBLINK;
	link->testexpr =
		(Node *) make_opclause(any->opno, BOOLOID, false, linitial(any->args),
							   (Expr *) output, InvalidOid, any->inputcollid);
	return (Node *) link;
}

/*
 * Returns "x IN (query)" or "x = ANY (ARRAY(query))" as "EXISTS (SELECT FROM
 * (query) q WHERE x = q.output)", reusing its nodes; any other condition as it
 * is.  The result is false where the original is null, so it must not stand
 * under a NOT.
 */
Node *
in_as_exists(Node *condition)
{
	SubLink *link = (SubLink *) array_as_in(condition);
	Query *exists = makeNode(Query);
	RangeTblRef *reference = makeNode(RangeTblRef);

	if (!IsA(link, SubLink) || link->subLinkType != ANY_SUBLINK)
		return condition;
	IncrementVarSublevelsUp(link->subselect, 1, 1);
	IncrementVarSublevelsUp(link->testexpr, 1, 0);
	reference->rtindex = 1;
	exists->commandType = CMD_SELECT;
	exists->rtable =
		list_make1(addRangeTableEntryForSubquery(
					   make_parsestate(NULL), (Query *) link->subselect,
					   makeAlias("parents", NIL), false, true)
					   ->p_rte);
	exists->jointree = makeFromExpr(list_make1(reference),
									outputs_as_columns(link->testexpr, NULL));
	exists->hasSubLinks = checkExprHasSubLink(link->testexpr);

	link->subLinkType = EXISTS_SUBLINK;
	link->testexpr = NULL;
	link->operName = NIL;
	link->subselect = (Node *) exists;
	return (Node *) link;
}
