/*
 * argument.c
 *	  Working out an aggregate's argument from the totals of the index's values.
 *
 * All rows of one answer have the same group and the same outer row, so any
 * expression of those is one "factor" for them.  A sum is linear: that of
 * "price * 2 + fee" is twice the sum of the prices plus the sum of the fees. So
 * an argument becomes "terms", each a value times a factor.  A CASE becomes
 * several "pieces", of which each answer takes one.
 *
 * Only integers and numerics are taken apart, since their arithmetic is exact.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"

#include "nodes/aggregate/planning.h"

typedef struct Terms
{
	Match *match;
	List *columns; /* among the values, or TERM_OF_ROWS */
	List *factors; /* numeric expressions */
	uint32 strict; /* a bit for each value whose null makes the argument null */
	uint32 used;
} Terms;

/* Each exact type holds all values of those before it; 0 for other types. */
static int
exact_rank(Oid type)
{
	static const Oid types[] = {INT2OID, INT4OID, INT8OID, NUMERICOID};

	for (Size i = 0; i < lengthof(types); i++)
		if (types[i] == getBaseType(type))
			return (int) i + 1;
	return 0;
}

static bool
holds_all_of(Oid wide, Oid narrow)
{
	if (wide == FLOAT8OID)
		return narrow == INT2OID || narrow == INT4OID || narrow == FLOAT4OID;
	return exact_rank(narrow) > 0 && exact_rank(narrow) < exact_rank(wide);
}

/* An expression without the casts around it that change no value */
static Expr *
without_widening(Expr *expression)
{
	FuncExpr *cast = (FuncExpr *) strip_relabel(expression);

	if (IsA(cast, FuncExpr) && cast->funcid < FirstGenbkiObjectId &&
		cast->funcformat != COERCE_EXPLICIT_CALL &&
		list_length(cast->args) == 1 &&
		holds_all_of(cast->funcresulttype, exprType(linitial(cast->args))))
		return without_widening(linitial(cast->args));
	return (Expr *) cast;
}

/* '+', '-' or '*' for that operator on exact types, or else 0 */
static char
exact_operator(const Expr *expression)
{
	const OpExpr *operation = (const OpExpr *) expression;
	const char *name;

	if (!is_opclause(expression) || operation->opno >= FirstGenbkiObjectId ||
		exact_rank(exprType(linitial(operation->args))) == 0 ||
		exact_rank(exprType(llast(operation->args))) == 0)
		return 0;
	name = get_opname(operation->opno);
	return (char) (strlen(name) == 1 && strchr("+-*", name[0]) ? name[0] : 0);
}

/* Which of the index's values an expression is, or -1.  a * b is b * a. */
static int
value_of(const Match *match, Expr *expression)
{
	const SbIndex *sb = match->sb;
	char symbol = exact_operator(expression);

	for (int i = 0; i < sb->nvalues; i++)
	{
		Expr *value =
			strip_relabel(list_nth(match->columns, sb->first_value + i));
		List *operands = is_opclause(value) ? ((OpExpr *) value)->args : NIL;

		if (equal(without_widening(expression), without_widening(value)) ||
			((symbol == '*' || symbol == '+') &&
			 exact_operator(value) == symbol &&
			 equal(((OpExpr *) expression)->args,
				   list_make2(llast(operands), linitial(operands)))))
			return i;
	}
	return -1;
}

/* Infinity times a sum is not the sum of the products, if signs differ. */
static bool
is_never_infinite(Expr *expression)
{
	const CaseExpr *choice =
		(CaseExpr *) (expression = without_widening(expression));
	ListCell *cell;

	if (getBaseType(exprType((Node *) expression)) != NUMERICOID ||
		exprTypmod((Node *) expression) >= 0)
		return true;
	if (IsA(expression, Const))
		return ((Const *) expression)->constisnull ||
			   !numeric_is_inf(
				   DatumGetNumeric(((Const *) expression)->constvalue));
	if (!IsA(expression, CaseExpr))
		return false;
	foreach(cell, choice->args)
		if (!is_never_infinite(lfirst_node(CaseWhen, cell)->result))
			return false;
	return is_never_infinite(choice->defresult);
}

