/*
 * tail.c
 *	  The rows that a leaf has taken since its trie was written.
 *
 * Rewriting the trie for each row would log a page for each.  So a new row
 * goes into the leaf's free space, and hangs from the neighbour with which it
 * shares the longest prefix.  It stores only the columns after that prefix.
 */
#include "postgres.h"

#include "kbtree/page/tail.h"

static void
copy_prefix(Row *to, const Row *from, int ncolumns)
{
	uint64 mask = (UINT64CONST(1) << ncolumns) - 1;

	memcpy(to->values, from->values, ncolumns * sizeof(Datum));
	to->nulls = (to->nulls & ~mask) | (from->nulls & mask);
}

/* Read the tail's row of a rank, with the columns that it takes from donors. */
void
tail_row(const Trie *trie, int rank, Row *row)
{
	const TailSlot *slot = tail_slot(trie, rank);
	RowSpace donor;

	unpack_slot(trie, slot, trie->type->ncolumns, row);
	while (slot->shared > 0 && (slot->donor & DONOR_IN_TAIL))
	{
		int number = slot->donor & ~DONOR_IN_TAIL;
		int shared = slot->shared;

		trie_require(trie,
					 number < trie->ntail &&
						 slot_numbered(trie, number)->shared < shared,
					 "a donor must store the last column that it lends");
		slot = slot_numbered(trie, number);
		unpack_slot(trie, slot, shared, &donor.row);
		copy_prefix(row, &donor.row, shared);
	}
	if (slot->shared > 0)
	{
		trie_require(trie, slot->donor < trie->nrows + trie_has_high_key(trie),
					 "a donor must be on its page");
		trie_row(trie, slot->donor, &donor.row);
		copy_prefix(row, &donor.row, slot->shared);
	}
}

/* The TID of the tail's row of a rank, as tid_to_datum gives it. */
Datum
tail_tid(const Trie *trie, int rank)
{
	RowSpace space;

	unpack_slot(trie, tail_slot(trie, rank), trie->type->nsort, &space.row);
	return space.row.values[trie->tree->nkeys];
}

/* Read a leaf's row, from the trie or the tail. */
void
item_row(const Trie *trie, int item, Row *row)
{
	if (item & ITEM_IN_TAIL)
		tail_row(trie, item & ~ITEM_IN_TAIL, row);
	else
		trie_row(trie, item, row);
}

/*
 * Read the row of a leaf that follows a place, and move the place past it.
 * Returns false after the last row; the high key is not read.
 */
bool
trie_read_next(const Trie *trie, Place *place, Row *row)
{
	if (place->row >= trie->nrows && place->tail >= trie->ntail)
		return false;
	item_row(trie, next_item(trie, place), row);
	return true;
}

/*
 * How many first columns, up to a limit, two rows have that are the same byte
 * for byte.  Values that are only equal do not count.
 */
int
rows_shared_columns(const RowType *type, const Row *a, const Row *b, int limit)
{
	for (int i = 0; i < limit; i++)
		if (row_is_null(a, i) != row_is_null(b, i) ||
			(!row_is_null(a, i) &&
			 !values_identical(&type->columns[i], a->values[i], b->values[i])))
			return i;
	return limit;
}

static void
consider_donor(const Trie *trie, TailSlot *slot, const Row *row, int donor,
			   const Row *other, int length)
{
	int shared = rows_shared_columns(trie->type, row, other,
									 Min(length, trie->tree->nkeys));

	if (shared > slot->shared)
	{
		slot->shared = shared;
		slot->donor = donor;
	}
}

/*
 * Of the rows on either side, in the trie and in the tail, find the most alike.
 */
static void
choose_donor(const Trie *trie, TailSlot *slot, const Row *row, Place place)
{
	int nkeys = trie->tree->nkeys;
	RowSpace other;

	for (int i = Max(place.row - 1, 0);
		 i <= place.row && i < trie->nrows + trie_has_high_key(trie); i++)
		consider_donor(trie, slot, row, i, &other.row,
					   trie_row(trie, i, &other.row));
	for (int i = Max(place.tail - 1, 0); i <= place.tail && i < trie->ntail;
		 i++)
		if (tail_slot(trie, i)->position == place.row)
		{
			tail_row(trie, i, &other.row);
			consider_donor(trie, slot, row,
						   DONOR_IN_TAIL | trie->head->order[i], &other.row,
						   nkeys);
		}

	/* Go to the row that stores the prefix, so that no chain grows long. */
	while (slot->donor & DONOR_IN_TAIL)
	{
		const TailSlot *donor =
			slot_numbered(trie, slot->donor & ~DONOR_IN_TAIL);

		if (donor->shared < slot->shared)
			break;
		slot->donor = donor->donor;
	}
}

/*
 * Work out the bytes that add a row to a leaf's tail, at the place that
 * trie_place gave.  Changes no page.  Returns false if there is no room.
 */
bool
tail_prepare(const Trie *trie, const Row *row, Place place,
			 TailAddition *addition)
{
	const PageHeaderData *header = (const PageHeaderData *) trie->page;
	RowSpace own;

	Assert(place.tail <= trie->ntail);
	if (trie->ntail == KB_MAX_TAIL)
		return false;
	addition->slot = (TailSlot){.position = place.row};
	choose_donor(trie, &addition->slot, row, place);

	memcpy(&own, row, row_size(trie->type));
	own.row.nulls |= (UINT64CONST(1) << addition->slot.shared) - 1;
	addition->size = row_pack(trie->type, &own.row, addition->packed.data);
	if (header->pd_lower + sizeof(TailSlot) + addition->size > header->pd_upper)
		return false;
	addition->slot.offset = header->pd_upper - addition->size;

	/* This replaces the page's order from place.tail on. */
	addition->order[0] = trie->ntail;
	memcpy(addition->order + 1, trie->head->order + place.tail,
		   trie->ntail - place.tail);
	return true;
}
