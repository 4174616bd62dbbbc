/*
 * cost.c
 *	  What the planner is told that a scan costs.
 *
 * A run's leaves tile the plane of keys and time: so many side by side, its
 * width, and so many after each other.  A scan reads the tiles that its key
 * range and its window touch, and the head's leaves for its key range.
 */
#include "postgres.h"

#include <math.h>

#include "nodes/pathnodes.h"
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "utils/lsyscache.h"
#include "utils/selfuncs.h"
#include "utils/spccache.h"

#include "core/opclass.h"
#include "mvbt/am.h"

/* What reading a page costs the processor, as nbtree's estimate has it */
#define PAGE_OPERATORS 50.0

/* The rows of a head's leaf, which are looked at one by one */
#define HEAD_LEAF_ROWS 150.0

/* The conditions of a path, by what they do for the scan */
typedef struct Conditions
{
	List *bounding; /* on keys; these narrow the search in key order */
	List *timing;	/* on time; these narrow its window */
	double ndescents;
	bool finds_side_rows;
} Conditions;

typedef struct Work
{
	double descent_pages;
	double leaves;
	double head_rows;
} Work;

/* The strategy of an index condition; 0 for IS NULL, -1 for IS NOT NULL */
static int
strategy_of(PlannerInfo *root, const IndexOptInfo *index, int column,
			Expr *clause, double *nvalues)
{
	*nvalues = 1;
	if (IsA(clause, NullTest))
		return castNode(NullTest, clause)->nulltesttype == IS_NULL ? 0 : -1;
	if (IsA(clause, OpExpr))
		return get_op_opfamily_strategy(castNode(OpExpr, clause)->opno,
										index->opfamily[column]);
	*nvalues = compat_estimate_array_length(
		root, lsecond(castNode(ScalarArrayOpExpr, clause)->args));
	return get_op_opfamily_strategy(castNode(ScalarArrayOpExpr, clause)->opno,
									index->opfamily[column]);
}

static Conditions
sort_conditions(PlannerInfo *root, IndexPath *path, const TimeColumns *time)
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
			int strategy = strategy_of(root, path->indexinfo, column,
									   qual->clause, &nvalues);
			bool compares = strategy <= BTMaxStrategyNumber;
			bool pins = strategy == BTEqualStrategyNumber || strategy == 0;

			if (column >= time->first && (time->is_pair || pins || !compares))
			{
				found.timing = lappend(found.timing, qual);
				found.finds_side_rows =
					strategy <= 0 || strategy == RANGE_WITHIN;
			}
			else if (column < time->first && column <= npinned && compares)
			{
				found.bounding = lappend(found.bounding, qual);
				found.ndescents *= nvalues;
				npinned = pins ? column + 1 : npinned;
			}
		}
	}
	return found;
}

static Work
estimate_work(const Mvbt *mvbt, const Conditions *conditions, double key_share,
			  double time_share)
{
	MvbtMeta *meta = mvbt_copy_meta(mvbt);
	BlinkTree head = mvbt_head_tree(mvbt, meta->head);
	double head_leaves = blink_count_leaves(&head);
	Work work = {.descent_pages = 1};

	work.leaves =
		Min(head_leaves, conditions->ndescents + key_share * head_leaves);
	work.head_rows = key_share * head_leaves * HEAD_LEAF_ROWS;
	for (uint32 i = 0; i < meta->nruns; i++)
	{
		const Run *run = &meta->runs[i];
		double width = Max(run->width, 1);
		double across = Min(width, conditions->ndescents + key_share * width);
		double along = time_share * run->nleaves / width;

		/* Runs that grew in time order don't all hold the instant asked for. */
		work.leaves += across * Max(along, 1.0 / meta->nruns);
		work.descent_pages += (double) run->height / meta->nruns;
		if (conditions->finds_side_rows)
			work.leaves += key_share * run->nleaves * (double) run->nside_rows /
						   (double) Max(run->ncopies, 1);
	}
	pfree(meta);
	return work;
}

static Selectivity
share_of(PlannerInfo *root, const IndexOptInfo *index, List *quals)
{
	return clauselist_selectivity(root, quals, (int) index->rel->relid,
								  JOIN_INNER, NULL);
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

void
mvbt_cost_estimate(PlannerInfo *root, IndexPath *path, double loop_count,
				   Cost *startup_cost, Cost *total_cost,
				   Selectivity *selectivity, double *correlation, double *pages)
{
	IndexOptInfo *index = path->indexinfo;
	List *quals = get_quals_from_indexclauses(path->indexclauses);
	Work work = {.descent_pages = 3};
	double nrows;

	*selectivity =
		share_of(root, index, add_predicate_to_index_quals(index, quals));
	nrows = clamp_row_est(*selectivity * index->rel->tuples);
	if (index->hypothetical)
		work.leaves = *selectivity * index->pages;
	else
	{
		Relation relation = index_open(index->indexoid, NoLock);
		Conditions conditions;
		Mvbt mvbt;

		mvbt_open(&mvbt, NULL, relation);
		conditions = sort_conditions(root, path, &mvbt.layout->time);
		work = estimate_work(&mvbt, &conditions,
							 share_of(root, index, conditions.bounding),
							 share_of(root, index, conditions.timing));
		index_close(relation, NoLock);
	}

	*pages = Max(ceil(work.leaves), 1);
	*startup_cost =
		index_other_operands_eval_cost(root, quals) +
		work.descent_pages * PAGE_OPERATORS * cpu_operator_cost / 2 +
		work.head_rows * cpu_operator_cost;
	*total_cost = *startup_cost +
				  page_cost(root, index, Max(work.leaves, 1), loop_count) +
				  work.leaves * PAGE_OPERATORS * cpu_operator_cost +
				  nrows * cpu_index_tuple_cost;
	*correlation = 0;
}
