/*
 * node.c
 *	  Starting, ending and explaining an SbtreeAggregate node.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/table.h"
#include "commands/explain.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/ruleutils.h"

#include "core/compat.h"
#include "nodes/aggregate/aggregate.h"
#include "nodes/aggregate/execution.h"

static List *
private_list(const CustomScanState *node, AggregatePrivate which)
{
	return list_nth(castNode(CustomScan, node->ss.ps.plan)->custom_private,
					which);
}

static List *
expression_list(const CustomScanState *node, AggregateExpressions which)
{
	return list_nth(castNode(CustomScan, node->ss.ps.plan)->custom_exprs,
					which);
}

static Oid
setting(const CustomScanState *node, AggregateSetting which)
{
	return list_nth_oid(private_list(node, PRIVATE_SETTINGS), which);
}

static ExprState *
begin_conditions(CustomScanState *node, AggregateExpressions which)
{
	return ExecInitQual(expression_list(node, which), &node->ss.ps);
}

/* The planner has made each key a column of the scan tuple; see sets.c. */
static void
begin_sets(AggregateScan *scan, List *fields, List *keys)
{
	scan->sets = list_nth(fields, SETS_KEYS);
	scan->set_calls = list_nth(fields, SETS_CALLS);
	scan->grouping = ExecInitExprList(
		lappend(list_copy(list_nth(fields, SETS_DEFINITIONS)), llast(keys)),
		&scan->node.ss.ps);
	scan->all_keys = palloc(list_length(keys) * sizeof(NullableDatum));
	scan->key_columns = palloc(list_length(keys) * sizeof(int));
	for (int i = 0; i < list_length(keys) - 1; i++)
		scan->key_columns[i] = list_nth_node(Var, keys, i)->varattno - 1;
}

static void
begin_grouping(AggregateScan *scan)
{
	List *expressions = expression_list(&scan->node, EXPRESSIONS_GROUPING);
	int count = list_length(expressions);

	if (private_list(&scan->node, PRIVATE_SETS) != NIL)
		begin_sets(scan, private_list(&scan->node, PRIVATE_SETS), expressions);
	else
		scan->grouping = ExecInitExprList(expressions, &scan->node.ss.ps);
	scan->key_types = ExecTypeFromExprList(expressions);
	scan->keys = palloc(count * sizeof(NullableDatum));
	scan->operators = palloc(count * sizeof(Oid));
	scan->orders = palloc0(count * sizeof(SortSupportData));
	for (int i = 0; i < count; i++)
	{
		const SortGroupClause *clause =
			list_nth(private_list(&scan->node, PRIVATE_GROUPING), i);

		scan->operators[i] = clause->sortop;
		scan->orders[i].ssup_cxt = CurrentMemoryContext;
		scan->orders[i].ssup_collation =
			exprCollation(list_nth(expressions, i));
		scan->orders[i].ssup_nulls_first = clause->nulls_first;
		PrepareSortSupportFromOrderingOp(clause->sortop, &scan->orders[i]);
	}
}

static void
begin_aggregates(AggregateScan *scan)
{
	List *all = private_list(&scan->node, PRIVATE_AGGREGATES);

	scan->naggregates = list_length(all);
	scan->aggregates = palloc0(scan->naggregates * sizeof(Aggregate));
	for (int i = 0; i < scan->naggregates; i++)
	{
		Aggregate *aggregate = &scan->aggregates[i];

		aggregate->statistic = linitial_oid(list_nth(all, i));
		aggregate->type = lsecond_oid(list_nth(all, i));
		scan->question.wants_squares |=
			aggregate->statistic >= STATISTIC_VAR_POP;
		if (statistic_is_extreme(aggregate->statistic))
		{
			/* Slots come in pairs, one of each side. */
			aggregate->slot = scan->nslots + (aggregate_side(aggregate) > 0);
			scan->nslots += 2;
		}
	}
}

static void
begin_pieces(AggregateScan *scan)
{
	List *all = private_list(&scan->node, PRIVATE_PIECES);
	List *filters = expression_list(&scan->node, EXPRESSIONS_FILTERS);
	List *factors = expression_list(&scan->node, EXPRESSIONS_FACTORS);
	PlanState *state = &scan->node.ss.ps;
	int nfactors = 0;

	scan->npieces = list_length(all);
	scan->pieces = palloc(scan->npieces * sizeof(Piece));
	for (int i = 0; i < scan->npieces; i++)
	{
		List *fields = list_nth(all, i);
		Piece *piece = &scan->pieces[i];
		Statistic statistic = scan->aggregates[linitial_int(fields)].statistic;

		*piece = (Piece){
			linitial_int(fields), lsecond_int(fields),
			(uint32) lthird_int(fields),
			ExecInitQual(make_ands_implicit(list_nth(filters, i)), state),
			list_copy_tail(fields, 3)};
		while (list_length(piece->factors) < list_length(piece->terms))
			piece->factors =
				lappend(piece->factors,
						ExecInitExpr(list_nth(factors, nfactors++), state));
		if (statistic == STATISTIC_MIN)
			scan->question.wants_min |= 1U << piece->column;
		if (statistic == STATISTIC_MAX)
			scan->question.wants_max |= 1U << piece->column;
	}
}

