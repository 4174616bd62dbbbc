/*
 * extend.h
 *	  Extending the file of a build by many pages at once.
 */
#ifndef MVBT_CORE_STORAGE_EXTEND_H
#define MVBT_CORE_STORAGE_EXTEND_H

#include "storage/buf.h"
#include "utils/relcache.h"

#define EXTENSION_PAGES 32

/* New pages, pinned and empty.  All zero bytes are none. */
typedef struct Extension
{
	uint32 ntaken; /* since the build began */
	uint32 next;
	uint32 count;
	Buffer buffers[EXTENSION_PAGES];
} Extension;

extern Buffer extension_take(Extension *extension, Relation index);
extern void extension_end(Extension *extension);

#endif /* MVBT_CORE_STORAGE_EXTEND_H */
