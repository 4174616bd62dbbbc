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

#define MAP_BYTES_A_PAGE (BLCKSZ - MAXALIGN(SizeOfPageHeaderData))
#define BLOCKS_A_BYTE (BITS_PER_BYTE / BITS_PER_HEAPBLOCK)
#define BLOCKS_A_WORD (BLOCKS_A_BYTE * sizeof(uint64))
#define WORD_ALL_VISIBLE UINT64CONST(0x5555555555555555)

#define MAX_TRIES 3

typedef struct Walk
{
	Cut *cut;
	const Visit *visit;
	bool all_rows; /* rather than corrections */
	TreeNode leaf;
	Findings findings;
	Buffer pinned; /* the table page last looked at */
} Walk;

static Size
map_size(const Cut *cut)
{
	return (cut->meta.settled.heap_blocks / BLOCKS_A_WORD + 1) * sizeof(uint64);
}

static void
copy_map(Cut *cut)
{
	Size size = map_size(cut);

	cut->map = MemoryContextAllocExtended(CurrentMemoryContext, size,
										  MCXT_ALLOC_HUGE | MCXT_ALLOC_ZERO);
	for (Size at = 0; at < size; at += MAP_BYTES_A_PAGE)
	{
		Buffer buffer = InvalidBuffer;

		visibilitymap_get_status(cut->heap, at * BLOCKS_A_BYTE, &buffer);
		if (!BufferIsValid(buffer))
			break;
		LockBuffer(buffer, BUFFER_LOCK_SHARE);
		memcpy(cut->map + at, PageGetContents(BufferGetPage(buffer)),
			   Min(size - at, MAP_BYTES_A_PAGE));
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
name_state(const Cut *cut)
{
	Form_pg_class heap = cut->heap->rd_rel;
	Form_pg_class index = cut->sb->index->rd_rel;
	Oid files[] = {heap->reltablespace, heap->relfilenode, index->reltablespace,
				   index->relfilenode};

	return cut->meta.generation +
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
Cut *
cut_take(const SbIndex *sb, Relation heap, Snapshot snapshot)
{
	Cut *cut = palloc0(sizeof(Cut));

	if (!IsMVCCSnapshot(snapshot))
		elog(ERROR, "an sbtree index needs an MVCC snapshot");
	*cut = (Cut){.sb = sb, .heap = heap, .snapshot = snapshot};
	pgstat_count_index_scan(sb->index);
	PredicateLockRelation(heap, snapshot);
	PredicateLockRelation(sb->index, snapshot);

	for (int tries = 0; tries < MAX_TRIES; tries++)
	{
		SbMeta again;

		meta_read(sb, &cut->meta);
		cut->state = name_state(cut);
		copy_map(cut);
		meta_read(sb, &again);
		if (again.store.epoch == cut->meta.store.epoch)
			return cut;
	}
	memset(cut->map, 0, map_size(cut));
	return cut;
}

bool
cut_page_is_visible(const Cut *cut, BlockNumber block)
{
	return block < cut->meta.settled.heap_blocks &&
		   (cut->map[block / BLOCKS_A_BYTE] >>
				block % BLOCKS_A_BYTE * BITS_PER_HEAPBLOCK &
			VISIBILITYMAP_ALL_VISIBLE);
}

static bool
range_is_visible(const Cut *cut, const RowRange *range)
{
	const uint64 *words = (const uint64 *) cut->map;
	uint64 last = ItemPointerGetBlockNumberNoCheck(&range->last);

	if (last >= cut->meta.settled.heap_blocks)
		return false;
	for (uint64 block = range->first_block; block <= last; block++)
	{
		if ((words[block / BLOCKS_A_WORD] & WORD_ALL_VISIBLE) ==
			WORD_ALL_VISIBLE)
			block |= BLOCKS_A_WORD - 1;
		else if (!cut_page_is_visible(cut, block))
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
 * cut, whatever is there now is too new for the snapshot.
 */
static void
take_pending(const Entry *entry, void *argument)
{
	Walk *walk = argument;

	if (visit_wants(walk->cut->sb, walk->visit, entry) &&
		row_is_visible(walk->cut, entry->tid, &walk->pinned))
		walk->visit->take(entry, 1, walk->visit->argument);
}

static void
take_visible_rows(Walk *walk, BlockNumber block)
{
	const Cut *cut = walk->cut;
	TreeNode *leaf = &walk->leaf;

	node_read(leaf, cut->sb, PAGE_ROWS, block, 0, NULL);
	while (node_next(leaf))
	{
		Entry entry;

		entry_read(&entry, bytes_of(&leaf->entry), &leaf->origin);
		if (visit_wants(cut->sb, walk->visit, &entry) &&
			(cut_page_is_visible(
				 cut, ItemPointerGetBlockNumberNoCheck(&entry.tid)) ||
			 row_is_visible(cut, entry.tid, &walk->pinned)))
			walk->visit->take(&entry, 1, walk->visit->argument);
	}
}

static void
take_corrections(Walk *walk, const RowRange *range)
{
	Origin origin = {walk->cut->sb->index, range->child};
	Reader reader;

	findings_for_leaf(walk->cut, range, &walk->leaf, &walk->findings);
	reader = reader_of(bytes_of(&walk->findings.corrections), &origin);
	while (reader.at < reader.end)
	{
		int sign = get_byte(&reader) ? 1 : -1;
		Entry entry;

		entry_read(&entry, get_sized(&reader), &origin);
		if (visit_wants(walk->cut->sb, walk->visit, &entry))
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
			!range_is_visible(walk->cut, range));
}

static void
walk_node(Walk *walk, BlockNumber block, int level)
{
	TreeNode node = {0};

	node_read(&node, walk->cut->sb, PAGE_ROWS, block, level, NULL);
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
walk_cut(Cut *cut, const Visit *visit, uint32 ncorrected)
{
	const Settled *settled = &cut->meta.settled;
	Walk walk = {.cut = cut, .visit = visit};

	initStringInfo(&walk.findings.witnesses);
	initStringInfo(&walk.findings.corrections);
	for (uint32 i = 0; i < settled->nruns; i++)
	{
		Root root = settled->runs[i].rows;

		walk.all_rows = i >= ncorrected;
		if (root.block != InvalidBlockNumber)
			walk_node(&walk, root.block, (int) root.level);
	}
	pending_visit(cut->sb, &cut->meta, &visit->time->box, take_pending, &walk);
	if (BufferIsValid(walk.pinned))
		ReleaseBuffer(walk.pinned);
}

/*
 * Visit the rows to add to the steps of the first runs, and with a negative
 * sign to take out.
 */
void
cut_visit_corrections(Cut *cut, const Visit *visit, uint32 nruns)
{
	Assert(cut->query == NULL);
	walk_cut(cut, visit, nruns);
}

/* Visit all rows that the snapshot sees, for when the steps can't tell. */
void
cut_visit_rows(Cut *cut, const Visit *visit)
{
	if (cut->query)
		query_visit_rows(cut, visit);
	else
		walk_cut(cut, visit, 0);
}
