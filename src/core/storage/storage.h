/*
 * storage.h
 *	  Pages: their layout, WAL, reuse, and the interlock with VACUUM.
 */
#ifndef MVBT_CORE_STORAGE_H
#define MVBT_CORE_STORAGE_H

#include "core/storage/fault.h"
#include "core/storage/interlock.h"
#include "core/storage/page.h"
#include "core/storage/recent.h"
#include "core/storage/store.h"
#include "core/storage/wal.h"

#endif /* MVBT_CORE_STORAGE_H */
