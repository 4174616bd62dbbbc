/*
 * sweeptree.c
 *	  The multiversion B-tree's algorithm, on nodes in memory.
 *
 * A node serves a range of keys for a range of time, and no entry ever leaves
 * it.  When it overflows its capacity B, or has fewer than d live entries (the
 * weak version condition), it dies in a version split and its live entries are
 * copied.  The copy must be born with 2d to B - d entries (the strong version
 * condition), so that d changes pass before it dies in turn: with too few it
 * merges with a sibling, and with too many it is split by key.
 *
 * Where keys rise or fall with time, rows come in at one end of the tree and go
 * at the other, and those rules would copy each row many times.  So for leaves
 * there are three more:
 *
 * - One with fewer than d live rows is "sparse", and may stay so unless a
 *   sibling beside it is too.  Half of the leaves still have d.
 * - One that is empty just ends, if it has been of use.  It leaves a gap, and a
 *   row that comes there gets a new leaf.
 * - One that is full, when a row comes beyond all of its own, keeps those and
 *   gets an empty sibling.
 */
#include "postgres.h"

#include "miscadmin.h"

#include "core/cache.h"
#include "mvbt/run/sweep.h"

static Entries
entries_create(int room, int level)
{
	return (Entries){0, room, palloc(room * sizeof(int32)),
					 level > 0 ? palloc(room * sizeof(SweepNode *)) : NULL};
}

static void
entries_free(Entries *entries)
{
	pfree(entries->ranks);
	if (entries->children)
		pfree(entries->children);
}

static inline void
entries_insert(Entries *entries, int at, int32 rank, SweepNode *child)
{
	int nmoved = entries->count - at;

	Assert(at >= 0 && nmoved >= 0);
	if (entries->count++ == entries->room)
	{
		entries->room *= 2;
		entries->ranks =
			repalloc(entries->ranks, entries->room * sizeof(int32));
		if (child)
			entries->children = repalloc(entries->children,
										 entries->room * sizeof(SweepNode *));
	}
	if (nmoved > 0)
		memmove(&entries->ranks[at + 1], &entries->ranks[at],
				nmoved * sizeof(int32));
	entries->ranks[at] = rank;
	if (child == NULL)
		return;
	memmove(&entries->children[at + 1], &entries->children[at],
			nmoved * sizeof(SweepNode *));
	entries->children[at] = child;
}

/* How many ranks are <= this one.  Has no branch to mispredict. */
static inline int
entries_count_not_above(const Entries *entries, int32 rank)
{
	const int32 *base = entries->ranks;

	if (entries->count == 0)
		return 0;
	for (int n = entries->count; n > 1; n -= n / 2)
		base += base[n / 2] <= rank ? n / 2 : 0;
	return (int) (base - entries->ranks) + (*base <= rank);
}

/* The leaf for a rank, or one beside the gap that it is in */
static SweepNode *
find_leaf(const Sweep *sweep, int32 rank)
{
	SweepNode *node = sweep->root;

	while (node->level > 0)
		node = node->entries.children
				   [Max(entries_count_not_above(&node->entries, rank), 1) - 1];
	return node;
}

static SweepNode *
node_create(Sweep *sweep, int level, int32 router)
{
	SweepNode *node = palloc0(sizeof(SweepNode));

	node->level = level;
	node->router = router;
	node->end = sweep->strip->nrows;
	node->life = (Span){sweep->now, PG_INT64_MAX};
	node->alive = true;
	node->entries =
		entries_create(sweep_capacity(sweep, level)->most / 2, level);
	node->page.block = InvalidBlockNumber;
	if (level == 0)
	{
		node->fit = fit_create(sweep->mvbt->layout->leaf, sweep->codings);
		sweep->nlive_leaves++;
	}
	return node;
}

