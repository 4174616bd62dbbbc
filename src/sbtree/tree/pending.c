/*
 * pending.c
 *	  The pages of the pending list, and reading them.
 */
#include "postgres.h"

#include "sbtree/tree/pending.h"

/* Make the image of an open page with these entries. */
void
pending_fill_page(Page image, Bytes entries)
{
	char body[PAGE_BODY_SIZE] = {0};

	if (entries.length > 0)
		memcpy(body + BOUNDS_SIZE, entries.data, entries.length);
	page_fill(image, PAGE_PENDING, 0,
			  (Bytes){body, BOUNDS_SIZE + entries.length});
}

/* The entries of a locked page, good while it stays locked, and its header */
Bytes
pending_entries(const SbIndex *sb, Buffer buffer, RowRange *bounds)
{
	Origin origin = {sb->index, BufferGetBlockNumber(buffer)};
	Reader reader = reader_of(page_body(sb, buffer, PAGE_PENDING, 0), &origin);

	bounds_read(&reader, bounds);
	return reader_rest(&reader);
}

static void
visit_entries(Bytes entries, const Origin *origin, bool with_removed,
			  EntryVisitor visit, void *argument)
{
	for (Reader reader = reader_of(entries, origin); reader.at < reader.end;)
	{
		Entry entry;

		entry_read(&entry, get_sized(&reader), origin);
		if (with_removed || !entry.is_removed)
			visit(&entry, argument);
	}
}

/* Append to a buffer the header that a locked page has once it is closed. */
void
pending_bounds(const SbIndex *sb, Buffer buffer, StringInfo to)
{
	Origin origin = {sb->index, BufferGetBlockNumber(buffer)};
	RowRange all = {.flags = IS_CLOSED};
	RowRange stored;

	visit_entries(pending_entries(sb, buffer, &stored), &origin, true,
				  bounds_add_entry, &all);
	bounds_write(to, &all);
}

/*
 * Visit a page's rows that are not removed, and return the next page.  They are
 * copied first, so the visitor runs with no page locked.  A closed page with no
 * row in the box is skipped.  The box and the visitor may be NULL.
 */
BlockNumber
pending_visit_page(const SbIndex *sb, BlockNumber block, const PeriodBox *box,
				   EntryVisitor visit, void *argument)
{
	Buffer buffer = page_lock(sb->index, block, BUFFER_LOCK_SHARE);
	BlockNumber next = page_tag(BufferGetPage(buffer))->right;
	Origin origin = {sb->index, block};
	PGAlignedBlock copy;
	RowRange bounds;
	Bytes entries = pending_entries(sb, buffer, &bounds);

	if (visit == NULL ||
		(box && (bounds.flags & IS_CLOSED) && !range_meets(&bounds, box)))
		entries.length = 0;
	entries.data = memcpy(copy.data, entries.data, entries.length);
	UnlockReleaseBuffer(buffer);
	if (entries.length > 0)
		visit_entries(entries, &origin, false, visit, argument);
	return next;
}

/* The metapage's count of pages also keeps us from following a cycle. */
static void
walk_list(const SbIndex *sb, const SbMeta *meta, const PeriodBox *box,
		  EntryVisitor visit, void *argument, Blocks *pages)
{
	BlockNumber block = meta->pending_head;

	for (uint32 left = meta->pending_pages; left > 0; left--)
	{
		require_rule((left == 1) == (block == meta->pending_tail), sb->index,
					 block, "the pending list must end at its tail");
		if (pages)
			blocks_add(pages, block);
		block = pending_visit_page(sb, block, box, visit, argument);
	}
}

/*
 * Visit the pages that a copy of the metapage lists, as pending_visit_page
 * does.
 */
void
pending_visit(const SbIndex *sb, const SbMeta *meta, const PeriodBox *box,
			  EntryVisitor visit, void *argument)
{
	walk_list(sb, meta, box, visit, argument, NULL);
}

/* Add the pages that a copy of the metapage has pending to a list. */
void
pending_list_pages(const SbIndex *sb, const SbMeta *meta, Blocks *pages)
{
	walk_list(sb, meta, NULL, NULL, NULL, pages);
}

static void
count_entry(const Entry *entry, void *count)
{
	(*(int64 *) count)++;
}

/* The number of entries on those pages */
int64
pending_count(const SbIndex *sb, const SbMeta *meta)
{
	int64 count = 0;

	pending_visit(sb, meta, NULL, count_entry, &count);
	return count;
}
