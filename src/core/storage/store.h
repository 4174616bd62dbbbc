/*
 * store.h
 *	  The pages of an index file: who owns them, and when they can be reused.
 *
 * Every page carries the id of its owner, a structure that the metapage lists.
 * Ids are never used twice.  A page is in use while its owner is live, being
 * built, or retired but perhaps still read; otherwise it is free.  So one
 * change of the metapage publishes or frees any number of pages, and whatever
 * a crash or an error leaves half built is free without more ado.  The free
 * space map is only a hint of where to look.
 *
 * Lock order: any other page, then the metapage.
 */
#ifndef MVBT_CORE_STORAGE_STORE_H
#define MVBT_CORE_STORAGE_STORE_H

#include "access/genam.h"
#include "access/transam.h"

#include "core/storage/extend.h"
#include "core/storage/page.h"

#define STORE_META_BLOCK 0
#define STORE_INTERLOCK_BLOCK 1 /* and the next; see interlock.h */
#define STORE_FIRST_BLOCK 3

#define STORE_FIRST_OWNER 1
#define STORE_BUILDERS 2
#define STORE_MAX_RETIRED 48

/* Owners that are no longer listed, but that old scans may still be reading */
typedef struct Retired
{
	FullTransactionId horizon; /* free once older than every snapshot */
	uint32 first_owner;
	uint32 last_owner;
	BlockNumber chain; /* where the chain of their pages begins */
	uint32 npages;
} Retired;

/* How every metapage begins */
typedef struct StoreMeta
{
	uint32 magic;
	uint32 version;
	uint32 next_owner;
	uint32 epoch; /* counts the times that VACUUM removed entries */
	uint32 building[STORE_BUILDERS]; /* owners being written, or 0 */
	uint32 nretired;
	uint32 coding; /* the Store's when it was built; 0 from release 1.0 */
	Retired retired[STORE_MAX_RETIRED];
} StoreMeta;

/* What a tree tells us about its metapage */
typedef struct StoreFormat
{
	uint32 magic;
	uint32 version; /* the newest; all before it are read as they are */
	Size meta_size; /* with the StoreMeta that it begins with */

	/* Are the counts of the tree's own lists within their bounds? */
	bool (*is_sane)(const StoreMeta *meta);

	/* Does the tree list this owner as one of its structures? */
	bool (*is_live)(const StoreMeta *meta, uint32 owner);
} StoreFormat;

/* An open index, as far as this folder needs to know it */
typedef struct Store
{
	Relation index;
	const StoreFormat *format;
	uint32 coding;		  /* stands for how values are stored; never 0 */
	bool had_other_order; /* release 1.0 ordered these keys wrongly */
	Extension *extension; /* of a build, in its own copy of this; else NULL */
} Store;

/* The metapage, exclusively locked, and a copy of it to change */
typedef struct MetaEdit
{
	Buffer buffer;
	StoreMeta *meta;
	PGAlignedBlock image;
} MetaEdit;

/* store.c */
extern uint32
	pages_reused_since_sweep; /* by this process, for VACUUM's report */

extern Store store_of(Relation index, const StoreFormat *format,
					  bool had_other_order, const Oid *types, int ntypes);
extern StoreMeta *store_init_meta(const Store *store, Page image);
extern void store_create(const Store *store, ForkNumber fork, const char *meta);
extern void store_append(const Store *store, ForkNumber fork,
						 const char *image);

extern StoreMeta *store_lock_meta(const Store *store, int mode, Buffer *buffer);
extern StoreMeta *store_copy_meta(const Store *store);
extern StoreMeta *store_edit_begin(const Store *store, MetaEdit *edit);
extern void store_edit_commit(const Store *store, MetaEdit *edit);

extern void store_raise_version(const Store *store);
extern uint32 store_new_owner(const Store *store, StoreMeta *meta);
extern uint32 store_begin_building(const Store *store, int builder);
extern void store_abandon_building(const Store *store, int builder);
extern bool store_is_retired(const StoreMeta *meta, uint32 owner);
extern bool store_in_use(const Store *store, const StoreMeta *meta,
						 uint32 owner);
extern Buffer store_allocate(const Store *store);

/* recycle.c */
extern void store_retire(StoreMeta *meta, uint32 owner, BlockNumber chain,
						 uint32 npages);
extern void store_release(const Store *store, Relation heap, uint32 max_pages);
extern int64 store_blocked_pages(const Store *store, Relation heap);
extern bool store_allows_compaction(const Store *store, Relation heap);
extern void store_sweep(const Store *store, BufferAccessStrategy strategy,
						IndexBulkDeleteResult *stats);
extern void store_recount(const Store *store, IndexBulkDeleteResult *stats);

#endif /* MVBT_CORE_STORAGE_STORE_H */
