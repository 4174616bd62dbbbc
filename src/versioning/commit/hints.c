/*
 * hints.c
 *	  A cache in shared memory of where each busy key's open version is.
 *
 * Until VACUUM, a history's index lists every version that once was open, so
 * finding the open one of a busy key would take ever longer.  A hint is 16 bits
 * of a key's hash, and a TID, in one atomic word.  It may be stale or another
 * key's, so the caller checks it against the heap.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "port/atomics.h"
#include "utils/datum.h"

#include "core/compat.h"
#include "versioning/commit/commit.h"

#define HINT_COUNT 2048

static void
clear_hints(void *memory)
{
	for (int i = 0; i < HINT_COUNT; i++)
		pg_atomic_init_u64((pg_atomic_uint64 *) memory + i, 0);
}

static pg_atomic_uint64 *
hint_for(uint32 hash)
{
	static pg_atomic_uint64 *hints;

	if (hints == NULL)
		hints = compat_shared_memory("mvbt open versions",
									 HINT_COUNT * sizeof(*hints), clear_hints);
	return &hints[hash % HINT_COUNT];
}

/* The hash of a row's key in one history. */
uint32
hint_hash(Oid history, const Layout *layout, const RowValues *row)
{
	uint32 hash = history;

	for (int i = 0; i < layout->key_count; i++)
	{
		const Column *column = &layout->columns[layout->key[i]];

		hash = hash_combine(hash, datum_image_hash(row->values[layout->key[i]],
												   column->attribute.attbyval,
												   column->attribute.attlen));
	}
	return hash;
}

/* Notes where an open version went, in place of any hint in its slot. */
void
hint_leave(uint32 hash, ItemPointer tid)
{
	pg_atomic_write_u64(hint_for(hash),
						(uint64) (hash >> 16) << 48 |
							(uint64) ItemPointerGetOffsetNumber(tid) << 32 |
							ItemPointerGetBlockNumber(tid));
}

/* Where the key's open version may be; false if there is no hint. */
bool
hint_find(uint32 hash, ItemPointer tid)
{
	uint64 hint = pg_atomic_read_u64(hint_for(hash));

	if (hint == 0 || hint >> 48 != hash >> 16)
		return false;
	ItemPointerSet(tid, (BlockNumber) hint, (OffsetNumber) (hint >> 32));
	return true;
}
