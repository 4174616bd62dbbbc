/*
 * joinpath.c
 *	  Offering the planner a Temporal Join, and saying what it costs.
 *
 * The planner asks for each pair of relations in both orders, so it is free to
 * put either into the table.  Like a hash join's, the result has no order.
 */
#include "postgres.h"

#include <math.h>

#include "executor/nodeHash.h"
#include "miscadmin.h"
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "optimizer/restrictinfo.h"
#include "optimizer/tlist.h"

#include "core/compat.h"
#include "nodes/join/conditions.h"
#include "nodes/join/join.h"

/* What a row takes beside its columns, in the table and in a file */
#define ROW_OVERHEAD 66
#define SPILLED_ROW_OVERHEAD 26

typedef struct TemporalJoinPath
{
	CustomPath custom;
	JoinPath join; /* its type, inputs and conditions */
} TemporalJoinPath;

bool enable_join = true;

/* Row security's conditions first, then the cheap, as the planner has it. */
List *
ordered_clauses(PlannerInfo *root, List *restrictions)
{
	List *ordered = NIL;
	ListCell *cell;

	foreach(cell, restrictions)
	{
		RestrictInfo *next = lfirst(cell);
		QualCost cost;
		int place = list_length(ordered);

		cost_qual_eval_node(&cost, (Node *) next, root);
		for (; place > 0; place--)
		{
			const RestrictInfo *before = list_nth(ordered, place - 1);

			if (before->security_level != next->security_level
					? before->security_level < next->security_level
					: before->eval_cost.per_tuple <= cost.per_tuple)
				break;
		}
		ordered = list_insert_nth(ordered, place, next);
	}
	return extract_actual_clauses(ordered, false);
}

/*
 * Returns the conditions that say which rows match.  Those that an outer join
 * applies to its result go to *filters.
 */
List *
split_restrictions(List *restrictions, const RelOptInfo *joined, JoinType type,
				   List **filters)
{
	List *matching = NIL;
	ListCell *cell;

	*filters = NIL;
	foreach(cell, restrictions)
		if (IS_OUTER_JOIN(type) &&
			RINFO_IS_PUSHED_DOWN(lfirst_node(RestrictInfo, cell),
								 joined->relids))
			*filters = lappend(*filters, lfirst(cell));
		else
			matching = lappend(matching, lfirst(cell));
	return matching;
}

/* About how much memory a table takes.  Its sort has each row twice. */
double
join_table_bytes(double rows, int width)
{
	return rows * (ROW_OVERHEAD + 2 * width);
}

/* Working out a row's keys and period, and moving it about */
static Cost
row_cost(const JoinConditions *conditions)
{
	return cpu_tuple_cost +
		   cpu_operator_cost * (2 + list_length(conditions->key_clauses));
}

/* The cost of putting rows into the table, and sorting them there. */
Cost
join_table_build_cost(const JoinConditions *conditions, double rows)
{
	return rows * (row_cost(conditions) + 4 * cpu_operator_cost);
}

/* What a spill adds to the cost of an input.  Without keys it takes a sort. */
static Cost
spill_cost(PlannerInfo *root, const Path *input,
		   const JoinConditions *conditions)
{
	int width = input->pathtarget->width + SPILLED_ROW_OVERHEAD;
	Path sort;

	if (conditions->key_clauses != NIL)
		return input->rows *
			   (cpu_tuple_cost + 2 * seq_page_cost * width / BLCKSZ);
	compat_cost_sort(&sort, root, input->rows, width,
					 (int) (get_hash_memory_limit() / 1024 / SORT_SHARE));
	return sort.total_cost + input->rows * cpu_tuple_cost;
}

static Selectivity
selectivity_of(PlannerInfo *root, List *clauses, const Path *outer,
			   const Path *inner)
{
	SpecialJoinInfo join = {.type = T_SpecialJoinInfo, .jointype = JOIN_INNER};

	join.min_lefthand = join.syn_lefthand = outer->parent->relids;
	join.min_righthand = join.syn_righthand = inner->parent->relids;
	return clauselist_selectivity(root, clauses, 0, JOIN_INNER, &join);
}

/* The pairs that the other conditions try.  Some joins stop at a match. */
static double
count_candidates(PlannerInfo *root, const Path *outer, const Path *inner,
				 const JoinConditions *conditions)
{
	double each;

	if (conditions->other_clauses == NIL)
		return 0;
	each =
		inner->rows * selectivity_of(root,
									 list_concat_copy(conditions->key_clauses,
													  conditions->time_clauses),
									 outer, inner);
	if (conditions->matches > 0)
		each /= conditions->matches;
	else if (conditions->order != ORDER_NONE || conditions->type == JOIN_SEMI ||
			 conditions->type == JOIN_ANTI)
		each = Min(each, 1 / Max(selectivity_of(root, conditions->other_clauses,
												outer, inner),
								 1e-10));
	return outer->rows * each;
}

