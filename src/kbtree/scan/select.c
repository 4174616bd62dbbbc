/*
 * select.c
 *	  Applying one test to the nodes of a tier.
 *
 * Siblings are in order, so where the tier above has few values we search each
 * one's children and skip the rest.  Where it has many, we turn the test into
 * codes once and compare all the nodes' codes, a vector at a time.
 */
#include "postgres.h"

#include "port/pg_bitutils.h"

#include "kbtree/scan/search.h"

#define WORD_BITS 32

static inline void
select_range(const Trie *trie, Selection *selection, int from, int to)
{
	Range *next = &selection->ranges[selection->count];

	if (from == to)
		return;
	trie_require(trie,
				 from < to && (selection->count == 0 || from >= next[-1].to),
				 "children must be in the order of their parents");
	if (selection->count > 0 && next[-1].to == from)
		next[-1].to = to;
	else
	{
		*next = (Range){from, to};
		selection->count++;
	}
}

/* Replace selected nodes of a tier by their children in the next. */
void
select_children(const Trie *trie, int column, Selection *nodes)
{
	int count = nodes->count;

	if (trie->tiers[column].children == 0)
		return;
	nodes->count = 0;
	for (int i = 0; i < count; i++)
	{
		Range children = trie_children(trie, column, nodes->ranges[i]);

		select_range(trie, nodes, children.from, children.to);
	}
}

/* The span that the first of some sorted entries is in or before; -1 if none */
static int
first_span(const Trie *trie, const KeySearch *keys, const KeyTest *test,
		   int entry, bool of_dictionary)
{
	Datum value;
	Mark mark = trie_entry(trie, test->column, entry, of_dictionary, &value);

	return mark == MARK_LOW
			   ? 0
			   : test_next_span(keys, test, value, mark == MARK_NULL, 1);
}

/* Search siblings, or a dictionary, and the test's spans in turn. */
static void
select_sorted(const Trie *trie, const KeySearch *keys, const KeyTest *test,
			  Range within, bool of_dictionary, Selection *to)
{
	ProbePart part = {.test = test};

	while (within.from < within.to)
	{
		Range found;

		if (test->nspans > 1 &&
			(part.span =
				 first_span(trie, keys, test, within.from, of_dictionary)) < 0)
			return;
		found = trie_equal_range(trie, test->column, within, of_dictionary,
								 keys, &part);
		select_range(trie, to, found.from, found.to);
		if (part.span == test->nspans - 1)
			return;
		within.from = Max(found.to, within.from + 1);
	}
}

/* The end of the siblings that a node is among */
static int
siblings_end(const Trie *trie, int column, int node, int *parent)
{
	if (column == 0)
		return trie->tiers[0].nnodes;
	*parent = trie_parent(trie, column - 1, node, *parent);
	return Max(node + 1, trie_child(trie, column - 1, *parent + 1));
}

static void
select_by_search(const Trie *trie, const KeySearch *keys, const KeyTest *test,
				 const Selection *from, Selection *to)
{
	int parent = -1;

	for (int i = 0; i < from->count; i++)
		for (Range rest = from->ranges[i]; rest.from < rest.to;)
		{
			int end = siblings_end(trie, test->column, rest.from, &parent);

			end = Min(end, rest.to);
			select_sorted(trie, keys, test, (Range){rest.from, end}, false, to);
			rest.from = end;
		}
}

/* A bit for each of WORD_BITS codes that lies from low to low + extent */
static inline uint32
match_word(const Trie *trie, const Tier *tier, int node, uint64 low,
		   uint64 extent)
{
	const char *codes = trie->page + tier->codes + (Size) node * tier->width;
	uint16 misses[WORD_BITS];
	uint32 word = PG_UINT32_MAX;

	if (tier->width == 1)
		for (int i = 0; i < WORD_BITS; i++)
			misses[i] = (uint8) (codes[i] - low) > (uint8) extent;
#ifndef WORDS_BIGENDIAN
	else if (tier->width == 2)
	{
		vector_keep_between((const uint16 *) codes, low, low + extent, 1,
							&word);
		return word;
	}
	else if (tier->width == 4)
	{
		uint32 wide[WORD_BITS];

		memcpy(wide, codes, sizeof(wide));
		for (int i = 0; i < WORD_BITS; i++)
			misses[i] = wide[i] - (uint32) low > (uint32) extent;
	}
#endif
	else
		for (int i = 0; i < WORD_BITS; i++)
			misses[i] = trie_code(trie, tier, node + i) - low > extent;
	vector_keep_between(misses, 0, 0, 1, &word);
	return word;
}

