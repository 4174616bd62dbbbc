/*
 * periodpaths.c
 *	  More paths over an mvbt index than the planner finds by itself.
 *
 * plan_for_index has the steps: derive clauses, make the paths again with them,
 * add ordered scans, correct the row estimates, and drop needless filters.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/transam.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "optimizer/restrictinfo.h"
#include "utils/lsyscache.h"

#include "mvbt/mvbt.h"
#include "planner/catalog.h"
#include "planner/periodindex.h"
#include "planner/planner.h"

/*
 * The server lets an index have only leakproof conditions before a row policy,
 * and the operators on ranges are not marked so.  But the index calls none of
 * them.  A recheck may, and then all but -|- fail for no row and show nothing.
 */
static List *
derive_operation(const PeriodIndex *index, RestrictInfo *original)
{
	RestrictInfo plain = *original;
	const RestrictInfo *found;
	Derived *derived;

	plain.clause = plain_time_condition(original->clause);
	if ((plain.clause == original->clause &&
		 restriction_is_securely_promotable(original, index->info->rel)) ||
		(found = as_time_condition(index->root, index->info, &index->time,
								   &plain)) == NULL ||
		((OpExpr *) found->clause)->opno >= FirstNormalObjectId ||
		strcmp(get_opname(((OpExpr *) found->clause)->opno), "-|-") == 0)
		return NIL;
	derived = derive(&index->derived, original, copyObject(found->clause));
	derived->clause->leakproof = true;
	return list_make1(derived);
}

/* "time column ? test", for each test that a condition on time comes to */
static List *
derive_time_tests(const Derivation *derivation, RestrictInfo *original)
{
	const PeriodIndex *index = derivation->argument;
	List *tests = NIL;
	Spelling spelling = {0};
	ListCell *cell;

	if (!spell_time_condition(index->root, index->info, &index->time,
							  original->clause, &spelling) ||
		!OidIsValid(private_operator(index->info, index->time.first,
									 PERIOD_TEST_OPERATOR)))
		return derive_operation(index, original);
	foreach(cell, spelling.tests)
	{
		Derived *test =
			derive(derivation, original,
				   make_private_condition(index->info, index->time.first,
										  PERIOD_TEST_OPERATOR, lfirst(cell)));

		/* A test is worked out before the scan, and sees no row. */
		test->clause->leakproof = true;
		test->suffices = spelling.suffices;
		tests = lappend(tests, test);
	}
	return tests;
}

typedef struct WantedBound
{
	const PeriodIndex *index;
	bool is_end;
} WantedBound;

static bool
member_is_bound(PlannerInfo *root, RelOptInfo *rel, EquivalenceClass *class,
				EquivalenceMember *member, void *argument)
{
	const WantedBound *wanted = argument;
	bool is_end;

	return is_period_bound(wanted->index->info, &wanted->index->time,
						   member->em_expr, &is_end) &&
		   is_end == wanted->is_end;
}

/*
 * Derive from "lower(period) = other.time" too, which the planner keeps in an
 * equivalence class and not among the join clauses.
 */
static void
derive_from_equalities(PeriodIndex *index)
{
	RelOptInfo *rel = index->info->rel;

	for (int side = 0;
		 side < 2 && rel->has_eclass_joins && !index->time.is_pair; side++)
		index->derived.joins = list_concat(
			index->derived.joins,
			derive_from(&index->derived, generate_implied_equalities_for_column(
											 index->root, rel, member_is_bound,
											 &(WantedBound){index, side},
											 rel->lateral_referencers)));
}

/*
 * Offer an ordered form of each plain scan, even of one that loses unordered.
 */
static void
add_ordered_paths(const PeriodIndex *index)
{
	int32 order;
	List *pathkeys = order_pathkeys(index, &order);
	List *scans;
	ListCell *cell;

	if (pathkeys == NIL || !may_order_scan(&index->derived))
		return;
	scans = plain_index_paths(&index->derived);
	foreach(cell, scans)
		add_path(
			index->info->rel,
			&order_path(&index->derived, lfirst(cell), pathkeys, order)->path);
}

static void
plan_for_index(PlannerInfo *root, IndexOptInfo *info, AddIndexPaths add_more)
{
	Relation relation = index_open(info->indexoid, NoLock);
	PeriodIndex index = {root,
						 info,
						 time_columns_of(relation, true),
						 {root, info, derive_time_tests, &index, &index.time}};

	index_close(relation, NoLock);
	derive_clauses(&index.derived);
	derive_from_equalities(&index);
	replace_index_paths(&index.derived);
	add_ordered_paths(&index);
	correct_rows(&index);
	add_more(&index.derived);
	drop_needless_filters(&index.derived);
}

/*
 * For set_rel_pathlist_hook: plan each of the table's mvbt indexes, and call
 * add_more for it.  For a partitioned or inherited table, whose children have
 * been planned, correct its rows.
 */
void
add_mvbt_paths(PlannerInfo *root, RelOptInfo *rel, RangeTblEntry *rte,
			   AddIndexPaths add_more)
{
	ListCell *cell;

	if (rte->rtekind == RTE_RELATION && rte->inh && rte->tablesample == NULL &&
		!IS_DUMMY_REL(rel))
		correct_parent_rows(root, rel);
	foreach(cell, rel->indexlist)
		if (is_mvbt_index(lfirst(cell)) && may_scan_index(lfirst(cell), rte))
			plan_for_index(root, lfirst(cell), add_more);
}
