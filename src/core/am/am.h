/*
 * am.h
 *	  What the three access methods share, besides their storage.
 *
 *   kind.c        the callbacks by which code outside a tree reaches it
 *   definition.c  checking a new index's definition
 *   validate.c    checking an operator class, for amvalidate
 *   access.c      who may see what an index holds
 *   heapcheck.c   comparing an index with its table, for mvbt.verify
 *   describe.h    what a tree reports to mvbt.stats and mvbt.pages
 *   svg.c         the shapes for mvbt.draw
 *   prefetch.c    fetching a scan's table rows ahead of the executor
 *   resources.c   memory for inserts and merges; whether autovacuum will come
 *   upkeep.c      tidying after a VACUUM; starting a background worker
 */
#ifndef MVBT_CORE_AM_H
#define MVBT_CORE_AM_H

#include "core/am/access.h"
#include "core/am/definition.h"
#include "core/am/describe.h"
#include "core/am/heapcheck.h"
#include "core/am/kind.h"
#include "core/am/prefetch.h"
#include "core/am/resources.h"
#include "core/am/upkeep.h"

#endif /* MVBT_CORE_AM_H */
