/*
 * extremes.c
 *	  The least and greatest values over a stretch of time, with removals.
 *
 * An extreme can't be subtracted.  So a stretch keeps the extremes of all rows
 * that ever held there, and apart from them those of the rows that are gone.
 * If the first is more extreme than the second, it belongs to a row that is
 * left, and is "certain".  If not it is "in doubt", and only the rows can tell.
 *
 * Stored, they are a value for each slot, or no bytes if all are NULL.
 */
#include "postgres.h"

#include "sbtree/tree/totals.h"

/* Make a merger ready, in the current context. */
void
merger_init(ExtremesMerger *merger)
{
	memset(merger, 0, sizeof(ExtremesMerger));
	initStringInfo(&merger->a);
	initStringInfo(&merger->b);
	initStringInfo(&merger->result);
}

/*
 * Of two stored lists of extremes, the more extreme value in each slot.  The
 * result is one of the two, or lasts until the merger's next use.
 */
Bytes
extremes_merge(ExtremesMerger *merger, Bytes a, Bytes b, const Origin *origin)
{
	Reader x;
	Reader y;

	if (a.length == 0 || b.length == 0)
		return a.length == 0 ? b : a;
	if (bytes_equal(a, bytes_of(&merger->a)) &&
		bytes_equal(b, bytes_of(&merger->b)))
		return bytes_of(&merger->result);

	set_bytes(&merger->a, a);
	set_bytes(&merger->b, b);
	x = reader_of(bytes_of(&merger->a), origin);
	y = reader_of(bytes_of(&merger->b), origin);
	merger->result.len = 0;
	for (int slot = 0; x.at < x.end; slot++)
	{
		value_read(&x, &merger->x);
		value_read(&y, &merger->y);
		value_write(&merger->result,
					value_exceeds(&merger->y, &merger->x, slot_side(slot))
						? &merger->y
						: &merger->x);
	}
	return bytes_of(&merger->result);
}

/* Merge stored extremes into an array of all slots. */
void
extremes_gather(Value *extremes, const SbIndex *sb, Bytes stored,
				const Origin *origin)
{
	Reader reader = reader_of(stored, origin);
	Value value = {0};

	if (stored.length == 0)
		return;
	for (int slot = 0; slot < count_slots(sb); slot++)
	{
		value_read(&reader, &value);
		extreme_offer(extremes, slot, &value);
	}
	exact_free(&value.number);
}

/* Set an array of slots to NULL. */
void
extremes_clear(Value *extremes, int nslots)
{
	for (int slot = 0; slot < nslots; slot++)
		value_clear(&extremes[slot], VALUE_NULL);
}

/* Is a column's extreme known to belong to a row that is still there? */
bool
extreme_is_certain(const Value *extremes, int column, int side)
{
	return value_exceeds(&extremes[extreme_slot(column, side, false)],
						 &extremes[extreme_slot(column, side, true)], side);
}