static void
leaf_add(const Sweep *sweep, SweepNode *leaf, int at, int32 rank)
{
	Entries *rows = &leaf->entries;
	bool shares = leaf->fit->type->has_references;

	fit_add(leaf->fit, sweep_row(sweep, rank),
			shares && at > 0 ? sweep_row(sweep, rows->ranks[at - 1]) : NULL,
			shares && at < rows->count ? sweep_row(sweep, rows->ranks[at])
									   : NULL);
	entries_insert(rows, at, rank, NULL);
	leaf->nlive++;
}

static void
directory_add(SweepNode *directory, SweepNode *child)
{
	Entries *children = &directory->entries;

	entries_insert(children, entries_count_not_above(children, child->router),
				   child->router, child);
	directory->all_children = lappend(directory->all_children, child);
	directory->nlive++;
	child->parent = directory;
}

/*
 * Take a child that has just died from the live ones.  If the two shared no
 * instant, leave no trace of it.
 */
static void
directory_drop(const Sweep *sweep, SweepNode *directory, SweepNode *child)
{
	Entries *children = &directory->entries;
	int at = entries_count_not_above(children, child->router) - 1;
	int nmoved = --children->count - at;

	Assert(at >= 0 && children->children[at] == child);
	memmove(&children->ranks[at], &children->ranks[at + 1],
			nmoved * sizeof(int32));
	memmove(&children->children[at], &children->children[at + 1],
			nmoved * sizeof(SweepNode *));
	directory->nlive--;
	if (child->life.low > child->life.high || directory->life.low == sweep->now)
		directory->all_children =
			list_delete_ptr(directory->all_children, child);
}

static void
make_root(Sweep *sweep, SweepNode *node)
{
	Assert(node->life.low == sweep->now);
	node->parent = NULL;
	node->router = 0;
	sweep->root = node;
	sweep->roots = lappend(sweep->roots, node);
}

/* Give a node its final life, and write it if it is a leaf. */
static void
end_life(Sweep *sweep, SweepNode *node, Span life)
{
	Assert(node->alive);
	node->alive = false;
	node->life = life;
	if (node->level == 0)
	{
		sweep_write_leaf(sweep, node);
		pfree(node->fit);
		sweep->nlive_leaves--;
	}
	entries_free(&node->entries);
}

/* End a node's life before this instant. */
static void
end_node(Sweep *sweep, SweepNode *node)
{
	if (node->life.low == sweep->now)
		end_life(sweep, node, (Span){1, 0});
	else
		end_life(sweep, node, (Span){node->life.low, sweep->now - 1});
	if (node->parent)
		directory_drop(sweep, node->parent, node);
}

/* End a node, and insert its live entries into "live" at a position. */
static void
version_split(Sweep *sweep, SweepNode *node, Entries *live, int at)
{
	for (int i = 0; node->level == 0 && i < node->entries.count; i++)
		cache_fetch_ends(sweep_row(sweep, node->entries.ranks[i]),
						 row_size(sweep->mvbt->layout->leaf));
	for (int i = 0; i < node->entries.count; i++)
	{
		int32 rank = node->entries.ranks[i];

		if (node->level > 0)
			entries_insert(live, at++, rank, node->entries.children[i]);
		else
		{
			Period period =
				row_period(sweep->mvbt->layout, sweep_row(sweep, rank));

			if (period_last(&period) >= sweep->now)
				entries_insert(live, at++, rank, NULL);
		}
	}
	sweep->run->version_splits += node->life.low < sweep->now;
	end_node(sweep, node);
}

/* The rank at which the next node on this one's level begins */
static int32
end_of_range(const Sweep *sweep, const SweepNode *parent, int32 router)
{
	for (; parent; parent = parent->parent)
	{
		int right = entries_count_not_above(&parent->entries, router);

		if (right < parent->entries.count)
			return parent->entries.ranks[right];
	}
	return sweep->strip->nrows;
}

/*
 * Has the leaf that is about to be made room for a sibling's live rows too, and
 * for all that are yet to come to either?  Where rows only end, each merge
 * would otherwise take a page for just 2d.
 */
