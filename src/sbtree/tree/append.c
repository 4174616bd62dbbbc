/*
 * append.c
 *	  Writing to the pending list.
 *
 * Writers would queue on a single open page.  So the metapage names several,
 * the "lanes", and a writer that finds its page locked moves to another lane.
 * The page that a lane or a session remembers is a hint: it may have been
 * folded and reused since.  But any open page that is in use is part of the
 * list, and so will do.
 *
 * Lock order: the tail, a new page, the metapage.
 */
#include "postgres.h"

#include "common/pg_prng.h"

#include "core/storage/storage.h"
#include "sbtree/tree/pending.h"

static uint32 own_lane = 0;

/*
 * Return the last page, locked exclusively, and the metapage as it is then.
 * The caller's XID or snapshot keeps a former tail from being reused meanwhile.
 */
static Buffer
lock_tail(const SbIndex *sb, SbMeta *meta)
{
	BlockNumber tried = InvalidBlockNumber;

	for (;;)
	{
		Buffer buffer;

		meta_read(sb, meta);
		require_rule(meta->pending_tail != tried, sb->index, tried,
					 "the pending list must end at its tail");
		tried = meta->pending_tail;
		buffer = page_lock(sb->index, tried, BUFFER_LOCK_EXCLUSIVE);
		page_body(sb, buffer, PAGE_PENDING, 0);
		if (page_tag(BufferGetPage(buffer))->right == InvalidBlockNumber)
		{
			/* With the tail locked, nobody else extends the list. */
			meta_read(sb, meta);
			return buffer;
		}
		UnlockReleaseBuffer(buffer);
	}
}

/* Follow the locked tail with a page of these entries, for one lane or all. */
static void
extend_list(const SbIndex *sb, Buffer tail, Bytes entries, bool all_lanes)
{
	Buffer buffer = store_allocate(&sb->store);
	BlockNumber block = BufferGetBlockNumber(buffer);
	Buffer meta_buffer = InvalidBuffer;
	SbMeta meta = *(SbMeta *) store_lock_meta(&sb->store, BUFFER_LOCK_EXCLUSIVE,
											  &meta_buffer);
	PGAlignedBlock image;
	Change change;

	Assert(buffer_is_locked_exclusively(tail));
	meta.pending_tail = block;
	meta.pending_pages++;
	for (uint32 lane = 0; lane < SB_LANES; lane++)
		if (all_lanes || lane == own_lane)
			meta.lanes[lane] = block;
	pending_fill_page(image.data, entries);

	change_begin(&change, sb->index);
	change_bytes(&change, tail, PAGE_BODY_END + offsetof(PageTag, right),
				 &block, sizeof(block));
	change_page(&change, buffer, image.data);
	change_bytes(&change, meta_buffer,
				 PAGE_BODY_START + offsetof(SbMeta, pending_tail),
				 &meta.pending_tail,
				 offsetof(SbMeta, settled) - offsetof(SbMeta, pending_tail));
	change_commit(&change);
	UnlockReleaseBuffer(meta_buffer);
	UnlockReleaseBuffer(buffer);
}

static bool
is_open(Page page)
{
	return page_is_ours(page) && page_tag(page)->kind == PAGE_PENDING &&
		   page_tag(page)->owner == LIVE_OWNER &&
		   !(page[PAGE_BODY_START] & IS_CLOSED);
}

static void
close_page(const SbIndex *sb, Buffer buffer)
{
	StringInfoData header;
	Change change;

	Assert(buffer_is_locked_exclusively(buffer));
	Assert(is_open(BufferGetPage(buffer)));
	initStringInfo(&header);
	pending_bounds(sb, buffer, &header);
	change_begin(&change, sb->index);
	change_bytes(&change, buffer, PAGE_BODY_START, header.data, header.len);
	change_commit(&change);
	pfree(header.data);
}

static bool
has_room(const SbIndex *sb, Buffer buffer, Bytes entries, int length)
{
	Origin origin = {sb->index, BufferGetBlockNumber(buffer)};
	Reader reader = reader_of(entries, &origin);
	int left = page_rows_of(sb);

	if (BOUNDS_SIZE + entries.length + length > PAGE_BODY_SIZE)
		return false;
	for (; left < entries.length && left > 0 && reader.at < reader.end; left--)
		get_sized(&reader);
	return left > 0;
}

