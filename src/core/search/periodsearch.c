/*
 * periodsearch.c
 *	  From scan keys on time columns to boxes of periods.
 *
 * See a period as a point, with its start on one axis and its end on the other.
 * Every operator then accepts a box, or a union of a few, and the conditions of
 * a scan intersect.  Allocates in the current context.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "utils/multirangetypes.h"
#include "utils/typcache.h"

#include "core/search/key.h"
#include "core/search/ordinal.h"
#include "core/search/periodsearch.h"

/* The union that one scan key accepts, as it is collected */
typedef struct Alternatives
{
	PeriodSearch *search;
	PeriodBox hull;
	PeriodBox regular; /* the hull of the periods that aren't reversed */
	int count;
	int room;
	PeriodBox *boxes; /* NULL while the hull is the only one */
} Alternatives;

/* The ranges of an argument, in order; none if it is empty */
typedef struct Parts
{
	int count;
	Period *periods;
} Parts;

#define LOW (-EDGE_INFINITY)
#define HIGH EDGE_INFINITY

static const PeriodBox everything = {LOW, HIGH, LOW, HIGH, true, true};
static const PeriodBox nothing = {HIGH, LOW, HIGH, LOW, false, false};

static bool
box_has_bounds(const PeriodBox *box)
{
	return box->start_min <= box->start_max && box->end_min <= box->end_max;
}

static void
widen_box(PeriodBox *hull, const PeriodBox *box)
{
	hull->with_empty |= box->with_empty;
	hull->with_null |= box->with_null;
	if (!box_has_bounds(box))
		return;
	hull->start_min = Min(hull->start_min, box->start_min);
	hull->start_max = Max(hull->start_max, box->start_max);
	hull->end_min = Min(hull->end_min, box->end_min);
	hull->end_max = Max(hull->end_max, box->end_max);
}

static void
narrow_box(PeriodBox *box, const PeriodBox *other)
{
	box->start_min = Max(box->start_min, other->start_min);
	box->start_max = Min(box->start_max, other->start_max);
	box->end_min = Max(box->end_min, other->end_min);
	box->end_max = Min(box->end_max, other->end_max);
	box->with_empty &= other->with_empty;
	box->with_null &= other->with_null;
}

static void
accept_box(Alternatives *all, PeriodBox box)
{
	PeriodBox *hull = &all->hull;

	if (all->count == 1)
	{
		all->room = 8;
		all->boxes = palloc(all->room * sizeof(PeriodBox));
		all->boxes[0] = *hull;
	}
	else if (all->count > 1 && all->count == all->room)
	{
		all->room *= 2;
		all->boxes = repalloc_huge(all->boxes, all->room * sizeof(PeriodBox));
	}
	if (all->boxes)
		all->boxes[all->count] = box;
	all->count++;

	widen_box(hull, &box);
	box.start_max = Min(box.start_max, box.end_max + 1);
	box.end_min = Max(box.end_min, box.start_min - 1);
	widen_box(&all->regular, &box);
}

static void
accept_bounds(Alternatives *all, Edge start_min, Edge start_max, Edge end_min,
			  Edge end_max)
{
	accept_box(all, (PeriodBox){start_min, start_max, end_min, end_max});
}

static void
accept_empty(Alternatives *all)
{
	PeriodBox box = nothing;

	box.with_empty = true;
	accept_box(all, box);
}

/* Accept the pairs whose start, or end, has an edge from min to max. */
static void
accept_side(Alternatives *all, bool is_end, Edge min, Edge max)
{
	if (is_end)
		accept_bounds(all, LOW, HIGH, min, max);
	else
		accept_bounds(all, min, max, LOW, HIGH);
}

static void
accept_null_test(Alternatives *all, bool is_end, bool wants_null)
{
	PeriodBox box = wants_null ? nothing : everything;
	Edge missing = is_end ? HIGH : LOW;

	box.with_null = wants_null;
	if (!all->search->time->is_pair)
		accept_box(all, box);
	else if (wants_null)
		accept_side(all, is_end, missing, missing);
	else
		accept_side(all, is_end, LOW + 1, HIGH - 1);
}

static void
accept_comparison(Alternatives *all, bool is_end, ScanKey key, Datum argument)
{
	Oid type = all->search->time->element_type;
	Oid argument_type = OidIsValid(key->sk_subtype) ? key->sk_subtype : type;
	Span span = time_span(type, key->sk_strategy, argument_type, argument,
						  &all->search->recheck);

	accept_side(all, is_end, (Edge) span.low * 3 - is_end,
				(Edge) span.high * 3 - is_end);
}

