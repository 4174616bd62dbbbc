/*
 * parallel.c
 *	  Sharing a scan among processes.
 *
 * The key order is cut into slices as the scan goes, and each process takes the
 * next when it has read its last.  All that they share is the key at which the
 * next slice begins.  The directory's separators make good cuts, but any keys
 * would be right, so it doesn't matter what happens to the pages meanwhile.
 */
#include "postgres.h"

#include "access/relscan.h"
#include "storage/spin.h"
#include "utils/memutils.h"

#include "kbtree/scan/cursor.h"

/* Slices grow from one leaf, so that a short scan is shared evenly too. */
#define SLICES_OF_A_SIZE 8
#define MAX_SLICE_LEAVES 32

/* A point of the key order, as a packed row of the directory */
typedef struct Cut
{
	int length; /* its columns; 0 at either end of the scan */
	Size size;
	char packed[ROW_MAX_PACKED_SIZE];
} Cut;

typedef struct SharedScan
{
	slock_t mutex;
	uint64 ntaken;
	Cut next;
} SharedScan;

struct Slice
{
	Cut cuts[2]; /* where the scan enters it, and where it leaves */
	Probe probes[2];
};

Size
kb_estimateparallelscan(COMPAT_PARALLEL_SCAN_PARAMETERS)
{
	return sizeof(SharedScan);
}

void
kb_initparallelscan(void *space)
{
	SharedScan *shared = space;

	SpinLockInit(&shared->mutex);
	shared->ntaken = 0;
	shared->next.length = 0;
	shared->next.size = 0;
}

/* No process is scanning. */
void
kb_parallelrescan(IndexScanDesc desc)
{
	kb_initparallelscan(compat_parallel_scan_state(desc));
}

static void
copy_cut(Cut *to, const Cut *from)
{
	memcpy(to, from, offsetof(Cut, packed) + from->size);
}

/* Unpack a cut, and return the probe for it; NULL at an end of the scan. */
static Probe *
read_cut(const KbTree *tree, const Cut *cut, Row *row, Probe *probe)
{
	if (cut->length == 0)
		return NULL;
	if (!row_unpack(tree->directory, cut->length, cut->packed,
					cut->packed + cut->size, row))
		elog(ERROR, "a parallel scan's key is malformed");
	probe_from_row(probe, row, cut->length, PROBE_BEFORE);
	return probe;
}

static void
cut_at_separator(const Trie *trie, int number, Cut *cut)
{
	RowSpace space;

	cut->length = trie_row(trie, number, &space.row);
	trie_require(trie,
				 cut->length > 0 && row_packed_size(trie->type, &space.row) <=
										sizeof(cut->packed),
				 "a separator must be a key of a size within the limit");
	cut->size = row_pack(trie->type, &space.row, cut->packed);
}

/*
 * Cut at most so many leaves beyond the cursor's target.  A page's first row is
 * no separator, so going backward we may have to look for one higher up.
 */
static void
choose_cut(const Cursor *cursor, int direction, int nleaves, Cut *cut)
{
	cut->length = 0;
	cut->size = 0;
	for (int level = 1;; level++)
	{
		Trie trie;
		int position;
		Buffer buffer = kb_descend(cursor->tree, &cursor->target, level,
								   BUFFER_LOCK_SHARE, &trie, &position);
		int last = trie.nrows - !trie_has_high_key(&trie);
		int step = level == 1 ? nleaves : 1;

		if (trie.level == level && direction > 0 && position <= last)
			cut_at_separator(&trie, Min(position - 1 + step, last), cut);
		else if (trie.level == level && direction < 0 && position > 1)
			cut_at_separator(&trie, Max(position - step, 1), cut);
		UnlockReleaseBuffer(buffer);
		if (direction > 0 || cut->length > 0 || trie.block == KB_ROOT_BLOCK)
			return;
	}
}

/* Aim at the first match that may lie beyond a cut.  False if none can. */
static bool
aim_beyond(Cursor *cursor, const Row *cut, int length, int direction)
{
	int outcome = search_continue(&cursor->search, cut, length, direction,
								  &cursor->target);

	if (outcome == SEARCH_NEXT_ROW)
		probe_from_row(&cursor->target, cut, length,
					   direction > 0 ? PROBE_AT : PROBE_BEFORE);
	return outcome != SEARCH_OVER;
}

/* Plan the slice that follows so many others.  False if there is none. */
static bool
plan_slice(Cursor *cursor, uint64 ntaken, int direction)
{
	Slice *slice = cursor->slice;
	RowSpace space;
	Probe *near =
		read_cut(cursor->tree, &slice->cuts[0], &space.row, &slice->probes[0]);
	Probe *far;

	if (ntaken == 0)
		search_start(&cursor->search, direction, &cursor->target);
	else if (near == NULL ||
			 !aim_beyond(cursor, &space.row, near->length, direction))
		return false;
	choose_cut(cursor, direction,
			   (int) Min(1 + ntaken / SLICES_OF_A_SIZE, MAX_SLICE_LEAVES),
			   &slice->cuts[1]);
	far =
		read_cut(cursor->tree, &slice->cuts[1], &space.row, &slice->probes[1]);
	cursor->search.slice =
		direction > 0 ? (Bounds){near, far} : (Bounds){far, near};
	return true;
}

/*
 * Bound the search by the next slice that no process has taken, and set the
 * target to its start.  Returns false if there is none.  We plan without the
 * lock, and again if another process was faster.
 */
bool
cursor_take_slice(Cursor *cursor, int direction)
{
	SharedScan *shared = compat_parallel_scan_state(cursor->scan);
	bool is_ours = false;

	if (cursor->slice == NULL)
		cursor->slice = MemoryContextAlloc(GetMemoryChunkContext(cursor->scan),
										   sizeof(Slice));
	while (!is_ours)
	{
		uint64 ntaken;

		SpinLockAcquire(&shared->mutex);
		ntaken = shared->ntaken;
		copy_cut(&cursor->slice->cuts[0], &shared->next);
		SpinLockRelease(&shared->mutex);
		if (!plan_slice(cursor, ntaken, direction))
			return false;

		SpinLockAcquire(&shared->mutex);
		is_ours = shared->ntaken == ntaken;
		if (is_ours)
		{
			shared->ntaken++;
			copy_cut(&shared->next, &cursor->slice->cuts[1]);
		}
		SpinLockRelease(&shared->mutex);
	}
	return true;
}
