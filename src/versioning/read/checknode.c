/*
 * checknode.c
 *	  The plan nodes that check the times of a correlated read.
 *
 *		HistoryCheckRest
 *		  -> a join
 *			   -> HistoryCheck
 *					-> the rows that give the times
 *			   -> the history
 *
 * HistoryCheck checks the time of each row on its way into the join.  A join
 * may stop early, or never ask for those rows, when the history has no more
 * versions to offer, which is just what a gap looks like.  HistoryCheckRest
 * then pulls the remaining rows through the check.
 *
 * A lateral subquery checks its time itself, whenever it runs.  HistoryGuard
 * keeps it from running for a row that fails an outer join's condition anyway.
 * The planner calls such conditions gating quals, and so do we.
 *
 * All three nodes hand on their input's rows as they are.
 */
#include "postgres.h"

#include "executor/executor.h"
#include "nodes/extensible.h"

#include "versioning/read/internal.h"

/* HistoryCheck */
typedef struct CheckState
{
	CustomScanState scan;
	ExprState *conditions; /* the gating quals, then the checks */
	bool has_seen_all;	   /* with the present values of its parameters */
} CheckState;

/* HistoryCheckRest */
typedef struct RestState
{
	CustomScanState scan;
	CheckState *check;
	bool is_loop;	 /* the check is a nested loop's inner side */
	bool has_begun;	 /* the join has been asked for a row */
	bool has_pulled; /* the check is not where the join left it */
} RestState;

/* HistoryGuard */
typedef struct GatingState
{
	CustomScanState scan;
	ExprState *gating_quals;
	bool has_passed; /* with the present values of its parameters */
} GatingState;

/* Starts the node's input, whose slots become the node's own. */
static void
begin_input(PlanState *node, EState *estate, int flags)
{
	outerPlanState(node) = ExecInitNode(outerPlan(node->plan), estate, flags);
	node->resultops =
		ExecGetResultSlotOps(outerPlanState(node), &node->resultopsfixed);
	node->resultopsset = true;
	node->scanops = node->resultops;
	node->scanopsfixed = node->resultopsfixed;
	node->scanopsset = true;
}

static void
end_input(CustomScanState *node)
{
	ExecEndNode(outerPlanState(node));
}

/* A node whose parameters have changed starts again when it is next called. */
static void
start_again(PlanState *node)
{
	if (node->chgParam == NULL)
		ExecReScan(node);
}

static void
begin_check(CustomScanState *node, EState *estate, int flags)
{
	begin_input(&node->ss.ps, estate, flags);
	((CheckState *) node)->conditions = ExecInitQual(
		((CustomScan *) node->ss.ps.plan)->custom_exprs, &node->ss.ps);
}

static TupleTableSlot *
next_checked(CustomScanState *node)
{
	CheckState *state = (CheckState *) node;
	ExprContext *context = node->ss.ps.ps_ExprContext;
	TupleTableSlot *row = ExecProcNode(outerPlanState(node));

	if (TupIsNull(row))
		state->has_seen_all = true;
	else if (!state->has_seen_all)
	{
		/* If a gating qual fails, the row goes on without its checks. */
		context->ecxt_scantuple = row;
		ExecQualAndReset(state->conditions, context);
	}
	return row;
}

static void
rescan_check(CustomScanState *node)
{
	if (node->ss.ps.chgParam != NULL)
		((CheckState *) node)->has_seen_all = false;
	start_again(outerPlanState(node));
}

static const CustomExecMethods check_methods = {.CustomName = "HistoryCheck",
												.BeginCustomScan = begin_check,
												.ExecCustomScan = next_checked,
												.EndCustomScan = end_input,
												.ReScanCustomScan =
													rescan_check};

/* Finds the HistoryCheck node: down to the join, then down its checked side. */
static void
begin_rest(CustomScanState *node, EState *estate, int flags)
{
	RestState *state = (RestState *) node;
	bool checks_outer =
		boolVal(linitial(((CustomScan *) node->ss.ps.plan)->custom_private));
	PlanState *below = &node->ss.ps;

	/* No node below may replay a copy that lacks the rows that we pulled. */
	begin_input(&node->ss.ps, estate, flags & ~EXEC_FLAG_REWIND);

	while (innerPlanState(below) == NULL)
		below = outerPlanState(below);
	state->is_loop = IsA(below, NestLoopState);
	below = checks_outer ? outerPlanState(below) : innerPlanState(below);
	while (!IsA(below, CustomScanState) ||
		   ((CustomScanState *) below)->methods != &check_methods)
		below = outerPlanState(below);
	state->check = (CheckState *) below;
}

/* Pulls through the check all the rows that the join has not asked for. */
static void
check_rest(RestState *state)
{
	PlanState *check = &state->check->scan.ss.ps;
	PlanState *input = outerPlanState(state);

	/* A one-time condition above the join has removed every row. */
	if (IsA(input, ResultState) && ((ResultState *) input)->rs_done)
		return;
	while (!state->check->has_seen_all || check->chgParam != NULL)
	{
		state->has_pulled = true;
		ExecProcNode(check);
	}
}

static TupleTableSlot *
next_joined(CustomScanState *node)
{
	RestState *state = (RestState *) node;
	TupleTableSlot *row;

	/*
	 * A loop over the history gives rows in the history's order, so a LIMIT
	 * may stop it before it has seen the row that should have come first.
	 */
	if (!state->has_begun && state->is_loop &&
		!IsA(outerPlanState(node), ResultState))
		check_rest(state);
	state->has_begun = true;
	row = ExecProcNode(outerPlanState(node));
	if (TupIsNull(row))
		check_rest(state);
	return row;
}

