/*
 * joinnode.c
 *	  The node that joins two inputs over time.
 *
 * It fills the table from the inner input.  Then it reads the outer rows in
 * batches, so that it can begin their searches early, and returns their matches
 * one by one.  At the end come the inner rows that found no match, if the join
 * wants them.  If the inner rows don't fit, all of that happens once for each
 * partition (spill.c), or in each round (rounds.c).
 */
#include "postgres.h"

#include "commands/explain.h"
#include "executor/executor.h"
#include "executor/nodeHash.h"
#include "miscadmin.h"

#include "core/compat.h"
#include "nodes/join/running.h"

/* A batch ends early if its rows are large. */
#define BATCH_BYTES ((Size) 32 * 1024)

typedef enum JoinPhase
{
	JOIN_STARTING,
	JOIN_SEARCHING,
	JOIN_FINISHING_TABLE, /* going through its rows, after the searches */
	JOIN_DONE
} JoinPhase;

typedef struct JoinNode
{
	TemporalState common;
	bool wants_one_match; /* for each outer row */
	JoinPhase phase;
	bool has_whole_table; /* it has all inner rows, and may serve a rescan */
	Spill *spill;
	Rounds *rounds; /* of the spill's current partition */

	RowStore batch;
	Probe probes[MAX_PROBES];
	int batch_limit; /* grows from 1, for a query that wants few rows */
	uint32 next_probe;
	Probe *probe; /* whose row is in the scan tuple, or NULL */
	bool outer_has_ended;
	uint32 next_inner;

	int64 npartitions; /* these three are for EXPLAIN */
	int64 nrounds;
	int64 disk_kilobytes;
} JoinNode;

static void
begin_join(CustomScanState *node, EState *estate, int flags)
{
	JoinNode *join = (JoinNode *) node;
	TemporalState *common = &join->common;
	Plan *plan = node->ss.ps.plan;
	JoinType type;

	outerPlanState(node) = ExecInitNode(outerPlan(plan), estate, flags);
	innerPlanState(node) =
		ExecInitNode(innerPlan(plan), estate, flags & ~EXEC_FLAG_REWIND);
	temporal_begin(common, outerPlanState(node), innerPlanState(node));
	temporal_begin_table(common);
	row_store_init(&join->batch, &common->inputs[OUTER_SIDE], BATCH_BYTES);

	type = common->conditions.type;
	join->wants_one_match = type == JOIN_SEMI || type == JOIN_ANTI ||
							common->conditions.order != ORDER_NONE;
	common->marks_matches = common->inputs[INNER_SIDE].keeps_unmatched;
}

static bool
keeps_unmatched(const JoinNode *join, JoinSide side)
{
	return join->common.inputs[side].keeps_unmatched;
}

static void
note_disk_usage(JoinNode *join)
{
	join->disk_kilobytes =
		Max(join->disk_kilobytes,
			spill_kilobytes(join->spill) +
				(join->rounds != NULL ? rounds_kilobytes(join->rounds) : 0));
}

/*
 * Reads the inner input into the table.  If it doesn't fit, both inputs go into
 * partitions or rounds instead, and the result is false.
 */
static bool
fill_table(JoinNode *join)
{
	TemporalState *common = &join->common;
	JoinTable *table = &common->table;
	Extent extent;

	join_table_clear(table);
	table->limit = get_hash_memory_limit() / 16 * 15 - BATCH_BYTES;
	while (!join_table_is_full(table))
		if (input_next(&common->inputs[INNER_SIDE], &extent))
			join_table_add(table, &extent);
		else
			return true;

	common->peak_bytes = Max(common->peak_bytes, join_table_size(table));
	if (join->spill == NULL)
		join->spill = spill_begin(common->inputs);
	if (!spill_divide(join->spill, table))
		join->rounds = rounds_begin(table, common->inputs);
	note_disk_usage(join);
	return false;
}

static void
end_rounds(JoinNode *join)
{
	if (join->rounds != NULL)
		rounds_end(join->rounds);
	join->rounds = NULL;
}

static JoinPhase
begin_searches(JoinNode *join)
{
	row_store_forget(&join->batch);
	join->next_probe = 0;
	join->probe = NULL;
	join->outer_has_ended = false;
	return JOIN_SEARCHING;
}

