/*
 * ddl.h
 *	  Making and dropping what a versioned table needs, and following DDL.
 */
#ifndef MVBT_VERSIONING_DDL_H
#define MVBT_VERSIONING_DDL_H

#include "versioning/catalog/catalog.h"

/* enable.c: the history's table and index */

extern char *derived_name(const char *table, const char *suffix, int attempt);
extern char *free_relation_name(const char *base, const char *suffix,
								Oid schema);
extern char *tablespace_clause(Oid tablespace);
extern void adopt_as_history(Oid relid, Oid owner);
extern void provide_version_index(const Versioned *versioned);
extern void drop_version_index(const Versioned *versioned);
extern void release_history(const Versioned *versioned);

/* triggers.c */

extern void create_switch(const Versioned *versioned);
extern void drop_switch(const Versioned *versioned);
extern void create_triggers(const Versioned *versioned);
extern void create_truncate_triggers(const Versioned *versioned, Oid part);
extern void create_truncate_guard(const Versioned *versioned, Oid part);
extern void drop_triggers(Oid relid);
extern void repair_triggers(Oid relid);

/* guard.c, repair.c: keeping a history sound */

extern int64 write_history(const Versioned *versioned, Oid role,
						   const char *sql);
extern void require_no_overlap(const Versioned *versioned);

/* drop.c, alter.c: following commands on a table */

extern void drop_init(void);
extern void before_drop(const DropStmt *statement);
extern void after_drop(const Node *statement);
extern void follow_columns(Versioned *versioned, List *commands);
extern void follow_column_rename(Versioned *versioned, const char *from,
								 const char *to);
extern void follow_rename(Versioned *versioned, const char *old_name);
extern void follow_move(Versioned *versioned);
extern void follow_owner(Versioned *versioned);

#endif
