/*
 * sweep.h
 *	  The state of a sweep, which builds one strip's MVBT; for run/ alone.
 *
 * A sweep goes through time from the strip's first start to its last end, and
 * keeps in memory the tree that is alive at the current instant.  A row is
 * known by its rank, its position in the strip's key order, so no key is
 * compared.
 */
#ifndef MVBT_MVBT_RUN_SWEEP_H
#define MVBT_MVBT_RUN_SWEEP_H

#include "mvbt/run/loader.h"

/* Rows with regular periods, in key order, few enough to be in memory */
typedef struct Strip
{
	Row *rows;
	int nrows;
} Strip;

/* Bytes that sweep_strip and prune_rows need for each row of a strip */
#define SWEEP_BYTES_PER_ROW 52

typedef struct SweepNode SweepNode;

/*
 * A leaf's rows, or a directory's children, each with the least rank it takes
 */
typedef struct Entries
{
	int count;
	int room;
	int32 *ranks;		  /* ascending */
	SweepNode **children; /* NULL in a leaf */
} Entries;

struct SweepNode
{
	SweepNode *parent; /* while alive; NULL for the root */
	int level;
	int32 router; /* it takes ranks from this to its next sibling's, */
	int32 end;	  /* but a leaf none from this on */
	Span life;	  /* empty if it died in the instant of its birth */
	bool alive;
	bool queued;	 /* for a check at the end of this instant */
	bool was_sparse; /* a leaf that has had fewer than d live rows */
	int streak;		 /* its last so many rows each came first or last in it */
	int nlive;

	/* A leaf's rows, dead ones too, or a directory's live children */
	Entries entries;
	ColumnFit *fit;		/* of a leaf's rows */
	List *all_children; /* a directory's children, dead ones too */

	/* Set when it is written */
	TreeTop page;
	int32 least; /* of the ranks below it */
	int32 greatest;
};

/* The B and d of the version conditions */
typedef struct Capacity
{
	int most; /* B: the entries that fit a node */
	int weak; /* d: the fewest that must be alive in it */
} Capacity;

typedef struct Sweep
{
	const Mvbt *mvbt;
	Run *run;
	const Strip *strip;
	ColumnCoding codings[ROW_MAX_COLUMNS];
	Capacity leaves;
	Capacity directories;

	int64 now;		/* the instant that the sweep has reached */
	uint64 *unborn; /* a bit for each rank whose row has not begun */
	SweepNode *root;
	List *roots; /* all there have been */
	List *queue; /* nodes that may have too few live entries */
	int nlive_leaves;
} Sweep;

static inline const Row *
sweep_row(const Sweep *sweep, int32 rank)
{
	return row_at(sweep->mvbt->layout->leaf, sweep->strip->rows, rank);
}

static inline bool
sweep_is_unborn(const Sweep *sweep, int32 rank)
{
	return (sweep->unborn[rank / 64] >> rank % 64 & 1) != 0;
}

static inline const Capacity *
sweep_capacity(const Sweep *sweep, int level)
{
	return level == 0 ? &sweep->leaves : &sweep->directories;
}

/* Note that a run holds a row until this instant. */
static inline void
run_extend(Run *run, int64 last)
{
	if (last != run->last)
		run->last_closed = Max(run->last_closed, Min(last, run->last));
	run->last = Max(run->last, last);
}

/* sweep.c */
extern void run_add_statistics(Run *run, Span starts, int64 middle_start,
							   uint32 width, int64 nalive);
extern void sweep_strip(const Mvbt *mvbt, Run *run, const Strip *strip,
						RunLoader *roots);

/* sweeptree.c */
extern void sweep_tree_begin(Sweep *sweep);
extern void sweep_tree_insert(Sweep *sweep, int32 rank);
extern void sweep_tree_delete(Sweep *sweep, int32 rank);
extern void sweep_tree_end_instant(Sweep *sweep);
extern void sweep_tree_close(Sweep *sweep, SweepNode *node, int64 last);

/* sweepfuture.c */
extern bool expects_more_than(const Sweep *sweep, int32 from, int32 to,
							  int limit);
extern int share_by_future(const Sweep *sweep, const Entries *live, int from,
						   Span range);
extern int32 router_by_future(const Sweep *sweep, const Entries *live,
							  int first);

/* sweepwrite.c */
extern void sweep_write_leaf(Sweep *sweep, SweepNode *leaf);
extern void sweep_write_roots(Sweep *sweep, RunLoader *roots);

#endif /* MVBT_MVBT_RUN_SWEEP_H */
