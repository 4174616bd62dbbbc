/*
 * periodorder.c
 *	  Index scans that return rows by key, by start, or by both.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "optimizer/restrictinfo.h"
#include "utils/lsyscache.h"
#include "utils/typcache.h"

#include "core/compat.h"
#include "mvbt/mvbt.h"
#include "planner/catalog.h"
#include "planner/periodindex.h"
#include "planner/planner.h"

/*
 * The first column from some one on that has an expression, and whose order is
 * that of an operator; or -1.  An mvbt's start counts as its last column.
 */
int
column_in_order(const Derivation *index, Expr *expression, Oid less_than,
				Oid collation, int first)
{
	IndexOptInfo *info = index->index;
	const TimeColumns *time = index->time;
	bool is_end;

	if (time != NULL && !time->is_mapped &&
		is_period_bound(info, time, expression, &is_end) && !is_end &&
		less_than ==
			lookup_type_cache(time->element_type, TYPECACHE_LT_OPR)->lt_opr)
		return time->first;
	for (int column = first;
		 column < (time != NULL ? time->first : info->nkeycolumns); column++)
		if (match_index_to_operand((Node *) expression, column, info) &&
			collation == info->indexcollations[column] &&
			get_op_opfamily_strategy(less_than, info->opfamily[column]) ==
				BTLessStrategyNumber)
			return column;
	return -1;
}

/* The same for a sort key, in either direction. */
int
column_of_pathkey(const Derivation *index, const PathKey *key, int first)
{
	EquivalenceClass *class = key->pk_eclass;
	List *members = compat_members_for(class, index->index->rel);
	ListCell *cell;

	foreach(cell, class->ec_has_volatile ? NIL : members)
	{
		const EquivalenceMember *member = lfirst(cell);
		int column = column_in_order(
			index, member->em_expr,
			get_opfamily_member(key->pk_opfamily, member->em_datatype,
								member->em_datatype, BTLessStrategyNumber),
			class->ec_collation, first);

		if (column >= 0)
			return column;
	}
	return -1;
}

/* Has the query fixed the column's value? */
static bool
is_constant(const PeriodIndex *index, int column)
{
	IndexOptInfo *info = index->info;
	ListCell *cell;

	foreach(cell, info->rel->baserestrictinfo)
	{
		OpExpr *clause = (OpExpr *) lfirst_node(RestrictInfo, cell)->clause;

		if (!IsA(clause, OpExpr) ||
			clause->inputcollid != info->indexcollations[column] ||
			get_op_opfamily_strategy(clause->opno, info->opfamily[column]) !=
				BTEqualStrategyNumber)
			continue;
		for (int side = 0; side < 2; side++)
			if (match_index_to_operand(list_nth(clause->args, side), column,
									   info) &&
				is_index_argument(index->root, info,
								  list_nth(clause->args, !side)))
				return true;
	}
	return false;
}

/*
 * The longest prefix of the query's pathkeys that a scan can give, or NIL:
 * adjacent keys, after any that are constant, all one way and with nulls
 * greatest; then the start of the period, any way.  Unless it is NIL, *order is
 * the encoded ScanOrder to pass to order_path.
 */
List *
order_pathkeys(const PeriodIndex *index, int32 *order)
{
	ScanOrder wanted = {0};
	List *pathkeys = NIL;
	ListCell *cell;

	if (index->root->query_pathkeys == NIL)
		return NIL;
	while (wanted.first_key < index->time.first &&
		   is_constant(index, wanted.first_key))
		wanted.first_key++;

	foreach(cell, index->root->query_pathkeys)
	{
		PathKey *key = lfirst(cell);
		int next = wanted.first_key + wanted.nkeys;
		int column = column_of_pathkey(&index->derived, key, next);
		bool descending = compat_pathkey_descends(key);

		if (column == index->time.first)
		{
			wanted.by_start = true;
			wanted.start_descends = descending;
			wanted.null_starts_first = key->pk_nulls_first;
			pathkeys = lappend(pathkeys, key);
			break;
		}
		if (column != next || key->pk_nulls_first != descending ||
			(wanted.nkeys > 0 && descending != wanted.keys_descend))
			break;
		wanted.nkeys++;
		wanted.keys_descend = descending;
		pathkeys = lappend(pathkeys, key);
	}
	*order = scan_order_encode(wanted);
	return pathkeys;
}

/* May a plan ask an mvbt for an order? */
bool
may_order_scan(const Derivation *index)
{
	return OidIsValid(private_operator(index->index, index->time->first,
									   SCAN_ORDER_OPERATOR));
}

/*
 * A path like an unordered one that returns its rows in an order.  The scan
 * learns of that by one more index condition, "time column ?> order".
 */
IndexPath *
order_path(const Derivation *index, IndexPath *unordered, List *pathkeys,
		   int32 order)
{
	IndexClause *condition = makeNode(IndexClause);
	List *clauses = list_copy(unordered->indexclauses);
	int at = 0;

	Assert(unordered->path.param_info == NULL);
	condition->rinfo = make_simple_restrictinfo(
		index->root,
		make_private_condition(
			index->index, index->time->first, SCAN_ORDER_OPERATOR,
			(Expr *) makeConst(INT4OID, -1, InvalidOid, sizeof(int32),
							   Int32GetDatum(order), false, true)));
	condition->indexquals = list_make1(condition->rinfo);
	condition->indexcol = (AttrNumber) index->time->first;
	while (at < list_length(clauses) &&
		   list_nth_node(IndexClause, clauses, at)->indexcol <=
			   condition->indexcol)
		at++;

	return create_index_path(index->root, index->index,
							 list_insert_nth(clauses, at, condition), NIL, NIL,
							 pathkeys, ForwardScanDirection,
							 unordered->path.pathtype == T_IndexOnlyScan,
							 index->index->rel->lateral_relids, 1, false);
}
