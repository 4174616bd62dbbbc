/*
 * totals.c
 *	  Advice on an sbtree, for a query's aggregates.
 *
 * We begin with an index on the period alone, and add what the plan node misses
 * until it is content, or nothing more would help.
 */
#include "postgres.h"

#include "access/genam.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "utils/lsyscache.h"
#include "utils/selfuncs.h"

#include "advice/advice.h"
#include "advice/internal.h"
#include "nodes/aggregate/aggregate.h"

/* With fewer rows in a group, totals are no quicker than rows. */
#define MIN_GROUP_ROWS 100

typedef struct Design
{
	const Table *table;
	const GroupingStage *stage;
	TimeColumns time;
	List *period;
	List *groups;
	List *expressions; /* values that are not plain columns */
	List *values;
	Node *obstacle;
} Design;

static void
find_obstacle(Design *design)
{
	List *values = list_concat_copy(design->expressions, design->values);
	IndexOptInfo *index =
		imagine_index(design->table, "sbtree",
					  list_concat_copy(design->groups, design->period), values);
	SbIndex sb = {.time = design->time, .nvalues = list_length(values)};

	design->obstacle = (Node *) design->table->root->parse;
	if (index == NULL)
		return;
	sb.time.first = list_length(design->groups);
	sb.first_value = index->nkeycolumns;
	for (int i = 0; i < sb.nvalues; i++)
		sb.value_types[i] = getBaseType(exprType(list_nth(values, i)));
	design->obstacle = sbtree_obstacle(design->stage, index, &sb);
}

static void
add_groups(Design *design, const void *expression)
{
	design->groups = list_union(
		design->groups,
		list_difference(columns_in(design->table, expression), design->period));
}

/* Adopts a trial if it gets past the obstacle. */
static bool
helps(Design *design, Design trial)
{
	find_obstacle(&trial);
	if (equal(trial.obstacle, design->obstacle))
		return false;
	*design = trial;
	return true;
}

/*
 * An aggregate's numbers may be values, or else all of its argument may be one.
 */
static bool
make_room_for_aggregate(Design *design, const Aggref *aggregate)
{
	Node *argument =
		aggregate->args != NIL
			? (Node *) linitial_node(TargetEntry, aggregate->args)->expr
			: NULL;
	List *columns = columns_in(design->table, argument);
	Design by_columns = *design;
	Design as_a_whole;
	ListCell *cell;

	add_groups(&by_columns, aggregate->aggfilter);
	as_a_whole = by_columns;
	if (helps(design, by_columns))
		return true;
	foreach(cell, columns)
		if (value_type_supported(getBaseType(exprType(lfirst(cell)))))
			by_columns.values =
				list_union(by_columns.values, list_make1(lfirst(cell)));
		else
			add_groups(&by_columns, lfirst(cell));
	if (helps(design, by_columns))
		return true;
	if (argument == NULL || text_of(design->table, argument) == NULL ||
		contain_mutable_functions(argument) ||
		!value_type_supported(getBaseType(exprType(argument))))
		return false;
	as_a_whole.expressions =
		list_union(as_a_whole.expressions,
				   list_make1(spell_columns_as(argument, columns)));
	return helps(design, as_a_whole);
}

static bool
make_room(Design *design)
{
	Design trial = *design;

	if (IsA(design->obstacle, Query))
		return false;
	if (IsA(design->obstacle, Aggref))
		return make_room_for_aggregate(design, (Aggref *) design->obstacle);
	add_groups(&trial, design->obstacle);
	return helps(design, trial);
}

static const char *
describe_obstacle(const Table *table, const Node *obstacle)
{
	const char *text;

	if (IsA(obstacle, Query))
		return "the query's joins or results need the table's rows";
	text = text_of(table, obstacle);
	if (text != NULL)
		return psprintf("%s does not follow from its groups and totals", text);
	return psprintf("%s on %s does not follow from its groups and totals",
					IsA(obstacle, Aggref) ? "an aggregate" : "an expression",
					list_text(table, columns_in(table, obstacle)));
}

static double
count_groups(const Design *design)
{
	RelOptInfo *rel = design->table->rel;
	double rows = rel->rows;
	double groups;

	rel->rows = Max(rel->tuples, 1);
	groups = estimate_num_groups(design->table->root, design->groups, rel->rows,
								 NULL, NULL);
	rel->rows = rows;
	return groups;
}

static void
propose_design(const Design *design)
{
	const Table *table = design->table;
	StringInfoData text;
	ListCell *cell;

	initStringInfo(&text);
	appendStringInfo(
		&text, "sbtree (%s",
		list_text(table, list_concat_copy(design->groups, design->period)));
	foreach(cell, design->expressions)
		appendStringInfo(&text, ", (%s) mvbt.value_ops",
						 text_of(table, lfirst(cell)));
	appendStringInfoChar(&text, ')');
	if (design->values != NIL)
		appendStringInfo(&text, " INCLUDE (%s)",
						 list_text(table, design->values));
	propose_index(
		table, text.data,
		"An sbtree index would give the aggregates from its totals, without reading the rows.");
}

static void
advise_sbtree(const Table *table, const GroupingStage *stage)
{
	Design design = {table, stage};
	List *described = NIL;
	List *indexes = open_indexes(table, "sbtree", &described);
	bool is_served = false;
	ListCell *relation;
	ListCell *cell;

	forboth(relation, indexes, cell, described)
	{
		IndexOptInfo *index = lfirst(cell);
		Node *obstacle =
			sbtree_obstacle(stage, index, sbtree_open(lfirst(relation)));
		const char *reason =
			index->indpred != NIL && !index->predOK ? PREDICATE_OBSTACLE
			: obstacle != NULL ? describe_obstacle(table, obstacle)
							   : NULL;

		say_of_index(index->indexoid, reason);
		is_served |= reason == NULL;
		index_close(lfirst(relation), NoLock);
	}
	design.period = find_period(table, &design.time);
	if (is_served || design.period == NIL || design.time.is_mapped)
		return;

	find_obstacle(&design);
	while (design.obstacle != NULL && make_room(&design))
		continue;
	if (design.obstacle != NULL)
		say_of_table(table,
					 psprintf("No sbtree index would serve the query: %s.",
							  describe_obstacle(table, design.obstacle)));
	else if (count_groups(&design) >
			 Max(table->rel->tuples / MIN_GROUP_ROWS, MIN_GROUP_ROWS * 10))
		say_of_table(
			table,
			psprintf(
				"No sbtree index would pay: it would need a group for each value of %s.",
				list_text(table, design.groups)));
	else
		propose_design(&design);
}

/* For create_upper_paths_hook. */
void
advise_on_totals(PlannerInfo *root, UpperRelationKind kind, RelOptInfo *input,
				 RelOptInfo *output, void *extra)
{
	GroupingStage stage;
	Table table;

	if (!is_advising() ||
		!find_grouping_stage(root, kind, input, output, extra, &stage))
		return;
	for (int i = -1; (i = bms_next_member(root->all_baserels, i)) >= 0;)
		if (find_table(root, find_base_rel(root, i), &table))
			advise_sbtree(&table, &stage);
}
