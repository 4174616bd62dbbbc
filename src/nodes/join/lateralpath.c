/*
 * lateralpath.c
 *	  A join in the place of LATERAL (... ORDER BY time LIMIT 1).
 *
 * The server runs such a subquery once for each outer row.  We plan it a second
 * time, without its order, its limit and the conditions that use the outer row.
 * Those become the conditions of a join that takes each outer row's first
 * match, and the planner chooses between the two by cost.
 */
#include "postgres.h"

#include "executor/nodeHash.h"
#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/planner.h"
#include "optimizer/tlist.h"
#include "parser/parsetree.h"
#include "rewrite/rewriteManip.h"
#include "utils/lsyscache.h"
#include "utils/typcache.h"

#include "core/compat.h"
#include "nodes/join/conditions.h"
#include "nodes/join/join.h"

/* With fewer outer rows, the second planning would be the main cost. */
#define MIN_OUTER_ROWS 100

/* A subquery that is being freed from the outer row */
typedef struct Unlinked
{
	Query *query;
	Index relid;   /* its place in the outer query */
	List *names;   /* of its columns, with those that were added */
	bool is_stuck; /* an expression could not be moved out of it */
} Unlinked;

typedef struct LateralPath
{
	CustomPath custom;
	JoinConditions conditions;
	List *filters;
	List *names;
} LateralPath;

/* Whether it is "SELECT columns FROM ... ORDER BY one thing LIMIT 1". */
static bool
takes_first_row(const Query *query)
{
	const Const *limit =
		(Const *) eval_const_expressions(NULL, query->limitCount);
	ListCell *cell;

	if (limit == NULL || !IsA(limit, Const) || limit->constisnull ||
		DatumGetInt64(limit->constvalue) != 1 || query->limitOffset != NULL ||
		query->limitOption != LIMIT_OPTION_COUNT ||
		list_length(query->sortClause) != 1 || query->hasAggs ||
		query->hasWindowFuncs || query->groupClause != NIL ||
		query->groupingSets != NIL || query->havingQual != NULL ||
		query->distinctClause != NIL || query->setOperations != NULL ||
		query->cteList != NIL || query->rowMarks != NIL ||
		contain_volatile_functions((Node *) query))
		return false;

	/* Anything but a column could fail for a row that nobody asks for. */
	foreach(cell, query->targetList)
	{
		const Expr *target = lfirst_node(TargetEntry, cell)->expr;

		if (!IsA(target, Var) && !IsA(target, Const))
			return false;
	}
	return true;
}

/* The order of a sort, if it is the usual one of its type or the reverse. */
static JoinOrder
order_of_operator(Oid operator, Oid type)
{
	const TypeCacheEntry *entry = lookup_type_cache(
		getBaseType(type), TYPECACHE_LT_OPR | TYPECACHE_GT_OPR);

	if (operator== entry->lt_opr)
		return ORDER_EARLIEST_FIRST;
	return operator== entry->gt_opr ? ORDER_LATEST_FIRST : ORDER_NONE;
}

/* The subquery's result for one of its own columns, which is added if new. */
static Var *
result_for(Unlinked *unlinked, Var *column)
{
	Query *query = unlinked->query;
	TargetEntry *target = tlist_member((Expr *) column, query->targetList);

	if (target == NULL)
	{
		char *name = get_rte_attribute_name(
			rt_fetch(column->varno, query->rtable), column->varattno);

		target = makeTargetEntry(
			(Expr *) column, (AttrNumber) (list_length(query->targetList) + 1),
			name, false);
		query->targetList = lappend(query->targetList, target);
		unlinked->names = lappend(unlinked->names, makeString(name));
	}
	return makeVarFromTargetEntry((int) unlinked->relid, target);
}

/* An expression of the subquery, as the outer query would spell it. */
static Node *
lift(Node *node, void *context)
{
	Unlinked *unlinked = context;
	Var *column = (Var *) node;

	if (node == NULL)
		return NULL;
	if (IsA(node, SubLink) || IsA(node, PlaceHolderVar) || IsA(node, Aggref) ||
		IsA(node, GroupingFunc) || (IsA(node, Var) && column->varlevelsup > 1))
	{
		unlinked->is_stuck = true;
		return node;
	}
	if (!IsA(node, Var))
		return expression_tree_mutator(node, lift, context);
	if (column->varlevelsup == 0)
		return (Node *) result_for(unlinked, column);
	column = copyObject(column);
	column->varlevelsup = 0;
	return (Node *) column;
}

