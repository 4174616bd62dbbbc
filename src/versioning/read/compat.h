/*
 * compat.h
 *	  Differences between server versions that only this folder meets.
 */
#ifndef MVBT_VERSIONING_READ_COMPAT_H
#define MVBT_VERSIONING_READ_COMPAT_H

#include "optimizer/prep.h"
#include "storage/lock.h"

/* All that a query joins, as a placeholder names it. */
static inline Relids
compat_joined_relids(Query *query)
{
#if PG_VERSION_NUM >= 160000
	return get_relids_in_jointree((Node *) query->jointree, true, false);
#else
	return get_relids_in_jointree((Node *) query->jointree, false);
#endif
}

/* Does this session hold the lock in that very mode? */
static inline bool
compat_holds_lock(const LOCKTAG *tag, LOCKMODE mode)
{
#if PG_VERSION_NUM >= 170000
	return LockHeldByMe(tag, mode, false);
#else
	return LockHeldByMe(tag, mode);
#endif
}

#endif
