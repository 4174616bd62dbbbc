/*
 * fences.c
 *	  Lets AddressSanitizer see where a page or a palloc'd chunk ends, in a
 *	  server that was built without it.
 *
 * It knows only the blocks that come from malloc, and the server carves both
 * out of large ones.  test/harness/sanitized.py compiles the extension so that
 * it calls the allocators here.
 */
#include "postgres.h"

#include <sanitizer/asan_interface.h>

#include "access/genam.h"
#include "fmgr.h"
#include "storage/bufmgr.h"
#include "utils/inval.h"
#include "utils/memutils.h"
#include "utils/rel.h"

#if PG_VERSION_NUM >= 160000
#include "varatt.h"
#endif

PG_MODULE_MAGIC;

/* From this size on, a chunk has a block of its own, which pfree frees. */
#define OWN_BLOCK_SIZE (ALLOCSET_SEPARATE_THRESHOLD + 1)

/* As far as a 16-bit offset reaches */
#define PAGE_FENCE 65536

PG_FUNCTION_INFO_V1(fence_pages);
PG_FUNCTION_INFO_V1(swap_page);

static void *
fence_chunk(char *chunk, Size size)
{
	if (size < OWN_BLOCK_SIZE)
		ASAN_POISON_MEMORY_REGION(chunk + size, OWN_BLOCK_SIZE - size);
	return chunk;
}

void *
fenced_MemoryContextAlloc(MemoryContext context, Size size)
{
	if (!IsA(context, AllocSetContext))
		return MemoryContextAlloc(context, size);
	return fence_chunk(MemoryContextAlloc(context, Max(size, OWN_BLOCK_SIZE)),
					   size);
}

void *
fenced_MemoryContextAllocZero(MemoryContext context, Size size)
{
	return memset(fenced_MemoryContextAlloc(context, size), 0, size);
}

void *
fenced_palloc(Size size)
{
	return fenced_MemoryContextAlloc(CurrentMemoryContext, size);
}

void *
fenced_palloc0(Size size)
{
	return fenced_MemoryContextAllocZero(CurrentMemoryContext, size);
}

void *
fenced_repalloc(void *chunk, Size size)
{
	if (!IsA(GetMemoryChunkContext(chunk), AllocSetContext))
		return repalloc(chunk, size);
	return fence_chunk(repalloc(chunk, Max(size, OWN_BLOCK_SIZE)), size);
}

/*
 * Move each buffer for temporary tables between two fences.  The session must
 * have used one, and have none pinned.
 */
Datum
fence_pages(PG_FUNCTION_ARGS)
{
	for (int i = 0; i < NLocBuffer; i++)
	{
		char *before = aligned_alloc(BLCKSZ, BLCKSZ + 2 * PAGE_FENCE);
		char *page = before + PAGE_FENCE;

		if (LocalBufferBlockPointers[i])
			memcpy(page, LocalBufferBlockPointers[i], BLCKSZ);
		LocalBufferBlockPointers[i] = page;
		ASAN_POISON_MEMORY_REGION(before, PAGE_FENCE);
		ASAN_POISON_MEMORY_REGION(page + BLCKSZ, PAGE_FENCE);
	}
	PG_RETURN_INT32(NLocBuffer);
}

/* Return a page of a temporary index, and replace it unless given NULL. */
Datum
swap_page(PG_FUNCTION_ARGS)
{
	Relation index = index_open(PG_GETARG_OID(0), AccessShareLock);
	Buffer buffer = ReadBuffer(index, PG_GETARG_INT32(1));
	bytea *old = palloc(VARHDRSZ + BLCKSZ);

	SET_VARSIZE(old, VARHDRSZ + BLCKSZ);
	memcpy(VARDATA(old), BufferGetPage(buffer), BLCKSZ);
	if (!PG_ARGISNULL(2))
	{
		memcpy(BufferGetPage(buffer), VARDATA(PG_GETARG_BYTEA_P(2)), BLCKSZ);
		MarkBufferDirty(buffer);
	}
	ReleaseBuffer(buffer);

	/* What was remembered of the page goes with it. */
	if (index->rd_amcache)
		CacheInvalidateRelcache(index);
	index_close(index, AccessShareLock);
	PG_RETURN_BYTEA_P(old);
}
