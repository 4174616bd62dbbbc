/*
 * scan.c
 *	  The executor node that makes an index scan skip a group's other rows.
 *
 * The index can't decide this alone: a group may be left only after
 * enough of its rows have proved visible and have passed the scan's filters.
 *
 * A kbtree has a group's rows together, and is told to go past them.  An mvbt
 * has them all over time.  So we remember each group, and the scan asks us
 * about a row before the table is read.
 */
#include "postgres.h"

#include "commands/explain.h"
#include "executor/executor.h"
#include "executor/nodeHash.h"
#include "miscadmin.h"
#include "utils/memutils.h"

#include "core/compat.h"
#include "kbtree/kbtree.h"
#include "mvbt/mvbt.h"
#include "nodes/distinct/distinct.h"
#include "nodes/distinct/wanted.h"

/* What has been returned of one of an mvbt's groups */
typedef struct Seen
{
	int nreturned;
	Edge last_start;
} Seen;

typedef struct SkipState
{
	CustomScanState node;
	const Wanted *wanted;
	bool is_mvbt;
	MemoryContext context; /* for the rows and groups below */

	/* For a kbtree */
	bool must_skip; /* the current group has had all its rows */
	int nreturned;	/* rows of the group that count; 0 before the first */
	RowSpace last;	/* of them, in the index's form */

	/* For an mvbt */
	IndexScanDesc scan;
	RowType *key_type;
	ByteSet *keys; /* NULL if none is remembered */
	List *seen;	   /* for each of them */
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
	SkipState *state = (SkipState *) node;
	CustomScan *plan = (CustomScan *) node->ss.ps.plan;

	state->wanted = (Wanted *) PG_DETOAST_DATUM_COPY(
		linitial_node(Const, plan->custom_private)->constvalue);
	state->context = AllocSetContextCreate(CurrentMemoryContext, "mvbt skip",
										   ALLOCSET_SMALL_SIZES);
	node->custom_ps =
		list_make1(ExecInitNode(linitial(plan->custom_plans), estate, flags));
}

/* Is a row wanted whatever else its group has, for a null in it? */
static bool
is_kept_for_null(const Wanted *wanted, const Row *row, bool order_is_null)
{
	return (wanted->is_ordered && order_is_null && !wanted->nulls_first) ||
		   (wanted->keeps_nulls &&
			(row->nulls & ((UINT64CONST(1) << wanted->ncolumns) - 1)) != 0);
}

/*
 * Keys that are equal but not identical are groups of their own.  To forget all
 * groups when memory is full only lets more rows through.
 */
static Seen *
find_seen(SkipState *state, const Row *row)
{
	MemoryContext caller = MemoryContextSwitchTo(state->context);
	int64 packed[ROW_MAX_PACKED_SIZE / sizeof(int64)];
	RowSpace key;
	int number;

	if (state->keys == NULL ||
		MemoryContextMemAllocated(state->context, false) >
			get_hash_memory_limit())
	{
		MemoryContextReset(state->context);
		state->keys = byte_set_create();
		state->seen = NIL;
	}
	memcpy(&key, row, row_size(state->key_type));
	key.row.nulls &= (UINT64CONST(1) << state->wanted->ncolumns) - 1;
	row_check_limit(state->key_type, &key.row, sizeof(packed),
					state->scan->indexRelation);
	number = byte_set_add(
		state->keys,
		(Bytes){(char *) packed,
				(int) row_pack(state->key_type, &key.row, (char *) packed)});
	if (number == list_length(state->seen))
		state->seen = lappend(state->seen, palloc0(sizeof(Seen)));
	MemoryContextSwitchTo(caller);
	return list_nth(state->seen, number);
}

static bool
may_want_mvbt_row(const Row *row, void *argument)
{
	SkipState *state = argument;
	const Seen *seen = find_seen(state, row);
	Edge start = mvbt_start_of(state->scan, row);

	return seen->nreturned < state->wanted->nranks ||
		   (state->wanted->keeps_ties && start == seen->last_start) ||
		   is_kept_for_null(state->wanted, row, start == -EDGE_INFINITY);
}

