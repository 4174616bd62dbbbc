/*
 * plan.c
 *	  Paths that return one row for each value of an index's leading columns.
 *
 * When a query wants only the distinct values of some columns of its one
 * table, rows that repeat those values can't change its result.  So a scan
 * that leaves them out may stand among the table's ordinary paths.  The
 * planner still puts its own Unique or HashAggregate on top, which is why the
 * columns may come in any order, and why partitions need no code here.
 */
#include "postgres.h"

#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "utils/selfuncs.h"

#include "nodes/distinct/distinct.h"

/*
 * Is the query's result the same if rel leaves out rows that repeat the
 * DISTINCT columns?
 */
static bool
may_omit_duplicates(PlannerInfo *root, RelOptInfo *rel)
{
	Query *query = root->parse;
	Relids table =
		rel->top_parent_relids ? rel->top_parent_relids : rel->relids;

	if (root->distinct_pathkeys == NIL || !bms_equal(table, root->all_baserels))
		return false;
	if (query->hasAggs || query->groupClause || query->groupingSets ||
		root->hasHavingQual || query->hasWindowFuncs || query->hasTargetSRFs)
		return false;
	return !contain_volatile_functions((Node *) root->processed_tlist) &&
		   !contain_volatile_functions((Node *) rel->baserestrictinfo);
}

/* The first index column that tells apart what the pathkey does, or -1. */
static int
column_of_pathkey(IndexOptInfo *index, PathKey *pathkey)
{
	EquivalenceClass *class = pathkey->pk_eclass;

	for (int i = 0; i < index->nkeycolumns; i++)
		if (list_member_oid(class->ec_opfamilies, index->sortopfamily[i]) &&
			class->ec_collation == index->indexcollations[i] &&
			find_ec_member_matching_expr(class, index_column(index, i),
										 index->rel->relids))
			return i;
	return -1;
}

/* How many leading columns it takes to cover the DISTINCT; 0 if none do. */
static int
covering_prefix(PlannerInfo *root, IndexOptInfo *index)
{
	int length = 0;
	ListCell *cell;

	if (index->sortopfamily == NULL)
		return 0;
	foreach(cell, root->distinct_pathkeys)
	{
		int column = column_of_pathkey(index, lfirst(cell));

		if (column < 0)
			return 0;
		length = Max(length, column + 1);
	}
	return length;
}

/* DISTINCT ON keeps the row that ORDER BY puts first, so the scan must too. */
static bool
meets_right_row_first(PlannerInfo *root, Path *scan)
{
	return !root->parse->hasDistinctOn ||
		   list_length(root->sort_pathkeys) <=
			   list_length(root->distinct_pathkeys) ||
		   pathkeys_contained_in(root->sort_pathkeys, scan->pathkeys);
}

static Plan *
plan_skip(PlannerInfo *root, RelOptInfo *rel, CustomPath *path, List *tlist,
		  List *clauses, List *children)
{
	CustomScan *plan = makeNode(CustomScan);
	Plan *scan = linitial(children);

	/* The index scan below applies the clauses. */
	plan->scan.plan.targetlist = tlist;
	plan->custom_plans = children;
	plan->custom_scan_tlist = copyObject(scan->targetlist);
	plan->custom_private = path->custom_private;
	plan->methods = &distinct_scan_methods;
	return &plan->scan.plan;
}

static const CustomPathMethods path_methods = {
	.CustomName = "kbtree Skip",
	.PlanCustomPath = plan_skip,
};

static double
count_prefixes(PlannerInfo *root, IndexPath *scan, int length)
{
	List *columns = NIL;

	for (int i = 0; i < length; i++)
		columns = lappend(columns, index_column(scan->indexinfo, i));
	return estimate_num_groups(root, columns, scan->path.rows, NULL, NULL);
}

/*
 * A path for the node above an index scan.  Each value costs its share of the
 * scan and a random read of the index and the table, but all of them no more
 * than the whole scan.
 */
static Path *
make_skip_path(PlannerInfo *root, IndexPath *scan, int length)
{
	CustomPath *skip = makeNode(CustomPath);
	RelOptInfo *rel = scan->path.parent;
	double values = count_prefixes(root, scan, length);
	double heap_share =
		scan->path.pathtype == T_IndexOnlyScan ? 1 - rel->allvisfrac : 1;
	double pages = Min(values, scan->indexinfo->pages) +
				   Min(values, rel->pages) * heap_share;
	Cost whole = scan->path.total_cost - scan->path.startup_cost;
	Cost skipping = whole * values / scan->path.rows + pages * random_page_cost;

	skip->path = scan->path;
	skip->path.type = T_CustomPath;
	skip->path.pathtype = T_CustomScan;
	skip->path.rows = values;
	skip->path.total_cost = scan->path.startup_cost + Min(whole, skipping) +
							values * (cpu_tuple_cost + 4 * cpu_operator_cost);
	skip->custom_paths = list_make1(scan);
	skip->custom_private = list_make1(makeInteger(length));
	skip->methods = &path_methods;
	return &skip->path;
}

/*
 * Add a path for the node above each plain scan of a kbtree index, if the query
 * allows it and at least half of the scan's rows would be skipped.
 */
void
add_skip_paths(const Derivation *derivation)
{
	PlannerInfo *root = derivation->root;
	RelOptInfo *rel = derivation->index->rel;
	int length = may_omit_duplicates(root, rel)
					 ? covering_prefix(root, derivation->index)
					 : 0;
	List *scans = length > 0 ? plain_index_paths(derivation) : NIL;
	ListCell *cell;

	foreach(cell, scans)
	{
		IndexPath *scan = lfirst(cell);
		Path *skip;

		if (!meets_right_row_first(root, &scan->path))
			continue;
		skip = make_skip_path(root, scan, length);
		if (skip->rows <= scan->path.rows / 2)
			add_path(rel, skip);
	}
}
