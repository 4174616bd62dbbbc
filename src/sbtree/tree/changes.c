/*
 * changes.c
 *	  From rows to events, and from sorted events to steps.
 *
 * An event is the start or the end of one row in one series.  A step is the sum
 * of the events at one point.  A row makes the same few events however long its
 * period is.
 */
#include "postgres.h"

#include "sbtree/tree/changes.h"

/* An event is these flags, perhaps where its period ends, and the values. */
#define EVENT_END 0x01
#define EVENT_REMOVAL 0x02
#define EVENT_UNTIL 0x04
#define EVENT_CARRIED 0x08 /* it counts for the extremes alone */

/*
 * Start with no changes, in the current context.  The order is that of the
 * series.  The caller ends with events_end on the sort.
 */
Changes *
changes_begin(const SbIndex *sb, int kilobytes, SeriesOrder order)
{
	Changes *changes = palloc0(sizeof(Changes));
	int nslots = count_slots(sb);

	changes->sb = sb;
	changes->events = events_begin(kilobytes, order, sb);
	initStringInfo(&changes->series_space);
	initStringInfo(&changes->payload);
	initStringInfo(&changes->series);
	initStringInfo(&changes->before);
	step_totals_init(&changes->step, sb, true);
	changes->envelopes = palloc0(nslots * sizeof(Envelope));
	for (int slot = 0; slot < nslots; slot++)
		changes->envelopes[slot].side = slot_side(slot);
	return changes;
}

static void
add_event(Changes *changes, Bytes series, Point point, int flags,
		  const Entry *entry, int sign)
{
	StringInfo payload = &changes->payload;

	payload->len = 0;
	put_byte(payload, flags | (sign < 0 ? EVENT_REMOVAL : 0));
	if (flags & EVENT_UNTIL)
		put_point(payload, end_point(&entry->period));
	put_bytes(payload, entry->values);
	if (changes->divert)
		changes->divert(changes->argument,
						&(Event){series, point, bytes_of(payload)});
	else
		events_add(changes->events, series, point, bytes_of(payload));
}

/*
 * For a participant in a build that makes the steps from a later point on: if
 * this event begins a period that still holds there, make an event that tells
 * the extremes so, with its payload in the space.  Returns whether it did.
 */
bool
changes_carry(const Event *event, Point later, Event *carried, StringInfo space)
{
	Reader reader = reader_of(event->payload, NULL);

	if (!(get_byte(&reader) & EVENT_UNTIL) ||
		point_compare(get_point(&reader), later) <= 0)
		return false;
	set_bytes(space, event->payload);
	space->data[0] |= EVENT_CARRIED;
	*carried = (Event){event->series, later, bytes_of(space)};
	return true;
}

/* Add a proper period to a series, or with a negative sign remove it. */
void
changes_add_period(Changes *changes, Bytes series, const Entry *entry, int sign)
{
	Assert(period_is_proper(&entry->period));
	Assert(sign == 1 || sign == -1);
	add_event(changes, series, start_point(&entry->period),
			  changes->sb->nvalues > 0 ? EVENT_UNTIL : 0, entry, sign);
	add_event(changes, series, end_point(&entry->period), EVENT_END, entry,
			  sign);
}

/* The class that counts a period at one point, or CLASS_PROPER if none does */
static Class
other_class(const Period *period, Point *point)
{
	int missing = period->flags & (PERIOD_NO_START | PERIOD_NO_END);

	*point = (Point){0, SIDE_AT};
	if (period->flags & (PERIOD_NULL | PERIOD_EMPTY))
		return period->flags & PERIOD_NULL ? CLASS_NULL : CLASS_EMPTY;
	if (missing == (PERIOD_NO_START | PERIOD_NO_END))
		return CLASS_NO_BOUNDS;
	*point =
		missing == PERIOD_NO_START ? end_point(period) : start_point(period);
	if (missing != 0)
		return missing == PERIOD_NO_START ? CLASS_NO_START : CLASS_NO_END;
	return period_is_proper(period) ? CLASS_PROPER : CLASS_INSTANT;
}

