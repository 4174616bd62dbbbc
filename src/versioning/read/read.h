/*
 * read.h
 *	  The functions that read a table's past, and the plans of their queries.
 *
 * Each versioned table t has four generated SQL functions, its "readers":
 * t_as_of, t_during, t_changes and t_diff.  The planner inlines them, which
 * leaves scans of the history.
 *
 *	readers.c		creating, altering and dropping the readers
 *	bodies.c		their SQL
 *	values.c		small functions that this SQL calls
 *	bycommit.c		finding changes by their commit's role or context
 *	audit.c			mvbt.changes(), the changes of all tables
 *
 * A query on the past must lock the table before the history, as DDL does.
 *
 *	locks.c			taking that lock
 *	reparse.c		parsing a query again if the table changed meanwhile
 *
 * A query must fail if it asks about a time for which the history is not
 * complete, whatever its plan.  That takes most care in a "correlated read",
 * whose time comes from the rows of other tables, as in "orders o,
 * prices_as_of(o.placed)".
 *
 *	coveragequal.c	the condition that asks for such a check
 *	checkscan.c		the check of a time that is the same for a whole scan
 *	joinorder.c		the join order around a correlated read
 *	checkjoin.c		the checks in the paths of those joins
 *	checknode.c		the plan nodes that run them
 *	subqueries.c	correlated reads within subqueries
 */
#ifndef MVBT_VERSIONING_READ_H
#define MVBT_VERSIONING_READ_H

#include "optimizer/paths.h"
#include "parser/parse_node.h"

#include "versioning/catalog/catalog.h"

/* readers.c */

extern void define_readers(Versioned *versioned);
extern void strip_reader_support(CreateFunctionStmt *statement);
extern void stub_out_readers(Versioned *versioned);
extern void drop_reader(Versioned *versioned, ReaderKind reader);
extern void drop_stray_readers(Versioned *versioned);
extern void rename_readers(const Versioned *versioned);
extern void alter_readers(const Versioned *versioned, const char *action);

/* bodies.c */

extern char *version_overlaps(const char *alias, const char *first,
							  const char *last);
extern bool is_scan_in_reader(const RangeTblEntry *entry);

/* bycommit.c */

extern void find_changes_by_commit(PlannerInfo *root, RelOptInfo *rel);

/* locks.c */

extern void lock_tables_of_query(ParseState *state, Query *query);
extern void lock_before_history(Query *query, const Versioned *versioned);
extern void lock_table_if_free(RelOptInfo *rel, RangeTblEntry *entry);

/* coveragequal.c */

extern Expr *make_coverage_call(const char *name, Oid result, List *arguments);

/* checkscan.c */

extern List *check_above_scan(PlannerInfo *root, RelOptInfo *rel);
extern void check_in_index_scans(RelOptInfo *rel, List *checks);

/* joinorder.c */

extern RelOptInfo *search_joins(PlannerInfo *root, List *rels,
								join_search_hook_type usual_search);

/* checknode.c */

extern void register_check_nodes(void);

/* subqueries.c */

extern void postpone_correlated_sublinks(PlannerInfo *root, RelOptInfo *rel);

#endif
