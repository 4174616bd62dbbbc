/*
 * partitions.c
 *	  An sbtree index on a partitioned table, as the planner would describe it.
 *
 * The query is matched to the parent's index once.  The node then asks the
 * index of each partition that planning has not pruned, and adds up the
 * answers.  Where a question is known only at run time, the node prunes for
 * itself, by what each partition's constraint says of the time and the group.
 */
#include "postgres.h"

#include "access/table.h"
#include "catalog/partition.h"
#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "parser/parsetree.h"
#include "rewrite/rewriteManip.h"
#include "utils/lsyscache.h"
#include "utils/partcache.h"
#include "utils/typcache.h"

#include "nodes/aggregate/aggregate.h"
#include "nodes/aggregate/planning.h"

static List *
for_table(List *expressions, const RelOptInfo *table)
{
	ChangeVarNodes((Node *) expressions, 1, (int) table->relid, 0);
	return expressions;
}

static void
describe_columns(IndexOptInfo *info, Relation heap, Relation index)
{
	int nexpressions = 0;

	info->indexkeys = palloc(info->ncolumns * sizeof(int));
	for (int i = 0; i < info->ncolumns; i++)
	{
		AttrNumber number = index->rd_index->indkey.values[i];
		Form_pg_attribute column;
		Expr *expression;

		info->indexkeys[i] = number;
		if (number == 0)
			expression = list_nth(info->indexprs, nexpressions++);
		else
		{
			column = TupleDescAttr(RelationGetDescr(heap), number - 1);
			expression = (Expr *) makeVar((int) info->rel->relid, number,
										  column->atttypid, column->atttypmod,
										  column->attcollation, 0);
		}
		info->indextlist = lappend(
			info->indextlist,
			makeTargetEntry(expression, (AttrNumber) (i + 1), NULL, false));
	}
}

/*
 * Make an IndexOptInfo for an index, which may be partitioned, with enough in
 * it to match clauses by.  It is good for as long as the index is open.
 */
IndexOptInfo *
describe_index(PlannerInfo *root, RelOptInfo *table, Relation heap,
			   Relation index)
{
	IndexOptInfo *info = makeNode(IndexOptInfo);
	List *indexes = table->indexlist;

	info->indexoid = RelationGetRelid(index);
	info->rel = table;
	info->relam = index->rd_rel->relam;
	info->ncolumns = IndexRelationGetNumberOfAttributes(index);
	info->nkeycolumns = IndexRelationGetNumberOfKeyAttributes(index);
	info->indexcollations = index->rd_indcollation;
	info->opfamily = index->rd_opfamily;
	info->indexprs = for_table(RelationGetIndexExpressions(index), table);
	info->indpred = for_table(RelationGetIndexPredicate(index), table);
	info->opcintype = index->rd_opcintype;
	info->amoptionalkey = true;
	describe_columns(info, heap, index);

	table->indexlist = list_make1(info);
	check_index_predicates(root, table);
	table->indexlist = indexes;
	return info;
}

static IndexOptInfo *
index_below(const RelOptInfo *partition, Oid parent)
{
	ListCell *cell;

	foreach(cell, partition->indexlist)
	{
		IndexOptInfo *index = lfirst(cell);

		if (!index->hypothetical &&
			list_member_oid(get_partition_ancestors(index->indexoid), parent))
			return index;
	}
	return NULL;
}

/*
 * Append to a list the parent index's child on each partition that was not
 * pruned.  Returns false if a partition has none.
 */
bool
find_parts(RelOptInfo *table, Oid parent, List **parts)
{
	IndexOptInfo *index;

	if (IS_DUMMY_REL(table))
		return true;
	if (table->part_scheme == NULL)
	{
		index = index_below(table, parent);
		*parts = lappend(*parts, index);
		return index != NULL;
	}
	for (int i = -1; (i = bms_next_member(table->live_parts, i)) >= 0;)
		if (!find_parts(table->part_rels[i], parent, parts))
			return false;
	return true;
}

/*
 * A partition's constraint, over the columns of the table that the query names
 */