/*
 * Fills in a path that joins two others.  The outer may be partial, and the
 * path then is too.  The caller sets its methods.
 */
void
cost_temporal_join(PlannerInfo *root, CustomPath *custom, RelOptInfo *joined,
				   Path *outer, Path *inner, const JoinConditions *conditions)
{
	Path *path = &custom->path;
	Cost search = row_cost(conditions) +
				  cpu_operator_cost * log2(Max(inner->rows, 2)) / 4;
	QualCost checks;

	NodeSetTag(custom, T_CustomPath);
	path->pathtype = T_CustomScan;
	path->parent = joined;
	path->pathtarget = joined->reltarget;
	path->parallel_safe = joined->consider_parallel && outer->parallel_safe &&
						  inner->parallel_safe;
	path->parallel_workers = outer->parallel_workers;
	path->rows = joined->rows;
	if (outer->parallel_workers > 0)
		path->rows =
			clamp_row_est(joined->rows * outer->rows / outer->parent->rows);
	custom->custom_paths = list_make2(outer, inner);
	compat_inherit_disabled(path, outer);
	compat_inherit_disabled(path, inner);

	/* A placeholder may spell a column otherwise than the scan tuple does. */
	if (root->placeholder_list == NIL)
		custom->flags = CUSTOMPATH_SUPPORT_PROJECTION;

	cost_qual_eval(&checks, conditions->other_clauses, root);
	path->startup_cost = outer->startup_cost + inner->total_cost +
						 join_table_build_cost(conditions, inner->rows) +
						 checks.startup + path->pathtarget->cost.startup;
	path->total_cost =
		outer->total_cost - outer->startup_cost + outer->rows * search +
		count_candidates(root, outer, inner, conditions) *
			(2 * cpu_operator_cost + checks.per_tuple) +
		path->rows * (cpu_tuple_cost + path->pathtarget->cost.per_tuple);
	if (join_table_bytes(inner->rows, inner->pathtarget->width) >
		(double) get_hash_memory_limit())
	{
		Cost outer_run = outer->total_cost - outer->startup_cost;

		path->startup_cost += outer_run + spill_cost(root, outer, conditions) +
							  spill_cost(root, inner, conditions);
		path->total_cost -= outer_run;
	}
	path->total_cost += path->startup_cost;
}

static bool
match_join(PlannerInfo *root, const JoinPath *join, JoinConditions *conditions,
		   List **filters)
{
	List *matching = split_restrictions(
		join->joinrestrictinfo, join->path.parent, join->jointype, filters);

	if (!match_overlap(root, ordered_clauses(root, matching),
					   join->outerjoinpath->parent->relids,
					   join->innerjoinpath->parent->relids, conditions))
		return false;
	conditions->type = join->jointype;
	return true;
}

/* The conditions are matched anew: see temporal_join_of(). */
static Plan *
plan_join(PlannerInfo *root, RelOptInfo *rel, CustomPath *path, List *targets,
		  List *clauses, List *inputs)
{
	const JoinPath *join = &((TemporalJoinPath *) path)->join;
	JoinConditions conditions;
	List *filters;
	CustomScan *plan;

	if (!match_join(root, join, &conditions, &filters))
		elog(ERROR, "a temporal join has lost its condition on time");

	/* The planner gives no targets if it means to replace them. */
	if (targets == NIL)
		targets = make_tlist_from_pathtarget(path->path.pathtarget);
	plan = make_temporal_join(root, &conditions, targets,
							  ordered_clauses(root, filters), inputs);
	plan->flags = path->flags;
	return &plan->scan.plan;
}

static const CustomPathMethods path_methods = {.CustomName = "Temporal Join",
											   .PlanCustomPath = plan_join};

/*
 * If the path is a Temporal Join, the same join as the server would describe
 * it; or else NULL.  A caller may put nodes above its inputs, or take out a
 * condition that is neither a key nor on time, and then calls
 * temporal_join_update().
 */
JoinPath *
temporal_join_of(Path *path)
{
	return IsA(path, CustomPath) &&
				   ((CustomPath *) path)->methods == &path_methods
			   ? &((TemporalJoinPath *) path)->join
			   : NULL;
}

/* Gives a Temporal Join the inputs that its JoinPath now has. */
void
temporal_join_update(Path *path)
{
	const JoinPath *join = temporal_join_of(path);

	((CustomPath *) path)->custom_paths =
		list_make2(join->outerjoinpath, join->innerjoinpath);
}

/*
 * For a semi or anti join, the planner's hash join leaves out most of the cost
 * of trying the conditions on all rows of a key.  To be compared fairly we take
 * as much off ours.
 */
static void
match_hash_join_cost(PlannerInfo *root, Path *path, const JoinPath *join,
					 const JoinConditions *conditions)
{
	const Path *outer = join->outerjoinpath;
	const Path *inner = join->innerjoinpath;
	Cost inputs = outer->total_cost + inner->total_cost;
	Cost left_out = outer->rows * inner->rows * cpu_operator_cost *
					selectivity_of(root, conditions->key_clauses, outer, inner);

	path->total_cost = Max(path->total_cost - left_out,
						   inputs + (path->total_cost - inputs) / 4);
	path->startup_cost = Min(path->startup_cost, path->total_cost);
}

