/*
 * removal.c
 *	  Marking dead rows as removed, in place.
 *
 * This is all that VACUUM must do before the table can free a TID, and it takes
 * no new page.  The steps go on counting a removed row, and readers subtract
 * it, until a fold drops it.
 *
 * The mark is a bit of the entry's flags.  Those follow its TID, so no entry
 * shares them with its neighbour.  Each inner entry above a removed row has
 * HAS_REMOVED, which is set first.
 */
#include "postgres.h"

#include "commands/vacuum.h"

#include "core/compat.h"
#include "sbtree/tree/pending.h"

typedef struct Removal
{
	const SbIndex *sb;
	IndexBulkDeleteCallback is_dead;
	void *argument;
	int64 nnew;
	bool has_any; /* perhaps from a VACUUM that was interrupted */
} Removal;

/* A node on the way down, at the entry that is being looked at */
typedef struct Ancestor
{
	struct Ancestor *parent;
	TreeNode node;
	Blocks pages;
} Ancestor;

/* Returns whether the entry is to get its mark now. */
static bool
is_newly_dead(Removal *removal, const Entry *entry)
{
	ItemPointerData tid = entry->tid;
	bool is_new =
		!entry->is_removed && removal->is_dead(&tid, removal->argument);

	removal->nnew += is_new;
	removal->has_any |= is_new || entry->is_removed;
	return is_new;
}

static void
write_node(const SbIndex *sb, const Ancestor *at)
{
	const char *bytes = at->node.stored.data;

	for (Size i = 0; i < at->pages.count; i++)
	{
		Buffer buffer =
			page_lock(sb->index, at->pages.numbers[i], BUFFER_LOCK_EXCLUSIVE);
		Bytes body = page_body(sb, buffer, PAGE_ROWS, at->node.level);

		write_difference(sb->index, buffer, PAGE_BODY_START, bytes,
						 body.length);
		bytes += body.length;
		UnlockReleaseBuffer(buffer);
	}
}

/* Where a node stores a byte of its current entry, so far from the end */
static char *
stored_byte(const TreeNode *node, Size from_end)
{
	return node->stored.data + (node->reader.at - node->stored.data) - from_end;
}

static void
flag_ancestors(const SbIndex *sb, Ancestor *at)
{
	char *flags;

	if (at == NULL)
		return;
	flags = stored_byte(&at->node, BOUNDS_SIZE);
	if (*flags & HAS_REMOVED)
		return;
	flag_ancestors(sb, at->parent);
	*flags |= HAS_REMOVED;
	write_node(sb, at);
}

static void
remove_below(Removal *removal, Root root, Ancestor *parent)
{
	Ancestor at = {parent};
	TreeNode *node = &at.node;
	bool has_changed = false;

	compat_vacuum_delay_point();
	node_read(node, removal->sb, PAGE_ROWS, root.block, (int) root.level,
			  &at.pages);
	while (node_next(node))
	{
		RowRange range;
		Entry entry;

		if (root.level > 0)
		{
			range_read(&range, bytes_of(&node->entry), &node->origin);
			remove_below(removal, (Root){range.child, root.level - 1}, &at);
			continue;
		}
		entry_read(&entry, bytes_of(&node->entry), &node->origin);
		if (!is_newly_dead(removal, &entry))
			continue;
		*stored_byte(node, entry.bytes.length - entry_flags_offset(&entry)) |=
			ENTRY_REMOVED;
		has_changed = true;
	}
	if (has_changed)
	{
		flag_ancestors(removal->sb, parent);
		write_node(removal->sb, &at);
	}
	node_free(node);
	pfree(at.pages.numbers);
}

static void
remove_pending(Removal *removal, BlockNumber block)
{
	const SbIndex *sb = removal->sb;
	Buffer buffer = page_lock(sb->index, block, BUFFER_LOCK_EXCLUSIVE);
	Origin origin = {sb->index, block};
	PGAlignedBlock copy;
	RowRange bounds;
	Bytes entries = pending_entries(sb, buffer, &bounds);

	memcpy(copy.data, entries.data, entries.length);
	for (Reader reader = reader_of(entries, &origin); reader.at < reader.end;)
	{
		Entry entry;

		entry_read(&entry, get_sized(&reader), &origin);
		if (is_newly_dead(removal, &entry))
			copy.data[entry.bytes.data - entries.data +
					  entry_flags_offset(&entry)] |= ENTRY_REMOVED;
	}
	write_difference(sb->index, buffer, PAGE_BODY_START + BOUNDS_SIZE,
					 copy.data, entries.length);
	UnlockReleaseBuffer(buffer);
}

/*
 * Show every TID that is not removed to the callback, mark those that it calls
 * dead, and return their number.  Needs the fold lock.
 *
 * The new epoch tells read_view_lock_table that its copy of the visibility map
 * may be newer than its metapage.
 */
int64
remove_dead_rows(const SbIndex *sb, IndexBulkDeleteCallback is_dead,
				 void *argument)
{
	Removal removal = {sb, is_dead, argument};
	Blocks pending = {0};
	MetaEdit edit;
	SbMeta meta;

	Assert(holds_fold_lock(sb->index));
	store_raise_version(&sb->store);
	meta_read(sb, &meta);
	for (uint32 i = 0; i < meta.settled.nruns; i++)
		if (meta.settled.runs[i].rows.block != InvalidBlockNumber)
			remove_below(&removal, meta.settled.runs[i].rows, NULL);
	pending_list_pages(sb, &meta, &pending);
	for (Size i = 0; i < pending.count; i++)
	{
		compat_vacuum_delay_point();
		remove_pending(&removal, pending.numbers[i]);
	}
	pfree(pending.numbers);

	if (removal.has_any)
	{
		SbMeta *edited = (SbMeta *) store_edit_begin(&sb->store, &edit);

		edited->generation++;
		edited->store.epoch++;
		store_edit_commit(&sb->store, &edit);
	}
	return removal.nnew;
}

/* May a whole tree of rows have any?  Reads only its root. */
bool
has_removed_rows(const SbIndex *sb, Root root)
{
	TreeNode node = {0};
	RowRange range = {0};

	if (root.block == InvalidBlockNumber)
		return false;
	node_read(&node, sb, PAGE_ROWS, root.block, (int) root.level, NULL);
	while (!(range.flags & HAS_REMOVED) && node_next(&node))
		range_read(&range, bytes_of(&node.entry), &node.origin);
	node_free(&node);
	return range.flags & HAS_REMOVED;
}

typedef struct RemovedRows
{
	EntryVisitor visit;
	void *argument;
	int64 count;
} RemovedRows;

static void
take_if_removed(const Entry *entry, void *argument)
{
	RemovedRows *removed = argument;

	removed->count += entry->is_removed;
	if (entry->is_removed && removed->visit != NULL)
		removed->visit(entry, removed->argument);
}

/* Count the removed rows of a tree, and visit them unless that is NULL. */
int64
visit_removed_rows(const SbIndex *sb, Root root, EntryVisitor visit,
				   void *argument)
{
	RemovedRows removed = {visit, argument};

	rows_visit_flagged(sb, root, HAS_REMOVED, take_if_removed, &removed);
	return removed.count;
}
