/*
 * scan.c
 *	  The executor node that makes an index scan skip a value's other rows.
 *
 * The index can't decide this alone: a value may be left only after one of
 * its rows has proved visible and has passed the scan's filters.
 */
#include "postgres.h"

#include "commands/explain.h"
#include "executor/executor.h"

#include "core/compat.h"
#include "kbtree/kbtree.h"
#include "nodes/distinct/distinct.h"

typedef struct SkipState
{
	CustomScanState node;
	int ncolumns;
	bool returned; /* a row of the current value has gone out */
} SkipState;

/* The descriptor of the index scan below us, once that has returned a row */
static IndexScanDesc
index_scan_of(PlanState *child)
{
	/* Conditions that name no column are tested in a node of their own. */
	while (IsA(child, ResultState))
		child = outerPlanState(child);
	if (IsA(child, IndexOnlyScanState))
		return ((IndexOnlyScanState *) child)->ioss_ScanDesc;
	return castNode(IndexScanState, child)->iss_ScanDesc;
}

static void
skip_begin(CustomScanState *node, EState *estate, int flags)
{
	CustomScan *plan = (CustomScan *) node->ss.ps.plan;

	((SkipState *) node)->ncolumns = intVal(linitial(plan->custom_private));
	node->custom_ps =
		list_make1(ExecInitNode(linitial(plan->custom_plans), estate, flags));
}

static TupleTableSlot *
skip_next(CustomScanState *node)
{
	SkipState *state = (SkipState *) node;
	PlanState *child = linitial(node->custom_ps);
	ExprContext *context = node->ss.ps.ps_ExprContext;
	TupleTableSlot *row;

	if (state->returned)
		kbtree_skip(index_scan_of(child), state->ncolumns);
	row = ExecProcNode(child);
	state->returned = !TupIsNull(row);
	if (!state->returned)
		return NULL;

	row = ExecCopySlot(node->ss.ss_ScanTupleSlot, row);
	if (node->ss.ps.ps_ProjInfo == NULL)
		return row;
	ResetExprContext(context);
	context->ecxt_scantuple = row;
	return ExecProject(node->ss.ps.ps_ProjInfo);
}

static void
skip_rescan(CustomScanState *node)
{
	PlanState *child = linitial(node->custom_ps);

	((SkipState *) node)->returned = false;
	if (node->ss.ps.chgParam)
		UpdateChangedParamSet(child, node->ss.ps.chgParam);
	ExecReScan(child);
}

static void
skip_end(CustomScanState *node)
{
	ExecEndNode(linitial(node->custom_ps));
}

static void
skip_explain(CustomScanState *node, List *ancestors, ExplainState *explain)
{
	ExplainPropertyInteger("Leading Columns", NULL,
						   ((SkipState *) node)->ncolumns, explain);
}

static const CustomExecMethods exec_methods = {
	.CustomName = "kbtree Skip",
	.BeginCustomScan = skip_begin,
	.ExecCustomScan = skip_next,
	.ReScanCustomScan = skip_rescan,
	.EndCustomScan = skip_end,
	.ExplainCustomScan = skip_explain,
};

static Node *
skip_create(CustomScan *plan)
{
	SkipState *state =
		(SkipState *) newNode(sizeof(SkipState), T_CustomScanState);

	state->node.methods = &exec_methods;
	return (Node *) state;
}

const CustomScanMethods distinct_scan_methods = {
	.CustomName = "kbtree Skip",
	.CreateCustomScanState = skip_create,
};
