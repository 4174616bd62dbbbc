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
	EXPRESSIONS_GUARDS,	   /* one for each part: may it have the group? */
	EXPRESSIONS_TIME,	   /* the conditions on time, as written */
	EXPRESSIONS_FIRST,	   /* those that name no column of the table */
	EXPRESSIONS_QUALS,	   /* those that an answer meets or not */
	EXPRESSIONS_RECHECK,   /* those on time and the last, in a safe order */
	EXPRESSIONS_JOIN,  /* those on the outer row, if the index is asked once */
	EXPRESSIONS_OUTER, /* on a left join's result, by the outer row alone */
	EXPRESSIONS_AFTER, /* any others on that result */
	EXPRESSIONS_GROUPING,
	EXPRESSIONS_FILTERS, /* one for each piece; NULL if it has none */
	EXPRESSIONS_FACTORS, /* one for each term */
	NEXPRESSION_LISTS
} AggregateExpressions;

/* The lists in its custom_private */
typedef enum AggregatePrivate
{
	PRIVATE_SETTINGS,	/* AggregateSetting */
	PRIVATE_KEYS,		/* a list of KeyField for each */
	PRIVATE_GROUPING,	/* SortGroupClause */
	PRIVATE_AGGREGATES, /* a list of a Statistic and the values' type for each
						 */
	PRIVATE_PIECES,		/* for each, the numbers of a Piece in their order
						 */
	PRIVATE_PARTS,		/* the indexes to ask: that one, or its partitions */
	PRIVATE_BOXES,		/* NIL, or a PeriodBox that holds each part's rows */
	PRIVATE_SETS		/* NIL, or the lists of SetsField */
} AggregatePrivate;

typedef enum SetsField
{
	SETS_KEYS,		  /* for each set, a bit for each key that it has */
	SETS_DEFINITIONS, /* the keys' expressions, over the scan tuple */
	SETS_CALLS		  /* for each call of GROUPING, the places of its keys */
} SetsField;

typedef enum AggregateSetting
{
	SETTING_INDEX,		   /* that the query was matched to */
	SETTING_OUTER_COLUMNS, /* how many the scan tuple has */
	SETTING_INPUTS,		   /* and how many before its aggregates */
	SETTING_IS_LEFT_JOIN,
	SETTING_ASKS_ONCE,	/* and not for each outer row */
	SETTING_IS_GROUPED, /* the query has a GROUP BY */
	SETTING_IS_LOSSY,	/* the keys on time may let too many rows pass */
	SETTING_BY_GROUP,	/* some expression uses a group column */
	SETTING_BY_BOUND,	/* or a bound: a ByBound */
	SETTING_NEVER_NULL, /* a bit for each value whose nulls totals can't take */
	NSETTINGS
} AggregateSetting;

/* The fields of a scan key, but for its argument */
typedef enum KeyField
{
	KEY_FIELD_COLUMN, /* counted from 0 */
	KEY_FIELD_FLAGS,
	KEY_FIELD_STRATEGY,
	KEY_FIELD_TYPE
} KeyField;

/* What a piece counts, if not one of the index's values */
#define COUNT_JOINED_ROWS (-1)
#define COUNT_MATCHES (-2) /* not an outer row that has none */

/* The column of a term that is just its factor, once for each row */
#define TERM_OF_ROWS (-1)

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
