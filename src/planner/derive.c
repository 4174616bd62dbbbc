/*
 * derive.c
 *	  Deriving index conditions from the clauses of a query.
 *
 * Three kinds are derived here for both access methods, since the planner makes
 * them for a B-tree only: from row comparisons, from patterns under a class for
 * those, and on PostgreSQL 15 from a bare boolean column.
 * Derivation.derive_more adds those of one access method.
 */
#include "postgres.h"

#include "catalog/pg_operator.h"
#include "catalog/pg_opfamily.h"
#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "nodes/supportnodes.h"
#include "optimizer/optimizer.h"
#include "optimizer/paths.h"
#include "optimizer/restrictinfo.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "core/compat.h"
#include "planner/derive.h"

/*
 * How the arguments that we put into plans name a B-tree strategy, so that
 * EXPLAIN can be read.  No strategy stands for lower_inf() or upper_inf().
 */
const char *const strategy_names[] = {"unbounded", "<", "<=", "=", ">=", ">"};

/* Can an expression be computed once, before a scan of the index? */
bool
is_index_argument(PlannerInfo *root, const IndexOptInfo *index,
				  Expr *expression)
{
	return !bms_is_member((int) index->rel->relid,
						  pull_varnos(root, (Node *) expression)) &&
		   !contain_volatile_functions((Node *) expression);
}

/* The Var or expression that a column of the index holds; not a copy. */
Expr *
index_column(const IndexOptInfo *index, int column)
{
	return list_nth_node(TargetEntry, index->indextlist, column)->expr;
}

/* A constant of type text. */
Const *
make_text_constant(const char *string)
{
	return makeConst(TEXTOID, -1, InvalidOid, -1, CStringGetTextDatum(string),
					 false, false);
}

/* The boolean clause "left operator right".  The operands are copied. */
Expr *
make_operation(Oid opno, Expr *left, Expr *right, Oid collation)
{
	Expr *clause = make_opclause(opno, BOOLOID, false, copyObject(left),
								 copyObject(right), InvalidOid, collation);

	set_opfuncid((OpExpr *) clause);
	return clause;
}

/* "flag", "NOT flag", "flag IS TRUE" and "flag IS FALSE", as equalities */
static Expr *
compare_boolean(IndexOptInfo *index, Expr *clause)
{
	bool value = true;

	if (is_notclause(clause))
	{
		clause = get_notclausearg(clause);
		value = false;
	}
	else if (IsA(clause, BooleanTest))
	{
		BoolTestType type = ((BooleanTest *) clause)->booltesttype;

		if (type != IS_TRUE && type != IS_FALSE)
			return NULL;
		clause = ((BooleanTest *) clause)->arg;
		value = type == IS_TRUE;
	}
	for (int column = 0; column < index->nkeycolumns; column++)
		if (match_index_to_operand((Node *) clause, column, index))
			return make_operation(BooleanEqualOperator, clause,
								  (Expr *) makeBoolConst(value, false),
								  InvalidOid);
	return NULL;
}

/*
 * The strategy with which the index can take one pair of a row comparison.  0
 * if it cannot, or there is no such pair.
 */
int
row_pair_strategy(const Derivation *derivation, const RowComparison *row,
				  int pair)
{
	IndexOptInfo *index = derivation->index;
	int column = row->column + pair;

	if (pair >= list_length(row->columns) || column >= index->nkeycolumns ||
		!match_index_to_operand(list_nth(row->columns, pair), column, index) ||
		(OidIsValid(index->indexcollations[column]) &&
		 index->indexcollations[column] !=
			 list_nth_oid(row->collations, pair)) ||
		!is_index_argument(derivation->root, index,
						   list_nth(row->values, pair)))
		return 0;
	return get_op_opfamily_strategy(list_nth_oid(row->operators, pair),
									index->opfamily[column]);
}

static bool
find_first_column(const Derivation *derivation, RowComparison *row)
{
	for (row->column = 0; row->column < derivation->index->nkeycolumns;
		 row->column++)
		if ((row->strategy = row_pair_strategy(derivation, row, 0)) != 0)
			return true;
	return false;
}

/*
 * Is a clause a comparison of rows, either way round, whose first pair the
 * index can take?  If so, fills in *row.
 */
bool
match_row_comparison(const Derivation *derivation, Expr *clause,
					 RowComparison *row)
{
	const RowCompareExpr *rows = (const RowCompareExpr *) clause;
	ListCell *cell;

	if (!IsA(clause, RowCompareExpr))
		return false;
	*row = (RowComparison){.columns = rows->largs,
						   .values = rows->rargs,
						   .operators = rows->opnos,
						   .collations = rows->inputcollids};
	if (find_first_column(derivation, row))
		return true;

	row->columns = rows->rargs;
	row->values = rows->largs;
	row->operators = NIL;
	foreach(cell, rows->opnos)
		row->operators =
			lappend_oid(row->operators, get_commutator(lfirst_oid(cell)));
	return find_first_column(derivation, row);
}

/* <= for < and <=, and >= for > and >=. */
int
inclusive_strategy(int strategy)
{
	return strategy < BTEqualStrategyNumber ? BTLessEqualStrategyNumber
											: BTGreaterEqualStrategyNumber;
}

