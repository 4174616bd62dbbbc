/*
 * verdicts.c
 *	  Whether the rows that a probe found keep a capacity or a reference.
 *
 * Each rule is tried twice: as if other transactions ended in the worst way for
 * it, and as if in the best.  If the two differ, the verdict is that we must
 * wait.
 */
#include "postgres.h"

#include "utils/fmgrprotos.h"
#include "utils/lsyscache.h"
#include "utils/numeric.h"

#include "periods/internal.h"

/* Where a row's weight comes or goes */
typedef struct Step
{
	Cut at;
	Datum weight;
	bool is_end;
} Step;

static int
compare_steps(const void *left, const void *right, void *type)
{
	return range_cmp_bounds(type, &((const Step *) left)->at,
							&((const Step *) right)->at);
}

static bool
exceeds(Datum amount, Datum limit)
{
	return DatumGetBool(DirectFunctionCall2(numeric_gt, amount, limit));
}

/*
 * The first period within the range in which the rows exceed a limit; or NULL
 */
static RangeType *
first_excess(TypeCacheEntry *type, List *rows, bool only_sure, Datum limit,
			 RangeType *range)
{
	Step *steps =
		palloc_extended(sizeof(Step) * 2 * list_length(rows), MCXT_ALLOC_HUGE);
	Datum sum = NumericGetDatum(int64_to_numeric(0));
	const Cut *since = NULL;
	int count = 0;
	ListCell *cell;

	foreach(cell, rows)
	{
		const Found *row = lfirst(cell);
		Extent extent;

		if (row->amount == 0 || (only_sure && !row->is_sure))
			continue;
		extent =
			extent_of(type, range_intersect_internal(type, row->range, range));
		steps[count++] = (Step){extent.from, row->amount, false};
		steps[count++] = (Step){extent.to, row->amount, true};
	}
	qsort_interruptible(steps, count, sizeof(Step), compare_steps, type);
	for (int i = 0; i < count; i++)
	{
		bool is_last = i == count - 1;

		sum = DirectFunctionCall2(steps[i].is_end ? numeric_sub : numeric_add,
								  sum, steps[i].weight);
		if (!is_last && compare_steps(&steps[i], &steps[i + 1], type) == 0)
			continue;
		if (since != NULL && (is_last || !exceeds(sum, limit)))
			return range_between(type, *since, steps[i].at);
		if (since == NULL && !is_last && exceeds(sum, limit))
			since = &steps[i].at;
	}
	return NULL;
}

/* Unsure, for want of one of the rows that overlap a range; NULL for any */
static Verdict
unsure_of(TypeCacheEntry *type, List *rows, RangeType *range)
{
	ListCell *cell;

	foreach(cell, rows)
	{
		const Found *row = lfirst(cell);

		if (!row->is_sure &&
			(range == NULL || range_overlaps_internal(type, row->range, range)))
			return (Verdict){VERDICT_UNSURE, row->writer};
	}
	return (Verdict){VERDICT_HOLDS};
}

/*
 * Judges a key's rows within a range by the least of its limits.  A null limit
 * is none, and having none allows nothing.  No weight may be negative.
 */
Verdict
judge_capacity(TypeCacheEntry *type, List *rows, List *limits, RangeType *range)
{
	Datum limit = limits == NIL ? NumericGetDatum(int64_to_numeric(0)) : 0;
	Verdict verdict = unsure_of(type, limits, NULL);
	RangeType *at_worst;
	ListCell *cell;

	if (rows == NIL)
		return (Verdict){VERDICT_HOLDS};
	foreach(cell, limits)
	{
		Datum amount = ((Found *) lfirst(cell))->amount;

		if (amount != 0 && (limit == 0 || exceeds(limit, amount)))
			limit = amount;
	}
	if (verdict.kind == VERDICT_UNSURE || limit == 0 ||
		(at_worst = first_excess(type, rows, false, limit, range)) == NULL)
		return verdict;
	verdict.period = first_excess(type, rows, true, limit, range);
	verdict.kind = VERDICT_FAILS;
	return verdict.period != NULL ? verdict : unsure_of(type, rows, at_worst);
}

static MultirangeType *
union_of_periods(TypeCacheEntry *type, List *rows, bool only_sure)
{
	RangeType **ranges = palloc(sizeof(RangeType *) * list_length(rows));
	int count = 0;
	ListCell *cell;

	foreach(cell, rows)
		if (!only_sure || ((Found *) lfirst(cell))->is_sure)
			ranges[count++] = ((Found *) lfirst(cell))->range;
	return make_multirange(get_range_multirange(type->type_id), type, count,
						   ranges);
}

/* Do the sure ones among the parents cover all of the range? */
bool
is_surely_covered(TypeCacheEntry *type, List *parents, RangeType *range)
{
	return multirange_contains_range_internal(
		type, union_of_periods(type, parents, true), range);
}

static RangeType *
first_gap(TypeCacheEntry *type, MultirangeType *covered, RangeType *range)
{
	RangeType **parts;
	int count;

	multirange_deserialize(type, covered, &count, &parts);
	if (count == 0)
		return range;
	return multirange_get_range(
		type,
		multirange_minus_internal(MultirangeTypeGetOid(covered), type, 1,
								  &range, count, parts),
		0);
}

/* Judges whether a key's parents cover its children, within a range. */
Verdict
judge_reference(TypeCacheEntry *type, List *children, List *parents,
				RangeType *range)
{
	MultirangeType *at_worst = union_of_periods(type, parents, true);
	MultirangeType *at_best = union_of_periods(type, parents, false);
	Verdict verdict = {VERDICT_HOLDS};
	ListCell *cell;

	foreach(cell, children)
	{
		const Found *child = lfirst(cell);
		RangeType *needed = range_intersect_internal(type, child->range, range);

		if (multirange_contains_range_internal(type, at_worst, needed))
			continue;
		if (!child->is_sure)
			verdict = (Verdict){VERDICT_UNSURE, child->writer};
		else if (!multirange_contains_range_internal(type, at_best, needed))
			return (Verdict){VERDICT_FAILS,
							 .period = first_gap(type, at_best, needed)};
		else if (verdict.kind == VERDICT_HOLDS)
			verdict =
				unsure_of(type, parents, first_gap(type, at_worst, needed));
	}
	return verdict;
}
