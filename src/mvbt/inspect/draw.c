/*
 * draw.c
 *	  Drawing an index's leaves as rectangles in the plane of keys and time.
 *
 * Keys are placed by their rank among those that bound the rectangles, so any
 * type can be drawn and skew takes no room.  Each such key has a horizontal
 * band.  The directories tell all that is drawn, so leaves are seldom read.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "utils/date.h"
#include "utils/timestamp.h"

#include "mvbt/am.h"
#include "mvbt/run/run.h"

/* Past this many, we draw the level above. */
#define MAX_RECTANGLES 3000
#define NTICKS 5

typedef struct Rectangle
{
	Row *entry;
	NodeLink link;
	int run;
	int bands[2]; /* the ranks of its least and greatest keys */
	int lane;	  /* if those are equal, which lane of that band */
} Rectangle;

/* A corner of a rectangle, to be ranked by key */
typedef struct Corner
{
	Rectangle *rectangle;
	int side;
} Corner;

typedef struct Picture
{
	Mvbt mvbt;
	Svg *svg;
	List *rectangles;
	Span times;
	int nbands;
	Corner *band_keys;
	int *nlanes; /* for each band */
} Picture;

static Span
life_of(const Picture *picture, const Rectangle *rectangle)
{
	return entry_life(picture->mvbt.layout, rectangle->entry);
}

/* Add the children that were born in a directory, so each comes once. */
static List *
add_children(const Picture *picture, List *list, NodeLink link, int run)
{
	const RowType *type = picture->mvbt.layout->directory;

	for (bool more = true; more;)
	{
		NodePage node;
		Buffer buffer = node_lock(&node, &picture->mvbt, link);

		for (int row = 0; row < node.columns.nrows; row++)
		{
			Rectangle *child;
			RowSpace space;

			if (entry_field(&node, ENTRY_FIRST, row) < node.header->first)
				continue;
			child = palloc0(sizeof(Rectangle));
			*child = (Rectangle){palloc(row_size(type)), node_child(&node, row),
								 run};
			columns_get(&node.columns, row, 0, type->ncolumns, &space.row);
			row_copy(type, child->entry, &space.row, NULL,
					 CurrentMemoryContext);
			list = lappend(list, child);
		}
		more = node_continuation(&node, &link);
		UnlockReleaseBuffer(buffer);
	}
	return list;
}

/* A run of one leaf has no entry for it. */
static Rectangle *
lone_leaf(const Picture *picture, const Run *run, int number)
{
	const Layout *layout = picture->mvbt.layout;
	Rectangle *rectangle = palloc0(sizeof(Rectangle));
	NodePage leaf;
	RowSpace low;
	RowSpace high;

	node_copy(&leaf, &picture->mvbt, link_to_mvbt(run), palloc(BLCKSZ));
	columns_get(&leaf.columns, 0, 0, layout->nkeys, &low.row);
	columns_get(&leaf.columns, Max(leaf.columns.nrows - 1, 0), 0, layout->nkeys,
				&high.row);
	rectangle->entry = palloc(row_size(layout->directory));
	rectangle->run = number;
	mvbt_form_entry(layout, &low.row, &high.row, 0,
					(Span){run->first, run->last}, run->top, rectangle->entry);
	return rectangle;
}

/* Go down a level at a time while there is room.  True if all are leaves. */
static bool
collect(Picture *picture, const MvbtMeta *meta)
{
	for (uint32 i = 0; i < meta->nruns; i++)
	{
		const Run *run = &meta->runs[i];

		if (run->top.block != InvalidBlockNumber && run->top.level == 0)
			picture->rectangles =
				lappend(picture->rectangles, lone_leaf(picture, run, (int) i));
		else if (run->top.block != InvalidBlockNumber)
			picture->rectangles = add_children(picture, picture->rectangles,
											   link_to_mvbt(run), (int) i);
	}
	for (bool deeper = true; deeper;)
	{
		List *below = NIL;
		ListCell *cell;

		deeper = false;
		foreach(cell, picture->rectangles)
		{
			Rectangle *rectangle = lfirst(cell);

			deeper |= rectangle->link.level > 0;
			below = rectangle->link.level == 0
						? lappend(below, rectangle)
						: add_children(picture, below, rectangle->link,
									   rectangle->run);
			if (list_length(below) > MAX_RECTANGLES)
				return false;
		}
		picture->rectangles = below;
	}
	return true;
}

static int
compare_corners(const void *a, const void *b, void *argument)
{
	const Layout *layout = argument;
	const Corner *x = a;
	const Corner *y = b;

	return mvbt_compare_keys(layout, x->rectangle->entry,
							 x->side * layout->nkeys, y->rectangle->entry,
							 y->side * layout->nkeys);
}

static void
rank_keys(Picture *picture)
{
	void *layout = unconstify(Layout *, picture->mvbt.layout);
	int ncorners = 2 * list_length(picture->rectangles);
	Corner *corners = palloc(ncorners * sizeof(Corner));

	for (int i = 0; i < ncorners; i++)
		corners[i] = (Corner){list_nth(picture->rectangles, i / 2), i % 2};
	qsort_arg(corners, ncorners, sizeof(Corner), compare_corners, layout);
	picture->band_keys = palloc(ncorners * sizeof(Corner));
	for (int i = 0; i < ncorners; i++)
	{
		if (i == 0 ||
			compare_corners(&corners[i - 1], &corners[i], layout) != 0)
			picture->band_keys[picture->nbands++] = corners[i];
		corners[i].rectangle->bands[corners[i].side] = picture->nbands - 1;
	}
}

