/*
 * scan.c
 *	  Running the plan node that takes aggregates from an sbtree index.
 *
 * The index answers for each of its groups.  Those that meet the conditions are
 * added to the query's own groups.
 */
#include "postgres.h"

#include "executor/executor.h"
#include "miscadmin.h"
#include "utils/memutils.h"

#include "nodes/aggregate/execution.h"

static NullableDatum
evaluate(AggregateScan *scan, ExprState *expression)
{
	NullableDatum result = {.isnull = true};

	if (expression)
		result.value = ExecEvalExpr(expression, scan->inputs, &result.isnull);
	return result;
}

static ResultGroup *
find_result(AggregateScan *scan)
{
	ListCell *cell;

	foreach(cell, scan->grouping)
	{
		NullableDatum *key = &scan->keys[foreach_current_index(cell)];

		key->value =
			ExecEvalExprSwitchContext(lfirst(cell), scan->inputs, &key->isnull);
	}
	return results_find(scan);
}

static void
accumulate(GroupTotals *result, int number, const Aggregate *aggregate,
		   const SbAnswer *answer)
{
	Moments *moments = &result->totals.columns[number];
	int column = aggregate->column;

	if (answer == NULL)
		moments->count += column == COUNT_JOINED_ROWS;
	else if (column < 0)
		moments->count += answer->sum.totals.rows;
	else if (!statistic_is_extreme(aggregate->statistic))
		moments_add(moments, &answer->sum.totals.columns[column], 1);
	else if (answer->sum.totals.columns[column].count > 0)
		extreme_offer(result->extremes, aggregate->slot,
					  &answer->sum.extremes[extreme_slot(
						  column, aggregate_side(aggregate), false)]);
}

/*
 * Add an answer to the scan tuple's group; without one, a left join's null row.
 */
static void
add_to_result(AggregateScan *scan, const SbAnswer *answer)
{
	ResultGroup *result = find_result(scan);

	for (int i = 0; i < scan->naggregates; i++)
	{
		MemoryContext outer;

		if (!ExecQual(scan->aggregates[i].filter, scan->inputs))
			continue;
		outer = MemoryContextSwitchTo(scan->results_context);
		accumulate(&result->sum, i, &scan->aggregates[i], answer);
		MemoryContextSwitchTo(outer);
	}
}

static void
set_index_column(AggregateScan *scan, int column, Datum value, bool is_null)
{
	TupleTableSlot *tuple = scan->node.ss.ss_ScanTupleSlot;

	tuple->tts_values[scan->nouter + column] = value;
	tuple->tts_isnull[scan->nouter + column] = is_null;
}

static void
clear_index_columns(AggregateScan *scan)
{
	for (int i = 0; i < scan->sb->first_value; i++)
		set_index_column(scan, i, (Datum) 0, true);
}

/* Put a period back in its columns, and test the conditions as written. */
static bool
recheck_period(const Period *period, void *argument)
{
	AggregateScan *scan = argument;
	const TimeColumns *time = &scan->sb->time;
	int64 range[PERIOD_RANGE_SIZE / sizeof(int64)];
	bool passes;

	if (time->is_pair)
	{
		set_index_column(scan, time->first, Int64GetDatum(period->start),
						 period->flags & PERIOD_NO_START);
		set_index_column(scan, time->first + 1, Int64GetDatum(period->end),
						 period->flags & PERIOD_NO_END);
	}
	else if (!(period->flags & PERIOD_NULL))
		set_index_column(scan, time->first,
						 period_to_range(time, period, range), false);
	passes = ExecQualAndReset(scan->time_conditions, scan->inputs);
	clear_index_columns(scan);
	return passes;
}

/* Work out the conditions for the tuple's outer row. */
static SbQuestion
pose_question(AggregateScan *scan)
{
	const SbIndex *sb = scan->sb;
	SbQuestion question = scan->question;
	PeriodSearch *time = palloc(sizeof(PeriodSearch));
	KeySearch *groups = palloc(sizeof(KeySearch));
	ListCell *fields;
	ListCell *argument;

	period_search_begin(time, &sb->time);
	key_search_begin(groups, sb->groups, list_length(scan->key_fields));
	forboth(fields, scan->key_fields, argument, scan->arguments)
	{
		NullableDatum value = evaluate(scan, lfirst(argument));
		ScanKey key = palloc(sizeof(ScanKeyData));

		key_from_fields(key, lfirst(fields), value.value, value.isnull);
		if (key->sk_attno > sb->time.first)
			period_search_add(time, key);
		else
			key_search_add(groups, key->sk_attno - 1, key);
	}
	time->recheck |= scan->is_lossy;
	period_search_finish(time);
	key_search_finish(groups);

	question.time = time;
	question.keys = groups->ntests > 0 ? groups : NULL;
	question.recheck = recheck_period;
	question.argument = scan;
	return question;
}

