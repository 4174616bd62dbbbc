/*
 * store.c
 *	  The metapage, and allocating pages.  store.h has the rules.
 */
#include "postgres.h"

#include "access/xloginsert.h"
#include "miscadmin.h"
#include "storage/indexfsm.h"
#include "utils/lsyscache.h"

#include "core/compat.h"
#include "core/storage/attempt.h"
#include "core/storage/fault.h"
#include "core/storage/recent.h"
#include "core/storage/store.h"
#include "core/storage/wal.h"

uint32 pages_reused_since_sweep;

/*
 * Describe an index's file, without reading it.
 *
 * "had_other_order" says that release 1.0 sorted such keys the wrong way.  The
 * types, which are built in, are those of the values that the tree stores as
 * numbers and not as their bytes.  A file that was built for other types is
 * refused when its metapage is read.
 */
Store
store_of(Relation index, const StoreFormat *format, bool had_other_order,
		 const Oid *types, int ntypes)
{
	Store store = {.index = index,
				   .format = format,
				   .coding = 1,
				   .had_other_order = had_other_order};

	for (int i = 0; i < ntypes; i++)
		store.coding = (store.coding * 2053 + 2 * types[i]) | 1;
	return store;
}

static void
check_coding(const Store *store, const StoreMeta *meta)
{
	if (meta->coding == 0 ? !store->had_other_order
						  : meta->coding == store->coding)
		return;
	ereport(ERROR,
			(errcode(ERRCODE_INDEX_CORRUPTED),
			 errmsg("index \"%s\" is not stored as its definition requires",
					RelationGetRelationName(store->index)),
			 meta->coding == 0
				 ? errdetail("Release 1.0 built it in another order than that "
							 "of its operator classes.")
				 : errdetail("It was built for values of other types."),
			 meta->coding == 0
				 ? errhint("Please REINDEX it.")
				 : errhint("To change the type of a column, drop the index "
						   "first.  Otherwise, REINDEX it.")));
}

/* Make the image of a new metapage.  The tree's own fields are zero. */
StoreMeta *
store_init_meta(const Store *store, Page image)
{
	StoreMeta *meta = (StoreMeta *) PageGetContents(image);

	Assert(PAGE_BODY_START + store->format->meta_size <= PAGE_BODY_END);
	page_init(image, PAGE_META, 0, 0);
	((PageHeader) image)->pd_lower = PAGE_BODY_START + store->format->meta_size;
	meta->magic = store->format->magic;
	meta->version = store->format->version;
	meta->coding = store->coding;
	meta->next_owner = STORE_FIRST_OWNER;
	return meta;
}

/* Add a page, with WAL, to a file that nobody else uses yet. */
void
store_append(const Store *store, ForkNumber fork, const char *image)
{
	Buffer buffer = compat_extend(store->index, fork);

	START_CRIT_SECTION();
	memcpy(BufferGetPage(buffer), image, BLCKSZ);
	MarkBufferDirty(buffer);
	if (fork == INIT_FORKNUM || RelationNeedsWAL(store->index))
		log_newpage_buffer(buffer, true);
	END_CRIT_SECTION();
	UnlockReleaseBuffer(buffer);
	fault_point("page appended");
}

/* Write the metapage and the interlock pages to an empty fork. */
void
store_create(const Store *store, ForkNumber fork, const char *meta)
{
	PGAlignedBlock interlock;

	if (RelationGetNumberOfBlocksInFork(store->index, fork) != 0)
		elog(ERROR, "index \"%s\" already contains data",
			 RelationGetRelationName(store->index));
	store_append(store, fork, meta);
	page_init(interlock.data, PAGE_INTERLOCK, 0, 0);
	for (int i = STORE_INTERLOCK_BLOCK; i < STORE_FIRST_BLOCK; i++)
		store_append(store, fork, interlock.data);
}

/*
 * Lock the metapage, check it, and return its contents.  If *buffer is valid it
 * is the metapage, pinned already; otherwise it is pinned here.  The caller
 * unlocks it.
 */
StoreMeta *
store_lock_meta(const Store *store, int mode, Buffer *buffer)
{
	const StoreFormat *format = store->format;
	StoreMeta *meta;

	if (BufferIsValid(*buffer))
		LockBuffer(*buffer, mode);
	else if (mode == BUFFER_LOCK_SHARE)
		*buffer = page_lock_recent(store->index, STORE_META_BLOCK);
	else
		*buffer = page_lock(store->index, STORE_META_BLOCK, mode);
	page_expect(store->index, *buffer, PAGE_META, 0);
	meta = (StoreMeta *) PageGetContents(BufferGetPage(*buffer));

	require_rule(meta->magic == format->magic, store->index, STORE_META_BLOCK,
				 "the metapage must carry the access method's magic number");
	if (meta->version < 1 || meta->version > format->version)
		ereport(ERROR,
				(errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				 errmsg("index \"%s\" has format version %u, but this library "
						"reads version %u",
						RelationGetRelationName(store->index), meta->version,
						format->version),
				 errhint("Install the release of mvbt that wrote it, or "
						 "REINDEX it.")));
	check_coding(store, meta);
	require_rule(meta->nretired <= STORE_MAX_RETIRED && format->is_sane(meta),
				 store->index, STORE_META_BLOCK,
				 "the metapage's lists must fit in it");
	return meta;
}

/* A palloc'd copy of the checked metapage, which must not be locked by us */
StoreMeta *
store_copy_meta(const Store *store)
{
	StoreMeta *copy = palloc(store->format->meta_size);
	Buffer buffer = InvalidBuffer;

	memcpy(copy, store_lock_meta(store, BUFFER_LOCK_SHARE, &buffer),
		   store->format->meta_size);
	UnlockReleaseBuffer(buffer);
	return copy;
}

