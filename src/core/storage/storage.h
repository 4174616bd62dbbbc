/*
 * storage.h
 *	  The pages of an index file: their layout, WAL and reuse, and the interlock
 *	  with VACUUM. All three trees store their pages this way.
 *
 *   page.c       the tag on every page, locking pages, reporting damage
 *   recent.c     a faster way to lock a page that was read before
 *   wal.c        changing pages, in one WAL record
 *   store.c      the metapage, the owners of pages, allocating a page
 *   extend.c     new pages for a build, many at a time
 *   recycle.c    freeing pages once no scan can be reading them
 *   attempt.c    work that can wait when there is no room for it
 *   interlock.c  making VACUUM wait for scans that hold TIDs
 *   fault.c      failing on purpose after a given step, for tests
 */
#ifndef MVBT_CORE_STORAGE_H
#define MVBT_CORE_STORAGE_H

#include "core/storage/attempt.h"
#include "core/storage/extend.h"
#include "core/storage/fault.h"
#include "core/storage/interlock.h"
#include "core/storage/page.h"
#include "core/storage/recent.h"
#include "core/storage/store.h"
#include "core/storage/wal.h"

#endif /* MVBT_CORE_STORAGE_H */
