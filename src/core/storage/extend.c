/*
 * extend.c
 *	  Extending the file of a build by many pages at once.
 *
 * For one page the server writes zeros, which the build then replaces.  For
 * many it only asks the file system for room.  What a build leaves over is a
 * sixty-fourth of its pages at most, and VACUUM finds it.
 */
#include "postgres.h"

#include "miscadmin.h"

#include "core/compat.h"
#include "core/storage/extend.h"

#define USED_PAGES_FOR_A_SPARE 64

/* Return a new page of a build, exclusively locked. */
Buffer
extension_take(Extension *extension, Relation index)
{
	Buffer buffer;

	CHECK_FOR_INTERRUPTS();
	if (extension->next == extension->count)
	{
		extension->count =
			compat_extend_by(index,
							 Min(1 + extension->ntaken / USED_PAGES_FOR_A_SPARE,
								 EXTENSION_PAGES),
							 extension->buffers);
		extension->next = 0;
	}
	extension->ntaken++;
	buffer = extension->buffers[extension->next++];
	LockBuffer(buffer, BUFFER_LOCK_EXCLUSIVE);
	return buffer;
}

/* Unpin the pages that were not taken. */
void
extension_end(Extension *extension)
{
	while (extension->next < extension->count)
		ReleaseBuffer(extension->buffers[extension->next++]);
}
