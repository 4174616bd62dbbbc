/*
 * answer.c
 *	  Answering a question: the totals and extremes of the rows that meet its
 *	  conditions.
 *
 * The fast way adds up a few entries of each run's tree of steps, and corrects
 * the sum for the snapshot.  If the condition has no weights, or an extreme is
 * in doubt, the visible rows are added up one by one.
 */
#include "postgres.h"

#include "sbtree/scan/answerset.h"
#include "sbtree/scan/scan.h"
#include "sbtree/scan/weights.h"
#include "sbtree/tree/tree.h"

typedef struct Answering
{
	ReadView *view;
	const SbIndex *sb;
	const SbQuestion *question;
	SbAnswers *answers;
	Value value;
	void (*take)(const SbAnswer *, void *); /* if each row is an answer */

	/* For reading the steps */
	Weights weights;
	Cursor *cursor;
	Cursor *extremes_cursor;
	StringInfoData series;
	StepTotals steps;
	bool extremes_lost; /* some rows count that the extremes don't show */
} Answering;

/* Of the period, only the bound that the question is by counts. */
static SbAnswer *
answer_for(Answering *state, Bytes group, Period period)
{
	const SbQuestion *question = state->question;

	if (period.flags & (PERIOD_EMPTY | PERIOD_NULL))
		period.flags = PERIOD_NO_START | PERIOD_NO_END;
	return answers_for(state->answers, question->by_group ? group : (Bytes){0},
					   question->by_bound == BY_START ? start_point(&period)
					   : question->by_bound == BY_END ? end_point(&period)
													  : (Point){0});
}

static void
take_row(const Entry *entry, int sign, void *argument)
{
	Answering *state = argument;
	const SbQuestion *question = state->question;
	Reader values = reader_of(entry->values, entry->origin);
	SbAnswer *answer;

	/* A range made of a reversed pair is an error, as it is in a scan. */
	if (question->recheck &&
		(question->time->recheck || period_is_reversed(&entry->period)) &&
		!question->recheck(entry->group, &entry->period, question->argument))
		return;
	answer = answer_for(state, entry->group, entry->period);
	answer->sum.totals.rows += sign;
	for (int i = 0; i < state->sb->nvalues; i++)
	{
		value_read(&values, &state->value);
		moments_add_value(&answer->sum.totals.columns[i], &state->value, sign);
		for (int side = -1; answer->sum.extremes && side <= 1; side += 2)
			extreme_offer(answer->sum.extremes, extreme_slot(i, side, sign < 0),
						  &state->value);
	}
	if (state->take == NULL)
		return;
	state->take(answer, question->argument);
	answers_clear(state->answers);
}

static void
add_weighted(Totals *to, const Totals *totals, int weight)
{
	for (int i = 0; totals->rows > 0 && i < abs(weight); i++)
		totals_add(to, totals, weight > 0 ? 1 : -1);
}

static void
add_range(Answering *state, SbAnswer *answer, const WeightedRange *range)
{
	Bytes series = make_series(&state->series, answer->group, range->class);
	const StepEntry *entry;

	while ((entry = cursor_peek(state->cursor, series, range->until, false)))
	{
		Reader totals = entry->totals;

		if (range->starts != 0 || range->ends != 0)
		{
			step_totals_read(&totals, &state->steps);
			add_weighted(&answer->sum.totals, &state->steps.starts,
						 range->starts);
			add_weighted(&answer->sum.totals, &state->steps.ends, range->ends);
			state->extremes_lost |= range->class != CLASS_PROPER;
		}
		cursor_skip(state->cursor);
	}
}

/*
 * The ranges that meet the window end in it, or at the next step after it.
 */
static void
add_extremes(Answering *state, SbAnswer *answer)
{
	Cursor *cursor = state->extremes_cursor;
	Bytes series = make_series(&state->series, answer->group, CLASS_PROPER);

	while (cursor_peek(cursor, series, state->weights.window_first, false))
		cursor_skip(cursor);
	while (cursor_peek(cursor, series, state->weights.window_last, false))
	{
		cursor_gather_extremes(cursor, answer->sum.extremes);
		cursor_skip(cursor);
	}
	if (cursor_peek(cursor, series, LAST_POINT, true))
		cursor_gather_extremes(cursor, answer->sum.extremes);
}

/* A period that has a step's point for the bound that the question is by */
static Period
period_of_step(const Answering *state, Class class, Point point)
{
	if (class == CLASS_EMPTY || class == CLASS_NULL)
		return (Period){.flags =
							class == CLASS_EMPTY ? PERIOD_EMPTY : PERIOD_NULL};
	return state->question->by_bound == BY_START
			   ? period_between(point, (Point){PG_INT64_MAX, SIDE_LAST})
			   : period_between((Point){PG_INT64_MIN, SIDE_FIRST}, point);
}

