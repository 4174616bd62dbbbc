/*
 * recent.h
 *	  Finding a page in the buffer that last held it.
 */
#ifndef MVBT_RECENT_H
#define MVBT_RECENT_H

#include "core/page.h"

extern Buffer page_lock_recent(Relation index, BlockNumber block);

#endif /* MVBT_RECENT_H */