/*
 * The planner expects a ninth of all rows in a band, so a B-tree that has both
 * its ends looks far dearer than it is.
 */
static bool
index_is_quicker(const JoinPath *join, const JoinConditions *conditions)
{
	bool is_outer = join->outerjoinpath->rows > join->innerjoinpath->rows;
	const Path *many = is_outer ? join->outerjoinpath : join->innerjoinpath;
	const Path *few = is_outer ? join->innerjoinpath : join->outerjoinpath;
	const SideConditions *side =
		&conditions->sides[is_outer ? OUTER_SIDE : INNER_SIDE];
	ListCell *cell;
	ListCell *used;

	if (side->start.is_range ||
		!equal(side->start.expression, side->end.expression) ||
		few->rows * ROWS_PER_SEARCH > many->rows ||
		join->jointype == JOIN_FULL ||
		(join->jointype != JOIN_INNER &&
		 is_outer != (join->jointype == JOIN_RIGHT)))
		return false;
	foreach(cell, many->parent->pathlist)
	{
		Path *scan = IsA(lfirst(cell), BitmapHeapPath)
						 ? ((BitmapHeapPath *) lfirst(cell))->bitmapqual
						 : lfirst(cell);
		List *missing = list_copy(conditions->time_clauses);

		foreach(used,
				IsA(scan, IndexPath) ? ((IndexPath *) scan)->indexclauses : NIL)
			missing = list_delete_ptr(
				missing, lfirst_node(IndexClause, used)->rinfo->clause);
		if (missing == NIL)
			return true;
	}
	return false;
}

static Path *
make_path(PlannerInfo *root, const JoinPath *join,
		  const JoinConditions *conditions)
{
	TemporalJoinPath *path = palloc0(sizeof(TemporalJoinPath));

	path->join = *join;
	path->custom.methods = &path_methods;
	cost_temporal_join(root, &path->custom, join->path.parent,
					   join->outerjoinpath, join->innerjoinpath, conditions);
	if ((join->jointype == JOIN_SEMI || join->jointype == JOIN_ANTI) &&
		conditions->key_clauses != NIL)
		match_hash_join_cost(root, &path->custom.path, join, conditions);
	return &path->custom.path;
}

/*
 * Whether one of our nodes may make a join.  They can't recheck a row that is
 * locked or changed, take no values from a nested loop above them, and get no
 * one-time filter from the planner.
 */
bool
may_make_join(const PlannerInfo *root, const RelOptInfo *joined,
			  List *restrictions)
{
	return enable_join && root->rowMarks == NIL &&
		   (root->parse->commandType == CMD_SELECT ||
			root->parse->commandType == CMD_INSERT) &&
		   bms_is_empty(joined->lateral_relids) &&
		   extract_actual_clauses(restrictions, true) == NIL;
}

/* Most joins have only equalities, and should not take longer to plan. */
static bool
may_have_time_condition(List *restrictions)
{
	ListCell *cell;

	foreach(cell, restrictions)
		if (!OidIsValid(lfirst_node(RestrictInfo, cell)->hashjoinoperator))
			return true;
	return false;
}

/* Adds a Temporal Join of two relations, if their conditions are on time. */
void
add_temporal_join_paths(PlannerInfo *root, RelOptInfo *joined,
						RelOptInfo *outer, RelOptInfo *inner, JoinType type,
						List *restrictions)
{
	bool keeps_inner = type == JOIN_RIGHT || type == JOIN_FULL;
	JoinPath join = {.path.parent = joined,
					 .jointype = type,
					 .outerjoinpath = outer->cheapest_total_path,
					 .innerjoinpath = inner->cheapest_total_path,
					 .joinrestrictinfo = restrictions};
	JoinConditions conditions;
	List *filters;

	if (!(keeps_inner || type == JOIN_INNER || type == JOIN_LEFT ||
		  type == JOIN_SEMI || type == JOIN_ANTI) ||
		join.outerjoinpath->param_info != NULL ||
		join.innerjoinpath->param_info != NULL ||
		!may_have_time_condition(restrictions) ||
		!may_make_join(root, joined, restrictions) ||
		!match_join(root, &join, &conditions, &filters) ||
		index_is_quicker(&join, &conditions))
		return;
	add_path(joined, make_path(root, &join, &conditions));

	/* Each process has a table of its own, so none knows which rows match. */
	if (!joined->consider_parallel || keeps_inner ||
		outer->partial_pathlist == NIL)
		return;
	join.outerjoinpath = linitial(outer->partial_pathlist);
	join.innerjoinpath =
		get_cheapest_parallel_safe_total_inner(inner->pathlist);
	if (join.innerjoinpath != NULL)
		add_partial_path(joined, make_path(root, &join, &conditions));
}
