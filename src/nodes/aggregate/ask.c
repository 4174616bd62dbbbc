/*
 * ask.c
 *	  Putting a question to the index, or to those of the partitions.
 *
 * The question is for the outer row in the scan tuple.  Each answer's group is
 * put into that tuple, and those that meet the conditions are handed on.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/table.h"
#include "catalog/index.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "utils/memutils.h"

#include "nodes/aggregate/execution.h"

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

/* The group must be aligned, and last as long as its values are used. */
static void
set_group(AggregateScan *scan, Bytes group)
{
	RowSpace space;

	if (group.length == 0)
		return;
	group_unpack(scan->sb, group, &space.row);
	for (int i = 0; i < scan->sb->time.first; i++)
		set_index_column(scan, i, space.row.values[i],
						 row_is_null(&space.row, i));
}

static void
set_period(AggregateScan *scan, const Period *period)
{
	const TimeColumns *time = &scan->sb->time;

	if (time->is_pair)
	{
		set_index_column(scan, time->first, Int64GetDatum(period->start),
						 period->flags & PERIOD_NO_START);
		set_index_column(scan, time->first + 1, Int64GetDatum(period->end),
						 period->flags & PERIOD_NO_END);
	}
	else if (!(period->flags & PERIOD_NULL))
		set_index_column(scan, time->first,
						 period_to_range(time, period, scan->range), false);
}

/* Tests a row by the conditions as they were written, a policy's first. */
static bool
recheck_row(Bytes group, const Period *period, void *argument)
{
	AggregateScan *scan = argument;
	bool passes;

	if (scan->question.by_group && group.length > 0)
	{
		group.data =
			memcpy(MemoryContextAlloc(scan->inputs->ecxt_per_tuple_memory,
									  group.length),
				   group.data, group.length);
		set_group(scan, group);
	}
	set_period(scan, period);
	passes = ExecQualAndReset(scan->recheck, scan->inputs);
	clear_index_columns(scan);
	return passes;
}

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
		NullableDatum value = {.isnull = true};
		ScanKey key = palloc(sizeof(ScanKeyData));

		if (lfirst(argument) != NULL)
			value.value =
				ExecEvalExpr(lfirst(argument), scan->inputs, &value.isnull);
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
	question.recheck = recheck_row;
	question.argument = scan;
	return question;
}

static void
take_answer(const SbAnswer *answer, void *argument)
{
	AggregateScan *scan = argument;

	CHECK_FOR_INTERRUPTS();
	if (answer->sum.totals.rows == 0)
		return;
	set_group(scan, answer->group);
	if (scan->question.by_bound != BY_NO_BOUND)
	{
		Period period = scan->question.by_bound == BY_START
							? period_between(answer->bound,
											 (Point){PG_INT64_MAX, SIDE_LAST})
							: period_between((Point){PG_INT64_MIN, SIDE_FIRST},
											 answer->bound);

		set_period(scan, &period);
	}
	if (ExecQual(scan->quals, scan->inputs))
		scan->take(scan, answer);
	ResetExprContext(scan->inputs);
	clear_index_columns(scan);
}

static bool
has_unwanted_nulls(const AggregateScan *scan, SbAnswers *answers)
{
	const SbAnswer *answer;

	while ((answer = answers_next(answers)) != NULL)
		for (int i = 0; i < scan->sb->nvalues; i++)
			if ((scan->never_null >> i & 1) &&
				answer->sum.totals.columns[i].count < answer->sum.totals.rows)
				return true;
	answers_rewind(answers);
	return false;
}

static void
ask_part(AggregateScan *scan, const Part *part, const SbQuestion *question)
{
	MemoryContext caller = MemoryContextSwitchTo(scan->answers_context);
	bool from_rows;
	SbAnswers *answers = sbtree_answer(part->view, question, &from_rows);
	const SbAnswer *answer;

	if (scan->never_null != 0 && has_unwanted_nulls(scan, answers))
	{
		sbtree_answer_by_row(part->view, question, take_answer);
		from_rows = true;
	}
	else
		while ((answer = answers_next(answers)) != NULL)
			take_answer(answer, scan);
	answers_end(answers);
	MemoryContextSwitchTo(caller);
	MemoryContextReset(scan->answers_context);
	scan->nquestions++;
	scan->nfrom_rows += from_rows;
}

/* Opens a part's table and index, if they are not open yet. */
void
part_open(Part *part)
{
	if (part->index != NULL)
		return;
	part->heap =
		table_open(IndexGetRelation(part->oid, false), AccessShareLock);
	part->index = index_open(part->oid, AccessShareLock);
}

/* One view serves the whole query, rescans included, as one snapshot does. */
static void
take_view(const AggregateScan *scan, Part *part)
{
	EState *estate = scan->node.ss.ps.state;
	MemoryContext caller = MemoryContextSwitchTo(estate->es_query_cxt);

	part_open(part);
	part->view = read_view_take(sbtree_open(part->index), part->heap,
								estate->es_snapshot, true);
	MemoryContextSwitchTo(caller);
}

/*
 * Calls scan->take for each answer that meets the conditions, with its group in
 * the scan tuple.  Partitions whose bounds rule that out are not asked.
 */
void
ask_parts(AggregateScan *scan)
{
	MemoryContext caller;
	SbQuestion question;

	if (!ExecQual(scan->first_conditions, scan->inputs))
		return;
	caller = MemoryContextSwitchTo(scan->question_context);
	question = pose_question(scan);
	for (Part *part = scan->parts; part < scan->parts + scan->nparts; part++)
	{
		if ((part->has_box && !boxes_meet(&part->box, &question.time->box)) ||
			!ExecQual(part->guard, scan->inputs))
			continue;
		if (part->view == NULL)
			take_view(scan, part);
		ask_part(scan, part, &question);
	}
	MemoryContextSwitchTo(caller);
	MemoryContextReset(scan->question_context);
}
