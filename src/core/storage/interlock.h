/*
 * interlock.h
 *	  Keeping VACUUM from freeing a TID that a scan has yet to return.
 *
 * A plain scan under an MVCC snapshot may return a stale TID: whatever the heap
 * has there by then is too new to be seen.  An index-only scan may not, since
 * the heap page may have become all-visible, nor may a scan under any other
 * kind of snapshot.
 *
 * Such a scan pins one of two empty pages, the interlock pages, chosen by the
 * epoch in the metapage.  Having removed entries, VACUUM starts a new epoch and
 * waits until the old epoch's page has no pins.  Unlike a pin on a leaf, this
 * covers rows that were copied out early and pages that were retired meanwhile.
 *
 * An index-only scan drops its pin when it sees VACUUM waiting, and takes none
 * on a standby, where a pin would not hold up replay.  It then checks rows in
 * the heap itself.
 */
#ifndef MVBT_CORE_STORAGE_INTERLOCK_H
#define MVBT_CORE_STORAGE_INTERLOCK_H

#include "access/relscan.h"
#include "executor/tuptable.h"

#include "core/storage/store.h"

/* A scan's part in the interlock; all zero when it holds nothing */
typedef struct Interlock
{
	uint32 epoch;	   /* in which the scan read the metapage */
	bool just_entered; /* no batch has been screened since */
	Buffer pin;		   /* on the interlock page, or invalid */
	Buffer map;		   /* of the heap's visibility map */
	struct IndexFetchTableData *fetch;
	TupleTableSlot *slot;
} Interlock;

extern void interlock_enter(Interlock *interlock, IndexScanDesc scan,
							const StoreMeta *meta);
extern void interlock_join(Interlock *interlock, uint32 epoch);
extern bool interlock_epoch_has_ended(const Interlock *interlock,
									  const Store *store, Buffer meta_buffer);
extern bool interlock_screen(Interlock *interlock, IndexScanDesc scan,
							 const Store *store, Buffer meta_buffer,
							 ItemPointer tids, int ntids);
extern void interlock_leave(Interlock *interlock, Buffer *meta_buffer);
extern void interlock_wait_for_scans(const Store *store);

#endif /* MVBT_CORE_STORAGE_INTERLOCK_H */