static Expr *
numeric_call(Oid function, List *arguments)
{
	return (Expr *) makeFuncExpr(function, NUMERICOID, arguments, InvalidOid,
								 InvalidOid, COERCE_EXPLICIT_CALL);
}

/* A factor times an expression, or NULL if that is no factor. */
static Expr *
times(Match *match, Expr *factor, Expr *expression)
{
	static const Oid casts[] = {InvalidOid, F_NUMERIC_INT2, F_NUMERIC_INT4,
								F_NUMERIC_INT8, InvalidOid};
	int rank = exact_rank(exprType((Node *) expression));

	if (rank == 0 || !is_computable(match, (Node *) expression, true) ||
		!is_never_infinite(expression))
		return NULL;
	if (OidIsValid(casts[rank]))
		expression = numeric_call(casts[rank], list_make1(expression));
	return numeric_call(F_NUMERIC_MUL, list_make2(factor, expression));
}

static bool
add_term(Terms *terms, int column, Expr *factor, bool is_strict)
{
	terms->columns = lappend_int(terms->columns, column);
	terms->factors =
		lappend(terms->factors, eval_const_expressions(NULL, (Node *) factor));
	if (column == TERM_OF_ROWS)
		return true;
	terms->used |= 1U << column;
	terms->strict |= (uint32) is_strict << column;
	return !value_type_is_float(terms->match->sb->value_types[column]);
}

/* The value in "COALESCE(value, 0)", or -1 */
static int
value_or_zero(const Match *match, Expr *expression)
{
	List *choices = IsA(expression, CoalesceExpr)
						? ((CoalesceExpr *) expression)->args
						: NIL;
	const Const *last = list_length(choices) == 2 ? lsecond(choices) : NULL;
	Value zero = {0};

	if (last == NULL || !IsA(last, Const) || exact_rank(last->consttype) == 0)
		return -1;
	value_from_datum(&zero, getBaseType(last->consttype), last->constvalue,
					 last->constisnull);
	if (zero.kind != VALUE_FINITE || exact_sign(&zero.number) != 0 ||
		zero.number.exponent != 0)
		return -1;
	return value_of(match, linitial(choices));
}

/* Adds the terms of "factor * expression". */
static bool
add_terms(Terms *terms, Expr *factor, Expr *expression)
{
	Match *match = terms->match;
	int column = value_of(match, expression = without_widening(expression));
	char symbol = exact_operator(expression);
	List *operands = symbol != 0 ? ((OpExpr *) expression)->args : NIL;
	Expr *product;

	if (column >= 0)
		return add_term(terms, column, factor, true);
	if ((product = times(match, factor, expression)) != NULL)
		return add_term(terms, TERM_OF_ROWS, product, false);
	if ((column = value_or_zero(match, expression)) >= 0)
		return add_term(terms, column, factor, false);
	if (symbol == '*')
	{
		for (int side = 0; side < 2; side++)
			if ((product = times(match, factor, list_nth(operands, side))) !=
				NULL)
				return add_terms(terms, product, list_nth(operands, !side));
		return false;
	}
	return symbol != 0 &&
		   (list_length(operands) == 1 ||
			add_terms(terms, factor, linitial(operands))) &&
		   add_terms(terms,
					 symbol == '-'
						 ? numeric_call(F_NUMERIC_UMINUS, list_make1(factor))
						 : factor,
					 llast(operands));
}

