/*
 * imagine.c
 *	  Describing indexes to the planner's code, whether they exist or not, and
 *	  finding the period that a query is about.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/table.h"
#include "access/transam.h"
#include "commands/defrem.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/clauses.h"
#include "optimizer/optimizer.h"
#include "optimizer/paths.h"
#include "optimizer/restrictinfo.h"
#include "parser/parsetree.h"
#include "utils/lsyscache.h"
#include "utils/rel.h"
#include "utils/ruleutils.h"

#include "advice/internal.h"
#include "nodes/aggregate/aggregate.h"

/*
 * Is a relation a table that the query names, and that could have our indexes?
 */
bool
find_table(PlannerInfo *root, RelOptInfo *rel, Table *table)
{
	const RangeTblEntry *entry = planner_rt_fetch(rel->relid, root);
	AppendRelInfo *link = root->append_rel_array != NULL
							  ? root->append_rel_array[rel->relid]
							  : NULL;

	*table = (Table){root, rel, entry->relid,
					 list_concat_copy(rel->baserestrictinfo, rel->joininfo)};
	return entry->rtekind == RTE_RELATION &&
		   entry->relid >= FirstNormalObjectId &&
		   entry->relkind != RELKIND_FOREIGN_TABLE && !IS_DUMMY_REL(rel) &&
		   (link == NULL || !OidIsValid(link->parent_reloid));
}

/*
 * The table's columns in an expression, each once, as its own scan spells them
 */
List *
columns_in(const Table *table, const void *expression)
{
	List *columns = NIL;
	ListCell *cell;

	foreach(cell,
			pull_var_clause((Node *) expression, PVC_RECURSE_AGGREGATES |
													 PVC_RECURSE_WINDOWFUNCS |
													 PVC_RECURSE_PLACEHOLDERS))
	{
		const Var *found = lfirst(cell);

		if ((Index) found->varno == table->rel->relid && found->varattno > 0)
			columns = list_append_unique(
				columns, makeVar(found->varno, found->varattno, found->vartype,
								 found->vartypmod, found->varcollid, 0));
	}
	return columns;
}

static bool
has_parameter(Node *node, void *unused)
{
	return node != NULL && (IsA(node, Param) ||
							expression_tree_walker(node, has_parameter, NULL));
}

/* An expression as SQL; NULL if it uses more than the table's columns. */
char *
text_of(const Table *table, const void *expression)
{
	Node *copy = copyObjectImpl(expression);
	ListCell *cell;

	foreach(cell, pull_var_clause(copy, PVC_RECURSE_AGGREGATES |
											PVC_RECURSE_WINDOWFUNCS |
											PVC_INCLUDE_PLACEHOLDERS))
	{
		Var *column = lfirst(cell);

		if (!IsA(column, Var) || (Index) column->varno != table->rel->relid)
			return NULL;
		column->varno = (int) (column->varnosyn = 1);
		column->varattnosyn = column->varattno;
	}
	if (contain_subplans(copy) || has_parameter(copy, NULL))
		return NULL;
	return deparse_expression(
		copy, deparse_context_for(get_rel_name(table->oid), table->oid), false,
		false);
}

/* Columns of the table, with commas between them. */
char *
list_text(const Table *table, List *expressions)
{
	StringInfoData text;
	ListCell *cell;

	initStringInfo(&text);
	foreach(cell, expressions)
		appendStringInfo(&text, "%s%s", text.len > 0 ? ", " : "",
						 text_of(table, lfirst(cell)));
	return text.data;
}

/*
 * An index with some columns for keys, and any expressions for values; NULL if
 * there could be none.  It has enough in it to match clauses by.
 */
IndexOptInfo *
imagine_index(const Table *table, const char *method, List *keys, List *values)
{
	IndexOptInfo *index = makeNode(IndexOptInfo);
	List *columns = list_concat_copy(keys, values);
	ListCell *cell;

	index->rel = table->rel;
	index->relam = get_index_am_oid(method, false);
	index->indrestrictinfo = table->rel->baserestrictinfo;
	index->ncolumns = list_length(columns);
	index->nkeycolumns = list_length(keys);
	index->indexkeys = palloc0(index->ncolumns * sizeof(int));
	index->opfamily = palloc0(index->ncolumns * sizeof(Oid));
	index->opcintype = palloc0(index->ncolumns * sizeof(Oid));
	index->indexcollations = palloc0(index->ncolumns * sizeof(Oid));
	foreach(cell, columns)
		index->indextlist = lappend(
			index->indextlist,
			makeTargetEntry(lfirst(cell),
							(AttrNumber) (foreach_current_index(cell) + 1),
							NULL, false));
	for (int i = 0; i < index->nkeycolumns; i++)
	{
		const Var *key = list_nth_node(Var, keys, i);
		Oid class = GetDefaultOpClass(key->vartype, index->relam);

		if (!OidIsValid(class))
			return NULL;
		index->indexkeys[i] = key->varattno;
		index->indexcollations[i] = key->varcollid;
		get_opclass_opfamily_and_input_type(class, &index->opfamily[i],
											&index->opcintype[i]);
	}
	return index->ncolumns <= INDEX_MAX_KEYS ? index : NULL;
}

