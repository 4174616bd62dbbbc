/*
 * internal.h
 *	  What the files of rewrite/ share among themselves.
 */
#ifndef MVBT_VERSIONING_REWRITE_INTERNAL_H
#define MVBT_VERSIONING_REWRITE_INTERNAL_H

#include "versioning/rewrite/rewrite.h"

/* comparisons.c */

/* A table that a condition reads, or the policy's own table. */
typedef struct TableUse
{
	Query *query;
	int varno;
	int depth; /* of that query below the policy's table */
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
	List *tables; /* of TableUse; the policy's own is first */
	List *sources;
	List *choices; /* for each OR and CASE, the list of its branches */
	List *skipped; /* branches that were left out */
} Comparisons;

extern Comparisons find_comparisons(Query *query, int varno, Node *condition,
									List *skipped);

/* expressions.c */

extern Expr *coverage_qual_at(const Versioned *versioned, int varno,
							  Expr *time);

/* parents.c */

extern List *find_parents(Query *query, int varno, Node *condition);
extern void require_parent_history(Oid policy_table, const TableUse *parent);

/* reach.c */

extern bool function_may_read(Oid function, Oid table);
extern bool view_may_read(Oid view, Oid table);

/* sublinks.c */

extern Node *in_as_exists(Node *condition);

#endif