static bool
has_room_for_good(const Sweep *sweep, const SweepNode *sibling, int32 router,
				  int nlive)
{
	nlive += sibling->nlive;
	return sibling->level == 0 &&
		   nlive <= sweep->leaves.most - sweep->leaves.weak &&
		   !expects_more_than(sweep, Min(router, sibling->router),
							  end_of_range(sweep, sibling->parent,
										   Max(router, sibling->router)),
							  sweep->leaves.most - nlive);
}

/* Take in siblings until there are 2d entries.  Returns the new router. */
static int32
merge(Sweep *sweep, SweepNode *parent, int level, int32 router, Entries *live)
{
	Entries *siblings = &parent->entries;

	while (siblings->count > 0)
	{
		int right = entries_count_not_above(siblings, router);
		bool go_left = right == siblings->count ||
					   (right > 0 && siblings->children[right - 1]->nlive <
										 siblings->children[right]->nlive);
		SweepNode *sibling = siblings->children[right - go_left];

		if (live->count >= 2 * sweep_capacity(sweep, level)->weak &&
			!has_room_for_good(sweep, sibling, router, live->count))
			break;
		router = Min(router, sibling->router);
		version_split(sweep, sibling, live, go_left ? 0 : live->count);
		sweep->run->merges++;
		note_reshaping("merge", level);
	}
	return router;
}

/*
 * How many of the live entries, from one on, the next new node takes.  Within
 * the strong condition we may choose.  Where the future is no help, it gets at
 * most 4d.
 */
static int
key_split(const Sweep *sweep, int level, const Entries *live, int from,
		  Span range)
{
	int weak = sweep_capacity(sweep, level)->weak;
	int count = live->count - from;
	int share;

	if (count <= 4 * weak)
		return count;
	share = level == 0 ? share_by_future(sweep, live, from, range) : 0;
	if (share >= 2 * weak)
		return share == count ? count : Min(share, count - 2 * weak);
	return count / Max(2, (2 * count + 7 * weak - 1) / (7 * weak));
}

static bool
is_too_full(const Sweep *sweep, const SweepNode *node)
{
	const Capacity *capacity = sweep_capacity(sweep, node->level);

	if (node->life.low == sweep->now)
		return node->nlive > capacity->most - capacity->weak;
	if (node->level > 0)
		return list_length(node->all_children) > capacity->most;
	return node->entries.count > capacity->most &&
		   (sweep->mvbt->page_capacity > 0 || !node_has_room(node->fit));
}

static bool
is_too_empty(const Sweep *sweep, const SweepNode *node)
{
	int weak = sweep_capacity(sweep, node->level)->weak;
	bool is_new = node->life.low == sweep->now && !node->was_sparse;

	return node->alive && node != sweep->root &&
		   node->nlive < (is_new ? 2 * weak : weak);
}

static void
queue_if_too_empty(Sweep *sweep, SweepNode *node)
{
	if (node == NULL || node->queued || !is_too_empty(sweep, node))
		return;
	node->queued = true;
	sweep->queue = lappend(sweep->queue, node);
}

/* Give the live entries new nodes, under a parent. */
static void
distribute(Sweep *sweep, SweepNode *parent, int level, int32 router,
		   const Entries *live)
{
	Span range = {router, end_of_range(sweep, parent, router)};
	int from = 0;

	do
	{
		int to = from + key_split(sweep, level, live, from, range);
		SweepNode *node = node_create(sweep, level, range.low);

		for (int i = from; i < to; i++)
		{
			if (level == 0)
				leaf_add(sweep, node, i - from, live->ranks[i]);
			else
				directory_add(node, live->children[i]);
		}
		if (to == live->count)
			node->end = (int32) range.high;
		else
			node->end = level == 0 ? router_by_future(sweep, live, to)
								   : live->ranks[to];
		directory_add(parent, node);
		queue_if_too_empty(sweep, node);
		from = to;
		if (from < live->count)
		{
			range.low = node->end;
			sweep->run->key_splits++;
			note_reshaping("key split", level);
		}
	} while (from < live->count);
}

