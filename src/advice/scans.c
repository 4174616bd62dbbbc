/*
 * scans.c
 *	  Advice on an mvbt or a kbtree, for one scan of a table.
 */
#include "postgres.h"

#include "access/genam.h"
#include "optimizer/optimizer.h"
#include "optimizer/paths.h"
#include "optimizer/restrictinfo.h"
#include "optimizer/tlist.h"

#include "advice/advice.h"
#include "advice/internal.h"
#include "nodes/distinct/distinct.h"

/* The columns that must equal a value, or a column of another table */
static List *
fixed_columns(const Table *table)
{
	List *columns = NIL;
	ListCell *cell;
	ListCell *member;

	foreach(cell, table->root->eq_classes)
	{
		const EquivalenceClass *class = lfirst(cell);

		foreach(member, class->ec_sources != NIL ? class->ec_members : NIL)
		{
			Expr *side =
				strip_relabel(((EquivalenceMember *) lfirst(member))->em_expr);

			if (IsA(side, Var))
				columns = list_concat_unique(columns, columns_in(table, side));
		}
	}
	foreach(cell, table->clauses)
	{
		const RestrictInfo *condition = lfirst(cell);
		List *own = columns_in(table, condition->clause);

		if (condition->mergeopfamilies != NIL && list_length(own) == 1)
			columns = list_concat_unique(columns, own);
	}
	return columns;
}

static bool
has_condition_on(const Table *table, const IndexOptInfo *index, int ncolumns)
{
	List *named = list_concat(
		fixed_columns(table),
		columns_in(table, extract_actual_clauses(table->clauses, false)));

	for (int i = 0; i < ncolumns; i++)
		if (list_intersection(named,
							  columns_in(table, index_column(index, i))) != NIL)
			return true;
	return false;
}

static void
advise_mvbt(const Table *table)
{
	TimeColumns time;
	List *period = find_period(table, &time);
	List *keys =
		list_concat(list_difference(fixed_columns(table), period), period);
	List *described = NIL;
	List *indexes = open_indexes(table, "mvbt", &described);
	bool is_served = false;
	ListCell *relation;
	ListCell *cell;

	forboth(relation, indexes, cell, described)
	{
		IndexOptInfo *index = lfirst(cell);
		TimeColumns own = time_columns_of(lfirst(relation), true);
		int limits = limits_of(table, index, &own);
		bool has_key = has_condition_on(table, index, Min(own.first, 1));
		bool applies = index->indpred == NIL || index->predOK;

		say_of_index(
			index->indexoid,
			!applies ? PREDICATE_OBSTACLE
			: limits != 0 || has_key
				? NULL
				: "the query has no condition that it can take, on its period or its first key");
		is_served |= applies && (limits & LIMITS_START) &&
					 (limits & LIMITS_END) &&
					 (has_key || list_length(keys) == list_length(period));
		is_served |=
			applies && equal(get_tlist_exprs(index->indextlist, true), keys);
		index_close(lfirst(relation), NoLock);
	}
	if (period != NIL && !is_served &&
		imagine_index(table, "mvbt", keys, NIL) != NULL)
		propose_index(
			table, psprintf("mvbt (%s)", list_text(table, keys)),
			"An mvbt index would find the rows whose period matches, without reading the others.");
}

/* The columns that a query groups by, and then those that it may order by */
static List *
grouping_columns(const Table *table)
{
	const PlannerInfo *root = table->root;
	const Query *query = root->parse;
	List *clauses = list_concat_copy(query->groupClause, query->distinctClause);
	ListCell *cell;

	foreach(cell, query->windowClause)
		clauses = list_concat(
			list_concat(clauses,
						lfirst_node(WindowClause, cell)->partitionClause),
			lfirst_node(WindowClause, cell)->orderClause);
	if (root->join_info_list != NIL)
		return list_concat_unique(
			fixed_columns(table),
			columns_in(table,
					   extract_actual_clauses(table->rel->joininfo, false)));
	return list_concat_unique(
		fixed_columns(table),
		columns_in(table,
				   list_make2(get_sortgrouplist_exprs(
								  list_concat(clauses, query->sortClause),
								  root->processed_tlist),
							  query->hasAggs ? root->processed_tlist : NIL)));
}

static void
advise_kbtree(const Table *table)
{
	List *columns = grouping_columns(table);
	Derivation imagined = {table->root,
						   imagine_index(table, "kbtree", columns, NIL)};
	int length = imagined.index != NULL && columns != NIL
					 ? columns_to_skip_by(&imagined)
					 : 0;
	List *described = NIL;
	List *indexes = open_indexes(table, "kbtree", &described);
	ListCell *relation;
	ListCell *cell;

	forboth(relation, indexes, cell, described)
	{
		IndexOptInfo *index = lfirst(cell);
		bool applies = index->indpred == NIL || index->predOK;
		bool skips = columns_to_skip_by(&(Derivation){table->root, index}) > 0;

		say_of_index(
			index->indexoid,
			!applies ? PREDICATE_OBSTACLE
			: skips || has_condition_on(table, index, index->nkeycolumns)
				? NULL
				: "the query has no condition on its columns, and does not group by them");
		if (applies && skips)
			length = 0;
		index_close(lfirst(relation), NoLock);
	}
	if (length > 0)
		propose_index(
			table,
			psprintf("kbtree (%s)",
					 list_text(table, list_truncate(columns, length))),
			"A kbtree index would skip from group to group, which pays if a group has many rows.");
}

/* For set_rel_pathlist_hook.  An sbtree's turn may come later, in totals.c. */
void
advise_on_scan(PlannerInfo *root, RelOptInfo *rel)
{
	List *described = NIL;
	Table table;
	ListCell *cell;

	if (!is_advising() || !find_table(root, rel, &table))
		return;
	advise_mvbt(&table);
	advise_kbtree(&table);
	foreach(cell, open_indexes(&table, "sbtree", &described))
	{
		say_of_index(RelationGetRelid((Relation) lfirst(cell)),
					 "it gives only totals, and the query needs the rows");
		index_close(lfirst(cell), NoLock);
	}
}
