/*
 * entry.c
 *	  Forming entries, and the order of groups and series.
 */
#include "postgres.h"

#include "sbtree/tree/entry.h"

/* An entry and its length fit a page of the pending list. */
#define MAX_ENTRY_SIZE (PAGE_BODY_SIZE - BOUNDS_SIZE - MAX_VARINT_SIZE)

/* Append a TID, high bytes first, so that neighbours share a prefix. */
void
put_tid(StringInfo to, ItemPointerData tid)
{
	uint64 bytes = pg_hton64((uint64) tid_number(tid) << (64 - 8 * TID_SIZE));

	memcpy(put_room(to, sizeof(bytes)), &bytes, sizeof(bytes));
	to->len += TID_SIZE;
}

static void
put_group(const SbIndex *sb, StringInfo to, const Datum *values,
		  const bool *is_null)
{
	GroupSpace space;
	Row *row = &space.values.row;
	Size size = 0;

	if (sb->groups->ncolumns > 0)
	{
		row->nulls = 0;
		for (int i = 0; i < sb->groups->ncolumns; i++)
			row_set_input(sb->groups, row, i, values[i], is_null[i]);
		row_check_size(sb->groups, row, sb->index);
		size = row_pack(sb->groups, row, (char *) space.packed);
	}
	put_sized(to, (Bytes){(char *) space.packed, (int) size});
}

/*
 * Make a row's entry, in place of what the buffer held.  Raises an error if it
 * is too long for a page.  Leaks memory in the current context.
 */
void
entry_form(const SbIndex *sb, StringInfo to, ItemPointerData tid,
		   const Datum *values, const bool *is_null)
{
	Period period = period_from_columns(&sb->time, values, is_null);
	Value value = {0};

	to->len = 0;
	put_tid(to, tid);
	put_group(sb, to, values, is_null);
	put_byte(to, period.flags);
	if (!(period.flags & PERIOD_NO_START))
		put_signed(to, period.start);
	if (!(period.flags & PERIOD_NO_END))
		put_unsigned(to, (uint64) period.end - (uint64) period.start);
	for (int i = 0; i < sb->nvalues; i++)
	{
		int at = sb->first_value + i;

		value_from_datum(&value, sb->value_types[i], values[at], is_null[at]);
		value_write(to, &value);
	}
	if (to->len > MAX_ENTRY_SIZE)
		ereport(ERROR,
				(errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED),
				 errmsg("index row size %d exceeds maximum %d for index \"%s\"",
						to->len, MAX_ENTRY_SIZE,
						RelationGetRelationName(sb->index)),
				 errhint("The numeric values of a row can have about 19000 "
						 "digits in all.")));
}

static void
require_group(const SbIndex *sb, bool holds)
{
	require_rule(holds, sb->index, InvalidBlockNumber,
				 "every group must be a packed row");
}

/* Read a group's values, which point into its bytes.  Those must be aligned. */
void
group_unpack(const SbIndex *sb, Bytes group, Row *row)
{
	require_group(sb, row_unpack(sb->groups, sb->groups->ncolumns, group.data,
								 group.data + group.length, row));
}

/* The same for a group at any address, which is copied to the space first */
const Row *
group_row(const SbIndex *sb, Bytes group, GroupSpace *space)
{
	require_group(sb, group.length >= 0 &&
						  (Size) group.length <= sizeof(space->packed));
	group.data = memcpy(space->packed, group.data, group.length);
	group_unpack(sb, group, &space->values.row);
	return &space->values.row;
}

/*
 * Compare by value.  The empty group, which stands for all rows, comes first.
 */
int
group_compare(const SbIndex *sb, Bytes a, Bytes b)
{
	GroupSpace x;
	GroupSpace y;

	if (a.length == 0 || b.length == 0)
		return a.length - b.length;
	return row_compare(sb->groups, sb->groups->ncolumns, group_row(sb, a, &x),
					   group_row(sb, b, &y));
}

/*
 * The SeriesOrder of the tree of steps: by the group's value, then its bytes,
 * then the class.  Equal values that are not identical, such as 1.0 and 1.00,
 * are kept apart, so that a result shows a form that a visible row has.
 */
int
series_order(Bytes a, Bytes b, const void *sb)
{
	int order = group_compare(sb, series_group(a), series_group(b));

	if (order == 0)
		order = a.length - b.length;
	return order != 0 ? order : memcmp(a.data, b.data, a.length);
}