/* Counts the row that an mvbt's scan has just returned. */
static bool
take_mvbt_row(SkipState *state, IndexScanDesc scan)
{
	RowSpace space;
	const RowType *type = mvbt_current_row(scan, &space.row);
	Edge start = mvbt_start_of(scan, &space.row);
	Seen *seen;

	if (state->key_type == NULL)
	{
		state->key_type = rowtype_create(state->wanted->ncolumns);
		for (int i = 0; i < state->wanted->ncolumns; i++)
			rowtype_add(state->key_type, &type->columns[i]);
	}
	state->scan = scan;
	mvbt_filter_rows(scan, may_want_mvbt_row, state);
	seen = find_seen(state, &space.row);
	if (seen->nreturned < state->wanted->nranks &&
		!is_kept_for_null(state->wanted, &space.row, start == -EDGE_INFINITY))
		*seen = (Seen){seen->nreturned + 1, start};
	return true;
}

/*
 * Is the row that a kbtree's scan has just returned wanted?  Says when to skip.
 */
static bool
take_kbtree_row(SkipState *state, IndexScanDesc scan)
{
	const Wanted *wanted = state->wanted;
	int order = wanted->ncolumns;
	RowSpace space;
	Row *row = &space.row;
	const RowType *type = kbtree_current_row(scan, row);

	if (is_kept_for_null(wanted, row, row_is_null(row, order)))
		return true;
	if (state->nreturned > 0 &&
		row_compare(type, wanted->ncolumns, row, &state->last.row) != 0)
		state->nreturned = 0;
	if (state->nreturned >= wanted->nranks)
	{
		state->must_skip = cell_compare(&type->columns[order], row, order,
										&state->last.row, order) != 0;
		return !state->must_skip;
	}
	MemoryContextReset(state->context);
	row_copy(type, &state->last.row, row, NULL, state->context);
	state->must_skip =
		++state->nreturned == wanted->nranks && !wanted->keeps_ties;
	return true;
}

static TupleTableSlot *
skip_next(CustomScanState *node)
{
	SkipState *state = (SkipState *) node;
	PlanState *child = linitial(node->custom_ps);
	ExprContext *context = node->ss.ps.ps_ExprContext;
	TupleTableSlot *row;

	do
	{
		if (state->must_skip)
			kbtree_skip(index_scan_of(child), state->wanted->ncolumns);
		state->must_skip = false;
		row = ExecProcNode(child);
		if (TupIsNull(row))
			return NULL;
	} while (!(state->is_mvbt ? take_mvbt_row
							  : take_kbtree_row)(state, index_scan_of(child)));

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

	((SkipState *) node)->must_skip = false;
	((SkipState *) node)->nreturned = 0;
	((SkipState *) node)->keys = NULL;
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
	const Wanted *wanted = ((SkipState *) node)->wanted;

	ExplainPropertyInteger("Leading Columns", NULL, wanted->ncolumns, explain);
	if (wanted->is_ordered)
		ExplainPropertyText(
			"Rows of Each",
			psprintf("%s %d%s", wanted->descends ? "last" : "first",
					 wanted->nranks, wanted->keeps_ties ? " with ties" : ""),
			explain);
}

#define SKIP_METHODS(name)                                                     \
	{                                                                          \
		.CustomName = (name), .BeginCustomScan = skip_begin,                   \
		.ExecCustomScan = skip_next, .ReScanCustomScan = skip_rescan,          \
		.EndCustomScan = skip_end, .ExplainCustomScan = skip_explain           \
	}

static Node *
skip_create(CustomScan *plan)
{
	static const CustomExecMethods methods[] = {SKIP_METHODS("kbtree Skip"),
												SKIP_METHODS("mvbt Skip")};
	SkipState *state =
		(SkipState *) newNode(sizeof(SkipState), T_CustomScanState);

	state->is_mvbt = plan->methods == &mvbt_skip_methods;
	state->node.methods = &methods[state->is_mvbt];
	return (Node *) state;
}

const CustomScanMethods kbtree_skip_methods = {"kbtree Skip", skip_create};
const CustomScanMethods mvbt_skip_methods = {"mvbt Skip", skip_create};
