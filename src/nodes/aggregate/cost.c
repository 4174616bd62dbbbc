/*
 * cost.c
 *	  What it costs to ask an sbtree index.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/table.h"
#include "access/visibilitymap.h"
#include "access/xact.h"
#include "miscadmin.h"
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "parser/parsetree.h"
#include "utils/selfuncs.h"

#include "core/row/row.h"
#include "nodes/aggregate/planning.h"

/* Entries that are read on a page, in operators */
#define OPERATORS_PER_PAGE 200

/* Of a page's cost, for looking at a table page that is not all-visible */
#define VISIBILITY_PAGE_SHARE 0.25

/* A correction in memory: its bytes, and the operators that it takes to add */
#define CORRECTION_SPACE 200
#define CORRECTION_OPERATORS 4

/* Making an answer of a step, and adding it to a result, in operators */
#define STEP_OPERATORS 20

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
		   sbtree_has_totals_for(&search, match->wants_extremes,
								 match->by_bound);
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

/* The values of the bound that a question's answers are by, for each group */
static double
count_bounds(const Match *match, Selectivity in_time)
{
	const TimeColumns *time = &match->sb->time;
	RelOptInfo *table = match->index->rel;
	Expr *column =
		index_column(match->index, time->first + (time->is_pair &&
												  match->by_bound == BY_END));
	VariableStatData statistics;
	bool is_guess;
	double count;

	if (match->by_bound == BY_NO_BOUND)
		return 1;
	examine_variable(match->root, (Node *) column, (int) table->relid,
					 &statistics);
	count = get_variable_numdistinct(&statistics, &is_guess);
	ReleaseVariableStats(statistics);
	return clamp_row_est(count * in_time);
}

/*
 * The catalog has the share as of the last VACUUM or ANALYZE, which won't do.
 */
static double
count_changed_pages(PlannerInfo *root, const RelOptInfo *table)
{
	Relation heap =
		table_open(planner_rt_fetch(table->relid, root)->relid, NoLock);
	BlockNumber all_visible;

	visibilitymap_count(heap, &all_visible, NULL);
	table_close(heap, NoLock);
	return Max((double) table->pages - all_visible, 0);
}

/* What is the same for all parts */
typedef struct Asking
{
	double questions;
	double groups;
	Selectivity in_time;
	bool from_totals;
} Asking;

/*
 * Many questions check the changed pages about twice, and then go through the
 * changed rows in memory, if those fit.  Each pending row has replaced another.
 */
static Cost
corrections_cost(const Asking *asking, const IndexOptInfo *index,
				 const SbShape *shape, double changed_pages)
{
	double pending = shape->pending_pages - 1;
	double rows = 2 * pending * OPERATORS_PER_PAGE + changed_pages;
	Cost check =
		pending * (seq_page_cost + OPERATORS_PER_PAGE * cpu_operator_cost) +
		changed_pages * VISIBILITY_PAGE_SHARE * seq_page_cost;

	if (asking->questions <= 2 || !asking->from_totals ||
		rows * CORRECTION_SPACE > (double) get_hash_memory_limit())
		return asking->questions * check;
	return 2 * check + asking->questions * rows * asking->in_time *
						   CORRECTION_OPERATORS * cpu_operator_cost;
}

/* Of all questions to one index */
static Cost
part_cost(const Match *match, const IndexOptInfo *index, const Asking *asking)
{
	Relation relation = index_open(index->indexoid, NoLock);
	SbShape shape = sbtree_shape(sbtree_open(relation));
	double changed_pages = count_changed_pages(match->root, index->rel);
	Cost page = seq_page_cost + OPERATORS_PER_PAGE * cpu_operator_cost;
	Cost corrections = corrections_cost(asking, index, &shape, changed_pages);
	Cost steps = (shape.runs * shape.height +
				  Min(shape.runs * (asking->groups - 1), index->pages)) *
					 page / 2 +
				 shape.runs * asking->groups * cpu_tuple_cost;
	Cost rows =
		index->pages * seq_page_cost / 2 +
		index->tuples * (cpu_operator_cost + asking->in_time * cpu_tuple_cost);
	double doubt = Min(10 * shape.removed_share +
						   changed_pages / Max(index->rel->pages, 1) / 4,
					   1);

	index_close(relation, NoLock);

	/* A serializable reader looks for its rows if they are few. */
	if (!asking->from_totals ||
		(IsolationIsSerializable() && match->leading_keys != NIL &&
		 index->rel->rows <= SERIALIZABLE_ROWS))
		return corrections + asking->questions * rows;
	return corrections +
		   asking->questions *
			   (steps + (match->wants_extremes ? doubt * rows : 0));
}

/* The groups of the query, in all its grouping sets */
static double
count_results(const Match *match, double rows)
{
	List *keys = match->expressions[EXPRESSIONS_GROUPING];
	List *sets = match->sets != NIL ? list_nth(match->sets, SETS_KEYS)
									: list_make1_int(-1);
	double count = 0;
	ListCell *set;
	ListCell *key;

	foreach(set, sets)
	{
		List *own = NIL;

		foreach(key, keys)
			if (lfirst_int(set) >> Min(foreach_current_index(key), 31) & 1)
				own = lappend(own, lfirst(key));
		count += estimate_num_groups(match->root, own, rows, NULL, NULL);
	}
	return count;
}

/*
 * Fill in a path's rows and costs.  Returns false if its groups are expected
 * not to fit in memory.
 */
bool
cost_aggregate(const Match *match, RelOptInfo *input, List *having, Path *path)
{
	const Path *outer = match->outer;
	int nsets =
		match->sets != NIL ? list_length(list_nth(match->sets, SETS_KEYS)) : 1;
	int steps = list_length(match->pieces) + list_length(match->group_clauses) +
				STEP_OPERATORS / 2 *
					list_length(match->expressions[EXPRESSIONS_FACTORS]);
	Asking asking = {.questions =
						 outer != NULL && !match->asks_once ? outer->rows : 1,
					 .groups = count_groups(match),
					 .in_time = selectivity_of(match, match->time_conditions),
					 .from_totals = has_totals(match)};
	double results = count_results(match, input->rows);
	double space =
		asking.groups * (GROUP_SPACE + match->sb->nvalues * VALUE_SPACE) +
		results * (GROUP_SPACE + list_length(match->aggregates) * VALUE_SPACE);
	double answers;
	Cost answer = nsets * steps * cpu_operator_cost;
	ListCell *cell;

	answers = asking.groups * count_bounds(match, asking.in_time);
	if (match->by_bound != BY_NO_BOUND)
	{
		answers =
			Min(answers, Max(match->index->rel->tuples * asking.in_time, 1));
		answer += STEP_OPERATORS * cpu_operator_cost;
	}
	if (match->asks_once)
		answer +=
			list_length(match->parts) * outer->rows * 2 * cpu_operator_cost;

	path->rows =
		clamp_row_est(results * clauselist_selectivity(match->root, having, 0,
													   JOIN_INNER, NULL));
	path->startup_cost = path->pathtarget->cost.startup +
						 (outer ? outer->total_cost : 0) +
						 asking.questions * answers * answer;
	foreach(cell, match->parts)
		path->startup_cost += part_cost(match, lfirst(cell), &asking);
	path->total_cost =
		path->startup_cost +
		results * (cpu_tuple_cost + path->pathtarget->cost.per_tuple);
	return space <= (double) get_hash_memory_limit();
}
