/*
 * join.c
 *	  Seeing a query as one join of the table to all the rest.
 *
 * The rest is the node's outer plan.  The index is asked once for each of its
 * rows, or else once in all, and the answers are then joined to those rows.  So
 * a left join that keeps the outer rows is done the first way, and one that
 * keeps the table's the second.
 */
#include "postgres.h"

#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "rewrite/rewriteManip.h"

#include "nodes/aggregate/planning.h"

/* An expression of either side's scan, as it is written above the join */
Node *
above_join(const Match *match, Node *expression)
{
	return match->left ? compat_add_nulling(expression, match->left)
					   : expression;
}

static bool
is_joined_to(const RelOptInfo *table, Relids others)
{
	ListCell *cell;

	foreach(cell, table->joininfo)
		if (bms_overlap(lfirst_node(RestrictInfo, cell)->clause_relids, others))
			return true;
	return false;
}

/*
 * Notes the left join that the table takes part in, if any.  Any other special
 * join must be one that can be done first, and whose nulls the table ignores.
 */
static bool
find_left_join(Match *match, const RelOptInfo *table)
{
	ListCell *cell;

	foreach(cell, match->root->join_info_list)
	{
		SpecialJoinInfo *join = lfirst(cell);
		bool is_kept = bms_overlap(join->min_lefthand, table->relids);

		if (!is_kept && !bms_overlap(join->syn_righthand, table->relids))
		{
			if (join->jointype == JOIN_FULL ||
				is_joined_to(table, join->syn_righthand))
				return false;
			continue;
		}

		/* An equality that was taken apart would have to follow the join. */
		if (match->left != NULL || join->jointype != JOIN_LEFT ||
			table->has_eclass_joins || is_kept != match->asks_once ||
			!bms_equal(is_kept ? join->syn_lefthand : join->syn_righthand,
					   table->relids))
			return false;
		match->left = join;
	}
	return true;
}

/*
 * The planner has not joined tables that are linked through ours alone, such as
 * a calendar and a dimension.  Returns NULL if the rest is not like that.
 */
static RelOptInfo *
cross_join(PlannerInfo *root, Relids rest)
{
	RelOptInfo *joined = NULL;

	if (root->join_info_list != NIL)
		return NULL;
	for (int i = -1; (i = bms_next_member(rest, i)) >= 0;)
	{
		RelOptInfo *next = find_base_rel(root, i);

		if (!bms_is_empty(next->lateral_relids) ||
			is_joined_to(next, bms_difference(rest, next->relids)))
			return NULL;
		joined = joined == NULL ? next : make_join_rel(root, joined, next);
		if (joined == NULL)
			return NULL;
		set_cheapest(joined);
	}
	return joined;
}

/*
 * Is the input of the grouping the table alone, or such a join?  Fills in the
 * match's outer side and its conditions.
 */
bool
match_join(Match *match, const RelOptInfo *input)
{
	PlannerInfo *root = match->root;
	RelOptInfo *table = match->index->rel;
	Relids rest = bms_difference(input->relids, table->relids);
	RelOptInfo *outer;
	int member;

	match->conditions = match->index->indrestrictinfo;
	if (bms_is_empty(rest))
		return table->joininfo == NIL && !match->asks_once;
	if (root->placeholder_list != NIL || !find_left_join(match, table))
		return false;
	if (match->left != NULL)
		rest = compat_without_join(rest, match->left);
	if (match->left != NULL && match->asks_once &&
		!bms_equal(rest, match->left->syn_righthand))
		return false;

	outer = bms_get_singleton_member(rest, &member)
				? find_base_rel(root, member)
				: find_join_rel(root, rest);
	if (outer == NULL && (outer = cross_join(root, rest)) == NULL)
		return false;
	match->outer = outer->cheapest_total_path;
	if (match->outer == NULL || match->outer->param_info != NULL)
		return false;
	match->outer_columns =
		(List *) above_join(match, (Node *) match->outer->pathtarget->exprs);
	if (match->asks_once)
		match->outer = (Path *) create_material_path(outer, match->outer);

	match->conditions = list_concat_copy(match->conditions, table->joininfo);

	/* A WHERE on a left join's nullable side is known to that side alone. */
	if (match->left != NULL && match->asks_once)
		match->conditions =
			list_concat_unique_ptr(match->conditions, outer->joininfo);
	if (match->left == NULL)
		match->conditions = list_concat(
			match->conditions,
			compat_join_equalities(root, input->relids, rest, table));
	return true;
}