static bool
add_piece(Match *match, Node *filter, int counted, const Terms *terms)
{
	List *piece = list_make3_int(list_length(match->aggregates), counted,
								 (int) terms->strict);

	match->pieces = lappend(match->pieces, list_concat(piece, terms->columns));
	match->expressions[EXPRESSIONS_FACTORS] =
		list_concat(match->expressions[EXPRESSIONS_FACTORS], terms->factors);
	match->expressions[EXPRESSIONS_FILTERS] =
		lappend(match->expressions[EXPRESSIONS_FILTERS], filter);
	return is_computable(match, filter, true);
}

/* Is it a column of the table that no matching row has null? */
static bool
marks_matches(const Match *match, Expr *expression)
{
	const RelOptInfo *table = match->index->rel;
	const Var *column = (const Var *) expression;
	List *facts;

	if (!IsA(expression, Var) || (Index) column->varno != table->relid ||
		column->varattno <= 0)
		return false;
	if (compat_column_not_null(match->root, table, column->varattno))
		return true;
	facts = list_concat_copy(
		match->expressions[EXPRESSIONS_TIME],
		(List *) above_join(match, (Node *) match->index->indpred));
	return predicate_implied_by(
		list_make1(make_null_test(expression, IS_NOT_NULL)), facts, false);
}

/* The CASE that is true where another takes its nth branch; the last is ELSE */
static Node *
takes_branch(const CaseExpr *original, int branch)
{
	CaseExpr *choice = copyObjectImpl(original);
	ListCell *cell;

	choice->casetype = BOOLOID;
	choice->casecollid = InvalidOid;
	foreach(cell, choice->args)
		lfirst_node(CaseWhen, cell)->result = (Expr *) makeBoolConst(
			foreach_current_index(cell) == branch, false);
	choice->defresult =
		(Expr *) makeBoolConst(branch == list_length(choice->args), false);
	return (Node *) choice;
}

static bool
match_branches(Match *match, Statistic statistic, const CaseExpr *choice,
			   Node *filter)
{
	for (int i = 0; i <= list_length(choice->args); i++)
		if (!match_argument(
				match, statistic,
				i < list_length(choice->args)
					? list_nth_node(CaseWhen, choice->args, i)->result
					: choice->defresult,
				make_and_qual(filter, takes_branch(choice, i))))
			return false;
	return true;
}

/*
 * Adds the pieces of the match's next aggregate.  The argument is NULL for
 * count(*), and so may the filter be.  Returns false if the totals can't give
 * that statistic of it.
 */
bool
match_argument(Match *match, Statistic statistic, Expr *argument, Node *filter)
{
	Terms terms = {match};
	Expr *one;
	int column;

	if (argument == NULL)
		return add_piece(match, filter, COUNT_JOINED_ROWS, &terms);
	if ((column = value_of(match, argument)) >= 0)
		return add_piece(match, filter, column, &terms);
	argument = without_widening(argument);
	if (IsA(argument, Const) && ((Const *) argument)->constisnull)
		return true;
	if (statistic == STATISTIC_COUNT && marks_matches(match, argument))
		return add_piece(match, filter, COUNT_MATCHES, &terms);
	if (statistic == STATISTIC_COUNT &&
		is_computable(match, (Node *) argument, true))
		return add_piece(match,
						 make_and_qual(filter, (Node *) make_null_test(
												   argument, IS_NOT_NULL)),
						 COUNT_JOINED_ROWS, &terms);
	if (IsA(argument, CaseExpr))
		return match_branches(match, statistic, (CaseExpr *) argument, filter);

	one =
		(Expr *) makeConst(NUMERICOID, -1, InvalidOid, -1,
						   NumericGetDatum(int64_to_numeric(1)), false, false);
	if (statistic > STATISTIC_AVG || !add_terms(&terms, one, argument))
		return false;

	/*
	 * Totals don't say which of another value's rows have a null in this one.
	 */
	if (pg_popcount32(terms.used) > 1)
		match->never_null |= terms.strict;
	return add_piece(match, filter,
					 terms.strict != 0 ? pg_rightmost_one_pos32(terms.strict)
									   : COUNT_JOINED_ROWS,
					 &terms);
}
