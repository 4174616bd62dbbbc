/*
 * cache.h
 *	  Asking the processor for memory that will soon be needed.
 */
#ifndef MVBT_CACHE_H
#define MVBT_CACHE_H

#include <sys/mman.h>

#define HUGE_PAGE_SIZE ((Size) 2 * 1024 * 1024)

/*
 * GCC takes a function that does nothing but prefetch for one without effect,
 * and drops the calls to it.  The empty statement is an effect that it keeps.
 */
static inline void
cache_fetch(const void *address)
{
	__builtin_prefetch(address);
	__asm__ __volatile__("");
}

/* The first and the last line of something that spans no more */
static inline void
cache_fetch_ends(const void *address, Size size)
{
	cache_fetch(address);
	cache_fetch((const char *) address + size - 1);
}

/*
 * Allocates memory that will be read at random.  Where the system gives huge
 * pages on request, those spare most of the processor's walks through its page
 * tables.  The first part has none, so that little is taken if little is used.
 */
static inline void *
allocate_for_random_access(MemoryContext context, Size size)
{
	void *memory = MemoryContextAllocHuge(context, size);

#ifdef MADV_HUGEPAGE
	char *first = (char *) TYPEALIGN(HUGE_PAGE_SIZE,
									 (char *) memory + HUGE_PAGE_SIZE / 8);
	char *end = (char *) TYPEALIGN_DOWN(HUGE_PAGE_SIZE, (char *) memory + size);

	if (first < end)
		(void) madvise(first, end - first, MADV_HUGEPAGE);
#endif
	return memory;
}

#endif /* MVBT_CACHE_H */
