/*
 * grouptotals.c
 *	  One group's totals and extremes, and their way through a sort.
 *
 * Groups are added up in two places: the index's in answerset.c, and those of a
 * query's GROUP BY in nodes/aggregate/results.c.  When memory is full, both put
 * what each group has so far, a partial total, into a sort, and add those up on
 * the way out.  This file is what they share.
 *
 * They find and sort their groups differently because their keys differ.  The
 * index's are bytes, equal only if identical, and mostly wanted in no order, so
 * they are hashed.  A query's are values of any type, equal as its operators
 * say, and always wanted in order, so they are kept in a search tree.
 */
#include "postgres.h"

#include "sbtree/tree/tree.h"

/* Make the totals of no rows, in the current context. */
void
group_totals_init(GroupTotals *group, int ncolumns, bool with_squares,
				  int nslots)
{
	totals_init(&group->totals, ncolumns, with_squares);
	group->nslots = nslots;
	group->extremes = nslots > 0 ? palloc0(nslots * sizeof(Value)) : NULL;
}

/* Append a partial total.  It may be negative, if rows were only subtracted. */
void
group_totals_write(StringInfo to, const GroupTotals *group)
{
	put_signed(to, group->totals.rows);
	for (int i = 0; i < group->totals.ncolumns; i++)
		moments_write_part(to, &group->totals.columns[i]);
	for (int slot = 0; slot < group->nslots; slot++)
		value_write(to, &group->extremes[slot]);
}

/*
 * Add what was written of a group with the same columns and slots.  The current
 * context must last as long as the group.
 */
void
group_totals_add_partial(GroupTotals *group, Bytes partial)
{
	Reader reader = reader_of(partial, NULL);
	Value value = {0};

	group->totals.rows += get_signed(&reader);
	for (int i = 0; i < group->totals.ncolumns; i++)
		moments_add_part(&group->totals.columns[i], &reader);
	for (int slot = 0; slot < group->nslots; slot++)
	{
		value_read(&reader, &value);
		extreme_offer(group->extremes, slot, &value);
	}
	Assert(reader.at == reader.end);
	exact_free(&value.number);
}
