/*
 * svg.c
 *	  The few shapes that the pictures of mvbt.draw are made of.
 *
 * Coordinates are pixels from the top left corner.
 */
#include "postgres.h"

#include "mb/pg_wchar.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "core/am/describe.h"

/* The most characters of a value that fit the left margin */
#define VALUE_CHARACTERS 19
#define PIXELS_A_CHARACTER 6.0

static const char *const colours[] = {"#2b6cb0", "#dd6b20", "#2f855a",
									  "#97266d", "#b7791f", "#4a5568"};

/* The Unicode character that some UTF-8 begins with; "?" if it is no such */
static pg_wchar
next_character(const char **text)
{
	const unsigned char *at = (const unsigned char *) *text;
	int length = pg_encoding_verifymbchar(
		PG_UTF8, *text, (int) strnlen(*text, MAX_MULTIBYTE_CHAR_LEN));

	*text += Max(length, 1);
	return length > 0 ? utf8_to_unicode(at) : '?';
}

/*
 * The picture is all ASCII, so it reads the same in any client's encoding.  XML
 * has no way to write most control characters, or U+FFFE and U+FFFF.
 */
static void
append_escaped(Svg *svg, const char *text)
{
	if (GetDatabaseEncoding() != PG_SQL_ASCII)
		text = pg_server_to_any(text, (int) strlen(text), PG_UTF8);
	while (*text != '\0')
	{
		pg_wchar character = next_character(&text);

		if (character < ' ')
			appendStringInfoChar(&svg->text, ' ');
		else if (character == 0xFFFE || character == 0xFFFF)
			appendStringInfoChar(&svg->text, '?');
		else if (character > '~' || strchr("<>&\"'", (int) character))
			appendStringInfo(&svg->text, "&#%u;", character);
		else
			appendStringInfoChar(&svg->text, (char) character);
	}
}

static void
put_text(Svg *svg, double x, double y, const char *style, const char *text)
{
	appendStringInfo(&svg->text, "<text x=\"%.0f\" y=\"%.0f\"%s>", x, y, style);
	append_escaped(svg, text);
	appendStringInfoString(&svg->text, "</text>\n");
}

/* Begin a picture, in the current context. */
void
svg_begin(Svg *svg, const char *title)
{
	initStringInfo(&svg->text);
	appendStringInfo(
		&svg->text,
		"<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 %d %d\""
		" font-family=\"sans-serif\" font-size=\"11\">\n<style>",
		SVG_WIDTH, SVG_HEIGHT);
	for (Size i = 0; i < lengthof(colours); i++)
		appendStringInfo(
			&svg->text,
			".c%zu{fill:%s;fill-opacity:.2;stroke:%s;stroke-width:.5}", i,
			colours[i], colours[i]);
	appendStringInfo(
		&svg->text,
		"</style>\n<rect width=\"%d\" height=\"%d\" fill=\"#fff\"/>\n",
		SVG_WIDTH, SVG_HEIGHT);
	put_text(svg, PLOT_LEFT, 30, " font-size=\"18\"", title);
}

/* Put a line of text under the title. */
void
svg_caption(Svg *svg, const char *caption)
{
	put_text(svg, PLOT_LEFT, 52, " font-size=\"13\" fill=\"#555\"", caption);
}

/* Draw a rectangle.  One that is thinner than a pixel still shows as a line. */
void
svg_rectangle(Svg *svg, double left, double top, double right, double bottom,
			  int colour)
{
	appendStringInfo(
		&svg->text, "<path class=\"c%d\" d=\"M%.1f %.1fH%.1fV%.1fH%.1fz\"/>\n",
		colour % (int) lengthof(colours), left, top, right, bottom, left);
}

/* Draw a line through some points. */
void
svg_line(Svg *svg, const double *x, const double *y, int npoints)
{
	appendStringInfoString(
		&svg->text, "<polyline fill=\"none\" stroke=\"#1a202c\" points=\"");
	for (int i = 0; i < npoints; i++)
		appendStringInfo(&svg->text, "%.1f,%.1f ", x[i], y[i]);
	appendStringInfoString(&svg->text, "\"/>\n");
}

/* Draw a rectangle, with a label if that fits. */
void
svg_bar(Svg *svg, double left, double top, double right, double bottom,
		int colour, const char *label)
{
	svg_rectangle(svg, left, top, right, bottom, colour);
	if (pg_mbstrlen(label) * PIXELS_A_CHARACTER < right - left)
		put_text(svg, (left + right) / 2, (top + bottom) / 2 + 4,
				 " text-anchor=\"middle\"", label);
}

/* Mark and label a place on the axis below the plot. */
void
svg_x_tick(Svg *svg, double x, const char *text)
{
	svg_line(svg, (double[]){x, x},
			 (double[]){PLOT_BOTTOM + 2, PLOT_BOTTOM + 7}, 2);
	if (x + 4 * (double) strlen(text) > SVG_WIDTH)
		put_text(svg, SVG_WIDTH - 4, PLOT_BOTTOM + 22, " text-anchor=\"end\"",
				 text);
	else
		put_text(svg, x, PLOT_BOTTOM + 22, " text-anchor=\"middle\"", text);
}

/* Mark and label a place on the axis left of the plot. */
void
svg_y_tick(Svg *svg, double y, const char *text)
{
	svg_line(svg, (double[]){PLOT_LEFT - 7, PLOT_LEFT - 2}, (double[]){y, y},
			 2);
	put_text(svg, PLOT_LEFT - 10, y + 4, " text-anchor=\"end\"", text);
}

/* A value as text, cut short to suit a label */
const char *
svg_value(Oid type, Datum value, bool is_null)
{
	Oid function;
	bool is_varlena;
	char *text;

	if (is_null)
		return "NULL";
	getTypeOutputInfo(type, &function, &is_varlena);
	text = OidOutputFunctionCall(function, value);
	return pnstrdup(
		text, pg_mbcharcliplen(text, (int) strlen(text), VALUE_CHARACTERS));
}

/* End the picture, and return its text. */
text *
svg_end(Svg *svg)
{
	appendStringInfoString(&svg->text, "</svg>\n");
	return cstring_to_text_with_len(svg->text.data, svg->text.len);
}
