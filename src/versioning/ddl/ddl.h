/*
 * ddl.h
 *	  Turning versioning on and off, and keeping a history in step with DDL.
 *
 *	enable.c		  enabling, altering and disabling versioning
 *	schema.c		  versioning all tables of a schema, and those to come
 *	key.c			  giving a versioned table another key
 *	historytable.c	  a history's table, index and row policy
 *	reuse.c			  going on with the history of an earlier versioning
 *	guard.c			  the triggers that keep other writers out of a history
 *	sync.c			  ending a gap
 *	upgrade.c		  converting what release 1.0 stored
 *
 * Event triggers follow the commands on a versioned table or its history.
 *
 *	events.c		  their function, which calls the files below
 *	running.c		  the commands that have begun and not ended
 *	altertable.c	  ALTER TABLE: which subcommands matter, and how
 *	historycolumns.c  adding, dropping and renaming a history's columns
 *	convert.c		  changing a column's type in the history
 *	kept.c			  the old values of dropped and converted columns
 *	domain.c		  ALTER DOMAIN
 *	drop.c			  DROP
 *	grant.c			  GRANT and REVOKE
 *	reconcile.c		  what must hold after any command
 */
#ifndef MVBT_VERSIONING_DDL_H
#define MVBT_VERSIONING_DDL_H

#include "versioning/catalog/catalog.h"

/* guard.c */

extern int64 write_history(const Versioned *versioned, Oid role,
						   const char *sql);
extern void start_afresh(const Versioned *versioned);

/* sync.c */

extern int64 sync_history(Versioned *versioned);

/* events.c */

extern void ddl_before_stamp(void);
extern void ddl_before_commit(void);
extern void ddl_end_transaction(void);
extern void ddl_abort_subtransaction(SubTransactionId subxact);

/* schema.c */

extern void note_new_relation(Oid relid);

/* drop.c */

extern void note_dropped_object(Oid class, Oid object, int column, int flags);

#endif
