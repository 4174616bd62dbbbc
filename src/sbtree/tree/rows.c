/*
 * rows.c
 *	  Reading the tree of rows, and merging changes into it.
 */
#include "postgres.h"

#include "sbtree/tree/rows.h"

typedef struct RowFold
{
	const SbIndex *sb;
	EventSort *changes;
	const Event *change; /* the next; its payload is empty for a removal */
	Builder *builder;
	Blocks *replaced;
} RowFold;

/*
 * Read the flags, starts and ends alone, as a pending page's header has them.
 */
void
bounds_read(Reader *reader, RowRange *range)
{
	range->flags = get_byte(reader);
	for (int i = 0; i < 2; i++)
	{
		range->starts[i] = get_point(reader);
		range->ends[i] = get_point(reader);
	}
}

/* Append what bounds_read reads. */
void
bounds_write(StringInfo to, const RowRange *range)
{
	put_byte(to, range->flags);
	for (int i = 0; i < 2; i++)
	{
		put_point(to, range->starts[i]);
		put_point(to, range->ends[i]);
	}
}

/* Take an inner entry apart.  Like a leaf's, it begins with a TID. */
void
range_read(RowRange *range, Bytes bytes, const Origin *origin)
{
	Reader reader = reader_of(bytes, origin);

	range->last = get_tid(&reader);
	range->first_block = (BlockNumber) get_unsigned(&reader);
	range->child = (BlockNumber) get_unsigned(&reader);
	bounds_read(&reader, range);
}

static void
range_write(StringInfo to, const RowRange *range)
{
	put_tid(to, range->last);
	put_unsigned(to, range->first_block);
	put_unsigned(to, range->child);
	bounds_write(to, range);
}

/* May any of its rows lie in the box? */
bool
range_meets(const RowRange *range, const PeriodBox *box)
{
	return ((range->flags & HAS_EMPTY) && box->with_empty) ||
		   ((range->flags & HAS_NULL) && box->with_null) ||
		   ((range->flags & HAS_BOUNDS) &&
			point_edge(range->starts[0]) <= box->start_max &&
			point_edge(range->starts[1]) >= box->start_min &&
			point_edge(range->ends[0]) - 1 <= box->end_max &&
			point_edge(range->ends[1]) - 1 >= box->end_min);
}

static inline void
widen(Point *bounds, Point least, Point greatest, bool is_first)
{
	if (is_first || point_compare(least, bounds[0]) < 0)
		bounds[0] = least;
	if (is_first || point_compare(greatest, bounds[1]) > 0)
		bounds[1] = greatest;
}

static void
bounds_add(RowRange *all, const RowRange *one)
{
	bool is_first = !(all->flags & HAS_BOUNDS);

	if (one->flags & HAS_BOUNDS)
	{
		widen(all->starts, one->starts[0], one->starts[1], is_first);
		widen(all->ends, one->ends[0], one->ends[1], is_first);
	}
	all->flags |= one->flags;
}

/* An EntryVisitor that widens a RowRange's bounds */
void
bounds_add_entry(const Entry *entry, void *range)
{
	const Period *period = &entry->period;
	RowRange *all = range;
	bool is_first = !(all->flags & HAS_BOUNDS);

	if (period->flags & (PERIOD_NULL | PERIOD_EMPTY))
	{
		all->flags |= period->flags & PERIOD_NULL ? HAS_NULL : HAS_EMPTY;
		return;
	}
	widen(all->starts, start_point(period), start_point(period), is_first);
	widen(all->ends, end_point(period), end_point(period), is_first);
	all->flags |= HAS_BOUNDS | (period_is_reversed(period) ? HAS_REVERSED : 0);
}

/* The Summarizer of the tree of rows */
void
summarize_rows(void *unused, const Origin *origin, int level,
			   const Bytes *entries, int count, StringInfo parent)
{
	RowRange all = {.child = origin->block};

	for (int i = 0; i < count; i++)
	{
		RowRange one;
		Entry entry;

		if (level == 0)
		{
			entry_read(&entry, entries[i], origin);
			bounds_add_entry(&entry, &all);
			one.first_block = ItemPointerGetBlockNumberNoCheck(&entry.tid);
			all.last = entry.tid;
		}
		else
		{
			range_read(&one, entries[i], origin);
			bounds_add(&all, &one);
			all.last = one.last;
		}
		if (i == 0)
			all.first_block = one.first_block;
	}
	parent->len = 0;
	range_write(parent, &all);
}

