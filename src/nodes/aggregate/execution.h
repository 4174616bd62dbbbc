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
	int column; /* among the INCLUDE columns, or one of COUNT_... */
	Oid type;	/* of that column */
	int slot;	/* of a min or a max, among a result's extremes */
	ExprState *filter;
} Aggregate;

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
	Relation heap;
	Relation index;
	ReadView *view; /* taken at the first question */
} Part;

typedef struct AggregateScan
{
	CustomScanState node;
	int nparts;
	Part *parts;
	const SbIndex *sb; /* of the first; all have the same columns */
	PlanState *outer;  /* NULL without a join */
	bool keeps_outer;
	bool is_grouped;
	bool is_lossy;
	int nouter;	 /* the tuple's first columns, */
	int ninputs; /* and all those before its aggregates */

	ExprContext *inputs; /* for the expressions below */
	List *key_fields;
	List *arguments;
	ExprState *time_conditions;
	ExprState *first_conditions;
	ExprState *quals;
	List *grouping;
	TupleDesc key_types;
	Oid *operators;
	SortSupport orders;
	NullableDatum *keys;
	int naggregates;
	Aggregate *aggregates;
	int nslots;			 /* for their extremes */
	SbQuestion question; /* what is the same in all */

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

/* results.c */
extern void results_begin(AggregateScan *scan);
extern ResultGroup *results_find(AggregateScan *scan);
extern void results_finish(AggregateScan *scan);
extern const ResultGroup *results_next(AggregateScan *scan);
extern void results_end(AggregateScan *scan);

#endif /* MVBT_NODES_AGGREGATE_EXECUTION_H */
