/*
 * page.c
 *	  Making, locking and recognizing pages.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "storage/buf_internals.h"
#include "storage/smgr.h"
#include "utils/rel.h"

#include "core/storage/page.h"

/* Make an empty page with our tag, in an image that is yet to be written. */
void
page_init(Page page, uint8 kind, uint8 level, uint32 owner)
{
	PageInit(page, BLCKSZ, sizeof(PageTag));
	*page_tag(page) = (PageTag){.owner = owner,
								.chain = InvalidBlockNumber,
								.right = InvalidBlockNumber,
								.kind = kind,
								.level = level,
								.page_id = PAGE_ID};
}

/* The file never shrinks, so the size last seen will usually do. */
static inline bool
is_in_file(Relation index, BlockNumber block)
{
	BlockNumber seen =
		RelationGetSmgr(index)->smgr_cached_nblocks[MAIN_FORKNUM];

	return (seen != InvalidBlockNumber && block < seen) ||
		   block < RelationGetNumberOfBlocks(index);
}

/*
 * Pin a page, whose number may come from a damaged link.  The strategy may be
 * NULL.  Every loop over pages passes through here, so this is where they all
 * notice an interrupt.
 */
Buffer
page_pin(Relation index, BlockNumber block, BufferAccessStrategy strategy)
{
	CHECK_FOR_INTERRUPTS();
	require_rule(is_in_file(index, block), index, block,
				 "a link must name a page of the file");
	return ReadBufferExtended(index, MAIN_FORKNUM, block, RBM_NORMAL, strategy);
}

/* As page_lock, for a pass over many pages that has a buffer strategy */
Buffer
page_lock_bulk(Relation index, BlockNumber block, int mode,
			   BufferAccessStrategy strategy)
{
	Buffer buffer = page_pin(index, block, strategy);

	LockBuffer(buffer, mode);
	return buffer;
}

/* Return a page pinned, and locked in a BUFFER_LOCK mode. */
Buffer
page_lock(Relation index, BlockNumber block, int mode)
{
	return page_lock_bulk(index, block, mode, NULL);
}

/* Has the page our tag and sane bounds? */
bool
page_is_ours(Page page)
{
	PageHeader header = (PageHeader) page;

	return header->pd_special == PAGE_BODY_END &&
		   header->pd_lower >= SizeOfPageHeaderData &&
		   header->pd_lower <= header->pd_upper &&
		   header->pd_upper <= PAGE_BODY_END &&
		   page_tag(page)->page_id == PAGE_ID;
}

/* Check that a link led to the page that it was meant to, which is locked. */
void
page_expect(Relation index, Buffer buffer, uint8 kind, uint32 owner)
{
	Page page = BufferGetPage(buffer);

	Assert(buffer_is_locked(buffer));
	require_rule(page_is_ours(page) && page_tag(page)->kind == kind &&
					 page_tag(page)->owner == owner,
				 index, BufferGetBlockNumber(buffer),
				 "a page must have the kind and owner that its link expects");
}

/*
 * Raise index_corrupted, and name the rule that is broken.  The block may be
 * InvalidBlockNumber, where it isn't known.
 */
void
report_corruption(Relation index, BlockNumber block, const char *rule)
{
	ereport(ERROR, (errcode(ERRCODE_INDEX_CORRUPTED),
					block == InvalidBlockNumber
						? errmsg("index \"%s\" is corrupted",
								 RelationGetRelationName(index))
						: errmsg("index \"%s\" is corrupted at block %u",
								 RelationGetRelationName(index), block),
					errdetail("Broken rule: %s.", rule),
					errhint("Please REINDEX it.")));
	pg_unreachable();
}

#ifdef USE_ASSERT_CHECKING
static LWLock *
content_lock(Buffer buffer)
{
	return BufferDescriptorGetContentLock(GetBufferDescriptor(buffer - 1));
}

/* Whether we hold the buffer's lock.  A temporary index's buffers have none. */
bool
buffer_is_locked(Buffer buffer)
{
	return BufferIsLocal(buffer) || LWLockHeldByMe(content_lock(buffer));
}

/* The same for the exclusive lock. */
bool
buffer_is_locked_exclusively(Buffer buffer)
{
	return BufferIsLocal(buffer) ||
		   LWLockHeldByMeInMode(content_lock(buffer), LW_EXCLUSIVE);
}
#endif
