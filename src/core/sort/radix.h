/*
 * radix.h
 *	  Sorting integer keys in memory, without comparing them.
 */
#ifndef MVBT_CORE_SORT_RADIX_H
#define MVBT_CORE_SORT_RADIX_H

#define RADIX_KEY_BITS 96
#define RADIX_TAG_BITS 32

/* A key, and in the low bits a tag by which the caller finds its record */
typedef uint128 RadixItem;

/*
 * Some passes over a batch take no interrupt, so however much memory there is,
 * a batch has no more rows than this.  The same cap in memory, for a tuplesort
 * that must be quick to cancel, is what their items would take.
 */
#define SORT_MAX_BATCH_ROWS (1 << 22)
#define SORT_MAX_BATCH_KILOBYTES                                               \
	((int) (SORT_MAX_BATCH_ROWS * sizeof(RadixItem) / 1024))

static inline RadixItem
radix_item(uint128 key, uint32 tag)
{
	Assert(key >> RADIX_KEY_BITS == 0);
	return key << RADIX_TAG_BITS | tag;
}

static inline uint128
radix_key(RadixItem item)
{
	return item >> RADIX_TAG_BITS;
}

static inline uint32
radix_tag(RadixItem item)
{
	return (uint32) item;
}

/* A key that orders as a signed integer does, and the way back */
static inline uint64
radix_from_signed(int64 value)
{
	return (uint64) value ^ (uint64) PG_INT64_MIN;
}

static inline int64
radix_to_signed(uint64 key)
{
	return (int64) (key ^ (uint64) PG_INT64_MIN);
}

static inline RadixItem *
radix_allocate(Size count)
{
	return MemoryContextAllocHuge(CurrentMemoryContext,
								  count * sizeof(RadixItem));
}

extern void radix_sort(RadixItem *items, RadixItem *spare, int count);

#endif /* MVBT_CORE_SORT_RADIX_H */