/* Replace a node that is too full or too empty, and mend its parent. */
static void
restructure(Sweep *sweep, SweepNode *node)
{
	SweepNode *parent = node->parent;
	int level = node->level;
	int32 router = node->router;
	Entries live = entries_create(sweep_capacity(sweep, level)->most, level);

	CHECK_FOR_INTERRUPTS();
	note_reshaping("version split", level);
	version_split(sweep, node, &live, 0);
	if (parent)
		router = merge(sweep, parent, level, router, &live);
	else
		make_root(sweep, parent = node_create(sweep, level + 1, 0));
	distribute(sweep, parent, level, router, &live);
	entries_free(&live);

	if (parent == sweep->root && parent->nlive == 1)
	{
		make_root(sweep, parent->entries.children[0]);
		end_node(sweep, parent);
	}
	else if (is_too_full(sweep, parent) || is_too_empty(sweep, parent))
		restructure(sweep, parent);
}

/* The live sibling to the left (-1) or right (1) of a node, or NULL */
static SweepNode *
sibling_of(const SweepNode *node, int side)
{
	const Entries *siblings = &node->parent->entries;
	int at = entries_count_not_above(siblings, node->router) - 1 + side;

	return at >= 0 && at < siblings->count ? siblings->children[at] : NULL;
}

/* A root must keep two children, since it can't hand over to an older node. */
static bool
is_spent(const Sweep *sweep, const SweepNode *leaf)
{
	return leaf != NULL && leaf->nlive == 0 && leaf->life.low < sweep->now &&
		   leaf->parent->nlive > 2 &&
		   (leaf->entries.count >= 2 * sweep->leaves.weak ||
			!expects_more_than(sweep, leaf->router, leaf->end, 0));
}

static void
end_spent_leaf(Sweep *sweep, SweepNode *leaf)
{
	queue_if_too_empty(sweep, sibling_of(leaf, -1));
	queue_if_too_empty(sweep, sibling_of(leaf, 1));
	end_node(sweep, leaf);
	queue_if_too_empty(sweep, leaf->parent);
}

/* Apply the first of the rules that fits a leaf with too few live rows. */
static void
mend_leaf(Sweep *sweep, SweepNode *leaf)
{
	SweepNode *near[] = {leaf, sibling_of(leaf, -1), sibling_of(leaf, 1)};
	bool must_merge = leaf->life.low == sweep->now && !leaf->was_sparse;

	for (Size i = 0; i < lengthof(near); i++)
	{
		if (is_spent(sweep, near[i]))
		{
			leaf->was_sparse |= !must_merge;
			end_spent_leaf(sweep, near[i]);
			return;
		}
	}
	for (Size i = 1; i < lengthof(near); i++)
		must_merge |= near[i] != NULL && near[i]->nlive < sweep->leaves.weak;
	if (must_merge)
		restructure(sweep, leaf);
	else
		leaf->was_sparse = true;
}

static SweepNode *
add_empty_leaf(Sweep *sweep, SweepNode *parent, int32 router, int32 end)
{
	SweepNode *leaf = node_create(sweep, 0, router);

	leaf->end = end;
	leaf->was_sparse = true;
	directory_add(parent, leaf);
	queue_if_too_empty(sweep, leaf);
	sweep->run->key_splits++;
	note_reshaping("key split", 0);
	if (is_too_full(sweep, parent))
		restructure(sweep, parent);
	return leaf;
}

static SweepNode *
leaf_in_gap(Sweep *sweep, const SweepNode *beside, int32 rank)
{
	SweepNode *parent = beside->parent;
	int32 router = rank < beside->router ? parent->router : beside->end;

	return add_empty_leaf(sweep, parent, router,
						  end_of_range(sweep, parent, router));
}

/*
 * Has a leaf been filled from its edge, or will it be full with all rows that
 * are yet to come within its own ranks?  Keys that rise only roughly leave such
 * stragglers.
 */
