/*
 * joinorder.c
 *	  The join order when a history is read at times from other tables.
 *
 * A time that a history does not cover is an error, unless the query's own
 * conditions remove its row.  That must not depend on the plan.  So the tables
 * that give the time of such a correlated read are first joined to all that
 * they can be joined to without that history, and the result counts as one
 * table from then on.  Reads are taken in the query's order: an earlier one can
 * remove rows for a later one, but not the other way round.
 */
#include "postgres.h"

#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "optimizer/placeholder.h"

#include "versioning/read/internal.h"

typedef struct CorrelatedRead
{
	Relids history; /* or the lateral subquery or function that reads it */
	Relids time;	/* the tables that give the time */
} CorrelatedRead;

static Relids
relids_of(List *rels)
{
	Relids relids = NULL;
	ListCell *cell;

	foreach(cell, rels)
		relids = bms_add_members(relids, lfirst_node(RelOptInfo, cell)->relids);
	return relids;
}

static List *
add_read(List *reads, Relids history, Relids time)
{
	CorrelatedRead *read = palloc(sizeof(CorrelatedRead));

	*read = (CorrelatedRead){history, time};
	return lappend(reads, read);
}

/* The correlated reads of histories in "rel" whose times come from "others". */
static List *
direct_reads(PlannerInfo *root, const RelOptInfo *rel, List *others)
{
	List *reads = NIL;
	ListCell *cell;

	foreach(cell, rel->joininfo)
	{
		Expr *qual = lfirst_node(RestrictInfo, cell)->clause;
		Relids time;

		if (!is_coverage_qual(qual) ||
			!bms_is_subset(qual_history_relids(qual), rel->relids))
			continue;
		time = bms_intersect(qual_time_relids(root, qual),
							 bms_difference(relids_of(others), rel->relids));
		if (!bms_is_empty(time))
			reads = add_read(reads, qual_history_relids(qual), time);
	}
	return reads;
}

/* The same for lateral subqueries and functions, which check for themselves. */
static List *
lateral_reads(PlannerInfo *root, const RelOptInfo *rel, List *others)
{
	Relids time;

	if (!has_lateral_correlated_read(root, rel))
		return NIL;
	time = bms_intersect(bms_intersect(rel->lateral_relids, root->all_baserels),
						 relids_of(others));
	return bms_is_empty(time) ? NIL : add_read(NIL, rel->relids, time);
}

static List *
correlated_reads_of(PlannerInfo *root, const RelOptInfo *rel, List *others)
{
	return list_concat(direct_reads(root, rel, others),
					   lateral_reads(root, rel, others));
}

/*
 * Adds the checks to a join that has all its paths, and then does for it what
 * standard_join_search() does.
 */
static void
finish_join(PlannerInfo *root, RelOptInfo *rel)
{
	rel->pathlist = checked_paths(root, rel->pathlist);
	rel->partial_pathlist = checked_paths(root, rel->partial_pathlist);
	generate_partitionwise_join_paths(root, rel);
	if (!bms_is_subset(root->all_baserels, rel->relids))
		generate_useful_gather_paths(root, rel, false);
	drop_dependent_paths(root, rel);
	if (rel->pathlist == NIL)
		refuse_uncheckable_query();
	set_cheapest(rel);
}

/* Does a condition or a lateral reference tie the two, and no third table? */
static bool
are_linked(PlannerInfo *root, RelOptInfo *left, RelOptInfo *right)
{
	Relids both = bms_union(left->relids, right->relids);
	ListCell *cell;

	foreach(cell, left->joininfo)
	{
		Relids needed =
			bms_intersect(lfirst_node(RestrictInfo, cell)->required_relids,
						  root->all_baserels);

		if (bms_overlap(needed, right->relids) && bms_is_subset(needed, both))
			return true;
	}
	foreach(cell, root->join_info_list)
	{
		SpecialJoinInfo *join = lfirst(cell);

		/* The side of an outer join or semijoin must be put together. */
		if (bms_overlap(join->min_righthand, left->relids) &&
			bms_overlap(join->min_righthand, right->relids) &&
			!bms_is_subset(join->min_righthand, left->relids))
			return true;
	}
	return bms_overlap(left->direct_lateral_relids, right->relids) ||
		   bms_overlap(right->direct_lateral_relids, left->relids) ||
		   (left->has_eclass_joins && right->has_eclass_joins &&
			have_relevant_eclass_joinclause(root, left, right));
}

