/*
 * page.h
 *	  What all our pages have in common.
 */
#ifndef MVBT_CORE_STORAGE_PAGE_H
#define MVBT_CORE_STORAGE_PAGE_H

#include "access/htup_details.h"
#include "storage/bufmgr.h"
#include "storage/bufpage.h"
#include "utils/relcache.h"

/* Kinds below 16 mean the same in every tree.  Its own begin there. */
#define PAGE_META 1
#define PAGE_INTERLOCK 2
#define PAGE_BLINK 3 /* of an mvbt's head */
#define PAGE_FIRST_TREE_KIND 16

/* The last two bytes of a page, by which pg_filedump tells index types apart */
#define PAGE_ID 0xFF90

/* The special space of every page, from PAGE_BODY_END on */
typedef struct PageTag
{
	uint32 owner;	   /* the structure that it is part of; see store.h */
	BlockNumber chain; /* the page that the owner took before this one */
	BlockNumber right; /* the next page on this level, where there is one */
	uint8 kind;
	uint8 level; /* 0 for a leaf */
	uint16 page_id;
} PageTag;

#define PAGE_BODY_START MAXALIGN(SizeOfPageHeaderData)
#define PAGE_BODY_END (BLCKSZ - MAXALIGN(sizeof(PageTag)))

static inline PageTag *
page_tag(Page page)
{
	return (PageTag *) (page + PAGE_BODY_END);
}

extern void page_init(Page page, uint8 kind, uint8 level, uint32 owner);
extern Buffer page_pin(Relation index, BlockNumber block,
					   BufferAccessStrategy strategy);
extern Buffer page_lock(Relation index, BlockNumber block, int mode);
extern Buffer page_lock_bulk(Relation index, BlockNumber block, int mode,
							 BufferAccessStrategy strategy);
extern bool page_is_ours(Page page);
extern void page_expect(Relation index, Buffer buffer, uint8 kind,
						uint32 owner);

extern void report_corruption(Relation index, BlockNumber block,
							  const char *rule) __attribute__((noreturn, cold));

/* Raise index_corrupted, naming the block and the rule, unless it holds. */
#define require_rule(holds, index, block, rule)                                \
	do                                                                         \
	{                                                                          \
		if (unlikely(!(holds)))                                                \
			report_corruption(index, block, rule);                             \
	} while (0)

/*
 * A TID from numbers that were read from a page.  The server trusts TIDs: it
 * would take an invalid block as a request to extend the table.
 */
static inline ItemPointerData
page_make_tid(Relation index, BlockNumber page, uint64 block, uint64 offset)
{
	ItemPointerData tid;

	require_rule(block <= MaxBlockNumber &&
					 offset - FirstOffsetNumber < MaxHeapTuplesPerPage,
				 index, page, "an entry must name a place in the table");
	ItemPointerSet(&tid, block, offset);
	return tid;
}

#ifdef USE_ASSERT_CHECKING
extern bool buffer_is_locked(Buffer buffer);
extern bool buffer_is_locked_exclusively(Buffer buffer);
#endif

#endif /* MVBT_CORE_STORAGE_PAGE_H */
