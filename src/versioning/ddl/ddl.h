/*
 * ddl.h
 *	  Making and dropping what a versioned table needs, and following DDL.
 */
#ifndef MVBT_VERSIONING_DDL_H
#define MVBT_VERSIONING_DDL_H

#include "versioning/catalog/catalog.h"

/* events.c: the event triggers */

extern void ddl_before_commit(void);
extern void ddl_end_transaction(void);
extern void ddl_abort_subtransaction(SubTransactionId subxact);
extern CommandId command_start(void);

/* enable.c, takeup.c: the history's table and index */

extern void provide_version_index(const Versioned *versioned);
extern void drop_version_index(const Versioned *versioned);
extern void release_history(const Versioned *versioned);
extern bool claim_history_name(const Versioned *versioned, bool is_requested);
extern void reuse_history(Versioned *versioned, bool has_omit, bool backfill);

/* guard.c: keeping other writers out of a history */

extern Versioned *versioned_by_guard(Oid relid);
extern int64 write_history(const Versioned *versioned, Oid role,
						   const char *sql);
extern void start_afresh(const Versioned *versioned);

/* reconcile.c: what must hold after any command */

extern void reconcile(Versioned *versioned, Oid target);
extern void follow_capture(const Versioned *versioned);
extern bool end_capture(const Versioned *versioned);
extern void follow_rename(const Versioned *versioned, const char *old_name);
extern void follow_move(const Versioned *versioned, Oid old_schema);
extern void follow_owner(const Versioned *versioned);
extern void place_coverage_table(Oid coverage, Oid history);

/* grant.c: following GRANT and REVOKE */

extern List *before_grant(const Node *statement);
extern void after_grant(List *tables);

/* drop.c: following DROP */

extern void note_dropped_object(Oid class, Oid object, int column, int flags);
extern void forget_dropped_since(SubTransactionId subxact);
extern void before_drop(const DropStmt *statement);
extern void after_drop(const Node *statement);
extern void release_stray_histories(void);

/* alter.c, convert.c, kept.c: following changes to columns */

extern AlterTableCmd *command_on(List *commands, AlterTableType type,
								 const char *column);
extern void follow_columns(Versioned *versioned, List *commands);
extern void follow_column_rename(Versioned *versioned, const char *from,
								 const char *to);
extern void add_missing_columns(const Versioned *versioned);
extern void catch_up_with_columns(Versioned *versioned);
extern void convert_columns(const Versioned *versioned, List *commands);
extern char *choose_kept_name(Oid history, const char *column);
extern void keep_dropped_column(const Versioned *versioned, const char *name);
extern void keep_composite_values(Oid composite);
extern void convert_kept_before_drop(const DropStmt *statement);

/* sync.c: ending a gap */

extern int64 sync_history(Versioned *versioned);

/* upgrade.c: what release 1.0 stored */

extern void adopt_versioning_trigger(Oid table);

#endif
