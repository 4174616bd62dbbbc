/*
 * travel.h
 *	  Time travel: unchanged queries on the past.
 */
#ifndef MVBT_VERSIONING_TRAVEL_H
#define MVBT_VERSIONING_TRAVEL_H

#include "executor/execdesc.h"

#include "versioning/catalog/catalog.h"

/* travel.c, travel_plan.c, travel_guard.c: time travel */

extern void travel_init(void);
extern void travel_plan_init(void);
extern void travel_guard_init(void);
extern bool sees_past(TimestampTz *time);
extern bool is_travelling(void);
extern bool keep_functions_in_present(Node *policy);
extern void note_versioned_plan(bool of_past);
extern void refuse_while_travelling(const char *action);

/* stale.c: refusing a plan that was made for another time */

extern void label_plan(PlannedStmt *plan, TimestampTz time);
extern void refuse_stale_plan(const PlannedStmt *plan);
extern void refuse_stale_cursor(const QueryDesc *query);

/* past.c: making a query read a table as it was at a time */

extern Expr *time_constant(TimestampTz time);
extern Expr *period_column(Oid history, int varno, const char *name);
extern Expr *compare_times(Expr *column, int16 strategy, Expr *time);
extern List *alive_at(Oid history, int varno, Expr *time);
extern bool scans_table(const RangeTblEntry *entry);
extern void read_table_at(Query *query, int varno, Expr *time);

#endif