/*
 * Opens the table's valid indexes of a method, for the caller to close.  Their
 * descriptions are added to *described.
 */
List *
open_indexes(const Table *table, const char *method, List **described)
{
	Relation heap = table_open(table->oid, NoLock);
	List *indexes = NIL;
	ListCell *cell;

	foreach(cell, RelationGetIndexList(heap))
	{
		Relation index = index_open(lfirst_oid(cell), AccessShareLock);
		bool is_wanted =
			index->rd_rel->relam == get_index_am_oid(method, false);

		if (is_wanted && index->rd_index->indisvalid)
		{
			indexes = lappend(indexes, index);
			*described =
				lappend(*described,
						describe_index(table->root, table->rel, heap, index));
			continue;
		}
		if (is_wanted && index->rd_rel->relam >= FirstNormalObjectId)
			say_of_index(lfirst_oid(cell),
						 "it is not valid, as after a build that failed");
		index_close(index, NoLock);
	}
	table_close(heap, NoLock);
	return indexes;
}

static int
limits_of_clause(const Table *table, IndexOptInfo *index,
				 const TimeColumns *time, RestrictInfo *original)
{
	RestrictInfo plain = *original;
	const OpExpr *found;
	Spelling spelling;
	bool is_end;
	int strategy;

	if (spell_time_condition(table->root, index, time, original->clause,
							 &spelling))
		return LIMITS_ANY | (spelling.limits_start ? LIMITS_START : 0) |
			   (spelling.limits_end ? LIMITS_END : 0);
	plain.clause = plain_time_condition(original->clause);
	if ((original = as_time_condition(table->root, index, time, &plain)) ==
		NULL)
		return 0;
	found = (OpExpr *) original->clause;
	is_end = !match_index_to_operand(linitial(found->args), time->first, index);
	strategy =
		get_op_opfamily_strategy(found->opno, index->opfamily[time->first]);
	if (!time->is_pair)
		return strategy >= RANGE_BEFORE ? LIMITS_ANY | LIMITS_START | LIMITS_END
										: 0;
	if (is_end)
		return LIMITS_ANY | (strategy > BTEqualStrategyNumber ? LIMITS_END : 0);
	return LIMITS_ANY | (strategy < BTEqualStrategyNumber ? LIMITS_START : 0);
}

/* What the query's conditions say of an index's period. */
int
limits_of(const Table *table, IndexOptInfo *index, const TimeColumns *time)
{
	int limits = 0;
	ListCell *cell;

	foreach(cell, table->clauses)
		limits |= limits_of_clause(table, index, time, lfirst(cell));
	return limits;
}

/*
 * The column, or the two, of a period that the query asks to hold at some time;
 * or NIL.  Real times are preferred.  *time is as for an index with no other
 * key.
 */
List *
find_period(const Table *table, TimeColumns *time)
{
	List *columns =
		columns_in(table, extract_actual_clauses(table->clauses, false));
	List *best = NIL;
	ListCell *start;
	ListCell *end;

	foreach(start, columns)
		foreach(end, columns)
		{
			Oid type = getBaseType(exprType(lfirst(end)));
			List *period = start == end
							   ? list_make1(lfirst(end))
							   : list_make2(lfirst(start), lfirst(end));
			IndexOptInfo *index;
			TimeColumns tried;

			if (getBaseType(exprType(lfirst(start))) == type &&
				find_time_columns(type, list_length(period) - 1, &tried) &&
				tried.first == 0 &&
				(best == NIL || (type_is_datetime(tried.element_type) &&
								 !type_is_datetime(time->element_type))) &&
				(index = imagine_index(table, "mvbt", period, NIL)) != NULL &&
				limits_of(table, index, &tried) ==
					(LIMITS_ANY | LIMITS_START | LIMITS_END))
			{
				/* "a >= x AND b <= y" may mean a period either way round. */
				best = ((Var *) lfirst(start))->varattno >
							   ((Var *) lfirst(end))->varattno
						   ? list_make2(lfirst(end), lfirst(start))
						   : period;
				*time = tried;
			}
		}
	return best;
}