/* Fills the table for the next round, or else from the next partition. */
static JoinPhase
next_table(JoinNode *join)
{
	while (join->rounds == NULL || !rounds_next(join->rounds))
	{
		end_rounds(join);
		if (join->spill == NULL || !spill_next_partition(join->spill))
			return JOIN_DONE;
		join->npartitions++;
		if (fill_table(join))
			break;
	}
	join->nrounds += join->rounds != NULL;
	temporal_sort_table(&join->common);
	return begin_searches(join);
}

/* Neither input is read further than it takes to see that nothing can match. */
static JoinPhase
start_join(JoinNode *join)
{
	TemporalState *common = &join->common;

	if (!keeps_unmatched(join, INNER_SIDE) &&
		input_is_empty(&common->inputs[OUTER_SIDE]))
		return JOIN_DONE;
	join->batch_limit = 1;
	if (!join->has_whole_table)
	{
		if (!fill_table(join))
			return next_table(join);
		temporal_sort_table(common);
		join->has_whole_table = true;
	}
	if (common->table.rows.count == 0 && !keeps_unmatched(join, OUTER_SIDE))
		return JOIN_DONE;
	return begin_searches(join);
}

static void
fill_batch(JoinNode *join)
{
	RowStore *batch = &join->batch;

	row_store_forget(batch);
	join->next_probe = 0;
	while (!join->outer_has_ended && batch->count < join->batch_limit &&
		   batch->bytes < BATCH_BYTES)
	{
		Extent *extent = &join->probes[batch->count].extent;

		if (join->rounds != NULL
				? rounds_next_outer(join->rounds, extent)
				: input_next(&join->common.inputs[OUTER_SIDE], extent))
			row_store_add(batch, extent);
		else
			join->outer_has_ended = true;
	}
	join_table_begin_searches(&join->common.table, join->probes,
							  (int) batch->count);
	join->batch_limit = Min(2 * join->batch_limit, MAX_PROBES);
}

/* Puts the next outer row into the scan tuple, if there is one. */
static bool
next_probe(JoinNode *join)
{
	if (join->next_probe == join->batch.count)
		fill_batch(join);
	if (join->batch.count == 0)
		return false;
	row_store_take(&join->batch, stored_row(&join->batch, join->next_probe));
	join->probe = &join->probes[join->next_probe];
	join_table_look_ahead(&join->common.table, join->probe,
						  (int) (join->batch.count - join->next_probe++));
	return true;
}

/* Takes a step.  Returns whether the scan tuple then has a row to return. */
static bool
search(JoinNode *join)
{
	TemporalState *common = &join->common;
	Probe *probe;

	if (join->probe == NULL && !next_probe(join))
	{
		if (join->rounds != NULL)
			rounds_end_searches(join->rounds);
		input_take_nulls(&common->inputs[OUTER_SIDE]);
		join->next_inner = 0;
		join->phase = join->rounds != NULL || keeps_unmatched(join, INNER_SIDE)
						  ? JOIN_FINISHING_TABLE
						  : next_table(join);
		return false;
	}

	probe = join->probe;
	if (temporal_next_match(common, probe))
	{
		if (join->wants_one_match)
			join->probe = NULL;
		return common->conditions.type != JOIN_ANTI;
	}
	join->probe = NULL;
	if ((join->rounds != NULL &&
		 rounds_keep_outer(join->rounds, probe->extent)) ||
		!keeps_unmatched(join, OUTER_SIDE) ||
		(probe->extent.flags & EXTENT_HAS_MATCHED))
		return false;
	input_take_nulls(&common->inputs[INNER_SIDE]);
	return true;
}

/* The same for the rows of the table. */
static bool
finish_table(JoinNode *join)
{
	JoinTable *table = &join->common.table;
	Extent extent;

	if (join->next_inner == table->rows.count)
	{
		join->phase = next_table(join);
		return false;
	}
	extent = join_table_take(table, join->next_inner++);
	return !(join->rounds != NULL && rounds_keep_inner(join->rounds, extent)) &&
		   keeps_unmatched(join, INNER_SIDE) &&
		   !(extent.flags & EXTENT_HAS_MATCHED);
}

