/*
 * derivedpaths.c
 *	  Index paths that use derived clauses.
 *
 * The server has no hook for adding index conditions.  So we put the derived
 * clauses into the planner's lists for a moment, and call create_index_paths
 * again.  It then finds all parameterizations and kinds of scan by itself.
 */
#include "postgres.h"

#include "optimizer/cost.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "optimizer/restrictinfo.h"

#include "planner/derive.h"

/* Only a scan by TID can apply WHERE CURRENT OF. */
static bool
follows_cursor(const RelOptInfo *rel)
{
	ListCell *cell;

	foreach(cell, rel->baserestrictinfo)
		if (IsA(lfirst_node(RestrictInfo, cell)->clause, CurrentOfExpr))
			return true;
	return false;
}

/* May the planner read the table through this index alone? */
bool
may_scan_index(const IndexOptInfo *index, const RangeTblEntry *rte)
{
	return !rte->inh && rte->tablesample == NULL && !IS_DUMMY_REL(index->rel) &&
		   (index->indpred == NIL || index->predOK) &&
		   !follows_cursor(index->rel);
}

static List *
clauses_of(List *derived)
{
	List *clauses = NIL;
	ListCell *cell;

	foreach(cell, derived)
		clauses = lappend(clauses, ((Derived *) lfirst(cell))->clause);
	return clauses;
}

/*
 * Take derived join clauses out of the parameterizations just made, where they
 * would be run as filters and have been counted in the rows.
 */
static void
forget_joins(PlannerInfo *root, RelOptInfo *rel, List *derived)
{
	ListCell *cell;
	ListCell *path;

	foreach(cell, rel->ppilist)
	{
		ParamPathInfo *parameters = lfirst(cell);
		List *kept = list_difference_ptr(parameters->ppi_clauses, derived);

		if (list_length(kept) == list_length(parameters->ppi_clauses))
			continue;
		parameters->ppi_clauses = kept;
		parameters->ppi_rows = get_parameterized_baserel_size(root, rel, kept);
		foreach(path, rel->pathlist)
			if (((Path *) lfirst(path))->param_info == parameters)
				((Path *) lfirst(path))->rows = parameters->ppi_rows;
	}
}

/* Run create_index_paths for this index alone, with its derived clauses. */
static void
add_index_paths(const Derivation *derivation)
{
	IndexOptInfo *index = derivation->index;
	RelOptInfo *rel = index->rel;
	List *indexes = rel->indexlist;
	List *restrictions = index->indrestrictinfo;
	List *all_restrictions = rel->baserestrictinfo;
	List *joins = rel->joininfo;
	List *derived_joins = clauses_of(derivation->joins);
	ListCell *cell;

	/* One scan does for an OR that is spelled out: offer none for each arm. */
	rel->baserestrictinfo = list_copy(all_restrictions);
	foreach(cell, derivation->restrictions)
		if (restriction_is_or_clause(((Derived *) lfirst(cell))->original))
			rel->baserestrictinfo = list_delete_ptr(
				rel->baserestrictinfo, ((Derived *) lfirst(cell))->original);

	rel->indexlist = list_make1(index);
	rel->joininfo = list_concat_copy(joins, derived_joins);
	index->indrestrictinfo =
		list_concat_copy(restrictions, clauses_of(derivation->restrictions));
	create_index_paths(derivation->root, rel);
	index->indrestrictinfo = restrictions;
	rel->baserestrictinfo = all_restrictions;
	rel->joininfo = joins;
	rel->indexlist = indexes;
	forget_joins(derivation->root, rel, derived_joins);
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

/* Drop the scans of just this index. */
static List *
without_scans_of(List *paths, const IndexOptInfo *index)
{
	ListCell *cell;

	foreach(cell, paths)
		if (reads_only(lfirst(cell), index))
			paths = foreach_delete_current(paths, cell);
	return paths;
}

/*
 * Replace the table's paths that read just this index by ones that use the
 * derived clauses.  Does nothing if there are none.
 */
void
replace_index_paths(const Derivation *derivation)
{
	RelOptInfo *rel = derivation->index->rel;

	if (derivation->restrictions == NIL && derivation->joins == NIL)
		return;
	rel->pathlist = without_scans_of(rel->pathlist, derivation->index);
	rel->partial_pathlist =
		without_scans_of(rel->partial_pathlist, derivation->index);

	/* One of those may have displaced this, and a table must keep a path. */
	add_path(rel, create_seqscan_path(derivation->root, rel,
									  rel->lateral_relids, 0));
	add_index_paths(derivation);
}

/*
 * New IndexPaths for the index that need no outer row, to build other paths on.
 * They are not added to the table.  Those of the table won't do: a scan that
 * loses to another path is not there.
 */
List *
plain_index_paths(const Derivation *derivation)
{
	RelOptInfo *rel = derivation->index->rel;
	List *paths = rel->pathlist;
	List *partial_paths = rel->partial_pathlist;
	List *scans = NIL;
	ListCell *cell;

	rel->pathlist = rel->partial_pathlist = NIL;
	derivation->index->amhasgetbitmap = false;
	add_index_paths(derivation);
	derivation->index->amhasgetbitmap = true;
	foreach(cell, rel->pathlist)
		if (IsA(lfirst(cell), IndexPath) &&
			((Path *) lfirst(cell))->param_info == NULL)
			scans = lappend(scans, lfirst(cell));
	rel->pathlist = paths;
	rel->partial_pathlist = partial_paths;
	return scans;
}

/*
 * Make a path say that it applies the original of each derived clause that
 * suffices.  The planner then leaves out the filter for it.
 */
static void
credit_to_originals(Path *path, List *derived)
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
 * Spare the table's index scans the filters whose derived clauses suffice.
 * Call it after the last path has been added.  Not where rows are locked or
 * updated: a newer version of a row is then tested without the index
 * (EvalPlanQual), which a derived clause can't do.
 */
void
drop_needless_filters(const Derivation *derivation)
{
	RelOptInfo *rel = derivation->index->rel;
	List *derived =
		list_concat_copy(derivation->restrictions, derivation->joins);
	List *paths = list_concat_copy(rel->pathlist, rel->partial_pathlist);
	ListCell *cell;

	if (derivation->root->parse->commandType != CMD_SELECT ||
		derivation->root->rowMarks != NIL)
		return;
	foreach(cell, paths)
		credit_to_originals(lfirst(cell), derived);
}
