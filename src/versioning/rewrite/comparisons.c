/*
 * comparisons.c
 *	  Which columns a policy's condition compares with which.
 *
 * People spell "this row's order" as EXISTS, IN, = ANY, a scalar subquery or a
 * join, through views, WITH and casts.  So no spelling is matched.  Each side
 * of a comparison is traced back to the columns of tables that it is computed
 * from, its sources, and the sources of both sides are put in one group.
 *
 * A function of the user's is a source too, in one group with its arguments,
 * since it may compare them with anything.
 */
#include "postgres.h"

#include "access/sysattr.h"
#include "access/transam.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "parser/parsetree.h"
#include "utils/lsyscache.h"

#include "core/compat.h"
#include "versioning/rewrite/internal.h"

/* A place in the condition: a query, and those around it. */
typedef struct Scope
{
	Comparisons *found;
	Query *query;
	int depth;
	struct Scope *outer;
	Query *tested; /* the subquery of the IN or ANY that we are in */
} Scope;

/* The sources of one expression, as far as they have been found */
typedef struct Trace
{
	Scope *scope;
	List *sources;
} Trace;

static bool trace_expression(Node *node, void *context);
static bool visit(Node *node, void *context);

static Scope
inner_scope(Scope *outer, Query *query)
{
	return (Scope){outer->found, query, outer->depth + 1, outer};
}

static Scope *
outer_scope(Scope *scope, Index levels)
{
	for (; levels > 0; levels--)
		scope = scope->outer;
	return scope;
}

static TableUse *
table_use(Scope *scope, int varno)
{
	TableUse *table;
	ListCell *cell;

	foreach(cell, scope->found->tables)
	{
		table = lfirst(cell);
		if (table->query == scope->query && table->varno == varno)
			return table;
	}
	table = palloc(sizeof(TableUse));
	*table = (TableUse){scope->query, varno, scope->depth,
						rt_fetch(varno, scope->query->rtable)->relid};
	scope->found->tables = lappend(scope->found->tables, table);
	return table;
}

static void
add_source(Trace *trace, Source wanted)
{
	Comparisons *found = trace->scope->found;
	Source *source = NULL;
	ListCell *cell;

	foreach(cell, found->sources)
	{
		Source *known = lfirst(cell);

		if (known->table == wanted.table && known->column == wanted.column &&
			known->call == wanted.call)
			source = known;
	}
	if (source == NULL)
	{
		source = palloc(sizeof(Source));
		*source = wanted;
		source->group = list_length(found->sources);
		found->sources = lappend(found->sources, source);
	}
	trace->sources = list_append_unique_ptr(trace->sources, source);
}

static void
trace_in(Trace *trace, Scope *scope, Node *expression)
{
	Trace inner = {scope, trace->sources};

	trace_expression(expression, &inner);
	trace->sources = inner.sources;
}

/* One output of a subquery, or with InvalidAttrNumber all of them. */
static void
trace_output(Trace *trace, Scope *outer, Query *query, AttrNumber column)
{
	Scope scope = inner_scope(outer, query);
	ListCell *cell;

	check_stack_depth();
	if (query->setOperations != NULL)
	{
		foreach(cell, query->rtable)
			if (lfirst_node(RangeTblEntry, cell)->rtekind == RTE_SUBQUERY)
				trace_output(trace, &scope,
							 lfirst_node(RangeTblEntry, cell)->subquery,
							 column);
		return;
	}
	foreach(cell, query->targetList)
	{
		TargetEntry *output = lfirst(cell);

		if (column == InvalidAttrNumber || output->resno == column)
			trace_in(trace, &scope, (Node *) output->expr);
	}
}

/* Where a recursive query refers to itself, its first branch stands for it. */
static void
trace_with_query(Trace *trace, Scope *scope, const RangeTblEntry *entry,
				 AttrNumber column)
{
	ListCell *cell;

	scope = outer_scope(scope, entry->ctelevelsup);
	foreach(cell, scope->query->cteList)
	{
		CommonTableExpr *with = lfirst(cell);
		Query *query = castNode(Query, with->ctequery);
		Scope inner = inner_scope(scope, query);
		Node *first = query->setOperations;

		if (strcmp(with->ctename, entry->ctename) != 0)
			continue;
		if (!entry->self_reference)
		{
			trace_output(trace, scope, query, column);
			return;
		}
		while (IsA(first, SetOperationStmt))
			first = ((SetOperationStmt *) first)->larg;
		trace_output(
			trace, &inner,
			rt_fetch(castNode(RangeTblRef, first)->rtindex, query->rtable)
				->subquery,
			column);
	}
}

