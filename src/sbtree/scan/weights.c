/*
 * weights.c
 *	  Working out which steps to add up for a condition on time.
 *
 * The condition is a union of boxes in the plane of start and end.  By
 * inclusion and exclusion that is a signed sum of boxes, and a box is a signed
 * sum of four "corners".  A corner is the rows that start by S and end at E or
 * later.
 *
 * If E <= S + 1, a proper row that ends before E has started by S, and so the
 * corner is the starts up to S less the ends before E.  Each of those is a
 * "term": all the steps of a class up to a point.  Other corners can't be had
 * from the steps.
 */
#include "postgres.h"

#include "catalog/pg_type.h"

#include "sbtree/scan/weights.h"

#define LOW (-EDGE_INFINITY)
#define HIGH EDGE_INFINITY

#define MAX_BOXES 32

/* Boxes that all overlap have exponentially many intersections. */
#define MAX_INTERSECTIONS 1024

typedef struct Corner
{
	Edge start;
	Edge end;
	int weight;
} Corner;

/* A condition on its way from boxes to corners to terms */
typedef struct Expansion
{
	Weights *weights; /* until the end, each of its ranges is a term */
	bool is_pair;
	bool with_instants;
	Edge least;	   /* the edge at the least value of the type */
	Edge greatest; /* and at the greatest */
	int ncorners;
	Corner corners[MAX_TERMS];
	int nintersections;
	bool failed;
} Expansion;

static void
add_term(Expansion *expansion, Class class, Edge until, int starts, int ends)
{
	Weights *weights = expansion->weights;
	int at = 0;

	while (at < weights->nranges && (weights->ranges[at].class != class ||
									 weights->ranges[at].until != until))
		at++;
	if (at == MAX_TERMS)
	{
		expansion->failed = true;
		return;
	}
	if (at == weights->nranges)
		weights->ranges[weights->nranges++] = (WeightedRange){class, until};
	weights->ranges[at].starts += starts;
	weights->ranges[at].ends += ends;
}

static Edge
floor_to_value(Edge edge)
{
	return edge - (edge % 3 + 3) % 3;
}

/* The latest edge that admits the same starts; equal limits must look alike. */
static Edge
latest_start(const Expansion *expansion, Edge edge)
{
	Edge at = floor_to_value(edge);

	if (edge < expansion->least)
		return edge < LOW ? LOW - 1 : expansion->least - 1;
	if (expansion->is_pair || edge > at)
		edge = at + 2;
	return edge > expansion->greatest ? HIGH : edge;
}

/* The earliest edge that admits the same ends, which are just before points */
static Edge
earliest_end(const Expansion *expansion, Edge edge)
{
	edge = latest_start(expansion, edge);
	if (edge == HIGH)
		return HIGH;
	if (edge < expansion->least)
		return LOW;
	return edge - (edge == floor_to_value(edge) ? 0
				   : expansion->is_pair			? 2
												: 1);
}

/*
 * Add the rows of a class other than proper whose point is between two edges.
 */
static void
add_points(Expansion *expansion, Class class, Edge first, Edge last, int weight)
{
	if (first > last)
		return;
	first = latest_start(expansion, first - 1);
	last = latest_start(expansion, last);
	if (last >= expansion->least)
		add_term(expansion, class, last, weight, 0);
	if (first >= expansion->least)
		add_term(expansion, class, first, -weight, 0);
}

static void
add_corner(Expansion *expansion, Edge start, Edge end, int weight)
{
	int at = 0;

	if (start < LOW || end > HIGH)
		return;
	start = latest_start(expansion, start);
	end = earliest_end(expansion, end);
	while (at < expansion->ncorners && (expansion->corners[at].start != start ||
										expansion->corners[at].end != end))
		at++;
	if (at == MAX_TERMS)
	{
		expansion->failed = true;
		return;
	}
	if (at == expansion->ncorners)
		expansion->corners[expansion->ncorners++] = (Corner){start, end, 0};
	expansion->corners[at].weight += weight;
}

