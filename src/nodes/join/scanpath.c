/*
 * scanpath.c
 *	  A Temporal Lookup in a subquery that asks for the nearest rows in time.
 *
 * A scalar subquery, and a LATERAL one that lateralpath.c leaves alone, is
 * planned with no idea of how often it will run.  So the choice is left to the
 * node: it gets the scan that the planner made, and a scan of the whole table.
 * It stands below the subquery's LIMIT, and returns rows in order of time.
 */
#include "postgres.h"

#include "executor/nodeHash.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/clauses.h"
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "optimizer/restrictinfo.h"
#include "optimizer/tlist.h"
#include "utils/typcache.h"

#include "core/compat.h"
#include "nodes/join/conditions.h"
#include "nodes/join/join.h"

/* A smaller table is not worth a node. */
#define MIN_TABLE_ROWS 1000

typedef struct Lookup
{
	JoinConditions conditions;
	Path *whole_scan;
	PathKey *order;
	bool fits; /* the table may be read into memory */
} Lookup;

typedef struct LookupPath
{
	CustomPath custom;
	JoinConditions conditions;
} LookupPath;

static bool
are_columns(List *expressions)
{
	ListCell *cell;

	foreach(cell, expressions)
	{
		const Expr *expression = lfirst(cell);

		if (IsA(expression, RelabelType))
			expression = ((const RelabelType *) expression)->arg;
		if (!IsA(expression, Var))
			return false;
	}
	return true;
}

/* The column of the table that a pathkey puts in its usual order, or NULL. */
static Expr *
ordered_column(const RelOptInfo *rel, const PathKey *key)
{
	ListCell *cell;

	foreach(cell, rel->reltarget->exprs)
		if (key->pk_opfamily == lookup_type_cache(exprType(lfirst(cell)),
												  TYPECACHE_BTREE_OPFAMILY)
									->btree_opf &&
			find_ec_member_matching_expr(key->pk_eclass, lfirst(cell),
										 rel->relids) != NULL)
			return lfirst(cell);
	return NULL;
}

/*
 * The table in memory stands in for an index, so it may use just the conditions
 * that an index could under row security.  All others are filters, in the order
 * that a scan would give them.
 */
static bool
match_scan(PlannerInfo *root, RelOptInfo *rel, Lookup *lookup)
{
	JoinConditions *conditions = &lookup->conditions;
	Expr *time = ordered_column(rel, lookup->order);
	List *usable = NIL;
	ListCell *cell;

	foreach(cell, rel->baserestrictinfo)
		if (restriction_is_securely_promotable(lfirst(cell), rel))
			usable = lappend(usable, lfirst(cell));
	if (time == NULL ||
		!match_nearest(root, extract_actual_clauses(usable, false), NULL,
					   rel->relids, time,
					   compat_pathkey_descends(lookup->order)
						   ? ORDER_LATEST_FIRST
						   : ORDER_EARLIEST_FIRST,
					   conditions))
		return false;
	conditions->other_clauses = list_difference_ptr(
		ordered_clauses(root, rel->baserestrictinfo),
		list_concat_copy(conditions->key_clauses, conditions->time_clauses));
	return are_columns(conditions->sides[INNER_SIDE].keys) &&
		   uses_outer_row((Node *) conditions->time_clauses, NULL);
}

/* The relation's own columns come first, as in the planner's scan. */
static Path *
whole_scan_of(PlannerInfo *root, const RelOptInfo *rel)
{
	RelOptInfo *whole = makeNode(RelOptInfo);
	List *columns = pull_var_clause(
		(Node *) extract_actual_clauses(rel->baserestrictinfo, false),
		PVC_INCLUDE_PLACEHOLDERS);

	if (!are_columns(columns))
		return NULL;
	*whole = *rel;
	whole->baserestrictinfo = NIL;
	whole->baserestrictcost = (QualCost){0};
	whole->rows = rel->tuples;
	whole->reltarget = create_empty_pathtarget();
	whole->reltarget->exprs = list_copy(rel->reltarget->exprs);
	add_new_columns_to_pathtarget(whole->reltarget, columns);
	set_pathtarget_cost_width(root, whole->reltarget);
	return create_seqscan_path(root, whole, NULL, 0);
}

static Plan *
plan_lookup(PlannerInfo *root, RelOptInfo *rel, CustomPath *custom,
			List *targets, List *clauses, List *inputs)
{
	const LookupPath *path = (LookupPath *) custom;
	CustomScan *plan = make_temporal_plan(
		&path->conditions, targets, NIL,
		get_tlist_exprs(((Plan *) llast(inputs))->targetlist, true));

	plan->flags = custom->flags;
	plan->custom_plans = inputs;
	return &plan->scan.plan;
}

