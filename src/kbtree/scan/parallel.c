/*
 * parallel.c
 *	  Sharing a scan among processes.
 *
 * The key order is divided into slices as the scan goes, and each process takes
 * the next when it has read its last.  All that they share is the key at which
 * the next slice begins.  The directory's separators make good boundaries, but
 * any keys would be right, so it doesn't matter what happens to the pages
 * meanwhile.
 */
#include "postgres.h"

#include "access/relscan.h"
#include "storage/spin.h"
#include "utils/memutils.h"

#include "kbtree/am.h"
#include "kbtree/scan/parallel.h"
#include "kbtree/tree/tree.h"

/* Slices grow from one leaf, so that a short scan is shared evenly too. */
#define SLICES_OF_A_SIZE 8
#define MAX_SLICE_LEAVES 32

/* A point of the key order, as a packed row of the directory */
typedef struct Boundary
{
	int length; /* its columns; 0 at either end of the scan */
	Size size;
	char packed[ROW_MAX_PACKED_SIZE];
} Boundary;

typedef struct SharedScan
{
	slock_t mutex;
	uint64 ntaken;
	Boundary next;
} SharedScan;

struct Slice
{
	IndexScanDesc scan;
	const KbTree *tree;
	Search *search; /* the cursor's, which each slice bounds */
	Probe *target;	/* the cursor's, which each slice moves to its start */
	Boundary boundaries[2]; /* where the scan enters it, and where it leaves */
	Probe probes[2];
};

/* amestimateparallelscan: the size of the shared state. */
Size
kbtree_estimate_parallel_scan(COMPAT_PARALLEL_SCAN_PARAMETERS)
{
	return sizeof(SharedScan);
}

/* aminitparallelscan: no slice has been taken. */
void
kbtree_init_parallel_scan(void *space)
{
	SharedScan *shared = space;

	SpinLockInit(&shared->mutex);
	shared->ntaken = 0;
	shared->next.length = 0;
	shared->next.size = 0;
}

/*
 * amparallelrescan: start again.  No process is scanning, so it takes no lock.
 */
void
kbtree_parallel_rescan(IndexScanDesc desc)
{
	kbtree_init_parallel_scan(compat_parallel_scan_state(desc));
}

static void
copy_boundary(Boundary *to, const Boundary *from)
{
	memcpy(to, from, offsetof(Boundary, packed) + from->size);
}

/* Unpack a boundary, and return its probe; NULL at an end of the scan. */
static Probe *
read_boundary(const KbTree *tree, const Boundary *boundary, Row *row,
			  Probe *probe)
{
	if (boundary->length == 0)
		return NULL;
	if (!row_unpack(tree->directory, boundary->length, boundary->packed,
					boundary->packed + boundary->size, row))
		elog(ERROR, "a parallel scan's key is malformed");
	probe_from_row(probe, row, boundary->length, PROBE_BEFORE);
	return probe;
}

static void
boundary_from_separator(const Trie *trie, int number, Boundary *boundary)
{
	RowSpace space;

	boundary->length = trie_row(trie, number, &space.row);
	trie_require(trie,
				 boundary->length > 0 &&
					 row_packed_size(trie->type, &space.row) <=
						 sizeof(boundary->packed),
				 "a separator must be a key of a size within the limit");
	boundary->size = row_pack(trie->type, &space.row, boundary->packed);
}

/*
 * End the slice at most so many leaves beyond the target.  A page's first row
 * is no separator, so going backward we may have to look for one higher up.
 */
static void
choose_boundary(const Slice *slice, int direction, int nleaves,
				Boundary *boundary)
{
	boundary->length = 0;
	boundary->size = 0;
	for (int level = 1;; level++)
	{
		Trie trie;
		int position;
		Buffer buffer = kb_descend(slice->tree, slice->target, level,
								   BUFFER_LOCK_SHARE, &trie, &position);
		int last = trie.nrows - !trie_has_high_key(&trie);
		int step = level == 1 ? nleaves : 1;

		if (trie.level == level && direction > 0 && position <= last)
			boundary_from_separator(&trie, Min(position - 1 + step, last),
									boundary);
		else if (trie.level == level && direction < 0 && position > 1)
			boundary_from_separator(&trie, Max(position - step, 1), boundary);
		UnlockReleaseBuffer(buffer);
		if (direction > 0 || boundary->length > 0 ||
			trie.block == KB_ROOT_BLOCK)
			return;
	}
}

/* Aim at the first match that may lie beyond a boundary.  False if none can. */
static bool
aim_beyond(Slice *slice, const Row *boundary, int length, int direction)
{
	int outcome = search_continue(slice->search, boundary, length, direction,
								  slice->target);

	if (outcome == SEARCH_NEXT_ROW)
		probe_from_row(slice->target, boundary, length,
					   direction > 0 ? PROBE_AT : PROBE_BEFORE);
	return outcome != SEARCH_OVER;
}

/* Plan the slice that follows so many others.  False if there is none. */
static bool
plan_slice(Slice *slice, uint64 ntaken, int direction)
{
	RowSpace space;
	Probe *near = read_boundary(slice->tree, &slice->boundaries[0], &space.row,
								&slice->probes[0]);
	Probe *far;

	if (ntaken == 0)
		search_start(slice->search, direction, slice->target);
	else if (near == NULL ||
			 !aim_beyond(slice, &space.row, near->length, direction))
		return false;
	choose_boundary(slice, direction,
					(int) Min(1 + ntaken / SLICES_OF_A_SIZE, MAX_SLICE_LEAVES),
					&slice->boundaries[1]);
	far = read_boundary(slice->tree, &slice->boundaries[1], &space.row,
						&slice->probes[1]);
	slice->search->slice =
		direction > 0 ? (Bounds){near, far} : (Bounds){far, near};
	return true;
}

/*
 * The state with which a cursor takes slices.  It is one chunk in the scan
 * descriptor's memory context, and serves any number of rescans.
 */
Slice *
slice_create(IndexScanDesc scan, const KbTree *tree, Search *search,
			 Probe *target)
{
	Slice *slice =
		MemoryContextAlloc(GetMemoryChunkContext(scan), sizeof(Slice));

	slice->scan = scan;
	slice->tree = tree;
	slice->search = search;
	slice->target = target;
	return slice;
}

/*
 * Bound the search by the next slice that no process has taken, and set the
 * target to its start.  Returns false if there is none.  No page may be locked.
 * Planning a slice reads pages, so we do it without the spinlock, and again if
 * another process was faster.
 */
bool
slice_take_next(Slice *slice, int direction)
{
	SharedScan *shared = compat_parallel_scan_state(slice->scan);
	bool is_ours = false;

	while (!is_ours)
	{
		uint64 ntaken;

		SpinLockAcquire(&shared->mutex);
		ntaken = shared->ntaken;
		copy_boundary(&slice->boundaries[0], &shared->next);
		SpinLockRelease(&shared->mutex);
		if (!plan_slice(slice, ntaken, direction))
			return false;

		SpinLockAcquire(&shared->mutex);
		is_ours = shared->ntaken == ntaken;
		if (is_ours)
		{
			shared->ntaken++;
			copy_boundary(&shared->next, &slice->boundaries[1]);
		}
		SpinLockRelease(&shared->mutex);
	}
	return true;
}