/* Add the rows in a box that lack a bound. */
static void
add_open_rows(Expansion *expansion, const PeriodBox *box, int weight)
{
	bool no_start = box->start_min <= LOW && box->start_max >= LOW;
	bool no_end = box->end_max >= HIGH && box->end_min <= HIGH;

	if (no_end)
		add_points(expansion, CLASS_NO_END, box->start_min, box->start_max,
				   weight);
	if (no_start)
		add_points(expansion, CLASS_NO_START, box->end_min + 1,
				   box->end_max + 1, weight);
	if (no_start && no_end)
		add_points(expansion, CLASS_NO_BOUNDS, LOW, HIGH, weight);
}

/*
 * A side that reaches the type's limit is opened, which saves its corners.  The
 * rows that this lets in lack a bound, and are taken out again.
 */
static void
add_proper_rows(Expansion *expansion, PeriodBox box, int weight)
{
	Edge before_start = latest_start(expansion, box.start_min - 1);
	Edge after_end = earliest_end(expansion, box.end_max + 1);

	if (before_start == HIGH || box.start_max < expansion->least ||
		after_end == LOW || earliest_end(expansion, box.end_min) == HIGH)
		return;
	if (before_start < expansion->least)
		box.start_min = LOW;
	if (after_end == HIGH)
		box.end_max = HIGH;

	add_corner(expansion, box.start_max, box.end_min, weight);
	add_corner(expansion, box.start_min - 1, box.end_min, -weight);
	add_corner(expansion, box.start_max, box.end_max + 1, -weight);
	add_corner(expansion, box.start_min - 1, box.end_max + 1, weight);
	add_open_rows(expansion, &box, -weight);
}

static bool
has_bounds(const PeriodBox *box)
{
	return box->start_min <= box->start_max && box->end_min <= box->end_max;
}

static void
add_box(Expansion *expansion, const PeriodBox *box, int weight)
{
	if (box->with_empty)
		add_points(expansion, CLASS_EMPTY, LOW, HIGH, weight);
	if (box->with_null)
		add_points(expansion, CLASS_NULL, LOW, HIGH, weight);
	if (!has_bounds(box))
		return;
	if (expansion->with_instants)
		add_points(expansion, CLASS_INSTANT,
				   Max(box->start_min, box->end_min + 1),
				   Min(box->start_max, box->end_max + 1), weight);
	add_open_rows(expansion, box, weight);
	add_proper_rows(expansion, *box, weight);
}

static bool
intersect(PeriodBox *both, const PeriodBox *a, const PeriodBox *b)
{
	*both = (PeriodBox){
		Max(a->start_min, b->start_min), Min(a->start_max, b->start_max),
		Max(a->end_min, b->end_min),	 Min(a->end_max, b->end_max),
		a->with_empty && b->with_empty,	 a->with_null && b->with_null};
	return has_bounds(both) || both->with_empty || both->with_null;
}

/* Add what a union of boxes has of another box, by inclusion and exclusion. */
static void
add_union(Expansion *expansion, const PeriodBox *within, const PeriodBox *boxes,
		  int count, int weight)
{
	for (int i = 0; i < count && !expansion->failed; i++)
	{
		PeriodBox both;

		if (!intersect(&both, within, &boxes[i]))
			continue;
		expansion->failed = ++expansion->nintersections > MAX_INTERSECTIONS;
		add_box(expansion, &both, weight);
		add_union(expansion, &both, boxes, i, -weight);
	}
}

/* The search as one union.  Returns its size, or -1 if that is too great. */
static int
list_boxes(const PeriodSearch *search, PeriodBox *boxes)
{
	int count = 1;
	ListCell *cell;

	boxes[0] = search->box;
	foreach(cell, search->choices)
	{
		const PeriodChoice *choice = lfirst(cell);
		PeriodBox narrowed[MAX_BOXES + 1];
		int nnarrowed = 0;

		for (int i = 0; i < count; i++)
			for (int j = 0; j < choice->nboxes; j++)
			{
				nnarrowed += intersect(&narrowed[nnarrowed], &boxes[i],
									   &choice->boxes[j]);
				if (nnarrowed > MAX_BOXES)
					return -1;
			}
		count = nnarrowed;
		memcpy(boxes, narrowed, count * sizeof(PeriodBox));
	}
	return count;
}