/*
 * Lock the metapage exclusively, and return a copy to change.  End with
 * store_edit_commit, or put the image in a Change of your own and release the
 * buffer.
 */
StoreMeta *
store_edit_begin(const Store *store, MetaEdit *edit)
{
	edit->buffer = InvalidBuffer;
	store_lock_meta(store, BUFFER_LOCK_EXCLUSIVE, &edit->buffer);
	memcpy(edit->image.data, BufferGetPage(edit->buffer), BLCKSZ);
	edit->meta = (StoreMeta *) PageGetContents(edit->image.data);
	return edit->meta;
}

/* Write and log the bytes that changed, if any, and release the metapage. */
void
store_edit_commit(const Store *store, MetaEdit *edit)
{
	write_difference(store->index, edit->buffer, PAGE_BODY_START,
					 edit->image.data + PAGE_BODY_START,
					 store->format->meta_size);
	UnlockReleaseBuffer(edit->buffer);
}

/* Call it before writing what an earlier format version does not have. */
void
store_raise_version(const Store *store)
{
	MetaEdit edit;

	store_edit_begin(store, &edit)->version = store->format->version;
	store_edit_commit(store, &edit);
}

/* Take the next owner id, from a metapage that is being edited or made. */
uint32
store_new_owner(const Store *store, StoreMeta *meta)
{
	if (meta->next_owner == PG_UINT32_MAX)
		ereport(ERROR, (errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED),
						errmsg("index \"%s\" has run out of owner ids",
							   RelationGetRelationName(store->index)),
						errhint("Please REINDEX it.")));
	return meta->next_owner++;
}

/*
 * Take an owner id for a structure that readers can't reach yet, and note it in
 * a slot of StoreMeta.building, so that its pages count as in use.  Clear the
 * slot in the edit that publishes it.
 *
 * The caller holds a lock that makes it the slot's only user.  So what the slot
 * held was abandoned, and is free from now on.  Locks the metapage for a
 * moment.
 */
uint32
store_begin_building(const Store *store, int builder)
{
	MetaEdit edit;
	StoreMeta *meta = store_edit_begin(store, &edit);
	uint32 owner = store_new_owner(store, meta);

	Assert(builder >= 0 && builder < STORE_BUILDERS);
	meta->building[builder] = owner;
	meta->version = store->format->version;
	store_edit_commit(store, &edit);
	return owner;
}

/*
 * Free what an error or a crash left half built in a slot.  Locks are as for
 * store_begin_building.
 */
void
store_abandon_building(const Store *store, int builder)
{
	MetaEdit edit;

	Assert(builder >= 0 && builder < STORE_BUILDERS);
	store_edit_begin(store, &edit)->building[builder] = 0;
	store_edit_commit(store, &edit);
}

/*
 * Is an owner within one of the retired entries?  A widened entry may cover
 * live owners too.
 */
bool
store_is_retired(const StoreMeta *meta, uint32 owner)
{
	for (uint32 i = 0; i < meta->nretired; i++)
		if (owner >= meta->retired[i].first_owner &&
			owner <= meta->retired[i].last_owner)
			return true;
	return false;
}

/*
 * Must an owner's pages be left alone?  This works on an old copy of the
 * metapage too: newer owners count as in use.
 */
bool
store_in_use(const Store *store, const StoreMeta *meta, uint32 owner)
{
	if (owner < STORE_FIRST_OWNER || owner >= meta->next_owner)
		return true;
	for (int i = 0; i < STORE_BUILDERS; i++)
		if (meta->building[i] == owner)
			return true;
	return store_is_retired(meta, owner) || store->format->is_live(meta, owner);
}

static bool
page_is_free(const Store *store, Page page)
{
	Buffer buffer = InvalidBuffer;
	bool in_use;

	if (PageIsNew(page))
		return true;
	if (!page_is_ours(page))
		return false;
	in_use =
		store_in_use(store, store_lock_meta(store, BUFFER_LOCK_SHARE, &buffer),
					 page_tag(page)->owner);
	UnlockReleaseBuffer(buffer);
	return !in_use;
}

/*
 * The map may be stale and name a page that someone holds, so we never wait for
 * one.
 */
static Buffer
take_free_page(const Store *store)
{
	for (;;)
	{
		BlockNumber block = GetFreeIndexPage(store->index);
		Buffer buffer;

		CHECK_FOR_INTERRUPTS();
		if (block == InvalidBlockNumber)
		{
			attempt_check_room(store->index);
			return compat_extend(store->index, MAIN_FORKNUM);
		}
		if (block < STORE_FIRST_BLOCK)
			continue;

		buffer = ReadBuffer(store->index, block);
		if (!ConditionalLockBuffer(buffer))
			ReleaseBuffer(buffer);
		else if (page_is_free(store, BufferGetPage(buffer)))
		{
			pages_reused_since_sweep++;
			return buffer;
		}
		else
			UnlockReleaseBuffer(buffer);
	}
}

/*
 * Return a free page, exclusively locked.  Write its image, with an owner that
 * is in use, before unlocking it.  The caller may hold other pages, but not the
 * metapage.
 */
Buffer
store_allocate(const Store *store)
{
	Buffer buffer = store->extension
						? extension_take(store->extension, store->index)
						: take_free_page(store);

	Assert(buffer_is_locked_exclusively(buffer));
	attempt_note_page(store->index, BufferGetBlockNumber(buffer));
	fault_point("page taken");
	return buffer;
}
