/*
 * draw.c
 *	  A picture of the values whose rows span several leaves (the lifted
 *	  values), as bars over those leaves.
 *
 * The separators between leaves hold exactly those values, so only the lowest
 * level of the directory is read.
 */
#include "postgres.h"

#include "kbtree/am.h"
#include "kbtree/tree/tree.h"

#define MAX_ATTRIBUTES 8
#define MIN_BAR_PIXELS 2.5
#define NTICKS 4

/* Neighbours that are too narrow to draw apart */
typedef struct BarGroup
{
	int64 count;
	double left;
	double right;
} BarGroup;

typedef struct Picture
{
	const KbTree *tree;
	Svg *svg;
	int nattributes;
	double nleaves;
	double leaf; /* the number of the one before the next separator */

	/* The last separator, and for each value lifted in it its first leaf */
	RowSpace last;
	int nlifted;
	double starts[MAX_ATTRIBUTES];
	BarGroup groups[MAX_ATTRIBUTES];
} Picture;

static double
x_of(const Picture *picture, double leaf)
{
	return PLOT_LEFT +
		   (PLOT_RIGHT - PLOT_LEFT) * Min(leaf / picture->nleaves, 1);
}

static double
y_of(const Picture *picture, double attribute)
{
	return PLOT_TOP +
		   (PLOT_BOTTOM - PLOT_TOP) * attribute / picture->nattributes;
}

static void
draw_bar(const Picture *picture, int attribute, double left, double right,
		 const char *label)
{
	svg_bar(picture->svg, left, y_of(picture, attribute + 0.1), right,
			y_of(picture, attribute + 0.9), attribute, label);
}

static void
end_group(Picture *picture, int attribute)
{
	BarGroup *group = &picture->groups[attribute];

	if (group->count > 0)
		draw_bar(picture, attribute, group->left, group->right,
				 psprintf("(" INT64_FORMAT " values)", group->count));
	group->count = 0;
}

/* End the bars of the last separator's values from an attribute on. */
static void
end_bars(Picture *picture, int from)
{
	const Row *row = &picture->last.row;

	for (int i = from; i < picture->nlifted; i++)
	{
		double left = x_of(picture, picture->starts[i] + 0.5);
		double right = x_of(picture, picture->leaf + 0.5);
		bool is_wide = right - left >= MIN_BAR_PIXELS;
		BarGroup *group = &picture->groups[i];

		if (is_wide || left - group->right >= MIN_BAR_PIXELS)
			end_group(picture, i);
		if (is_wide)
			draw_bar(picture, i, left, right,
					 svg_value(picture->tree->leaf->columns[i].type,
							   row->values[i], row_is_null(row, i)));
		else
			*group = (BarGroup){group->count + 1,
								group->count > 0 ? group->left : left, right};
	}
}

static void
pass_separator(Picture *picture, const Row *row, int length)
{
	const RowType *type = picture->tree->directory;
	int nlifted = Min(length - 1, picture->nattributes);
	int same = 0;

	while (same < Min(nlifted, picture->nlifted) &&
		   cell_compare(&type->columns[same], &picture->last.row, same, row,
						same) == 0)
		same++;
	end_bars(picture, same);
	for (int i = same; i < nlifted; i++)
		picture->starts[i] = picture->leaf;
	memcpy(&picture->last, row, row_size(type));
	picture->nlifted = Max(nlifted, 0);
	picture->leaf++;
}

/* Copies of the pages just above the leaves */
static List *
copy_directory(Picture *picture)
{
	BlockNumber block = kb_leftmost(picture->tree, 1);
	CycleGuard guard = {0};
	List *tries = NIL;
	Buffer buffer;
	Trie trie;

	while ((buffer = kb_lock_live(picture->tree, block, BUFFER_LOCK_SHARE, NULL,
								  &trie)) != InvalidBuffer)
	{
		Trie *copy = palloc(sizeof(Trie));

		trie_open_copy(copy, &trie);
		UnlockReleaseBuffer(buffer);
		trie_require(copy, copy->level > 0, "siblings must be on one level");
		tries = lappend(tries, copy);
		picture->nleaves += copy->nrows;
		block = copy->right;
		cycle_guard_step(&guard, picture->tree, block);
	}
	return tries;
}

/* Draw the tree for mvbt.draw.  Share-locks one page at a time. */
void
kbtree_draw(Relation index, Svg *svg)
{
	Picture picture = {.tree = kb_checked_tree(index), .svg = svg};
	List *tries = copy_directory(&picture);
	ListCell *cell;

	picture.nattributes = Min(picture.tree->nkeys, MAX_ATTRIBUTES);
	picture.nleaves = Max(picture.nleaves, 1);
	svg_caption(
		svg,
		"Lifted values of each attribute, over the leaves that their suffixes span");
	for (int i = 0; i < picture.nattributes; i++)
		svg_y_tick(svg, y_of(&picture, i + 0.5),
				   NameStr(TupleDescAttr(RelationGetDescr(index), i)->attname));
	for (int i = 0; i <= NTICKS; i++)
	{
		double leaf = picture.nleaves * i / NTICKS;

		if (i % NTICKS == 0 || picture.nleaves > 2 * NTICKS)
			svg_x_tick(svg, x_of(&picture, leaf), psprintf("%.0f", leaf));
	}

	foreach(cell, tries)
	{
		const Trie *trie = lfirst(cell);
		RowSpace space;

		for (int row = 1; row < trie->nrows + trie_has_high_key(trie); row++)
			pass_separator(&picture, &space.row,
						   trie_row(trie, row, &space.row));
	}
	end_bars(&picture, 0);
	for (int i = 0; i < picture.nattributes; i++)
		end_group(&picture, i);
}
