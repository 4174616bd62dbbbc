/*
 * clauses.c
 *	  Index conditions that the planner makes for a B-tree, but not for us.
 *
 * Those are row comparisons, and on older servers a bare boolean column.  We
 * give the planner a copy of the index that sees further clauses, implied by
 * the query's own, and let it make its paths again.  The query's clauses stay
 * as filters, so ours need not be exact.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/pg_operator.h"
#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "optimizer/paths.h"
#include "optimizer/restrictinfo.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "kbtree/kbtree.h"
#include "kbtree/tree.h"

static set_rel_pathlist_hook_type next_hook;

/* Is this a kbtree index, of a table that the planner may read through it? */
bool
kbtree_can_scan(const IndexOptInfo *index, const RangeTblEntry *rte)
{
	return (amcostestimate_function) index->amcostestimate == kb_costestimate &&
		   !rte->inh && rte->tablesample == NULL && !IS_DUMMY_REL(index->rel);
}

/* A row comparison, turned so that the index's columns are on the left */
typedef struct RowComparison
{
	List *columns;
	List *values;
	List *operators;
	List *collations;
} RowComparison;

/* The strategy with which a column can take one pair of the comparison, or 0 */
static int
member_strategy(PlannerInfo *root, IndexOptInfo *index,
				const RowComparison *row, int member, int column)
{
	Node *value = list_nth(row->values, member);
	Oid collation = index->indexcollations[column];

	if (!match_index_to_operand(list_nth(row->columns, member), column,
								index) ||
		(OidIsValid(collation) &&
		 collation != list_nth_oid(row->collations, member)) ||
		bms_is_member((int) index->rel->relid, pull_varnos(root, value)) ||
		contain_volatile_functions(value))
		return 0;
	return get_op_opfamily_strategy(list_nth_oid(row->operators, member),
									index->opfamily[column]);
}

static RestrictInfo *
make_clause(PlannerInfo *root, Oid opno, Expr *column, Expr *value,
			Oid collation)
{
	return make_simple_restrictinfo(root, make_opclause(opno, BOOLOID, false,
														column, value,
														InvalidOid, collation));
}

/* "column ~ ROW('>=', values)", which the scan reads in add_row_bound */
static RestrictInfo *
make_bound(PlannerInfo *root, IndexOptInfo *index, const RowComparison *row,
		   int column, int count, int strategy)
{
	static const char *const names[] = {NULL, "<", "<=", NULL, ">=", ">"};
	RowExpr *record = makeNode(RowExpr);
	RestrictInfo *clause;

	record->args = list_make1(makeConst(TEXTOID, -1, InvalidOid, -1,
										CStringGetTextDatum(names[strategy]),
										false, false));
	record->colnames = list_make1(makeString("comparison"));
	for (int i = 0; i < count; i++)
	{
		Expr *value = copyObject(list_nth(row->values, i));
		Oid left;
		Oid right;

		/* The scan goes by the field's type, so that must be the operator's. */
		op_input_types(list_nth_oid(row->operators, i), &left, &right);
		if (get_typtype(right) != TYPTYPE_PSEUDO &&
			right != exprType((Node *) value))
			value = (Expr *) makeRelabelType(value, right, -1,
											 exprCollation((Node *) value),
											 COERCE_IMPLICIT_CAST);
		record->args = lappend(record->args, value);
		record->colnames =
			lappend(record->colnames, makeString(psprintf("f%d", i + 1)));
	}
	record->row_typeid = RECORDOID;
	record->row_format = COERCE_EXPLICIT_CALL;
	record->location = -1;

	clause =
		make_clause(root,
					get_opfamily_member(index->opfamily[column], INTERNALOID,
										INTERNALOID, KB_SEEK_STRATEGY),
					copyObject(linitial(row->columns)), (Expr *) record,
					index->indexcollations[column]);
	clause->norm_selec = 1;
	return clause;
}

