/*
 * probe.h
 *	  Points in the order of rows, and finding them on a page.
 *
 * A probe is to a kbtree what an insertion scan key is to nbtree: values for
 * the first columns, and whether it lies before or after the rows that have
 * them.  In place of a value it may have one span of a scan's test
 * (core/search/key.h).
 */
#ifndef MVBT_KBTREE_PAGE_PROBE_H
#define MVBT_KBTREE_PAGE_PROBE_H

#include "core/search/search.h"
#include "kbtree/page/tail.h"

/* One column of a probe: a value, or one span of a test */
typedef struct ProbePart
{
	const KeyTest *test; /* NULL for a value */
	int span;			 /* counted in the index's order */
	bool is_null;
	Datum value;
} ProbePart;

/* Where a probe lies among the rows that begin with its parts */
typedef enum ProbeEnd
{
	PROBE_BEFORE,
	PROBE_AT, /* after the one row that ends with the parts, before the rest */
	PROBE_AFTER
} ProbeEnd;

/* A point in the order of rows */
typedef struct Probe
{
	const KeySearch *search; /* if any part is a test */
	int length;
	ProbeEnd end;
	ProbePart parts[KB_MAX_TIERS];
} Probe;

extern void probe_from_row(Probe *probe, const Row *row, int length,
						   ProbeEnd end);
extern int test_order(const KeySearch *search, const KeyTest *test, int span,
					  Datum value, bool is_null);
extern bool test_span_is_point(const KeySearch *search, const KeyTest *test,
							   int span);
extern int test_next_span(const KeySearch *search, const KeyTest *test,
						  Datum value, bool is_null, int direction);
extern bool test_accepts(const KeySearch *search, const KeyTest *test,
						 const Row *row);
extern bool tail_row_matches(const Trie *trie, int rank, const KeySearch *keys);
extern Range trie_equal_range(const Trie *trie, int column, Range within,
							  bool of_dictionary, const KeySearch *search,
							  const ProbePart *part);
extern int trie_locate(const Trie *trie, const Probe *probe);
extern int tail_first_at(const Trie *trie, int position);
extern Place trie_place(const Trie *trie, const Probe *probe, int position);

#endif /* MVBT_KBTREE_PAGE_PROBE_H */
