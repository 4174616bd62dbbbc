/*
 * rewrite.h
 *	  Rewriting a query to read tables as they were at a time.
 *
 * Time travel does that to the tables of a statement (travel/), and a history's
 * row policy to the parent tables that the table's policies read (rights/).  A
 * "parent" is a table that a policy reaches along a foreign key.
 *
 *	past.c			putting a subquery on the history in a table's place
 *	expressions.c	building the conditions on a history
 *	parents.c		which tables of a policy are parents
 *	comparisons.c	which columns a policy compares with which
 *	reach.c			which tables a function or materialized view may read
 *	sublinks.c		turning IN into EXISTS
 */
#ifndef MVBT_VERSIONING_REWRITE_H
#define MVBT_VERSIONING_REWRITE_H

#include "versioning/catalog/catalog.h"

/* past.c */

extern bool scans_table(const RangeTblEntry *entry);
extern void read_table_at(Query *query, int varno, Expr *time);
extern bool policies_read_parents(Query *query, int varno);
extern void read_parents_at(Query *query, int varno, Expr *time);

/* expressions.c */

extern Expr *time_constant(TimestampTz time);
extern Expr *period_column(Oid history, int varno, const char *name);
extern Expr *compare_times(Expr *column, int16 strategy, Expr *time);
extern List *alive_at(Oid history, int varno, Expr *time);
extern Query *select_from(Relation relation, Oid role);

#endif