static Parts
multirange_parts(const TimeColumns *time, Datum argument)
{
	TypeCacheEntry *type =
		lookup_type_cache(time->range_type, TYPECACHE_RANGE_INFO);
	RangeType **ranges;
	Parts parts;

	multirange_deserialize(type, DatumGetMultirangeTypeP(argument),
						   &parts.count, &ranges);
	parts.periods = palloc(parts.count * sizeof(Period));
	for (int i = 0; i < parts.count; i++)
		parts.periods[i] = period_from_range(time, PointerGetDatum(ranges[i]));
	return parts;
}

/* The operators that look at each part of a multirange */
static void
accept_each_part(Alternatives *all, int strategy, Parts parts)
{
	for (int i = 0; i < parts.count; i++)
	{
		Edge start = period_start_edge(&parts.periods[i]);
		Edge end = period_end_edge(&parts.periods[i]);

		if (strategy == RANGE_OVERLAPS)
			accept_bounds(all, LOW, end, start, HIGH);
		else
			accept_bounds(all, start, HIGH, LOW, end);
	}
	if (strategy == RANGE_WITHIN)
		accept_empty(all);
}

/* The operators that look only at where the argument starts and ends */
static void
accept_by_extent(Alternatives *all, int strategy, Edge start, Edge end)
{
	switch (strategy)
	{
		case BTEqualStrategyNumber:
			accept_bounds(all, start, start, end, end);
			break;
		case RANGE_BEFORE:
			accept_bounds(all, LOW, HIGH, LOW, start - 1);
			break;
		case RANGE_NOT_AFTER:
			accept_bounds(all, LOW, HIGH, LOW, end);
			break;
		case RANGE_NOT_BEFORE:
			accept_bounds(all, start, HIGH, LOW, HIGH);
			break;
		case RANGE_AFTER:
			accept_bounds(all, end + 1, HIGH, LOW, HIGH);
			break;
		case RANGE_ADJACENT:
			accept_bounds(all, LOW, HIGH, Max(start - 1, LOW), start - 1);
			accept_bounds(all, end + 1, Min(end + 1, HIGH), LOW, HIGH);
			break;
		case RANGE_CONTAINS:
			accept_bounds(all, LOW, start, end, HIGH);
			break;
		default:
			elog(ERROR, "unrecognized strategy number: %d", strategy);
	}
}

/* Bounds that differ may be equal once they are mapped. */
static void
accept_mapped(Alternatives *all, int strategy, Edge start, Edge end)
{
	if (strategy == RANGE_BEFORE || strategy == RANGE_ADJACENT)
		accept_bounds(all, LOW, HIGH, LOW, start);
	if (strategy == RANGE_AFTER || strategy == RANGE_ADJACENT)
		accept_bounds(all, end, HIGH, LOW, HIGH);
	if (strategy != RANGE_BEFORE && strategy != RANGE_AFTER &&
		strategy != RANGE_ADJACENT)
		accept_by_extent(all, strategy, start, end);
}

static void
accept_parts(Alternatives *all, int strategy, Parts parts)
{
	const TimeColumns *time = all->search->time;

	/* A multirange's period spans its gaps, and so perhaps the argument's. */
	if (time->is_multirange && strategy == RANGE_WITHIN && parts.count > 1)
	{
		accept_bounds(all, period_start_edge(&parts.periods[0]), HIGH, LOW,
					  period_end_edge(&parts.periods[parts.count - 1]));
		accept_empty(all);
	}
	else if (strategy == RANGE_OVERLAPS || strategy == RANGE_WITHIN)
		accept_each_part(all, strategy, parts);
	else if (parts.count > 0)
		(time->is_mapped ? accept_mapped : accept_by_extent)(
			all, strategy, period_start_edge(&parts.periods[0]),
			period_end_edge(&parts.periods[parts.count - 1]));
	else if (strategy == BTEqualStrategyNumber)
		accept_empty(all);
	else if (strategy == RANGE_CONTAINS)
		accept_null_test(all, false, false);
}

static void
accept_range_operator(Alternatives *all, int strategy, Datum argument)
{
	const TimeColumns *time = all->search->time;

	if (strategy == RANGE_HOLDS_AT)
	{
		Span at =
			time_span(time->element_type, BTEqualStrategyNumber,
					  time->element_type, argument, &all->search->recheck);

		accept_bounds(all, LOW, (Edge) at.low * 3, (Edge) at.low * 3, HIGH);
	}
	else if (strategy == BTEqualStrategyNumber && time->is_multirange)
		accept_parts(all, strategy, multirange_parts(time, argument));
	else if (strategy > RANGE_HOLDS_AT)
		accept_parts(all, strategy - MULTIRANGE_STRATEGY_OFFSET,
					 multirange_parts(time, argument));
	else if (strategy >= RANGE_BEFORE || strategy == BTEqualStrategyNumber)
	{
		Period period = period_from_range(time, argument);

		accept_parts(all, strategy,
					 (Parts){!(period.flags & PERIOD_EMPTY), &period});
	}
	else
	{
		/* The order of ranges is for keys, and says little about time. */
		all->search->recheck = true;
		accept_null_test(all, false, false);
	}
}

