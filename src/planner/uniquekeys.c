/*
 * uniquekeys.c
 *	  Letting the planner rely on a unique kbtree, as when it drops a join.
 *
 * It proves a key unique by the B-tree families of a query's equalities, and a
 * kbtree has families of its own.  So for each unique kbtree we show it one
 * more, hypothetical index, which has the B-tree's families and cannot be
 * scanned.
 */
#include "postgres.h"

#include "optimizer/plancat.h"
#include "utils/lsyscache.h"

#include "core/am/am.h"
#include "core/compat.h"
#include "planner/planner.h"

/* The planner costs a path before it finds that there is no way to run it. */
static void
cost_nothing(PlannerInfo *root, IndexPath *path, double loops, Cost *startup,
			 Cost *total, Selectivity *selectivity, double *correlation,
			 double *pages)
{
	*startup = *total = *correlation = *pages = 0;
	*selectivity = 1;
}

/* The first B-tree family that has a column's equality, or else its own */
static Oid
btree_family_of(const IndexOptInfo *index, int column)
{
	Oid type = index->opcintype[column];
	List *families = get_mergejoin_opfamilies(get_opfamily_member(
		index->opfamily[column], type, type, BTEqualStrategyNumber));

	return families != NIL ? linitial_oid(families) : index->opfamily[column];
}

static IndexOptInfo *
describe_as_btree(const IndexOptInfo *index)
{
	IndexOptInfo *copy = palloc(sizeof(IndexOptInfo));

	*copy = *index;
	copy->hypothetical = true;
	copy->amhasgettuple = copy->amhasgetbitmap = copy->amcanparallel = false;
	copy->amcostestimate = cost_nothing;
	copy->sortopfamily = NULL;
	copy->opfamily = palloc(index->nkeycolumns * sizeof(Oid));
	for (int i = 0; i < index->nkeycolumns; i++)
		copy->opfamily[i] = btree_family_of(index, i);
	return copy;
}

/*
 * For get_relation_info_hook: add those indexes to the table's list, from
 * PostgreSQL 18 on.  Of our access methods, only kbtree has unique indexes.
 */
void
show_unique_kbtrees(RelOptInfo *rel)
{
	int count;

	if (!COMPAT_ANY_UNIQUE_INDEX_SERVES)
		return;
	count = list_length(rel->indexlist);
	for (int i = 0; i < count; i++)
	{
		const IndexOptInfo *index = list_nth(rel->indexlist, i);

		if (index->unique && index->indpred == NIL &&
			tree_kind_of_method(index->relam))
			rel->indexlist = lappend(rel->indexlist, describe_as_btree(index));
	}
}
