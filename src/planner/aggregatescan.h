/*
 * aggregatescan.h
 *	  The state of a running SbtreeAggregate node.
 */
#ifndef MVBT_PLANNER_AGGREGATESCAN_H
#define MVBT_PLANNER_AGGREGATESCAN_H

#include "lib/rbtree.h"
#include "nodes/execnodes.h"

#include "planner/aggregate.h"

typedef struct Aggregate
{
	Statistic statistic;
	int column; /* among the INCLUDE columns, or one of COUNT_... */
	Oid type;	/* of that column */
	ExprState *filter;
} Aggregate;

typedef struct Running
{
	Moments moments;
	Value extreme;
} Running;

/* One of the query's groups */
typedef struct ResultGroup
{
	RBTNode node;
	NullableDatum *keys;
	NullableDatum *inputs;
	Running *running;
} ResultGroup;

/* An index to ask: the table's, or a partition's */
typedef struct Part
{
	Relation heap;
	Relation index;
	Cut *cut; /* taken at the first question */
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
	ExprState *quals;
	List *grouping;
	TupleDesc key_types;
	SortSupport orders;
	NullableDatum *keys;
	int naggregates;
	Aggregate *aggregates;
	SbQuestion question; /* what is the same in all */

	MemoryContext question_context;
	MemoryContext results_context;
	RBTree *results; /* NULL until they are gathered */
	RBTreeIterator iterator;
	int64 nquestions;
	int64 nfrom_rows;
} AggregateScan;

extern TupleTableSlot *aggregate_scan_next(ScanState *node);

#endif /* MVBT_PLANNER_AGGREGATESCAN_H */
