/*
 * visit.c
 *	  Handing a reader the rows that it needs one by one.
 *
 * A reader of the steps needs only the corrections to them.  One that can't use
 * the steps needs every visible row.  Both come from a walk over the trees of
 * rows, which skips the subtrees that don't matter, and over the pending list.
 */
#include "postgres.h"

#include "sbtree/scan/visibility.h"

typedef struct Walk
{
	ReadView *view;
	const Visit *visit;
	bool all_rows; /* rather than corrections */
	TreeNode leaf;
	LeafVisibility visibility;
	Buffer pinned; /* the table page last looked at */
} Walk;

/* Does a row meet the conditions of a visit? */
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
 * view was taken, whatever is there now is too new for the snapshot.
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
take_queried(const Entry *entry, void *argument)
{
	Walk *walk = argument;

	if (visit_wants(walk->view->sb, walk->visit, entry))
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
		if (!entry.is_removed && visit_wants(view->sb, walk->visit, &entry) &&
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
	walk->view->pages_left -=
		walk->visibility.stamps.len / (int) sizeof(PageStamp);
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
		   (walk->all_rows || (range->flags & HAS_REMOVED) ||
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
	view->pages_left -= view->meta.pending_pages;
	if (BufferIsValid(walk.pinned))
		ReleaseBuffer(walk.pinned);
}

/*
 * Visit what must be added to, or subtracted from, the steps of the first nruns
 * runs to get the rows that the snapshot sees.  The visitor runs with no page
 * locked.
 */
void
visit_corrections(ReadView *view, const Visit *visit, uint32 nruns)
{
	Assert(nruns <= view->meta.settled.nruns);
	Assert(view->query == NULL);
	walk_view(view, visit, nruns);
}

/* Visit all rows that the snapshot sees, for when the steps can't tell. */
void
visit_visible_rows(ReadView *view, const Visit *visit)
{
	if (view->query)
		query_visit_rows(view, take_queried, &(Walk){view, visit});
	else
		walk_view(view, visit, 0);
}
