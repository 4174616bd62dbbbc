/*
 * travel.h
 *	  Time travel: unchanged queries on the past.
 */
#ifndef MVBT_VERSIONING_TRAVEL_H
#define MVBT_VERSIONING_TRAVEL_H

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

#endif
