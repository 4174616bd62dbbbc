/*
 * internal.h
 *	  What the files of read/ share among themselves.
 */
#ifndef MVBT_VERSIONING_READ_INTERNAL_H
#define MVBT_VERSIONING_READ_INTERNAL_H

#include "versioning/read/read.h"

/* readers.c */

extern bool calls_set_function(const Node *node);
extern bool calls_reader(const Node *node);

/* bodies.c */

/* A table, its stored columns, and the names in SQL of it and its history */
typedef struct ReaderNames
{
	const Versioned *versioned;
	const Layout *layout;
	char *table;
	char *history;
} ReaderNames;

extern ReaderNames reader_names(const Versioned *versioned);
extern char *reader_result_type(const ReaderNames *names, ReaderKind reader);
extern char *reader_body(const ReaderNames *names, ReaderKind reader);

/* reparse.c */

extern bool has_stale_types(Query *query);
extern bool has_stale_names(const Query *query);
extern bool parse_again(ParseState *state, Query *query);
extern bool is_part_of_create(const ParseState *state, const Query *query);

/* coveragequal.c */

extern bool is_coverage_qual(const void *expression);
extern Expr *coverage_check(const Expr *qual);
extern Relids qual_history_relids(const Expr *qual);
extern Relids qual_time_relids(PlannerInfo *root, const Expr *qual);
extern List *without_coverage_quals(List *conditions);
extern void refuse_uncheckable_query(void);

/* checkjoin.c */

extern List *checked_paths(PlannerInfo *root, List *paths);
extern void drop_dependent_paths(PlannerInfo *root, RelOptInfo *rel);

/* checknode.c */

extern Path *create_check_path(Path *input, List *gating_quals, List *checks);
extern Path *create_check_rest_path(Path *join, bool checks_outer);
extern Path *create_gating_path(Path *inner, List *gating_quals);

/* subqueries.c */

extern bool has_lateral_correlated_read(PlannerInfo *root,
										const RelOptInfo *rel);

#endif
