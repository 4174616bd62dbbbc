/*
 * aggregate.c
 *	  Offering the planner a path that takes aggregates from an sbtree index.
 */
#include "postgres.h"

#include "access/genam.h"
#include "nodes/makefuncs.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "optimizer/planner.h"
#include "optimizer/tlist.h"
#include "parser/parsetree.h"
#include "utils/guc.h"
#include "utils/snapmgr.h"

#include "planner/aggregate.h"

/* The lists in a path's custom_private */
#define PATH_PRIVATE 0
#define PATH_EXPRESSIONS 1
#define PATH_TUPLE 2
#define PATH_HAVING 3
#define PATH_RELATION 4

static bool enable_sbtree = true;
static create_upper_paths_hook_type next_upper_paths_hook = NULL;

static Plan *
make_plan(PlannerInfo *root, RelOptInfo *rel, CustomPath *path, List *targets,
		  List *clauses, List *children)
{
	CustomScan *scan = makeNode(CustomScan);
	List *parts = path->custom_private;
	ListCell *cell;

	scan->methods = &aggregate_scan_methods;
	scan->flags = path->flags;
	scan->scan.scanrelid = linitial_int(list_nth(parts, PATH_RELATION));
	scan->scan.plan.targetlist = targets;
	scan->scan.plan.qual = list_nth(parts, PATH_HAVING);
	scan->custom_plans = children;
	scan->custom_private = list_nth(parts, PATH_PRIVATE);
	scan->custom_exprs = list_nth(parts, PATH_EXPRESSIONS);
	foreach(cell, (List *) list_nth(parts, PATH_TUPLE))
		scan->custom_scan_tlist = lappend(
			scan->custom_scan_tlist,
			makeTargetEntry(copyObjectImpl(lfirst(cell)),
							foreach_current_index(cell) + 1, NULL, false));
	return &scan->scan.plan;
}

static const CustomPathMethods path_methods = {.CustomName = "SbtreeAggregate",
											   .PlanCustomPath = make_plan};

static List *
path_private(const Match *match, List *grouping, List *having)
{
	List *outer_columns =
		match->outer ? match->outer->cheapest_total_path->pathtarget->exprs
					 : NIL;
	List *tuple =
		list_concat_copy(outer_columns, list_truncate(list_copy(match->columns),
													  match->sb->first_value));
	List *settings = list_make5_oid(
		match->index->indexoid, list_length(outer_columns), match->left != NULL,
		match->root->parse->groupClause != NIL, match->is_lossy);
	List *expressions = NIL;

	settings = lappend_oid(settings, match->by_group);
	for (int i = 0; i < NEXPRESSION_LISTS; i++)
		expressions = lappend(expressions, match->expressions[i]);
	return list_make5(
		list_make4(settings, match->keys, grouping, match->aggregates),
		expressions, list_concat(tuple, match->aggrefs), having,
		list_make1_int((int) match->index->rel->relid));
}

static void
consider_index(Match *match, RelOptInfo *input, RelOptInfo *output,
			   List *having)
{
	PlannerInfo *root = match->root;
	List *grouping = compat_group_clause(root);
	CustomPath *path;
	ListCell *cell;

	foreach(cell, match->index->indextlist)
		match->columns = lappend(
			match->columns,
			above_join(match, (Node *) lfirst_node(TargetEntry, cell)->expr));
	if (!match_conditions(match) ||
		!match_results(match,
					   get_sortgrouplist_exprs(grouping, root->processed_tlist),
					   list_concat_copy(output->reltarget->exprs, having)))
		return;

	path = makeNode(CustomPath);
	path->path.pathtype = T_CustomScan;
	path->path.parent = output;
	path->path.pathtarget = output->reltarget;
	path->path.pathkeys = root->group_pathkeys;
	path->flags = CUSTOMPATH_SUPPORT_PROJECTION;
	path->methods = &path_methods;
	if (match->outer)
		path->custom_paths = list_make1(match->outer->cheapest_total_path);
	path->custom_private = path_private(match, grouping, having);
	if (cost_aggregate(match, input, having, &path->path))
		add_path(output, &path->path);
}

/* Is the query the table alone, or one join of all the rest to the table? */
static bool
match_join(Match *match, RelOptInfo *table)
{
	PlannerInfo *root = match->root;
	Relids rest =
		bms_del_member(bms_copy(root->all_baserels), (int) table->relid);
	const Path *outer;
	int member;

	match->conditions = match->index->indrestrictinfo;
	if (bms_is_empty(rest))
		return table->joininfo == NIL;
	if (root->placeholder_list != NIL || list_length(root->join_info_list) > 1)
		return false;
	if (root->join_info_list != NIL)
	{
		match->left = linitial(root->join_info_list);
		if (match->left->jointype != JOIN_LEFT ||
			!bms_equal(match->left->syn_righthand, table->relids))
			return false;
	}
	match->outer = bms_get_singleton_member(rest, &member)
					   ? find_base_rel(root, member)
					   : find_join_rel(root, rest);
	outer = match->outer ? match->outer->cheapest_total_path : NULL;
	if (outer == NULL || outer->param_info != NULL)
		return false;

	match->conditions = list_concat_copy(match->conditions, table->joininfo);
	if (match->left == NULL)
		match->conditions = list_concat(
			match->conditions,
			compat_join_equalities(root, root->all_baserels, rest, table));
	return true;
}

static void
consider_table(PlannerInfo *root, RelOptInfo *table, RelOptInfo *input,
			   RelOptInfo *output, List *having)
{
	const RangeTblEntry *entry = planner_rt_fetch(table->relid, root);
	ListCell *cell;

	if (entry->rtekind != RTE_RELATION || entry->inh || entry->tablesample ||
		IS_DUMMY_REL(table) || !bms_is_empty(table->lateral_relids))
		return;
	foreach(cell, table->indexlist)
	{
		Match match = {.root = root, .index = lfirst(cell)};
		Relation index;

		if (match.index->hypothetical || match.index->amhasgettuple ||
			(match.index->indpred != NIL && !match.index->predOK))
			continue;
		index = index_open(match.index->indexoid, NoLock);
		if (is_sbtree(index) && match_join(&match, table))
		{
			match.sb = sbtree_open(index);
			consider_index(&match, input, output, having);
		}
		index_close(index, NoLock);
	}
}

static void
add_aggregate_paths(PlannerInfo *root, UpperRelationKind stage,
					RelOptInfo *input, RelOptInfo *output, void *extra)
{
	if (next_upper_paths_hook)
		next_upper_paths_hook(root, stage, input, output, extra);
	if (stage != UPPERREL_GROUP_AGG || !enable_sbtree || IS_OTHER_REL(input) ||
		IS_DUMMY_REL(input) || !root->parse->hasAggs ||
		root->parse->groupingSets != NIL ||
		!grouping_is_sortable(root->parse->groupClause) ||
		compat_prunes_early())
		return;
	for (int i = -1; (i = bms_next_member(root->all_baserels, i)) >= 0;)
		consider_table(root, find_base_rel(root, i), input, output,
					   (List *) ((GroupPathExtraData *) extra)->havingQual);
}

void
aggregate_planner_init(void)
{
	DefineCustomBoolVariable(
		"mvbt.enable_sbtree",
		"Enables the planner's use of sbtree indexes for aggregates.", NULL,
		&enable_sbtree, true, PGC_USERSET, GUC_EXPLAIN, NULL, NULL, NULL);
	RegisterCustomScanMethods(&aggregate_scan_methods);
	next_upper_paths_hook = create_upper_paths_hook;
	create_upper_paths_hook = add_aggregate_paths;
}
