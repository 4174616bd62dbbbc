/*
 * wanted.c
 *	  Which of a table's rows a query has a use for.
 *
 * Many queries want only one row of each group, or the first few in some order.
 * The others can't change the result, so a scan that leaves them out may stand
 * among the table's ordinary paths.  The planner still puts its own nodes on
 * top.  So the scan may return more than is wanted, its groups may be finer
 * than the query's, and partitions need no code here.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/pg_aggregate.h"
#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/appendinfo.h"
#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/restrictinfo.h"
#include "parser/parsetree.h"
#include "rewrite/rewriteManip.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

#include "core/compat.h"
#include "nodes/distinct/wanted.h"

/* Makes the groups those of the leading columns that cover some pathkeys. */
static bool
group_by(const Derivation *index, List *pathkeys, Wanted *wanted)
{
	ListCell *cell;

	foreach(cell, pathkeys)
	{
		int column = column_of_pathkey(index, lfirst(cell), 0);

		if (column < 0 || (index->time != NULL && column == index->time->first))
			return false;
		wanted->ncolumns = Max(wanted->ncolumns, column + 1);
	}
	return pathkeys != NIL;
}

/* A kbtree's column must follow the groups' at once; an mvbt's is the start. */
static bool
order_by(const Derivation *index, int column, bool descends, Wanted *wanted)
{
	wanted->is_ordered = true;
	wanted->descends = descends;
	if (index->time != NULL)
		return column == index->time->first && !index->time->is_mapped;
	if (column < wanted->ncolumns)
		return false;
	wanted->ncolumns = column;
	return true;
}

/* The first pathkeys make the groups, and any others the order within each. */
static bool
first_in_order(const Derivation *index, List *pathkeys, int ngroups,
			   Wanted *wanted)
{
	const PathKey *key;

	if (!group_by(index, list_truncate(list_copy(pathkeys), ngroups), wanted))
		return false;
	if (list_length(pathkeys) <= ngroups)
		return true;
	key = list_nth(pathkeys, ngroups);
	wanted->nulls_first = key->pk_nulls_first;
	wanted->keeps_ties |= list_length(pathkeys) > ngroups + 1;
	return order_by(index, column_of_pathkey(index, key, wanted->ncolumns),
					compat_pathkey_descends(key), wanted);
}

/* DISTINCT ON keeps the row that ORDER BY puts first. */
static bool
is_distinct(const Derivation *index, Wanted *wanted)
{
	const PlannerInfo *root = index->root;
	bool is_sorted =
		root->parse->hasDistinctOn &&
		pathkeys_contained_in(root->distinct_pathkeys, root->sort_pathkeys);

	return (is_sorted || !root->parse->hasDistinctOn ||
			list_length(root->sort_pathkeys) <=
				list_length(root->distinct_pathkeys)) &&
		   first_in_order(
			   index, is_sorted ? root->sort_pathkeys : root->distinct_pathkeys,
			   list_length(root->distinct_pathkeys), wanted);
}

/* An expression of the query, as a partition's scan has it */
static Expr *
for_partition(PlannerInfo *root, Index relid, Expr *expression)
{
	AppendRelInfo *link =
		root->append_rel_array != NULL ? root->append_rel_array[relid] : NULL;

	if (link == NULL)
		return expression;
	return (Expr *) adjust_appendrel_attrs(
		root, (Node *) for_partition(root, link->parent_relid, expression), 1,
		&link);
}

/*
 * The operator by which an aggregate takes the first of its values, if it does
 */
static Oid
sort_operator_of(const Aggref *aggregate)
{
	HeapTuple tuple =
		SearchSysCache1(AGGFNOID, ObjectIdGetDatum(aggregate->aggfnoid));
	Oid found;

	if (!HeapTupleIsValid(tuple))
		elog(ERROR, "cache lookup failed for aggregate %u",
			 aggregate->aggfnoid);
	found = ((Form_pg_aggregate) GETSTRUCT(tuple))->aggsortop;
	ReleaseSysCache(tuple);
	return found;
}

