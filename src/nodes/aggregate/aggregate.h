/*
 * aggregate.h
 *	  Plain SQL aggregates, answered by an sbtree index.
 *
 * One plan node takes the place of the scan and the Agg above it.  It may have
 * an outer plan, and then takes the place of a join too: it asks the index once
 * for each outer row.  All its expressions are evaluated over one tuple: the
 * outer row's columns, the index's key columns, and the aggregates.
 */
#ifndef MVBT_NODES_AGGREGATE_H
#define MVBT_NODES_AGGREGATE_H

#include "nodes/extensible.h"
#include "nodes/pathnodes.h"

#include "sbtree/sbtree.h"

/* The lists in the node's custom_exprs */
typedef enum AggregateExpressions
{
	EXPRESSIONS_ARGUMENTS, /* one for each key */
	EXPRESSIONS_TIME,	   /* the conditions on time, as written */
	EXPRESSIONS_FIRST,	   /* those that name no column of the table */
	EXPRESSIONS_QUALS, /* the other conditions, which a group meets or not */
	EXPRESSIONS_GROUPING,
	EXPRESSIONS_FILTERS, /* one for each aggregate; NULL if it has none */
	NEXPRESSION_LISTS
} AggregateExpressions;

/* The lists in its custom_private */
typedef enum AggregatePrivate
{
	PRIVATE_SETTINGS,	/* AggregateSetting */
	PRIVATE_KEYS,		/* a list of KeyField for each */
	PRIVATE_GROUPING,	/* SortGroupClause */
	PRIVATE_AGGREGATES, /* a list of a Statistic and a column for each */
	PRIVATE_PARTS		/* the indexes to ask: that one, or its partitions */
} AggregatePrivate;

typedef enum AggregateSetting
{
	SETTING_INDEX, /* that the query was matched to */
	SETTING_OUTER_COLUMNS,
	SETTING_KEEPS_OUTER, /* a left join */
	SETTING_IS_GROUPED,
	SETTING_IS_LOSSY,
	SETTING_BY_GROUP /* some expression uses a group column */
} AggregateSetting;

typedef enum KeyField
{
	KEY_FIELD_COLUMN, /* counted from 0 */
	KEY_FIELD_FLAGS,
	KEY_FIELD_STRATEGY,
	KEY_FIELD_TYPE
} KeyField;

/* What an aggregate counts, if not the values of an INCLUDE column */
#define COUNT_JOINED_ROWS (-1)
#define COUNT_MATCHES (-2) /* not an outer row that has none */

/* A query, as it is matched to an index */
typedef struct Match
{
	PlannerInfo *root;
	IndexOptInfo *index;
	const SbIndex *sb;
	List *parts;		   /* IndexOptInfo of the indexes to ask */
	RelOptInfo *outer;	   /* NULL without a join */
	SpecialJoinInfo *left; /* set for a left join */
	List *columns;		   /* the index's, as written above the join */
	List *conditions;	   /* RestrictInfo */
	List *leading_keys;	   /* those that are keys on the first group column */
	List *time_conditions; /* those that are on time */
	bool is_lossy;		   /* the keys on time may let too many rows pass */
	bool by_group;
	bool wants_extremes;

	List *expressions[NEXPRESSION_LISTS];
	List *keys;
	List *aggrefs;
	List *aggregates;
} Match;

/* aggregate.c */
extern bool enable_sbtree;
extern void add_aggregate_paths(PlannerInfo *root, UpperRelationKind kind,
								RelOptInfo *input, RelOptInfo *output,
								void *extra);

/* aggregateclause.c */
extern bool match_conditions(Match *match);
extern void key_from_fields(ScanKey key, List *fields, Datum argument,
							bool is_null);

/* aggregatematch.c */
extern Node *above_join(const Match *match, Node *expression);
extern bool is_computable(Match *match, Node *expression, bool after_join);
extern bool match_results(Match *match, List *grouping, List *results);

/* aggregateparts.c */
extern IndexOptInfo *describe_parent_index(PlannerInfo *root, RelOptInfo *table,
										   Relation heap, Relation index);
extern bool find_parts(RelOptInfo *table, Oid parent, List **parts);

/* aggregatecost.c */
extern bool cost_aggregate(const Match *match, RelOptInfo *input, List *having,
						   Path *path);

/* aggregatenode.c */
extern const CustomScanMethods aggregate_scan_methods;

#endif /* MVBT_NODES_AGGREGATE_H */