/* (a, b) > (x, y) gives a >= x, and a bound on as many columns as line up. */
static List *
clauses_from_row(PlannerInfo *root, IndexOptInfo *index,
				 const RowComparison *row, int column)
{
	int strategy = member_strategy(root, index, row, 0, column);
	int inclusive = strategy < BTEqualStrategyNumber
						? BTLessEqualStrategyNumber
						: BTGreaterEqualStrategyNumber;
	int count = 1;
	List *clauses;
	Oid left;
	Oid right;

	if (strategy == 0 || strategy == BTEqualStrategyNumber ||
		index->reverse_sort == NULL)
		return NIL;
	op_input_types(linitial_oid(row->operators), &left, &right);
	clauses = list_make1(make_clause(
		root,
		get_opfamily_member(index->opfamily[column], left, right,
							(int16) inclusive),
		copyObject(linitial(row->columns)), copyObject(linitial(row->values)),
		linitial_oid(row->collations)));

	while (count < list_length(row->columns) &&
		   column + count < index->nkeycolumns &&
		   index->reverse_sort[column + count] == index->reverse_sort[column] &&
		   member_strategy(root, index, row, count, column + count) == strategy)
		count++;
	if (count > 1 &&
		OidIsValid(get_opfamily_member(index->opfamily[column], INTERNALOID,
									   INTERNALOID, KB_SEEK_STRATEGY)))
		clauses = lappend(clauses, make_bound(root, index, row, column, count,
											  count == list_length(row->columns)
												  ? strategy
												  : inclusive));
	return clauses;
}

static List *
clauses_from_comparison(PlannerInfo *root, IndexOptInfo *index,
						const RowCompareExpr *clause, int column)
{
	RowComparison row = {clause->largs, clause->rargs, clause->opnos,
						 clause->inputcollids};
	ListCell *cell;

	if (match_index_to_operand(linitial(clause->rargs), column, index))
	{
		row = (RowComparison){clause->rargs, clause->largs, NIL,
							  clause->inputcollids};
		foreach(cell, clause->opnos)
			row.operators =
				lappend_oid(row.operators, get_commutator(lfirst_oid(cell)));
	}
	return clauses_from_row(root, index, &row, column);
}

/* "flag", "NOT flag", "flag IS TRUE" and "flag IS FALSE", as equalities */
static List *
clauses_from_boolean(PlannerInfo *root, IndexOptInfo *index, Expr *clause,
					 int column)
{
	bool value = true;

	if (!op_in_opfamily(BooleanEqualOperator, index->opfamily[column]))
		return NIL;
	if (is_notclause(clause))
	{
		clause = get_notclausearg(clause);
		value = false;
	}
	else if (IsA(clause, BooleanTest))
	{
		BoolTestType type = ((BooleanTest *) clause)->booltesttype;

		if (type != IS_TRUE && type != IS_FALSE)
			return NIL;
		clause = ((BooleanTest *) clause)->arg;
		value = type == IS_TRUE;
	}
	if (!match_index_to_operand((Node *) clause, column, index))
		return NIL;
	return list_make1(
		make_clause(root, BooleanEqualOperator, copyObject(clause),
					(Expr *) makeBoolConst(value, false), InvalidOid));
}

static List *
implied_clauses(PlannerInfo *root, IndexOptInfo *index)
{
	List *clauses = NIL;
	ListCell *cell;

	foreach(cell, index->indrestrictinfo)
	{
		RestrictInfo *original = lfirst(cell);

		if (original->pseudoconstant ||
			!restriction_is_securely_promotable(original, index->rel))
			continue;
		for (int i = 0; i < index->nkeycolumns; i++)
			if (IsA(original->clause, RowCompareExpr))
				clauses = list_concat(
					clauses,
					clauses_from_comparison(
						root, index, (RowCompareExpr *) original->clause, i));
			else if (COMPAT_NEEDS_BOOLEAN_CLAUSES &&
					 index->opcintype[i] == BOOLOID)
				clauses = list_concat(
					clauses,
					clauses_from_boolean(root, index, original->clause, i));
	}
	return clauses;
}

static void
add_implied_paths(PlannerInfo *root, RelOptInfo *rel, Index rti,
				  RangeTblEntry *rte)
{
	bool has_more = false;
	ListCell *cell;

	if (next_hook)
		next_hook(root, rel, rti, rte);

	foreach(cell, rel->indexlist)
	{
		IndexOptInfo *index = lfirst(cell);
		List *clauses =
			kbtree_can_scan(index, rte) ? implied_clauses(root, index) : NIL;
		IndexOptInfo *copy;

		if (clauses == NIL)
			continue;
		copy = palloc(sizeof(IndexOptInfo));
		*copy = *index;
		copy->indrestrictinfo = list_concat(clauses, index->indrestrictinfo);
		lfirst(cell) = copy;
		has_more = true;
	}
	if (has_more)
		create_index_paths(root, rel);
}

void
kb_clauses_init(void)
{
	next_hook = set_rel_pathlist_hook;
	set_rel_pathlist_hook = add_implied_paths;
}
