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
path_private(const Match *match, List *having)
{
	Oid settings[NSETTINGS] = {
		[SETTING_INDEX] = match->index->indexoid,
		[SETTING_OUTER_COLUMNS] = list_length(match->outer_columns),
		[SETTING_INPUTS] = list_length(match->inputs),
		[SETTING_IS_LEFT_JOIN] = match->left != NULL,
		[SETTING_ASKS_ONCE] = match->asks_once,
		[SETTING_IS_GROUPED] = match->root->parse->groupClause != NIL,
		[SETTING_IS_LOSSY] = match->is_lossy,
		[SETTING_BY_GROUP] = match->by_group,
		[SETTING_BY_BOUND] = match->by_bound,
		[SETTING_NEVER_NULL] = match->never_null};
	List *numbers = NIL;
	List *expressions = NIL;
	List *parts = NIL;
	ListCell *cell;

	for (int i = 0; i < NSETTINGS; i++)
		numbers = lappend_oid(numbers, settings[i]);
	foreach(cell, match->parts)
		parts = lappend_oid(parts, lfirst_node(IndexOptInfo, cell)->indexoid);
	for (int i = 0; i < NEXPRESSION_LISTS; i++)
		expressions = lappend(expressions, match->expressions[i]);
	return list_make5(
		list_concat(list_make5(numbers, match->keys, match->group_clauses,
							   match->aggregates, match->pieces),
					list_make3(parts, match->boxes, match->sets)),
		expressions,
		list_concat(list_concat_copy(match->inputs, match->aggrefs),
					match->grouping_calls),
		having, list_make1_int((int) match->index->rel->relid));
}

/* Can the index answer the query?  Its joins have been matched. */
static bool
match_query(Match *match, const GroupingStage *stage)
{
	ListCell *cell;

	foreach(cell, match->index->indextlist)
		match->columns = lappend(
			match->columns,
			above_join(match, (Node *) lfirst_node(TargetEntry, cell)->expr));
	match->inputs = list_concat_copy(
		match->outer_columns,
		list_truncate(list_copy(match->columns), match->sb->first_value));
	if (!match_conditions(match))
		return false;
	describe_part_bounds(match);
	return match_results(
		match,
		list_concat_copy(stage->output->reltarget->exprs, stage->having));
}

static void
add_index_path(const Match *match, const GroupingStage *stage)
{
	CustomPath *path = makeNode(CustomPath);

	path->path.pathtype = T_CustomScan;
	path->path.parent = stage->output;
	path->path.pathtarget = stage->output->reltarget;
	path->path.pathkeys =
		match->sets == NIL ? match->root->group_pathkeys : NIL;
	path->flags = CUSTOMPATH_SUPPORT_PROJECTION;
	path->methods = &path_methods;
	if (match->outer)
		path->custom_paths = list_make1(match->outer);
	path->custom_private = path_private(match, stage->having);
	if (cost_aggregate(match, stage->input, stage->having, &path->path))
		add_path(stage->output, &path->path);
}

static void
consider_index(const GroupingStage *stage, IndexOptInfo *info, Relation index,
			   List *parts)
{
	for (int asks_once = 0;
		 asks_once < 2 && (info->indpred == NIL || info->predOK); asks_once++)
	{
		Match match = {stage->root, info, sbtree_open(index), parts, asks_once};

		if (match_join(&match, stage->input) && match_query(&match, stage))
			add_index_path(&match, stage);
	}
}

/*
 * What keeps an index, which need not exist, from answering a query at its
 * grouping stage: an expression, or else the query itself.  NULL if nothing
 * does.
 */
Node *
sbtree_obstacle(const GroupingStage *stage, IndexOptInfo *index,
				const SbIndex *sb)
{
	Node *obstacle = (Node *) stage->root->parse;

	for (int asks_once = 1; asks_once >= 0; asks_once--)
	{
		Match match = {stage->root, index, sb, list_make1(index), asks_once};

		if (match_join(&match, stage->input) && match_query(&match, stage))
			return NULL;
		if (match.obstacle != NULL)
			obstacle = match.obstacle;
	}
	return obstacle;
}

/* The index that a plan node asks, if it is ours; or else InvalidOid. */
Oid
aggregate_index_of(const Plan *plan)
{
	const CustomScan *scan = (const CustomScan *) plan;

	if (!IsA(plan, CustomScan) || scan->methods != &aggregate_scan_methods)
		return InvalidOid;
	return list_nth_oid(list_nth(scan->custom_private, PRIVATE_SETTINGS),
						SETTING_INDEX);
}

static void
consider_plain_table(const GroupingStage *stage, RelOptInfo *table)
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
consider_partitioned_table(const GroupingStage *stage, RelOptInfo *table,
						   Oid oid)
{
	Relation heap = table_open(oid, NoLock);
	ListCell *cell;

	foreach(cell, RelationGetIndexList(heap))
	{
		Relation index = index_open(lfirst_oid(cell), AccessShareLock);
		List *parts = NIL;

		if (is_sbtree(index) && index->rd_index->indisvalid &&
			find_parts(table, lfirst_oid(cell), &parts) && parts != NIL)
			consider_index(stage,
						   describe_index(stage->root, table, heap, index),
						   index, parts);
		index_close(index, NoLock);
	}
	table_close(heap, NoLock);
}

static void
consider_table(const GroupingStage *stage, RelOptInfo *table)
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
 * Are these arguments of create_upper_paths_hook those of a query's grouping?
 */
bool
find_grouping_stage(PlannerInfo *root, UpperRelationKind kind,
					RelOptInfo *input, RelOptInfo *output, void *extra,
					GroupingStage *stage)
{
	if (kind != UPPERREL_GROUP_AGG || IS_OTHER_REL(input) ||
		IS_DUMMY_REL(input) || !grouping_is_sortable(root->parse->groupClause))
		return false;
	*stage =
		(GroupingStage){root, input, output,
						(List *) ((GroupPathExtraData *) extra)->havingQual};
	return true;
}

/*
 * For create_upper_paths_hook: at the grouping stage, add a path for each
 * sbtree index that can answer the query.
 */
void
add_aggregate_paths(PlannerInfo *root, UpperRelationKind kind,
					RelOptInfo *input, RelOptInfo *output, void *extra)
{
	GroupingStage stage;

	if (!enable_sbtree || compat_prunes_early() ||
		!find_grouping_stage(root, kind, input, output, extra, &stage))
		return;
	for (int i = -1; (i = bms_next_member(root->all_baserels, i)) >= 0;)
		consider_table(&stage, find_base_rel(root, i));
}