/* Start the tuple with an outer row, if there is one, and nulls. */
static void
begin_tuple(AggregateScan *scan, TupleTableSlot *outer)
{
	TupleTableSlot *tuple =
		ExecStoreAllNullTuple(scan->node.ss.ss_ScanTupleSlot);

	if (outer == NULL)
		return;
	slot_getsomeattrs(outer, scan->nouter);
	memcpy(tuple->tts_values, outer->tts_values, scan->nouter * sizeof(Datum));
	memcpy(tuple->tts_isnull, outer->tts_isnull, scan->nouter * sizeof(bool));
}

/* Returns whether any group of the answers met the conditions. */
static bool
add_answers(AggregateScan *scan, SbAnswers *answers)
{
	const SbAnswer *answer;
	bool matched = false;

	while ((answer = answers_next(answers)) != NULL)
	{
		RowSpace group;

		CHECK_FOR_INTERRUPTS();
		if (answer->sum.totals.rows == 0)
			continue;
		if (answer->group.length > 0)
			group_unpack(scan->sb, answer->group, &group.row);
		for (int i = 0; answer->group.length > 0 && i < scan->sb->time.first;
			 i++)
			set_index_column(scan, i, group.row.values[i],
							 row_is_null(&group.row, i));
		if (ExecQual(scan->quals, scan->inputs))
		{
			matched = true;
			add_to_result(scan, answer);
		}
		ResetExprContext(scan->inputs);
	}
	clear_index_columns(scan);
	return matched;
}

static bool
ask_part(AggregateScan *scan, const Part *part, const SbQuestion *question)
{
	MemoryContext caller = MemoryContextSwitchTo(scan->answers_context);
	bool from_rows;
	SbAnswers *answers = sbtree_answer(part->view, question, &from_rows);
	bool matched = add_answers(scan, answers);

	answers_end(answers);
	MemoryContextSwitchTo(caller);
	MemoryContextReset(scan->answers_context);
	scan->nquestions++;
	scan->nfrom_rows += from_rows;
	return matched;
}

static void
join_outer_row(AggregateScan *scan, TupleTableSlot *outer)
{
	MemoryContext caller = MemoryContextSwitchTo(scan->question_context);
	bool matched = false;

	begin_tuple(scan, outer);
	if (ExecQual(scan->first_conditions, scan->inputs))
	{
		SbQuestion question = pose_question(scan);

		for (int i = 0; i < scan->nparts; i++)
			matched |= ask_part(scan, &scan->parts[i], &question);
	}
	if (!matched && scan->keeps_outer)
		add_to_result(scan, NULL);
	ResetExprContext(scan->inputs);
	MemoryContextSwitchTo(caller);
	MemoryContextReset(scan->question_context);
}

/*
 * Ask all the questions.  One view of each index serves the whole query,
 * rescans included, since its snapshot stays the same.
 */
static void
gather_results(AggregateScan *scan)
{
	EState *estate = scan->node.ss.ps.state;
	MemoryContext caller = MemoryContextSwitchTo(estate->es_query_cxt);

	for (Part *part = scan->parts; part < scan->parts + scan->nparts; part++)
		if (part->view == NULL)
			part->view = read_view_take(sbtree_open(part->index), part->heap,
										estate->es_snapshot);
	MemoryContextSwitchTo(caller);
	results_begin(scan);

	if (scan->outer == NULL)
		join_outer_row(scan, NULL);
	while (scan->outer)
	{
		TupleTableSlot *outer = ExecProcNode(scan->outer);

		if (TupIsNull(outer))
			break;
		join_outer_row(scan, outer);
	}
	if (!scan->is_grouped)
	{
		begin_tuple(scan, NULL);
		find_result(scan);
	}
	results_finish(scan);
}

static NullableDatum
finish_aggregate(const GroupTotals *result, int number,
				 const Aggregate *aggregate)
{
	const Value *extreme;

	if (!statistic_is_extreme(aggregate->statistic))
		return statistic_of(aggregate->statistic,
							&result->totals.columns[number], aggregate->type);
	extreme = &result->extremes[aggregate->slot];
	if (extreme->kind == VALUE_NULL)
		return (NullableDatum){.isnull = true};
	return (NullableDatum){value_to_datum(extreme, aggregate->type)};
}

/*
 * The node's access method for ExecScan: return the next group's scan tuple, or
 * an empty slot.  The first call asks all the questions.
 */
TupleTableSlot *
aggregate_scan_next(ScanState *node)
{
	AggregateScan *scan = (AggregateScan *) node;
	TupleTableSlot *tuple = node->ss_ScanTupleSlot;
	const ResultGroup *result;
	MemoryContext caller;

	if (scan->results == NULL)
		gather_results(scan);
	ExecClearTuple(tuple);
	result = results_next(scan);
	if (result == NULL)
		return tuple;

	caller =
		MemoryContextSwitchTo(node->ps.ps_ExprContext->ecxt_per_tuple_memory);
	for (int i = 0; i < scan->ninputs + scan->naggregates; i++)
	{
		int at = i - scan->ninputs;
		NullableDatum cell =
			at < 0 ? result->inputs[i]
				   : finish_aggregate(&result->sum, at, &scan->aggregates[at]);

		tuple->tts_values[i] = cell.value;
		tuple->tts_isnull[i] = cell.isnull;
	}
	MemoryContextSwitchTo(caller);
	return ExecStoreVirtualTuple(tuple);
}
