/*
 * sweep.c
 *	  The steps of a lane, with a snapshot's corrections laid over them.
 *
 * Between two corrections the tree is right as it is, and whole subtrees can be
 * taken.  Peaks don't add up, so a lane of several groups is made from the
 * rows, and the rows of all runs but the largest count as corrections.
 */
#include "postgres.h"

#include "miscadmin.h"

#include "sbtree/source.h"

/* The changes of a lane are a series named by its number. */
static int
lane_of_series(Bytes series)
{
	int lane;

	memcpy(&lane, series.data, sizeof(lane));
	return lane;
}

static int
lane_order(Bytes a, Bytes b, const void *unused)
{
	return lane_of_series(a) - lane_of_series(b);
}

/* The rows that hold during the time asked for, or end as it begins */
static void
search_during(PeriodSearch *search, const Source *source, bool all_time)
{
	period_search_begin(search, &source->sb->time);
	if (!all_time)
		search->box = search->regular =
			(PeriodBox){-EDGE_INFINITY, period_end_edge(&source->during),
						period_start_edge(&source->during) - 1, EDGE_INFINITY};
	period_search_finish(search);
}

static int
compare_answers(const void *a, const void *b, void *sb)
{
	return group_compare(sb, (*(const SbAnswer *const *) a)->group,
						 (*(const SbAnswer *const *) b)->group);
}

static Lane *
add_lane(Sweep *sweep, Bytes group)
{
	Lane *lane = palloc0(sizeof(Lane));

	lane->group = group;
	sweep->lanes = lappend(sweep->lanes, lane);
	return lane;
}

/* Make a lane of each group that has visible rows, or one of them all. */
static void
find_lanes(Sweep *sweep, bool by_group)
{
	const Source *source = sweep->source;
	PeriodSearch search;
	SbQuestion question = {
		.time = &search, .keys = source->keys, .by_group = true};
	Lane *lane = NULL;
	bool from_rows;
	List *answers;
	ListCell *cell;

	search_during(&search, source, by_group);
	answers = sbtree_answer(source->cut, &question, &from_rows);
	if (answers != NIL)
		qsort_interruptible(answers->elements, answers->length,
							sizeof(ListCell), compare_answers,
							unconstify(SbIndex *, source->sb));
	sweep->groups = byte_set_create();
	foreach(cell, answers)
	{
		Bytes group = ((const SbAnswer *) lfirst(cell))->group;

		if (lane == NULL ||
			(by_group && group_compare(source->sb, lane->group, group) != 0))
			lane = add_lane(sweep, group);
		sweep->from_rows |= ++lane->ngroups > 1;
		byte_set_add(sweep->groups, group);
		sweep->lane_numbers =
			lappend_int(sweep->lane_numbers, list_length(sweep->lanes) - 1);
	}
	if (lane == NULL && !by_group)
		add_lane(sweep, (Bytes){0});
}

/*
 * A group without visible rows has no lane, and its corrections don't matter.
 */
static void
take_row(const Entry *entry, int sign, void *argument)
{
	Sweep *sweep = argument;
	int lane = 0;

	if (!period_is_proper(&entry->period))
		return;
	if (sweep->groups)
	{
		int number = byte_set_add(sweep->groups, entry->group);

		if (number >= list_length(sweep->lane_numbers))
			return;
		lane = list_nth_int(sweep->lane_numbers, number);
	}
	changes_add_period(sweep->changes, (Bytes){(char *) &lane, sizeof(lane)},
					   entry, sign);
}

/* The source's time is not empty. */
void
sweep_begin(Sweep *sweep, const Source *source, bool by_group, bool from_rows)
{
	const SbIndex *sb = source->sb;
	Cut *cut = source->cut;
	PeriodSearch search;
	Visit visit = {&search, source->keys, take_row, sweep};

	*sweep = (Sweep){.source = source, .from_rows = from_rows || cut->query};
	if (source->keys || (by_group && sb->groups->ncolumns > 0))
		find_lanes(sweep, by_group);
	else
		add_lane(sweep, (Bytes){0})->ngroups = 1;

	sweep->changes = changes_begin(sb, work_mem, lane_order);
	search_during(&search, source, false);
	if (sweep->groups == NULL || sweep->lane_numbers != NIL)
	{
		if (sweep->from_rows)
			cut_visit_rows(cut, &visit);
		else
			cut_visit_corrections(cut, &visit, 1);
	}
	changes_first(sweep->changes);

	sweep->cursor =
		cursor_begin(sb, sweep->from_rows ? empty_run().steps
										  : cut->meta.settled.runs[0].steps);
	initStringInfo(&sweep->series);
	piece_init(&sweep->piece, sb, false);
}

