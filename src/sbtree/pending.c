/*
 * pending.c
 *	  The list of entries that no fold has taken yet.
 *
 * Writers append to its last page, the tail.  A page with a right link is never
 * appended to again, so a fold can take those while writers go on.
 */
#include "postgres.h"

#include "core/wal.h"
#include "sbtree/rows.h"

/* The caller's XID or snapshot keeps a former tail from being reused. */
static Buffer
lock_tail(const SbIndex *sb, Bytes *body)
{
	BlockNumber tried = InvalidBlockNumber;

	for (;;)
	{
		Buffer buffer = InvalidBuffer;
		BlockNumber tail =
			((SbMeta *) store_lock_meta(&sb->store, BUFFER_LOCK_SHARE, &buffer))
				->pending_tail;

		UnlockReleaseBuffer(buffer);
		require_rule(tail != tried, sb->index, tail,
					 "the pending list must end at its tail");
		buffer = page_lock(sb->index, tail, BUFFER_LOCK_EXCLUSIVE);
		*body = page_body(sb, buffer, PAGE_PENDING, 0);
		if (page_tag(BufferGetPage(buffer))->right == InvalidBlockNumber)
			return buffer;
		UnlockReleaseBuffer(buffer);
		tried = tail;
	}
}

/* Follow the locked tail with a new one that holds these bytes. */
static void
extend_list(const SbIndex *sb, Buffer tail, Bytes body)
{
	Buffer buffer = store_allocate(&sb->store);
	BlockNumber block = BufferGetBlockNumber(buffer);
	Buffer meta_buffer = InvalidBuffer;
	SbMeta *meta = (SbMeta *) store_lock_meta(&sb->store, BUFFER_LOCK_EXCLUSIVE,
											  &meta_buffer);
	uint32 npages = meta->pending_pages + 1;
	PGAlignedBlock image;
	Change change;

	page_fill(image.data, PAGE_PENDING, 0, body);
	change_begin(&change, sb->index);
	change_bytes(&change, tail, PAGE_BODY_END + offsetof(PageTag, right),
				 &block, sizeof(block));
	change_page(&change, buffer, image.data);
	change_bytes(&change, meta_buffer,
				 PAGE_BODY_START + offsetof(SbMeta, pending_tail), &block,
				 sizeof(block));
	change_bytes(&change, meta_buffer,
				 PAGE_BODY_START + offsetof(SbMeta, pending_pages), &npages,
				 sizeof(npages));
	change_commit(&change);
	UnlockReleaseBuffer(meta_buffer);
	UnlockReleaseBuffer(buffer);
}

static bool
has_room(const SbIndex *sb, Buffer tail, Bytes body, int length)
{
	Origin origin = {sb->index, BufferGetBlockNumber(tail)};
	Reader reader = reader_of(body, &origin);
	int left = page_rows_of(sb);

	if (body.length + length > PAGE_BODY_SIZE)
		return false;
	for (; left < body.length && left > 0 && reader.at < reader.end; left--)
		get_sized(&reader);
	return left > 0;
}

/* Returns whether the list has grown by a page. */
bool
pending_append(const SbIndex *sb, Bytes entry)
{
	StringInfoData sized;
	Buffer tail;
	Bytes body;
	bool fits;

	initStringInfo(&sized);
	put_sized(&sized, entry);
	tail = lock_tail(sb, &body);
	fits = has_room(sb, tail, body, sized.len);
	if (fits)
	{
		Size end = PAGE_BODY_START + body.length;
		Change change;

		change_begin(&change, sb->index);
		change_bytes(&change, tail, end, sized.data, sized.len);
		change_bounds(&change, tail, end + sized.len, PAGE_BODY_END);
		change_commit(&change);
	}
	else
		extend_list(sb, tail, bytes_of(&sized));
	UnlockReleaseBuffer(tail);
	pfree(sized.data);
	return !fits;
}

/*
 * Close the list's pages to writers, and return how many those are.  The caller
 * is the only folder, and with the tail locked nobody extends the list.
 */
uint32
pending_seal(const SbIndex *sb)
{
	Bytes body;
	Buffer tail = lock_tail(sb, &body);
	SbMeta meta;

	meta_read(sb, &meta);
	if (body.length > 0)
		extend_list(sb, tail, (Bytes){0});
	UnlockReleaseBuffer(tail);
	return meta.pending_pages - (body.length == 0);
}

/*
 * Visit the entries from one page to another, with no page locked.  A given
 * list receives the pages, and then the one after them.
 */
void
pending_visit(const SbIndex *sb, BlockNumber first, BlockNumber last,
			  EntryVisitor visit, void *argument, Blocks *pages)
{
	Origin origin = {sb->index, InvalidBlockNumber};
	BlockNumber next = first;
	BlockNumber mark = InvalidBlockNumber;
	PGAlignedBlock copy;

	for (uint64 count = 1; origin.block != last; count++)
	{
		Buffer buffer = page_lock(sb->index, next, BUFFER_LOCK_SHARE);
		Bytes body = page_body(sb, buffer, PAGE_PENDING, 0);
		Reader reader;

		body.data = memcpy(copy.data, body.data, body.length);
		origin.block = next;
		next = page_tag(BufferGetPage(buffer))->right;
		UnlockReleaseBuffer(buffer);

		/* Brent's test: a cycle comes back to a mark that moves ever less. */
		require_rule(origin.block != mark, sb->index, origin.block,
					 "the pending list must end at its tail");
		if ((count & (count - 1)) == 0)
			mark = origin.block;
		if (pages)
			blocks_add(pages, origin.block);
		for (reader = reader_of(body, &origin);
			 visit && reader.at < reader.end;)
		{
			Entry entry;

			entry_read(&entry, get_sized(&reader), &origin);
			visit(&entry, argument);
		}
	}
	if (pages)
		blocks_add(pages, next);
}