/* GROUP BY with no aggregate, or with one min() or max() */
static bool
is_grouped(const Derivation *index, Wanted *wanted)
{
	PlannerInfo *root = index->root;
	List *calls = pull_var_clause(
		(Node *) list_make2(root->processed_tlist, root->parse->havingQual),
		PVC_INCLUDE_AGGREGATES | PVC_RECURSE_WINDOWFUNCS |
			PVC_RECURSE_PLACEHOLDERS);
	const Aggref *only = NULL;
	Expr *argument;
	Oid first_of = InvalidOid;
	ListCell *cell;

	foreach(cell, calls)
		if (IsA(lfirst(cell), Aggref))
		{
			if (only != NULL && !equal(only, lfirst(cell)))
				return false;
			only = lfirst(cell);
		}
	if (only != NULL &&
		(only->aggfilter != NULL || only->aggorder != NIL ||
		 only->aggdistinct != NIL || list_length(only->args) != 1 ||
		 !OidIsValid(first_of = sort_operator_of(only))))
		return false;
	if (!group_by(index, root->group_pathkeys, wanted))
		return false;
	if (only == NULL)
		return true;
	argument = for_partition(root, index->index->rel->relid,
							 linitial_node(TargetEntry, only->args)->expr);
	for (int descends = 0; descends < 2; descends++)
	{
		int column = column_in_order(
			index, argument, descends ? get_commutator(first_of) : first_of,
			only->inputcollid, wanted->ncolumns);

		if (column >= 0)
			return order_by(index, column, descends, wanted);
	}
	return false;
}

/*
 * The greatest rank that passes a condition such as "row_number() <= 3", or 0
 */
static int64
ranks_within(const OpExpr *condition)
{
	bool is_left = IsA(linitial(condition->args), WindowFunc);
	const Const *limit = (Const *) eval_const_expressions(
		NULL, list_nth(condition->args, is_left));

	if (!IsA(limit, Const) || limit->constisnull ||
		!ordinal_converts(INT8OID, limit->consttype))
		return 0;
	return Max(
		Min(time_map_value(limit->consttype, limit->constvalue), PG_INT32_MAX),
		0);
}

/* The query above wants only the first few by row_number() or rank(). */
static bool
is_ranked(const Derivation *index, Wanted *wanted)
{
	PlannerInfo *root = index->root;
	const WindowFuncLists *calls = find_window_functions(
		(Node *) root->processed_tlist, list_length(root->parse->windowClause));
	const WindowClause *window = linitial(root->parse->windowClause);
	ListCell *call;
	ListCell *condition;

	if (list_length(root->parse->windowClause) != 1 ||
		root->parse->distinctClause != NIL)
		return false;
	wanted->nranks = 0;
	foreach(call, calls->windowFuncs[window->winref])
	{
		Oid function = lfirst_node(WindowFunc, call)->winfnoid;

		if (function != F_ROW_NUMBER && function != F_RANK_)
			return false;
		wanted->keeps_ties |= function == F_RANK_;
		foreach(condition, compat_run_conditions(window, lfirst(call)))
			wanted->nranks =
				Max(wanted->nranks, (int) ranks_within(lfirst(condition)));
	}
	return wanted->nranks > 0 && window->orderClause != NIL &&
		   first_in_order(
			   index, root->window_pathkeys,
			   list_length(make_pathkeys_for_sortclauses(
				   root, window->partitionClause, root->processed_tlist)),
			   wanted) &&
		   wanted->is_ordered;
}

/* An expression of one scan of a table, as another scan of it has it */
static Node *
for_other_scan(const void *expression, const RelOptInfo *own,
			   const RelOptInfo *other)
{
	Node *copy = copyObjectImpl(expression);

	ChangeVarNodes(copy, (int) own->relid, (int) other->relid, 0);
	return copy;
}

/* "other's column op own column", by one of the index's strategies */
static Expr *
compare_scans(const Derivation *index, int column, int strategy,
			  const RelOptInfo *other)
{
	const IndexOptInfo *info = index->index;
	Oid type = info->opcintype[column];
	Expr *own = index_column(info, column);

	if (!IsPolymorphicType(type) && exprType((Node *) own) != type)
		own = (Expr *) makeRelabelType(
			own, type, -1, exprCollation((Node *) own), COERCE_IMPLICIT_CAST);
	return make_operation(get_opfamily_member(info->opfamily[column], type,
											  type, (int16) strategy),
						  (Expr *) for_other_scan(own, info->rel, other), own,
						  info->indexcollations[column]);
}