/* The arms of an AND, however it is nested */
static List *
conjuncts_of(Node *condition)
{
	List *conjuncts = NIL;
	ListCell *cell;

	if (!is_andclause(condition))
		return condition == NULL ? NIL : list_make1(condition);
	foreach(cell, ((BoolExpr *) condition)->args)
		conjuncts = list_concat(conjuncts, conjuncts_of(lfirst(cell)));
	return conjuncts;
}

/*
 * Takes the order, the limit and the conditions on the outer row out of the
 * subquery, and returns those conditions.  Any that may fail go with them, so
 * that they see only rows whose keys match.  *time is what it was ordered by.
 */
static List *
unlink_subquery(PlannerInfo *root, Unlinked *unlinked, Expr **time)
{
	Query *query = unlinked->query;
	List *own = conjuncts_of(query->jointree->quals);
	List *lifted = NIL;
	ListCell *cell;

	*time = (Expr *) get_sortgroupclause_expr(linitial(query->sortClause),
											  query->targetList);
	query->sortClause = NIL;
	query->limitCount = NULL;
	foreach(cell, query->targetList)
		if (lfirst_node(TargetEntry, cell)->resjunk)
			query->targetList = foreach_delete_current(query->targetList, cell);
		else
			lfirst_node(TargetEntry, cell)->ressortgroupref = 0;

	*time = (Expr *) lift((Node *) *time, unlinked);
	foreach(cell, own)
		if (contain_vars_of_level(lfirst(cell), 1) ||
			may_fail(lfirst(cell), NULL))
		{
			lifted = lappend(lifted, lift(lfirst(cell), unlinked));
			own = foreach_delete_current(own, cell);
		}
	query->jointree->quals =
		own == NIL ? NULL : (Node *) make_ands_explicit(own);
	if (unlinked->is_stuck || contain_vars_of_level((Node *) query, 1))
		return NIL;
	return make_ands_implicit((Expr *) eval_const_expressions(
		root, (Node *) make_ands_explicit(lifted)));
}

/* A scan of all that the unlinked subquery returns, or NULL. */
static Path *
scan_of(PlannerInfo *root, const RelOptInfo *lateral, const Unlinked *unlinked)
{
	RelOptInfo *rel = makeNode(RelOptInfo);
	RelOptInfo *result;
	ListCell *cell;

	*rel = *lateral;
	rel->subroot = compat_plan_subquery(root, copyObject(unlinked->query));
	Assert(root->plan_params == NIL);
	result = fetch_upper_rel(rel->subroot, UPPERREL_FINAL, NULL);
	if (IS_DUMMY_REL(result))
		return NULL;

	rel->subplan_params = NIL;
	rel->lateral_relids = NULL;
	rel->baserestrictinfo = NIL;
	rel->baserestrictcost = (QualCost){0};
	rel->rows = rel->tuples = result->cheapest_total_path->rows;
	rel->reltarget = create_empty_pathtarget();
	rel->reltarget->width = result->cheapest_total_path->pathtarget->width;
	foreach(cell, unlinked->query->targetList)
		add_column_to_pathtarget(
			rel->reltarget,
			(Expr *) makeVarFromTargetEntry((int) rel->relid, lfirst(cell)), 0);
	return compat_scan_of_subquery(root, rel, result->cheapest_total_path);
}

/* Now that this path is chosen, the subquery is the unlinked one for good. */
static Plan *
plan_lookup(PlannerInfo *root, RelOptInfo *rel, CustomPath *custom,
			List *targets, List *clauses, List *inputs)
{
	const LateralPath *path = (LateralPath *) custom;
	const RelOptInfo *unlinked =
		((Path *) lsecond(custom->custom_paths))->parent;
	Alias *alias = planner_rt_fetch(unlinked->relid, root)->eref;
	CustomScan *plan;

	find_base_rel(root, (int) unlinked->relid)->subroot = unlinked->subroot;
	alias->colnames = path->names;
	if (targets == NIL)
		targets = make_tlist_from_pathtarget(custom->path.pathtarget);
	plan = make_temporal_join(root, &path->conditions, targets, path->filters,
							  inputs);
	plan->flags = custom->flags;
	return &plan->scan.plan;
}

