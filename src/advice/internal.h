/*
 * internal.h
 *	  What the files of this folder share.
 */
#ifndef MVBT_ADVICE_INTERNAL_H
#define MVBT_ADVICE_INTERNAL_H

#include "planner/planner.h"

/* One of the query's tables */
typedef struct Table
{
	PlannerInfo *root;
	RelOptInfo *rel;
	Oid oid;
	List *clauses; /* RestrictInfo, on it alone or on its joins */
} Table;

/* advise.c */
extern bool is_advising(void);
extern void say_of_index(Oid index, const char *obstacle);
extern void propose_index(const Table *table, const char *definition,
						  const char *benefit);
extern void say_of_table(const Table *table, const char *advice);

/* imagine.c */
extern bool find_table(PlannerInfo *root, RelOptInfo *rel, Table *table);
extern List *columns_in(const Table *table, const void *expression);
extern char *text_of(const Table *table, const void *expression);
extern char *list_text(const Table *table, List *expressions);
extern IndexOptInfo *imagine_index(const Table *table, const char *method,
								   List *keys, List *values);
extern List *find_period(const Table *table, TimeColumns *time);
extern List *open_indexes(const Table *table, const char *method,
						  List **described);
extern int limits_of(const Table *table, IndexOptInfo *index,
					 const TimeColumns *time);

/* What limits_of() returns */
#define LIMITS_START 0x01 /* from above */
#define LIMITS_END 0x02	  /* from below */
#define LIMITS_ANY 0x04

#define PREDICATE_OBSTACLE "its WHERE clause does not follow from the query's"

#endif /* MVBT_ADVICE_INTERNAL_H */