static bool
is_filled_without(const Sweep *sweep, const SweepNode *leaf, Span own,
				  Span with_row)
{
	int room = sweep->leaves.most - leaf->entries.count;

	return (room <= 0 && leaf->streak >= sweep->leaves.weak) ||
		   (!expects_more_than(sweep, (int32) own.low, (int32) own.high,
							   room) &&
			expects_more_than(sweep, (int32) with_row.low,
							  (int32) with_row.high, room));
}

/*
 * The leaf for a row that would come first or last in one: that, or a new one
 */
static SweepNode *
leaf_at_edge(Sweep *sweep, SweepNode *leaf, int32 rank)
{
	Entries *siblings = &leaf->parent->entries;
	const Entries *rows = &leaf->entries;
	int32 from = leaf->router;
	int32 to = leaf->end;
	int32 cut = rows->ranks[rows->count - 1] + 1;

	if (rank >= cut)
	{
		if (!is_filled_without(sweep, leaf, (Span){from, cut},
							   (Span){from, rank + 1}))
			return leaf;
		leaf->end = cut;
		return add_empty_leaf(sweep, leaf->parent, cut, to);
	}
	cut = rows->ranks[0];
	if (!is_filled_without(sweep, leaf, (Span){cut, to}, (Span){rank, to}))
		return leaf;
	siblings->ranks[entries_count_not_above(siblings, from) - 1] =
		leaf->router = cut;
	return add_empty_leaf(sweep, leaf->parent, from, cut);
}

/* Start the tree as one empty leaf, born now. */
void
sweep_tree_begin(Sweep *sweep)
{
	make_root(sweep, node_create(sweep, 0, 0));
}

/* Insert a row that starts now. */
void
sweep_tree_insert(Sweep *sweep, int32 rank)
{
	SweepNode *leaf = find_leaf(sweep, rank);
	int at = entries_count_not_above(&leaf->entries, rank);

	leaf->streak = at == 0 || at == leaf->entries.count ? leaf->streak + 1 : 0;
	if (rank < leaf->router || rank >= leaf->end)
		leaf = leaf_in_gap(sweep, leaf, rank);
	else if (leaf->streak > 0 && leaf->parent != NULL &&
			 leaf->life.low < sweep->now &&
			 leaf->nlive >= 3 * sweep->leaves.weak)
		leaf = leaf_at_edge(sweep, leaf, rank);
	Assert(sweep_is_unborn(sweep, rank));
	sweep->unborn[rank / 64] &= ~(UINT64CONST(1) << rank % 64);
	leaf_add(sweep, leaf, Min(at, leaf->entries.count), rank);
	if (is_too_full(sweep, leaf))
		restructure(sweep, leaf);
}

/* Count a row as ended.  It stays in its leaf, and already carries its end. */
void
sweep_tree_delete(Sweep *sweep, int32 rank)
{
	SweepNode *leaf = find_leaf(sweep, rank);

	Assert(leaf->nlive > 0);
	if (--leaf->nlive == 0 || leaf->nlive == sweep->leaves.weak - 1)
		queue_if_too_empty(sweep, leaf);
}

/* After an instant's events, mend the nodes that have too few live entries. */
void
sweep_tree_end_instant(Sweep *sweep)
{
	/* The queue may grow meanwhile. */
	for (int i = 0; i < list_length(sweep->queue); i++)
	{
		SweepNode *node = list_nth(sweep->queue, i);

		node->queued = false;
		if (is_too_empty(sweep, node))
			(node->level == 0 ? mend_leaf : restructure)(sweep, node);
	}
	if (sweep->queue != NIL)
		list_free(sweep->queue);
	sweep->queue = NIL;
}

/* After the last event, end the lives of a node and of all below it. */
void
sweep_tree_close(Sweep *sweep, SweepNode *node, int64 last)
{
	for (int i = 0; node->level > 0 && i < node->entries.count; i++)
		sweep_tree_close(sweep, node->entries.children[i], last);
	end_life(sweep, node, (Span){node->life.low, last});
}
