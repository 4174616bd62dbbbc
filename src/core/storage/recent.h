/*
 * recent.h
 *	  Finding a page in the buffer that last held it.
 */
#ifndef MVBT_CORE_STORAGE_RECENT_H
#define MVBT_CORE_STORAGE_RECENT_H

#include "core/storage/page.h"

extern Buffer page_lock_recent(Relation index, BlockNumber block);

#endif /* MVBT_CORE_STORAGE_RECENT_H */
