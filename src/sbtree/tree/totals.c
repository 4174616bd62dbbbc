/*
 * totals.c
 *	  The counts and sums in the tree of steps: adding them up, and their bytes.
 */
#include "postgres.h"

#include "sbtree/tree/totals.h"

/* Make totals of no rows, in the current context. */
void
totals_init(Totals *totals, int ncolumns, bool with_squares)
{
	totals->rows = 0;
	totals->ncolumns = ncolumns;
	totals->columns = palloc0(ncolumns * sizeof(Moments));
	for (int i = 0; i < ncolumns; i++)
		totals->columns[i].with_squares = with_squares;
}

/* Add other totals, or with a sign of -1 subtract them. */
void
totals_add(Totals *totals, const Totals *other, int sign)
{
	Assert(sign == 1 || sign == -1);
	Assert(totals->ncolumns == other->ncolumns);
	totals->rows += sign * other->rows;
	for (int i = 0; i < totals->ncolumns; i++)
		moments_add(&totals->columns[i], &other->columns[i], sign);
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
count_running_sums(const StepTotals *steps)
{
	return 1 + steps->starts.ncolumns;
}

/* Make the totals of no steps, in the current context. */
void
step_totals_init(StepTotals *steps, const SbIndex *sb, bool with_squares)
{
	totals_init(&steps->starts, sb->nvalues, with_squares);
	totals_init(&steps->ends, sb->nvalues, with_squares);
	steps->running = palloc0(count_running_sums(steps) * sizeof(RunningSum));
}

/* Set them back to no steps. */
void
step_totals_clear(StepTotals *steps)
{
	totals_clear(&steps->starts);
	totals_clear(&steps->ends);
	for (int i = 0; i < count_running_sums(steps); i++)
	{
		exact_set(&steps->running[i].net, 0);
		exact_set(&steps->running[i].low, 0);
		exact_set(&steps->running[i].high, 0);
		exact_set(&steps->running[i].weighted, 0);
	}
}

/* Read the starts and the ends of an entry. */
void
step_totals_read(Reader *reader, StepTotals *steps)
{
	totals_read(reader, &steps->starts);
	totals_read(reader, &steps->ends);
}

/*
 * Read the running sums of an inner entry.  They follow its starts and ends,
 * which must have been read, since the net changes are worked out from those.
 */
void
running_sums_read(Reader *reader, StepTotals *steps)
{
	exact_set(&steps->running[0].net, steps->starts.rows - steps->ends.rows);
	for (int i = 0; i < count_running_sums(steps); i++)
	{
		RunningSum *running = &steps->running[i];

		if (i > 0)
		{
			exact_copy(&running->net, &steps->starts.columns[i - 1].sum);
			exact_add(&running->net, &steps->ends.columns[i - 1].sum, -1);
		}
		exact_read(reader, &running->low);
		exact_read(reader, &running->high);
		exact_read(reader, &running->weighted);
	}
}

/* Append what running_sums_read reads. */
void
running_sums_write(StringInfo to, const StepTotals *steps)
{
	for (int i = 0; i < count_running_sums(steps); i++)
	{
		exact_write(to, &steps->running[i].low);
		exact_write(to, &steps->running[i].high);
		exact_write(to, &steps->running[i].weighted);
	}
}

static inline void
note_level(RunningSum *running)
{
	if (exact_compare(&running->net, &running->low) < 0)
		exact_copy(&running->low, &running->net);
	else if (exact_compare(&running->net, &running->high) > 0)
		exact_copy(&running->high, &running->net);
}

static inline void
running_change(RunningSum *running, const Exact *change, int sign, int64 time)
{
	if (exact_sign(change) == 0)
		return;
	exact_add(&running->net, change, sign);
	exact_add_multiple(&running->weighted, change, sign * (int128) time);
}

static void
running_append(RunningSum *running, const RunningSum *next)
{
	const Exact *offsets[] = {&next->low, &next->high};

	for (Size i = 0; i < lengthof(offsets); i++)
	{
		exact_add(&running->net, offsets[i], 1);
		note_level(running);
		exact_add(&running->net, offsets[i], -1);
	}
	exact_add(&running->net, &next->net, 1);
	exact_add(&running->weighted, &next->weighted, 1);
}

/* Add the stored rows that start (1) or end (-1) at a time. */
static pg_attribute_always_inline void
append_side(StepTotals *steps, Reader *reader, int sign, int64 time,
			Moments *scratch)
{
	Totals *totals = sign > 0 ? &steps->starts : &steps->ends;
	int64 rows = (int64) get_unsigned(reader);

	if (rows == 0)
		return;
	totals->rows += rows;
	running_change(&steps->running[0], &(Exact){.small = rows}, sign, time);
	for (int i = 0; i < totals->ncolumns; i++)
	{
		moments_read(reader, scratch, rows);
		moments_add(&totals->columns[i], scratch, 1);
		running_change(&steps->running[1 + i], &scratch->sum, sign, time);
	}
}

/*
 * Extend a subtree's totals by the stored step that comes next, at a point.
 * The scratch space must keep squares.
 */
void
step_totals_append_step(StepTotals *steps, Reader *step, Point point,
						Moments *scratch)
{
	append_side(steps, step, 1, point.value, scratch);
	append_side(steps, step, -1, point.value, scratch);
	for (int i = 0; i < count_running_sums(steps); i++)
		note_level(&steps->running[i]);
}

/* Extend them by the subtree that comes next. */
void
step_totals_append(StepTotals *steps, const StepTotals *next)
{
	totals_add(&steps->starts, &next->starts, 1);
	totals_add(&steps->ends, &next->ends, 1);
	for (int i = 0; i < count_running_sums(steps); i++)
		running_append(&steps->running[i], &next->running[i]);
}
