/*
 * travel.h
 *	  Time travel: after mvbt.travel_to(), unchanged queries read the past.
 *
 *	travel.c		the session's time, and the calls that stay in the present
 *	planner.c		putting histories in the place of tables
 *	plantime.c		refusing a plan that was made for another time
 *	readonly.c		refusing to write
 *
 * But for refuse_while_travelling() and keep_functions_in_present(), other
 * folders need none of this: src/hooks.c makes the calls.
 */
#ifndef MVBT_VERSIONING_TRAVEL_H
#define MVBT_VERSIONING_TRAVEL_H

#include "executor/execdesc.h"
#include "optimizer/planner.h"
#include "tcop/utility.h"
#include "utils/guc.h"

#include "versioning/catalog/catalog.h"

/* travel.c */

extern char *travel_time_setting;

extern bool is_travelling(void);
extern bool sees_past(TimestampTz *time);
extern void refuse_while_travelling(const char *action);
extern void note_versioned_plan(bool of_past);
extern bool check_travel_time(char **value, void **extra, GucSource source);
extern void assign_travel_time(const char *value, void *extra);
extern const char *show_travel_time(void);
extern bool keep_functions_in_present(Node *policy);
extern bool travel_watches_function(Oid function);
extern void travel_follow_call(FmgrHookEventType event, FmgrInfo *function);

/* planner.c */

extern PlannedStmt *travel_plan_query(Query *query, const char *text,
									  int options, ParamListInfo parameters,
									  planner_hook_type planner);

/* plantime.c */

extern void store_plan_time(PlannedStmt *plan, TimestampTz time);
extern void refuse_stale_plan(const PlannedStmt *plan);
extern void refuse_stale_cursor(const QueryDesc *query);

/* readonly.c */

extern void travel_check_plan(const PlannedStmt *plan);
extern PlannedStmt *travel_check_utility(PlannedStmt *plan,
										 ProcessUtilityContext context);

#endif
