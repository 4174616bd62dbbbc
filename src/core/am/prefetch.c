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
#include "optimizer/optimizer.h"
#include "storage/buf_internals.h"
#include "storage/bufmgr.h"
#include "utils/rel.h"

#include "core/am/prefetch.h"
#include "core/cache.h"

/* The buffer isn't pinned.  If it has changed, a hint is merely useless. */
static const ItemIdData *
line_pointer(Buffer buffer, const ItemPointerData *tid)
{
	return &((PageHeader) BufferGetBlock(buffer))->pd_linp[tid->ip_posid - 1];
}

/*
 * Have the processor fetch what pinning a shared buffer and looking at its page
 * will need first.  No pin is needed.
 */
void
prefetch_buffer(Buffer buffer)
{
	Assert(buffer > InvalidBuffer && buffer <= NBuffers);
	cache_fetch(GetBufferDescriptor(buffer - 1));
	cache_fetch(BufferGetBlock(buffer));
}

static Buffer
prefetch_page(Relation heap, BlockNumber block)
{
	Buffer buffer = PrefetchBuffer(heap, MAIN_FORKNUM, block).recent_buffer;

	/* Local buffers have negative numbers, and other descriptors. */
	if (buffer <= InvalidBuffer)
		return InvalidBuffer;
	prefetch_buffer(buffer);
	return buffer;
}

static void
prefetch_tuple(Buffer buffer, const ItemPointerData *tid)
{
	const char *tuple = (char *) BufferGetBlock(buffer) +
						line_pointer(buffer, tid)->lp_off % BLCKSZ;

	cache_fetch(tuple);
	cache_fetch(tuple + 64);
}

/*
 * Call it for each row of a batch of TIDs, in order, before returning that row.
 * A later row goes through two steps: its page and line pointer are fetched,
 * and then its tuple.  Pins nothing.
 */
void
prefetch_rows(Prefetch *state, Relation heap, const ItemPointerData *tids,
			  int ntids, int current)
{
	Assert(current >= 0 && current < ntids);
	if (ntids <= PREFETCH_TUPLE_DISTANCE || effective_io_concurrency == 0 ||
		heap->rd_tableam != GetHeapamTableAmRoutine())
		return;
	if (current == 0)
		state->next_page = state->next_tuple = 1;

	while (state->next_page < Min(ntids, current + PREFETCH_DISTANCE))
	{
		int row = state->next_page++;
		BlockNumber block = ItemPointerGetBlockNumberNoCheck(&tids[row]);
		Buffer buffer =
			row > 1 && block == ItemPointerGetBlockNumberNoCheck(&tids[row - 1])
				? state->buffers[(row - 1) % PREFETCH_DISTANCE]
				: prefetch_page(heap, block);

		state->buffers[row % PREFETCH_DISTANCE] = buffer;
		if (BufferIsValid(buffer))
			cache_fetch(line_pointer(buffer, &tids[row]));
	}
	while (state->next_tuple < Min(ntids, current + PREFETCH_TUPLE_DISTANCE))
	{
		int row = state->next_tuple++;
		Buffer buffer = state->buffers[row % PREFETCH_DISTANCE];

		if (BufferIsValid(buffer))
			prefetch_tuple(buffer, &tids[row]);
	}
}

/*
 * What it costs that each row of a scan is on another table page than the last.
 * The planner charges that only as I/O, and so not at all where many scans find
 * the table in the cache.
 */
Cost
scattered_rows_cost(const IndexPath *path, double rows, double loop_count)
{
	return loop_count > 1 && path->path.pathtype != T_IndexOnlyScan
			   ? 2 * cpu_tuple_cost * rows
			   : 0;
}