/*
 * Visit the rows of a tree or a subtree in TID order, with no page locked, but
 * only below inner entries that have all these flags.  Removed rows are visited
 * too.  In a VACUUM it takes the cost delays.
 */
void
rows_visit_flagged(const SbIndex *sb, Root root, uint8 flags,
				   EntryVisitor visit, void *argument)
{
	TreeNode node = {0};

	if (root.block == InvalidBlockNumber)
		return;
	compat_vacuum_delay_point();
	node_read(&node, sb, PAGE_ROWS, root.block, (int) root.level, NULL);
	while (node_next(&node))
	{
		RowRange range;
		Entry entry;

		if (root.level > 0)
		{
			range_read(&range, bytes_of(&node.entry), &node.origin);
			if ((range.flags & flags) == flags)
				rows_visit_flagged(sb, (Root){range.child, root.level - 1},
								   flags, visit, argument);
			continue;
		}
		entry_read(&entry, bytes_of(&node.entry), &node.origin);
		visit(&entry, argument);
	}
	node_free(&node);
}

/* The same for every row. */
void
rows_visit(const SbIndex *sb, Root root, EntryVisitor visit, void *argument)
{
	rows_visit_flagged(sb, root, 0, visit, argument);
}

/* Note a row for rows_fold to add, or with a negative sign to remove. */
void
rows_add_change(EventSort *changes, const Entry *entry, int sign)
{
	Assert(sign == 1 || sign == -1);
	events_add(changes, (Bytes){0}, (Point){tid_number(entry->tid), SIDE_AT},
			   sign > 0 ? entry->bytes : (Bytes){0});
}

static void
add_new_rows(RowFold *fold, int64 before, BlockNumber block)
{
	while (fold->change && fold->change->point.value < before)
	{
		require_rule(fold->change->payload.length > 0, fold->sb->index, block,
					 "rows must be in the order of their TIDs");
		builder_add(fold->builder, 0, fold->change->payload);
		fold->change = events_next(fold->changes);
	}
}

/* A row that is removed may have left its TID to one that is added. */
static void
fold_row(RowFold *fold, const TreeNode *leaf, int64 tid)
{
	int count = 1;
	bool stays = true;

	add_new_rows(fold, tid, leaf->origin.block);
	for (; fold->change != NULL && fold->change->point.value == tid;
		 fold->change = events_next(fold->changes))
	{
		bool is_added = fold->change->payload.length > 0;

		if (is_added)
			builder_add(fold->builder, 0, fold->change->payload);
		count += is_added ? 1 : -1;
		stays &= is_added;
	}
	require_rule(count == 0 || count == 1, fold->sb->index, leaf->origin.block,
				 "a row must have no more than one entry");
	if (stays)
		builder_add(fold->builder, 0, bytes_of(&leaf->entry));
}

static void
fold_node(RowFold *fold, BlockNumber block, int level, bool is_last)
{
	TreeNode node = {0};

	node_read(&node, fold->sb, PAGE_ROWS, block, level, fold->replaced);
	while (node_next(&node))
	{
		Reader key = reader_of(bytes_of(&node.entry), &node.origin);
		int64 tid = tid_number(get_tid(&key));
		bool ends_tree = is_last && node_at_end(&node);
		bool changes =
			fold->change && (ends_tree || fold->change->point.value <= tid);
		RowRange range;

		if (level == 0)
			fold_row(fold, &node, tid);
		else if (!changes && builder_can_share(fold->builder, level))
			builder_add(fold->builder, level, bytes_of(&node.entry));
		else
		{
			range_read(&range, bytes_of(&node.entry), &node.origin);
			fold_node(fold, range.child, level - 1, ends_tree);
		}
	}
	node_free(&node);
}

/*
 * Write a copy of a tree with the changes made, and return its root.  The old
 * pages that it doesn't share are added to the list.
 */
Root
rows_fold(const SbIndex *sb, Root root, EventSort *changes, Blocks *replaced)
{
	RowFold fold = {.sb = sb, .changes = changes, .replaced = replaced};

	events_rewind(changes);
	fold.change = events_next(changes);
	if (fold.change == NULL)
		return root;
	fold.builder = builder_begin(sb, PAGE_ROWS, summarize_rows, NULL);
	if (root.block != InvalidBlockNumber)
		fold_node(&fold, root.block, (int) root.level, true);
	add_new_rows(&fold, PG_INT64_MAX, root.block);
	return builder_finish(fold.builder);
}
