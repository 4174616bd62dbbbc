/*
 * rewrite.h
 *	  Rewriting a query to read tables as they were at a time.
 */
#ifndef MVBT_VERSIONING_REWRITE_H
#define MVBT_VERSIONING_REWRITE_H

#include "versioning/catalog/catalog.h"

/* past.c: making a query read a table as it was at a time */

extern Expr *time_constant(TimestampTz time);
extern Expr *period_column(Oid history, int varno, const char *name);
extern Expr *compare_times(Expr *column, int16 strategy, Expr *time);
extern List *alive_at(Oid history, int varno, Expr *time);
extern bool scans_table(const RangeTblEntry *entry);
extern void read_table_at(Query *query, int varno, Expr *time);
extern Query *select_from(Relation relation, Oid role);

/* parents.c: reading the parents of a row as they were in its time */

extern bool policies_read_parents(Query *query, int varno);
extern void read_parents_at(Query *query, int varno, Expr *time);

#endif
