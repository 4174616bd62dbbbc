/*
 * comparisons.h
 *	  Row policies that ask a parent table whose a row is.
 */
#ifndef MVBT_VERSIONING_REWRITE_COMPARISONS_H
#define MVBT_VERSIONING_REWRITE_COMPARISONS_H

#include "nodes/pathnodes.h"

#include "versioning/catalog/catalog.h"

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

#endif