/* Append to a locked, open page, or close it if it is full. */
static bool
append_or_close(const SbIndex *sb, Buffer buffer, Bytes sized)
{
	RowRange bounds;
	Bytes entries = pending_entries(sb, buffer, &bounds);
	Size end = PAGE_BODY_START + BOUNDS_SIZE + entries.length;
	Change change;

	Assert(buffer_is_locked_exclusively(buffer));
	if (!has_room(sb, buffer, entries, sized.length))
	{
		close_page(sb, buffer);
		return false;
	}
	change_begin(&change, sb->index);
	change_bytes(&change, buffer, end, sized.data, sized.length);
	change_bounds(&change, buffer, end + sized.length, PAGE_BODY_END);
	change_commit(&change);
	return true;
}

/*
 * Append to a page if it is open and has room, and return whether it did.  The
 * session comes back to the page for as long as that succeeds without a wait.
 */
static bool
try_page(const SbIndex *sb, BlockNumber block, Bytes sized)
{
	Buffer buffer = page_pin(sb->index, block, NULL);
	bool is_busy = !ConditionalLockBuffer(buffer);
	bool done;

	if (is_busy)
	{
		own_lane = pg_prng_uint32(&pg_global_prng_state) % SB_LANES;
		LockBuffer(buffer, BUFFER_LOCK_EXCLUSIVE);
	}
	done = is_open(BufferGetPage(buffer)) && append_or_close(sb, buffer, sized);
	UnlockReleaseBuffer(buffer);
	RelationSetTargetBlock(sb->index,
						   done && !is_busy ? block : InvalidBlockNumber);
	return done;
}

/* Returns whether the list has grown by a page. */
static bool
append_to_lane(const SbIndex *sb, Bytes sized)
{
	SbMeta meta;

	meta_read(sb, &meta);
	for (;;)
	{
		BlockNumber tried = meta.lanes[own_lane];
		Buffer tail;

		if (try_page(sb, tried, sized))
			return false;

		/* Another writer may have been first to give the lane a new page. */
		tail = lock_tail(sb, &meta);
		if (meta.lanes[own_lane] == tried)
		{
			extend_list(sb, tail, sized, false);
			UnlockReleaseBuffer(tail);
			return true;
		}
		UnlockReleaseBuffer(tail);
	}
}

/*
 * Append an entry, and return whether the list has grown by a page.  No page is
 * locked on entry or on return.
 */
bool
pending_append(const SbIndex *sb, Bytes entry)
{
	BlockNumber block = RelationGetTargetBlock(sb->index);
	StringInfoData sized;

	initStringInfo(&sized);
	put_sized(&sized, entry);
	if (block != InvalidBlockNumber && try_page(sb, block, bytes_of(&sized)))
		return false;
	return append_to_lane(sb, bytes_of(&sized));
}

/* Close a page of the list before a fold takes it.  Needs the fold lock. */
void
pending_close(const SbIndex *sb, BlockNumber block)
{
	Buffer buffer = page_lock(sb->index, block, BUFFER_LOCK_EXCLUSIVE);

	Assert(holds_fold_lock(sb->index));
	if (is_open(BufferGetPage(buffer)))
		close_page(sb, buffer);
	UnlockReleaseBuffer(buffer);
}

/*
 * See that the list ends in an empty page, so that a fold can take all the
 * others, and return how many those are.  Needs the fold lock.
 */
uint32
pending_seal(const SbIndex *sb)
{
	SbMeta meta;
	Buffer tail = lock_tail(sb, &meta);
	RowRange bounds;
	bool is_empty = pending_entries(sb, tail, &bounds).length == 0;

	Assert(holds_fold_lock(sb->index));
	if (!is_empty)
		extend_list(sb, tail, (Bytes){0}, true);
	UnlockReleaseBuffer(tail);
	return meta.pending_pages - is_empty;
}
