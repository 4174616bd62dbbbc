/*
 * answer.c
 *	  The totals and extremes of the rows that meet a question's conditions.
 */
#include "postgres.h"

#include "sbtree/cut.h"
#include "sbtree/formula.h"
#include "sbtree/steps.h"

typedef struct Answering
{
	Cut *cut;
	const SbIndex *sb;
	const SbQuestion *question;
	ByteSet *groups;
	List *answers; /* by the number of their group */
	Value value;

	/* For reading the steps */
	Formula formula;
	Cursor *cursor;
	Cursor *extremes_cursor;
	StringInfoData series;
	Piece piece;
	bool extremes_lost; /* some rows count that the extremes don't show */
} Answering;

static bool
wants_extremes(const SbQuestion *question)
{
	return (question->wants_min | question->wants_max) != 0;
}

static SbAnswer *
answer_for(Answering *state, Bytes group)
{
	int number = byte_set_add(state->groups,
							  state->question->by_group ? group : (Bytes){0});
	SbAnswer *answer;

	if (number < list_length(state->answers))
		return list_nth(state->answers, number);
	answer = palloc0(sizeof(SbAnswer));
	answer->group = byte_set_get(state->groups, number);
	totals_init(&answer->totals, state->sb, state->question->wants_squares);
	if (wants_extremes(state->question))
		answer->extremes =
			palloc0(state->sb->nvalues * EXTREMES_A_COLUMN * sizeof(Value));
	state->answers = lappend(state->answers, answer);
	return answer;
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
		!question->recheck(&entry->period, question->argument))
		return;
	answer = answer_for(state, entry->group);
	answer->totals.rows += sign;
	for (int i = 0; i < state->sb->nvalues; i++)
	{
		value_read(&values, &state->value);
		moments_add_value(&answer->totals.columns[i], &state->value, sign);
		for (int side = -1; answer->extremes && side <= 1; side += 2)
			extreme_offer(answer->extremes, extreme_slot(i, side, sign < 0),
						  &state->value);
	}
}

static void
add_weighted(Totals *to, const Totals *totals, int weight)
{
	for (int i = 0; totals->rows > 0 && i < abs(weight); i++)
		totals_add(to, totals, weight > 0 ? 1 : -1);
}

static void
add_stretch(Answering *state, SbAnswer *answer, const Stretch *stretch)
{
	Bytes series = make_series(&state->series, answer->group, stretch->class);
	const StepEntry *entry;

	while ((entry = cursor_piece(state->cursor, series, stretch->until, false)))
	{
		Reader totals = entry->totals;

		if (stretch->starts != 0 || stretch->ends != 0)
		{
			piece_read_totals(&totals, &state->piece);
			add_weighted(&answer->totals, &state->piece.starts,
						 stretch->starts);
			add_weighted(&answer->totals, &state->piece.ends, stretch->ends);
			state->extremes_lost |= stretch->class != CLASS_PROPER;
		}
		cursor_skip(state->cursor);
	}
}

/*
 * The stretches that meet the window end in it, or at the next step after it.
 */
static void
add_extremes(Answering *state, SbAnswer *answer)
{
	Cursor *cursor = state->extremes_cursor;
	Bytes series = make_series(&state->series, answer->group, CLASS_PROPER);

	while (cursor_piece(cursor, series, state->formula.window_first, false))
		cursor_skip(cursor);
	while (cursor_piece(cursor, series, state->formula.window_last, false))
	{
		cursor_gather_extremes(cursor, answer->extremes);
		cursor_skip(cursor);
	}
	if (cursor_piece(cursor, series, LAST_POINT, true))
		cursor_gather_extremes(cursor, answer->extremes);
}

static void
add_group(Answering *state, SbAnswer *answer)
{
	for (int i = 0; i < state->formula.nstretches; i++)
	{
		const Stretch *stretch = &state->formula.stretches[i];

		if (state->cut->meta.settled.classes & 1 << stretch->class)
			add_stretch(state, answer, stretch);
	}
	if (answer->extremes)
		add_extremes(state, answer);
}