static void
begin_parts(AggregateScan *scan)
{
	List *indexes = private_list(&scan->node, PRIVATE_PARTS);
	List *boxes = private_list(&scan->node, PRIVATE_BOXES);

	scan->nparts = list_length(indexes);
	scan->parts = palloc0(scan->nparts * sizeof(Part));
	for (int i = 0; i < scan->nparts; i++)
	{
		Part *part = &scan->parts[i];

		part->oid = list_nth_oid(indexes, i);
		part->has_box = boxes != NIL;
		if (!part->has_box)
			continue;
		memcpy(&part->box,
			   VARDATA_ANY(
				   DatumGetPointer(list_nth_node(Const, boxes, i)->constvalue)),
			   sizeof(PeriodBox));
		part->guard = ExecInitQual(
			list_nth(expression_list(&scan->node, EXPRESSIONS_GUARDS), i),
			&scan->node.ss.ps);
	}
	part_open(scan->parts);
	scan->sb = sbtree_open(scan->parts[0].index);
}

static void
begin_scan(CustomScanState *node, EState *estate, int flags)
{
	AggregateScan *scan = (AggregateScan *) node;
	List *children = castNode(CustomScan, node->ss.ps.plan)->custom_plans;
	PlanState *state = &node->ss.ps;

	/* Or WHERE CURRENT OF would take our totals for a row of the table. */
	node->ss.ss_currentRelation = NULL;
	begin_parts(scan);
	scan->is_left_join = setting(node, SETTING_IS_LEFT_JOIN);
	scan->asks_once = setting(node, SETTING_ASKS_ONCE);
	scan->never_null = setting(node, SETTING_NEVER_NULL);
	scan->question.by_bound = setting(node, SETTING_BY_BOUND);
	scan->is_grouped = setting(node, SETTING_IS_GROUPED);
	scan->is_lossy = setting(node, SETTING_IS_LOSSY);
	scan->question.by_group = setting(node, SETTING_BY_GROUP);
	scan->nouter = (int) setting(node, SETTING_OUTER_COLUMNS);
	scan->ninputs = (int) setting(node, SETTING_INPUTS);
	if (children != NIL)
	{
		scan->outer =
			ExecInitNode(linitial(children), estate,
						 flags | (scan->asks_once ? EXEC_FLAG_REWIND : 0));
		node->custom_ps = list_make1(scan->outer);
	}

	scan->inputs = CreateExprContext(estate);
	scan->inputs->ecxt_scantuple = node->ss.ss_ScanTupleSlot;
	scan->key_fields = private_list(node, PRIVATE_KEYS);
	scan->arguments =
		ExecInitExprList(expression_list(node, EXPRESSIONS_ARGUMENTS), state);
	scan->first_conditions = begin_conditions(node, EXPRESSIONS_FIRST);
	scan->quals = begin_conditions(node, EXPRESSIONS_QUALS);
	scan->recheck = begin_conditions(node, EXPRESSIONS_RECHECK);
	scan->join_conditions = begin_conditions(node, EXPRESSIONS_JOIN);
	scan->outer_conditions = begin_conditions(node, EXPRESSIONS_OUTER);
	scan->after_conditions = begin_conditions(node, EXPRESSIONS_AFTER);
	begin_grouping(scan);
	begin_aggregates(scan);
	begin_pieces(scan);

	/*
	 * The index's groups and the query's get half of the memory each.  The
	 * changes since the last VACUUM are a hash table of their own.
	 */
	scan->kilobytes = scan->question.kilobytes =
		(int) Min(get_hash_memory_limit() / 2048, PG_INT32_MAX);
	scan->spare_bytes = (int64) get_hash_memory_limit();
	scan->question.spare_bytes = &scan->spare_bytes;
	scan->question_context = AllocSetContextCreate(
		CurrentMemoryContext, "sbtree question", ALLOCSET_DEFAULT_SIZES);
	scan->answers_context = AllocSetContextCreate(
		CurrentMemoryContext, "sbtree answers", ALLOCSET_DEFAULT_SIZES);
	scan->results_context = AllocSetContextCreate(
		CurrentMemoryContext, "sbtree results", ALLOCSET_DEFAULT_SIZES);
}

