/*
 * comparisons.h
 *	  Row policies that ask a parent table whose a row is.
 */
#ifndef MVBT_VERSIONING_REWRITE_COMPARISONS_H
#define MVBT_VERSIONING_REWRITE_COMPARISONS_H

#include "nodes/pathnodes.h"

#include "versioning/catalog/catalog.h"

/* parents.c: reading the parents of a row as they were in its time */

extern bool asks_parents(Query *query, int varno);
extern void ask_parents_at(Query *query, int varno, Expr *time);

/* comparisons.c: which columns a condition compares with which */

/* A table that a condition reads, or the one whose rows it judges. */
typedef struct TableUse
{
	Query *query;
	int varno;
	int depth; /* of that query below the judged table's */
	Oid relid;
	Bitmapset *columns; /* those that matter, numbered as by pull_varattnos */
} TableUse;

/* A column of such a table, or else one call of a function. */
typedef struct Source
{
	TableUse *table;
	AttrNumber column;
	Node *call;
	Oid function;
	int group; /* shared by all that are compared, directly or not */
} Source;

typedef struct Comparisons
{
	List *tables; /* of TableUse; the judged one is first */
	List *sources;
	List *choices; /* for each OR and CASE, the list of its branches */
	List *skipped; /* branches that were left out */
} Comparisons;

extern Comparisons find_comparisons(Query *query, int varno, Node *condition,
									List *skipped);

/* reach.c: what a function or a materialized view may read */

extern bool function_may_read(Oid function, Oid table);
extern bool view_may_read(Oid view, Oid table);

/* instant.c: the time by whose parents a version is judged */

typedef struct Instant
{
	Expr *time;
	List *is_in_life; /* conditions without which the version must not show */
} Instant;

extern Instant instant_to_judge(PlannerInfo *root, int varno, int period_varno);
extern bool isolate_scan(PlannerInfo *root, int varno);

#endif
