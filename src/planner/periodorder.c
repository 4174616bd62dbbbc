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

/* The column that a sort key is, counting the start as the last; -1 if none */
static int
column_of_pathkey(const PeriodIndex *index, PathKey *key, int first)
{
	IndexOptInfo *info = index->info;
	EquivalenceClass *class = key->pk_eclass;
	List *members = compat_members_for(class, info->rel);
	ListCell *cell;

	foreach(cell, class->ec_has_volatile ? NIL : members)
	{
		EquivalenceMember *member = lfirst(cell);
		Oid less_than =
			get_opfamily_member(key->pk_opfamily, member->em_datatype,
								member->em_datatype, BTLessStrategyNumber);
		bool is_end;

		if (is_period_bound(info, &index->time, member->em_expr, &is_end) &&
			!is_end &&
			less_than ==
				lookup_type_cache(index->time.element_type, TYPECACHE_LT_OPR)
					->lt_opr)
			return index->time.first;
		for (int column = first; column < index->time.first; column++)
			if (match_index_to_operand((Node *) member->em_expr, column,
									   info) &&
				class->ec_collation == info->indexcollations[column] &&
				get_op_opfamily_strategy(less_than, info->opfamily[column]) ==
					BTLessStrategyNumber)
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
		int column = column_of_pathkey(index, key, next);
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

/*
 * A path like an unordered one that returns its rows in an order.  The scan
 * learns of that by one more index condition, "time column ?> order".
 */
Path *
order_path(const PeriodIndex *index, IndexPath *unordered, List *pathkeys,
		   int32 order)
{
	IndexClause *condition = makeNode(IndexClause);
	List *clauses = list_copy(unordered->indexclauses);
	int at = 0;

	Assert(pathkeys != NIL && unordered->path.param_info == NULL);
	condition->rinfo = make_simple_restrictinfo(
		index->root,
		make_private_condition(
			index->info, index->time.first, SCAN_ORDER_OPERATOR,
			(Expr *) makeConst(INT4OID, -1, InvalidOid, sizeof(int32),
							   Int32GetDatum(order), false, true)));
	condition->indexquals = list_make1(condition->rinfo);
	condition->indexcol = (AttrNumber) index->time.first;
	while (at < list_length(clauses) &&
		   list_nth_node(IndexClause, clauses, at)->indexcol <=
			   condition->indexcol)
		at++;

	return (Path *) create_index_path(
		index->root, index->info, list_insert_nth(clauses, at, condition), NIL,
		NIL, pathkeys, ForwardScanDirection,
		unordered->path.pathtype == T_IndexOnlyScan,
		index->info->rel->lateral_relids, 1, false);
}
