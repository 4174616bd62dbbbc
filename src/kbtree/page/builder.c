/*
 * builder.c
 *	  Filling a page builder, from rows or from a page, and changing its rows.
 */
#include "postgres.h"

#include "kbtree/page/builder.h"
#include "kbtree/page/tail.h"

/* An empty builder for pages of a level, with room for max_rows. */
PageBuilder *
page_builder_create(const KbTree *tree, int level, int max_rows)
{
	PageBuilder *builder = palloc0(sizeof(PageBuilder));

	builder->tree = tree;
	builder->type = level == 0 ? tree->leaf : tree->directory;
	builder->level = level;
	builder->max_rows = max_rows;
	for (int i = 0; i < builder->type->ncolumns; i++)
	{
		const RowColumn *info = &builder->type->columns[i];
		BuilderColumn *column = &builder->columns[i];

		column->cells = palloc(max_rows * sizeof(int64));
		column->marks = palloc(max_rows);

		/* Codes of a key must keep its order; any bits will do for the rest. */
		column->has_dictionary =
			i < builder->type->nsort ? !info->ordinal : !info->by_value;
	}
	return builder;
}

/*
 * Append a value to a column's dictionary, without copying it.  Returns the
 * cell that names it.
 */
int64
page_builder_add_value(PageBuilder *builder, int number, Datum value)
{
	BuilderColumn *column = &builder->columns[number];

	Assert(column->has_dictionary);
	if (column->nvalues == column->max_values)
	{
		column->max_values = Max(128, 2 * column->max_values);
		column->values =
			column->values
				? repalloc(column->values, column->max_values * sizeof(Datum))
				: palloc(column->max_values * sizeof(Datum));
	}
	column->values[column->nvalues] = value;
	return column->nvalues++;
}

/* The cell for a value that may not be in the dictionary yet */
static int64
cell_for_value(PageBuilder *builder, int number, Datum value)
{
	const RowColumn *info = &builder->type->columns[number];
	BuilderColumn *column = &builder->columns[number];

	if (!column->has_dictionary)
		return (int64) value;
	if (column->nvalues > 0 &&
		values_identical(info, column->values[column->nvalues - 1], value))
		return column->nvalues - 1;
	if (!info->by_value)
	{
		Size size = value_size(info, value);

		value =
			PointerGetDatum(memcpy(palloc(size), DatumGetPointer(value), size));
		builder->value_bytes += size;
	}
	return page_builder_add_value(builder, number, value);
}

static void
put_row(PageBuilder *builder, int at, const Row *row, int length)
{
	for (int i = 0; i < builder->type->ncolumns; i++)
	{
		BuilderColumn *column = &builder->columns[i];
		Mark mark = row_is_null(row, i) ? MARK_NULL : MARK_VALUE;

		if (i >= length && i < builder->type->nsort)
			mark = MARK_LOW;
		column->marks[at] = mark;
		column->cells[at] =
			mark == MARK_VALUE ? cell_for_value(builder, i, row->values[i]) : 0;
	}
}

/*
 * Insert a copy of a row before the row at a position, which the caller chooses
 * so that the rows stay in order.  Of its key columns and TID, those from
 * length on become low marks.
 */
void
page_builder_insert(PageBuilder *builder, int at, const Row *row, int length)
{
	int after = builder->nrows - at;

	if (builder->nrows == builder->max_rows || after < 0)
		elog(ERROR, "no place for a row in a kbtree page builder");
	for (int i = 0; after > 0 && i < builder->type->ncolumns; i++)
	{
		BuilderColumn *column = &builder->columns[i];

		memmove(column->cells + at + 1, column->cells + at,
				after * sizeof(int64));
		memmove(column->marks + at + 1, column->marks + at, after);
	}
	builder->nrows++;
	put_row(builder, at, row, length);
}

/*
 * Insert a row of the directory: a separator's first columns, and a child.  The
 * separator may be a leaf's row, or NULL if length is 0.
 */
void
page_builder_insert_downlink(PageBuilder *builder, int at, const Row *separator,
							 int length, BlockNumber child)
{
	RowSpace space = {0};

	Assert(builder->level > 0);
	Assert(length <= builder->type->nsort);
	for (int i = 0; i < length; i++)
		row_set(&space.row, i, separator->values[i], row_is_null(separator, i));
	row_set(&space.row, builder->type->nsort, child, false);
	page_builder_insert(builder, at, &space.row, length);
}

