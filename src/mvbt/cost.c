/*
 * cost.c
 *	  Estimating the cost of a scan, for the planner.
 *
 * A run's leaves tile the plane of keys and time: "width" of them side by side,
 * and nleaves / width after each other.  A scan reads the tiles that its key
 * range and its window of time touch, and the head's leaves for its key range.
 */
#include "postgres.h"

#include <math.h>

#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "utils/lsyscache.h"
#include "utils/selfuncs.h"
#include "utils/spccache.h"

#include "core/am/am.h"
#include "core/row/row.h"
#include "mvbt/am.h"
#include "mvbt/mvbt.h"

/* The CPU cost of searching a page, in units of cpu_operator_cost */
#define PAGE_OPERATORS 20.0

/* About what a row takes while an ordered scan holds it */
#define ORDERED_ROW_BYTES 96

/* The rows of a head's leaf, which are looked at one by one */
#define HEAD_LEAF_ROWS 150.0

/* The conditions of a path, by what they do for the scan */
typedef struct Conditions
{
	List *bounding;	 /* on keys; these narrow the search in key order */
	List *timing;	 /* "time column OPERATOR value"; these narrow its window */
	List *narrowing; /* other conditions on time that do */
	List *filters;	 /* reject rows, but spare no page */
	double ndescents;	  /* one for each combination of array elements */
	bool finds_side_rows; /* the side lists must be read too */
	ScanOrder order;
} Conditions;

/* What one scan reads */
typedef struct Work
{
	double descent_pages;
	double leaves;
	double head_rows;
	bool is_ordered;
	double early_leaves; /* those that an ordered scan holds at once */
} Work;

/* Is it an mvbt index that exists, and so has pages that may be read? */
bool
is_mvbt_index(const IndexOptInfo *index)
{
	return (amcostestimate_function) index->amcostestimate ==
			   mvbt_cost_estimate &&
		   !index->hypothetical;
}

/*
 * The strategy of an index condition; 0 for IS NULL, -1 for IS NOT NULL.  Sets
 * *nvalues to the number of values that it compares with.
 */
static int
strategy_of(PlannerInfo *root, Oid family, Expr *clause, double *nvalues)
{
	*nvalues = 1;
	if (IsA(clause, NullTest))
		return castNode(NullTest, clause)->nulltesttype == IS_NULL ? 0 : -1;
	if (IsA(clause, OpExpr))
		return get_op_opfamily_strategy(castNode(OpExpr, clause)->opno, family);
	*nvalues = compat_array_length(
		root, lsecond(castNode(ScalarArrayOpExpr, clause)->args));
	return get_op_opfamily_strategy(castNode(ScalarArrayOpExpr, clause)->opno,
									family);
}

static void
add_time_condition(Conditions *found, const TimeColumns *time,
				   RestrictInfo *qual, int strategy)
{
	if (strategy == SCAN_ORDER_STRATEGY)
		found->order = scan_order_decode(DatumGetInt32(
			castNode(Const, get_rightop(qual->clause))->constvalue));
	else if (!time->is_pair && strategy > 0 &&
			 strategy <= BTMaxStrategyNumber &&
			 strategy != BTEqualStrategyNumber)
		found->filters = lappend(found->filters, qual);
	else if (IsA(qual->clause, OpExpr))
	{
		found->timing = lappend(found->timing, qual);
		found->finds_side_rows &= strategy == RANGE_WITHIN;
	}
	else
		found->narrowing = lappend(found->narrowing, qual);
}

static Conditions
classify_conditions(PlannerInfo *root, IndexPath *path, const TimeColumns *time)
{
	Conditions found = {.ndescents = 1, .finds_side_rows = true};
	int npinned = 0;
	ListCell *outer;
	ListCell *inner;

	foreach(outer, path->indexclauses)
	{
		IndexClause *clause = lfirst(outer);
		int column = clause->indexcol;

		foreach(inner, clause->indexquals)
		{
			RestrictInfo *qual = lfirst(inner);
			double nvalues;
			int strategy = strategy_of(root, path->indexinfo->opfamily[column],
									   qual->clause, &nvalues);

			if (column >= time->first)
				add_time_condition(&found, time, qual, strategy);
			else if (column > npinned || strategy > BTMaxStrategyNumber)
				found.filters = lappend(found.filters, qual);
			else
			{
				found.bounding = lappend(found.bounding, qual);
				found.ndescents *= nvalues;
				if (strategy == BTEqualStrategyNumber || strategy == 0)
					npinned = column + 1;
			}
		}
	}
	return found;
}

