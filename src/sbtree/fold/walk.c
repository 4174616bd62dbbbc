/*
 * walk.c
 *	  Walks that are the same for a tree of rows and a tree of steps.
 */
#include "postgres.h"

#include "sbtree/fold/walk.h"

/* What both kinds of inner entry have */
typedef struct Link
{
	Event key; /* with no payload */
	BlockNumber child;
} Link;

typedef struct LeafCount
{
	const SbIndex *sb;
	uint8 kind;
	EventSort *changes;
	const Event *change; /* the next */
	int64 leaves;
	int64 limit;
} LeafCount;

static Link
link_of(const TreeNode *node, uint8 kind)
{
	StepEntry step;
	RowRange range;

	if (kind == PAGE_ROWS)
	{
		range_read(&range, bytes_of(&node->entry), &node->origin);
		return (Link){.key.point = {tid_number(range.last), SIDE_AT},
					  .child = range.child};
	}
	step_read(&step, bytes_of(&node->entry), node->level, &node->origin);
	return (Link){{step.series, step.point}, step.child};
}

static void
list_tree(const SbIndex *sb, uint8 kind, Root root, Blocks *pages)
{
	TreeNode node = {0};

	if (root.block == InvalidBlockNumber)
		return;
	compat_vacuum_delay_point();
	node_read(&node, sb, kind, root.block, (int) root.level, pages);
	while (root.level > 0 && node_next(&node))
		list_tree(sb, kind, (Root){link_of(&node, kind).child, root.level - 1},
				  pages);
	node_free(&node);
}

/* Add all the pages of a run's two trees to a list. */
void
run_list_pages(const SbIndex *sb, const SbRun *run, Blocks *pages)
{
	list_tree(sb, PAGE_ROWS, run->rows, pages);
	list_tree(sb, PAGE_STEPS, run->steps, pages);
}

static bool
change_is_below(const LeafCount *count, const Link *link)
{
	return count->change &&
		   event_compare(count->sb, count->change, &link->key) <= 0;
}

static void
count_below(LeafCount *count, BlockNumber block, int level)
{
	TreeNode node = {0};

	node_read(&node, count->sb, count->kind, block, level, NULL);
	while (count->change && count->leaves <= count->limit && node_next(&node))
	{
		Link link = link_of(&node, count->kind);

		if (!change_is_below(count, &link))
			continue;
		if (level > 1)
			count_below(count, link.child, level - 1);
		else
		{
			count->leaves++;
			while (change_is_below(count, &link))
				count->change = events_next(count->changes);
		}
	}
	node_free(&node);
}

/*
 * How many of a tree's leaves some changes fall in.  Reads no leaf, and stops
 * counting past the limit.
 */
int64
tree_leaves_touched(const SbIndex *sb, uint8 kind, Root root,
					EventSort *changes, int64 limit)
{
	LeafCount count = {sb, kind, changes, .limit = limit};

	if (root.block == InvalidBlockNumber)
		return 0;
	events_rewind(changes);
	count.change = events_next(changes);
	count_below(&count, root.block, (int) root.level);
	return count.leaves;
}
