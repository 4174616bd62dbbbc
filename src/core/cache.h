/*
 * cache.h
 *	  Asking the processor for memory that will soon be needed.
 */
#ifndef MVBT_CACHE_H
#define MVBT_CACHE_H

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

#endif /* MVBT_CACHE_H */
