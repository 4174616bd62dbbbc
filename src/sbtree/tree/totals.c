/*
 * totals.c
 *	  Adding up and storing totals and courses.
 */
#include "postgres.h"

#include "sbtree/tree/totals.h"

void
totals_init(Totals *totals, const SbIndex *sb, bool with_squares)
{
	totals->rows = 0;
	totals->ncolumns = sb->nvalues;
	totals->columns = palloc0(sb->nvalues * sizeof(Moments));
	for (int i = 0; i < sb->nvalues; i++)
		totals->columns[i].with_squares = with_squares;
}

void
totals_clear(Totals *totals)
{
	totals->rows = 0;
	for (int i = 0; i < totals->ncolumns; i++)
		moments_clear(&totals->columns[i]);
}

void
totals_add(Totals *totals, const Totals *other, int sign)
{
	totals->rows += sign * other->rows;
	for (int i = 0; i < totals->ncolumns; i++)
		moments_add(&totals->columns[i], &other->columns[i], sign);
}

void
totals_write(StringInfo to, const Totals *totals)
{
	put_unsigned(to, totals->rows);
	for (int i = 0; totals->rows > 0 && i < totals->ncolumns; i++)
		moments_write(to, &totals->columns[i], totals->rows);
}

static void
totals_read(Reader *reader, Totals *totals)
{
	totals->rows = (int64) get_unsigned(reader);
	for (int i = 0; i < totals->ncolumns; i++)
	{
		if (totals->rows == 0)
			moments_clear(&totals->columns[i]);
		else
			moments_read(reader, &totals->columns[i], totals->rows);
	}
}

static int
count_courses(const Piece *piece)
{
	return 1 + piece->starts.ncolumns;
}

void
piece_init(Piece *piece, const SbIndex *sb, bool with_squares)
{
	totals_init(&piece->starts, sb, with_squares);
	totals_init(&piece->ends, sb, with_squares);
	piece->courses = palloc0(count_courses(piece) * sizeof(Course));
}

void
piece_clear(Piece *piece)
{
	totals_clear(&piece->starts);
	totals_clear(&piece->ends);
	for (int i = 0; i < count_courses(piece); i++)
	{
		exact_set(&piece->courses[i].net, 0);
		exact_set(&piece->courses[i].low, 0);
		exact_set(&piece->courses[i].high, 0);
		exact_set(&piece->courses[i].weighted, 0);
	}
}

void
piece_read_totals(Reader *reader, Piece *piece)
{
	totals_read(reader, &piece->starts);
	totals_read(reader, &piece->ends);
}

/* After the totals, from which the net changes follow */
void
piece_read_courses(Reader *reader, Piece *piece)
{
	exact_set(&piece->courses[0].net, piece->starts.rows - piece->ends.rows);
	for (int i = 0; i < count_courses(piece); i++)
	{
		Course *course = &piece->courses[i];

		if (i > 0)
		{
			exact_copy(&course->net, &piece->starts.columns[i - 1].sum);
			exact_add(&course->net, &piece->ends.columns[i - 1].sum, -1);
		}
		exact_read(reader, &course->low);
		exact_read(reader, &course->high);
		exact_read(reader, &course->weighted);
	}
}

void
piece_write_courses(StringInfo to, const Piece *piece)
{
	for (int i = 0; i < count_courses(piece); i++)
	{
		exact_write(to, &piece->courses[i].low);
		exact_write(to, &piece->courses[i].high);
		exact_write(to, &piece->courses[i].weighted);
	}
}

static inline void
note_level(Course *course)
{
	if (exact_compare(&course->net, &course->low) < 0)
		exact_copy(&course->low, &course->net);
	else if (exact_compare(&course->net, &course->high) > 0)
		exact_copy(&course->high, &course->net);
}

static void
course_step(Course *course, const Exact *rise, const Exact *fall, Point point)
{
	if (exact_sign(rise) != 0)
	{
		exact_add(&course->net, rise, 1);
		exact_add_multiple(&course->weighted, rise, point.value);
	}
	if (exact_sign(fall) != 0)
	{
		exact_add(&course->net, fall, -1);
		exact_add_multiple(&course->weighted, fall, -(int128) point.value);
	}
	note_level(course);
}

static void
course_append(Course *course, const Course *next)
{
	const Exact *offsets[] = {&next->low, &next->high};

	for (Size i = 0; i < lengthof(offsets); i++)
	{
		exact_add(&course->net, offsets[i], 1);
		note_level(course);
		exact_add(&course->net, offsets[i], -1);
	}
	exact_add(&course->net, &next->net, 1);
	exact_add(&course->weighted, &next->weighted, 1);
}

void
piece_append_step(Piece *piece, const Piece *step, Point point)
{
	Exact started = {.small = step->starts.rows};
	Exact ended = {.small = step->ends.rows};

	if (step->starts.rows > 0)
		totals_add(&piece->starts, &step->starts, 1);
	if (step->ends.rows > 0)
		totals_add(&piece->ends, &step->ends, 1);
	course_step(&piece->courses[0], &started, &ended, point);
	for (int i = 0; i < step->starts.ncolumns; i++)
		course_step(&piece->courses[1 + i], &step->starts.columns[i].sum,
					&step->ends.columns[i].sum, point);
}

void
piece_append(Piece *piece, const Piece *next)
{
	totals_add(&piece->starts, &next->starts, 1);
	totals_add(&piece->ends, &next->ends, 1);
	for (int i = 0; i < count_courses(piece); i++)
		course_append(&piece->courses[i], &next->courses[i]);
}
