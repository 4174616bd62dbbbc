/*
 * retire.c
 *	  Giving up the pages that folds have replaced, or have left behind.
 *
 * A retired page can still be read.  The store (core/storage/store.h) frees it
 * once no snapshot is old enough to reach it.
 */
#include "postgres.h"

#include "sbtree/fold/retire.h"
#include "sbtree/fold/walk.h"

/* Change the metapage's count of unfinished folds.  Needs the fold lock. */
void
count_unfinished(const SbIndex *sb, int change)
{
	MetaEdit edit;

	Assert(holds_fold_lock(sb->index));
	((SbMeta *) store_edit_begin(&sb->store, &edit))->unfinished += change;
	store_edit_commit(&sb->store, &edit);
}

/*
 * Commit an edit of the metapage after which some pages are unreachable, which
 * unlocks it.  Then hand those pages to a retired owner, one at a time.
 * Readers don't look at a page's owner.  A page that a crash keeps us from
 * handing over is left to fold_reclaim.
 */
void
commit_and_retire(const SbIndex *sb, MetaEdit *edit, const Blocks *pages)
{
	uint32 owner = 0;

	Assert(buffer_is_locked_exclusively(edit->buffer));
	if (pages->count > 0)
	{
		owner = store_new_owner(&sb->store, edit->meta);
		store_retire(edit->meta, owner, pages->numbers[0], pages->count);
	}
	store_edit_commit(&sb->store, edit);

	for (Size i = 0; i < pages->count; i++)
	{
		Buffer buffer =
			page_lock(sb->index, pages->numbers[i], BUFFER_LOCK_EXCLUSIVE);
		PageTag tag = {.owner = owner,
					   .chain = i + 1 < pages->count ? pages->numbers[i + 1]
													 : InvalidBlockNumber};
		Change change;

		change_begin(&change, sb->index);
		change_bytes(&change, buffer, PAGE_BODY_END, &tag,
					 offsetof(PageTag, right));
		change_commit(&change);
		UnlockReleaseBuffer(buffer);
	}
}

/*
 * Retire what a fold has written before it ran out of room, given the blocks
 * that it took, as OIDs.  The fold lock must have been held since.
 */
void
fold_give_back(const SbIndex *sb, List *blocks)
{
	Blocks pages = {0};
	MetaEdit edit;
	ListCell *cell;

	foreach(cell, blocks)
	{
		Buffer buffer =
			page_lock(sb->index, lfirst_oid(cell), BUFFER_LOCK_SHARE);
		Page page = BufferGetPage(buffer);

		/* The last may not have been written. */
		if (page_is_ours(page) && page_tag(page)->owner == LIVE_OWNER &&
			page_tag(page)->kind != PAGE_PENDING)
			blocks_add(&pages, lfirst_oid(cell));
		UnlockReleaseBuffer(buffer);
	}
	store_edit_begin(&sb->store, &edit);
	commit_and_retire(sb, &edit, &pages);
	count_unfinished(sb, -1);
}

/* A bit for each page that has the live owner */
static uint8 *
find_live_pages(const SbIndex *sb, BlockNumber npages,
				BufferAccessStrategy strategy)
{
	uint8 *live = palloc0(npages / 8 + 1);

	for (BlockNumber block = STORE_FIRST_BLOCK; block < npages; block++)
	{
		Buffer buffer;
		Page page;

		compat_vacuum_delay_point();
		buffer = page_lock_bulk(sb->index, block, BUFFER_LOCK_SHARE, strategy);
		page = BufferGetPage(buffer);
		if (page_is_ours(page) && page_tag(page)->owner == LIVE_OWNER)
			live[block / 8] |= 1 << block % 8;
		UnlockReleaseBuffer(buffer);
	}
	return live;
}

/*
 * Retire the pages that folds which ended in an error or a crash have left
 * unreachable.  Reads the whole file if there was such a fold.  Needs the fold
 * lock.
 */
void
fold_reclaim(const SbIndex *sb, BufferAccessStrategy strategy)
{
	BlockNumber npages = RelationGetNumberOfBlocks(sb->index);
	Blocks pages = {0};
	MetaEdit edit;
	SbMeta meta;
	uint8 *lost;

	Assert(holds_fold_lock(sb->index));
	meta_read(sb, &meta);
	if (meta.unfinished == 0)
		return;
	lost = find_live_pages(sb, npages, strategy);

	/* Only now does the list reach every pending page that we have seen. */
	meta_read(sb, &meta);
	for (uint32 i = 0; i < meta.settled.nruns; i++)
		run_list_pages(sb, &meta.settled.runs[i], &pages);
	pending_list_pages(sb, &meta, &pages);
	for (Size i = 0; i < pages.count; i++)
		if (pages.numbers[i] < npages)
			lost[pages.numbers[i] / 8] &= ~(1 << pages.numbers[i] % 8);

	pages.count = 0;
	for (BlockNumber block = STORE_FIRST_BLOCK; block < npages; block++)
		if (lost[block / 8] & 1 << block % 8)
			blocks_add(&pages, block);
	store_edit_begin(&sb->store, &edit);
	commit_and_retire(sb, &edit, &pages);
	count_unfinished(sb, -(int) meta.unfinished);
	pfree(pages.numbers);
	pfree(lost);
}
