/*
 * plan.c
 *	  Paths that return the first rows for each value of an index's leading
 *	  columns.
 */
#include "postgres.h"

#include <math.h>

#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "parser/parsetree.h"
#include "utils/selfuncs.h"

#include "core/compat.h"
#include "mvbt/mvbt.h"
#include "nodes/distinct/distinct.h"
#include "nodes/distinct/wanted.h"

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
	plan->methods =
		is_mvbt_index(linitial_node(IndexPath, path->custom_paths)->indexinfo)
			? &mvbt_skip_methods
			: &kbtree_skip_methods;
	return &plan->scan.plan;
}

static const CustomPathMethods path_methods = {
	.CustomName = "Skip",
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
 * As for a bitmap scan: the more of a file is read, the less the reads differ
 * from a pass over it.
 */
static Cost
reading_cost(double reads, BlockNumber file_pages)
{
	double share = Min(reads / Max(file_pages, 1), 1);

	return share * file_pages *
		   (random_page_cost -
			(random_page_cost - seq_page_cost) * sqrt(share));
}

/*
 * A path for the node above an index scan.  Each row costs its share of the
 * scan and a read of the index and the table, but all of them no more than the
 * whole scan.  An mvbt reads all its matching leaves, whatever is skipped.
 */
static Path *
make_skip_path(const Derivation *index, IndexPath *scan, Wanted *wanted)
{
	CustomPath *skip = makeNode(CustomPath);
	RelOptInfo *rel = scan->path.parent;
	double values = count_prefixes(index->root, scan, wanted->ncolumns);
	double rows = values * (wanted->nranks + wanted->keeps_ties);
	double heap_share =
		scan->path.pathtype == T_IndexOnlyScan ? 1 - rel->allvisfrac : 1;
	Cost whole = scan->path.total_cost - scan->path.startup_cost;
	Cost skipping =
		whole * rows / scan->path.rows +
		heap_share * reading_cost(rows, rel->pages) +
		(index->time != NULL ? scan->indextotalcost
							 : reading_cost(values, scan->indexinfo->pages));

	skip->path = scan->path;
	skip->path.type = T_CustomPath;
	skip->path.pathtype = T_CustomScan;
	skip->path.rows = values * wanted->nranks;
	skip->path.total_cost = scan->path.startup_cost + Min(whole, skipping) +
							rows * (cpu_tuple_cost + 4 * cpu_operator_cost);
	skip->custom_paths = list_make1(scan);
	SET_VARSIZE(wanted, sizeof(Wanted));
	skip->custom_private = list_make1(makeConst(
		BYTEAOID, -1, InvalidOid, -1, PointerGetDatum(wanted), false, false));
	skip->methods = &path_methods;
	return &skip->path;
}

static bool
may_be_null(const Derivation *index, int column)
{
	RelOptInfo *rel = index->index->rel;
	int attribute = index->index->indexkeys[column];

	return !(attribute > 0 &&
			 compat_column_not_null(index->root, rel, attribute)) &&
		   !predicate_implied_by(
			   list_make1(make_null_test(index_column(index->index, column),
										 IS_NOT_NULL)),
			   rel->baserestrictinfo, false);
}

/*
 * A scan like another, which meets the wanted rows of each group first; or
 * NULL. Nulls that are in the way are returned as well.
 */
static IndexPath *
turn_scan(const Derivation *index, IndexPath *scan, Wanted *wanted)
{
	IndexOptInfo *info = index->index;
	bool needs_nulls_first = wanted->nulls_first || wanted->keeps_nulls;
	IndexPath *turned;
	bool is_backward;
	bool meets_nulls_first;

	if (index->time != NULL)
		return order_path(index, scan, NIL,
						  scan_order_encode((ScanOrder){
							  .by_start = true,
							  .start_descends = wanted->descends,
							  .null_starts_first = needs_nulls_first}));
	if (!wanted->is_ordered)
		return scan;
	is_backward = wanted->descends != info->reverse_sort[wanted->ncolumns];
	meets_nulls_first = is_backward != info->nulls_first[wanted->ncolumns];
	if (needs_nulls_first && !meets_nulls_first &&
		may_be_null(index, wanted->ncolumns))
		return NULL;
	turned = makeNode(IndexPath);
	*turned = *scan;
	turned->indexscandir =
		is_backward ? BackwardScanDirection : ForwardScanDirection;
	turned->path.pathkeys = truncate_useless_pathkeys(
		index->root, info->rel,
		build_index_pathkeys(index->root, info, turned->indexscandir));
	return turned;
}

/*
 * The planner sorts only a table's cheapest path, however many rows that has.
 * So we offer the few rows in the query's order ourselves.
 */
static void
add_sorted_path(PlannerInfo *root, const Path *skip)
{
	CustomPath *copy;
	ListCell *cell;

	if (pathkeys_contained_in(root->query_pathkeys, skip->pathkeys))
		return;
	foreach(cell, root->query_pathkeys)
		if (!relation_can_be_sorted_early(root, skip->parent,
										  lfirst_node(PathKey, cell)->pk_eclass,
										  skip->parallel_safe))
			return;
	copy = makeNode(CustomPath);
	*copy = *(const CustomPath *) skip;
	add_path(skip->parent,
			 (Path *) create_sort_path(root, skip->parent, &copy->path,
									   root->query_pathkeys, -1));
}

/*
 * Add a path for the node above each plain scan of one of our indexes, if the
 * query allows it and at least half of the scan's rows would be skipped.
 */
void
add_skip_paths(const Derivation *index)
{
	Wanted *wanted = palloc(sizeof(Wanted));
	List *scans;
	ListCell *cell;

	if (!find_wanted_rows(index, wanted) ||
		(index->time != NULL ? !may_order_scan(index)
							 : index->index->sortopfamily == NULL))
		return;
	scans = plain_index_paths(index);
	if (scans == NIL && index->index->rel->lateral_relids == NULL)
		scans = list_make1(
			create_index_path(index->root, index->index, NIL, NIL, NIL, NIL,
							  ForwardScanDirection, false, NULL, 1, false));
	foreach(cell, scans)
	{
		IndexPath *scan = turn_scan(index, lfirst(cell), wanted);
		Path *skip = scan != NULL ? make_skip_path(index, scan, wanted) : NULL;

		if (skip == NULL || skip->rows > scan->path.rows / 2)
			continue;
		add_sorted_path(index->root, skip);
		add_path(index->index->rel, skip);
	}
}

/* How many of an index's columns the node would use; 0 if it is of no use. */
int
columns_to_skip_by(const Derivation *index)
{
	Wanted wanted;

	return find_wanted_rows(index, &wanted)
			   ? wanted.ncolumns + wanted.is_ordered
			   : 0;
}
