/*
 * execution.h
 *	  The state of a running SbtreeAggregate node.
 */
#ifndef MVBT_NODES_AGGREGATE_EXECUTION_H
#define MVBT_NODES_AGGREGATE_EXECUTION_H

#include "lib/rbtree.h"
#include "nodes/execnodes.h"

#include "nodes/aggregate/fields.h"
#include "sbtree/sbtree.h"

typedef struct Aggregate
{
	Statistic statistic;
	Oid type; /* of its argument */
	int slot; /* of a min or a max, among a result's extremes */
} Aggregate;

/* What an aggregate takes of the answers that pass a filter; see argument.c */
typedef struct Piece
{
	int aggregate;
	int column;	   /* among the index's values, or one of COUNT_... */
	uint32 strict; /* a bit for each value whose null makes the piece null */
	ExprState *filter;
	List *terms;   /* their columns; NIL if it is that column as it is */
	List *factors; /* for each of them */
} Piece;

/* Of a min or a max */
static inline int
aggregate_side(const Aggregate *aggregate)
{
	return aggregate->statistic == STATISTIC_MAX ? 1 : -1;
}

/* One of the query's groups */
typedef struct ResultGroup
{
	RBTNode node;
	NullableDatum *keys;
	NullableDatum *inputs; /* of the first scan tuple that it met */
	GroupTotals sum;	   /* with a column for each aggregate */
} ResultGroup;

typedef struct ResultSpill ResultSpill;

/* An index to ask: the table's, or a partition's */
typedef struct Part
{
	Oid oid;
	bool has_box;
	PeriodBox box;	  /* holds all its rows */
	ExprState *guard; /* fails if it can't have the group that is asked for */
	Relation heap;	  /* these three are set at the first question */
	Relation index;
	ReadView *view;
} Part;

typedef struct AggregateScan
{
	CustomScanState node;
	int nparts;
	Part *parts;
	const SbIndex *sb; /* of the first; all have the same columns */
	PlanState *outer;  /* NULL without a join */
	bool is_left_join;
	bool asks_once;
	bool is_grouped;
	bool is_lossy;
	uint32 never_null;
	int nouter;	 /* the tuple's first columns, */
	int ninputs; /* and all those before its aggregates */
	int64 range[PERIOD_RANGE_SIZE / sizeof(int64)]; /* for the tuple's period */

	ExprContext *inputs; /* for the expressions below */
	List *key_fields;
	List *arguments;
	ExprState *first_conditions;
	ExprState *quals;
	ExprState *recheck;
	ExprState *join_conditions;
	ExprState *outer_conditions;
	ExprState *after_conditions;
	List *grouping;
	List *sets;				 /* SETS_KEYS, or NIL */
	List *set_calls;		 /* SETS_CALLS */
	int *key_columns;		 /* with sets, where the tuple has each key */
	NullableDatum *all_keys; /* before a set makes some null */
	TupleDesc key_types;
	Oid *operators;
	SortSupport orders;
	NullableDatum *keys;
	int naggregates;
	Aggregate *aggregates;
	int npieces;
	Piece *pieces;
	int nslots;			 /* for their extremes */
	SbQuestion question; /* what is the same in all */
	int64 spare_bytes;
	void (*take)(struct AggregateScan *, const SbAnswer *); /* for ask_parts */
	bool has_matched;

	MemoryContext question_context;
	MemoryContext answers_context; /* of one part */
	MemoryContext results_context;
	int kilobytes;	 /* for the results */
	RBTree *results; /* NULL until they are gathered */
	RBTreeIterator iterator;
	ResultSpill *spill; /* NULL while all are in memory */
	int64 nquestions;
	int64 nfrom_rows;
} AggregateScan;

/* scan.c */
extern TupleTableSlot *aggregate_scan_next(ScanState *node);

/* ask.c */
extern void part_open(Part *part);
extern void ask_parts(AggregateScan *scan);

/* pieces.c */
extern void pieces_add(AggregateScan *scan, const SbAnswer *answer,
					   GroupTotals *result);

/* results.c */
extern void results_begin(AggregateScan *scan);
extern ResultGroup *results_find(AggregateScan *scan);
extern void results_finish(AggregateScan *scan);
extern const ResultGroup *results_next(AggregateScan *scan);
extern void results_end(AggregateScan *scan);

#endif /* MVBT_NODES_AGGREGATE_EXECUTION_H */