/*
 * Does an anti join remove a row if a later one of its group passes its scan?
 */
static bool
removes_all_but_first(const Derivation *index, const RelOptInfo *other,
					  Wanted *wanted)
{
	const RelOptInfo *rel = index->index->rel;
	int end = index->time != NULL ? index->time->first + index->time->is_pair
								  : index->index->nkeycolumns;
	List *facts = extract_actual_clauses(rel->baserestrictinfo, false);
	List *needed = extract_actual_clauses(
		list_concat_copy(other->baserestrictinfo, other->joininfo), false);

	facts = list_concat((List *) for_other_scan(facts, rel, other), facts);
	for (int column = 1; column < end; column++)
	{
		facts = lappend(facts, compare_scans(index, column - 1,
											 BTEqualStrategyNumber, other));
		for (int descends = 0; descends < 2; descends++)
			if (predicate_implied_by(
					needed,
					lappend(list_copy(facts),
							compare_scans(index, column,
										  descends ? BTGreaterStrategyNumber
												   : BTLessStrategyNumber,
										  other)),
					false))
			{
				wanted->ncolumns = column;
				wanted->keeps_ties = wanted->keeps_nulls = true;
				return order_by(index, column, descends, wanted);
			}
	}
	return false;
}

static bool
has_pseudoconstants(const RelOptInfo *rel)
{
	return extract_actual_clauses(rel->baserestrictinfo, true) != NIL ||
		   extract_actual_clauses(rel->joininfo, true) != NIL;
}

/*
 * NOT EXISTS (a later row of the same table), as the query's only special join
 */
static bool
has_none_later(const Derivation *index, Wanted *wanted)
{
	PlannerInfo *root = index->root;
	const RelOptInfo *rel = index->index->rel;
	const SpecialJoinInfo *join = linitial(root->join_info_list);
	const RangeTblEntry *entry;
	const RelOptInfo *other;
	int relid;

	if (list_length(root->join_info_list) != 1 || join->jointype != JOIN_ANTI ||
		!bms_equal(join->min_lefthand, rel->relids) ||
		!bms_get_singleton_member(join->syn_righthand, &relid))
		return false;
	entry = planner_rt_fetch(relid, root);
	other = find_base_rel(root, relid);
	return entry->rtekind == RTE_RELATION && entry->tablesample == NULL &&
		   entry->relid == planner_rt_fetch(rel->relid, root)->relid &&
		   !has_pseudoconstants(other) &&
		   removes_all_but_first(index, other, wanted);
}

/*
 * Does the query want only some rows of each group of the index's table, in an
 * order that the index has?  If so, fills in *wanted.
 */
bool
find_wanted_rows(const Derivation *index, Wanted *wanted)
{
	PlannerInfo *root = index->root;
	const Query *query = root->parse;
	const RelOptInfo *rel = index->index->rel;
	bool found;

	*wanted = (Wanted){.nranks = 1};
	if (root->rowMarks != NIL || query->commandType == CMD_UPDATE ||
		query->commandType == CMD_DELETE || query->commandType == CMD_MERGE ||
		query->hasTargetSRFs || query->groupingSets != NIL)
		return false;
	if (root->join_info_list != NIL)
		found = has_none_later(index, wanted);
	else if (!bms_equal(rel->top_parent_relids ? rel->top_parent_relids
											   : rel->relids,
						root->all_baserels))
		found = false;
	else if (query->groupClause != NIL || query->hasAggs || root->hasHavingQual)
		found = is_grouped(index, wanted);
	else if (query->hasWindowFuncs)
		found = is_ranked(index, wanted);
	else
		found = is_distinct(index, wanted);
	return found &&
		   !contain_volatile_functions((Node *) root->processed_tlist) &&
		   !contain_volatile_functions((Node *) rel->baserestrictinfo);
}
