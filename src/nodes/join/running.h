/*
 * running.h
 *	  The parts of a running Temporal Join or Temporal Lookup.
 *
 * A row in hand always lies in the node's scan tuple, outer columns first,
 * where the conditions and the projection expect it.  The functions here take
 * rows from there, and put them there.
 */
#ifndef MVBT_NODES_JOIN_RUNNING_H
#define MVBT_NODES_JOIN_RUNNING_H

#include "commands/explain.h"
#include "nodes/execnodes.h"
#include "utils/logtape.h"

#include "core/sort/sort.h"
#include "nodes/join/conditions.h"

/* Flags of an Extent */
#define EXTENT_CAN_MATCH 0x01 /* it has no null that rules that out */
#define EXTENT_HAS_MATCHED 0x02
#define EXTENT_START_IN_DOUBT 0x04 /* a tie there needs the time clauses */
#define EXTENT_END_IN_DOUBT 0x08
#define EXTENT_IS_NEW 0x10 /* in rounds.c: it has been in no round yet */

/*
 * All that a search needs of a row.  Under ORDER_LATEST_FIRST time is reversed,
 * so that searches in either order go forward.
 */
typedef struct Extent
{
	int64 code; /* the same for equal keys: the key itself, or a hash */
	int64 start;
	int64 end;
	uint8 flags;
} Extent;

/* input.c */

/* A key or a bound, ready to be worked out */
typedef struct Source
{
	int column;		  /* of the scan tuple, if it is just that; or -1 */
	ExprState *state; /* otherwise; NULL for a bound that is missing */
	int16 length;	  /* of an integer or a time */
} Source;

typedef struct KeySource
{
	Source source;
	FmgrInfo *hash; /* NULL for an integer or a time */
	Oid collation;
	bool null_is_equal;
} KeySource;

typedef struct Input
{
	PlanState *plan;	  /* NULL for an outer side that is only parameters */
	TupleTableSlot *next; /* a row that was peeked at */
	bool plan_has_ended;
	LogicalTape *tapes[2]; /* read before the plan, the last first */
	int ntapes;
	StringInfoData record; /* of a tape */

	ExprContext *context;
	TupleTableSlot *scan;
	int first_column; /* in the scan tuple */
	int ncolumns;
	int *needed; /* the places there of those that a result or a check uses */
	int nneeded;
	int *used; /* those and what keys and bounds use, by place in the input */
	int nused;
	bool keeps_unmatched; /* the join returns a row that has no match */

	JoinSide side;
	const JoinConditions *conditions;
	int nkeys;
	KeySource *keys;
	Source start;
	Source end;
	bool allocates;		 /* in working out an extent */
	bool has_one_source; /* the start and the end come from one expression */
} Input;

extern void input_init(Input *input, CustomScanState *node, PlanState *plan,
					   const JoinConditions *conditions, JoinSide side);
extern bool input_is_empty(Input *input);
extern void input_take_row(const Input *input, TupleTableSlot *row);
extern void input_take_nulls(const Input *input);
extern void input_find_extent(const Input *input, Extent *extent);
extern int input_null_keys(const Input *input);
extern bool input_next(Input *input, Extent *extent);
extern void input_write(Input *input, Extent extent, LogicalTape *tape);
extern void input_read_first(Input *input, LogicalTape *tape);
extern void input_rescan(Input *input);

/* rowstore.c */

/* The values follow, each a Datum, where the store says. */
typedef struct StoredRow
{
	int64 start;
	int64 end;
	union
	{
		uint32 group;  /* of rows with one code, until a table is sorted */
		uint32 longer; /* and then a link; see table.c */
	};
	uint8 flags;
	bool nulls[FLEXIBLE_ARRAY_MEMBER];
} StoredRow;

typedef struct StoredColumn
{
	int16 position; /* in the scan tuple */
	int16 length;
	bool by_value;
	bool is_bound; /* it is the row's start or end, and takes no more room */
	int offset;
} StoredColumn;

typedef struct RowStore
{
	TupleTableSlot *scan;
	int ncolumns;
	StoredColumn *columns;
	Size row_size;
	int chunk_bits; /* a chunk has two to the power of this many rows */
	char **chunks;
	uint32 nchunks;
	uint32 count;
	Size bytes; /* of the rows and what they point to */
	MemoryContext chunk_context;
	MemoryContext value_context;
} RowStore;

extern void row_store_init(RowStore *store, const Input *input, Size limit);
extern StoredRow *row_store_add(RowStore *store, const Extent *extent);
extern void row_store_forget(RowStore *store);
extern void row_store_free_rows(RowStore *store);

static inline StoredRow *
stored_row(const RowStore *store, uint32 number)
{
	return (StoredRow *) (store->chunks[number >> store->chunk_bits] +
						  (number & ((1U << store->chunk_bits) - 1)) *
							  store->row_size);
}

/* Puts a stored row into the scan tuple. */
static inline void
row_store_take(const RowStore *store, const StoredRow *row)
{
	Datum *values = store->scan->tts_values;
	bool *nulls = store->scan->tts_isnull;
	const StoredColumn *columns = store->columns;

	for (int i = 0, count = store->ncolumns; i < count; i++)
	{
		int at = columns[i].position;

		values[at] = *(const Datum *) ((const char *) row + columns[i].offset);
		nulls[at] = row->nulls[i];
	}
}