/* Rectangles of one key that are alive together go in lanes of their own. */
static void
assign_lanes(Picture *picture)
{
	int count = list_length(picture->rectangles);
	int *taken_for = palloc0((count + 1) * sizeof(int));

	picture->nlanes = palloc0(picture->nbands * sizeof(int));
	for (int i = 0; i < count; i++)
	{
		Rectangle *this = list_nth(picture->rectangles, i);
		Span life = life_of(picture, this);
		int band = this->bands[0];

		if (band != this->bands[1])
			continue;
		for (int j = 0; j < i; j++)
		{
			const Rectangle *other = list_nth(picture->rectangles, j);

			if (other->bands[0] == band && other->bands[1] == band &&
				spans_meet(life, life_of(picture, other)))
				taken_for[other->lane] = i + 1;
		}
		while (taken_for[this->lane] == i + 1)
			this->lane++;
		picture->nlanes[band] = Max(picture->nlanes[band], this->lane + 1);
	}
}

static bool
is_ordinary_time(Oid type, int64 time)
{
	if (type == DATEOID)
		return IS_VALID_DATE(time);
	if (type == TIMESTAMPOID || type == TIMESTAMPTZOID)
		return IS_VALID_TIMESTAMP(time);
	return time != PG_INT64_MIN;
}

/* A mapped time is shown as the integer that stands for it. */
static Oid
shown_type(const TimeColumns *time)
{
	return time->is_mapped ? INT8OID : time->element_type;
}

/* From the first birth to the last start; what is open runs off the edge. */
static Span
choose_times(const Picture *picture, const MvbtMeta *meta)
{
	Oid type = shown_type(&picture->mvbt.layout->time);
	Span times = {PG_INT64_MAX, PG_INT64_MIN};
	int count = list_length(picture->rectangles);

	for (int i = 0; i < count + 2 * (int) meta->nruns; i++)
	{
		const Run *run = i < count ? NULL : &meta->runs[(i - count) / 2];
		int64 time =
			run == NULL
				? life_of(picture, list_nth(picture->rectangles, i)).low
				: ((i - count) % 2 == 0 ? run->middle_start : run->last_start);

		if (is_ordinary_time(type, time) && (run == NULL || run->width > 0))
			times = span_around(times, (Span){time, time});
	}
	return times.low <= times.high ? times : (Span){0, 0};
}

static double
x_of(const Picture *picture, double time)
{
	double low = (double) picture->times.low;
	double fraction =
		(time - low) / Max((double) picture->times.high - low, 1) * 0.97;

	return PLOT_LEFT + Min(Max(fraction, 0), 1) * (PLOT_RIGHT - PLOT_LEFT);
}

static double
y_of(const Picture *picture, double band)
{
	return PLOT_BOTTOM - band / picture->nbands * (PLOT_BOTTOM - PLOT_TOP);
}

static void
draw_rectangle(const Picture *picture, const Rectangle *rectangle)
{
	Span life = life_of(picture, rectangle);
	double bottom = rectangle->bands[0] + 0.5;
	double top = rectangle->bands[1] + 0.5;

	if (rectangle->bands[0] == rectangle->bands[1])
	{
		double lane = 1.0 / picture->nlanes[rectangle->bands[0]];

		bottom = rectangle->bands[0] + rectangle->lane * lane;
		top = bottom + lane;
	}
	svg_rectangle(picture->svg, x_of(picture, (double) life.low),
				  y_of(picture, top), x_of(picture, (double) life.high + 1),
				  y_of(picture, bottom), rectangle->run);
}

static void
draw_ticks(const Picture *picture)
{
	const Layout *layout = picture->mvbt.layout;
	Oid type = shown_type(&layout->time);
	int128 span = (int128) picture->times.high - picture->times.low;
	int nkey_ticks = layout->nkeys > 0 ? Min(picture->nbands, 2 * NTICKS) : 0;

	for (int i = 0; i < (span == 0 ? 1 : NTICKS); i++)
	{
		int64 time = (int64) (picture->times.low + span * i / (NTICKS - 1));

		svg_x_tick(picture->svg, x_of(picture, (double) time),
				   svg_value(type, Int64GetDatum(time), false));
	}
	for (int i = 0; i < nkey_ticks; i++)
	{
		int band = i * (picture->nbands - 1) / Max(nkey_ticks - 1, 1);
		const Corner *key = &picture->band_keys[band];
		int column = key->side * layout->nkeys;

		svg_y_tick(picture->svg, y_of(picture, band + 0.5),
				   svg_value(layout->leaf->columns[0].type,
							 key->rectangle->entry->values[column],
							 row_is_null(key->rectangle->entry, column)));
	}
}

/* Draw the leaves of all runs, or directories if the leaves are too many. */
void
mvbt_draw(Relation index, Svg *svg)
{
	Picture picture = {.svg = svg};
	MvbtMeta *meta;
	bool are_leaves;
	ListCell *cell;

	mvbt_open(&picture.mvbt, NULL, index);
	meta = mvbt_copy_meta(&picture.mvbt);
	are_leaves = collect(&picture, meta);
	svg_caption(
		svg,
		psprintf(
			"%s: %d. Runs, a colour each: %u. Rows in the head, not drawn: " INT64_FORMAT
			". Keys go up, time to the right.",
			are_leaves ? "Leaves" : "Directories",
			list_length(picture.rectangles), meta->nruns,
			mvbt_count_pending(&picture.mvbt, meta)));
	if (picture.rectangles == NIL)
		return;

	rank_keys(&picture);
	assign_lanes(&picture);
	picture.times = choose_times(&picture, meta);
	foreach(cell, picture.rectangles)
		draw_rectangle(&picture, lfirst(cell));
	draw_ticks(&picture);
}