static void
add_corner_terms(Expansion *expansion)
{
	Weights *weights = expansion->weights;
	int count = 0;

	for (int i = 0; i < expansion->ncorners; i++)
	{
		const Corner *corner = &expansion->corners[i];

		if (corner->weight == 0)
			continue;
		expansion->failed |= corner->end > corner->start + 1;
		add_term(expansion, CLASS_PROPER, corner->start, corner->weight, 0);
		add_term(expansion, CLASS_PROPER, corner->end, 0, -corner->weight);
		weights->has_window =
			++count == 1 && corner->weight == 1 && corner->end <= corner->start;
		weights->window_first = corner->end;
		weights->window_last = corner->start;
	}
}

static int
compare_ranges(const void *a, const void *b)
{
	const WeightedRange *x = a;
	const WeightedRange *y = b;

	if (x->class != y->class)
		return (int) x->class - (int) y->class;
	return (x->until > y->until) - (x->until < y->until);
}

/* A range has the weights of all terms that reach as far as it does. */
static void
terms_to_ranges(Weights *weights)
{
	WeightedRange *ranges = weights->ranges;
	int count = 0;

	for (int i = 0; i < weights->nranges; i++)
		if (ranges[i].starts != 0 || ranges[i].ends != 0)
			ranges[count++] = ranges[i];
	weights->nranges = count;
	qsort(ranges, count, sizeof(WeightedRange), compare_ranges);
	for (int i = count - 2; i >= 0; i--)
		if (ranges[i].class == ranges[i + 1].class)
		{
			ranges[i].starts += ranges[i + 1].starts;
			ranges[i].ends += ranges[i + 1].ends;
		}
}

/*
 * Find the weights for a finished search.  Returns false if there are none, and
 * only the rows can tell.
 */
bool
weights_for_search(Weights *weights, const PeriodSearch *search)
{
	bool narrow = time_is_narrow(search->time);
	PeriodBox boxes[MAX_BOXES];
	int count = list_boxes(search, boxes);
	Expansion expansion;

	if (search->recheck || count < 0)
		return false;
	expansion.weights = weights;
	expansion.is_pair = search->time->is_pair;
	expansion.with_instants = expansion.is_pair && !search->needs_length;
	expansion.least = (Edge) (narrow ? PG_INT32_MIN : PG_INT64_MIN) * 3;
	expansion.greatest = (Edge) (narrow ? PG_INT32_MAX : PG_INT64_MAX) * 3;
	expansion.ncorners = expansion.nintersections = 0;
	expansion.failed = false;
	weights->nranges = 0;
	weights->has_window = false;

	add_union(&expansion, &search->box, boxes, count, 1);
	add_corner_terms(&expansion);
	terms_to_ranges(weights);
	return !expansion.failed;
}

static bool
limits_only(const PeriodBox *box, ByBound bound)
{
	return !has_bounds(box) ||
		   (bound == BY_START
				? box->end_min <= LOW && box->end_max >= HIGH
				: box->start_min <= LOW && box->start_max >= HIGH);
}

/* Does one bound alone decide whether a period that has bounds matches? */
bool
search_is_by_bound(const PeriodSearch *search, ByBound bound)
{
	PeriodBox boxes[MAX_BOXES];
	int count = list_boxes(search, boxes);

	for (int i = 0; i < count; i++)
		if (!limits_only(&boxes[i], bound))
			return false;
	return count >= 0 && !search->recheck && !search->needs_length;
}

/* Would a question with this search be answered without reading the rows? */
bool
sbtree_has_totals_for(const PeriodSearch *search, bool extremes,
					  ByBound by_bound)
{
	Weights weights;

	if (by_bound != BY_NO_BOUND)
		return !extremes && search_is_by_bound(search, by_bound);
	return weights_for_search(&weights, search) &&
		   (weights.has_window || !extremes);
}