static bool
lane_has_changes(const Sweep *sweep)
{
	return !sweep->changes->at_end &&
		   lane_of_series(bytes_of(&sweep->changes->series)) == sweep->lane;
}

/* Lanes are entered in their order. */
void
sweep_enter_lane(Sweep *sweep, int number)
{
	const Lane *lane = list_nth(sweep->lanes, number);

	sweep->lane = number;
	while (!sweep->changes->at_end &&
		   lane_of_series(bytes_of(&sweep->changes->series)) < number)
		changes_next(sweep->changes);
	sweep->series.len = 0;
	if (lane->ngroups == 1)
		make_series(&sweep->series, lane->group, CLASS_PROPER);
}

static const StepEntry *
stored_piece(Sweep *sweep, Edge limit, bool steps_only)
{
	if (sweep->series.len == 0)
		return NULL;
	return cursor_piece(sweep->cursor, bytes_of(&sweep->series), limit,
						steps_only);
}

/* A course leaves out values that aren't finite, so it can't stand for them. */
static bool
course_tells_all(const Sweep *sweep)
{
	int column = sweep->source->column;

	return column < 0 ||
		   (moments_sum_kind(&sweep->piece.starts.columns[column]) ==
				VALUE_FINITE &&
			moments_sum_kind(&sweep->piece.ends.columns[column]) ==
				VALUE_FINITE);
}

static bool
take_stored(Sweep *sweep, Edge limit, bool steps_only)
{
	const StepEntry *entry;

	while ((entry = stored_piece(sweep, limit, steps_only)) != NULL)
	{
		Reader totals = entry->totals;

		piece_read_totals(&totals, &sweep->piece);
		sweep->point = entry->point;
		sweep->is_subtree = sweep->cursor->level > 0;
		if (sweep->is_subtree && !course_tells_all(sweep))
		{
			cursor_descend(sweep->cursor);
			continue;
		}
		if (sweep->is_subtree)
			piece_read_courses(&totals, &sweep->piece);
		cursor_skip(sweep->cursor);
		return true;
	}
	return false;
}

/* Take the next step, or subtree of steps, that lies no later than a limit. */
bool
sweep_next(Sweep *sweep, Edge limit, bool steps_only)
{
	Changes *changes = sweep->changes;
	Edge change = point_edge(changes->point);

	CHECK_FOR_INTERRUPTS();
	if (!lane_has_changes(sweep) || change > limit)
		return take_stored(sweep, limit, steps_only);
	if (take_stored(sweep, change - 1, steps_only))
		return true;

	if (!take_stored(sweep, change, true))
		piece_clear(&sweep->piece);
	totals_add(&sweep->piece.starts, &changes->step.starts, 1);
	totals_add(&sweep->piece.ends, &changes->step.ends, 1);
	sweep->point = changes->point;
	sweep->is_subtree = false;
	changes_next(changes);
	return true;
}

/* Bring the totals of what holds up to the end of the piece. */
void
sweep_apply(const Sweep *sweep, Totals *holding)
{
	totals_add(holding, &sweep->piece.starts, 1);
	totals_add(holding, &sweep->piece.ends, -1);
}

/* The extremes from the last piece taken until the next step */
void
sweep_extremes(Sweep *sweep, Value *extremes)
{
	const SbIndex *sb = sweep->source->sb;

	extremes_clear(extremes, sb);
	if (stored_piece(sweep, LAST_POINT, true))
		cursor_gather_extremes(sweep->cursor, extremes);
	if (lane_has_changes(sweep))
		extremes_gather(extremes, sb, bytes_of(&sweep->changes->before), NULL);
}

void
sweep_end(Sweep *sweep)
{
	events_end(sweep->changes->events);
}
