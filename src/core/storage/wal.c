/*
 * wal.c
 *	  Generic WAL records, put together by hand.
 *
 * GenericXLogFinish finds what changed by comparing whole pages, which costs
 * more than the rest of an insert.  We know what changed, so we write the same
 * record directly: for each block a series of (offset, length, bytes), and no
 * main data.  Replay zeroes the hole between pd_lower and pd_upper, so nothing
 * may be kept there.
 */
#include "postgres.h"

#include "access/xlog.h"
#include "access/xloginsert.h"
#include "lib/stringinfo.h"
#include "miscadmin.h"

#include "core/compat.h"
#include "core/storage/fault.h"
#include "core/storage/page.h"
#include "core/storage/wal.h"

#define FRAGMENT_HEADER_SIZE (2 * sizeof(OffsetNumber))

/* Begin an empty change. */
void
change_begin(Change *change, Relation index)
{
	change->index = index;
	change->npages = 0;
}

static ChangedPage *
changed_page(Change *change, Buffer buffer)
{
	ChangedPage *page;

	for (int i = 0; i < change->npages; i++)
		if (change->pages[i].buffer == buffer)
			return &change->pages[i];

	if (change->npages == MAX_GENERIC_XLOG_PAGES)
		elog(ERROR, "too many pages in one change");
	page = &change->pages[change->npages++];
	page->buffer = buffer;
	page->image = NULL;
	page->nfragments = 0;
	return page;
}

/* Overwrite some bytes of a page, which must not lie in its hole afterwards. */
void
change_bytes(Change *change, Buffer buffer, Size offset, const void *bytes,
			 Size length)
{
	ChangedPage *page = changed_page(change, buffer);

	if (page->nfragments == CHANGE_MAX_FRAGMENTS || offset + length > BLCKSZ)
		elog(ERROR, "change does not fit its page or its record");
	if (length > 0)
		page->fragments[page->nfragments++] =
			(Fragment){.offset = offset, .length = length, .bytes = bytes};
}

/* Set pd_lower and pd_upper, the ends of a page's hole. */
void
change_bounds(Change *change, Buffer buffer, Size lower, Size upper)
{
	ChangedPage *page = changed_page(change, buffer);

	page->bounds[0] = lower;
	page->bounds[1] = upper;
	change_bytes(change, buffer, offsetof(PageHeaderData, pd_lower),
				 page->bounds, sizeof(page->bounds));
}

/* Replace a whole page.  A new page must be written this way. */
void
change_page(Change *change, Buffer buffer, const char *image)
{
	changed_page(change, buffer)->image = image;
}

static void
apply_change(const ChangedPage *changed)
{
	Page page = BufferGetPage(changed->buffer);

	if (changed->image)
		memcpy(page, changed->image, BLCKSZ);
	for (int i = 0; i < changed->nfragments; i++)
		memcpy(page + changed->fragments[i].offset, changed->fragments[i].bytes,
			   changed->fragments[i].length);
	MarkBufferDirty(changed->buffer);
}

static void
register_change(int id, ChangedPage *changed)
{
	XLogRegisterBuffer(id, changed->buffer,
					   REGBUF_STANDARD |
						   (changed->image ? REGBUF_FORCE_IMAGE : 0));
	for (int i = 0; i < changed->nfragments; i++)
	{
		Fragment *fragment = &changed->fragments[i];

		XLogRegisterBufData(id, (char *) fragment, FRAGMENT_HEADER_SIZE);
		XLogRegisterBufData(id, (char *) fragment->bytes, fragment->length);
	}
}

/* The name of a change as a step for fault.h, which tells its sorts apart */
static char *
describe_change(const Change *change)
{
	StringInfoData text;

	initStringInfo(&text);
	for (int i = 0; i < change->npages; i++)
	{
		const ChangedPage *changed = &change->pages[i];
		const PageTag *tag = page_tag(BufferGetPage(changed->buffer));

		appendStringInfo(
			&text, "%s%s page of kind %d, level %d", i > 0 ? "; " : "",
			changed->image ? "whole" : "part of", tag->kind, tag->level);
		if (tag->kind == PAGE_META && changed->nfragments > 0)
			appendStringInfo(&text, " from byte %d",
							 changed->fragments[0].offset);
	}
	return text.data;
}

/*
 * Apply the change and log it, as one record.  Its pages are exclusively
 * locked, and stay so.
 */
void
change_commit(Change *change)
{
	bool logged = RelationNeedsWAL(change->index);
	int nfragments = 0;

	for (int i = 0; i < change->npages; i++)
	{
		Assert(buffer_is_locked_exclusively(change->pages[i].buffer));
		nfragments += change->pages[i].nfragments;
	}
	if (logged && 2 * nfragments > XLR_NORMAL_RDATAS)
		XLogEnsureRecordSpace(0, 2 * nfragments);

	START_CRIT_SECTION();
	for (int i = 0; i < change->npages; i++)
		apply_change(&change->pages[i]);
	if (logged)
	{
		XLogRecPtr lsn;

		XLogBeginInsert();
		for (int i = 0; i < change->npages; i++)
			register_change(i, &change->pages[i]);
		lsn = XLogInsert(RM_GENERIC_ID, 0);
		for (int i = 0; i < change->npages; i++)
			PageSetLSN(BufferGetPage(change->pages[i].buffer), lsn);
	}
	END_CRIT_SECTION();
	fault_point(describe_change(change));
}

/* Replace one exclusively locked page, in a record of its own. */
void
write_page(Relation index, Buffer buffer, const char *image)
{
	Change change;

	change_begin(&change, index);
	change_page(&change, buffer, image);
	change_commit(&change);
}

/*
 * Have standbys wait for, or cancel, the snapshots that may still see what was
 * removed at the horizon.  Generic records can't ask for that.  This record of
 * nbtree's does nothing else, and names no buffer.
 */
void
log_snapshot_conflict(Relation index, FullTransactionId horizon)
{
	xl_btree_reuse_page record;

	if (!RelationNeedsWAL(index) || !XLogStandbyInfoActive())
		return;
	compat_conflict_record(&record, index, horizon);
	XLogBeginInsert();
	XLogRegisterData((char *) &record, SizeOfBtreeReusePage);
	XLogInsert(RM_BTREE_ID, XLOG_BTREE_REUSE_PAGE);
	fault_point("recovery conflict");
}

/*
 * Put bytes on an exclusively locked page, in a record of their own.  It leaves
 * out those at either end that are there already; if all are, there is none.
 */
void
write_difference(Relation index, Buffer buffer, Size offset, const char *bytes,
				 Size length)
{
	const char *old = BufferGetPage(buffer) + offset;
	Size from = 0;
	Size to = length;
	Change change;

	Assert(buffer_is_locked_exclusively(buffer));
	while (from < to && old[from] == bytes[from])
		from++;
	while (from < to && old[to - 1] == bytes[to - 1])
		to--;
	if (from == to)
		return;
	change_begin(&change, index);
	change_bytes(&change, buffer, offset + from, bytes + from, to - from);
	change_commit(&change);
}
