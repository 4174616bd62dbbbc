/*
 * cache.c
 *	  The session's cache of which rows of a leaf are visible.
 *
 * An entry's key has a number that identifies one state of one index, so
 * nothing here needs invalidating; visibility.c checks that the table's pages
 * are unchanged.  The cache takes as much memory as a hash table may.  When it
 * is full, the entries of other states go.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "miscadmin.h"
#include "utils/memutils.h"

#include "sbtree/scan/cache.h"

typedef struct CacheKey
{
	uint64 state;
	BlockNumber leaf;
} CacheKey;

typedef struct CacheEntry
{
	CacheKey key;
	char *bytes; /* the stamps, then the corrections */
	int stamps_size;
	int corrections_size;
	TransactionId newest;
	uint64 view; /* the last for which it was found to hold */
	char status;
} CacheEntry;

#define SH_PREFIX leaves
#define SH_ELEMENT_TYPE CacheEntry
#define SH_KEY_TYPE CacheKey
#define SH_KEY key
#define SH_HASH_KEY(table, k)                                                  \
	murmurhash32(murmurhash32((uint32) (k).state) + (k).leaf)
#define SH_EQUAL(table, a, b) ((a).state == (b).state && (a).leaf == (b).leaf)
#define SH_SCOPE static pg_attribute_unused()
#define SH_DECLARE
#define SH_DEFINE
#include "lib/simplehash.h"

static leaves_hash *cache = NULL;
static Size used = 0;

/* Set while all entries are of one state */
static bool alike = false;
static uint64 sole_state;

/*
 * Copy a leaf's entry into the caller's buffers.  Returns false if it has none.
 */
bool
visibility_cache_get(uint64 state, BlockNumber leaf, LeafVisibility *visibility)
{
	CacheEntry *entry =
		cache ? leaves_lookup(cache, (CacheKey){state, leaf}) : NULL;

	if (entry == NULL)
		return false;
	set_bytes(&visibility->stamps, (Bytes){entry->bytes, entry->stamps_size});
	set_bytes(
		&visibility->corrections,
		(Bytes){entry->bytes + entry->stamps_size, entry->corrections_size});
	visibility->newest = entry->newest;
	visibility->view = entry->view;
	return true;
}

/* Note that a leaf's entry, which has just been got, holds for a view. */
void
visibility_cache_confirm(uint64 state, BlockNumber leaf, uint64 view)
{
	leaves_lookup(cache, (CacheKey){state, leaf})->view = view;
}

static Size
entry_space(const CacheEntry *entry)
{
	return 2 * sizeof(CacheEntry) + GetMemoryChunkSpace(entry->bytes);
}

static void
forget(CacheEntry *entry)
{
	used -= entry_space(entry);
	pfree(entry->bytes);
	leaves_delete_item(cache, entry);
}

static void
forget_others(uint64 state)
{
	leaves_iterator iterator;
	CacheEntry *entry;

	if (alike && sole_state == state)
		return;
	leaves_start_iterate(cache, &iterator);
	while ((entry = leaves_iterate(cache, &iterator)) != NULL)
		if (entry->key.state != state)
			forget(entry);
	alike = true;
	sole_state = state;
}

/* Store a copy for a leaf, in place of any older one, if there is room. */
void
visibility_cache_put(uint64 state, BlockNumber leaf,
					 const LeafVisibility *visibility)
{
	CacheKey key = {state, leaf};
	int first = visibility->stamps.len;
	int second = visibility->corrections.len;
	CacheEntry *entry;
	char *bytes;
	bool found;

	if (cache == NULL)
		cache = leaves_create(AllocSetContextCreate(TopMemoryContext,
													"sbtree visibility cache",
													ALLOCSET_DEFAULT_SIZES),
							  256, NULL);
	if ((entry = leaves_lookup(cache, key)) != NULL)
		forget(entry);
	if (used + first + second > get_hash_memory_limit())
		forget_others(state);
	if (used + first + second > get_hash_memory_limit())
		return;

	bytes = MemoryContextAlloc(cache->ctx, first + second);
	memcpy(bytes, visibility->stamps.data, first);
	memcpy(bytes + first, visibility->corrections.data, second);
	entry = leaves_insert(cache, key, &found);
	entry->bytes = bytes;
	entry->stamps_size = first;
	entry->corrections_size = second;
	entry->newest = visibility->newest;
	entry->view = visibility->view;
	used += entry_space(entry);
	alike &= sole_state == state;
}
