/*
 * draw.c
 *	  The count of rows over time in an sbtree's largest run, above the nodes
 *	  that hold it.
 */
#include "postgres.h"

#include "sbtree/inspect/inspect.h"
#include "sbtree/tree/tree.h"

#define NSAMPLES 780
#define NTICKS 5
#define FAR_FACTOR 4

/* A level of more nodes than this is one bar, as are those below it. */
#define MAX_NODES 1500

#define CURVE_BOTTOM (PLOT_BOTTOM - 130)
#define NODES_TOP (CURVE_BOTTOM + 15)

/* The proper periods of all groups, which come first in the tree */
static const char all_rows_class = CLASS_PROPER;
static const Bytes all_rows = {&all_rows_class, 1};

typedef struct Picture
{
	const SbIndex *sb;
	Root root;
	Svg *svg;
	Span times; /* the first and the last finite step */
} Picture;

/* A node, and where its stretch ends */
typedef struct Box
{
	BlockNumber block;
	double right;
} Box;

/* The first and the last step after one edge and up to another */
static Span
find_steps(const Picture *picture, Edge after, Edge until)
{
	Cursor *cursor = cursor_begin(picture->sb, picture->root, NULL);
	Span times = {1, 0};
	const StepEntry *entry;

	while (cursor_peek(cursor, all_rows, after, false))
		cursor_skip(cursor);
	while ((entry = cursor_peek(cursor, all_rows, until,
								times.low > times.high)) != NULL)
	{
		if (times.low > times.high)
			times.low = entry->point.value;
		times.high = entry->point.value;
		cursor_skip(cursor);
	}
	return times;
}

/* A lone, far step, such as 9999-12-31 for an open end, is off the picture. */
static Span
choose_times(const Picture *picture)
{
	Oid type = picture->sb->time.element_type;
	Span all =
		find_steps(picture, infinite_edge(type, -1), infinite_edge(type, 1));
	Span inner =
		find_steps(picture, (Edge) all.low * 3 + 1, (Edge) all.high * 3 - 1);
	int128 far = ((int128) inner.high - inner.low) * FAR_FACTOR;

	if (far <= 0)
		return all;
	return (Span){(int128) inner.low - all.low > far ? inner.low : all.low,
				  (int128) all.high - inner.high > far ? inner.high : all.high};
}

static int64
time_at(const Picture *picture, int share, int shares)
{
	return (int64) (picture->times.low +
					((int128) picture->times.high - picture->times.low) *
						share / shares);
}

static double
x_of(const Picture *picture, int64 time)
{
	double low = (double) picture->times.low;
	double share =
		((double) time - low) / Max((double) picture->times.high - low, 1);

	return PLOT_LEFT + Min(Max(share, 0), 1) * (PLOT_RIGHT - PLOT_LEFT);
}

static void
draw_counts(const Picture *picture)
{
	Cursor *cursor = cursor_begin(picture->sb, picture->root, NULL);
	double x[2 * NSAMPLES];
	double y[2 * NSAMPLES];
	int64 count = 0;
	int64 peak = 1;
	StepTotals steps;

	step_totals_init(&steps, picture->sb, false);
	for (int i = 0; i < NSAMPLES; i++)
	{
		int64 time = time_at(picture, i, NSAMPLES);
		const StepEntry *entry;

		while ((entry = cursor_peek(cursor, all_rows, (Edge) time * 3, false)))
		{
			Reader totals = entry->totals;

			step_totals_read(&totals, &steps);
			count += steps.starts.rows - steps.ends.rows;
			cursor_skip(cursor);
		}
		peak = Max(peak, count);
		x[2 * i] = x_of(picture, time);
		x[2 * i + 1] = x_of(picture, time_at(picture, i + 1, NSAMPLES));
		y[2 * i] = y[2 * i + 1] = (double) count;
	}
	for (int i = 0; i < 2 * NSAMPLES; i++)
		y[i] = CURVE_BOTTOM - y[i] / (double) peak * (CURVE_BOTTOM - PLOT_TOP);
	svg_line(picture->svg, x, y, 2 * NSAMPLES);
	svg_y_tick(picture->svg, CURVE_BOTTOM, "0");
	svg_y_tick(picture->svg, PLOT_TOP, psprintf(INT64_FORMAT, peak));
}

/* The children of some nodes, as far as the series goes; NIL if too many */
static List *
children_of(const Picture *picture, List *boxes, int level)
{
	List *children = NIL;
	TreeNode node = {0};
	ListCell *cell;

	foreach(cell, boxes)
	{
		node_read(&node, picture->sb, PAGE_STEPS, ((Box *) lfirst(cell))->block,
				  level, NULL);
		while (node_next(&node))
		{
			Box *child = palloc(sizeof(Box));
			StepEntry entry;

			step_read(&entry, bytes_of(&node.entry), level, &node.origin);
			*child = (Box){entry.child, PLOT_RIGHT};
			children = lappend(children, child);
			if (list_length(children) > MAX_NODES)
				return NIL;
			if (!bytes_equal(entry.series, all_rows))
				return children;
			child->right = x_of(picture, entry.point.value);
		}
	}
	return children;
}

static void
draw_nodes(const Picture *picture)
{
	double height = (PLOT_BOTTOM - NODES_TOP) / (picture->root.level + 1);
	Box root = {picture->root.block, PLOT_RIGHT};
	List *boxes = list_make1(&root);
	double top = NODES_TOP;

	for (int level = (int) picture->root.level; level >= 0; level--)
	{
		double left = PLOT_LEFT;
		ListCell *cell;

		if (boxes == NIL)
			svg_bar(picture->svg, left, top, PLOT_RIGHT, top + height * 0.85,
					level, psprintf("(more than %d nodes)", MAX_NODES));
		foreach(cell, boxes)
		{
			double right = ((Box *) lfirst(cell))->right;

			svg_rectangle(picture->svg, left, top, right, top + height * 0.85,
						  level);
			left = right;
		}
		svg_y_tick(picture->svg, top + height * 0.425,
				   level == 0 ? "leaves" : psprintf("level %d", level));
		top += height;
		boxes = level > 0 ? children_of(picture, boxes, level) : NIL;
	}
}

/* Draw the largest run.  Dead rows count until VACUUM removes them. */
void
sbtree_draw(Relation index, Svg *svg)
{
	Picture picture = {.sb = sbtree_open(index), .svg = svg};
	SbMeta meta;
	const SbRun *largest = &meta.settled.runs[0];
	int64 undrawn;

	meta_read(picture.sb, &meta);
	undrawn = settled_as_one(&meta.settled).nrows - largest->nrows +
			  pending_count(picture.sb, &meta);
	svg_caption(
		svg,
		psprintf("Rows that hold, over the tree's nodes. Rows: " INT64_FORMAT
				 ". Newer, not drawn: " INT64_FORMAT ".",
				 largest->nrows, undrawn));
	picture.root = largest->steps;
	picture.times = choose_times(&picture);
	if (picture.times.low > picture.times.high)
		return;
	draw_counts(&picture);
	draw_nodes(&picture);
	for (int i = 0; i < NTICKS; i++)
	{
		int64 time = time_at(&picture, i, NTICKS - 1);

		svg_x_tick(svg, x_of(&picture, time),
				   svg_value(picture.sb->time.element_type, Int64GetDatum(time),
							 false));
	}
}