/*
 * Whether the table in memory would narrow the search as far as a scan does.
 * It has to go through the rows that its filters remove.
 */
static bool
narrows_as_far(const Lookup *lookup, const Path *scan)
{
	const IndexPath *by_index = (const IndexPath *) scan;
	ListCell *cell;

	if (lookup->conditions.other_clauses == NIL || scan->pathtype == T_SeqScan)
		return true;
	if (!IsA(scan, IndexPath) || by_index->indexinfo->indpred != NIL)
		return false;
	foreach(cell, by_index->indexclauses)
		if (list_member_ptr(lookup->conditions.other_clauses,
							lfirst_node(IndexClause, cell)->rinfo->clause))
			return false;
	return true;
}

/*
 * It has the cost of one run of the first of the scans.  If there is only that,
 * it may need a sort.
 */
static Path *
lookup_above(PlannerInfo *root, const Lookup *lookup, List *scans, bool sorts)
{
	static const CustomPathMethods methods = {.CustomName = "Temporal Lookup",
											  .PlanCustomPath = plan_lookup};
	LookupPath *path = palloc0(sizeof(LookupPath));
	Path *scan = linitial(scans);
	RelOptInfo *rel = scan->parent;
	double rows_per_run = scan->pathtype == T_SeqScan
							  ? rel->tuples / 2
							  : ROWS_PER_SEARCH + (sorts ? 2 * scan->rows : 0);

	if (sorts)
		linitial(scans) = scan =
			&create_sort_path(root, rel, scan, list_make1(lookup->order),
							  root->limit_tuples)
				 ->path;
	path->custom.path = *scan;
	NodeSetTag(path, T_CustomPath);
	path->custom.path.pathtype = T_CustomScan;
	path->custom.path.pathkeys = list_make1(lookup->order);
	path->custom.flags = CUSTOMPATH_SUPPORT_PROJECTION;
	path->custom.custom_paths = lappend(scans, lookup->whole_scan);
	path->custom.methods = &methods;
	path->conditions = lookup->conditions;
	path->conditions.patience =
		lookup->fits ? (int) Min(rel->tuples / rows_per_run, PG_INT32_MAX) : -1;
	return &path->custom.path;
}

/*
 * If the table is all that a subquery reads, and it wants the first few rows in
 * time from a bound that the outer query gives, puts a Temporal Lookup above
 * the scans that the planner may choose.  Call it when they have all been made.
 */
void
add_lookups_to_scans(PlannerInfo *root, RelOptInfo *rel,
					 const RangeTblEntry *entry)
{
	Lookup *lookup;
	List *scans;
	ListCell *cell;

	if (root->parent_root == NULL || root->parse->limitCount == NULL ||
		root->query_pathkeys == NIL ||
		root->query_pathkeys != root->sort_pathkeys ||
		entry->rtekind != RTE_RELATION ||
		(entry->relkind != RELKIND_RELATION &&
		 entry->relkind != RELKIND_MATVIEW) ||
		entry->inh || entry->tablesample != NULL || IS_DUMMY_REL(rel) ||
		rel->tuples < MIN_TABLE_ROWS ||
		bms_membership(root->all_baserels) != BMS_SINGLETON ||
		!may_make_join(root, rel, NIL) || !are_columns(rel->reltarget->exprs) ||
		contain_subplans(
			(Node *) extract_actual_clauses(rel->baserestrictinfo, false)))
		return;
	lookup = palloc(sizeof(Lookup));
	lookup->order = linitial(root->query_pathkeys);
	if (!match_scan(root, rel, lookup) ||
		(lookup->whole_scan = whole_scan_of(root, rel)) == NULL)
		return;
	lookup->fits =
		join_table_bytes(rel->tuples, lookup->whole_scan->pathtarget->width) <=
		(double) get_hash_memory_limit();

	/* The list begins with the cheapest. */
	foreach(cell, rel->pathlist)
	{
		Path *scan = lfirst(cell);
		bool is_ordered =
			scan->pathkeys != NIL && linitial(scan->pathkeys) == lookup->order;

		if (lookup->fits && scan->param_info == NULL &&
			narrows_as_far(lookup, scan) &&
			(is_ordered ? list_length(scan->pathkeys) == 1
						: foreach_current_index(cell) == 0))
			lfirst(cell) =
				lookup_above(root, lookup, list_make1(scan), !is_ordered);
	}

	scans = scans_for_null_keys(root, rel, &lookup->conditions, lookup->order);
	if (scans == NIL)
		return;
	lookup->fits &= narrows_as_far(lookup, linitial(scans));
	add_path(rel, lookup_above(root, lookup, scans, false));
}