/* The nodes with codes from low to high, which the width must allow */
static void
select_by_codes(const Trie *trie, const Tier *tier, uint64 low, uint64 high,
				const Selection *from, Selection *to)
{
	int last_word =
		tier->width == 0
			? tier->nnodes
			: (int) (BLCKSZ - 8 - tier->codes) / tier->width - WORD_BITS;

	for (int i = 0; i < from->count; i++)
	{
		int node = from->ranges[i].from;
		int end = from->ranges[i].to;

		for (; end - node > 4 && node <= last_word; node += WORD_BITS)
		{
			uint64 word = match_word(trie, tier, node, low, high - low);

			if (end - node < WORD_BITS)
				word &= (1U << (end - node)) - 1;
			while (word != 0)
			{
				int first = pg_rightmost_one_pos64(word);
				int after = first + pg_rightmost_one_pos64(~(word >> first));

				select_range(trie, to, node + first, node + after);
				word = word >> after << after;
			}
		}
		for (; node < end; node++)
			if (trie_code(trie, tier, node) - low <= high - low)
				select_range(trie, to, node, node + 1);
	}
}

/* The nodes whose values the test accepts in the tier's dictionary */
static void
select_by_dictionary(const Trie *trie, const KeySearch *keys,
					 const KeyTest *test, const Selection *from, Selection *to)
{
	const Tier *tier = &trie->tiers[test->column];
	uint64 first = tier_first_value_code(tier);
	bool accepted[KB_MAX_ROWS + 1];
	Selection entries;

	entries.count = 0;
	select_sorted(trie, keys, test, (Range){0, tier->dictionary.count}, true,
				  &entries);
	if (entries.count == 1)
		select_by_codes(trie, tier, first + entries.ranges[0].from,
						first + entries.ranges[0].to - 1, from, to);
	if (entries.count <= 1)
		return;

	memset(accepted, false, tier->dictionary.count);
	for (int i = 0; i < entries.count; i++)
		memset(accepted + entries.ranges[i].from, true,
			   entries.ranges[i].to - entries.ranges[i].from);
	for (int i = 0; i < from->count; i++)
		for (int node = from->ranges[i].from; node < from->ranges[i].to; node++)
		{
			uint64 entry = trie_code(trie, tier, node) - first;

			if (entry < tier->dictionary.count && accepted[entry])
				select_range(trie, to, node, node + 1);
		}
}

/* The nodes with values in a span, of a tier that has no dictionary */
static void
select_by_span(const Trie *trie, int column, Span span, const Selection *from,
			   Selection *to)
{
	const Tier *tier = &trie->tiers[column];
	bool descending = trie->type->columns[column].descending;
	int128 first = tier_first_value_code(tier);
	int128 last =
		(int128) tier_top_code(tier) - ((tier->flags & TIER_NULL_LAST) != 0);
	int128 low = first + (descending ? (int128) tier->base - span.high
									 : (int128) span.low - tier->base);
	int128 high = low + ((int128) span.high - span.low);

	low = Max(low, first);
	high = Min(high, last);
	if (low <= high)
		select_by_codes(trie, tier, (uint64) low, (uint64) high, from, to);
}

/*
 * Fill *to with the nodes of *from that pass a test.  They are nodes of the
 * test's tier, and there must be at least one.
 */
void
select_by_test(const Trie *trie, const KeySearch *keys, const KeyTest *test,
			   const Selection *from, Selection *to)
{
	const Tier *tier = &trie->tiers[test->column];
	uint64 null_code = tier_null_code(tier);
	bool has_dictionary = tier->flags & TIER_DICTIONARY;
	int parent = -1;

	Assert(from != to && from->count > 0);
	to->count = 0;
	if (test->kind == KEY_IS_NULL)
	{
		if (tier->flags & (TIER_NULL_FIRST | TIER_NULL_LAST))
			select_by_codes(trie, tier, null_code, null_code, from, to);
	}
	else if (from->ranges[from->count - 1].to <=
			 siblings_end(trie, test->column, from->ranges[0].from, &parent))
		select_by_search(trie, keys, test, from, to);
	else if (has_dictionary)
		select_by_dictionary(trie, keys, test, from, to);
	else if (test->kind == KEY_IS_NOT_NULL)
		select_by_span(trie, test->column, (Span){PG_INT64_MIN, PG_INT64_MAX},
					   from, to);
	else if (test->kind == KEY_SPANS && test->nspans == 1)
		select_by_span(trie, test->column, test->spans[0], from, to);
	else
		select_by_search(trie, keys, test, from, to);
}
