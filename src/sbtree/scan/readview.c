/*
 * readview.c
 *	  Taking one consistent view of the index and the table, and walking it.
 */
#include "postgres.h"

#include "access/visibilitymap.h"
#include "common/hashfn.h"
#include "pgstat.h"
#include "storage/predicate.h"
#include "utils/snapmgr.h"

#include "sbtree/scan/scan.h"

#define MAP_BYTES_PER_PAGE (BLCKSZ - MAXALIGN(SizeOfPageHeaderData))
#define BLOCKS_PER_BYTE (BITS_PER_BYTE / BITS_PER_HEAPBLOCK)
#define BLOCKS_PER_WORD (BLOCKS_PER_BYTE * sizeof(uint64))
#define WORD_ALL_VISIBLE UINT64CONST(0x5555555555555555)

#define MAX_TRIES 3

typedef struct Walk
{
	ReadView *view;
	const Visit *visit;
	bool all_rows; /* rather than corrections */
	TreeNode leaf;
	LeafVisibility visibility;
	Buffer pinned; /* the table page last looked at */
} Walk;

static Size
map_size(const ReadView *view)
{
	return (view->meta.settled.heap_blocks / BLOCKS_PER_WORD + 1) *
		   sizeof(uint64);
}

static void
copy_map(ReadView *view)
{
	Size size = map_size(view);

	view->map = MemoryContextAllocExtended(CurrentMemoryContext, size,
										   MCXT_ALLOC_HUGE | MCXT_ALLOC_ZERO);
	for (Size at = 0; at < size; at += MAP_BYTES_PER_PAGE)
	{
		Buffer buffer = InvalidBuffer;

		visibilitymap_get_status(view->heap, at * BLOCKS_PER_BYTE, &buffer);
		if (!BufferIsValid(buffer))
			break;
		LockBuffer(buffer, BUFFER_LOCK_SHARE);
		memcpy(view->map + at, PageGetContents(BufferGetPage(buffer)),
			   Min(size - at, MAP_BYTES_PER_PAGE));
		UnlockReleaseBuffer(buffer);
	}
}

/*
 * The generation alone won't do, since SET TABLESPACE copies a file with its
 * generation and its LSNs.  A copy of the index may be rolled back, and then
 * the same generation comes again.  A copy of the table may be changed without
 * WAL, and so keep its LSNs, until its transaction ends.
 */
static uint64
identify_state(const ReadView *view)
{
	Form_pg_class heap = view->heap->rd_rel;
	Form_pg_class index = view->sb->index->rd_rel;
	Oid files[] = {heap->reltablespace, heap->relfilenode, index->reltablespace,
				   index->relfilenode};

	return view->meta.generation +
		   hash_bytes_extended((const unsigned char *) files, sizeof(files), 0);
}

/*
 * The order matters: the snapshot, the metapage, the map, the metapage again.
 *
 * A row that the first reading counts was on its page before, and so its page
 * is all-visible in our copy only if VACUUM has been there since.  Then either
 * all can see the row, or VACUUM first published its removal, which the second
 * reading shows.  If that keeps happening, we trust no page.
 */
ReadView *
read_view_take(const SbIndex *sb, Relation heap, Snapshot snapshot)
{
	ReadView *view = palloc0(sizeof(ReadView));

	if (!IsMVCCSnapshot(snapshot))
		elog(ERROR, "an sbtree index needs an MVCC snapshot");
	*view = (ReadView){.sb = sb, .heap = heap, .snapshot = snapshot};
	pgstat_count_index_scan(sb->index);
	PredicateLockRelation(heap, snapshot);
	PredicateLockRelation(sb->index, snapshot);

	for (int tries = 0; tries < MAX_TRIES; tries++)
	{
		SbMeta again;

		meta_read(sb, &view->meta);
		view->state = identify_state(view);
		copy_map(view);
		meta_read(sb, &again);
		if (again.store.epoch == view->meta.store.epoch)
			return view;
	}
	memset(view->map, 0, map_size(view));
	return view;
}

bool
view_page_is_all_visible(const ReadView *view, BlockNumber block)
{
	return block < view->meta.settled.heap_blocks &&
		   (view->map[block / BLOCKS_PER_BYTE] >>
				block % BLOCKS_PER_BYTE * BITS_PER_HEAPBLOCK &
			VISIBILITYMAP_ALL_VISIBLE);
}

static bool
view_range_is_all_visible(const ReadView *view, const RowRange *range)
{
	const uint64 *words = (const uint64 *) view->map;
	uint64 last = ItemPointerGetBlockNumberNoCheck(&range->last);

	if (last >= view->meta.settled.heap_blocks)
		return false;
	for (uint64 block = range->first_block; block <= last; block++)
	{
		if ((words[block / BLOCKS_PER_WORD] & WORD_ALL_VISIBLE) ==
			WORD_ALL_VISIBLE)
			block |= BLOCKS_PER_WORD - 1;
		else if (!view_page_is_all_visible(view, block))
			return false;
	}
	return true;
}

