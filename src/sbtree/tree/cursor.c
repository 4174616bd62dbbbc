/*
 * cursor.c
 *	  Reading the tree of steps.
 *
 * A cursor only moves forward, and opens a subtree only if what is asked for
 * begins or ends inside it.  So the sum of any stretch takes two paths.
 */
#include "postgres.h"

#include "sbtree/tree/steps.h"

/*
 * Start before the first entry of a tree, which may be empty.  A cursor reads
 * copies of nodes, so it holds no pin and needs no ending.
 */
Cursor *
cursor_begin(const SbIndex *sb, Root root, NodeCache *cache)
{
	Cursor *cursor = palloc0(sizeof(Cursor));

	cursor->sb = sb;
	cursor->cache = cache;
	cursor->top = -1;
	if (root.block == InvalidBlockNumber)
		return cursor;

	cursor->level = cursor->top = (int) root.level;
	cursor->nodes = palloc0((root.level + 1) * sizeof(TreeNode));
	cursor->covers = palloc((root.level + 1) * sizeof(StringInfoData));
	for (int level = 0; level <= cursor->top; level++)
		initStringInfo(&cursor->covers[level]);
	merger_init(&cursor->merger);
	node_read_cached(&cursor->nodes[cursor->top], cache, sb, PAGE_STEPS,
					 root.block, cursor->top);
	return cursor;
}

/* The current entry, which is the first that was not skipped, or NULL */
const StepEntry *
cursor_entry(Cursor *cursor)
{
	while (!cursor->has_entry)
	{
		TreeNode *node;

		if (cursor->level > cursor->top)
			return NULL;
		node = &cursor->nodes[cursor->level];
		cursor->has_entry = node_next(node);
		if (cursor->has_entry)
			step_read(&cursor->entry, bytes_of(&node->entry), node->level,
					  &node->origin);
		else
			cursor->level++;
	}
	return &cursor->entry;
}

/* Go from the current entry, an inner one, to the entries of its child. */
void
cursor_descend(Cursor *cursor)
{
	int level = cursor->level--;

	Assert(cursor->has_entry && level > 0);
	set_bytes(&cursor->covers[level - 1],
			  extremes_merge(&cursor->merger, bytes_of(&cursor->covers[level]),
							 cursor->entry.extremes,
							 &cursor->nodes[level].origin));
	node_read_cached(&cursor->nodes[level - 1], cursor->cache, cursor->sb,
					 PAGE_STEPS, cursor->entry.child, level - 1);
	cursor->has_entry = false;
}

/* Skip the current entry, and the next ones of its node and series. */
static void
skip_series(Cursor *cursor)
{
	TreeNode *node = &cursor->nodes[cursor->level];
	Bytes series = cursor->entry.series;

	node_pass_over(node,
				   (int) (series.data + series.length - node->entry.data));
	cursor_skip(cursor);
}

/*
 * Go to the next step of a series that lies no later than a limit, and return
 * it, or NULL.  Unless steps_only is set, a whole subtree of such steps is
 * returned as its inner entry.  The entry stays current until cursor_skip.
 */
const StepEntry *
cursor_peek(Cursor *cursor, Bytes series, Edge limit, bool steps_only)
{
	const StepEntry *entry;

	while ((entry = cursor_entry(cursor)) != NULL)
	{
		int order = series_compare(cursor->sb, entry->series, series);
		bool within = order == 0 && point_edge(entry->point) <= limit;

		if (order < 0)
			skip_series(cursor);
		else if (cursor->level == 0)
			return within ? entry : NULL;
		else if (within && entry->has_totals && !steps_only)
			return entry;
		else
			cursor_descend(cursor);
	}
	return NULL;
}

/* Merge the extremes of the current entry's stretch into an array of slots. */
void
cursor_gather_extremes(Cursor *cursor, Value *extremes)
{
	const Origin *origin = &cursor->nodes[cursor->level].origin;

	Assert(cursor->has_entry);
	extremes_gather(extremes, cursor->sb,
					bytes_of(&cursor->covers[cursor->level]), origin);
	extremes_gather(extremes, cursor->sb, cursor->entry.extremes, origin);
	extremes_gather(extremes, cursor->sb, cursor->entry.inside, origin);
}

/* May a subtree have a match, if it follows one group and ends with another? */
static bool
may_hold_match(const SbIndex *sb, const KeySearch *keys, Bytes passed,
			   const Row *last)
{
	GroupSpace space;

	return !key_is_before(keys, last, 0) &&
		   (passed.length == 0 ||
			key_may_lie_between(keys, group_row(sb, passed, &space), last, 0));
}

/*
 * Go to the first step of the next group that matches the keys, which may be
 * NULL.  The buffer holds the group before, or nothing at first, and receives
 * the new one.  Returns false if there is none.
 */
bool
cursor_next_group(Cursor *cursor, const KeySearch *keys, StringInfo group)
{
	const StepEntry *entry;

	while ((entry = cursor_entry(cursor)) != NULL)
	{
		Bytes last = series_group(entry->series);
		bool wanted = !bytes_equal(last, bytes_of(group));
		GroupSpace space;

		if (wanted && keys)
		{
			const Row *row = group_row(cursor->sb, last, &space);

			if (cursor->level > 0)
				wanted = may_hold_match(cursor->sb, keys, bytes_of(group), row);
			else if (key_is_after(keys, row, 0))
				return false;
			else
				wanted = key_matches(keys, row);
		}
		if (wanted && cursor->level > 0)
		{
			cursor_descend(cursor);
			continue;
		}
		set_bytes(group, last);
		if (wanted)
			return true;
		skip_series(cursor);
	}
	return false;
}
