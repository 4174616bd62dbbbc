/*
 * sbtree.h
 *	  The SB-tree index, as the planner and the executor see it.
 *
 * It returns no rows.  It answers with the totals of the rows that a snapshot
 * sees and that meet conditions on time and on groups.  See
 * docs/internals/sbtree.md.
 */
#ifndef MVBT_SBTREE_H
#define MVBT_SBTREE_H

#include "utils/snapshot.h"

#include "core/exact/exact.h"

#include "core/search/search.h"
#include "sbtree/index.h"

/* Of some rows: their number, and the moments of each INCLUDE column */
typedef struct Totals
{
	int64 rows;
	int ncolumns;
	Moments *columns;
} Totals;

typedef struct SbQuestion
{
	const PeriodSearch *time; /* finished */
	const KeySearch *keys;	  /* finished; NULL for all groups */
	bool by_group;			  /* true if there are keys */
	bool in_order;			  /* of the groups */
	int kilobytes;			  /* of memory for them */
	bool wants_squares;
	uint32 wants_min; /* a bit for each INCLUDE column */
	uint32 wants_max;

	/*
	 * Has the last word on a period if the search is not exact; else optional
	 */
	bool (*recheck)(const Period *period, void *argument);
	void *argument;
} SbQuestion;

/* Groups whose values are equal but spelled differently are answered apart. */
typedef struct SbAnswer
{
	Bytes group; /* a packed row, aligned; empty unless asked by group */
	Totals totals;
	Value *extremes; /* see extreme_slot */
} SbAnswer;

typedef struct SbAnswers SbAnswers;

/* Each column has its extremes, and those of the rows that are gone. */
#define EXTREMES_PER_COLUMN 4

/* The side is -1 for the least value and 1 for the greatest. */
static inline int
extreme_slot(int column, int side, bool gone)
{
	return column * EXTREMES_PER_COLUMN + 2 * gone + (side > 0);
}

/* An index and its table at one moment, for one snapshot */
typedef struct ReadView ReadView;

extern void sbtree_init(void);
extern bool is_sbtree(Relation index);
extern void group_unpack(const SbIndex *sb, Bytes group, Row *row);

/* These allocate in the current context, and hold no pins when they return. */
extern ReadView *read_view_take(const SbIndex *sb, Relation heap,
								Snapshot snapshot);
extern SbAnswers *sbtree_answer(ReadView *view, const SbQuestion *question,
								bool *from_rows);
extern const SbAnswer *answers_next(SbAnswers *set);
extern void answers_end(SbAnswers *set);
extern bool sbtree_has_totals_for(const PeriodSearch *search, bool extremes);

#endif /* MVBT_SBTREE_H */
