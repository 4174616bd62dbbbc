/*
 * read.h
 *	  The functions that read the past, and their plans.
 */
#ifndef MVBT_VERSIONING_READ_H
#define MVBT_VERSIONING_READ_H

#include "optimizer/paths.h"
#include "parser/parse_node.h"

#include "versioning/catalog/catalog.h"

/* completeplan.c: where a plan checks that a history is complete */

extern List *check_above_scan(PlannerInfo *root, RelOptInfo *rel);
extern void check_in_index_scans(RelOptInfo *rel, List *checks);
extern Expr *make_coverage_call(const char *name, Oid result, List *arguments);

/* joinorder.c: a query's other joins come before its lookups */

extern RelOptInfo *search_joins(PlannerInfo *root, List *rels,
								join_search_hook_type usual_search);

/* subqueries.c: lookups within subqueries */

extern void postpone_correlated_sublinks(PlannerInfo *root, RelOptInfo *rel);

/* checknode.c: the plan nodes that check the times of a lookup */

extern void register_check_nodes(void);

/* locks.c: a query locks the table before its history */

extern void lock_tables_of_query(ParseState *state, Query *query);
extern void lock_table_if_free(RelOptInfo *rel, RangeTblEntry *entry);
extern void lock_before_history(Query *query, const Versioned *versioned);

/* readers.c */

/* The alias of a history in the bodies of readers begins with this. */
#define READER_ALIAS "version"

extern void strip_reader_support(CreateFunctionStmt *statement);
extern char *version_overlaps(const char *alias, const char *first,
							  const char *last);
extern void define_readers(Versioned *versioned);
extern void stub_out_readers(const Versioned *versioned);
extern void drop_reader(Versioned *versioned, ReaderKind reader);
extern void drop_stray_readers(Versioned *versioned);
extern void rename_readers(const Versioned *versioned);
extern void alter_readers(const Versioned *versioned, const char *action);

#endif