static void
accept_test(Alternatives *all, const PeriodTest *test)
{
	for (int i = 0; i < test->nboxes; i++)
		accept_box(all, test->boxes[i]);
	all->search->recheck |= test->lossy;
	all->search->needs_length |= test->needs_length;
}

/* Begin a search that every period matches.  It points to the columns. */
void
period_search_begin(PeriodSearch *search, const TimeColumns *time)
{
	search->time = time;
	search->box = search->regular = everything;
	search->needs_length = false;
	search->choices = NIL;
	search->recheck = time->is_mapped;
}

static void
narrow_search(PeriodSearch *search, const Alternatives *all)
{
	narrow_box(&search->box, &all->hull);
	narrow_box(&search->regular, &all->regular);
	if (all->boxes)
	{
		PeriodChoice *choice = palloc(sizeof(PeriodChoice));

		*choice = (PeriodChoice){all->count, all->boxes};
		search->choices = lappend(search->choices, choice);
	}
}

static int
range_strategy(ScanKey key)
{
	return key->sk_strategy == EITHER_WITHIN_STRATEGY &&
				   key->sk_subtype == ANYRANGEOID
			   ? RANGE_WITHIN
			   : key->sk_strategy;
}

/* Add a scan key on one of the time columns. */
void
period_search_add(PeriodSearch *search, ScanKey key)
{
	bool is_end = key->sk_attno - 1 > search->time->first;
	Alternatives all = {.search = search, .hull = nothing, .regular = nothing};
	Datum *arguments;
	int count = 0;

	if (key->sk_flags & (SK_SEARCHNULL | SK_SEARCHNOTNULL))
		accept_null_test(&all, is_end, key->sk_flags & SK_SEARCHNULL);
	else
		count = scan_key_arguments(key, &arguments);

	for (int i = 0; i < count; i++)
	{
		if (key->sk_strategy == PERIOD_TEST_STRATEGY)
			accept_test(&all, (PeriodTest *) DatumGetPointer(arguments[i]));
		else if (search->time->is_pair)
			accept_comparison(&all, is_end, key, arguments[i]);
		else
			accept_range_operator(&all, range_strategy(key), arguments[i]);
	}
	narrow_search(search, &all);
}

/* The instant that an edge falls in */
static int64
instant_of(Edge edge)
{
	if (edge <= (Edge) PG_INT64_MIN * 3)
		return PG_INT64_MIN;
	if (edge >= (Edge) PG_INT64_MAX * 3)
		return PG_INT64_MAX;
	return (int64) (edge / 3 - (edge % 3 < 0));
}

/*
 * After the last condition is added, work out where a tree must look.
 *
 * Every regular match starts by some instant S and is still held at some E.  If
 * E <= S it is held within [E, S], and otherwise at all of [S, E].
 */
void
period_search_finish(PeriodSearch *search)
{
	const PeriodBox *all = &search->box;
	const PeriodBox *box = &search->regular;
	int64 started_by = instant_of(Min(box->start_max, box->end_max + 1));
	int64 held_at = instant_of(Max(box->end_min, box->start_min + 1));

	search->finds_regular =
		box_has_bounds(box) && box->start_min <= box->end_max + 1;
	if (search->time->is_pair)
		search->finds_irregular =
			box_has_bounds(all) && all->start_max > all->end_min + 1;
	else
		search->finds_irregular = all->with_empty || all->with_null;

	search->window = (Span){Min(held_at, started_by), started_by};
	search->starts = (Span){instant_of(box->start_min + 1), started_by};
	search->ends = (Span){Max(held_at, instant_of(box->end_min + 2)),
						  instant_of(box->end_max + 1)};
}

/* The slow part of period_matches: is a period in a box of each choice? */
bool
period_in_choices(const PeriodSearch *search, const Period *period)
{
	ListCell *cell;

	foreach(cell, search->choices)
	{
		const PeriodChoice *choice = lfirst(cell);
		int i = 0;

		while (i < choice->nboxes && !box_contains(&choice->boxes[i], period))
			i++;
		if (i == choice->nboxes)
			return false;
	}
	return true;
}
