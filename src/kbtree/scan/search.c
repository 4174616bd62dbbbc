/*
 * search.c
 *	  From scan keys to the points of the key order where matches may begin.
 *
 * The conditions allow some spans of values in each column.  In the index's
 * order, the rows that match thus come in stretches, with gaps between them.
 * From the key at a page's edge we work out where the next stretch may begin,
 * so that the scan can skip the gap.  That one rule serves conditions on any
 * subset of the columns.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/pg_type.h"
#include "utils/builtins.h"
#include "utils/typcache.h"

#include "kbtree/kbtree.h"
#include "kbtree/scan/search.h"

/* How much a test tells about where its column's matches begin */
static int
opening_rank(const KeySearch *keys, const KeyTest *test, int direction)
{
	bool rising =
		(direction > 0) != keys->type->columns[test->column].descending;

	if (test->pins)
		return 3;
	if (test->strategy == BTEqualStrategyNumber)
		return 2;
	return test->kind != KEY_IS_NOT_NULL &&
		   rising == (test->strategy > BTEqualStrategyNumber);
}

/*
 * The test that best says where a column's matches begin; NULL if it has none
 */
static const KeyTest *
opening_test(const KeySearch *keys, int column, int direction)
{
	const KeyTest *best = NULL;

	for (const KeyTest *test = keys->tests; test < keys->tests + keys->ntests;
		 test++)
		if (test->column == column &&
			(best == NULL || opening_rank(keys, test, direction) >
								 opening_rank(keys, best, direction)))
			best = test;
	return best;
}

/* End a probe at the start of a span, and of the later columns' first spans. */
static void
open_probe(const KeySearch *keys, Probe *probe, const KeyTest *test, int span,
		   int direction)
{
	bool is_point = true;

	while (test != NULL)
	{
		probe->parts[probe->length++] = (ProbePart){.test = test, .span = span};
		is_point = test_span_is_point(keys, test, span);
		test = is_point ? opening_test(keys, probe->length, direction) : NULL;
		span = test && direction < 0 ? test->nspans - 1 : 0;
	}
	probe->search = keys;
	probe->end = direction < 0 ? PROBE_AFTER
				 : is_point	   ? PROBE_AT
							   : PROBE_BEFORE;
}

/* Make a probe for a point that no match precedes, in a direction. */
void
search_start(const Search *search, int direction, Probe *probe)
{
	const Probe *bound =
		direction > 0 ? search->rows.lower : search->rows.upper;
	const KeyTest *test = opening_test(&search->keys, 0, direction);

	Assert(direction == 1 || direction == -1);
	Assert(!search->keys.impossible);
	probe->length = 0;
	if (bound)
		*probe = *bound;
	else
		open_probe(&search->keys, probe, test,
				   test && direction < 0 ? test->nspans - 1 : 0, direction);
}

/*
 * Aim past all rows that have the edge's values up to a column.  Returns as
 * search_continue does.
 */
static int
leave_value(const KeySearch *keys, const Row *edge, int column, int direction,
			Probe *probe)
{
	for (; column >= 0; column--)
	{
		const KeyTest *test = opening_test(keys, column, direction);
		int span = test ? test_next_span(keys, test, edge->values[column],
										 row_is_null(edge, column), direction)
						: -1;

		if (span < 0 || !test_span_is_point(keys, test, span))
		{
			probe_from_row(probe, edge, column + 1,
						   direction > 0 ? PROBE_AFTER : PROBE_BEFORE);
			return column + 1;
		}

		/* An IN list may name a value more than once. */
		do
			span += direction;
		while (span >= 0 && span < test->nspans &&
			   test_order(keys, test, span, edge->values[column],
						  row_is_null(edge, column)) == 0);
		if (span >= 0 && span < test->nspans)
		{
			probe_from_row(probe, edge, column, PROBE_AT);
			open_probe(keys, probe, test, span, direction);
			return column;
		}
	}
	return SEARCH_OVER;
}

/*
 * Where matches may go on after the key at a page's edge, of which length
 * columns are known.  If some keys can be skipped, makes a probe for the end of
 * them, and returns how many of the edge's columns they all have in common; the
 * probe points into the edge.  Otherwise returns SEARCH_NEXT_ROW if the very
 * next row may match, or SEARCH_OVER if none can.
 */
