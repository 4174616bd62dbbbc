/*
 * cost.c
 *	  What a scan of a kbtree index costs.
 *
 * The conditions on the first i columns pick some share of the index, in some
 * number of separate stretches: one for each prefix that they allow.  The scan
 * can skip from stretch to stretch, reading a page for each besides the share.
 * Where the stretches are closer than a page it reads on and filters instead.
 * So it reads as many pages as the best i gives.
 */
#include "postgres.h"

#include <math.h>

#include "access/stratnum.h"
#include "catalog/pg_statistic.h"
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "utils/lsyscache.h"
#include "utils/selfuncs.h"
#include "utils/spccache.h"

#include "core/am/am.h"
#include "kbtree/am.h"
#include "kbtree/kbtree.h"

/* Operator calls that take as long as reading one page, as the B-tree has it */
#define OPERATORS_PER_PAGE 50.0

/* Entries that a page's filter tests in the time of one operator call */
#define ENTRIES_PER_OPERATOR 16.0

#define DIRECTORY_FANOUT 300.0

typedef struct ColumnQuals
{
	List *quals;
	double points; /* values that = or IN allows; 0 for a range or nothing */
} ColumnQuals;

/* Is this index of the planner a kbtree?  Costs no catalog lookup. */
bool
is_kbtree_index(const IndexOptInfo *index)
{
	return (amcostestimate_function) index->amcostestimate ==
		   kbtree_cost_estimate;
}

/*
 * A path's index clauses without the bounds made from row comparisons.  Each
 * has a clause on its first column beside it, which is counted instead.
 */
static List *
without_row_bounds(const IndexPath *path)
{
	List *clauses = NIL;
	ListCell *cell;

	foreach(cell, path->indexclauses)
	{
		IndexClause *clause = lfirst(cell);
		OpExpr *test = (OpExpr *) clause->rinfo->clause;

		if (!IsA(test, OpExpr) ||
			get_op_opfamily_strategy(
				test->opno, path->indexinfo->opfamily[clause->indexcol]) !=
				KB_SEEK_STRATEGY)
			clauses = lappend(clauses, clause);
	}
	return clauses;
}

/* How many single values a condition allows; 0 if it is a range */
static double
points_of_qual(PlannerInfo *root, Expr *qual, Oid family)
{
	if (IsA(qual, NullTest))
		return ((NullTest *) qual)->nulltesttype == IS_NULL ? 1 : 0;
	if (IsA(qual, ScalarArrayOpExpr))
	{
		ScalarArrayOpExpr *any = (ScalarArrayOpExpr *) qual;

		if (get_op_opfamily_strategy(any->opno, family) !=
			BTEqualStrategyNumber)
			return 0;
		return Max(1, compat_array_length(root, lsecond(any->args)));
	}
	return get_op_opfamily_strategy(castNode(OpExpr, qual)->opno, family) ==
		   BTEqualStrategyNumber;
}

/* Sort the conditions by column.  Returns one more than the last one used. */
static int
collect_quals(PlannerInfo *root, IndexOptInfo *index, List *clauses,
			  ColumnQuals *columns)
{
	int used = 0;
	ListCell *outer;
	ListCell *inner;

	foreach(outer, clauses)
	{
		IndexClause *clause = lfirst(outer);
		ColumnQuals *column = &columns[clause->indexcol];

		foreach(inner, clause->indexquals)
		{
			RestrictInfo *qual = lfirst(inner);
			double points = points_of_qual(root, qual->clause,
										   index->opfamily[clause->indexcol]);

			column->quals = lappend(column->quals, qual);
			if (points > 0 && (column->points == 0 || points < column->points))
				column->points = points;
		}
		used = Max(used, clause->indexcol + 1);
	}
	return used;
}

static Selectivity
selectivity_of(PlannerInfo *root, IndexOptInfo *index, List *quals)
{
	return clauselist_selectivity(root, quals, (int) index->rel->relid,
								  JOIN_INNER, NULL);
}

