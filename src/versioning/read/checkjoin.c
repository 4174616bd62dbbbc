/*
 * checkjoin.c
 *	  Checking that a history is complete, at times from other tables.
 *
 * The coverage qual (coveragequal.c) of such a correlated read is a join
 * condition.  Where the rows that give the times meet the history, it is taken
 * out of the join's conditions, and the nodes of checknode.c take its place.
 * The planner stays free to choose the join's method and direction.
 */
#include "postgres.h"

#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"

#include "nodes/join/join.h"
#include "versioning/read/internal.h"

static bool
is_same_column(const Node *left, const Node *right)
{
	if (IsA(left, Var) && IsA(right, Var))
		return ((const Var *) left)->varno == ((const Var *) right)->varno &&
			   ((const Var *) left)->varattno ==
				   ((const Var *) right)->varattno;
	return IsA(left, PlaceHolderVar) && IsA(right, PlaceHolderVar) &&
		   ((const PlaceHolderVar *) left)->phid ==
			   ((const PlaceHolderVar *) right)->phid;
}

/*
 * Rewrites an expression in terms of a path's outputs.  From PostgreSQL 16 on a
 * Var says which outer joins may have made it null, and that depends on the
 * order in which they were made.
 */
static Node *
on_outputs(Node *node, void *outputs)
{
	ListCell *cell;

	if (node == NULL)
		return NULL;
	foreach(cell, (List *) outputs)
		if (is_same_column(node, lfirst(cell)))
			return lfirst(cell);
	return expression_tree_mutator(node, on_outputs, outputs);
}

/* The checks for the histories in "other" whose times come from "input". */
static List *
checks_on(PlannerInfo *root, const Path *input, const RelOptInfo *other)
{
	List *checks = NIL;
	ListCell *cell;

	foreach(cell, other->joininfo)
	{
		Expr *qual = lfirst_node(RestrictInfo, cell)->clause;
		Relids time;

		if (!is_coverage_qual(qual) ||
			!bms_is_subset(qual_history_relids(qual), other->relids))
			continue;
		time = qual_time_relids(root, qual);
		if (bms_is_subset(time, input->parent->relids))
			checks = list_append_unique(
				checks, on_outputs((Node *) coverage_check(qual),
								   input->pathtarget->exprs));
		else if (bms_overlap(time, input->parent->relids))
			refuse_uncheckable_query();
	}
	return checks;
}

/*
 * An outer join's conditions on the input alone.  A row that fails them stays
 * in the result, but the history is not read for it, so its time is not
 * checked.
 */
static List *
gating_quals_on(const Path *input, const JoinPath *join)
{
	List *gating_quals = NIL;
	ListCell *cell;

	foreach(cell, join->joinrestrictinfo)
	{
		RestrictInfo *condition = lfirst(cell);

		if (!condition->pseudoconstant &&
			bms_is_subset(condition->clause_relids, input->parent->relids) &&
			!contain_volatile_functions((Node *) condition))
			gating_quals = lappend(gating_quals, condition->clause);
	}
	return gating_quals;
}

static bool
reads_all_outer_rows(const JoinPath *join)
{
	return IsA(join, NestPath) || join->jointype == JOIN_LEFT ||
		   join->jointype == JOIN_ANTI;
}

/*
 * Adds the checks to a join path, in place.  Returns the path to use instead of
 * it, or NULL if the checks could miss a row and it must not be used.
 */
static Path *
checked_join(PlannerInfo *root, Path *path, JoinPath *join)
{
	Path *outer = join->outerjoinpath;
	Path *inner = join->innerjoinpath;
	List *outer_checks = checks_on(root, outer, inner->parent);
	List *inner_checks = checks_on(root, inner, outer->parent);

	join->joinrestrictinfo = without_coverage_quals(join->joinrestrictinfo);
	if (bms_overlap(PATH_REQ_OUTER(inner), outer->parent->relids) &&
		has_lateral_correlated_read(root, inner->parent) &&
		gating_quals_on(outer, join) != NIL)
		join->innerjoinpath = inner =
			create_gating_path(inner, gating_quals_on(outer, join));
	if (outer_checks != NIL)
	{
		join->outerjoinpath = create_check_path(
			outer, gating_quals_on(outer, join), outer_checks);
		if (!reads_all_outer_rows(join))
			path = create_check_rest_path(path, true);
	}
	if (inner_checks == NIL)
		return path;
	if (bms_overlap(PATH_REQ_OUTER(inner), outer->parent->relids))
		return NULL;
	join->innerjoinpath =
		create_check_path(inner, gating_quals_on(inner, join), inner_checks);

	/* A merge join goes back to a mark, which HistoryCheck can't do. */
	if (IsA(join, MergePath) && ((MergePath *) join)->innersortkeys == NIL &&
		!((MergePath *) join)->skip_mark_restore)
		((MergePath *) join)->materialize_inner = true;
	return create_check_rest_path(path, false);
}

/*
 * Returns a join's paths with the checks that they need, less those that can't
 * have them.  The paths are changed in place: call it once, when the join has
 * all its paths and no other path is built on them yet.
 */
List *
checked_paths(PlannerInfo *root, List *paths)
{
	List *checked = NIL;
	ListCell *cell;

	foreach(cell, paths)
	{
		Path *path = lfirst(cell);

		if (IsA(path, NestPath) || IsA(path, MergePath) || IsA(path, HashPath))
			path = checked_join(root, path, (JoinPath *) path);
		else if (temporal_join_of(path) != NULL)
		{
			path = checked_join(root, path, temporal_join_of(path));
			temporal_join_update(lfirst(cell));
		}
		if (path != NULL)
			checked = lappend(checked, path);
	}
	return checked;
}

/* The tables that can only be joined once all of "relids" have been. */
static Relids
joined_later(const PlannerInfo *root, Relids relids)
{
	Relids later = NULL;
	ListCell *cell;

	foreach(cell, root->join_info_list)
	{
		SpecialJoinInfo *join = lfirst(cell);

		if (bms_is_subset(relids, join->min_righthand))
			later = bms_add_members(later, join->syn_lefthand);
	}
	return later;
}

/*
 * If "rel" gives the times of a correlated read, drops its paths that are
 * parameterized by other tables.  They would fetch its rows by values from the
 * history, and never see a row that has no version.  The caller must call
 * set_cheapest() afterwards.
 */
void
drop_dependent_paths(PlannerInfo *root, RelOptInfo *rel)
{
	ListCell *condition;
	ListCell *cell;

	foreach(condition, rel->joininfo)
	{
		Expr *qual = lfirst_node(RestrictInfo, condition)->clause;
		Relids time;
		Relids allowed;

		if (!is_coverage_qual(qual) ||
			bms_is_subset(qual_history_relids(qual), rel->relids))
			continue;
		time = qual_time_relids(root, qual);
		if (!bms_is_subset(time, rel->relids))
			continue;
		allowed = bms_add_members(
			joined_later(root, bms_union(time, qual_history_relids(qual))),
			rel->lateral_relids);
		foreach(cell, rel->pathlist)
			if (bms_overlap(bms_difference(
								PATH_REQ_OUTER((Path *) lfirst(cell)), allowed),
							root->all_baserels))
				rel->pathlist = foreach_delete_current(rel->pathlist, cell);
	}
}
