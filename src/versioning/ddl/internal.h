/*
 * internal.h
 *	  What the files of ddl/ share among themselves.
 */
#ifndef MVBT_VERSIONING_DDL_INTERNAL_H
#define MVBT_VERSIONING_DDL_INTERNAL_H

#include "versioning/ddl/ddl.h"

/* historytable.c */

/* Where the history goes.  The tablespace may be NULL. */
typedef struct HistoryPlace
{
	Oid schema;
	const char *name;
	const char *tablespace;
	bool is_named; /* by the caller */
} HistoryPlace;

extern void create_history(Versioned *versioned, HistoryPlace place);
extern void provide_version_index(const Versioned *versioned);
extern void drop_version_index(const Versioned *versioned);
extern void protect_history(const Versioned *versioned);
extern void release_history(const Versioned *versioned);

/* enable.c */

extern void refuse_published_schema(Oid schema);
extern void enable_by_default(Oid table, TimestampTz absent_since);
extern void disable_versioning(Versioned *versioned);

/* schema.c */

extern void version_new_tables(void);
extern void forget_new_tables(void);
extern void before_giving_up_name(Oid relid);
extern void after_taking_name(Oid relid, bool has_moved);
extern void note_arrived_table(Oid relid);
extern void release_from_schema(Oid relid);
extern Oid schema_marker(Oid schema);
extern void give_marker_to_owner(Oid marker);

/* key.c */

extern void drop_keyed_readers(Versioned *versioned);
extern void change_key(Versioned *versioned, List *key);
extern void follow_lost_key(Versioned *versioned, List *commands);
extern void follow_new_key(Versioned *versioned);
extern void require_keys(void);
extern bool is_late_column(Oid history, const char *name);
extern bool fill_by_copy(const Versioned *versioned, const char *rows,
						 const char *from, const char *to);

/* reuse.c */

extern bool claim_history_name(const Versioned *versioned, bool is_requested);
extern void reuse_history(Versioned *versioned, bool has_omit, bool backfill);

/* guard.c */

extern Versioned *versioned_by_guard(Oid relid);

/* upgrade.c */

extern void adopt_versioning_trigger(Oid table);

/* running.c */

/* A command that has begun and not ended, and its table as it was then. */
typedef struct Command
{
	const Node *statement;
	SubTransactionId subxact;
	CommandId start; /* the first that it has used */
	Oid named;		 /* the relation that it alters */
	Oid target;		 /* the same, if it belongs to a versioned table */
	FormData_pg_class target_row;
	bool had_one_owner; /* with its history and its readers */
	Oid marker;	   /* of the versioned schema that is to change its owner */
	List *granted; /* the versioned tables whose rights it may change */
} Command;

extern Command *push_command(const Node *statement);
extern Command *innermost_command(void);
extern void pop_command(void);
extern void forget_commands_since(SubTransactionId subxact);
extern CommandId command_start(void);
extern Oid relation_named(const RangeVar *name);
extern Versioned *table_or_history(Oid relid);
extern AlterTableCmd *command_on(List *commands, AlterTableType type,
								 const char *column);

/* altertable.c */

extern bool changes_columns(List *commands);
extern void before_alter(AlterTableStmt *statement, const Command *command);
extern void refuse_on_history(const Versioned *versioned);
extern void after_alter(const AlterTableStmt *statement, const Command *begun);
extern void follow_concurrent_detach(const Command *command);
extern void before_rewrite(void);

/* historycolumns.c */

extern bool was_dropped(Oid table, List *commands, const char *column);
extern void add_missing_columns(const Versioned *versioned);
extern void catch_up_with_columns(Versioned *versioned);
extern void follow_columns(Versioned *versioned, List *commands);
extern void follow_column_rename(Versioned *versioned, const char *from,
								 const char *to);

/* convert.c */

extern void convert_columns(const Versioned *versioned, List *commands);

/* kept.c */

extern void note_dropped_column(const Versioned *versioned, const char *name);
extern void fill_replacement(const Versioned *versioned, const char *name);
extern char *choose_kept_name(Oid history, const char *column);
extern void keep_dropped_column(const Versioned *versioned, const char *name);
extern void keep_composite_values(Oid composite);
extern void convert_kept_before_drop(const DropStmt *statement);

/* domain.c */

extern void before_alter_domain(const AlterDomainStmt *statement);
extern void after_alter_domain(const AlterDomainStmt *statement);

/* drop.c */

extern void forget_dropped_since(SubTransactionId subxact);
extern void before_drop(const DropStmt *statement);
extern void after_concurrent_drop(void);
extern void after_drop(const Node *statement);
extern void release_stray_histories(void);

/* grant.c */

extern List *before_grant(const Node *statement);
extern void after_grant(List *tables);

/* reconcile.c */

extern bool end_capture(const Versioned *versioned);
extern void follow_capture(const Versioned *versioned);
extern void reconcile(Versioned *versioned, Oid target);
extern void place_coverage_table(Oid coverage, Oid history);
extern void follow_rename(const Versioned *versioned, const char *old_name);
extern void follow_move(const Versioned *versioned, Oid old_schema);
extern void follow_owner(const Versioned *versioned);

#endif
