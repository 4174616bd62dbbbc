/*
 * describe.h
 *	  How a tree describes itself to mvbt.stats, mvbt.pages and mvbt.draw.
 */
#ifndef MVBT_CORE_AM_DESCRIBE_H
#define MVBT_CORE_AM_DESCRIBE_H

#include "lib/stringinfo.h"

/* A number that a tree doesn't have, shown as null */
#define NOT_APPLICABLE (-1)

/* A row of mvbt.pages.  The kind is a constant string. */
typedef struct PageFacts
{
	const char *kind;
	int entries;
	int dead_entries;
} PageFacts;

/* For mvbt.stats.  Numbers start as NOT_APPLICABLE, and advice as NULL. */
typedef struct TreeFacts
{
	int height;
	int runs;
	int64 rows; /* with the pending and the dead */
	int64 pending_rows;
	int64 dead_rows;
	double copies_per_row;

	/* Why each of these commands would pay, as a clause in lower case */
	const char *vacuum;
	const char *compact;
	const char *reindex;
} TreeFacts;

/* A picture under way.  The plot is the part inside the margins. */
typedef struct Svg
{
	StringInfoData text;
} Svg;

#define SVG_WIDTH 960
#define SVG_HEIGHT 540
#define PLOT_LEFT 145.0
#define PLOT_RIGHT 930.0
#define PLOT_TOP 70.0
#define PLOT_BOTTOM 490.0

/* svg.c.  Text is escaped, and colours are counted from 0. */
extern void svg_begin(Svg *svg, const char *title);
extern void svg_caption(Svg *svg, const char *caption);
extern void svg_rectangle(Svg *svg, double left, double top, double right,
						  double bottom, int colour);
extern void svg_line(Svg *svg, const double *x, const double *y, int npoints);
extern void svg_bar(Svg *svg, double left, double top, double right,
					double bottom, int colour, const char *label);
extern void svg_x_tick(Svg *svg, double x, const char *text);
extern void svg_y_tick(Svg *svg, double y, const char *text);
extern const char *svg_value(Oid type, Datum value, bool is_null);
extern text *svg_end(Svg *svg);

#endif /* MVBT_CORE_AM_DESCRIBE_H */
