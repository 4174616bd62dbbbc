/*
 * plan.c
 *	  Making the plan node, and reading it back.
 *
 * A plan is copied, and sent to parallel workers as text, so the conditions go
 * into it as lists: expressions in custom_exprs, where the planner resolves
 * their columns, and numbers in custom_private.  The node's scan tuple is the
 * outer input's columns followed by the inner's.
 */
#include "postgres.h"

#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/plancat.h"
#include "optimizer/tlist.h"

#include "nodes/join/conditions.h"

/* Copies the conditions to a plan's lists, or from them, in one order. */
typedef struct Coder
{
	bool is_reading;
	List *expressions;
	List *numbers;
	int next_expression;
	int next_number;
} Coder;

static void *
code_node(const Coder *coder, List **list, int *next, void *node)
{
	if (coder->is_reading)
		return list_nth(*list, (*next)++);
	*list = lappend(*list, node);
	return node;
}

#define CODE_EXPRESSION(field)                                                 \
	((field) = code_node(coder, &coder->expressions, &coder->next_expression,  \
						 (field)))
#define CODE_NUMBERS(field)                                                    \
	((field) = code_node(coder, &coder->numbers, &coder->next_number, (field)))
#define CODE_NUMBER(field)                                                     \
	((field) = intVal(code_node(coder, &coder->numbers, &coder->next_number,   \
								makeInteger((int) (field)))))

static void
code_bound(Coder *coder, JoinBound *bound)
{
	CODE_EXPRESSION(bound->expression);
	CODE_NUMBER(bound->is_range);
	CODE_NUMBER(bound->type);
	CODE_NUMBER(bound->compared_as);
	CODE_NUMBER(bound->if_null);
	CODE_NUMBER(bound->if_tie);
}

static void
code_conditions(Coder *coder, JoinConditions *conditions)
{
	for (int side = 0; side < NSIDES; side++)
	{
		CODE_EXPRESSION(conditions->sides[side].keys);
		CODE_NUMBERS(conditions->sides[side].hash_functions);
		code_bound(coder, &conditions->sides[side].start);
		code_bound(coder, &conditions->sides[side].end);
	}
	CODE_NUMBERS(conditions->collations);
	CODE_NUMBERS(conditions->nulls_are_equal);
	CODE_NUMBER(conditions->order);
	CODE_NUMBER(conditions->type);
	CODE_NUMBER(conditions->patience);
	CODE_EXPRESSION(conditions->key_clauses);
	CODE_EXPRESSION(conditions->time_clauses);
	CODE_EXPRESSION(conditions->other_clauses);
	CODE_NUMBER(conditions->keys_are_exact);
	CODE_NUMBER(conditions->time_is_exact);
}

/* The conditions of a finished plan.  Their columns are the scan tuple's. */
JoinConditions
conditions_of_plan(const CustomScan *plan)
{
	Coder coder = {true, plan->custom_exprs, plan->custom_private};
	JoinConditions conditions = {0};

	code_conditions(&coder, &conditions);
	return conditions;
}

/*
 * A node without its inputs, whose scan tuple has the given columns.  The
 * filters are applied to the rows that the join makes.
 *
 * From PostgreSQL 16 on, a column says which outer joins lie below it, so it is
 * spelled one way in a join's conditions and another in its result.  A scan
 * tuple can have only one, and the nodes above expect the result's.
 */
CustomScan *
make_temporal_plan(const JoinConditions *conditions, List *targets,
				   List *filters, List *columns)
{
	CustomScan *plan = makeNode(CustomScan);
	List *results = pull_var_clause((Node *) targets, PVC_INCLUDE_PLACEHOLDERS);
	JoinConditions copy = *conditions;
	Coder coder = {false};
	ListCell *cell;

	columns = list_copy(columns);
	foreach(cell, columns)
	{
		lfirst(cell) = spell_columns_as(lfirst(cell), results);
		plan->custom_scan_tlist = lappend(
			plan->custom_scan_tlist,
			makeTargetEntry(lfirst(cell),
							(AttrNumber) (foreach_current_index(cell) + 1),
							NULL, false));
	}
	code_conditions(&coder, &copy);
	plan->custom_exprs =
		(List *) spell_columns_as((Node *) coder.expressions, columns);
	plan->custom_private = coder.numbers;
	plan->scan.plan.targetlist =
		(List *) spell_columns_as((Node *) targets, columns);
	plan->scan.plan.qual = (List *) spell_columns_as((Node *) filters, columns);
	plan->methods = conditions->order == ORDER_NONE ? &temporal_join_methods
													: &temporal_lookup_methods;
	return plan;
}

/*
 * A scan of a table is spared a projection if it returns all columns, as under
 * the server's nested loops.  We take apart only those that are used.
 */
static Plan *
spare_projection(PlannerInfo *root, Plan *input)
{
	List *all;
	ListCell *cell;

	if (!IsA(input, SeqScan))
		return input;
	all = build_physical_tlist(
		root, find_base_rel(root, (int) ((Scan *) input)->scanrelid));
	foreach(cell, input->targetlist)
		if (!tlist_member(lfirst_node(TargetEntry, cell)->expr, all))
			return input;
	input->targetlist = all;
	return input;
}

/* The same for a join of two plans, the outer first. */
CustomScan *
make_temporal_join(PlannerInfo *root, const JoinConditions *conditions,
				   List *targets, List *filters, List *inputs)
{
	Plan *outer = spare_projection(root, linitial(inputs));
	Plan *inner = spare_projection(root, lsecond(inputs));
	CustomScan *plan = make_temporal_plan(
		conditions, targets, filters,
		list_concat(get_tlist_exprs(outer->targetlist, true),
					get_tlist_exprs(inner->targetlist, true)));

	outerPlan(plan) = outer;
	innerPlan(plan) = inner;
	return plan;
}