/* Each of a class's steps that matches is an answer of its own. */
static void
add_each_step(Answering *state, Bytes group, Class class)
{
	const PeriodSearch *time = state->question->time;
	bool by_end = state->question->by_bound == BY_END;
	Bytes series = make_series(&state->series, group, class);
	Edge first = by_end ? time->box.end_min + 1 : time->box.start_min;
	Edge last = by_end ? time->box.end_max + 1 : time->box.start_max;
	const Totals *totals = by_end && class == CLASS_PROPER
							   ? &state->steps.ends
							   : &state->steps.starts;
	const StepEntry *entry;

	if (class == CLASS_EMPTY || class == CLASS_NULL)
		last = LAST_POINT;
	else
		while (cursor_peek(state->cursor, series, first - 1, false))
			cursor_skip(state->cursor);
	while ((entry = cursor_peek(state->cursor, series, last, true)))
	{
		Period period = period_of_step(state, class, entry->point);
		Reader reader = entry->totals;

		step_totals_read(&reader, &state->steps);
		if (totals->rows > 0 && period_matches(time, &period))
			totals_add(&answer_for(state, group, period)->sum.totals, totals,
					   1);
		cursor_skip(state->cursor);
	}
}

static void
add_group(Answering *state, Bytes group)
{
	SbAnswer *answer;

	if (state->question->by_bound != BY_NO_BOUND)
	{
		for (Class class = CLASS_PROPER; class < NCLASSES; class ++)
			if ((class == CLASS_PROPER || class >= CLASS_INSTANT) &&
				state->view->meta.settled.classes & 1 << class)
				add_each_step(state, group, class);
		return;
	}
	answer = answer_for(state, group, (Period){0});
	for (int i = 0; i < state->weights.nranges; i++)
	{
		const WeightedRange *range = &state->weights.ranges[i];

		if (state->view->meta.settled.classes & 1 << range->class)
			add_range(state, answer, range);
	}
	if (answer->sum.extremes)
		add_extremes(state, answer);
}

static void
add_steps(Answering *state, Root root)
{
	StringInfoData group;

	state->cursor = cursor_begin(state->sb, root, state->view->nodes);
	if (wants_extremes(state->question))
		state->extremes_cursor =
			cursor_begin(state->sb, root, state->view->nodes);
	if (!state->question->by_group)
	{
		add_group(state, (Bytes){0});
		return;
	}
	initStringInfo(&group);
	while (cursor_next_group(state->cursor, state->question->keys, &group))
		add_group(state, bytes_of(&group));
}

static bool
extremes_are_certain(const Answering *state)
{
	const SbQuestion *question = state->question;
	const SbAnswer *answer;

	answers_rewind(state->answers);
	while ((answer = answers_next(state->answers)) != NULL)
	{
		for (int i = 0; i < state->sb->nvalues; i++)
			if (answer->sum.totals.columns[i].count > 0 &&
				(((question->wants_min >> i & 1) &&
				  !extreme_is_certain(answer->sum.extremes, i, -1)) ||
				 ((question->wants_max >> i & 1) &&
				  !extreme_is_certain(answer->sum.extremes, i, 1))))
				return false;
	}
	return true;
}

/* Returns false, perhaps part of the way, if the steps can't tell. */
static bool
answer_from_steps(Answering *state, const Visit *visit)
{
	const SbQuestion *question = state->question;
	const Settled *settled = &state->view->meta.settled;
	bool extremes = wants_extremes(question);

	if (state->view->query ||
		(question->by_bound != BY_NO_BOUND
			 ? extremes ||
				   !search_is_by_bound(question->time, question->by_bound)
			 : !weights_for_search(&state->weights, question->time) ||
				   (extremes && !state->weights.has_window)))
		return false;
	initStringInfo(&state->series);
	step_totals_init(&state->steps, state->sb, state->question->wants_squares);
	for (uint32 i = 0; i < settled->nruns; i++)
		add_steps(state, settled->runs[i].steps);
	if (extremes && state->extremes_lost)
		return false;
	if (question->spare_bytes != NULL)
		visit_corrections_again(state->view, visit, question->spare_bytes);
	else
		visit_corrections(state->view, visit, settled->nruns);
	return !extremes || extremes_are_certain(state);
}

/*
 * Answer a question, in the current context.  No pin is held on return.
 * *from_rows tells whether the rows had to be read one by one.
 *
 * Read the result with answers_next, and close it with answers_end.  It has an
 * answer for each group that has matching rows, and perhaps for others.  Equal
 * values that are not identical are separate groups.  An extreme is to be used
 * only if it was asked for and its column has a value.
 */
SbAnswers *
sbtree_answer(ReadView *view, const SbQuestion *question, bool *from_rows)
{
	Answering state = {view, view->sb, question,
					   answers_begin(view->sb, question)};
	Visit visit = {question->time, question->keys, take_row, &state};

	Assert(question->by_group || question->keys == NULL);
	if (question->keys && question->keys->impossible)
		*from_rows = false;
	else if (visit_locking_rows(view, &visit))
		*from_rows = true;
	else if ((*from_rows = !answer_from_steps(&state, &visit)))
	{
		answers_clear(state.answers);
		visit_visible_rows(view, &visit);
	}
	if (question->in_order)
		answers_spill(state.answers);
	answers_rewind(state.answers);
	return state.answers;
}

/*
 * The same with an answer for each row, which is handed to a function together
 * with the question's argument.
 */
void
sbtree_answer_by_row(ReadView *view, const SbQuestion *question,
					 void (*take)(const SbAnswer *, void *))
{
	Answering state = {view, view->sb, question,
					   answers_begin(view->sb, question), .take = take};
	Visit visit = {question->time, question->keys, take_row, &state};

	if (!visit_locking_rows(view, &visit))
		visit_visible_rows(view, &visit);
}
