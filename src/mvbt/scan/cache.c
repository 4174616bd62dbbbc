/*
 * cache.c
 *	  Copies of directories, for a scan that is started again and again.
 *
 * The inner side of a join goes through the same few directories for each outer
 * row.  A directory never changes and an owner id is never used twice, so a
 * copy stays right, and reading it takes no pin, lock or check.
 */
#include "postgres.h"

#include "utils/memutils.h"

#include "mvbt/scan/scan.h"

#define SHELF_SLOTS 61

/* A scan earns one copy by so many starts, which pay for its time and room. */
#define STARTS_PER_COPY 64

struct Shelf
{
	int64 ncopies;
	NodePage slots[SHELF_SLOTS]; /* with no header while empty */
};

/* The directory that a link leads to, or NULL if there is no copy */
const NodePage *
shelf_find(const Scan *scan, NodeLink link)
{
	const NodePage *copy;

	if (scan->shelf == NULL)
		return NULL;
	copy = &scan->shelf->slots[link.block % SHELF_SLOTS];
	return copy->header && copy->columns.block == link.block &&
				   copy->tag.owner == link.owner &&
				   copy->tag.level == link.level
			   ? copy
			   : NULL;
}

/* Keep a copy of a locked directory, if the scan has earned one. */
void
shelf_offer(Scan *scan, const NodePage *directory)
{
	MemoryContext context;
	NodePage *slot;
	char *page;

	if (scan->nstarts / STARTS_PER_COPY <=
			(scan->shelf ? scan->shelf->ncopies : 0) ||
		directory->header->nfollowing > 0)
		return;
	context = GetMemoryChunkContext(scan);
	if (scan->shelf == NULL)
		scan->shelf = MemoryContextAllocZero(context, sizeof(Shelf));
	slot = &scan->shelf->slots[directory->columns.block % SHELF_SLOTS];
	page = slot->header ? unconstify(char *, slot->columns.page)
						: MemoryContextAlloc(context, BLCKSZ);
	*slot = *directory;
	node_move_to_copy(slot, page);
	scan->shelf->ncopies++;
}

void
shelf_free(Shelf *shelf)
{
	for (int i = 0; i < SHELF_SLOTS; i++)
		if (shelf->slots[i].header)
			pfree(unconstify(char *, shelf->slots[i].columns.page));
	pfree(shelf);
}
