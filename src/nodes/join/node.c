/*
 * node.c
 *	  What both nodes do alike: starting, checking candidates, and EXPLAIN.
 */
#include "postgres.h"

#include "commands/explain.h"
#include "executor/executor.h"
#include "executor/nodeHash.h"
#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "utils/ruleutils.h"

#include "core/compat.h"
#include "nodes/join/join.h"
#include "nodes/join/running.h"

/* The places of the results in the scan tuple, or NULL if any is computed */
static int *
places_of_results(List *targets)
{
	int *places = palloc(list_length(targets) * sizeof(int));
	ListCell *cell;

	foreach(cell, targets)
	{
		const Var *column = (Var *) lfirst_node(TargetEntry, cell)->expr;

		if (!IsA(column, Var))
			return NULL;
		places[foreach_current_index(cell)] = column->varattno - 1;
	}
	return places;
}

/*
 * Starts a node whose inputs have been started.  Its scan tuple always counts
 * as filled, so it is never handed out itself, but projected.
 */
void
temporal_begin(TemporalState *state, PlanState *outer, PlanState *inner)
{
	PlanState *node = &state->scan.ss.ps;
	TupleTableSlot *scan = state->scan.ss.ss_ScanTupleSlot;
	JoinConditions *conditions = &state->conditions;

	*conditions = conditions_of_plan((CustomScan *) node->plan);
	input_init(&state->inputs[OUTER_SIDE], &state->scan, outer, conditions,
			   OUTER_SIDE);
	input_init(&state->inputs[INNER_SIDE], &state->scan, inner, conditions,
			   INNER_SIDE);

	ExecStoreAllNullTuple(scan);
	node->ps_ExprContext->ecxt_scantuple = scan;
	if (node->ps_ProjInfo == NULL)
		ExecAssignProjectionInfo(node, scan->tts_tupleDescriptor);
	state->results = places_of_results(node->plan->targetlist);
}

/* Starts what only a node that fills its table needs. */
void
temporal_begin_table(TemporalState *state)
{
	PlanState *node = &state->scan.ss.ps;
	const JoinConditions *conditions = &state->conditions;

	if (!conditions->keys_are_exact)
		state->keys_hold = ExecInitQual(conditions->key_clauses, node);
	state->time_holds = ExecInitQual(conditions->time_clauses, node);
	state->others_hold = ExecInitQual(conditions->other_clauses, node);
	state->checks_all = !conditions->keys_are_exact ||
						!conditions->time_is_exact ||
						conditions->other_clauses != NIL;
	join_table_init(&state->table, &state->inputs[INNER_SIDE],
					get_hash_memory_limit());
}

/* Makes the table ready for searches, and notes its size for EXPLAIN. */
void
temporal_sort_table(TemporalState *state)
{
	join_table_sort(&state->table);
	state->peak_bytes = Max(state->peak_bytes, join_table_size(&state->table));
}

static inline bool
is_doubtful_tie(const Extent *outer, const StoredRow *inner)
{
	return ((outer->flags & EXTENT_END_IN_DOUBT) &&
			inner->start == outer->end) ||
		   ((outer->flags & EXTENT_START_IN_DOUBT) &&
			inner->end == outer->start);
}

/* The user's other conditions see only pairs whose keys and times agree. */
static bool
passes_checks(TemporalState *state, const Extent *outer, const StoredRow *inner)
{
	ExprContext *context = state->scan.ss.ps.ps_ExprContext;

	ResetExprContext(context);
	if (!ExecQual(state->keys_hold, context) ||
		((!state->conditions.time_is_exact || is_doubtful_tie(outer, inner)) &&
		 !ExecQual(state->time_holds, context)))
		return false;
	if (ExecQual(state->others_hold, context))
		return true;
	state->nfiltered++;
	return false;
}

/*
 * Puts the next match of a probe into the scan tuple, beside the outer row, and
 * marks both as matched.
 */
bool
temporal_next_match(TemporalState *state, Probe *probe)
{
	StoredRow *row;

	while ((row = join_table_next(&state->table, probe)) != NULL)
	{
		CHECK_FOR_INTERRUPTS();
		row_store_take(&state->table.rows, row);
		if ((state->checks_all || is_doubtful_tie(&probe->extent, row)) &&
			!passes_checks(state, &probe->extent, row))
			continue;
		probe->extent.flags |= EXTENT_HAS_MATCHED;
		if (state->marks_matches)
			row->flags |= EXTENT_HAS_MATCHED;
		return true;
	}
	return false;
}

/* The result for the scan tuple.  Plain columns need no evaluation. */
TupleTableSlot *
temporal_project(TemporalState *state)
{
	const TupleTableSlot *scan = state->scan.ss.ss_ScanTupleSlot;
	TupleTableSlot *result = state->scan.ss.ps.ps_ResultTupleSlot;
	int count = result->tts_tupleDescriptor->natts;

	if (state->results == NULL)
		return ExecProject(state->scan.ss.ps.ps_ProjInfo);
	ExecClearTuple(result);
	for (int i = 0; i < count; i++)
	{
		result->tts_values[i] = scan->tts_values[state->results[i]];
		result->tts_isnull[i] = scan->tts_isnull[state->results[i]];
	}
	return ExecStoreVirtualTuple(result);
}

static void
explain_clauses(const char *label, List *clauses, List *context,
				ExplainState *explain)
{
	if (clauses != NIL)
		ExplainPropertyText(
			label,
			deparse_expression((Node *) make_ands_explicit(clauses), context,
							   true, false),
			explain);
}

/* Shows the node's conditions. */
void
temporal_explain(TemporalState *state, List *ancestors, ExplainState *explain)
{
	const JoinConditions *conditions = &state->conditions;
	List *context = set_deparse_context_plan(explain->deparse_cxt,
											 state->scan.ss.ps.plan, ancestors);

	if (conditions->order != ORDER_NONE)
		ExplainPropertyText("Order",
							conditions->order == ORDER_LATEST_FIRST
								? "Latest First"
								: "Earliest First",
							explain);
	explain_clauses("Key Cond", conditions->key_clauses, context, explain);
	explain_clauses("Time Cond", conditions->time_clauses, context, explain);
	explain_clauses("Join Filter", conditions->other_clauses, context, explain);
	if (explain->analyze && conditions->other_clauses != NIL)
		ExplainPropertyInteger("Rows Removed by Join Filter", NULL,
							   state->nfiltered, explain);
}

/* Shows how the node has run in this process. */
void
temporal_explain_method(const TemporalState *state, const char *method,
						ExplainState *explain)
{
	ExplainPropertyText("Method", method, explain);
	ExplainPropertyInteger("Memory Usage", "kB",
						   (int64) (state->peak_bytes + 1023) / 1024, explain);
}

static Node *
make_state(CustomScan *plan)
{
	return plan->custom_plans == NIL ? make_join_state(plan)
									 : make_scan_state();
}

const CustomScanMethods temporal_join_methods = {"Temporal Join", make_state};
const CustomScanMethods temporal_lookup_methods = {"Temporal Lookup",
												   make_state};

/* Makes the nodes known to parallel workers. */
void
register_join_nodes(void)
{
	RegisterCustomScanMethods(&temporal_join_methods);
	RegisterCustomScanMethods(&temporal_lookup_methods);
}
