/*
 * page.h
 *	  The format of the head's pages, and access to them; for head/ alone.
 *
 * Slots, which hold the offsets of rows, grow up from the header, and rows grow
 * down from the page's tag.  A leaf's newest slots are not sorted, so that an
 * insert logs no more than its row and slot.
 *
 * An inner page's row has a child's block, the least key that the child may
 * hold, and the child's span.  The first row's key is never looked at, and only
 * a leaf has a span that is not endless.
 */
#ifndef MVBT_MVBT_HEAD_PAGE_H
#define MVBT_MVBT_HEAD_PAGE_H

#include "mvbt/head/head.h"

/* The leaf takes no more rows, and never splits. */
#define BLINK_FROZEN 0x01

/* The most unsorted slots on a leaf */
#define BLINK_MAX_TAIL 24

/* No row is smaller than this with its slot. */
#define BLINK_MAX_ROWS (BLCKSZ / 8)

typedef struct BlinkHeader
{
	uint16 nrows;
	uint16 nsorted;
	uint16 high_key; /* offset of an inner row; 0 on the rightmost page */
	uint16 flags;
	Span span; /* of a leaf, as its parent has it */
	uint16 slots[FLEXIBLE_ARRAY_MEMBER];
} BlinkHeader;

/* An inner row is the sort columns and then these. */
enum
{
	INNER_CHILD,
	INNER_SPAN_LOW,
	INNER_SPAN_HIGH,
	INNER_FIELDS
};

static inline Span
inner_span(const RowType *type, const Row *row)
{
	return (Span){row_int(row, type->nsort + INNER_SPAN_LOW),
				  row_int(row, type->nsort + INNER_SPAN_HIGH)};
}

#define BLINK_SLOT_OFFSET(slot)                                                \
	(PAGE_BODY_START + offsetof(BlinkHeader, slots) + (slot) * sizeof(uint16))

/* A page whose header has been checked: locked, or pinned and copied */
typedef struct BlinkPage
{
	const BlinkTree *tree;
	const RowType *type;
	Buffer buffer;
	Page page;
	BlinkHeader *header;
	int level;
} BlinkPage;

#define BLINK_ANY_LEVEL (-1)

/* The packed row at an offset, of which PACKED_FIRST_BYTES are safe to read */
static inline const char *
blink_packed(const BlinkPage *page, Size offset)
{
	require_rule(offset <= BLCKSZ - PACKED_FIRST_BYTES,
				 page->tree->store->index, BufferGetBlockNumber(page->buffer),
				 "rows must lie within their page");
	return page->page + offset;
}

/* A row's first two bytes: its size, and the bit that says it is killed */
static inline uint16
blink_size_field(const BlinkPage *leaf, int slot)
{
	return (uint16) packed_integer(
		blink_packed(leaf, leaf->header->slots[slot]), sizeof(uint16));
}

static inline bool
blink_is_killed(const BlinkPage *leaf, int slot)
{
	return (blink_size_field(leaf, slot) & PACKED_ROW_MARK) != 0;
}

extern bool blink_lock(BlinkPage *page, const BlinkTree *tree,
					   BlockNumber block, int level, int mode);
extern bool blink_lock_child(BlinkPage *child, const BlinkPage *parent,
							 int slot);
extern void blink_count_step(const BlinkPage *page, uint32 *nsteps);
extern bool blink_step_right(BlinkPage *page, int mode, uint32 *nsteps);
extern bool blink_descend(BlinkPage *page, const BlinkTree *tree,
						  const Row *key, int level, int mode);
extern void blink_move_to_copy(BlinkPage *page, char *copy);

extern const Row *blink_row(const BlinkPage *page, int slot, int ncolumns,
							RowSpace *space);
extern const Row *blink_row_at(const BlinkPage *page, Size offset,
							   RowSpace *space);
extern const Row *blink_high_key(const BlinkPage *page, RowSpace *space);
extern BlockNumber blink_child(const BlinkPage *page, int slot);
extern int blink_count_not_above(const BlinkPage *page, const Row *key);
extern void blink_sort_slots(const BlinkPage *page, uint16 *slots);

#endif /* MVBT_MVBT_HEAD_PAGE_H */