static void
trace_table_column(Trace *trace, TableUse *table, AttrNumber column)
{
	if (column != InvalidAttrNumber)
		add_source(trace, (Source){table, column});
	else
		for (column = class_row(table->relid).relnatts; column > 0; column--)
			add_source(trace, (Source){table, column});
}

/* Of a list with an expression for each column, the part that is meant. */
static Node *
nth_column(List *columns, AttrNumber column)
{
	return column > 0 ? list_nth(columns, column - 1) : (Node *) columns;
}

static void
trace_variable(Trace *trace, const Var *variable)
{
	Scope *scope = outer_scope(trace->scope, variable->varlevelsup);
	RangeTblEntry *entry = rt_fetch(variable->varno, scope->query->rtable);
	AttrNumber column = variable->varattno;
	ListCell *cell;

	switch (entry->rtekind)
	{
		case RTE_RELATION:
			trace_table_column(trace, table_use(scope, variable->varno),
							   column);
			break;
		case RTE_SUBQUERY:
			trace_output(trace, scope, entry->subquery, column);
			break;
		case RTE_CTE:
			trace_with_query(trace, scope, entry, column);
			break;
		case RTE_JOIN:
			trace_in(trace, scope, nth_column(entry->joinaliasvars, column));
			break;
		case RTE_FUNCTION:
			trace_in(trace, scope, (Node *) entry->functions);
			break;
		case RTE_TABLEFUNC:
			trace_in(trace, scope, (Node *) entry->tablefunc);
			break;
		case RTE_VALUES:
			foreach(cell, entry->values_lists)
				trace_in(trace, scope, nth_column(lfirst(cell), column));
			break;
		default:
			trace_in(trace, scope,
					 nth_column(compat_grouped_columns(entry), column));
	}
}

/* The function of the user's that a node calls, or InvalidOid. */
static Oid
called_function(Node *node)
{
	Oid function = IsA(node, FuncExpr) ? ((FuncExpr *) node)->funcid
				   : IsA(node, OpExpr) ? get_opcode(((OpExpr *) node)->opno)
									   : InvalidOid;

	return function >= FirstNormalObjectId ? function : InvalidOid;
}

/*
 * A function without columns among its arguments that returns one plain value,
 * as current_tenant() does, says who the user is.  One that returns several may
 * list the parents that the user has.
 */
static bool
returns_several(Node *call)
{
	return IsA(call, FuncExpr) &&
		   (((FuncExpr *) call)->funcretset || type_is_array(exprType(call)));
}

static bool
trace_expression(Node *node, void *context)
{
	Trace *trace = context;

	if (node == NULL)
		return false;
	if (IsA(node, Var))
		trace_variable(trace, (Var *) node);
	else if (IsA(node, Param) && ((Param *) node)->paramkind == PARAM_SUBLINK)
		trace_output(trace, trace->scope, trace->scope->tested,
					 (AttrNumber) ((Param *) node)->paramid);
	else if (IsA(node, SubLink))
	{
		SubLink *link = (SubLink *) node;

		if (link->subLinkType == EXPR_SUBLINK ||
			link->subLinkType == ARRAY_SUBLINK)
			trace_output(trace, trace->scope, (Query *) link->subselect, 1);
		return false;
	}
	else if (OidIsValid(called_function(node)) && returns_several(node))
		add_source(trace,
				   (Source){.call = node, .function = called_function(node)});
	return expression_tree_walker(node, trace_expression, trace);
}

static List *
sources_of(Scope *scope, Node *expression)
{
	Trace trace = {scope};

	trace_expression(expression, &trace);
	return trace.sources;
}

/* If both sides have sources, puts all of them in one group. */
static void
compare(Comparisons *found, List *left, List *right)
{
	List *compared = list_concat_copy(left, right);
	ListCell *cell;
	ListCell *other;

	if (left == NIL || right == NIL)
		return;
	foreach(cell, compared)
	{
		int group = ((Source *) lfirst(cell))->group;

		foreach(other, found->sources)
			if (((Source *) lfirst(other))->group == group)
				((Source *) lfirst(other))->group =
					((Source *) linitial(left))->group;
	}
}

