/*
 * history.h
 *	  The relations, triggers and grants that make up a history.  What is in
 *	  those relations is the business of commit/ and coverage/.
 *
 *   partitions.c     a history that is partitioned by sys_to
 *   coveragetable.c  finding and making its coverage table
 *   triggers.c       the triggers on a table and on its history
 *   grants.c         copying a table's rights to its history
 *   acl.c            the grants on one relation
 */
#ifndef MVBT_VERSIONING_HISTORY_H
#define MVBT_VERSIONING_HISTORY_H

#include "versioning/catalog/catalog.h"

/* partitions.c */

extern char *partitions_interval(const Interval *interval);
extern Oid partition_for(Oid history, const TimestampTz *to);
extern void adopt_as_history(Oid relid, Oid owner);
extern void partitions_create(const Versioned *versioned);
extern TimestampTz partitions_provide_for(const Versioned *versioned,
										  TimestampTz time);
extern void partitions_provide(const Versioned *versioned);
extern List *partitions_before(const Versioned *versioned, TimestampTz time);
extern bool partitions_try_drop(const Versioned *versioned, List *partitions);

/* coveragetable.c */

/* Its columns, from zero.  coverage/facts.h says what they hold. */
enum
{
	COLUMN_KIND,
	COLUMN_SUBJECT,
	COLUMN_TIMES,
	COLUMN_RELATION,
	COLUMN_KEY,
	COLUMN_BEGAN,
	COLUMN_BACKFILL_SINCE,
	COLUMN_SEAL,
	COLUMN_INSTALLATION,
	COLUMN_SHAPE,
	COLUMN_COUNT
};

extern char *coverage_table_name(const char *history, Oid schema, Oid owner);
extern bool is_coverage_table(Oid relid, Oid owner);
extern Oid coverage_table(Oid history);
extern Oid guarded_coverage_table(const Versioned *versioned);
extern Oid provide_coverage_table(Oid history);

/* triggers.c */

extern void create_versioning_trigger(const Versioned *versioned);
extern void drop_versioning_trigger(const Versioned *versioned);
extern void create_truncate_triggers(const Versioned *versioned, Oid relid);
extern void create_truncate_guard(const Versioned *versioned, Oid relid);
extern void create_guards(const Versioned *versioned, Oid relid);
extern bool has_all_guards(const Versioned *versioned);
extern void create_capture_triggers(const Versioned *versioned);
extern void create_triggers(const Versioned *versioned);
extern void drop_triggers(Oid relid);
extern void change_firing(Oid relid, char from, char to);

/* grants.c */

extern void lock_history_relations(Oid history, LOCKMODE mode);
extern bool may_reach_table(const Versioned *versioned, Oid role);
extern void take_grants_lock(const Versioned *versioned);
extern void mirror_grants(const Versioned *versioned);
extern void mirror_row_security_on(const Versioned *versioned, Oid relid);
extern void mirror_rights(const Versioned *versioned);
extern void withdraw_rights(Oid history);

#endif
