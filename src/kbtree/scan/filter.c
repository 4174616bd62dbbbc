/*
 * filter.c
 *	  Finding the rows of a leaf that a search accepts.
 *
 * The trie is filtered from the top, so that a value is tested once for all
 * its rows, and only if its prefix has passed.
 */
#include "postgres.h"

#include "kbtree/scan/search.h"

/* Where a leaf's filtering has got to */
typedef struct Progress
{
	int column; /* the tier that the nodes are of */
	int test;	/* the next to apply */
	Range nodes;
} Progress;

/* Apply the first tests, as long as the nodes that pass are one stretch. */
static Progress
narrow(const KeySearch *keys, const Trie *trie)
{
	Progress done = {.nodes = {0, trie->tiers[0].nnodes}};

	for (; done.test < keys->ntests && keys->tests[done.test].implied;
		 done.test++)
	{
		ProbePart part = {.test = &keys->tests[done.test]};

		for (; done.column < part.test->column; done.column++)
			done.nodes = trie_children(trie, done.column, done.nodes);
		done.nodes =
			trie_equal_range(trie, done.column, done.nodes, false, keys, &part);
	}
	return done;
}

/* Apply the other tests.  Returns whichever of the two spaces has the rows. */
static const Selection *
select_rows(const KeySearch *keys, const Trie *trie, Progress done,
			Selection *nodes, Selection *spare)
{
	nodes->count = done.nodes.from < done.nodes.to;
	nodes->ranges[0] = done.nodes;
	while (nodes->count > 0 && done.column < trie->tree->nkeys)
	{
		if (done.test < keys->ntests &&
			keys->tests[done.test].column == done.column)
		{
			Selection *passed = spare;

			select_by_test(trie, keys, &keys->tests[done.test++], nodes,
						   passed);
			spare = nodes;
			nodes = passed;
		}
		else
			select_children(trie, done.column++, nodes);
	}
	return nodes;
}

static bool
is_selected(const Selection *rows, int row)
{
	int low = 0;
	int high = rows->count;

	while (low < high)
	{
		int middle = (low + high) / 2;

		if (rows->ranges[middle].to <= row)
			low = middle + 1;
		else
			high = middle;
	}
	return low < rows->count && rows->ranges[low].from <= row;
}

/*
 * Does the tail's row of a rank match?  If it takes all the tested columns from
 * a row of the trie, it matches just if that row does.
 */
static bool
tail_passes(const KeySearch *keys, const Trie *trie, const Selection *rows,
			int rank)
{
	const TailSlot *slot = tail_slot(trie, rank);

	if (keys->ntests == 0)
		return true;
	if (slot->shared >= keys->ncolumns && !(slot->donor & DONOR_IN_TAIL))
		return is_selected(rows, slot->donor);
	return tail_row_matches(trie, rank, keys);
}

/* Merge the tail's matches into the trie's, from the end. */
static void
add_tail(const KeySearch *keys, const Trie *trie, Range extent,
		 const Selection *rows, Matches *matches)
{
	uint8 ranks[KB_MAX_TAIL];
	int nranks = 0;
	int from = matches->count;

	for (int rank = tail_first_at(trie, extent.from);
		 rank < trie->ntail && tail_slot(trie, rank)->position <= extent.to;
		 rank++)
		if (tail_passes(keys, trie, rows, rank))
			ranks[nranks++] = rank;

	matches->count += nranks;
	while (nranks-- > 0)
	{
		int position = tail_slot(trie, ranks[nranks])->position;

		for (; from > 0 && matches->items[from - 1] >= position; from--)
			matches->items[from + nranks] = matches->items[from - 1];
		matches->items[from + nranks] = ITEM_IN_TAIL | ranks[nranks];
	}
}

/* How many of a leaf's matches come before a place. */
int
matches_before(const Matches *matches, Place place)
{
	int low = 0;
	int high = matches->count;

	while (low < high)
	{
		int middle = (low + high) / 2;
		int item = matches->items[middle];

		if (item & ITEM_IN_TAIL ? (item & ~ITEM_IN_TAIL) < place.tail
								: item < place.row)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

/* Drop the matches that lie outside a stretch of the key order. */
static void
apply_bounds(const Bounds *bounds, const Trie *trie, Matches *matches)
{
	if (bounds->upper)
	{
		Place end =
			trie_place(trie, bounds->upper, trie_locate(trie, bounds->upper));

		matches->count = matches_before(matches, end);
		matches->none_after |= end.row <= trie->nrows;
	}
	if (bounds->lower)
	{
		Place start =
			trie_place(trie, bounds->lower, trie_locate(trie, bounds->lower));
		int ndropped = matches_before(matches, start);

		matches->count -= ndropped;
		memmove(matches->items, matches->items + ndropped,
				matches->count * sizeof(uint16));
		matches->none_before |= start.row + start.tail > 0;
	}
}

static void
drop_dead(const Trie *trie, bool skips_killed, Matches *matches)
{
	int nkept = 0;

	for (int i = 0; i < matches->count; i++)
	{
		int item = matches->items[i];

		matches->items[nkept] = item;
		nkept += !(skips_killed && item_is_killed(trie, item)) &&
				 !item_is_placeholder(trie, item);
	}
	matches->count = nkept;
}

/*
 * List the rows of a leaf that a search accepts, in order, and note whether the
 * leaves on either side can have any.
 */
void
filter_leaf(const Search *search, const Trie *trie, Matches *matches)
{
	Progress done = narrow(&search->keys, trie);
	Range extent = {trie_first_row(trie, done.column, done.nodes.from),
					trie_first_row(trie, done.column, done.nodes.to)};
	Selection spaces[2];
	const Selection *rows =
		select_rows(&search->keys, trie, done, &spaces[0], &spaces[1]);
	int count = 0;

	Assert(trie->level == 0);
	for (int i = 0; i < rows->count; i++)
		for (int row = rows->ranges[i].from,
				 end = Min(rows->ranges[i].to, trie->nrows);
			 row < end; row++)
			matches->items[count++] = row;
	matches->count = count;
	if (trie->ntail > 0)
		add_tail(&search->keys, trie, extent, rows, matches);

	matches->none_before =
		extent.from > 0 || trie->head->left == InvalidBlockNumber;
	matches->none_after = extent.to <= trie->nrows;
	apply_bounds(&search->rows, trie, matches);
	apply_bounds(&search->slice, trie, matches);
	if (trie->head->kills != 0 || (trie->head->flags & HEAD_PLACEHOLDERS))
		drop_dead(trie, search->skips_killed, matches);
}