static void
note_comparison(Scope *scope, Node *node)
{
	List *sides = NIL;
	Oid function = called_function(node);

	if (IsA(node, OpExpr) || IsA(node, DistinctExpr) || IsA(node, NullIfExpr))
		sides = ((OpExpr *) node)->args;
	else if (IsA(node, ScalarArrayOpExpr))
		sides = ((ScalarArrayOpExpr *) node)->args;
	else if (IsA(node, FuncExpr))
		sides = ((FuncExpr *) node)->args;

	if (OidIsValid(function))
	{
		Trace call = {scope};

		add_source(&call, (Source){.call = node, .function = function});
		compare(scope->found, call.sources, sources_of(scope, (Node *) sides));
	}
	else if (list_length(sides) == 2)
		compare(scope->found, sources_of(scope, linitial(sides)),
				sources_of(scope, lsecond(sides)));
}

/* Notes the branches of an OR or a CASE. */
static void
note_choice(Comparisons *found, Node *node)
{
	List *branches;
	ListCell *cell;

	if (is_orclause(node))
		found->choices = lappend(found->choices, ((BoolExpr *) node)->args);
	if (!IsA(node, CaseExpr))
		return;
	branches = list_make1(((CaseExpr *) node)->defresult);
	foreach(cell, ((CaseExpr *) node)->args)
		branches = lappend(branches, lfirst_node(CaseWhen, cell)->result);
	found->choices = lappend(found->choices, branches);
}

/* Notes the sources as columns that the condition uses. */
static void
note_columns(List *sources)
{
	ListCell *cell;

	foreach(cell, sources)
	{
		Source *source = lfirst(cell);

		if (source->table != NULL)
			source->table->columns = bms_add_member(
				source->table->columns,
				source->column - FirstLowInvalidHeapAttributeNumber);
	}
}

/*
 * The policies of the tables in the query are not entered.  Unless all outputs
 * matter, one that is a plain column does only where something refers to it:
 * "SELECT *" is common in a view and after EXISTS.
 */
static void
visit_query(Scope *outer, Query *query, bool all_outputs_matter)
{
	Scope scope = inner_scope(outer, query);
	List *outputs = query->targetList;
	ListCell *cell;

	check_stack_depth();
	foreach(cell, query->rtable)
	{
		RangeTblEntry *entry = lfirst(cell);

		if (entry->rtekind == RTE_SUBQUERY)
			visit_query(&scope, entry->subquery, query->setOperations != NULL);
		else if (entry->rtekind != RTE_RELATION && entry->rtekind != RTE_JOIN)
			range_table_entry_walker(entry, visit, &scope, 0);
	}
	foreach(cell, outputs)
	{
		TargetEntry *output = lfirst(cell);

		if (all_outputs_matter || output->ressortgroupref != 0 ||
			!IsA(output->expr, Var))
			visit((Node *) output->expr, &scope);
	}
	query->targetList = NIL;
	query_tree_walker(query, visit, &scope, QTW_IGNORE_RANGE_TABLE);
	query->targetList = outputs;
}

static bool
visit(Node *node, void *context)
{
	Scope *scope = context;

	if (node == NULL || list_member_ptr(scope->found->skipped, node))
		return false;
	if (IsA(node, Var))
		note_columns(sources_of(scope, node));
	else if (IsA(node, Query))
		visit_query(scope, (Query *) node, false);
	else if (IsA(node, SubLink))
	{
		SubLink *link = (SubLink *) node;
		Scope test = *scope;

		test.tested = castNode(Query, link->subselect);
		visit(link->testexpr, &test);
		visit_query(scope, test.tested, link->subLinkType != EXISTS_SUBLINK);
	}
	else
	{
		note_comparison(scope, node);
		note_choice(scope->found, node);
		return expression_tree_walker(node, visit, scope);
	}
	return false;
}

/*
 * Takes a condition from a policy of the table at that place in the query, and
 * returns the tables and columns that it uses and compares.  The subexpressions
 * in "skipped" are not looked at.  The result points into the condition.
 */
Comparisons
find_comparisons(Query *query, int varno, Node *condition, List *skipped)
{
	Comparisons found = {.skipped = skipped};
	Scope scope = {&found, query};

	table_use(&scope, varno);
	visit(condition, &scope);
	return found;
}