/* The fractions are those of the rows that the keys, and the times, select. */
static Work
estimate_work(const Mvbt *mvbt, const Conditions *conditions,
			  double key_fraction, double time_fraction)
{
	MvbtMeta *meta = mvbt_copy_meta(mvbt);
	BlinkTree head = mvbt_head_tree(mvbt, meta->head);
	double head_leaves = blink_count_leaves(&head);
	Work work = {.descent_pages = 1,
				 .is_ordered = scan_order_encode(conditions->order) != 0};

	work.leaves = Min(head_leaves,
					  conditions->ndescents - 1 + key_fraction * head_leaves);
	work.early_leaves = work.leaves;
	work.head_rows = key_fraction * head_leaves * HEAD_LEAF_ROWS;
	for (uint32 i = 0; i < meta->nruns; i++)
	{
		const Run *run = &meta->runs[i];
		double width = Max(run->width, 1);
		double across =
			Min(width, conditions->ndescents + key_fraction * width);

		/* Runs that grew in time order don't all hold the instant asked for. */
		double along =
			Max(time_fraction * run->nleaves / width, 1.0 / meta->nruns);

		work.leaves += across * along;
		work.early_leaves += conditions->order.nkeys > 0 ? along : across;
		work.descent_pages += (double) run->height / meta->nruns;
		if (conditions->finds_side_rows)
			work.leaves += key_fraction * run->nleaves *
						   (double) run->nside_rows /
						   (double) Max(run->ncopies, 1);
	}
	pfree(meta);
	return work;
}

static Selectivity
selectivity_of(PlannerInfo *root, const IndexOptInfo *index, List *quals)
{
	return clauselist_selectivity(root, quals, (int) index->rel->relid,
								  JOIN_INNER, NULL);
}

static Work
estimate_scan(PlannerInfo *root, IndexPath *path, Selectivity *selectivity)
{
	IndexOptInfo *index = path->indexinfo;
	Relation relation = index_open(index->indexoid, NoLock);
	Selectivity key_fraction;
	Selectivity time_fraction = -1;
	Conditions conditions;
	Mvbt mvbt;
	Work work;

	mvbt_open(&mvbt, NULL, relation);
	conditions = classify_conditions(root, path, &mvbt.layout->time);
	key_fraction = selectivity_of(root, index, conditions.bounding);
	if (conditions.timing != NIL)
		time_fraction =
			mvbt_time_selectivity(root, index, conditions.timing, key_fraction);
	if (time_fraction < 0)
		time_fraction = selectivity_of(root, index, conditions.timing);
	time_fraction *= selectivity_of(root, index, conditions.narrowing);

	*selectivity = key_fraction * time_fraction *
				   selectivity_of(root, index, conditions.filters);
	if (index->indpred != NIL)
		*selectivity *= Min(index->tuples / Max(index->rel->tuples, 1), 1);
	work = estimate_work(&mvbt, &conditions, key_fraction, time_fraction);
	index_close(relation, NoLock);
	return work;
}

/* The cost of I/O in one of many scans, which find each other's pages cached */
static Cost
page_cost(PlannerInfo *root, const IndexOptInfo *index, double pages,
		  double loop_count)
{
	double random_cost;

	get_tablespace_page_costs(index->reltablespace, &random_cost, NULL);
	if (loop_count > 1)
		pages = index_pages_fetched(pages * loop_count, index->pages,
									(double) index->pages, root) /
				loop_count;
	return pages * random_cost;
}

/*
 * An ordered scan reads some leaves before its first row, and holds their rows
 * in memory.  It can't spill them, so it is ruled out if they exceed work_mem.
 */
static void
add_order_cost(const Work *work, double nrows, Cost *startup_cost,
			   Cost *total_cost)
{
	double early = Min(work->early_leaves / Max(work->leaves, 1), 1);

	*total_cost +=
		nrows * cpu_operator_cost * (1 + log2(1 + work->early_leaves));
	*startup_cost += early * (*total_cost - *startup_cost);
	if (nrows * early * ORDERED_ROW_BYTES > work_mem * 1024.0)
	{
		*startup_cost += disable_cost;
		*total_cost += disable_cost;
	}
}

/*
 * amcostestimate.  Reads the metapage and the head's root, and perhaps samples
 * pages, unless the index is hypothetical.
 */
void
mvbt_cost_estimate(PlannerInfo *root, IndexPath *path, double loop_count,
				   Cost *startup_cost, Cost *total_cost,
				   Selectivity *selectivity, double *correlation, double *pages)
{
	IndexOptInfo *index = path->indexinfo;
	List *quals = get_quals_from_indexclauses(path->indexclauses);
	Work work = {.descent_pages = 3};
	double nrows;

	if (index->hypothetical)
	{
		*selectivity = selectivity_of(
			root, index, add_predicate_to_index_quals(index, quals));
		work.leaves = *selectivity * index->pages;
	}
	else
		work = estimate_scan(root, path, selectivity);
	nrows = clamp_row_est(*selectivity * index->rel->tuples);

	*pages = Max(ceil(work.leaves), 1);
	*correlation = 0;
	*startup_cost = index_other_operands_eval_cost(root, quals) +
					(work.descent_pages * PAGE_OPERATORS + work.head_rows) *
						cpu_operator_cost;
	*total_cost = *startup_cost +
				  page_cost(root, index, Max(work.leaves, 1), loop_count) +
				  work.leaves * PAGE_OPERATORS * cpu_operator_cost +
				  nrows * cpu_index_tuple_cost;
	*total_cost += scattered_rows_cost(path, nrows, loop_count);
	if (work.is_ordered)
		add_order_cost(&work, nrows, startup_cost, total_cost);
}