static List *
constraint_of(const Match *match, const RelOptInfo *partition)
{
	RelOptInfo *table = match->index->rel;
	Relation parent =
		table_open(planner_rt_fetch(table->relid, match->root)->relid, NoLock);
	Relation child = table_open(
		planner_rt_fetch(partition->relid, match->root)->relid, NoLock);
	List *clauses = map_partition_varattnos(RelationGetPartitionQual(child), 1,
											parent, child);

	table_close(child, NoLock);
	table_close(parent, NoLock);
	if (clauses == NIL)
		return NIL;
	return for_table(make_ands_implicit((Expr *) eval_const_expressions(
						 NULL, (Node *) make_ands_explicit(clauses))),
					 table);
}

/* Does a key say that a column has the very bytes of its argument? */
static bool
gives_value(const Match *match, List *fields, Node *argument)
{
	int column = (int) list_nth_oid(fields, KEY_FIELD_COLUMN);
	Node *own = (Node *) index_column(match->index, column);
	Oid type = exprType(own) == VARCHAROID ? TEXTOID : exprType(own);

	return column < match->sb->time.first && IsA(own, Var) &&
		   list_nth_oid(fields, KEY_FIELD_FLAGS) == 0 &&
		   list_nth_oid(fields, KEY_FIELD_STRATEGY) == BTEqualStrategyNumber &&
		   exprType(argument) == type &&
		   get_opfamily_member(match->index->opfamily[column], type, type,
							   BTEqualStrategyNumber) ==
			   lookup_type_cache(type, TYPECACHE_EQ_OPR)->eq_opr &&
		   (type == TEXTOID ? get_collation_isdeterministic(
								  match->index->indexcollations[column])
							: type == UUIDOID || type == INT2OID ||
								  OidIsValid(time_range_type(type)));
}

static Node *
put_for_columns(Node *node, void *value)
{
	if (node == NULL)
		return NULL;
	return IsA(node, Var)
			   ? copyObjectImpl(value)
			   : expression_tree_mutator(node, put_for_columns, value);
}

/*
 * The clauses that are about one group column, with the value that is asked for
 */
static List *
guard_of(const Match *match, List *constraint)
{
	List *guard = NIL;
	ListCell *fields;
	ListCell *argument;
	ListCell *cell;

	forboth(fields, match->keys, argument,
			match->expressions[EXPRESSIONS_ARGUMENTS])
	{
		List *column = list_make1(
			index_column(match->index,
						 (int) list_nth_oid(lfirst(fields), KEY_FIELD_COLUMN)));

		foreach(cell, gives_value(match, lfirst(fields), lfirst(argument))
						  ? constraint
						  : NIL)
			if (list_difference(pull_var_clause(lfirst(cell), 0), column) ==
				NIL)
				guard = lappend(
					guard, put_for_columns(lfirst(cell), lfirst(argument)));
	}
	return guard;
}

/* Gives the match what the node needs to prune its parts at run time. */
void
describe_part_bounds(Match *match)
{
	List **guards = &match->expressions[EXPRESSIONS_GUARDS];
	bool is_known = true;
	ListCell *cell;

	foreach(cell, match->expressions[EXPRESSIONS_ARGUMENTS])
		is_known &= lfirst(cell) == NULL || IsA(lfirst(cell), Const);
	foreach(cell,
			is_known || list_length(match->parts) == 1 ? NIL : match->parts)
	{
		List *constraint =
			constraint_of(match, lfirst_node(IndexOptInfo, cell)->rel);
		PeriodBox box = box_of_constraint(match, constraint);
		bytea *bytes = palloc(VARHDRSZ + sizeof(box));

		SET_VARSIZE(bytes, VARHDRSZ + sizeof(box));
		memcpy(VARDATA(bytes), &box, sizeof(box));
		match->boxes = lappend(match->boxes,
							   makeConst(BYTEAOID, -1, InvalidOid, -1,
										 PointerGetDatum(bytes), false, false));
		*guards = lappend(*guards, guard_of(match, constraint));
	}
}
