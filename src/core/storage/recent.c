/*
 * recent.c
 *	  Finding a page in the buffer that last held it.
 *
 * A lookup in the server's table of buffers waits for memory three times in a
 * row, and only then can the wait for the page begin.  So a session remembers
 * where it found pages.  The server checks each such guess, so none can go
 * stale.  It does so under a spinlock, which makes this a way to reach leaves,
 * and not the pages that all sessions read all the time.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "pgstat.h"
#include "storage/buf_internals.h"

#include "core/cache.h"
#include "core/compat.h"
#include "core/storage/recent.h"

#define RECENT_PAGES 16384
#define PAGE_FRONT_BYTES 1024

typedef struct RecentPage
{
	BlockNumber block;
	Buffer buffer;
} RecentPage;

static RecentPage recent_pages[RECENT_PAGES];

/* Have a page's tag, its headers and its first keys fetched together. */
static inline void
prefetch_page_front(Page page)
{
	cache_fetch(page_tag(page));
	for (int offset = 0; offset < PAGE_FRONT_BYTES; offset += 64)
		cache_fetch(page + offset);
}

/*
 * Pin the remembered buffer if it still has the page.  Such a pin doesn't raise
 * the usage count, so we try only where that is at its greatest.
 */
static bool
pin_again(Relation index, const RecentPage *recent)
{
	BufferDesc *header = GetBufferDescriptor(recent->buffer - 1);

	cache_fetch(header);
	prefetch_page_front(BufferGetPage(recent->buffer));
	return BUF_STATE_GET_USAGECOUNT(pg_atomic_read_u32(&header->state)) ==
			   BM_MAX_USAGE_COUNT &&
		   compat_pin_recent_buffer(index, recent->block, recent->buffer);
}

/* As page_lock in share mode, for a page that is read often */
Buffer
page_lock_recent(Relation index, BlockNumber block)
{
	RecentPage *recent =
		&recent_pages[(block + RelationGetRelid(index) * 4099) % RECENT_PAGES];
	Buffer buffer;

	CHECK_FOR_INTERRUPTS();

	/* Local buffers have negative numbers, and other descriptors. */
	if (recent->block == block && recent->buffer > InvalidBuffer &&
		!RelationUsesLocalBuffers(index) && pin_again(index, recent))
	{
		pgstat_count_buffer_read(index);
		pgstat_count_buffer_hit(index);
		LockBuffer(recent->buffer, BUFFER_LOCK_SHARE);
		return recent->buffer;
	}
	buffer = page_lock(index, block, BUFFER_LOCK_SHARE);
	prefetch_page_front(BufferGetPage(buffer));
	*recent = (RecentPage){block, buffer};
	return buffer;
}
