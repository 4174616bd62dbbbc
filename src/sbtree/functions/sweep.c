/*
 * sweep.c
 *	  Going through the steps in order of time, corrected for a snapshot.
 *
 * Between two corrections the tree is right as it is, and whole subtrees can be
 * taken.  But the peaks of two series or two runs don't add up.  So only one
 * series of the largest run is read at a time: the rows of the other runs count
 * as corrections, and a pass over several groups together is made from the rows
 * alone.
 */
#include "postgres.h"

#include "miscadmin.h"

#include "sbtree/functions/functions.h"

/* The changes have a series for each pass, named by its group's value alone. */
static int
group_value_order(Bytes a, Bytes b, const void *sb)
{
	return group_compare(sb, a, b);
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

/*
 * Go to the next group that has visible rows, in the form that one of them has.
 */
static bool
next_group(Sweep *sweep)
{
	const SbAnswer *answer;

	while ((answer = answers_next(sweep->groups)) != NULL)
		if (answer->sum.totals.rows > 0)
		{
			set_bytes(&sweep->group, answer->group);
			while (answers_next_is_equal(sweep->groups))
				answers_next(sweep->groups);
			return true;
		}
	return false;
}

/* Find the groups, and whether one series of the tree can serve each pass. */
static void
find_groups(Sweep *sweep)
{
	PeriodSearch search;
	SbQuestion question = {.time = &search,
						   .keys = sweep->source->keys,
						   .by_group = true,
						   .in_order = true,
						   .kilobytes = work_mem / 2};
	const SbAnswer *answer;
	int64 nvisible = 0;
	bool has_equal_groups = false;
	bool from_rows;

	search_during(&search, sweep->source, sweep->by_group);
	sweep->groups = sbtree_answer(sweep->source->view, &question, &from_rows);
	while ((answer = answers_next(sweep->groups)) != NULL)
	{
		nvisible += answer->sum.totals.rows > 0;
		has_equal_groups |= answers_next_is_equal(sweep->groups);
	}
	answers_rewind(sweep->groups);

	sweep->has_rows = nvisible > 0;
	sweep->from_rows |= sweep->by_group ? has_equal_groups : nvisible > 1;
	if (!sweep->by_group && nvisible == 1)
		next_group(sweep);
}

/* The corrections of a group whose steps are not read don't matter. */
static void
take_row(const Entry *entry, int sign, void *argument)
{
	Sweep *sweep = argument;

	if (period_is_proper(&entry->period) &&
		(sweep->group.len == 0 ||
		 bytes_equal(entry->group, bytes_of(&sweep->group))))
		changes_add_period(sweep->changes,
						   sweep->by_group ? entry->group
										   : bytes_of(&sweep->group),
						   entry, sign);
}

/*
 * Prepare a sweep over the source's time, which must not be empty.  With
 * from_rows it reads no stored steps, and so all its extremes are certain.
 * Call sweep_next_group next.
 */
void
sweep_begin(Sweep *sweep, const Source *source, bool by_group, bool from_rows)
{
	const SbIndex *sb = source->sb;
	ReadView *view = source->view;
	PeriodSearch search;
	Visit visit = {&search, source->keys, take_row, sweep};

	Assert(!(source->during.flags & PERIOD_EMPTY));
	*sweep = (Sweep){.source = source,
					 .has_rows = true,
					 .by_group = by_group && sb->groups->ncolumns > 0,
					 .from_rows = from_rows || view->query};
	initStringInfo(&sweep->group);
	initStringInfo(&sweep->series);
	if (source->keys || sweep->by_group)
		find_groups(sweep);

	sweep->changes = changes_begin(sb, sweep->groups ? work_mem / 2 : work_mem,
								   group_value_order);
	search_during(&search, source, false);
	if (sweep->has_rows && sweep->from_rows)
		visit_visible_rows(view, &visit);
	else if (sweep->has_rows)
		visit_corrections(view, &visit, 1);
	changes_first(sweep->changes);

	sweep->cursor = cursor_begin(
		sb,
		sweep->from_rows ? empty_run().steps : view->meta.settled.runs[0].steps,
		NULL);
	step_totals_init(&sweep->steps, sb, false);
}

/* Is the current step of the changes before the group, in it, or after it? */
static int
place_changes(Sweep *sweep)
{
	const Changes *changes = sweep->changes;
	Bytes theirs = bytes_of(&changes->series);
	Bytes ours = bytes_of(&sweep->group);
	int order = 0;

	if (changes->at_end)
		order = 1;
	else if (!bytes_equal(theirs, ours))
		order = group_value_order(theirs, ours, changes->sb);
	sweep->has_changes = order == 0;
	return order;
}

/*
 * Begin the next pass, or return false.  Unless the sweep is by group there is
 * just one, even if no row is in it.
 */
bool
sweep_next_group(Sweep *sweep)
{
	if (sweep->by_group ? !next_group(sweep) : sweep->has_begun)
		return false;
	sweep->has_begun = true;
	while (place_changes(sweep) < 0)
		changes_next(sweep->changes);
	if (sweep->has_rows)
		make_series(&sweep->series, bytes_of(&sweep->group), CLASS_PROPER);
	return true;
}

static const StepEntry *
peek_stored(Sweep *sweep, Edge limit, bool steps_only)
{
	if (sweep->series.len == 0)
		return NULL;
	return cursor_peek(sweep->cursor, bytes_of(&sweep->series), limit,
					   steps_only);
}

/* A running sum leaves out infinities and NaN, so it can't stand for them. */
static bool
subtree_is_finite(const Sweep *sweep)
{
	int column = sweep->source->column;

	return column < 0 ||
		   (moments_sum_kind(&sweep->steps.starts.columns[column]) ==
				VALUE_FINITE &&
			moments_sum_kind(&sweep->steps.ends.columns[column]) ==
				VALUE_FINITE);
}

static bool
take_stored(Sweep *sweep, Edge limit, bool steps_only)
{
	const StepEntry *entry;

	while ((entry = peek_stored(sweep, limit, steps_only)) != NULL)
	{
		Reader totals = entry->totals;

		step_totals_read(&totals, &sweep->steps);
		sweep->point = entry->point;
		sweep->is_subtree = sweep->cursor->level > 0;
		if (sweep->is_subtree && !subtree_is_finite(sweep))
		{
			cursor_descend(sweep->cursor);
			continue;
		}
		if (sweep->is_subtree)
			running_sums_read(&totals, &sweep->steps);
		cursor_skip(sweep->cursor);
		return true;
	}
	return false;
}

/*
 * Take the next step that lies no later than a limit or, unless steps_only is
 * set, a whole subtree of such steps.  Returns false if there is none.
 */
bool
sweep_next(Sweep *sweep, Edge limit, bool steps_only)
{
	Changes *changes = sweep->changes;
	Edge change = point_edge(changes->point);

	Assert(sweep->has_begun);
	CHECK_FOR_INTERRUPTS();
	if (!sweep->has_changes || change > limit)
		return take_stored(sweep, limit, steps_only);
	if (take_stored(sweep, change - 1, steps_only))
		return true;

	if (!take_stored(sweep, change, true))
		step_totals_clear(&sweep->steps);
	totals_add(&sweep->steps.starts, &changes->step.starts, 1);
	totals_add(&sweep->steps.ends, &changes->step.ends, 1);
	sweep->point = changes->point;
	sweep->is_subtree = false;
	changes_next(changes);
	place_changes(sweep);
	return true;
}

/* Add what sweep_next took to the totals of the rows that hold. */
void
sweep_apply(const Sweep *sweep, Totals *holding)
{
	totals_add(holding, &sweep->steps.starts, 1);
	totals_add(holding, &sweep->steps.ends, -1);
}

/* Fill an array of slots with the extremes from here until the next step. */
void
sweep_extremes(Sweep *sweep, Value *extremes)
{
	const SbIndex *sb = sweep->source->sb;

	extremes_clear(extremes, count_slots(sb));
	if (peek_stored(sweep, LAST_POINT, true))
		cursor_gather_extremes(sweep->cursor, extremes);
	if (sweep->has_changes)
		extremes_gather(extremes, sb, bytes_of(&sweep->changes->before), NULL);
}

/* Close the sweep's files.  Its memory goes with the context. */
void
sweep_end(Sweep *sweep)
{
	events_end(sweep->changes->events);
	if (sweep->groups)
		answers_end(sweep->groups);
}
