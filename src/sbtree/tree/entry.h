/*
 * entry.h
 *	  A table row as the index stores it, and the series that it counts in.
 *
 * A row's entry has its TID, its group columns, its period and its INCLUDE
 * values.  The tree of steps has its totals by "series": a group and a class of
 * periods.  Each row counts in its own group, and in the empty group that
 * stands for all rows.
 */
#ifndef MVBT_SBTREE_TREE_ENTRY_H
#define MVBT_SBTREE_TREE_ENTRY_H

#include "sbtree/sbtree.h"

/* An entry's bytes, and its parts, which point into them */
typedef struct Entry
{
	Bytes bytes;
	const Origin *origin;
	ItemPointerData tid;
	Bytes group; /* a packed row; empty if the index has no group columns */
	Period period;
	bool is_removed; /* by VACUUM, so its TID means nothing any more */
	Bytes values;	 /* of the INCLUDE columns, for value_read */
} Entry;

#define TID_SIZE 6

/* Is stored among the period's flags */
#define ENTRY_REMOVED 0x80

static inline int
entry_flags_offset(const Entry *entry)
{
	return (int) (entry->group.data - entry->bytes.data) + entry->group.length;
}

/* The bounds of some entries in time are a byte of flags and four points. */
#define BOUNDS_SIZE (1 + 4 * POINT_SIZE)

/*
 * The kinds of period.  A "proper" one starts before it ends.  Only for those
 * is the number that hold at a time the starts so far less the ends so far.
 *
 * Each other class counts a row at one point: the bound that it has, if any.  A
 * row that lacks a bound is proper, and is counted again in its own class, so
 * that a condition can take or leave it.
 */
typedef enum Class
{
	CLASS_PROPER,
	CLASS_NO_END,
	CLASS_NO_START,
	CLASS_NO_BOUNDS,
	CLASS_INSTANT, /* a pair of equal values */
	CLASS_EMPTY,
	CLASS_NULL,
	NCLASSES
} Class;

/* A pair of columns whose end is before its start.  It is in no series. */
static inline bool
period_is_reversed(const Period *period)
{
	return period->start > period->end;
}

static inline bool
period_is_proper(const Period *period)
{
	return period_is_regular(period) &&
		   point_compare(start_point(period), end_point(period)) < 0;
}

/* A series is stored as its group's packed row and a byte for the class. */
static inline Bytes
series_group(Bytes series)
{
	return (Bytes){series.data, series.length - 1};
}

/* Put a series together, in place of what the buffer held. */
static inline Bytes
make_series(StringInfo space, Bytes group, Class class)
{
	set_bytes(space, group);
	put_byte(space, class);
	return bytes_of(space);
}

/* A number that sorts as the TID does */
static inline int64
tid_number(ItemPointerData tid)
{
	return (int64) ItemPointerGetBlockNumberNoCheck(&tid) << 16 | tid.ip_posid;
}

static inline ItemPointerData
get_tid(Reader *reader)
{
	const uint8 *at = (const uint8 *) get_bytes(reader, TID_SIZE).data;
	ItemPointerData tid;

	tid.ip_blkid.bi_hi = at[0] << 8 | at[1];
	tid.ip_blkid.bi_lo = at[2] << 8 | at[3];
	tid.ip_posid = at[4] << 8 | at[5];
	return tid;
}

/* Take an entry apart.  The origin is its page, for errors, or NULL. */
static pg_attribute_always_inline void
entry_read(Entry *entry, Bytes bytes, const Origin *origin)
{
	Reader reader = reader_of(bytes, origin);
	Period *period = &entry->period;

	entry->bytes = bytes;
	entry->origin = origin;
	entry->tid = get_tid(&reader);
	if (origin != NULL)
		page_make_tid(origin->index, origin->block,
					  ItemPointerGetBlockNumberNoCheck(&entry->tid),
					  entry->tid.ip_posid);
	entry->group = get_sized(&reader);
	period->flags = get_byte(&reader);
	entry->is_removed = (period->flags & ENTRY_REMOVED) != 0;
	period->flags &= ~ENTRY_REMOVED;
	period->start =
		period->flags & PERIOD_NO_START ? PG_INT64_MIN : get_signed(&reader);
	period->end = period->flags & PERIOD_NO_END
					  ? PG_INT64_MAX
					  : (int64) (period->start + get_unsigned(&reader));
	entry->values = reader_rest(&reader);
}

/* Space in which a group's values can be looked at */
typedef struct GroupSpace
{
	RowSpace values;
	int64 packed[ROW_MAX_PACKED_SIZE / sizeof(int64)];
} GroupSpace;

extern void put_tid(StringInfo to, ItemPointerData tid);
extern void entry_form(const SbIndex *sb, StringInfo to, ItemPointerData tid,
					   const Datum *values, const bool *is_null);
extern const Row *group_row(const SbIndex *sb, Bytes group, GroupSpace *space);
extern int group_compare(const SbIndex *sb, Bytes a, Bytes b);
extern int series_order(Bytes a, Bytes b, const void *sb);

static inline int
series_compare(const SbIndex *sb, Bytes a, Bytes b)
{
	return bytes_equal(a, b) ? 0 : series_order(a, b, sb);
}

#endif /* MVBT_SBTREE_TREE_ENTRY_H */