static bool
has_only_named_columns(const RelOptInfo *rel)
{
	ListCell *cell;

	foreach(cell, rel->reltarget->exprs)
		if (!IsA(lfirst(cell), Var) || ((Var *) lfirst(cell))->varattno <= 0)
			return false;
	return true;
}

static double
rows_before_limit(const RelOptInfo *lateral)
{
	List *paths =
		fetch_upper_rel(lateral->subroot, UPPERREL_ORDERED, NULL)->pathlist;

	return paths == NIL ? 0 : ((Path *) linitial(paths))->rows;
}

/*
 * The planner costs each run of a subquery as if nothing were cached, which
 * makes searches of an index look far dearer than they are.
 */
static bool
searches_are_quicker(const RelOptInfo *outer, const RelOptInfo *lateral,
					 const Path *scan)
{
	bool spills = join_table_bytes(scan->rows, scan->pathtarget->width) >
				  (double) get_hash_memory_limit();

	return lateral->cheapest_total_path->total_cost < scan->total_cost / 100 &&
		   outer->rows * ROWS_PER_SEARCH < scan->rows * (spills ? 2 : 1);
}

/*
 * Adds a Temporal Lookup if the inner relation is such a subquery.  Conditions
 * outside the subquery can only filter the row that it has picked, so a left
 * join must have none of its own.
 */
void
add_lateral_lookup_path(PlannerInfo *root, RelOptInfo *joined,
						RelOptInfo *outer, RelOptInfo *inner, JoinType type,
						List *restrictions)
{
	static const CustomPathMethods methods = {.CustomName = "Temporal Lookup",
											  .PlanCustomPath = plan_lookup};
	const RangeTblEntry *entry;
	PlannerInfo *planned;
	LateralPath *path;
	Unlinked unlinked;
	JoinOrder order;
	Expr *time;
	Path *scan;
	List *clauses;
	List *filters;

	if (inner->reloptkind != RELOPT_BASEREL || inner->rtekind != RTE_SUBQUERY ||
		inner->subplan_params == NIL ||
		(type != JOIN_INNER && type != JOIN_LEFT) ||
		outer->rows < MIN_OUTER_ROWS ||
		outer->cheapest_total_path->param_info != NULL)
		return;
	entry = planner_rt_fetch(inner->relid, root);
	restrictions = list_concat_copy(inner->baserestrictinfo, restrictions);
	filters = restrictions;
	if (!may_make_join(root, joined, restrictions) ||
		!takes_first_row(entry->subquery) || !has_only_named_columns(inner) ||
		(type == JOIN_LEFT &&
		 (inner->baserestrictinfo != NIL ||
		  split_restrictions(restrictions, joined, type, &filters) != NIL)))
		return;

	unlinked = (Unlinked){copyObject(entry->subquery), inner->relid,
						  list_copy(entry->eref->colnames)};
	clauses = unlink_subquery(root, &unlinked, &time);
	order = order_of_operator(
		linitial_node(SortGroupClause, entry->subquery->sortClause)->sortop,
		exprType((Node *) time));
	path = palloc0(sizeof(LateralPath));
	if (order == ORDER_NONE ||
		!match_nearest(root, clauses, outer->relids, inner->relids, time, order,
					   &path->conditions) ||
		(scan = scan_of(root, inner, &unlinked)) == NULL ||
		searches_are_quicker(outer, inner, scan))
		return;

	path->conditions.type = type;
	path->conditions.matches = rows_before_limit(inner);
	path->filters = ordered_clauses(root, filters);
	path->names = unlinked.names;
	path->custom.methods = &methods;

	/* Estimates look for the subquery's columns in its plan. */
	planned = inner->subroot;
	inner->subroot = scan->parent->subroot;
	cost_temporal_join(root, &path->custom, joined, outer->cheapest_total_path,
					   scan, &path->conditions);
	inner->subroot = planned;
	add_path(joined, &path->custom.path);
}
