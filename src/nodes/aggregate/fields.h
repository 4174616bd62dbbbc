/*
 * fields.h
 *	  What the planner hands to the executor in an SbtreeAggregate node.
 *
 * A plan must be fit to copy, so all is in plain lists.  These enums name the
 * places in them.
 */
#ifndef MVBT_NODES_AGGREGATE_FIELDS_H
#define MVBT_NODES_AGGREGATE_FIELDS_H

#include "access/skey.h"
#include "nodes/pg_list.h"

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
	SETTING_INDEX,		   /* that the query was matched to */
	SETTING_OUTER_COLUMNS, /* how many the scan tuple has */
	SETTING_KEEPS_OUTER,   /* a left join */
	SETTING_IS_GROUPED,	   /* the query has a GROUP BY */
	SETTING_IS_LOSSY,	   /* the keys on time may let too many rows pass */
	SETTING_BY_GROUP	   /* some expression uses a group column */
} AggregateSetting;

/* The fields of a scan key, but for its argument */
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

/* Make a scan key of a list of KeyField and its argument. */
static inline void
key_from_fields(ScanKey key, List *fields, Datum argument, bool is_null)
{
	*key = (ScanKeyData){
		.sk_flags = (int) list_nth_oid(fields, KEY_FIELD_FLAGS) |
					(is_null ? SK_ISNULL : 0),
		.sk_attno = (AttrNumber) (list_nth_oid(fields, KEY_FIELD_COLUMN) + 1),
		.sk_strategy = list_nth_oid(fields, KEY_FIELD_STRATEGY),
		.sk_subtype = list_nth_oid(fields, KEY_FIELD_TYPE),
		.sk_argument = argument};
}

#endif /* MVBT_NODES_AGGREGATE_FIELDS_H */
