/*
 * predicate.h
 *	  Predicate locks on keys and times, for SERIALIZABLE.
 *
 * A reader takes its locks before it reads the index, and a writer checks for
 * them after its row is in.  So the one finds the row, or the other the lock.
 */
#ifndef MVBT_CORE_SEARCH_PREDICATE_H
#define MVBT_CORE_SEARCH_PREDICATE_H

#include "utils/snapshot.h"

#include "core/search/key.h"
#include "core/search/periodsearch.h"

extern bool predicate_covers_keys(const KeySearch *keys);
extern void predicate_lock_keys(Relation index, const KeySearch *keys,
								Snapshot snapshot);
extern void predicate_check_keys(Relation index, const RowType *type, int nkeys,
								 const Row *row);

/* For an index that has no key before its period */
extern void predicate_lock_time(Relation index, const PeriodSearch *time,
								Snapshot snapshot);
extern void predicate_check_time(Relation index, const Period *period);

#endif /* MVBT_CORE_SEARCH_PREDICATE_H */
