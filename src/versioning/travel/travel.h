/*
 * travel.h
 *	  Time travel: unchanged queries on the past.
 */
#ifndef MVBT_VERSIONING_TRAVEL_H
#define MVBT_VERSIONING_TRAVEL_H

#include "executor/execdesc.h"
#include "optimizer/planner.h"
#include "tcop/utility.h"
#include "utils/guc.h"

#include "versioning/catalog/catalog.h"

/* travel.c, travel_plan.c, travel_guard.c: time travel */

extern char *travel_time_setting;

extern bool check_travel_time(char **value, void **extra, GucSource source);
extern void assign_travel_time(const char *value, void *extra);
extern const char *show_travel_time(void);
extern bool travel_watches_function(Oid function);
extern void travel_follow_call(FmgrHookEventType event, FmgrInfo *function);
extern PlannedStmt *travel_plan_query(Query *query, const char *text,
									  int options, ParamListInfo parameters,
									  planner_hook_type planner);
extern void travel_check_plan(const PlannedStmt *plan);
extern PlannedStmt *travel_check_utility(PlannedStmt *plan,
										 ProcessUtilityContext context);
extern bool sees_past(TimestampTz *time);
extern bool is_travelling(void);
extern bool keep_functions_in_present(Node *policy);
extern void note_versioned_plan(bool of_past);
extern void refuse_while_travelling(const char *action);

/* stale.c: refusing a plan that was made for another time */

extern void store_plan_time(PlannedStmt *plan, TimestampTz time);
extern void refuse_stale_plan(const PlannedStmt *plan);
extern void refuse_stale_cursor(const QueryDesc *query);

#endif
