/*
 * read.h
 *	  The functions that read the past, and their plans.
 */
#ifndef MVBT_VERSIONING_READ_H
#define MVBT_VERSIONING_READ_H

#include "versioning/catalog/catalog.h"

/* completeplan.c: where a plan checks that a history is complete */

extern void complete_plan_init(void);
extern Expr *completeness_call(const char *name, Oid result, List *arguments);

/* locks.c: a query locks the table before its history */

extern void lock_before_history(Query *query, const Versioned *versioned);

/* values.c */

extern TimestampTz bound_instant(const RangeBound *bound);

/* readers.c */

/* The alias of a history in the bodies of readers begins with this. */
#define READER_ALIAS "version"

extern void strip_reader_support(CreateFunctionStmt *statement);
extern char *version_overlaps(const char *alias, const char *first,
							  const char *last);
extern void define_readers(Versioned *versioned);
extern void hollow_readers(const Versioned *versioned);
extern void drop_reader(Versioned *versioned, Reader reader);
extern void drop_stray_readers(Versioned *versioned);
extern void rename_readers(const Versioned *versioned);
extern void alter_readers(const Versioned *versioned, const char *action);

#endif
