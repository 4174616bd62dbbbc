/*
 * kbtreepaths.c
 *	  More paths over a kbtree index than the planner finds by itself.
 *
 * A row comparison such as "(a, b) > (1, 2)" becomes a point of the key order
 * for the scan to start or end at.  It reaches the scan as "a ~ ROW('>', 1,
 * 2)".  The comparison stays as a filter, so that point need not be exact.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/paths.h"
#include "utils/lsyscache.h"

#include "kbtree/kbtree.h"
#include "planner/catalog.h"
#include "planner/planner.h"

/*
 * The record for a comparison's first pairs, as add_row_bound in
 * kbtree/scan/search.c reads it
 */
static Expr *
make_bound(const RowComparison *row, int npairs)
{
	int strategy = npairs == list_length(row->columns)
					   ? row->strategy
					   : inclusive_strategy(row->strategy);
	RowExpr *record = makeNode(RowExpr);

	record->args = list_make1(make_text_constant(strategy_names[strategy]));
	record->colnames = list_make1(makeString("comparison"));
	for (int i = 0; i < npairs; i++)
	{
		Expr *value = list_nth(row->values, i);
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
	return (Expr *) record;
}

/* "column ~ bound", on as many columns of a row comparison as line up */
static List *
derive_bound(const Derivation *derivation, RestrictInfo *original)
{
	const IndexOptInfo *index = derivation->index;
	RowComparison row;
	int npairs = 1;
	Oid seek;

	/* The planner notes no directions for a class whose order it can't name. */
	if (index->reverse_sort == NULL ||
		!match_row_comparison(derivation, original->clause, &row))
		return NIL;
	while (row_pair_strategy(derivation, &row, npairs) == row.strategy &&
		   index->reverse_sort[row.column + npairs] ==
			   index->reverse_sort[row.column])
		npairs++;
	seek = get_opfamily_member(index->opfamily[row.column], INTERNALOID,
							   INTERNALOID, KB_SEEK_STRATEGY);
	if (npairs == 1 || !OidIsValid(seek) || !anyone_may_call(get_opcode(seek)))
		return NIL;
	return list_make1(derive(
		derivation, original,
		make_operation(seek, linitial(row.columns), make_bound(&row, npairs),
					   index->indexcollations[row.column])));
}

/*
 * For set_rel_pathlist_hook: remake the paths of each of the table's kbtree
 * indexes with derived clauses, and then call add_more for that index.
 */
void
add_kbtree_paths(PlannerInfo *root, RelOptInfo *rel, RangeTblEntry *rte,
				 AddIndexPaths add_more)
{
	ListCell *cell;

	foreach(cell, rel->indexlist)
	{
		Derivation derivation = {root, lfirst(cell), derive_bound};

		if (!is_kbtree_index(derivation.index) ||
			!may_scan_index(derivation.index, rte))
			continue;
		derive_clauses(&derivation);
		replace_index_paths(&derivation);
		add_more(&derivation);
	}
}
