/*
 * radix.c
 *	  A radix sort, most significant digit first.
 *
 * A digit begins at the highest bit in which the keys differ, so bits that they
 * share cost nothing, and a part that is in order already is left alone.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "port/pg_bitutils.h"

#include "core/sort/radix.h"

#define MAX_DIGIT_BITS 11
#define FEW_ITEMS 24

/* The source may be the same array.  Is quick if no item has far to go. */
static inline void
insertion_sort(RadixItem *items, const RadixItem *source, int count)
{
	for (int i = 0; i < count; i++)
	{
		RadixItem item = source[i];
		int at = i;

		for (; at > 0 && items[at - 1] > (item | PG_UINT32_MAX); at--)
			items[at] = items[at - 1];
		items[at] = item;
	}
}

/* The bits up to the highest in which items differ; 0 if they are in order */
static int
unsorted_bits(const RadixItem *items, int count)
{
	RadixItem differing = 0;
	bool in_order = true;

	for (int i = 1; i < count; i++)
	{
		differing |= items[i] ^ items[0];
		in_order &= items[i - 1] <= (items[i] | PG_UINT32_MAX);
	}
	if (in_order)
		return 0;
	return differing >> 64 != 0
			   ? pg_leftmost_one_pos64((uint64) (differing >> 64)) + 65
			   : pg_leftmost_one_pos64((uint64) differing) + 1;
}

/*
 * Sort items by key; equal keys keep their order.  The spare array is scratch
 * space for as many items.
 */
void
radix_sort(RadixItem *items, RadixItem *spare, int count)
{
	int starts[(1 << MAX_DIGIT_BITS) + 1];
	int bits = count > FEW_ITEMS ? unsorted_bits(items, count) : 0;
	int nreturned = 0;
	int ndigits;
	int shift;

	if (count <= FEW_ITEMS)
		insertion_sort(items, items, count);
	if (bits == 0)
		return;
	shift = Max(bits - Min(pg_leftmost_one_pos32(count) + 2, MAX_DIGIT_BITS),
				RADIX_TAG_BITS);
	ndigits = 1 << (bits - shift);

	CHECK_FOR_INTERRUPTS();
	memset(starts, 0, (ndigits + 1) * sizeof(int));
	for (int i = 0; i < count; i++)
		starts[(int) (items[i] >> shift & (ndigits - 1)) + 1]++;
	for (int digit = 0, sum = 0; digit < ndigits; digit++)
		starts[digit + 1] = sum += starts[digit + 1];
	for (int i = 0; i < count; i++)
	{
		CHECK_FOR_INTERRUPTS();
		spare[starts[(int) (items[i] >> shift & (ndigits - 1))]++] = items[i];
	}

	/*
	 * A large part comes back just before it is sorted, to be in the cache.
	 * The small ones between are sorted on their way back, in one pass.
	 */
	for (int digit = 0, from = 0; digit < ndigits; from = starts[digit++])
	{
		int size = starts[digit] - from;

		if (size <= FEW_ITEMS)
			continue;
		insertion_sort(items + nreturned, spare + nreturned, from - nreturned);
		memcpy(items + from, spare + from, size * sizeof(RadixItem));
		radix_sort(items + from, spare + from, size);
		nreturned = starts[digit];
	}
	insertion_sort(items + nreturned, spare + nreturned, count - nreturned);
}