/* Remove the flagged rows.  There is a flag for each row, the high key too. */
void
page_builder_remove(PageBuilder *builder, const bool *to_remove)
{
	int nkept = 0;

	for (int i = 0; i < builder->type->ncolumns; i++)
	{
		BuilderColumn *column = &builder->columns[i];

		nkept = 0;
		for (int row = 0; row < builder->nrows; row++)
		{
			column->cells[nkept] = column->cells[row];
			column->marks[nkept] = column->marks[row];
			nkept += !to_remove[row];
		}
	}
	builder->nrows = nkept;
}

/* Read a row, and return its length as trie_row does. */
int
page_builder_row(const PageBuilder *builder, int number, Row *row)
{
	int length = builder->type->nsort;

	row->nulls = 0;
	for (int i = 0; i < builder->type->ncolumns; i++)
	{
		const BuilderColumn *column = &builder->columns[i];
		bool is_value = column->marks[number] == MARK_VALUE;
		int64 cell = column->cells[number];

		row_set(row, i,
				is_value && column->has_dictionary ? column->values[cell]
												   : (Datum) cell,
				!is_value);
		if (column->marks[number] == MARK_LOW)
			length = Min(length, i);
	}
	return length;
}

/*
 * Give each row its cell of one tier.  starts[] is where in the builder each
 * node's rows begin.  Rows of the tail among them are overwritten later.
 */
static void
load_tier(PageBuilder *builder, const Trie *trie, int number,
		  const uint16 *starts)
{
	const Tier *tier = &trie->tiers[number];
	BuilderColumn *column = &builder->columns[number];
	bool has_dictionary = column->has_dictionary;

	if (has_dictionary)
	{
		trie_require(trie, tier->flags & TIER_DICTIONARY,
					 "a tier must be coded as its type is");
		for (int i = 0; i < tier->dictionary.count; i++)
			page_builder_add_value(builder, number,
								   trie_dictionary_value(trie, number, i));
		column->nsorted = column->nvalues;
	}
	for (int node = 0; node < tier->nnodes; node++)
	{
		Datum cell;
		Mark mark;

		if (has_dictionary)
		{
			uint64 code = trie_code(trie, tier, node);

			mark = tier_mark(tier, code);
			cell = mark == MARK_VALUE ? code - tier_first_value_code(tier) : 0;
			trie_require(trie,
						 mark != MARK_VALUE || cell < tier->dictionary.count,
						 "a code must be in its dictionary");
		}
		else
			mark = trie_node(trie, number, node, &cell);
		for (int row = starts[node]; row < starts[node + 1]; row++)
		{
			column->cells[row] = (int64) cell;
			column->marks[row] = mark;
		}
	}
}

/* Turn the starts of the next tier's nodes into those of this tier's. */
static void
climb_starts(const Trie *trie, int column, uint16 *starts)
{
	int nnodes = trie->tiers[column].nnodes;
	int previous = -1;

	if (trie->tiers[column].children == 0)
		return;
	for (int node = 0; node <= nnodes; node++)
	{
		int child = trie_child(trie, column, node);

		trie_require(trie, child > previous && (node > 0 || child == 0),
					 "every node must have a child");
		starts[node] = starts[child];
		previous = child;
	}
	trie_require(trie, previous == trie->tiers[column + 1].nnodes,
				 "every node must have a parent");
}

/*
 * A builder with a page's rows, those of the tail among them in order, and room
 * for one more.  It does not point into the page, and it forgets which entries
 * were killed.
 */
PageBuilder *
page_builder_from_page(const Trie *original)
{
	int ntrie = original->nrows + trie_has_high_key(original);
	PageBuilder *builder = page_builder_create(original->tree, original->level,
											   ntrie + original->ntail + 1);
	uint16 starts[KB_MAX_ROWS + 2];
	int rank = 0;
	Trie trie;

	/* The builder outlives the page's contents, and points into this copy. */
	trie_open_copy(&trie, original);
	builder->nrows = ntrie + trie.ntail;
	builder->has_high_key = trie_has_high_key(&trie);
	builder->has_twins = (trie.head->flags & HEAD_TWINS) != 0;

	for (int row = 0; row <= ntrie; row++)
	{
		for (; rank < trie.ntail && tail_slot(&trie, rank)->position == row;
			 rank++)
			;
		starts[row] = row + rank;
	}
	trie_require(&trie, rank == trie.ntail, "the tail must be in order");
	for (int i = trie.type->ncolumns - 1; i >= 0; i--)
	{
		climb_starts(&trie, i, starts);
		load_tier(builder, &trie, i, starts);
	}
	for (rank = 0; rank < trie.ntail; rank++)
	{
		RowSpace space;

		tail_row(&trie, rank, &space.row);
		put_row(builder, tail_slot(&trie, rank)->position + rank, &space.row,
				trie.type->nsort);
	}
	return builder;
}
