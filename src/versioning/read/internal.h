/*
 * lookup.h
 *	  What the files of this folder share about queries that read the past.
 *
 * A lookup is a read of a history at a time that comes from the rows of other
 * tables, as in "orders o, prices_as_of(o.placed)".
 */
#ifndef MVBT_VERSIONING_LOOKUP_H
#define MVBT_VERSIONING_LOOKUP_H

#include "nodes/pathnodes.h"
#include "parser/parse_node.h"

/* completeplan.c: the marker, and the check of a time that is one for a scan */

extern bool is_coverage_qual(const void *expression);
extern Expr *coverage_check(const Expr *qual);
extern void refuse_uncheckable_query(void);

/* checkpath.c: the paths of a join that does a lookup */

extern Relids qual_history_relids(const Expr *qual);
extern Relids qual_time_relids(PlannerInfo *root, const Expr *qual);
extern List *without_coverage_quals(List *conditions);
extern List *checked_paths(PlannerInfo *root, List *paths);
extern void drop_dependent_paths(PlannerInfo *root, RelOptInfo *rel);

/* checknode.c: the plan nodes that check the times of a lookup */

extern Path *create_check_path(Path *input, List *gating_quals, List *checks);
extern Path *create_check_rest_path(Path *join, bool checks_outer);
extern Path *create_gating_path(Path *inner, List *gating_quals);

/* subqueries.c: lookups within subqueries */

extern bool has_lateral_correlated_read(PlannerInfo *root,
										const RelOptInfo *rel);

/* locks.c: a query locks the table before its history */

/* The planner support function that every reader has. */
#define READER_SUPPORT "reader_support"

extern bool calls_reader(const Node *node);

/* stale.c: queries that were parsed before a table's columns changed */

extern bool has_stale_types(Query *query);
extern bool has_stale_names(const Query *query);
extern bool parse_again(ParseState *state, Query *query);
extern bool is_part_of_create(const ParseState *state, const Query *query);

#endif
