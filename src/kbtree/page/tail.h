/*
 * tail.h
 *	  Reading a leaf's tail, and its rows in order wherever they are stored.
 *
 * A row of the tail has a number, which says when it came, and a rank, which
 * says how many of the tail's rows sort before it.
 */
#ifndef MVBT_KBTREE_PAGE_TAIL_H
#define MVBT_KBTREE_PAGE_TAIL_H

#include "kbtree/page/trie.h"

/* How many rows of the trie, and of the tail, come before a point */
typedef struct Place
{
	int row;
	int tail;
} Place;

/* The slot with a number */
static inline const TailSlot *
slot_numbered(const Trie *trie, int number)
{
	return (const TailSlot *) (trie->page + trie->head->slots) + number;
}

/* The number of the slot with a rank */
static inline int
slot_number(const Trie *trie, int rank)
{
	trie_require(trie, trie->head->order[rank] < trie->ntail,
				 "the tail's order must name its slots");
	return trie->head->order[rank];
}

/* The slot with a rank */
static inline const TailSlot *
tail_slot(const Trie *trie, int rank)
{
	return slot_numbered(trie, slot_number(trie, rank));
}

/* An item names a row of a leaf: its number in the trie, or this and a rank. */
#define ITEM_IN_TAIL 0x8000
#define MAX_ITEMS (KB_MAX_ROWS + KB_MAX_TAIL)

/*
 * An item's bit among the killed entries.  Inserts into the tail don't move it.
 */
static inline int
kill_bit_of(const Trie *trie, int item)
{
	return item & ITEM_IN_TAIL
			   ? trie->nrows + slot_number(trie, item & ~ITEM_IN_TAIL)
			   : item;
}

static inline bool
item_is_killed(const Trie *trie, int item)
{
	int bit = kill_bit_of(trie, item);

	return trie->head->kills != 0 &&
		   (trie->page[trie->head->kills + bit / 8] >> bit % 8 & 1) != 0;
}

/* Is the leaf's row after a place one of the tail? */
static inline bool
tail_comes_next(const Trie *trie, Place place)
{
	return place.tail < trie->ntail &&
		   (tail_slot(trie, place.tail)->position <= place.row ||
			place.row >= trie->nrows);
}

/* The item of the leaf's row after a place, and move the place past it */
static inline int
next_item(const Trie *trie, Place *place)
{
	return tail_comes_next(trie, *place) ? ITEM_IN_TAIL | place->tail++
										 : place->row++;
}

/* Read the first columns of a slot's packed row.  The donor's read as nulls. */
static inline void
unpack_slot(const Trie *trie, const TailSlot *slot, int ncolumns, Row *row)
{
	trie_require(trie,
				 slot->shared <= trie->tree->nkeys &&
					 slot->position <= trie->nrows &&
					 slot->offset < PAGE_BODY_END &&
					 row_unpack(trie->type, ncolumns, trie->page + slot->offset,
								trie->page + PAGE_BODY_END, row),
				 "a row of the tail must lie within its page");
}

/* What to write to a leaf to add one row to its tail */
typedef struct TailAddition
{
	TailSlot slot;
	uint8 order[KB_MAX_TAIL];
	Size size;
	PGAlignedBlock packed;
} TailAddition;

extern void tail_row(const Trie *trie, int rank, Row *row);
extern Datum tail_tid(const Trie *trie, int rank);
extern void item_row(const Trie *trie, int item, Row *row);
extern bool trie_read_next(const Trie *trie, Place *place, Row *row);
extern int rows_shared_columns(const RowType *type, const Row *a, const Row *b,
							   int limit);
extern bool tail_prepare(const Trie *trie, const Row *row, Place place,
						 TailAddition *addition);

static inline bool
item_is_placeholder(const Trie *trie, int item)
{
	return (trie->head->flags & HEAD_PLACEHOLDERS) && !(item & ITEM_IN_TAIL) &&
		   is_placeholder_tid(trie_tid(trie, item));
}

/* The item must not be a placeholder. */
static inline ItemPointerData
item_tid(const Trie *trie, int item)
{
	return tid_from_datum(trie->tree, trie->block,
						  item & ITEM_IN_TAIL
							  ? tail_tid(trie, item & ~ITEM_IN_TAIL)
							  : trie_tid(trie, item));
}

#endif /* MVBT_KBTREE_PAGE_TAIL_H */
