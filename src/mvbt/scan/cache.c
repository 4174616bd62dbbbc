/*
 * cache.c
 *	  The directory cache: private copies for a scan that is often restarted.
 *
 * The inner side of a join goes through the same few directories for each outer
 * row.  A directory never changes and an owner id is never used twice, so a
 * copy stays right, and reading it takes no pin, lock or check.  A block has
 * one slot, and evicts what was there.
 */
#include "postgres.h"

#include "utils/memutils.h"

#include "mvbt/scan/scan.h"

#define CACHE_SLOTS 61

/* One copy is made for so many starts, which pay for its time and memory. */
#define STARTS_PER_COPY 64

struct DirectoryCache
{
	int64 ncopies;
	NodePage slots[CACHE_SLOTS]; /* with no header while empty */
};

/* The directory that a link leads to, or NULL if there is no copy */
const NodePage *
directory_cache_find(const Scan *scan, NodeLink link)
{
	const NodePage *copy;

	if (scan->cache == NULL)
		return NULL;
	copy = &scan->cache->slots[link.block % CACHE_SLOTS];
	return copy->header && copy->columns.block == link.block &&
				   copy->tag.owner == link.owner &&
				   copy->tag.level == link.level
			   ? copy
			   : NULL;
}

/*
 * Keep a copy of a locked directory, if it is a single page and the scan has
 * been started often enough for another copy.
 */
void
directory_cache_offer(Scan *scan, const NodePage *directory)
{
	MemoryContext context;
	NodePage *slot;
	char *page;

	Assert(directory->tag.level > 0);
	if (scan->nstarts / STARTS_PER_COPY <=
			(scan->cache ? scan->cache->ncopies : 0) ||
		directory->header->nfollowing > 0)
		return;
	context = GetMemoryChunkContext(scan);
	if (scan->cache == NULL)
		scan->cache = MemoryContextAllocZero(context, sizeof(DirectoryCache));
	slot = &scan->cache->slots[directory->columns.block % CACHE_SLOTS];
	page = slot->header ? unconstify(char *, slot->columns.page)
						: MemoryContextAlloc(context, BLCKSZ);
	*slot = *directory;
	node_move_to_copy(slot, page);
	scan->cache->ncopies++;
}

/* Free the cache and its copies. */
void
directory_cache_free(DirectoryCache *cache)
{
	for (int i = 0; i < CACHE_SLOTS; i++)
		if (cache->slots[i].header)
			pfree(unconstify(char *, cache->slots[i].columns.page));
	pfree(cache);
}
