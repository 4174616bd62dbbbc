/*
 * periodrows.c
 *	  Row estimates that treat the start and the end of a period as one.
 *
 * The planner multiplies their selectivities, and so expects a quarter of a
 * history to hold at its middle.  By the time that we are called it has used
 * that for this table's paths, but not yet for anything above them.
 */
#include "postgres.h"

#include "optimizer/optimizer.h"
#include "optimizer/paths.h"
#include "optimizer/restrictinfo.h"
#include "utils/lsyscache.h"

#include "mvbt/mvbt.h"
#include "planner/periodindex.h"

/* Clauses, split by whether they are conditions on the index's time */
typedef struct ClauseGroups
{
	List *timing;
	List *quals; /* the same as index conditions */
	List *others;
} ClauseGroups;

/* The planning in which a partition's rows were last corrected */
static const PlannerInfo *corrected_a_child;

static void
group_clauses(const PeriodIndex *index, List *clauses, List *derived,
			  ClauseGroups *groups)
{
	ListCell *cell;
	ListCell *other;

	foreach(cell, clauses)
	{
		RestrictInfo *info = lfirst(cell);
		RestrictInfo *qual =
			as_time_condition(index->root, index->info, &index->time, info);
		int before = list_length(groups->quals);

		if (qual)
			groups->quals = lappend(groups->quals, qual);
		foreach(other, derived)
		{
			Derived *from = lfirst(other);

			if (from->original == info && !IsA(info->clause, RowCompareExpr) &&
				as_time_condition(index->root, index->info, &index->time,
								  from->clause))
				groups->quals = lappend(groups->quals, from->clause);
		}
		if (list_length(groups->quals) > before)
			groups->timing = lappend(groups->timing, info);
		else
			groups->others = lappend(groups->others, info);
	}
}

/*
 * The rows that pass the table's own clauses and some more; -1 for no opinion
 */
static double
estimate_rows(const PeriodIndex *index, List *join_clauses)
{
	RelOptInfo *rel = index->info->rel;
	ClauseGroups groups = {0};
	Selectivity others;
	Selectivity timing;

	group_clauses(index, rel->baserestrictinfo, index->derived.restrictions,
				  &groups);
	group_clauses(index, join_clauses, index->derived.joins, &groups);
	if (groups.quals == NIL)
		return -1;
	others = clauselist_selectivity(index->root, groups.others,
									join_clauses ? (int) rel->relid : 0,
									JOIN_INNER, NULL);
	timing =
		mvbt_time_selectivity(index->root, index->info, groups.quals, others);
	return timing < 0 ? -1 : clamp_row_est(rel->tuples * others * timing);
}

static void
set_rows(RelOptInfo *rel, double rows)
{
	ListCell *cell;

	foreach(cell, rel->partial_pathlist)
	{
		Path *path = lfirst(cell);

		path->rows = clamp_row_est(path->rows * rows / rel->rows);
	}
	rel->rows = rows;
}

static bool
is_in_semijoin(PlannerInfo *root, Relids relids)
{
	ListCell *cell;

	foreach(cell, root->join_info_list)
	{
		SpecialJoinInfo *join = lfirst(cell);

		if ((join->jointype == JOIN_SEMI || join->jointype == JOIN_ANTI) &&
			bms_overlap(join->syn_righthand, relids))
			return true;
	}
	return false;
}

/*
 * The planner sizes a join by multiplying the selectivities cached in its
 * clauses.  So among the conditions on time that join the same tables, we cache
 * their joint selectivity in the first, and 1 in the others.
 */
static void
correct_joins(const PeriodIndex *index)
{
	List *left = list_copy(index->info->rel->joininfo);

	while (left != NIL)
	{
		Relids relids = linitial_node(RestrictInfo, left)->required_relids;
		List *same_tables = NIL;
		ClauseGroups groups = {0};
		Selectivity share = -1;
		ListCell *cell;

		foreach(cell, left)
			if (bms_equal(lfirst_node(RestrictInfo, cell)->required_relids,
						  relids))
			{
				same_tables = lappend(same_tables, lfirst(cell));
				left = foreach_delete_current(left, cell);
			}
		group_clauses(index, same_tables, index->derived.joins, &groups);
		if (groups.quals != NIL)
			share = mvbt_time_selectivity(index->root, index->info,
										  groups.quals, 1);
		foreach(cell, share < 0 ? NIL : groups.timing)
		{
			RestrictInfo *info = lfirst(cell);

			info->norm_selec = foreach_current_index(cell) == 0 ? share : 1;
			if (!is_in_semijoin(index->root, relids))
				info->outer_selec = info->norm_selec;
		}
	}
}

/*
 * Replace the row estimates of the index's table, its paths and its joins by
 * those that the index gives for the conditions on time.  The paths' costs stay
 * as they are.
 */
void
correct_rows(const PeriodIndex *index)
{
	RelOptInfo *rel = index->info->rel;
	double rows = estimate_rows(index, NIL);
	ListCell *cell;

	if (rows >= 0)
		set_rows(rel, rows);
	if (rows >= 0 && IS_OTHER_REL(rel))
		corrected_a_child = index->root;
	foreach(cell, rel->ppilist)
	{
		ParamPathInfo *parameters = lfirst(cell);

		rows = estimate_rows(index, parameters->ppi_clauses);
		parameters->ppi_rows =
			Min(rows < 0 ? parameters->ppi_rows : rows, rel->rows);
	}
	foreach(cell, rel->pathlist)
	{
		Path *path = lfirst(cell);

		if (!IsA(path, CustomPath) && !IsA(path, SortPath))
			path->rows =
				path->param_info ? path->param_info->ppi_rows : rel->rows;
	}
	correct_joins(index);
}

/*
 * Add up a parent's rows again, if a child's have been corrected: it was sized
 * before that.
 */
void
correct_parent_rows(PlannerInfo *root, RelOptInfo *parent)
{
	double rows = 0;
	ListCell *cell;

	if (root != corrected_a_child)
		return;
	foreach(cell, root->append_rel_list)
	{
		AppendRelInfo *link = lfirst(cell);
		RelOptInfo *child = link->parent_relid == parent->relid
								? root->simple_rel_array[link->child_relid]
								: NULL;

		if (child && !IS_DUMMY_REL(child))
			rows += child->rows;
	}
	if (rows > 0)
		parent->rows = rows;
}
