/*
 * locks.c
 *	  Task locks, and ways to lock several relations.
 *
 * Some tasks on a versioned table must exclude each other, yet hold up neither
 * its readers nor its writers, so no relation lock fits.  Each has a task lock
 * instead: an object lock on the relation's OID, with the task as the sub-id.
 * No command of the server's takes such a lock.  catalog.h lists the tasks.
 */
#include "postgres.h"

#include "catalog/pg_index.h"
#include "catalog/pg_inherits.h"
#include "miscadmin.h"
#include "storage/lmgr.h"

#include "core/compat.h"
#include "versioning/catalog/catalog.h"

#define MANY_ROUNDS 100

static LOCKTAG
task_tag(Oid relid, TaskLock task)
{
	LOCKTAG tag;

	SET_LOCKTAG_OBJECT(tag, MyDatabaseId, RelationRelationId, relid, task);
	return tag;
}

/* Takes a task lock, until the end of the transaction. */
void
take_task_lock(Oid relid, TaskLock task, LOCKMODE mode)
{
	LockDatabaseObject(RelationRelationId, relid, task, mode);
}

/* The same in ExclusiveLock mode, but returns false rather than wait. */
bool
try_task_lock(Oid relid, TaskLock task)
{
	LOCKTAG tag = task_tag(relid, task);

	return LockAcquire(&tag, ExclusiveLock, false, true) !=
		   LOCKACQUIRE_NOT_AVAIL;
}

/* Waits until nobody else holds the lock exclusively, and does not keep it. */
void
await_task_lock(Oid relid, TaskLock task)
{
	LockDatabaseObject(RelationRelationId, relid, task, ShareLock);
	UnlockDatabaseObject(RelationRelationId, relid, task, ShareLock);
}

/* Whether we hold the lock in just that mode.  For assertions. */
bool
holds_task_lock(Oid relid, TaskLock task, LOCKMODE mode)
{
	LOCKTAG tag = task_tag(relid, task);

	return compat_holds_lock(&tag, mode);
}

/* Whether anyone waits for a lock that we hold exclusively. */
bool
task_lock_has_waiters(Oid relid, TaskLock task)
{
	LOCKTAG tag = task_tag(relid, task);

	Assert(holds_task_lock(relid, task, ExclusiveLock));
	return LockHasWaiters(&tag, ExclusiveLock, false);
}

/* Locks a relation and then its partitions, from the top down. */
void
lock_with_partitions(Oid relid, LOCKMODE mode)
{
	LockRelationOid(relid, mode);
	find_all_inheritors(relid, mode, NULL);
}

/* The planner locks a table's indexes too. */
static bool
try_lock_with_indexes(Oid relid)
{
	List *rows;
	ListCell *cell;

	if (!ConditionalLockRelationOid(relid, AccessShareLock))
		return false;
	rows = index_rows(relid, NULL);
	foreach(cell, rows)
	{
		Form_pg_index index =
			(Form_pg_index) GETSTRUCT((HeapTuple) lfirst(cell));

		if (!ConditionalLockRelationOid(index->indexrelid, AccessShareLock))
			return false;
	}
	return true;
}

/*
 * Takes the locks that a query on the relation would, or returns false rather
 * than wait.  The locks that it did get stay.
 */
bool
try_lock_with_partitions(Oid relid)
{
	List *members = find_all_inheritors(relid, NoLock, NULL);
	ListCell *cell;

	foreach(cell, members)
		if (!try_lock_with_indexes(lfirst_oid(cell)))
			return false;
	return true;
}

/*
 * If someone waits for a lock that we had before, the server refuses us another
 * mode unless we offer to wait, and then grants it at once.  Two such relations
 * make for rounds without end, which real waits never come to.
 */
static bool
lock_one_more(Oid relid, LOCKMODE mode, int round)
{
	if (round < MANY_ROUNDS ||
		!compat_relation_is_locked(relid, AccessShareLock))
		return ConditionalLockRelationOid(relid, mode);
	LockRelationOid(relid, mode);
	return true;
}

/*
 * Locks all of the relations, and but for lock_one_more's last resort waits for
 * none while it has another.  No order would be safe: queries lock a history
 * from the top down, and ALTER INDEX ATTACH PARTITION, as in a parallel
 * restore, from the bottom up.
 */
void
lock_together(List *relations, LOCKMODE mode)
{
	int awaited = 0;
	int count = list_length(relations);

	for (int round = 0; count > 0; round++)
	{
		int held = 1;

		CHECK_FOR_INTERRUPTS();
		LockRelationOid(list_nth_oid(relations, awaited), mode);
		while (held < count &&
			   lock_one_more(list_nth_oid(relations, (awaited + held) % count),
							 mode, round))
			held++;
		if (held == count)
			return;
		for (int i = 0; i < held; i++)
			UnlockRelationOid(list_nth_oid(relations, (awaited + i) % count),
							  mode);
		awaited = (awaited + held) % count;
	}
}
