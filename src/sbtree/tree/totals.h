/*
 * totals.h
 *	  What the tree of steps keeps about rows: totals, courses and extremes.
 */
#ifndef MVBT_SBTREE_TREE_TOTALS_H
#define MVBT_SBTREE_TREE_TOTALS_H

#include "sbtree/tree/entry.h"

/* How a running count or sum moves over some steps, from 0 before the first */
typedef struct Course
{
	Exact net;
	Exact low;
	Exact high;
	Exact weighted; /* each change times its time, which gives the integral */
} Course;

/* One step of a series, or all those of a subtree */
typedef struct Piece
{
	Totals starts;
	Totals ends;
	Course *courses; /* of the count and then of each column; not for a step */
} Piece;

/* Merges two lists of extremes, and remembers the last result. */
typedef struct Merger
{
	StringInfoData a;
	StringInfoData b;
	StringInfoData result;
	Value x;
	Value y;
} Merger;

/* totals.c */
extern void totals_init(Totals *totals, const SbIndex *sb, bool with_squares);
extern void totals_clear(Totals *totals);
extern void totals_add(Totals *totals, const Totals *other, int sign);
extern void totals_write(StringInfo to, const Totals *totals);

extern void piece_init(Piece *piece, const SbIndex *sb, bool with_squares);
extern void piece_clear(Piece *piece);
extern void piece_read_totals(Reader *reader, Piece *piece);
extern void piece_read_courses(Reader *reader, Piece *piece);
extern void piece_write_courses(StringInfo to, const Piece *piece);
extern void piece_append_step(Piece *piece, const Piece *step, Point point);
extern void piece_append(Piece *piece, const Piece *next);

/* extremes.c */
extern void merger_init(Merger *merger);
extern Bytes extremes_merge(Merger *merger, Bytes a, Bytes b,
							const Origin *origin);
extern void extremes_gather(Value *extremes, const SbIndex *sb, Bytes stored,
							const Origin *origin);
extern void extremes_clear(Value *extremes, const SbIndex *sb);
extern bool extreme_is_certain(const Value *extremes, int column, int side);

static inline int
slot_side(int slot)
{
	return slot % 2 ? 1 : -1;
}

static inline void
extreme_offer(Value *extremes, int slot, const Value *value)
{
	if (value_exceeds(value, &extremes[slot], slot_side(slot)))
		value_copy(&extremes[slot], value);
}

#endif /* MVBT_SBTREE_TREE_TOTALS_H */