/* table.c */

#define MAX_PROBES 128
#define NO_LINK PG_UINT32_MAX

/* The rows with one code, which lie side by side in the table's arrays */
typedef struct KeyGroup
{
	int64 code;
	uint32 first;
	uint32 count;
	uint64 base; /* these two give a start its bucket; see table.c */
	int shift;
} KeyGroup;

typedef struct JoinTable
{
	RowStore rows;
	JoinOrder order;
	Size limit;
	MemoryContext context; /* of the rest */
	struct codes_hash *codes;
	KeyGroup *groups; /* the first has the rows that can't match */
	uint32 ngroups;
	int nungrouped; /* the last rows, whose groups are found together */
	int64 ungrouped_codes[MAX_PROBES];
	char *sorted;	   /* the rows, by group and start; or NULL so far */
	uint32 *far_links; /* for each of them */
	uint32 *buckets;
	const KeyGroup *taken_group;
} JoinTable;

/* An outer row's search.  The rows left to try are from "low" up to "high". */
typedef struct Probe
{
	Extent extent;
	uint32 low;
	uint32 high;
	const KeyGroup *group;
} Probe;

extern void join_table_init(JoinTable *table, const Input *input, Size limit);
extern void join_table_clear(JoinTable *table);
extern void join_table_add(JoinTable *table, const Extent *extent);
extern void join_table_sort(JoinTable *table);
extern Extent join_table_take(JoinTable *table, uint32 number);
extern void join_table_begin_searches(const JoinTable *table, Probe *probes,
									  int count);
extern void join_table_look_ahead(const JoinTable *table, Probe *probe,
								  int remaining);
extern uint32 join_table_pass_over(const JoinTable *table, uint32 at,
								   int64 time);

static inline StoredRow *
sorted_row(const JoinTable *table, Size number)
{
	return (StoredRow *) (table->sorted + number * table->rows.row_size);
}

/* The next row whose extent meets the probe's, or NULL. */
static inline StoredRow *
join_table_next(const JoinTable *table, Probe *probe)
{
	uint32 at = probe->high - 1;

	if (probe->low >= probe->high)
		return NULL;
	if (table->order != ORDER_NONE)
		return sorted_row(table, probe->low)->start <= probe->extent.end
				   ? sorted_row(table, probe->low++)
				   : NULL;
	if (sorted_row(table, at)->end < probe->extent.start)
		at = join_table_pass_over(table, at, probe->extent.start);
	probe->high = at == NO_LINK ? probe->low : at;
	return at == NO_LINK ? NULL : sorted_row(table, at);
}

/* A group's share of arrays that double, one of which is then held twice */
#define GROUP_SIZE 144

/* The most bytes that the table will take, which is while it is sorted. */
static inline Size
join_table_size(const JoinTable *table)
{
	return table->rows.bytes +
		   table->rows.count * (table->rows.row_size + sizeof(RadixItem) + 2) +
		   (Size) table->ngroups * GROUP_SIZE;
}

static inline bool
join_table_is_full(const JoinTable *table)
{
	return join_table_size(table) > table->limit ||
		   table->rows.count == PG_INT32_MAX;
}

/* spill.c */

typedef struct Spill Spill;

extern Spill *spill_begin(Input inputs[NSIDES]);
extern bool spill_divide(Spill *spill, JoinTable *table);
extern bool spill_next_partition(Spill *spill);
extern int64 spill_kilobytes(const Spill *spill);
extern void spill_end(Spill *spill);

/* rounds.c */

typedef struct Rounds Rounds;

extern Rounds *rounds_begin(JoinTable *table, Input inputs[NSIDES]);
extern bool rounds_next(Rounds *rounds);
extern bool rounds_next_outer(Rounds *rounds, Extent *extent);
extern bool rounds_keep_outer(Rounds *rounds, Extent extent);
extern void rounds_end_searches(Rounds *rounds);
extern bool rounds_keep_inner(Rounds *rounds, Extent extent);
extern int64 rounds_kilobytes(const Rounds *rounds);
extern void rounds_end(Rounds *rounds);

/* node.c */

/* What both nodes begin with */
typedef struct TemporalState
{
	CustomScanState scan;
	JoinConditions conditions;
	Input inputs[NSIDES];
	ExprState *keys_hold;
	ExprState *time_holds;
	ExprState *others_hold;
	bool checks_all; /* candidates, and not only ties */
	JoinTable table;
	bool marks_matches; /* in the rows of the table */
	int *results; /* their places in the scan tuple, if they are all there */
	Size peak_bytes;
	int64 nfiltered;
} TemporalState;

extern void temporal_begin(TemporalState *state, PlanState *outer,
						   PlanState *inner);
extern void temporal_begin_table(TemporalState *state);
extern void temporal_sort_table(TemporalState *state);
extern bool temporal_next_match(TemporalState *state, Probe *probe);
extern TupleTableSlot *temporal_project(TemporalState *state);
extern void temporal_explain(TemporalState *state, List *ancestors,
							 ExplainState *explain);
extern void temporal_explain_method(const TemporalState *state,
									const char *method, ExplainState *explain);

/* joinnode.c and scannode.c */
extern Node *make_join_state(const CustomScan *plan);
extern Node *make_scan_state(void);

#endif /* MVBT_NODES_JOIN_RUNNING_H */