/*
 * Adds a relation to a list of groups, of which no two can be joined, and
 * keeps it so.  Two are joined if that is legal, and they are linked or both
 * have tables of "wanted".
 */
static List *
add_to_groups(PlannerInfo *root, List *groups, RelOptInfo *rel, Relids wanted)
{
	ListCell *cell;

	foreach(cell, groups)
	{
		RelOptInfo *group = lfirst(cell);
		RelOptInfo *joined;

		if (!(bms_overlap(group->relids, wanted) &&
			  bms_overlap(rel->relids, wanted)) &&
			!are_linked(root, group, rel))
			continue;
		joined = make_join_rel(root, group, rel);
		if (joined == NULL)
			continue;
		finish_join(root, joined);
		return add_to_groups(root, list_delete_cell(groups, cell), joined,
							 wanted);
	}
	return lappend(groups, rel);
}

/* Joins what can be joined, in the first legal order that it finds. */
static List *
join_greedily(PlannerInfo *root, List *rels, Relids wanted)
{
	List *linked = NIL;
	List *groups = NIL;
	ListCell *cell;

	foreach(cell, rels)
		linked = add_to_groups(root, linked, lfirst(cell), NULL);
	foreach(cell, linked)
		groups = add_to_groups(root, groups, lfirst(cell), wanted);
	return groups;
}

/* The same as a trial, whose joins the planner forgets, as it does for GEQO. */
static List *
find_groups(PlannerInfo *root, List *rels, Relids wanted)
{
	int known = list_length(root->join_rel_list);
	struct HTAB *index = root->join_rel_hash;
	List *groups;

	root->join_rel_hash = NULL;
	groups = join_greedily(root, rels, wanted);
	root->join_rel_list = list_truncate(root->join_rel_list, known);
	root->join_rel_hash = index;
	return groups;
}

/* The server's own search, with finish_join() after each level. */
static List *
join_by_levels(PlannerInfo *root, List *rels)
{
	int count = list_length(rels);
	List **levels = palloc0(sizeof(List *) * (count + 1));
	ListCell *cell;

	Assert(root->join_rel_level == NULL);
	levels[1] = rels;
	root->join_rel_level = levels;
	for (int level = 2; level <= count; level++)
	{
		join_search_one_level(root, level);
		foreach(cell, levels[level])
			finish_join(root, lfirst(cell));
	}
	root->join_rel_level = NULL;
	return levels[count];
}

/*
 * Returns whether a join of these relations has a correlated read.  If so,
 * takes from them the paths and conditions that would get around its check.
 */
static bool
prepare_for_checks(PlannerInfo *root, List *rels)
{
	bool has_correlated_read = false;
	ListCell *cell;

	foreach(cell, rels)
		if (correlated_reads_of(root, lfirst(cell), rels) != NIL)
		{
			/* Joins of single partitions would get no check. */
			lfirst_node(RelOptInfo, cell)->consider_partitionwise_join = false;
			has_correlated_read = true;
		}
	if (!has_correlated_read)
		return false;

	foreach(cell, rels)
	{
		drop_dependent_paths(root, lfirst(cell));
		set_cheapest(lfirst(cell));
	}
	for (int i = 1; i < root->simple_rel_array_size; i++)
		if (root->simple_rel_array[i] != NULL)
			foreach(cell, root->simple_rel_array[i]->ppilist)
			{
				ParamPathInfo *scan = lfirst(cell);

				scan->ppi_clauses = without_coverage_quals(scan->ppi_clauses);
			}
	return true;
}

/* The join of all the relations, in the best order. */
static RelOptInfo *
join_all(PlannerInfo *root, List *rels, join_search_hook_type usual_search)
{
	int count = list_length(rels);
	bool is_large = enable_geqo && count >= geqo_threshold;
	List *joined;

	if (count == 1)
		return linitial(rels);
	root->initial_rels = rels;
	if (!prepare_for_checks(root, rels))
		return usual_search(root, count, rels);
	joined = is_large ? join_greedily(root, rels, root->all_baserels)
					  : join_by_levels(root, rels);
	if (list_length(joined) != 1)
		refuse_uncheckable_query();
	return linitial(joined);
}