bool
visit_wants(const SbIndex *sb, const Visit *visit, const Entry *entry)
{
	GroupSpace space;

	return period_matches(visit->time, &entry->period) &&
		   (visit->keys == NULL ||
			key_matches(visit->keys, group_row(sb, entry->group, &space)));
}

/*
 * A pending row is always looked up.  If VACUUM has freed its TID since the
 * view, whatever is there now is too new for the snapshot.
 */
static void
take_pending(const Entry *entry, void *argument)
{
	Walk *walk = argument;

	if (visit_wants(walk->view->sb, walk->visit, entry) &&
		row_is_visible(walk->view, entry->tid, &walk->pinned))
		walk->visit->take(entry, 1, walk->visit->argument);
}

static void
take_visible_rows(Walk *walk, BlockNumber block)
{
	const ReadView *view = walk->view;
	TreeNode *leaf = &walk->leaf;

	node_read(leaf, view->sb, PAGE_ROWS, block, 0, NULL);
	while (node_next(leaf))
	{
		Entry entry;

		entry_read(&entry, bytes_of(&leaf->entry), &leaf->origin);
		if (visit_wants(view->sb, walk->visit, &entry) &&
			(view_page_is_all_visible(
				 view, ItemPointerGetBlockNumberNoCheck(&entry.tid)) ||
			 row_is_visible(view, entry.tid, &walk->pinned)))
			walk->visit->take(&entry, 1, walk->visit->argument);
	}
}

static void
take_corrections(Walk *walk, const RowRange *range)
{
	Origin origin = {walk->view->sb->index, range->child};
	Reader reader;

	check_leaf_visibility(walk->view, range, &walk->leaf, &walk->visibility);
	reader = reader_of(bytes_of(&walk->visibility.corrections), &origin);
	while (reader.at < reader.end)
	{
		int sign = get_byte(&reader) ? 1 : -1;
		Entry entry;

		entry_read(&entry, get_sized(&reader), &origin);
		if (visit_wants(walk->view->sb, walk->visit, &entry))
			walk->visit->take(&entry, sign, walk->visit->argument);
	}
}

static bool
range_matters(const Walk *walk, const RowRange *range)
{
	const PeriodSearch *time = walk->visit->time;

	return range_meets(range, &time->box) &&
		   (walk->all_rows ||
			((range->flags & HAS_REVERSED) && time->finds_irregular) ||
			!view_range_is_all_visible(walk->view, range));
}

static void
walk_node(Walk *walk, BlockNumber block, int level)
{
	TreeNode node = {0};

	node_read(&node, walk->view->sb, PAGE_ROWS, block, level, NULL);
	while (node_next(&node))
	{
		RowRange range;

		range_read(&range, bytes_of(&node.entry), &node.origin);
		if (!range_matters(walk, &range))
			continue;
		if (level > 1)
			walk_node(walk, range.child, level - 1);
		else if (walk->all_rows)
			take_visible_rows(walk, range.child);
		else
			take_corrections(walk, &range);
	}
	node_free(&node);
}

/* Visit the corrections of so many runs, and the visible rows of the rest. */
static void
walk_view(ReadView *view, const Visit *visit, uint32 ncorrected)
{
	const Settled *settled = &view->meta.settled;
	Walk walk = {.view = view, .visit = visit};

	initStringInfo(&walk.visibility.stamps);
	initStringInfo(&walk.visibility.corrections);
	for (uint32 i = 0; i < settled->nruns; i++)
	{
		Root root = settled->runs[i].rows;

		walk.all_rows = i >= ncorrected;
		if (root.block != InvalidBlockNumber)
			walk_node(&walk, root.block, (int) root.level);
	}
	pending_visit(view->sb, &view->meta, &visit->time->box, take_pending,
				  &walk);
	if (BufferIsValid(walk.pinned))
		ReleaseBuffer(walk.pinned);
}

/*
 * Visit the rows to add to the steps of the first runs, and with a negative
 * sign to take out.
 */
void
visit_corrections(ReadView *view, const Visit *visit, uint32 nruns)
{
	Assert(view->query == NULL);
	walk_view(view, visit, nruns);
}

/* Visit all rows that the snapshot sees, for when the steps can't tell. */
void
visit_visible_rows(ReadView *view, const Visit *visit)
{
	if (view->query)
		query_visit_rows(view, visit);
	else
		walk_view(view, visit, 0);
}
