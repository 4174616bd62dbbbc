/*
 * serializable.c
 *	  Reading few rows one by one, so that a serializable reader locks only
 *	  them.
 *
 * Such a reader must conflict with whoever deletes a row that it has counted.
 * An index is not told of deletes, and the table's locks on rows are taken only
 * by reading them.  So an answer from the steps needs a lock on the whole
 * table.  That is avoided while the rows are few, and quick to find.
 */
#include "postgres.h"

#include "sbtree/scan/visibility.h"

typedef struct Finding
{
	ReadView *view;
	const Visit *visit;
	Blocks leaves;
	StringInfoData entries; /* each sized */
} Finding;

static bool
is_within_limits(const ReadView *view)
{
	return view->nrows_locked <= SERIALIZABLE_ROWS &&
		   view->npages_searched <= SERIALIZABLE_PAGES;
}

static void
list_leaves(Finding *finding, Root root)
{
	TreeNode node = {0};

	if (root.block == InvalidBlockNumber)
		return;
	finding->view->npages_searched++;
	if (root.level == 0)
	{
		blocks_add(&finding->leaves, root.block);
		return;
	}
	node_read(&node, finding->view->sb, PAGE_ROWS, root.block, (int) root.level,
			  NULL);
	while (is_within_limits(finding->view) && node_next(&node))
	{
		RowRange range;

		range_read(&range, bytes_of(&node.entry), &node.origin);
		if (range_meets(&range, &finding->visit->time->box))
			list_leaves(finding, (Root){range.child, root.level - 1});
	}
	node_free(&node);
}

static void
keep_if_wanted(const Entry *entry, void *argument)
{
	Finding *finding = argument;

	if (entry->is_removed || !is_within_limits(finding->view) ||
		!visit_wants(finding->view->sb, finding->visit, entry))
		return;
	finding->view->nrows_locked++;
	put_sized(&finding->entries, entry->bytes);
}

/*
 * The metapage is read anew, after the locks.  The view's map does not go with
 * it, but every row will be looked up in the table.
 */
static bool
find_rows(Finding *finding)
{
	ReadView *view = finding->view;
	const SbIndex *sb = view->sb;
	const Visit *visit = finding->visit;
	SbMeta meta;

	if (sb->groups->ncolumns == 0)
		predicate_lock_time(sb->index, visit->time, view->snapshot);
	else if (visit->keys != NULL && visit->keys->ntests > 0)
		predicate_lock_keys(sb->index, visit->keys, view->snapshot);
	else
		return false;

	meta_read(sb, &meta);
	view->npages_searched += meta.pending_pages;
	for (uint32 i = 0; i < meta.settled.nruns; i++)
		list_leaves(finding, meta.settled.runs[i].rows);
	for (Size i = 0; i < finding->leaves.count && is_within_limits(view); i++)
		rows_visit(sb, (Root){finding->leaves.numbers[i], 0}, keep_if_wanted,
				   finding);
	if (is_within_limits(view))
		pending_visit(sb, &meta, &visit->time->box, keep_if_wanted, finding);
	return is_within_limits(view);
}

/*
 * If the view locks rows, and these are few enough, visit those that its
 * snapshot sees, and return true.  Otherwise the view is ready for any use.
 */
bool
visit_locking_rows(ReadView *view, const Visit *visit)
{
	Finding finding = {view, visit};
	Buffer pinned = InvalidBuffer;
	Reader reader;

	if (!view->locks_rows)
		return false;
	initStringInfo(&finding.entries);
	if (!find_rows(&finding))
	{
		read_view_lock_table(view);
		return false;
	}
	reader = reader_of(bytes_of(&finding.entries), NULL);
	while (reader.at < reader.end)
	{
		Entry entry;

		entry_read(&entry, get_sized(&reader), NULL);
		if (row_is_visible(view, entry.tid, &pinned))
			visit->take(&entry, 1, visit->argument);
	}
	if (BufferIsValid(pinned))
		ReleaseBuffer(pinned);
	return true;
}
