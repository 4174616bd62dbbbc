/*
 * scan.c
 *	  Running the plan node that takes aggregates from an sbtree index.
 *
 * The index answers for each of its groups.  Those that meet the conditions are
 * joined to the outer rows, if there are any, and added to the query's own
 * groups.
 */
#include "postgres.h"

#include "executor/executor.h"
#include "miscadmin.h"
#include "utils/memutils.h"

#include "nodes/aggregate/execution.h"

/* Puts an outer row into the scan tuple; without one, nulls. */
static void
set_outer_row(AggregateScan *scan, TupleTableSlot *outer)
{
	TupleTableSlot *tuple = scan->node.ss.ss_ScanTupleSlot;

	if (outer == NULL)
	{
		memset(tuple->tts_isnull, true, scan->nouter * sizeof(bool));
		return;
	}
	slot_getsomeattrs(outer, scan->nouter);
	memcpy(tuple->tts_values, outer->tts_values, scan->nouter * sizeof(Datum));
	memcpy(tuple->tts_isnull, outer->tts_isnull, scan->nouter * sizeof(bool));
}

/* A plan expects to run in the query's memory context. */
static bool
next_outer_row(AggregateScan *scan, bool from_start)
{
	MemoryContext caller =
		MemoryContextSwitchTo(scan->node.ss.ps.state->es_query_cxt);
	TupleTableSlot *outer;

	if (from_start && scan->outer->chgParam == NULL)
		ExecReScan(scan->outer);
	outer = ExecProcNode(scan->outer);
	MemoryContextSwitchTo(caller);
	ResetExprContext(scan->inputs);
	set_outer_row(scan, TupIsNull(outer) ? NULL : outer);
	return !TupIsNull(outer);
}

static void
evaluate_keys(AggregateScan *scan, NullableDatum *keys)
{
	ListCell *cell;

	foreach(cell, scan->grouping)
	{
		NullableDatum *key = &keys[foreach_current_index(cell)];

		key->value =
			ExecEvalExprSwitchContext(lfirst(cell), scan->inputs, &key->isnull);
	}
}

/*
 * With grouping sets, the tuple has a column for each key but the set's number.
 */
static void
put_keys_in_tuple(AggregateScan *scan, const NullableDatum *keys)
{
	TupleTableSlot *tuple = scan->node.ss.ss_ScanTupleSlot;

	for (int i = 0; i < list_length(scan->grouping) - 1; i++)
	{
		tuple->tts_values[scan->key_columns[i]] = keys[i].value;
		tuple->tts_isnull[scan->key_columns[i]] = keys[i].isnull;
	}
}

static ResultGroup *
find_result_in_set(AggregateScan *scan, int number)
{
	int last = list_length(scan->grouping) - 1;

	for (int i = 0; i < last; i++)
		scan->keys[i] = list_nth_int(scan->sets, number) >> i & 1
							? scan->all_keys[i]
							: (NullableDatum){.isnull = true};
	scan->keys[last] = (NullableDatum){Int32GetDatum(number)};
	return results_find(scan);
}

/*
 * Adds a row of the join to its groups.  NULL stands for the table's null row.
 */
static void
add_to_results(AggregateScan *scan, const SbAnswer *answer)
{
	scan->has_matched = true;
	if (!ExecQual(scan->after_conditions, scan->inputs))
		return;
	if (scan->sets == NIL)
	{
		evaluate_keys(scan, scan->keys);
		pieces_add(scan, answer, &results_find(scan)->sum);
		return;
	}
	evaluate_keys(scan, scan->all_keys);
	put_keys_in_tuple(scan, scan->all_keys);
	for (int i = 0; i < list_length(scan->sets); i++)
		pieces_add(scan, answer, &find_result_in_set(scan, i)->sum);
	for (int i = scan->nouter + scan->sb->first_value; i < scan->ninputs; i++)
		scan->node.ss.ss_ScanTupleSlot->tts_isnull[i] = true;
}

/* The index is asked once, and each answer meets all outer rows. */
static void
join_answer(AggregateScan *scan, const SbAnswer *answer)
{
	scan->has_matched = false;
	for (bool is_first = true; next_outer_row(scan, is_first); is_first = false)
		if (ExecQual(scan->join_conditions, scan->inputs))
			add_to_results(scan, answer);
	if (!scan->has_matched && scan->is_left_join)
		add_to_results(scan, answer);
}

static void
ask_for_each_outer_row(AggregateScan *scan)
{
	while (next_outer_row(scan, false))
	{
		if (!ExecQual(scan->outer_conditions, scan->inputs))
			continue;
		scan->has_matched = false;
		ask_parts(scan);
		if (!scan->has_matched && scan->is_left_join)
			add_to_results(scan, NULL);
	}
}

/*
 * Asks all the questions.  A group of no keys is there even if it has no row.
 */
static void
gather_results(AggregateScan *scan)
{
	results_begin(scan);
	ExecStoreAllNullTuple(scan->node.ss.ss_ScanTupleSlot);
	scan->take = scan->asks_once ? join_answer : add_to_results;
	if (scan->outer == NULL || scan->asks_once)
		ask_parts(scan);
	else
		ask_for_each_outer_row(scan);

	ExecStoreAllNullTuple(scan->node.ss.ss_ScanTupleSlot);
	if (!scan->is_grouped && scan->sets == NIL)
		results_find(scan);
	for (int i = 0; i < list_length(scan->sets); i++)
		if (list_nth_int(scan->sets, i) == 0)
			find_result_in_set(scan, i);
	results_finish(scan);
}

/* Gives the tuple a result's keys, and the values of GROUPING. */
static void
finish_set(AggregateScan *scan, const ResultGroup *result)
{
	TupleTableSlot *tuple = scan->node.ss.ss_ScanTupleSlot;
	Datum number = result->keys[list_length(scan->grouping) - 1].value;
	int set = list_nth_int(scan->sets, DatumGetInt32(number));
	int column = scan->ninputs + scan->naggregates;
	ListCell *call;
	ListCell *key;

	put_keys_in_tuple(scan, result->keys);
	foreach(call, scan->set_calls)
	{
		int32 lacking = 0;

		foreach(key, (List *) lfirst(call))
			lacking = lacking << 1 | !(set >> lfirst_int(key) & 1);
		tuple->tts_values[column] = Int32GetDatum(lacking);
		tuple->tts_isnull[column++] = false;
	}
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
	if (scan->sets != NIL)
		finish_set(scan, result);
	return ExecStoreVirtualTuple(tuple);
}
