/*
 * builder.c
 *	  Filling a draft, from rows or from a page, and changing it.
 */
#include "postgres.h"

#include "kbtree/page/builder.h"

Draft *
draft_create(const KbTree *tree, int level, int max_rows)
{
	Draft *draft = palloc0(sizeof(Draft));

	draft->tree = tree;
	draft->type = level == 0 ? tree->leaf : tree->directory;
	draft->level = level;
	draft->max_rows = max_rows;
	for (int i = 0; i < draft->type->ncolumns; i++)
	{
		const RowColumn *info = &draft->type->columns[i];
		DraftColumn *column = &draft->columns[i];

		column->cells = palloc(max_rows * sizeof(int64));
		column->marks = palloc(max_rows);

		/* Codes of a key must keep its order; any bits will do for the rest. */
		column->listed =
			i < draft->type->nsort ? !info->ordinal : !info->by_value;
	}
	return draft;
}

/* The cell for a value that may not be in the dictionary yet */
static int64
cell_for_value(Draft *draft, int number, Datum value)
{
	const RowColumn *info = &draft->type->columns[number];
	DraftColumn *column = &draft->columns[number];

	if (!column->listed)
		return (int64) value;
	if (column->nvalues > 0 &&
		values_identical(info, column->values[column->nvalues - 1], value))
		return column->nvalues - 1;
	if (!info->by_value)
	{
		Size size = value_size(info, value);

		value =
			PointerGetDatum(memcpy(palloc(size), DatumGetPointer(value), size));
		draft->value_bytes += size;
	}
	return draft_list_value(draft, number, value);
}

static void
put_row(Draft *draft, int at, const Row *row, int length)
{
	for (int i = 0; i < draft->type->ncolumns; i++)
	{
		DraftColumn *column = &draft->columns[i];
		Mark mark = row_is_null(row, i) ? MARK_NULL : MARK_VALUE;

		if (i >= length && i < draft->type->nsort)
			mark = MARK_LOW;
		column->marks[at] = mark;
		column->cells[at] =
			mark == MARK_VALUE ? cell_for_value(draft, i, row->values[i]) : 0;
	}
}

/*
 * Add a copy of a row.  Of its key and TID, those from length on are low marks.
 */
void
draft_insert(Draft *draft, int at, const Row *row, int length)
{
	int after = draft->nrows - at;

	if (draft->nrows == draft->max_rows || after < 0)
		elog(ERROR, "no place for a row in a kbtree draft");
	for (int i = 0; after > 0 && i < draft->type->ncolumns; i++)
	{
		DraftColumn *column = &draft->columns[i];

		memmove(column->cells + at + 1, column->cells + at,
				after * sizeof(int64));
		memmove(column->marks + at + 1, column->marks + at, after);
	}
	draft->nrows++;
	put_row(draft, at, row, length);
}

/* Add a row to the directory.  The separator may be a leaf's row. */
void
draft_insert_downlink(Draft *draft, int at, const Row *separator, int length,
					  BlockNumber child)
{
	RowSpace space = {0};

	for (int i = 0; i < length; i++)
		row_set(&space.row, i, separator->values[i], row_is_null(separator, i));
	row_set(&space.row, draft->type->nsort, child, false);
	draft_insert(draft, at, &space.row, length);
}

void
draft_remove(Draft *draft, const bool *doomed)
{
	int nkept = 0;

	for (int i = 0; i < draft->type->ncolumns; i++)
	{
		DraftColumn *column = &draft->columns[i];

		nkept = 0;
		for (int row = 0; row < draft->nrows; row++)
		{
			column->cells[nkept] = column->cells[row];
			column->marks[nkept] = column->marks[row];
			nkept += !doomed[row];
		}
	}
	draft->nrows = nkept;
}

/* Like trie_row */
int
draft_row(const Draft *draft, int number, Row *row)
{
	int length = draft->type->nsort;

	row->nulls = 0;
	for (int i = 0; i < draft->type->ncolumns; i++)
	{
		const DraftColumn *column = &draft->columns[i];
		bool is_value = column->marks[number] == MARK_VALUE;
		int64 cell = column->cells[number];

		row_set(row, i,
				is_value && column->listed ? column->values[cell]
										   : (Datum) cell,
				!is_value);
		if (column->marks[number] == MARK_LOW)
			length = Min(length, i);
	}
	return length;
}

/*
 * Give each row its cell of one tier.  starts[] is where in the draft each
 * node's rows begin.  Rows of the tail among them are overwritten later.
 */
static void
load_tier(Draft *draft, const Trie *trie, int number, const uint16 *starts)
{
	const Tier *tier = &trie->tiers[number];
	DraftColumn *column = &draft->columns[number];
	bool keeps_codes = column->listed;

	if (keeps_codes)
	{
		trie_require(trie, tier->flags & TIER_DICTIONARY,
					 "a tier must be coded as its type is");
		for (int i = 0; i < tier->dictionary.count; i++)
			draft_list_value(draft, number,
							 trie_dictionary_value(trie, number, i));
		column->nsorted = column->nvalues;
	}
	for (int node = 0; node < tier->nnodes; node++)
	{
		Datum cell;
		Mark mark;

		if (keeps_codes)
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

/* A page's rows, with the tail folded in and room for one more */
Draft *
draft_of_page(const Trie *original)
{
	int ntrie = original->nrows + trie_has_high_key(original);
	Draft *draft = draft_create(original->tree, original->level,
								ntrie + original->ntail + 1);
	uint16 starts[KB_MAX_ROWS + 2];
	int rank = 0;
	Trie trie;

	/* The draft outlives the page's contents, and points into this copy. */
	trie_open(&trie, original->tree,
			  memcpy(palloc(BLCKSZ), original->page, BLCKSZ), original->block);
	draft->nrows = ntrie + trie.ntail;
	draft->has_high_key = trie_has_high_key(&trie);
	draft->has_twins = (trie.head->flags & HEAD_TWINS) != 0;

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
		load_tier(draft, &trie, i, starts);
	}
	for (rank = 0; rank < trie.ntail; rank++)
	{
		RowSpace space;

		tail_row(&trie, rank, &space.row);
		put_row(draft, tail_slot(&trie, rank)->position + rank, &space.row,
				trie.type->nsort);
	}
	return draft;
}