int
search_continue(const Search *search, const Row *edge, int length,
				int direction, Probe *probe)
{
	const KeySearch *keys = &search->keys;

	Assert(direction == 1 || direction == -1);
	for (const KeyTest *test = keys->tests;
		 test < keys->tests + keys->ntests && test->column < length; test++)
	{
		Datum value = edge->values[test->column];
		bool is_null = row_is_null(edge, test->column);
		int span = test->nspans == 1
					   ? 0
					   : test_next_span(keys, test, value, is_null, direction);
		int order =
			span < 0 ? direction : test_order(keys, test, span, value, is_null);

		if (order == 0)
			continue;
		if ((order > 0) == (direction > 0))
			return leave_value(keys, edge, test->column - 1, direction, probe);
		probe_from_row(probe, edge, test->column, PROBE_AT);
		open_probe(keys, probe, test, span, direction);
		return test->column;
	}
	return SEARCH_NEXT_ROW;
}

/* A test for one value of a row comparison; NULL if it marks no single point */
static const KeyTest *
member_test(const RowType *type, int column, Oid argument_type, Datum argument)
{
	const RowColumn *info = &type->columns[column];
	ScanKey key = palloc0(sizeof(ScanKeyData));
	KeySearch one;

	key->sk_strategy = BTEqualStrategyNumber;
	key->sk_argument = argument;
	key->sk_subtype = argument_type;
	if (IsPolymorphicType(info->input_type) || info->input_type == RECORDOID)
		key->sk_subtype = InvalidOid;
	key_search_begin(&one, type, 1);
	key_search_add(&one, column, key);
	return one.impossible || one.recheck || !one.tests[0].pins ? NULL
															   : one.tests;
}

/*
 * Take a bound from a row comparison, which planner/kbtreepaths.c passes as a
 * record: the name of a strategy, then values for the columns from the key's
 * on.  It bounds the key order only if the columns before those have one value.
 * The executor tests the comparison too, so we may leave out all of it or its
 * last columns.
 */
static void
add_row_bound(Search *search, ScanKey key)
{
	const KeySearch *keys = &search->keys;
	HeapTupleHeader header = DatumGetHeapTupleHeader(key->sk_argument);
	HeapTupleData tuple = {.t_len = HeapTupleHeaderGetDatumLength(header),
						   .t_data = header};
	TupleDesc fields = lookup_rowtype_tupdesc_copy(
		HeapTupleHeaderGetTypeId(header), HeapTupleHeaderGetTypMod(header));
	Probe *probe = palloc(sizeof(Probe));
	int first = key->sk_attno - 1;
	Datum values[INDEX_MAX_KEYS + 1];
	bool is_null[INDEX_MAX_KEYS + 1];
	const char *comparison;
	bool strict;

	heap_deform_tuple(&tuple, fields, values, is_null);
	probe->search = keys;
	for (probe->length = 0; probe->length < first + fields->natts - 1;
		 probe->length++)
	{
		int field = probe->length - first + 1;
		const KeyTest *test = NULL;

		if (field <= 0)
			test = opening_test(keys, probe->length, 1);
		else if (!is_null[field])
			test = member_test(keys->type, probe->length,
							   TupleDescAttr(fields, field)->atttypid,
							   values[field]);
		if (test == NULL || !test->pins)
			break;
		probe->parts[probe->length] = (ProbePart){.test = test};
	}
	if (probe->length <= first)
		return;

	comparison = TextDatumGetCString(values[0]);
	strict = comparison[1] != '=' && probe->length == first + fields->natts - 1;
	if ((comparison[0] == '>') != keys->type->columns[first].descending)
	{
		probe->end = strict ? PROBE_AFTER : PROBE_AT;
		search->rows.lower = probe;
	}
	else
	{
		probe->end = strict ? PROBE_BEFORE : PROBE_AFTER;
		search->rows.upper = probe;
	}
}

/*
 * Turn a scan's keys into a search.  Allocates in the current context.  If
 * search->keys.impossible is set afterwards, no row matches and the search must
 * not be used.
 */
void
search_begin(Search *search, const KbTree *tree, ScanKey keys, int nkeys)
{
	key_search_begin(&search->keys, tree->leaf, nkeys);
	for (int i = 0; i < nkeys; i++)
		if (keys[i].sk_strategy != KB_SEEK_STRATEGY)
			key_search_add(&search->keys, keys[i].sk_attno - 1, &keys[i]);
	key_search_finish(&search->keys);

	search->rows = search->slice = (Bounds){0};
	for (int i = 0; i < nkeys && !search->keys.impossible; i++)
		if (keys[i].sk_strategy == KB_SEEK_STRATEGY)
			add_row_bound(search, &keys[i]);
}
