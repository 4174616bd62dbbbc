/*
 * scannode.c
 *	  The node that a subquery runs again and again, for the nearest rows.
 *
 * At first it hands on the rows of the scan that the planner chose.  Once those
 * scans have cost about as much as reading the whole table would, it does that,
 * and answers from memory.  So it takes at most about twice as long as the
 * better choice, however often it is run.  If the table turns out too large,
 * the planner's scan goes on.
 */
#include "postgres.h"

#include "access/xact.h"
#include "commands/explain.h"
#include "executor/executor.h"

#include "core/compat.h"
#include "nodes/join/running.h"

typedef struct ScanNode
{
	TemporalState common;
	List *first_scans; /* several if nullkeys.c made them */
	PlanState
		*planned; /* that of this run; the whole scan begins with its columns */
	int64 planned_runs;
	bool has_table;
	bool has_given_up;
	bool is_running;
	Probe probe;
} ScanNode;

static void
begin_scan(CustomScanState *node, EState *estate, int flags)
{
	ScanNode *scan = (ScanNode *) node;
	List *plans = ((CustomScan *) node->ss.ps.plan)->custom_plans;
	ListCell *cell;

	foreach(cell, plans)
		node->custom_ps =
			lappend(node->custom_ps, ExecInitNode(lfirst(cell), estate, flags));
	scan->first_scans = list_delete_last(list_copy(node->custom_ps));
	temporal_begin(&scan->common, NULL, llast(node->custom_ps));

	/* To read the whole table would lock all of it. */
	scan->has_given_up =
		IsolationIsSerializable() || scan->common.conditions.patience < 0;
}

static void
try_to_fill_table(ScanNode *scan)
{
	TemporalState *common = &scan->common;
	Extent extent;

	temporal_begin_table(common);
	while (!join_table_is_full(&common->table))
		if (!input_next(&common->inputs[INNER_SIDE], &extent))
		{
			temporal_sort_table(common);
			scan->has_table = true;
			return;
		}
		else
			join_table_add(&common->table, &extent);
	common->peak_bytes = join_table_size(&common->table);
	join_table_clear(&common->table);
	scan->has_given_up = true;
}

static void
start_run(ScanNode *scan)
{
	TemporalState *common = &scan->common;

	if (!scan->has_table && !scan->has_given_up &&
		scan->planned_runs >= common->conditions.patience)
		try_to_fill_table(scan);
	scan->is_running = true;
	if (!scan->has_table)
	{
		scan->planned =
			list_nth(scan->first_scans,
					 list_length(scan->first_scans) > 1
						 ? input_null_keys(&common->inputs[OUTER_SIDE])
						 : 0);
		scan->planned_runs++;
		return;
	}
	input_find_extent(&common->inputs[OUTER_SIDE], &scan->probe.extent);
	join_table_begin_searches(&common->table, &scan->probe, 1);
}

static TupleTableSlot *
next_row(CustomScanState *node)
{
	ScanNode *scan = (ScanNode *) node;

	ResetExprContext(node->ss.ps.ps_ExprContext);
	if (!scan->is_running)
		start_run(scan);
	if (!scan->has_table)
	{
		TupleTableSlot *row = ExecProcNode(scan->planned);

		if (TupIsNull(row))
			return NULL;
		input_take_row(&scan->common.inputs[INNER_SIDE], row);
	}
	else if (!temporal_next_match(&scan->common, &scan->probe))
		return NULL;
	return temporal_project(&scan->common);
}

/* The whole scan has no parameters, so the table never goes out of date. */
static void
rescan(CustomScanState *node)
{
	ScanNode *scan = (ScanNode *) node;
	ListCell *cell;

	scan->is_running = false;
	if (scan->has_table)
		return;
	foreach(cell, scan->first_scans)
	{
		PlanState *first = lfirst(cell);

		if (node->ss.ps.chgParam != NULL)
			UpdateChangedParamSet(first, node->ss.ps.chgParam);
		if (first->chgParam == NULL)
			ExecReScan(first);
	}
}

static void
end_scan(CustomScanState *node)
{
	ListCell *cell;

	foreach(cell, node->custom_ps)
		ExecEndNode(lfirst(cell));
}

static void
explain_scan(CustomScanState *node, List *ancestors, ExplainState *explain)
{
	ScanNode *scan = (ScanNode *) node;

	temporal_explain(&scan->common, ancestors, explain);
	if (explain->analyze)
		temporal_explain_method(&scan->common,
								scan->has_table ? "first scan, then in memory"
												: "first scan",
								explain);
}

/* The state of a node that has scans of one table. */
Node *
make_scan_state(void)
{
	static const CustomExecMethods methods = {.CustomName = "Temporal Lookup",
											  .BeginCustomScan = begin_scan,
											  .ExecCustomScan = next_row,
											  .EndCustomScan = end_scan,
											  .ReScanCustomScan = rescan,
											  .ExplainCustomScan =
												  explain_scan};
	CustomScanState *node = palloc0(sizeof(ScanNode));

	NodeSetTag(node, T_CustomScanState);
	node->methods = &methods;
	return (Node *) node;
}