static TupleTableSlot *
next_row(CustomScanState *node)
{
	JoinNode *join = (JoinNode *) node;
	ExprContext *context = node->ss.ps.ps_ExprContext;

	if (join->phase == JOIN_STARTING)
		join->phase = start_join(join);
	while (join->phase != JOIN_DONE)
	{
		CHECK_FOR_INTERRUPTS();
		if (!(join->phase == JOIN_SEARCHING ? search(join)
											: finish_table(join)))
			continue;
		ResetExprContext(context);
		if (ExecQual(node->ss.ps.qual, context))
			return temporal_project(&join->common);
		InstrCountFiltered1(node, 1);
	}
	return NULL;
}

static void
end_spill(JoinNode *join)
{
	end_rounds(join);
	if (join->spill != NULL)
		spill_end(join->spill);
	join->spill = NULL;
}

/* The table is kept if nothing has changed that went into it. */
static void
rescan_join(CustomScanState *node)
{
	JoinNode *join = (JoinNode *) node;
	TemporalState *common = &join->common;
	const SideConditions *inner = &common->conditions.sides[INNER_SIDE];

	if (innerPlanState(node)->chgParam != NULL ||
		uses_outer_row((Node *) inner->keys, NULL) ||
		uses_outer_row((Node *) inner->start.expression, NULL) ||
		uses_outer_row((Node *) inner->end.expression, NULL))
		join->has_whole_table = false;
	if (!join->has_whole_table)
		input_rescan(&common->inputs[INNER_SIDE]);
	else if (common->marks_matches)
		for (uint32 i = 0; i < common->table.rows.count; i++)
			sorted_row(&common->table, i)->flags &= ~EXTENT_HAS_MATCHED;
	input_rescan(&common->inputs[OUTER_SIDE]);
	end_spill(join);
	join->phase = JOIN_STARTING;
}

static void
end_join(CustomScanState *node)
{
	end_spill((JoinNode *) node);
	ExecEndNode(outerPlanState(node));
	ExecEndNode(innerPlanState(node));
}

static void
explain_join(CustomScanState *node, List *ancestors, ExplainState *explain)
{
	static const char *const types[] = {
		[JOIN_INNER] = "Inner", [JOIN_LEFT] = "Left", [JOIN_FULL] = "Full",
		[JOIN_RIGHT] = "Right", [JOIN_SEMI] = "Semi", [JOIN_ANTI] = "Anti"};
	JoinNode *join = (JoinNode *) node;

	ExplainPropertyText("Join Type", types[join->common.conditions.type],
						explain);
	temporal_explain(&join->common, ancestors, explain);
	if (!explain->analyze || join->common.peak_bytes == 0)
		return;
	temporal_explain_method(&join->common,
							join->nrounds > 0		? "sorted rounds"
							: join->npartitions > 0 ? "hash partitions"
													: "in memory",
							explain);
	if (join->npartitions + join->nrounds == 0)
		return;
	ExplainPropertyInteger("Partitions", NULL, Max(join->npartitions, 1),
						   explain);
	if (join->nrounds > 0)
		ExplainPropertyInteger("Rounds", NULL, join->nrounds, explain);
	ExplainPropertyInteger("Disk Usage", "kB", join->disk_kilobytes, explain);
}

#define JOIN_METHODS(name)                                                     \
	{                                                                          \
		.CustomName = (name), .BeginCustomScan = begin_join,                   \
		.ExecCustomScan = next_row, .EndCustomScan = end_join,                 \
		.ReScanCustomScan = rescan_join, .ExplainCustomScan = explain_join     \
	}

/* The state of a node that has an outer and an inner plan. */
Node *
make_join_state(const CustomScan *plan)
{
	static const CustomExecMethods methods[] = {
		JOIN_METHODS("Temporal Join"), JOIN_METHODS("Temporal Lookup")};
	CustomScanState *node = palloc0(sizeof(JoinNode));

	NodeSetTag(node, T_CustomScanState);
	node->methods = &methods[plan->methods == &temporal_lookup_methods];
	return (Node *) node;
}
