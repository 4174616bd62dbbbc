/*
 * plan.c
 *	  Offering the planner a path that takes aggregates from an sbtree index.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/table.h"
#include "nodes/makefuncs.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "optimizer/planner.h"
#include "optimizer/tlist.h"
#include "parser/parsetree.h"
#include "utils/guc.h"
#include "utils/snapmgr.h"

#include "nodes/aggregate/aggregate.h"
#include "nodes/aggregate/planning.h"

/* The lists in a path's custom_private */
#define PATH_PRIVATE 0
#define PATH_EXPRESSIONS 1
#define PATH_TUPLE 2
#define PATH_HAVING 3
#define PATH_RELATION 4

/* The step of planning that groups and aggregates */
typedef struct Stage
{
	PlannerInfo *root;
	RelOptInfo *input;
	RelOptInfo *output;
	List *having;
} Stage;

bool enable_sbtree = true;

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
	List *parts = NIL;
	ListCell *cell;

	foreach(cell, match->parts)
		parts = lappend_oid(parts, lfirst_node(IndexOptInfo, cell)->indexoid);
	settings = lappend_oid(settings, match->by_group);
	for (int i = 0; i < NEXPRESSION_LISTS; i++)
		expressions = lappend(expressions, match->expressions[i]);
	return list_make5(
		list_make5(settings, match->keys, grouping, match->aggregates, parts),
		expressions, list_concat(tuple, match->aggrefs), having,
		list_make1_int((int) match->index->rel->relid));
}

static void
add_index_path(Match *match, const Stage *stage)
{
	PlannerInfo *root = match->root;
	RelOptInfo *output = stage->output;
	List *having = stage->having;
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
	if (cost_aggregate(match, stage->input, having, &path->path))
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

		/*
		 * An equality that the planner has taken apart would follow the join.
		 */
		if (match->left->jointype != JOIN_LEFT || table->has_eclass_joins ||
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
consider_index(const Stage *stage, IndexOptInfo *info, Relation index,
			   List *parts)
{
	Match match = {.root = stage->root,
				   .index = info,
				   .sb = sbtree_open(index),
				   .parts = parts};

	if ((info->indpred == NIL || info->predOK) && match_join(&match, info->rel))
		add_index_path(&match, stage);
}

static void
consider_plain_table(const Stage *stage, RelOptInfo *table)
{
	ListCell *cell;

	foreach(cell, table->indexlist)
	{
		IndexOptInfo *info = lfirst(cell);
		Relation index;

		if (info->hypothetical || info->amhasgettuple)
			continue;
		index = index_open(info->indexoid, NoLock);
		if (is_sbtree(index))
			consider_index(stage, info, index, list_make1(info));
		index_close(index, NoLock);
	}
}

static void
consider_partitioned_table(const Stage *stage, RelOptInfo *table, Oid oid)
{
	Relation heap = table_open(oid, NoLock);
	ListCell *cell;

	foreach(cell, RelationGetIndexList(heap))
	{
		Relation index = index_open(lfirst_oid(cell), AccessShareLock);
		List *parts = NIL;

		if (is_sbtree(index) && index->rd_index->indisvalid &&
			find_parts(table, lfirst_oid(cell), &parts) && parts != NIL)
			consider_index(
				stage, describe_parent_index(stage->root, table, heap, index),
				index, parts);
		index_close(index, NoLock);
	}
	table_close(heap, NoLock);
}

static void
consider_table(const Stage *stage, RelOptInfo *table)
{
	const RangeTblEntry *entry = planner_rt_fetch(table->relid, stage->root);

	if (entry->rtekind != RTE_RELATION || entry->tablesample ||
		IS_DUMMY_REL(table) || !bms_is_empty(table->lateral_relids))
		return;
	if (!entry->inh)
		consider_plain_table(stage, table);
	else if (table->part_scheme)
		consider_partitioned_table(stage, table, entry->relid);
}

/*
 * For create_upper_paths_hook: at the grouping stage, add a path for each
 * sbtree index that can answer the query.
 */
void
add_aggregate_paths(PlannerInfo *root, UpperRelationKind kind,
					RelOptInfo *input, RelOptInfo *output, void *extra)
{
	Stage stage = {root, input, output};

	if (kind != UPPERREL_GROUP_AGG || !enable_sbtree || IS_OTHER_REL(input) ||
		IS_DUMMY_REL(input) || !root->parse->hasAggs ||
		root->parse->groupingSets != NIL ||
		!grouping_is_sortable(root->parse->groupClause) ||
		compat_prunes_early())
		return;
	stage.having = (List *) ((GroupPathExtraData *) extra)->havingQual;
	for (int i = -1; (i = bms_next_member(root->all_baserels, i)) >= 0;)
		consider_table(&stage, find_base_rel(root, i));
}
