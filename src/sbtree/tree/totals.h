/*
 * totals.h
 *	  What the tree of steps keeps about rows: totals, running sums and
 *	  extremes.
 */
#ifndef MVBT_SBTREE_TREE_TOTALS_H
#define MVBT_SBTREE_TREE_TOTALS_H

#include "sbtree/tree/entry.h"

/*
 * How a count or a sum moves as some steps are applied in order, from 0 before
 * the first.  With this, a peak or an integral need not look inside a subtree.
 */
typedef struct RunningSum
{
	Exact net; /* after the last step */
	Exact low; /* the least on the way */
	Exact high;
	Exact weighted; /* each change times its time, which gives the integral */
} RunningSum;

/*
 * The rows that start, and those that end, at one step or in a subtree of steps
 */
typedef struct StepTotals
{
	Totals starts;
	Totals ends;
	RunningSum *running; /* of a subtree: the count, then each column */
} StepTotals;

/* Merges two lists of extremes, and remembers the last result. */
typedef struct ExtremesMerger
{
	StringInfoData a;
	StringInfoData b;
	StringInfoData result;
	Value x;
	Value y;
} ExtremesMerger;

/* totals.c */
extern void totals_init(Totals *totals, int ncolumns, bool with_squares);
extern void totals_add(Totals *totals, const Totals *other, int sign);

extern void step_totals_init(StepTotals *steps, const SbIndex *sb,
							 bool with_squares);
extern void step_totals_clear(StepTotals *steps);
extern void step_totals_read(Reader *reader, StepTotals *steps);
extern void running_sums_read(Reader *reader, StepTotals *steps);
extern void running_sums_write(StringInfo to, const StepTotals *steps);
extern void step_totals_append_step(StepTotals *steps, Reader *step,
									Point point, Moments *scratch);
extern void step_totals_append(StepTotals *steps, const StepTotals *next);

/* extremes.c */
extern void merger_init(ExtremesMerger *merger);
extern Bytes extremes_merge(ExtremesMerger *merger, Bytes a, Bytes b,
							const Origin *origin);
extern void extremes_gather(Value *extremes, const SbIndex *sb, Bytes stored,
							const Origin *origin);
extern void extremes_clear(Value *extremes, int nslots);
extern bool extreme_is_certain(const Value *extremes, int column, int side);

/* Set totals back to no rows. */
static inline void
totals_clear(Totals *totals)
{
	totals->rows = 0;
	for (int i = 0; i < totals->ncolumns; i++)
		moments_clear(&totals->columns[i]);
}

/* Append their stored form.  They must have squares, and no negative count. */
static inline void
totals_write(StringInfo to, const Totals *totals)
{
	put_unsigned(to, totals->rows);
	for (int i = 0; totals->rows > 0 && i < totals->ncolumns; i++)
		moments_write(to, &totals->columns[i], totals->rows);
}

/* How many slots of extremes an index has */
static inline int
count_slots(const SbIndex *sb)
{
	return sb->nvalues * EXTREMES_PER_COLUMN;
}

#endif /* MVBT_SBTREE_TREE_TOTALS_H */