static void
add_to_group(Changes *changes, Bytes group, const Entry *entry, int sign)
{
	StringInfo space = &changes->series_space;
	Point point;
	Class class = other_class(&entry->period, &point);

	changes->classes |= 1 << CLASS_PROPER | 1 << class;
	if (period_is_proper(&entry->period))
		changes_add_period(changes, make_series(space, group, CLASS_PROPER),
						   entry, sign);
	if (class != CLASS_PROPER)
		add_event(changes, make_series(space, group, class), point, 0, entry,
				  sign);
}

/* Add a row to all the series that it counts in, or remove it. */
void
changes_add_row(Changes *changes, const Entry *entry, int sign)
{
	if (period_is_reversed(&entry->period))
		return;
	add_to_group(changes, (Bytes){0}, entry, sign);
	if (entry->group.length > 0)
		add_to_group(changes, entry->group, entry, sign);
}

static void
apply_event(Changes *changes, const Event *event)
{
	Origin origin = {changes->sb->index, InvalidBlockNumber};
	Reader reader = reader_of(event->payload, &origin);
	int flags = get_byte(&reader);
	bool gone = flags & EVENT_REMOVAL;
	Point until = flags & EVENT_UNTIL ? get_point(&reader) : event->point;
	Totals *totals =
		flags & EVENT_END ? &changes->step.ends : &changes->step.starts;

	if (!(flags & EVENT_CARRIED))
		totals->rows += gone ? -1 : 1;
	for (int i = 0; i < totals->ncolumns; i++)
	{
		value_read(&reader, &changes->value);
		if (!(flags & EVENT_CARRIED))
			moments_add_value(&totals->columns[i], &changes->value,
							  gone ? -1 : 1);
		for (int side = -1; (flags & EVENT_UNTIL) && side <= 1; side += 2)
			if (envelope_add(&changes->envelopes[extreme_slot(i, side, gone)],
							 &changes->value, until))
				changes->before_until = event->point;
	}
}

/*
 * Note the extremes of the stretch after the current step.  Every period ends
 * within its series, so none is left over for the next.
 */
static void
note_extremes(Changes *changes)
{
	int nslots = count_slots(changes->sb);

	changes->before.len = 0;
	changes->before_until = (Point){PG_INT64_MAX, SIDE_LAST};
	for (int slot = 0; slot < nslots; slot++)
	{
		Envelope *envelope = &changes->envelopes[slot];

		value_write(&changes->before, envelope_at(envelope, changes->point));
		if (point_compare(envelope_until(envelope), changes->before_until) < 0)
			changes->before_until = envelope_until(envelope);
	}

	/* A NULL takes one byte, and so may a value that isn't finite. */
	for (int i = 0; i < changes->before.len; i++)
		if (changes->before.data[i] != VALUE_NULL)
			return;
	changes->before.len = 0;
}

/* Sort the events, and go to the first step. */
void
changes_first(Changes *changes)
{
	events_rewind(changes->events);
	changes->next = events_next(changes->events);
	changes_next(changes);
}

/* Go to the next step, or set at_end. */
void
changes_next(Changes *changes)
{
	const Event *event = changes->next;

	if (point_compare(changes->point, changes->before_until) >= 0)
		note_extremes(changes);
	changes->at_end = event == NULL;
	if (changes->at_end)
		return;
	set_bytes(&changes->series, event->series);
	changes->point = event->point;
	totals_clear(&changes->step.starts);
	totals_clear(&changes->step.ends);
	do
	{
		apply_event(changes, event);
		event = events_next(changes->events);
	} while (event && point_compare(event->point, changes->point) == 0 &&
			 events_same_series(changes->events, event->series,
								bytes_of(&changes->series)));
	changes->next = event;
}
