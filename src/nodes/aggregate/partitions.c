/*
 * partitions.c
 *	  An sbtree index on a partitioned table, as the planner would describe it.
 *
 * The query is matched to the parent's index once.  The node then asks the
 * index of each partition that planning has not pruned, and adds up the
 * answers.
 */
#include "postgres.h"

#include "catalog/partition.h"
#include "nodes/makefuncs.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "rewrite/rewriteManip.h"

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
 * Make an IndexOptInfo for a partitioned index, with enough in it to match
 * clauses by.  It is good for as long as the index is open.
 */
IndexOptInfo *
describe_parent_index(PlannerInfo *root, RelOptInfo *table, Relation heap,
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
