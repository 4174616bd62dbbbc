/*
 * running.h
 *	  A running command, for the files that follow DDL.
 */
#ifndef MVBT_VERSIONING_RUNNING_H
#define MVBT_VERSIONING_RUNNING_H

#include "versioning/ddl/ddl.h"

/* A command that has begun and not ended, and its table as it was then. */
typedef struct Command
{
	const Node *statement;
	SubTransactionId subxact;
	CommandId start;
	Oid target; /* the relation that it names, if that concerns us */
	FormData_pg_class target_row;
	bool had_one_owner;
	List *granted; /* the versioned tables whose rights it may change */
} Command;

/* events.c */

extern Oid relation_named(const RangeVar *name);
extern Versioned *table_or_history(Oid relid);

/* altertable.c */

extern void before_alter(AlterTableStmt *statement, const Command *command);
extern void before_rewrite(void);
extern void after_alter(const AlterTableStmt *statement, const Command *begun);
extern void follow_concurrent_detach(const Command *command);
extern void refuse_on_history(const Versioned *versioned);

/* domain.c */

extern void before_alter_domain(const AlterDomainStmt *statement);
extern void after_alter_domain(const AlterDomainStmt *statement);

#endif