/* The list with one join in the place of the relations within "relids". */
static List *
join_part(PlannerInfo *root, List *rels, Relids relids,
		  join_search_hook_type usual_search)
{
	List *members = NIL;
	List *others = NIL;
	ListCell *cell;

	foreach(cell, rels)
		if (bms_is_subset(lfirst_node(RelOptInfo, cell)->relids, relids))
			members = lappend(members, lfirst(cell));
		else
			others = lappend(others, lfirst(cell));
	return lcons(join_all(root, members, usual_search), others);
}

/*
 * The relations that need none of the histories in "waiting".
 *
 * A lateral subquery on both a history and another table could be joined to
 * that table first, whose rows would then be fetched by the history's.  The
 * planner makes such a join only along a direct reference, so those go.
 */
static List *
ready_relations(List *rels, Relids waiting)
{
	List *ready = NIL;
	Relids late = NULL;
	ListCell *cell;

	foreach(cell, rels)
	{
		RelOptInfo *rel = lfirst(cell);

		if (bms_overlap(rel->relids, waiting) ||
			bms_overlap(rel->lateral_relids, waiting))
			late = bms_add_members(late, rel->relids);
		else
			ready = lappend(ready, rel);
	}
	foreach(cell, rels)
	{
		RelOptInfo *rel = lfirst(cell);

		if (bms_overlap(rel->lateral_relids, waiting))
			rel->direct_lateral_relids =
				bms_intersect(rel->direct_lateral_relids, late);
	}
	return ready;
}

/*
 * A later step of planning may do a join itself, from one table's joininfo, as
 * SbtreeAggregate does, and must not lose the check.  If that table is the
 * history, it finds the check as its last condition.  Any other table gets a
 * placeholder, which it can't evaluate, so that the step declines.
 */
static void
replace_coverage_quals(PlannerInfo *root, RelOptInfo *table)
{
	ListCell *cell;

	foreach(cell, table->joininfo)
	{
		RestrictInfo *qual = lfirst(cell);
		RestrictInfo *check;

		if (!is_coverage_qual(qual->clause))
			continue;
		check = makeNode(RestrictInfo);
		*check = *qual;
		if (bms_equal(qual_history_relids(qual->clause), table->relids))
			check->clause = coverage_check(qual->clause);
		else
			check->clause = (Expr *) make_placeholder_expr(
				root, qual->clause, qual->required_relids);
		check->clause_relids = qual_time_relids(root, qual->clause);
		check->security_level = root->qual_security_level + 1;
		lfirst(cell) = check;
	}
}

/*
 * Returns the join of all of "rels", for join_search_hook.  Each part of the
 * search that has no correlated read, as in most queries the whole, is left to
 * "usual_search".  Fails if no join order allows the checks.
 */
RelOptInfo *
search_joins(PlannerInfo *root, List *rels, join_search_hook_type usual_search)
{
	List *reads = NIL;
	Relids done = NULL;
	RelOptInfo *joined;
	ListCell *cell;

	foreach(cell, rels)
		reads =
			list_concat(reads, correlated_reads_of(root, lfirst(cell), rels));
	foreach(cell, reads)
	{
		const CorrelatedRead *read = lfirst(cell);
		Relids waiting = NULL;
		List *groups;
		ListCell *other;

		for_each_from(other, reads, foreach_current_index(cell))
			waiting = bms_add_members(
				waiting, ((CorrelatedRead *) lfirst(other))->history);
		groups = find_groups(root, ready_relations(rels, waiting), read->time);

		/* Join earlier reads too, so that no two wait on each other. */
		foreach(other, groups)
		{
			Relids group = lfirst_node(RelOptInfo, other)->relids;

			if (bms_overlap(group, read->time) || bms_overlap(group, done))
				rels = join_part(root, rels, group, usual_search);
		}
		done = bms_add_members(done, read->history);
	}
	joined = join_all(root, rels, usual_search);
	if (bms_is_subset(root->all_baserels, joined->relids))
		for (int i = -1; (i = bms_next_member(root->all_baserels, i)) >= 0;)
			replace_coverage_quals(root, find_base_rel(root, i));
	return joined;
}