static void
rescan_rest(CustomScanState *node)
{
	RestState *state = (RestState *) node;
	PlanState *check = &state->check->scan.ss.ps;

	/* A hash or a sort that never ran passes neither of these on. */
	if (node->ss.ps.chgParam != NULL)
		UpdateChangedParamSet(check, node->ss.ps.chgParam);
	if (state->has_pulled)
		start_again(check);
	state->has_begun = state->has_pulled = false;
	ExecReScan(outerPlanState(node));
}

static const CustomExecMethods rest_methods = {.CustomName = "HistoryCheckRest",
											   .BeginCustomScan = begin_rest,
											   .ExecCustomScan = next_joined,
											   .EndCustomScan = end_input,
											   .ReScanCustomScan = rescan_rest};

static void
begin_gating(CustomScanState *node, EState *estate, int flags)
{
	begin_input(&node->ss.ps, estate, flags);
	((GatingState *) node)->gating_quals = ExecInitQual(
		((CustomScan *) node->ss.ps.plan)->custom_exprs, &node->ss.ps);
}

static TupleTableSlot *
next_gated(CustomScanState *node)
{
	GatingState *state = (GatingState *) node;

	if (!state->has_passed)
		state->has_passed =
			ExecQualAndReset(state->gating_quals, node->ss.ps.ps_ExprContext);
	return state->has_passed ? ExecProcNode(outerPlanState(node)) : NULL;
}

static void
rescan_gating(CustomScanState *node)
{
	((GatingState *) node)->has_passed = false;
	start_again(outerPlanState(node));
}

static const CustomExecMethods gating_methods = {
	.CustomName = "HistoryGuard",
	.BeginCustomScan = begin_gating,
	.ExecCustomScan = next_gated,
	.EndCustomScan = end_input,
	.ReScanCustomScan = rescan_gating};

static Node *
make_state(Size size, const CustomExecMethods *methods)
{
	CustomScanState *state = palloc0(size);

	NodeSetTag(state, T_CustomScanState);
	state->methods = methods;
	return (Node *) state;
}

static Node *
make_check_state(CustomScan *plan)
{
	return make_state(sizeof(CheckState), &check_methods);
}

static Node *
make_rest_state(CustomScan *plan)
{
	return make_state(sizeof(RestState), &rest_methods);
}

static Node *
make_gating_state(CustomScan *plan)
{
	return make_state(sizeof(GatingState), &gating_methods);
}

typedef enum NodeKind
{
	NODE_CHECK,
	NODE_REST,
	NODE_GATING
} NodeKind;

static const CustomScanMethods plan_methods[] = {
	[NODE_CHECK] = {"HistoryCheck", make_check_state},
	[NODE_REST] = {"HistoryCheckRest", make_rest_state},
	[NODE_GATING] = {"HistoryGuard", make_gating_state}};

/* The path's custom_private has the three last arguments of path_above(). */
static Plan *
make_plan(PlannerInfo *root, RelOptInfo *rel, CustomPath *path, List *targets,
		  List *conditions, List *inputs)
{
	CustomScan *plan = makeNode(CustomScan);

	outerPlan(plan) = linitial(inputs);
	Assert(list_length(targets) == list_length(outerPlan(plan)->targetlist));
	plan->scan.plan.targetlist = targets;
	plan->custom_scan_tlist = copyObject(targets);
	plan->methods = &plan_methods[intVal(linitial(path->custom_private))];
	plan->custom_private = list_make1(lsecond(path->custom_private));
	plan->custom_exprs = copyObjectImpl(lthird(path->custom_private));
	return &plan->scan.plan;
}

/*
 * The path has its input's cost and order, so it can take its place in a list.
 */
static Path *
path_above(Path *input, NodeKind kind, bool checks_outer, List *expressions)
{
	static const CustomPathMethods methods = {.CustomName = "HistoryCheck",
											  .PlanCustomPath = make_plan};
	CustomPath *path = makeNode(CustomPath);

	path->path = *input;
	NodeSetTag(path, T_CustomPath);
	path->path.pathtype = T_CustomScan;
	path->path.parallel_aware = false;
	path->custom_paths = list_make1(input);
	path->custom_private =
		list_make3(makeInteger(kind), makeBoolean(checks_outer), expressions);
	path->methods = &methods;
	return &path->path;
}

/*
 * Returns a HistoryCheck path: all the input's rows, with the checks run on
 * those that pass the gating quals.  Both lists hold bare expressions on the
 * input's outputs.
 */
Path *
create_check_path(Path *input, List *gating_quals, List *checks)
{
	Assert(checks != NIL);
	return path_above(input, NODE_CHECK, false,
					  list_concat_copy(gating_quals, checks));
}

/*
 * Returns a HistoryCheckRest path above a join.  The join's outer input if
 * "checks_outer", else its inner, must come from create_check_path().
 */
Path *
create_check_rest_path(Path *join, bool checks_outer)
{
	return path_above(join, NODE_REST, checks_outer, NIL);
}

/*
 * Returns a HistoryGuard path for a nested loop's parameterized inner side.  It
 * has no rows unless the outer row passes the gating quals.
 */
Path *
create_gating_path(Path *inner, List *gating_quals)
{
	Assert(gating_quals != NIL);
	Assert(inner->param_info != NULL);
	return path_above(inner, NODE_GATING, false, gating_quals);
}

/* Makes the nodes known to parallel workers.  Called once, at load time. */
void
register_check_nodes(void)
{
	for (Size i = 0; i < lengthof(plan_methods); i++)
		RegisterCustomScanMethods(&plan_methods[i]);
}
