/*
 * cost.c
 *	  What it costs to ask an sbtree index.
 */
#include "postgres.h"

#include "access/genam.h"
#include "miscadmin.h"
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "utils/selfuncs.h"

#include "core/row/row.h"
#include "nodes/aggregate/planning.h"

/* Entries that are read on a page, in operators */
#define OPERATORS_PER_PAGE 200

/* Of a page's cost, for looking at a table page that is not all-visible */
#define VISIBILITY_PAGE_SHARE 0.25

/* Bytes for a group of the index, and for each of its values and aggregates */
#define GROUP_SPACE 200
#define VALUE_SPACE 150

/* An argument that isn't known yet is taken to be like any other. */
static Datum
typical_argument(const SbIndex *sb, List *fields)
{
	Period instant = {.start = 0, .end = 1};

	if (sb->time.is_pair ||
		list_nth_oid(fields, KEY_FIELD_STRATEGY) == RANGE_HOLDS_AT)
		return (Datum) 0;
	return period_to_range(&sb->time, &instant, palloc(PERIOD_RANGE_SIZE));
}

/* Will the conditions on time be answered from the steps, and not the rows? */
static bool
has_totals(const Match *match)
{
	const SbIndex *sb = match->sb;
	PeriodSearch search;
	ListCell *fields;
	ListCell *argument;

	period_search_begin(&search, &sb->time);
	forboth(fields, match->keys, argument,
			match->expressions[EXPRESSIONS_ARGUMENTS])
	{
		Node *value = lfirst(argument);
		ScanKeyData key;

		key_from_fields(&key, lfirst(fields), (Datum) 0, false);
		if (key.sk_attno <= sb->time.first)
			continue;
		value = value ? estimate_expression_value(match->root, value) : NULL;
		if (value && IsA(value, Const))
			key_from_fields(&key, lfirst(fields), ((Const *) value)->constvalue,
							((Const *) value)->constisnull);
		else if (key.sk_strategy == PERIOD_TEST_STRATEGY)
			continue;
		else if ((key.sk_flags & SK_SEARCHARRAY) ||
				 key.sk_strategy > RANGE_HOLDS_AT)
			return false;
		else if (value)
			key.sk_argument = typical_argument(sb, lfirst(fields));
		period_search_add(&search, &key);
	}
	period_search_finish(&search);
	return !match->is_lossy &&
		   sbtree_has_totals_for(&search, match->wants_extremes);
}

static Selectivity
selectivity_of(const Match *match, List *conditions)
{
	return clauselist_selectivity(match->root, conditions,
								  (int) match->index->rel->relid, JOIN_INNER,
								  NULL);
}

/* The groups that a question looks at */
static double
count_groups(const Match *match)
{
	RelOptInfo *table = match->index->rel;
	double rows = table->rows;
	List *columns = NIL;
	double groups;

	if (!match->by_group)
		return 1;
	for (int i = 0; i < match->sb->time.first; i++)
		columns = lappend(
			columns,
			list_nth_node(TargetEntry, match->index->indextlist, i)->expr);

	/* The estimate would leave out groups with no row at the time asked. */
	table->rows = Max(table->tuples, 1);
	groups = estimate_num_groups(match->root, columns, table->rows, NULL, NULL);
	table->rows = rows;
	return clamp_row_est(groups * selectivity_of(match, match->leading_keys));
}

static SbShape
shape_of(const IndexOptInfo *info)
{
	Relation index = index_open(info->indexoid, NoLock);
	SbShape shape = sbtree_shape(sbtree_open(index));

	index_close(index, NoLock);
	return shape;
}

/* Of one question to one index */
static Cost
part_cost(const Match *match, const IndexOptInfo *index, double groups,
		  Selectivity in_time, bool from_totals)
{
	SbShape shape = shape_of(index);
	Cost page = seq_page_cost + OPERATORS_PER_PAGE * cpu_operator_cost;
	double not_all_visible = 1 - index->rel->allvisfrac;
	Cost corrections = (shape.pending_pages - 1) * page +
					   not_all_visible * index->rel->pages *
						   VISIBILITY_PAGE_SHARE * seq_page_cost;
	Cost steps = (shape.runs * shape.height +
				  Min(shape.runs * (groups - 1), index->pages)) *
					 page / 2 +
				 shape.runs * groups * cpu_tuple_cost;
	Cost rows = index->pages * seq_page_cost / 2 +
				index->tuples * (cpu_operator_cost + in_time * cpu_tuple_cost);
	double doubt = Min(10 * shape.removed_share + not_all_visible / 4, 1);

	if (!from_totals)
		return corrections + rows;
	return corrections + steps + (match->wants_extremes ? doubt * rows : 0);
}

static Cost
question_cost(const Match *match, double groups)
{
	Selectivity in_time = selectivity_of(match, match->time_conditions);
	bool from_totals = has_totals(match);
	Cost cost = 0;
	ListCell *cell;

	foreach(cell, match->parts)
		cost += part_cost(match, lfirst(cell), groups, in_time, from_totals);
	return cost;
}

/*
 * Fill in a path's rows and costs.  Returns false if its groups are expected
 * not to fit in memory.
 */
bool
cost_aggregate(const Match *match, RelOptInfo *input, List *having, Path *path)
{
	PlannerInfo *root = match->root;
	const Path *outer = match->outer ? match->outer->cheapest_total_path : NULL;
	List *grouping = match->expressions[EXPRESSIONS_GROUPING];
	int naggregates = list_length(match->aggregates);
	double groups = count_groups(match);
	double results =
		grouping ? estimate_num_groups(root, grouping, input->rows, NULL, NULL)
				 : 1;
	double space = groups * (GROUP_SPACE + match->sb->nvalues * VALUE_SPACE) +
				   results * (GROUP_SPACE + naggregates * VALUE_SPACE);
	Cost question =
		question_cost(match, groups) +
		groups * (naggregates + list_length(grouping)) * cpu_operator_cost;

	path->rows = clamp_row_est(
		results * clauselist_selectivity(root, having, 0, JOIN_INNER, NULL));
	path->startup_cost =
		path->pathtarget->cost.startup +
		(outer ? outer->total_cost + outer->rows * question : question);
	path->total_cost =
		path->startup_cost +
		results * (cpu_tuple_cost + path->pathtarget->cost.per_tuple);
	return space <= (double) get_hash_memory_limit();
}
