/*
 * cache.h
 *	  What a look at the table found out about a leaf of rows, and the session's
 *	  cache of that.
 */
#ifndef MVBT_SBTREE_SCAN_CACHE_H
#define MVBT_SBTREE_SCAN_CACHE_H

#include "sbtree/index.h"

/* A table page that a leaf has rows on, as it was when they were checked */
typedef struct PageStamp
{
	BlockNumber block;
	Buffer buffer;	/* where it was then, and probably still is */
	XLogRecPtr lsn; /* invalid if it was all-visible */
} PageStamp;

/* What a snapshot must correct among the rows of one leaf */
typedef struct LeafVisibility
{
	StringInfoData stamps; /* an array of PageStamp */
	StringInfoData
		corrections; /* each 1 to add or 0 to subtract, and a sized entry */
	TransactionId newest; /* of the XIDs on the pages that were read */
	uint64 view; /* the number of a read view for which all this holds */
} LeafVisibility;

extern bool visibility_cache_get(uint64 state, BlockNumber leaf,
								 LeafVisibility *visibility);
extern void visibility_cache_confirm(uint64 state, BlockNumber leaf,
									 uint64 view);
extern void visibility_cache_put(uint64 state, BlockNumber leaf,
								 const LeafVisibility *visibility);

#endif /* MVBT_SBTREE_SCAN_CACHE_H */
