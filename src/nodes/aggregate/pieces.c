/*
 * pieces.c
 *	  Adding an answer to the aggregates of one of the query's groups.
 *
 * argument.c says what pieces and terms are.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "executor/executor.h"
#include "utils/builtins.h"

#include "nodes/aggregate/execution.h"

/*
 * How many of an answer's rows a piece takes.  NULL is a left join's null row.
 */
static int64
count_rows(const Piece *piece, const SbAnswer *answer)
{
	if (answer == NULL)
		return piece->column == COUNT_JOINED_ROWS;

	/* Where values have nulls that matter together, an answer is one row. */
	for (uint32 left = piece->strict; left != 0; left &= left - 1)
		if (answer->sum.totals.columns[pg_rightmost_one_pos32(left)].count == 0)
			return 0;
	return piece->column < 0 ? answer->sum.totals.rows
							 : answer->sum.totals.columns[piece->column].count;
}

static Datum
sum_of_term(const SbAnswer *answer, int column, int64 count)
{
	if (column == TERM_OF_ROWS)
		return NumericGetDatum(int64_to_numeric(count));
	if (answer == NULL || answer->sum.totals.columns[column].count == 0)
		return NumericGetDatum(int64_to_numeric(0));
	return statistic_of(STATISTIC_SUM, &answer->sum.totals.columns[column],
						NUMERICOID)
		.value;
}

/* The sum of a piece's terms over so many rows; null if a factor is. */
static Value
sum_of_terms(AggregateScan *scan, const Piece *piece, const SbAnswer *answer,
			 int64 count)
{
	Datum sum = NumericGetDatum(int64_to_numeric(0));
	Value value = {0};

	for (int i = 0; i < list_length(piece->factors); i++)
	{
		bool is_null;
		Datum factor =
			ExecEvalExpr(list_nth(piece->factors, i), scan->inputs, &is_null);

		if (is_null)
			return value;
		sum = DirectFunctionCall2(
			numeric_add, sum,
			DirectFunctionCall2(
				numeric_mul, factor,
				sum_of_term(answer, list_nth_int(piece->terms, i), count)));
	}
	value_from_datum(&value, NUMERICOID, sum, false);
	return value;
}

static void
add_piece(AggregateScan *scan, const Piece *piece, const SbAnswer *answer,
		  GroupTotals *result)
{
	const Aggregate *aggregate = &scan->aggregates[piece->aggregate];
	Moments *moments = &result->totals.columns[piece->aggregate];
	int64 count = count_rows(piece, answer);
	Value sum = {0};

	if (count == 0)
		return;
	if (piece->factors != NIL)
	{
		MemoryContextSwitchTo(scan->inputs->ecxt_per_tuple_memory);
		sum = sum_of_terms(scan, piece, answer, count);
		if (sum.kind == VALUE_NULL)
			return;
	}

	MemoryContextSwitchTo(scan->results_context);
	if (piece->factors != NIL)
	{
		moments_add_value(moments, &sum, 1);
		moments->count += count - 1;
	}
	else if (piece->column < 0)
		moments->count += count;
	else if (statistic_is_extreme(aggregate->statistic))
		extreme_offer(result->extremes, aggregate->slot,
					  &answer->sum.extremes[extreme_slot(
						  piece->column, aggregate_side(aggregate), false)]);
	else
		moments_add(moments, &answer->sum.totals.columns[piece->column], 1);
}

/*
 * Adds an answer, whose group and outer row are in the scan tuple, to a result.
 * Without an answer, it adds a left join's null row.
 */
void
pieces_add(AggregateScan *scan, const SbAnswer *answer, GroupTotals *result)
{
	MemoryContext caller = CurrentMemoryContext;

	for (int i = 0; i < scan->npieces; i++)
		if (ExecQual(scan->pieces[i].filter, scan->inputs))
			add_piece(scan, &scan->pieces[i], answer, result);
	MemoryContextSwitchTo(caller);
}
