/*
 * tuple.c
 *	  Index tuples for an index-only scan.
 *
 * One row differs from the last only from some column on, and the trie says
 * which.  So one tuple is kept, and rewritten from that column.
 */
#include "postgres.h"

#include "kbtree/scan/scan.h"

/* Rows whose tuples differ from the current one only in the last key */
typedef struct Siblings
{
	Range rows;
	int column;
	int length;
	char *place; /* of that key in the tuple */
} Siblings;

struct TupleMaker
{
	const KbTree *tree;
	bool has_path; /* the row was read from these nodes of the current batch */
	int path[KB_MAX_TIERS];
	Siblings siblings;
	RowSpace space;
	uint64 nulls;					 /* of the tuple's row */
	uint16 starts[KB_MAX_TIERS + 1]; /* where the column before each ends */
	Size capacity;
	IndexTuple tuple;
};

/* Room for the largest tuple, as one chunk in the current context. */
TupleMaker *
tuple_maker_create(const KbTree *tree)
{
	Size capacity = tree->max_row_size +
					MAXIMUM_ALIGNOF * (Size) (tree->leaf->ncolumns + 2);
	TupleMaker *maker = palloc(sizeof(TupleMaker) + capacity);

	maker->tree = tree;
	maker->siblings.column = tree->nkeys - 1;
	tuple_maker_reset(maker);
	maker->space.row.nulls = 0;
	maker->capacity = capacity;
	maker->tuple = (IndexTuple) (maker + 1);
	return maker;
}

/* Forget the last row.  Call it whenever the batch changes. */
void
tuple_maker_reset(TupleMaker *maker)
{
	maker->has_path = false;
	maker->siblings.rows = (Range){0, 0};
}

/* The row's TID lies between the keys and the other attributes. */
static void
write_header(TupleMaker *maker, uint64 nulls)
{
	uint64 keys = (UINT64CONST(1) << maker->tree->nkeys) - 1;

	maker->nulls = nulls;
	maker->starts[0] =
		index_tuple_begin(maker->tuple, (nulls & keys) | (nulls >> 1 & ~keys));
}

static void
write_columns(TupleMaker *maker, const Row *row, int first)
{
	const KbTree *tree = maker->tree;
	Size at = maker->starts[first];

	for (int i = first; i < tree->leaf->ncolumns; maker->starts[++i] = at)
		if (i != tree->nkeys && !row_is_null(row, i))
			at = index_tuple_put(maker->tuple, at, maker->capacity,
								 &tree->leaf->columns[i], row->values[i],
								 tree->store.index);
	index_tuple_end(maker->tuple, at);
}

static inline void
read_node(const Trie *trie, int column, int node, Row *row)
{
	bool is_null =
		trie_node(trie, column, node, &row->values[column]) != MARK_VALUE;

	row->nulls = (row->nulls & ~(UINT64CONST(1) << column)) | (uint64) is_null
																  << column;
}

/*
 * Read the nodes in which a row of the trie differs from the last, but not its
 * TID.  Returns the first column read, or ncolumns if none was.
 */
static inline int
follow_path(TupleMaker *maker, const Trie *trie, int number)
{
	int nkeys = maker->tree->nkeys;
	int first = trie->type->ncolumns;
	int node = number;

	while (first > nkeys + 1)
		read_node(trie, --first, number, &maker->space.row);
	for (int i = nkeys - 1; i >= 0; first = i--)
	{
		int old = maker->has_path ? maker->path[i] : -1;

		node = trie_parent(trie, i, node, old);
		if (node == old)
			break;
		maker->path[i] = node;
		read_node(trie, i, node, &maker->space.row);
	}
	return first;
}

/* The last key must end the tuple, and have a fixed size. */
static void
find_siblings(TupleMaker *maker, const Trie *trie)
{
	Siblings *siblings = &maker->siblings;
	int last = maker->tree->nkeys - 1;
	const Tier *tier = &trie->tiers[last];
	Range nodes = {0, tier->nnodes};

	siblings->rows = (Range){0, 0};
	if (!maker->has_path || trie->type->ncolumns > last + 2 ||
		!trie->type->columns[last].by_value ||
		row_is_null(&maker->space.row, last))
		return;
	if (last > 0)
		nodes = trie_children(
			trie, last - 1,
			(Range){maker->path[last - 1], maker->path[last - 1] + 1});
	siblings->rows = trie_children(trie, last, nodes);
	siblings->length = trie->type->columns[last].length;
	siblings->place =
		(char *) maker->tuple + maker->starts[last + 1] - siblings->length;
}

static pg_noinline IndexTuple
make_tuple(TupleMaker *maker, const Trie *trie, int number)
{
	Row *row = &maker->space.row;
	int first = 0;

	if (number & ITEM_IN_TAIL)
		tail_row(trie, number & ~ITEM_IN_TAIL, row);
	else
		first = follow_path(maker, trie, number);
	maker->has_path = !(number & ITEM_IN_TAIL);

	if (first == 0 || row->nulls != maker->nulls)
	{
		write_header(maker, row->nulls);
		first = 0;
	}
	if (first < trie->type->ncolumns)
		write_columns(maker, row, first);
	find_siblings(maker, trie);
	return maker->tuple;
}

/*
 * The index tuple for one of a batch's matches.  It lasts until the next call.
 */
IndexTuple
tuple_of_item(TupleMaker *maker, const Batch *batch, int item)
{
	const Trie *trie = &batch->trie;
	int number = batch->matches.items[item];
	const Siblings *siblings = &maker->siblings;
	int last = siblings->column;
	Datum value;
	int node;

	Assert(item >= 0 && item < batch->matches.count);
	if (number < siblings->rows.from || number >= siblings->rows.to)
		return make_tuple(maker, trie, number);
	node = trie_parent(trie, last, number, maker->path[last]);
	if (trie_node(trie, last, node, &value) != MARK_VALUE)
		return make_tuple(maker, trie, number);
	maker->path[last] = node;
	maker->space.row.values[last] = value;
	store_att_byval(siblings->place, value, siblings->length);
	return maker->tuple;
}