/* Leaves that one scan reads, and in *descents how often it starts anew. */
static double
leaves_read(PlannerInfo *root, IndexOptInfo *index, List *clauses,
			double *descents)
{
	ColumnQuals columns[INDEX_MAX_KEYS] = {0};
	int used = collect_quals(root, index, clauses, columns);
	double leaves = Max(1.0, index->pages - 2.0);
	double best = leaves;
	double share = 1;
	double points = 1; /* combinations of the values named so far */
	double open_share = 1;
	List *open = NIL; /* columns so far whose values must be found */

	*descents = 1;
	for (int i = 0; i < used; i++)
	{
		Selectivity selectivity = selectivity_of(root, index, columns[i].quals);
		double stretches;

		share *= selectivity;
		points *= Max(1, columns[i].points);
		stretches = points;
		if (open != NIL && columns[i].quals != NIL)
			stretches *= Max(1, open_share * estimate_num_groups(
												 root, open, index->rel->tuples,
												 NULL, NULL));
		if (columns[i].quals != NIL && stretches + floor(share * leaves) < best)
		{
			best = stretches + floor(share * leaves);
			*descents = stretches;
		}
		if (columns[i].points == 0)
		{
			open = lappend(
				open, list_nth_node(TargetEntry, index->indextlist, i)->expr);
			open_share *= selectivity;
		}
	}
	return best;
}

/* How closely the heap follows the index, judged by the first column. */
static double
correlation_of(PlannerInfo *root, IndexOptInfo *index)
{
	TargetEntry *first = linitial(index->indextlist);
	Oid type = index->opcintype[0];
	Oid less = get_opfamily_member(index->opfamily[0], type, type,
								   BTLessStrategyNumber);
	double correlation = 0;
	VariableStatData column;
	AttStatsSlot slot;

	examine_variable(root, (Node *) first->expr, (int) index->rel->relid,
					 &column);
	if (HeapTupleIsValid(column.statsTuple) &&
		get_attstatsslot(&slot, column.statsTuple, STATISTIC_KIND_CORRELATION,
						 less, ATTSTATSSLOT_NUMBERS))
	{
		/* Later columns scatter the rows of one value again. */
		correlation = slot.numbers[0] * (index->nkeycolumns > 1 ? 0.75 : 1);
		free_attstatsslot(&slot);
	}
	ReleaseVariableStats(column);
	return correlation;
}

/* amcostestimate: from statistics alone, without reading the index. */
void
kbtree_cost_estimate(PlannerInfo *root, IndexPath *path, double loops,
					 Cost *startup, Cost *total, Selectivity *selectivity,
					 double *correlation, double *pages)
{
	IndexOptInfo *index = path->indexinfo;
	List *clauses = without_row_bounds(path);
	List *quals = get_quals_from_indexclauses(clauses);
	double entries = Max(1, index->tuples);
	double size = Max(1.0, index->pages);
	double height = 1 + Max(1, ceil(log(size) / log(DIRECTORY_FANOUT)));
	Cost descent =
		(ceil(log2(entries)) + height * OPERATORS_PER_PAGE) * cpu_operator_cost;
	double descents;
	double fetched;
	double page_cost;

	*selectivity =
		selectivity_of(root, index, add_predicate_to_index_quals(index, quals));
	*correlation = correlation_of(root, index);
	*pages = leaves_read(root, index, clauses, &descents);

	/* Repeated scans find some of their pages in the cache. */
	fetched = *pages;
	if (loops > 1)
		fetched =
			index_pages_fetched(*pages * loops, index->pages, size, root) /
			loops;
	get_tablespace_page_costs(index->reltablespace, &page_cost, NULL);

	*startup = index_other_operands_eval_cost(root, quals) + descent;
	*total =
		*startup + (descents - 1) * descent + fetched * page_cost +
		clamp_row_est(*selectivity * index->rel->tuples) * cpu_index_tuple_cost;
	if (clauses != NIL && linitial_node(IndexClause, clauses)->indexcol > 0)
		*total +=
			scattered_rows_cost(path, *selectivity * index->rel->tuples, loops);
	if (quals != NIL)
		*total += (*pages - descents) * (entries / size) /
				  ENTRIES_PER_OPERATOR * cpu_operator_cost;
}