/* No row of ours is ever locked, so none is rechecked. */
static bool
recheck_tuple(ScanState *node, TupleTableSlot *tuple)
{
	return true;
}

static TupleTableSlot *
run_scan(CustomScanState *node)
{
	return ExecScan(&node->ss, aggregate_scan_next, recheck_tuple);
}

static void
rescan(CustomScanState *node)
{
	AggregateScan *scan = (AggregateScan *) node;

	results_end(scan);
	ExecScanReScan(&node->ss);
	if (scan->outer == NULL)
		return;
	if (node->ss.ps.chgParam != NULL)
		UpdateChangedParamSet(scan->outer, node->ss.ps.chgParam);
	if (scan->outer->chgParam == NULL)
		ExecReScan(scan->outer);
}

static void
end_scan(CustomScanState *node)
{
	AggregateScan *scan = (AggregateScan *) node;

	results_end(scan);
	if (scan->outer)
		ExecEndNode(scan->outer);
	for (int i = 0; i < scan->nparts; i++)
	{
		if (scan->parts[i].index == NULL)
			continue;
		index_close(scan->parts[i].index, NoLock);
		table_close(scan->parts[i].heap, NoLock);
	}
}

static char *
describe(Node *expression, CustomScanState *node, List *ancestors,
		 ExplainState *explain)
{
	return deparse_expression(
		expression,
		set_deparse_context_plan(explain->deparse_cxt, node->ss.ps.plan,
								 ancestors),
		node->custom_ps != NIL || explain->verbose, false);
}

static void
explain_conditions(const char *label, AggregateExpressions which,
				   CustomScanState *node, List *ancestors,
				   ExplainState *explain)
{
	List *conditions = expression_list(node, which);

	if (conditions != NIL)
		ExplainPropertyText(label,
							describe((Node *) make_ands_explicit(conditions),
									 node, ancestors, explain),
							explain);
}

static void
explain_scan(CustomScanState *node, List *ancestors, ExplainState *explain)
{
	AggregateScan *scan = (AggregateScan *) node;
	List *keys = NIL;
	ListCell *cell;

	ExplainPropertyText("Index Name",
						scan->nparts == 1
							? RelationGetRelationName(scan->parts[0].index)
							: get_rel_name(setting(node, SETTING_INDEX)),
						explain);
	if (scan->nparts > 1)
		ExplainPropertyInteger("Partitions", NULL, scan->nparts, explain);
	if (scan->outer)
		ExplainPropertyText("Join Type",
							!scan->is_left_join ? "Inner"
							: scan->asks_once	? "Right"
												: "Left",
							explain);
	foreach(cell, expression_list(node, EXPRESSIONS_GROUPING))
		keys = lappend(keys, describe(lfirst(cell), node, ancestors, explain));
	if (scan->sets != NIL)
	{
		keys = list_delete_last(keys);
		ExplainPropertyInteger("Grouping Sets", NULL, list_length(scan->sets),
							   explain);
	}
	if (keys != NIL)
		ExplainPropertyList("Group Key", keys, explain);
	explain_conditions("First Cond", EXPRESSIONS_FIRST, node, ancestors,
					   explain);
	explain_conditions("Time Cond", EXPRESSIONS_TIME, node, ancestors, explain);
	explain_conditions("Group Cond", EXPRESSIONS_QUALS, node, ancestors,
					   explain);
	explain_conditions("Join Filter", EXPRESSIONS_JOIN, node, ancestors,
					   explain);
	explain_conditions("Outer Filter", EXPRESSIONS_OUTER, node, ancestors,
					   explain);
	explain_conditions("Result Filter", EXPRESSIONS_AFTER, node, ancestors,
					   explain);
	if (!explain->analyze)
		return;
	ExplainPropertyInteger("Answers from Totals", NULL,
						   scan->nquestions - scan->nfrom_rows, explain);
	ExplainPropertyInteger("Answers from Rows", NULL, scan->nfrom_rows,
						   explain);
}

static Node *
create_scan(CustomScan *plan)
{
	static const CustomExecMethods methods = {.CustomName = "SbtreeAggregate",
											  .BeginCustomScan = begin_scan,
											  .ExecCustomScan = run_scan,
											  .EndCustomScan = end_scan,
											  .ReScanCustomScan = rescan,
											  .ExplainCustomScan =
												  explain_scan};
	AggregateScan *scan = palloc0(sizeof(AggregateScan));

	NodeSetTag(scan, T_CustomScanState);
	scan->node.methods = &methods;
	return (Node *) scan;
}

const CustomScanMethods aggregate_scan_methods = {
	.CustomName = "SbtreeAggregate", .CreateCustomScanState = create_scan};
