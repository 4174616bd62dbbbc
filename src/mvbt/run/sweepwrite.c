/*
 * sweepwrite.c
 *	  Writing a sweep's nodes to pages.
 *
 * A leaf is written as it dies.  Directories wait for the end of the strip,
 * since an entry tells the whole life and all the keys of its child.
 */
#include "postgres.h"

#include "mvbt/run/sweep.h"

static NodeShape
shape_of(const Sweep *sweep, const SweepNode *node)
{
	const Capacity *capacity = sweep_capacity(sweep, node->level);

	return (NodeShape){PAGE_MVBT_NODE, node->level, node->life,
					   node->was_sparse ? 0 : capacity->weak, capacity->most};
}

/*
 * Write a leaf that has just died, unless it served no instant or has no row.
 * Rows that came in the instant of its death were never part of it.
 */
void
sweep_write_leaf(Sweep *sweep, SweepNode *leaf)
{
	int start = leaf_column(sweep->mvbt->layout, LEAF_START);
	NodeShape shape = shape_of(sweep, leaf);
	const Row **rows;
	int nrows = 0;

	Assert(leaf->level == 0 && !leaf->alive);
	if (leaf->life.low > leaf->life.high)
		return;
	rows = palloc(leaf->entries.count * sizeof(Row *));
	for (int i = 0; i < leaf->entries.count; i++)
	{
		int32 rank = leaf->entries.ranks[i];

		if (row_int(sweep_row(sweep, rank), start) > leaf->life.high)
			continue;
		if (nrows == 0)
			leaf->least = rank;
		leaf->greatest = rank;
		rows[nrows++] = sweep_row(sweep, rank);
	}
	if (nrows > 0)
		leaf->page = node_write(sweep->mvbt, sweep->run, &shape, sweep->codings,
								rows, nrows);
	pfree(rows);
}

static void
form_entry(const Sweep *sweep, const SweepNode *node, Row *entry)
{
	mvbt_form_entry(sweep->mvbt->layout, sweep_row(sweep, node->least),
					sweep_row(sweep, node->greatest), 0, node->life, node->page,
					entry);
}

static int
compare_least(const ListCell *a, const ListCell *b)
{
	int32 x = ((const SweepNode *) lfirst(a))->least;
	int32 y = ((const SweepNode *) lfirst(b))->least;

	return (x > y) - (x < y);
}

/* Write a directory and those below it, unless another parent has. */
static void
write_directory(Sweep *sweep, SweepNode *node)
{
	const RowType *type = sweep->mvbt->layout->directory;
	NodeShape shape = shape_of(sweep, node);
	ListCell *cell;
	Row *entries;

	if (node->level == 0 || node->page.block != InvalidBlockNumber)
		return;
	foreach(cell, node->all_children)
	{
		SweepNode *child = lfirst(cell);

		if (child->life.low > child->life.high ||
			child->life.low > node->life.high)
			node->all_children =
				foreach_delete_current(node->all_children, cell);
		else
			write_directory(sweep, child);
	}
	list_sort(node->all_children, compare_least);

	entries = palloc(list_length(node->all_children) * row_size(type));
	node->least = ((SweepNode *) linitial(node->all_children))->least;
	foreach(cell, node->all_children)
	{
		SweepNode *child = lfirst(cell);

		form_entry(sweep, child,
				   row_at(type, entries, foreach_current_index(cell)));
		node->greatest = Max(node->greatest, child->greatest);
	}
	node->page = node_write_array(sweep->mvbt, sweep->run, &shape, entries,
								  list_length(node->all_children));
	pfree(entries);
}

/*
 * After sweep_tree_close, write all directories, and enter the roots in the
 * root directory.
 */
void
sweep_write_roots(Sweep *sweep, RunLoader *roots)
{
	ListCell *cell;

	Assert(!sweep->root->alive);
	foreach(cell, sweep->roots)
	{
		SweepNode *root = lfirst(cell);
		RowSpace entry;

		if (root->life.low > root->life.high)
			continue;
		write_directory(sweep, root);
		if (root->page.block == InvalidBlockNumber)
			continue;
		form_entry(sweep, root, &entry.row);
		run_loader_add(roots, &entry.row);
		sweep->run->height = Max(sweep->run->height, root->level + 1);
	}
}
