/*
 * sbtree.h
 *	  The sbtree index, for code outside it: the planner and the plan node.
 *
 * An sbtree returns no rows.  A caller takes a read view for its snapshot and
 * asks a question: conditions on time and on the group columns.  The answer is
 * the count, sums and extremes of the matching rows, for each group.  See
 * docs/internals/sbtree.md.
 *
 *	format.h	what is on disk
 *	index.c		an open index
 *	handler.c	the access method; am.h lists its entry points
 *	build.c		CREATE INDEX
 *	insert.c	adding a row
 *	vacuum.c	VACUUM and mvbt.compact
 *	tree/		the pending list, the tree of rows and the tree of steps
 *	fold/		moving rows into those trees, and out of them
 *	scan/		answering a question for a snapshot
 *	functions/	mvbt.timeline, mvbt.summarize and mvbt.series
 *	inspect/	statistics, the picture and mvbt.verify
 */
#ifndef MVBT_SBTREE_H
#define MVBT_SBTREE_H

#include "utils/snapshot.h"

#include "core/exact/exact.h"
#include "core/search/search.h"
#include "sbtree/index.h"

/* Of some rows: their number, and the count and sums of some columns */
typedef struct Totals
{
	int64 rows;
	int ncolumns;
	Moments *columns;
} Totals;

/*
 * Extremes are kept in an array of slots.  Each INCLUDE column has four: its
 * least and greatest value, and the same of the rows that are gone (see
 * tree/extremes.c).
 */
#define EXTREMES_PER_COLUMN 4

/* The side is -1 for the least value and 1 for the greatest. */
static inline int
extreme_slot(int column, int side, bool gone)
{
	return column * EXTREMES_PER_COLUMN + 2 * gone + (side > 0);
}

/* Even slots keep a least value, and odd ones a greatest. */
static inline int
slot_side(int slot)
{
	return slot % 2 ? 1 : -1;
}

/* Put a value in a slot if it is more extreme than the one there. */
static inline void
extreme_offer(Value *extremes, int slot, const Value *value)
{
	if (value_exceeds(value, &extremes[slot], slot_side(slot)))
		value_copy(&extremes[slot], value);
}

/* What has been added up for one group, of the index or of a query */
typedef struct GroupTotals
{
	Totals totals;
	int nslots;
	Value *extremes; /* NULL if there are no slots */
} GroupTotals;

/* A question may want an answer for each value of one of the two bounds. */
typedef enum ByBound
{
	BY_NO_BOUND,
	BY_START,
	BY_END
} ByBound;

/* The answer for one of the index's groups */
typedef struct SbAnswer
{
	Bytes group; /* a packed row, aligned; empty unless asked by group */
	Point bound; /* if asked by one; a null or empty range lacks both */
	GroupTotals sum;
} SbAnswer;

typedef struct SbAnswers SbAnswers;

/* Which rows to add up, and what is wanted of them */
typedef struct SbQuestion
{
	const PeriodSearch *time; /* after period_search_finish */
	const KeySearch *keys;	  /* after key_search_finish; NULL for all groups */
	bool by_group;			  /* an answer for each group; keys need this */
	ByBound by_bound;
	bool in_order;		/* sort the groups */
	int kilobytes;		/* of memory for them */
	int64 *spare_bytes; /* what views may take to speed up further questions */
	bool wants_squares;
	uint32 wants_min; /* a bit for each INCLUDE column */
	uint32 wants_max;

	/* Tests a row as the query does.  Only an exact search may lack it. */
	bool (*recheck)(Bytes group, const Period *period, void *argument);
	void *argument;
} SbQuestion;

/* An index and its table at one moment, for one snapshot */
typedef struct ReadView ReadView;

/* The most that a serializable view reads instead of locking the table */
#define SERIALIZABLE_ROWS 200
#define SERIALIZABLE_PAGES 2048

/* handler.c */
extern void sbtree_init(void);
extern bool is_sbtree(Relation index);

/* tree/entry.c */
extern void group_unpack(const SbIndex *sb, Bytes group, Row *row);

/* scan/readview.c, answer.c and weights.c */
extern ReadView *read_view_take(const SbIndex *sb, Relation heap,
								Snapshot snapshot, bool for_questions);
extern SbAnswers *sbtree_answer(ReadView *view, const SbQuestion *question,
								bool *from_rows);
extern void sbtree_answer_by_row(ReadView *view, const SbQuestion *question,
								 void (*take)(const SbAnswer *, void *));
extern bool sbtree_has_totals_for(const PeriodSearch *search, bool extremes,
								  ByBound by_bound);

/* scan/answerset.c */
extern const SbAnswer *answers_next(SbAnswers *set);
extern void answers_rewind(SbAnswers *set);
extern void answers_end(SbAnswers *set);

/* scan/grouptotals.c */
extern void group_totals_init(GroupTotals *group, int ncolumns,
							  bool with_squares, int nslots);
extern void group_totals_write(StringInfo to, const GroupTotals *group);
extern void group_totals_add_partial(GroupTotals *group, Bytes partial);

#endif /* MVBT_SBTREE_H */
