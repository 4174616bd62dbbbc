/*
 * periodpaths.c
 *	  More paths over an mvbt index than the planner finds by itself.
 *
 * We show the planner the derived clauses for a moment, and let it make index
 * paths again.  It then finds all parameterizations and kinds of scan.
 */
#include "postgres.h"

#include "access/genam.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "optimizer/restrictinfo.h"

#include "mvbt/mvbt.h"
#include "planner/periodpaths.h"

static set_rel_pathlist_hook_type next_hook;

static List *
clauses_of(List *derived)
{
	List *clauses = NIL;
	ListCell *cell;

	foreach(cell, derived)
		clauses = lappend(clauses, ((Derived *) lfirst(cell))->clause);
	return clauses;
}

static void
add_index_paths(const PeriodIndex *index)
{
	RelOptInfo *rel = index->info->rel;
	List *indexes = rel->indexlist;
	List *restrictions = index->info->indrestrictinfo;
	List *all_restrictions = rel->baserestrictinfo;
	List *joins = rel->joininfo;
	List *derived_joins = clauses_of(index->joins);
	ListCell *cell;

	/*
	 * One scan does for an OR that is spelled out; don't offer one for each
	 * arm.
	 */
	rel->baserestrictinfo = list_copy(all_restrictions);
	foreach(cell, index->restrictions)
		if (restriction_is_or_clause(((Derived *) lfirst(cell))->original))
			rel->baserestrictinfo = list_delete_ptr(
				rel->baserestrictinfo, ((Derived *) lfirst(cell))->original);

	rel->indexlist = list_make1(index->info);
	rel->joininfo = list_concat_copy(joins, derived_joins);
	index->info->indrestrictinfo =
		list_concat_copy(restrictions, clauses_of(index->restrictions));
	create_index_paths(index->root, rel);
	index->info->indrestrictinfo = restrictions;
	rel->baserestrictinfo = all_restrictions;
	rel->joininfo = joins;
	rel->indexlist = indexes;

	foreach(cell, rel->ppilist)
	{
		ParamPathInfo *parameters = lfirst(cell);

		parameters->ppi_clauses =
			list_difference_ptr(parameters->ppi_clauses, derived_joins);
	}
}

static bool
reads_only(Path *path, const IndexOptInfo *index)
{
	ListCell *cell;

	if (IsA(path, BitmapHeapPath))
		return reads_only(castNode(BitmapHeapPath, path)->bitmapqual, index);
	if (!IsA(path, BitmapOrPath))
		return IsA(path, IndexPath) &&
			   castNode(IndexPath, path)->indexinfo == index;
	foreach(cell, castNode(BitmapOrPath, path)->bitmapquals)
		if (!reads_only(lfirst(cell), index))
			return false;
	return true;
}

/*
 * Drop the scans of just this index, which were made without derived clauses.
 */
static List *
without_scans_of(List *paths, const IndexOptInfo *index)
{
	ListCell *cell;

	foreach(cell, paths)
		if (reads_only(lfirst(cell), index))
			paths = foreach_delete_current(paths, cell);
	return paths;
}

/* Each plain scan gets an ordered twin, even one that loses to other paths. */
static void
add_ordered_paths(const PeriodIndex *index)
{
	RelOptInfo *rel = index->info->rel;
	List *paths = rel->pathlist;
	int32 order;
	List *pathkeys = order_pathkeys(index, &order);
	List *scans;
	ListCell *cell;

	if (pathkeys == NIL)
		return;
	rel->pathlist = NIL;
	index->info->amhasgetbitmap = false;
	add_index_paths(index);
	index->info->amhasgetbitmap = true;
	scans = rel->pathlist;
	rel->pathlist = paths;

	foreach(cell, scans)
		if (IsA(lfirst(cell), IndexPath) &&
			((Path *) lfirst(cell))->param_info == NULL)
			add_path(rel, order_path(index, lfirst(cell), pathkeys, order));
}

/* The planner leaves out the filter for a clause that an index stands for. */
static void
stand_for_originals(Path *path, List *derived)
{
	ListCell *used;
	ListCell *cell;

	if (!IsA(path, IndexPath))
		return;
	foreach(used, castNode(IndexPath, path)->indexclauses)
	{
		IndexClause *clause = lfirst(used);

		foreach(cell, derived)
			if (((Derived *) lfirst(cell))->clause == clause->rinfo &&
				((Derived *) lfirst(cell))->suffices)
				clause->rinfo = ((Derived *) lfirst(cell))->original;
	}
}

/*
 * A row that is locked or updated may be replaced by a newer one and tested
 * again without the index, which a derived clause can't do.
 */
static void
drop_needless_filters(const PeriodIndex *index)
{
	RelOptInfo *rel = index->info->rel;
	List *derived = list_concat_copy(index->restrictions, index->joins);
	List *paths = list_concat_copy(rel->pathlist, rel->partial_pathlist);
	ListCell *cell;

	if (index->root->parse->commandType != CMD_SELECT ||
		index->root->rowMarks != NIL)
		return;
	foreach(cell, paths)
		stand_for_originals(lfirst(cell), derived);
}

static void
plan_for_index(PlannerInfo *root, IndexOptInfo *info)
{
	Relation relation = index_open(info->indexoid, NoLock);
	PeriodIndex index = {root, info, time_columns_of(relation)};

	index_close(relation, NoLock);
	derive_clauses(&index);
	if (index.restrictions != NIL || index.joins != NIL)
	{
		info->rel->pathlist = without_scans_of(info->rel->pathlist, info);
		info->rel->partial_pathlist =
			without_scans_of(info->rel->partial_pathlist, info);

		/*
		 * One of those may have displaced this, and a table must keep a path.
		 */
		add_path(info->rel, create_seqscan_path(root, info->rel,
												info->rel->lateral_relids, 0));
		add_index_paths(&index);
	}
	add_ordered_paths(&index);
	correct_rows(&index);
	drop_needless_filters(&index);
}

static void
plan_for_table(PlannerInfo *root, RelOptInfo *rel, Index rti,
			   RangeTblEntry *rte)
{
	ListCell *cell;

	if (rte->rtekind == RTE_RELATION && rte->tablesample == NULL &&
		!IS_DUMMY_REL(rel))
	{
		if (rte->inh)
			correct_parent_rows(root, rel);
		else
			foreach(cell, rel->indexlist)
			{
				IndexOptInfo *info = lfirst(cell);

				if (is_mvbt_index(info) &&
					(info->indpred == NIL || info->predOK))
					plan_for_index(root, info);
			}
	}
	if (next_hook)
		next_hook(root, rel, rti, rte);
}

void
period_paths_init(void)
{
	next_hook = set_rel_pathlist_hook;
	set_rel_pathlist_hook = plan_for_table;
}
