/*
 * prefetch.c
 *	  Fetching the table rows of a plain index scan ahead of the executor.
 *
 * The rows that hold at one time lie on many pages, and most of such a scan is
 * spent waiting for each: for the disk if the page isn't in a buffer, and for
 * memory three or four times if it is.  We know the next rows, so these waits
 * can overlap.
 */
#include "postgres.h"

#include "access/tableam.h"
#include "storage/buf_internals.h"
#include "storage/bufmgr.h"
#include "utils/rel.h"

#include "core/prefetch.h"

/* The buffer isn't pinned.  If it has changed, a hint is merely useless. */
static const ItemIdData *
line_pointer(Buffer buffer, const ItemPointerData *tid)
{
	return &((PageHeader) BufferGetBlock(buffer))->pd_linp[tid->ip_posid - 1];
}

/* What pinning a shared buffer and looking at its page will need first */
void
prefetch_buffer(Buffer buffer)
{
	__builtin_prefetch(GetBufferDescriptor(buffer - 1), 1);
	__builtin_prefetch(BufferGetBlock(buffer));
}

static Buffer
prefetch_page(Relation heap, const ItemPointerData *tid)
{
	Buffer buffer = PrefetchBuffer(heap, MAIN_FORKNUM,
								   ItemPointerGetBlockNumberNoCheck(tid))
						.recent_buffer;

	/* Local buffers have negative numbers, and other descriptors. */
	if (buffer <= InvalidBuffer)
		return InvalidBuffer;
	prefetch_buffer(buffer);
	__builtin_prefetch(line_pointer(buffer, tid));
	return buffer;
}

/*
 * Call it for each row of a batch, in order, before returning that row.  A row
 * goes through two steps: its page and line pointer, and later its tuple.
 */
void
prefetch_rows(Prefetch *state, Relation heap, const ItemPointerData *tids,
			  int ntids, int current)
{
	int soon = current + 1;

	if (ntids <= PREFETCH_DISTANCE || effective_io_concurrency == 0 ||
		heap->rd_tableam != GetHeapamTableAmRoutine())
		return;
	if (current == 0)
		state->next = 1;

	for (; state->next < Min(ntids, current + PREFETCH_DISTANCE); state->next++)
	{
		const ItemPointerData *tid = &tids[state->next];
		bool same_page = ItemPointerGetBlockNumberNoCheck(tid) ==
						 ItemPointerGetBlockNumberNoCheck(tid - 1);

		state->buffers[state->next % PREFETCH_DISTANCE] =
			same_page ? InvalidBuffer : prefetch_page(heap, tid);
	}
	if (soon < ntids &&
		state->buffers[soon % PREFETCH_DISTANCE] != InvalidBuffer)
	{
		Buffer buffer = state->buffers[soon % PREFETCH_DISTANCE];
		const char *tuple = (char *) BufferGetBlock(buffer) +
							line_pointer(buffer, &tids[soon])->lp_off % BLCKSZ;

		__builtin_prefetch(tuple);
		__builtin_prefetch(tuple + 64);
	}
}