/* "(a, b) > (x, y)" implies "a >= x". */
static Expr *
compare_first_of_row(const IndexOptInfo *index, const RowComparison *row)
{
	Oid left;
	Oid right;
	Oid opno;

	op_input_types(linitial_oid(row->operators), &left, &right);
	opno = get_opfamily_member(index->opfamily[row->column], left, right,
							   (int16) inclusive_strategy(row->strategy));
	if (!OidIsValid(opno))
		return NULL;
	return make_operation(opno, linitial(row->columns), linitial(row->values),
						  linitial_oid(row->collations));
}

/* The B-tree's family for patterns that a column's is a copy of, if any */
static Oid
pattern_family(const IndexOptInfo *index, int column)
{
	if (!OidIsValid(index->indexcollations[column]))
		return InvalidOid;
	if (op_in_opfamily(TextPatternLessOperator, index->opfamily[column]))
		return TEXT_PATTERN_BTREE_FAM_OID;
	return op_in_opfamily(BpcharPatternLessOperator, index->opfamily[column])
			   ? BPCHAR_PATTERN_BTREE_FAM_OID
			   : InvalidOid;
}

/* The comparisons that the server would give a B-tree for "LIKE 'prefix%'" */
static List *
compare_with_prefix(const Derivation *derivation, Expr *clause)
{
	IndexOptInfo *index = derivation->index;
	List *arguments = is_opclause(clause)	  ? ((OpExpr *) clause)->args
					  : is_funcclause(clause) ? ((FuncExpr *) clause)->args
											  : NIL;

	for (int column = 0;
		 column < index->nkeycolumns && list_length(arguments) == 2; column++)
	{
		SupportRequestIndexCondition request = {
			.type = T_SupportRequestIndexCondition,
			.root = derivation->root,
			.node = (Node *) clause,
			.index = index,
			.indexcol = column,
			.indexcollation = index->indexcollations[column]};

		if (!match_index_to_operand(linitial(arguments), column, index) ||
			!OidIsValid(request.opfamily = pattern_family(index, column)))
			continue;
		request.funcid = is_opclause(clause)
							 ? get_opcode(((OpExpr *) clause)->opno)
							 : function_of(clause);
		if (request.funcid < FirstGenbkiObjectId &&
			OidIsValid(get_func_support(request.funcid)))
			return (List *) DatumGetPointer(OidFunctionCall1(
				get_func_support(request.funcid), PointerGetDatum(&request)));
	}
	return NIL;
}

/*
 * Wrap "index column operator value" as derived from an original.  It keeps the
 * original's relids and security level, so the planner may use it just where it
 * may use that.  What the planner has cached about the original's operator and
 * cost is reset.
 */
Derived *
derive(const Derivation *derivation, RestrictInfo *original, Expr *clause)
{
	Derived *derived = palloc(sizeof(Derived));
	RestrictInfo *info = palloc(sizeof(RestrictInfo));

	Assert(is_opclause(clause));
	*info = *original;
	info->clause = clause;
	info->can_join = false;
	info->left_relids = bms_copy(derivation->index->rel->relids);
	info->right_relids = pull_varnos(derivation->root, get_rightop(clause));
	info->orclause = NULL;
	info->parent_ec = info->left_ec = info->right_ec = NULL;
	info->left_em = info->right_em = NULL;
	info->mergeopfamilies = info->scansel_cache = NIL;
	info->hashjoinoperator = InvalidOid;
	info->eval_cost.startup = info->norm_selec = info->outer_selec = -1;
	*derived = (Derived){original, info, false};
	return derived;
}

/* The list of Derived for a list of RestrictInfos. */
List *
derive_from(const Derivation *derivation, List *clauses)
{
	List *derived = NIL;
	ListCell *cell;

	foreach(cell, clauses)
	{
		RestrictInfo *original = lfirst(cell);
		Expr *plain = NULL;
		RowComparison row;
		ListCell *bound;

		if (original->pseudoconstant)
			continue;
		if (match_row_comparison(derivation, original->clause, &row))
			plain = compare_first_of_row(derivation->index, &row);
		else if (COMPAT_NEEDS_BOOLEAN_CLAUSES)
			plain = compare_boolean(derivation->index, original->clause);
		if (plain)
			derived = lappend(derived, derive(derivation, original, plain));
		foreach(bound, compare_with_prefix(derivation, original->clause))
			derived =
				lappend(derived, derive(derivation, original, lfirst(bound)));
		derived =
			list_concat(derived, derivation->derive_more(derivation, original));
	}
	return derived;
}

/* Fill in a derivation's two lists from the clauses on its table. */
void
derive_clauses(Derivation *derivation)
{
	IndexOptInfo *index = derivation->index;

	derivation->restrictions = derive_from(derivation, index->indrestrictinfo);
	derivation->joins = derive_from(derivation, index->rel->joininfo);
}

/* The clause as "time column OPERATOR value", if it is that either way round */
RestrictInfo *
as_time_condition(PlannerInfo *root, IndexOptInfo *index,
				  const TimeColumns *time, RestrictInfo *info)
{
	OpExpr *clause = (OpExpr *) info->clause;

	if (!IsA(clause, OpExpr) || list_length(clause->args) != 2)
		return NULL;
	for (int column = time->first; column <= time->first + time->is_pair;
		 column++)
		for (int side = 0; side < 2; side++)
		{
			Oid opno = side == 0 ? clause->opno : get_commutator(clause->opno);

			if (match_index_to_operand(list_nth(clause->args, side), column,
									   index) &&
				op_in_opfamily(opno, index->opfamily[column]) &&
				is_index_argument(root, index, list_nth(clause->args, !side)))
				return side == 0 ? info : commute_restrictinfo(info, opno);
		}
	return NULL;
}