static void
add_steps(Answering *state, Root root)
{
	StringInfoData group;

	state->cursor = cursor_begin(state->sb, root);
	if (wants_extremes(state->question))
		state->extremes_cursor = cursor_begin(state->sb, root);
	if (!state->question->by_group)
	{
		add_group(state, answer_for(state, (Bytes){0}));
		return;
	}
	initStringInfo(&group);
	while (cursor_next_group(state->cursor, state->question->keys, &group))
		add_group(state, answer_for(state, bytes_of(&group)));
}

static bool
extremes_are_certain(const Answering *state)
{
	const SbQuestion *question = state->question;
	ListCell *cell;

	foreach(cell, state->answers)
	{
		const SbAnswer *answer = lfirst(cell);

		for (int i = 0; i < state->sb->nvalues; i++)
			if (answer->totals.columns[i].count > 0 &&
				(((question->wants_min >> i & 1) &&
				  !extreme_is_certain(answer->extremes, i, -1)) ||
				 ((question->wants_max >> i & 1) &&
				  !extreme_is_certain(answer->extremes, i, 1))))
				return false;
	}
	return true;
}

/* Returns false if the steps can't answer the question. */
static bool
begin_steps(Answering *state)
{
	if (state->cut->query ||
		!formula_make(&state->formula, state->question->time) ||
		(wants_extremes(state->question) && !state->formula.has_window))
		return false;
	initStringInfo(&state->series);
	piece_init(&state->piece, state->sb, state->question->wants_squares);
	return true;
}

static bool
answer_from_steps(Answering *state, const Visit *visit)
{
	const Settled *settled = &state->cut->meta.settled;
	bool extremes = wants_extremes(state->question);

	if (!begin_steps(state))
		return false;
	for (uint32 i = 0; i < settled->nruns; i++)
		add_steps(state, settled->runs[i].steps);
	if (extremes && state->extremes_lost)
		return false;
	cut_visit_corrections(state->cut, visit, settled->nruns);
	return !extremes || extremes_are_certain(state);
}

/*
 * Returns an SbAnswer for each group that has rows, in no order.  An extreme is
 * to be used only if it was asked for and its column has a value.
 */
List *
sbtree_answer(Cut *cut, const SbQuestion *question, bool *from_rows)
{
	Answering state = {.cut = cut, .sb = cut->sb, .question = question};
	Visit visit = {question->time, question->keys, take_row, &state};
	List *answers = NIL;
	ListCell *cell;

	Assert(question->by_group || question->keys == NULL);
	*from_rows = false;
	if (question->keys && question->keys->impossible)
		return NIL;
	state.groups = byte_set_create();
	if (!answer_from_steps(&state, &visit))
	{
		*from_rows = true;
		state.groups = byte_set_create();
		state.answers = NIL;
		cut_visit_rows(cut, &visit);
	}
	foreach(cell, state.answers)
		if (((SbAnswer *) lfirst(cell))->totals.rows > 0)
			answers = lappend(answers, lfirst(cell));
	return answers;
}

/*
 * Count each group's rows, and keep none in memory.  What a run's steps have
 * for a group goes to the counter, and the rest to the visit.
 */
void
answer_count_groups(Cut *cut, const Visit *visit, GroupCounter count)
{
	const Settled *settled = &cut->meta.settled;
	SbQuestion question = {.time = visit->time};
	Answering state = {.cut = cut, .sb = cut->sb, .question = &question};
	SbAnswer answer = {0};
	StringInfoData group;

	if (visit->keys && visit->keys->impossible)
		return;
	if (!begin_steps(&state))
	{
		cut_visit_rows(cut, visit);
		return;
	}
	totals_init(&answer.totals, cut->sb, false);
	initStringInfo(&group);
	for (uint32 i = 0; i < settled->nruns; i++)
	{
		state.cursor = cursor_begin(cut->sb, settled->runs[i].steps);
		resetStringInfo(&group);
		while (cursor_next_group(state.cursor, visit->keys, &group))
		{
			answer.group = bytes_of(&group);
			totals_clear(&answer.totals);
			add_group(&state, &answer);
			count(answer.group, answer.totals.rows, visit->argument);
		}
	}
	cut_visit_corrections(cut, visit, settled->nruns);
}
