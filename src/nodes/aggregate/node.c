/*
 * node.c
 *	  Starting, ending and explaining an SbtreeAggregate node.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/table.h"
#include "catalog/index.h"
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

static void
begin_grouping(AggregateScan *scan)
{
	List *expressions = expression_list(&scan->node, EXPRESSIONS_GROUPING);
	int count = list_length(expressions);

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
		Expr *filter =
			list_nth(expression_list(&scan->node, EXPRESSIONS_FILTERS), i);

		aggregate->statistic = linitial_int(list_nth(all, i));
		aggregate->column = lsecond_int(list_nth(all, i));
		aggregate->filter =
			ExecInitQual(make_ands_implicit(filter), &scan->node.ss.ps);
		if (aggregate->column < 0)
			continue;
		aggregate->type = scan->sb->value_types[aggregate->column];
		scan->question.wants_squares |=
			aggregate->statistic >= STATISTIC_VAR_POP;
		scan->question.wants_min |=
			(uint32) (aggregate->statistic == STATISTIC_MIN)
			<< aggregate->column;
		scan->question.wants_max |=
			(uint32) (aggregate->statistic == STATISTIC_MAX)
			<< aggregate->column;
		if (statistic_is_extreme(aggregate->statistic))
		{
			/* Slots come in pairs, one of each side. */
			aggregate->slot = scan->nslots + (aggregate_side(aggregate) > 0);
			scan->nslots += 2;
		}
	}
}

static void
open_parts(AggregateScan *scan)
{
	List *indexes = private_list(&scan->node, PRIVATE_PARTS);

	scan->nparts = list_length(indexes);
	scan->parts = palloc0(scan->nparts * sizeof(Part));
	for (int i = 0; i < scan->nparts; i++)
	{
		Oid index = list_nth_oid(indexes, i);

		scan->parts[i].heap =
			table_open(IndexGetRelation(index, false), AccessShareLock);
		scan->parts[i].index = index_open(index, AccessShareLock);
	}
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
	open_parts(scan);
	scan->keeps_outer = setting(node, SETTING_KEEPS_OUTER);
	scan->is_grouped = setting(node, SETTING_IS_GROUPED);
	scan->is_lossy = setting(node, SETTING_IS_LOSSY);
	scan->question.by_group = setting(node, SETTING_BY_GROUP);
	scan->nouter = (int) setting(node, SETTING_OUTER_COLUMNS);
	scan->ninputs = scan->nouter + scan->sb->first_value;
	if (children != NIL)
	{
		scan->outer = ExecInitNode(linitial(children), estate, flags);
		node->custom_ps = list_make1(scan->outer);
	}

	scan->inputs = CreateExprContext(estate);
	scan->inputs->ecxt_scantuple = node->ss.ss_ScanTupleSlot;
	scan->key_fields = private_list(node, PRIVATE_KEYS);
	scan->arguments =
		ExecInitExprList(expression_list(node, EXPRESSIONS_ARGUMENTS), state);
	scan->time_conditions =
		ExecInitQual(expression_list(node, EXPRESSIONS_TIME), state);
	scan->first_conditions =
		ExecInitQual(expression_list(node, EXPRESSIONS_FIRST), state);
	scan->quals = ExecInitQual(expression_list(node, EXPRESSIONS_QUALS), state);
	begin_grouping(scan);
	begin_aggregates(scan);

	/* The index's groups and the query's get half of the memory each. */
	scan->kilobytes = scan->question.kilobytes =
		(int) Min(get_hash_memory_limit() / 2048, PG_INT32_MAX);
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
		ExplainPropertyText("Join Type", scan->keeps_outer ? "Left" : "Inner",
							explain);
	foreach(cell, expression_list(node, EXPRESSIONS_GROUPING))
		keys = lappend(keys, describe(lfirst(cell), node, ancestors, explain));
	if (keys != NIL)
		ExplainPropertyList("Group Key", keys, explain);
	explain_conditions("First Cond", EXPRESSIONS_FIRST, node, ancestors,
					   explain);
	explain_conditions("Time Cond", EXPRESSIONS_TIME, node, ancestors, explain);
	explain_conditions("Group Cond", EXPRESSIONS_QUALS, node, ancestors,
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
