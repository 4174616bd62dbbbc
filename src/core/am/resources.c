/*
 * resources.c
 *	  The memory, and the help from autovacuum, that a tree can count on.
 */
#include "postgres.h"

#include "nodes/execnodes.h"
#include "postmaster/autovacuum.h"
#include "utils/memutils.h"

#include "core/am/resources.h"
#include "core/compat.h"

/* The memory for rewriting part of an index, which autovacuum may be doing */
int
rebuild_kilobytes(void)
{
	return compat_in_autovacuum() && autovacuum_work_mem != -1
			   ? autovacuum_work_mem
			   : maintenance_work_mem;
}

/* Will autovacuum come for the table, sooner or later? */
bool
autovacuum_tends(Relation heap)
{
	const StdRdOptions *options = (const StdRdOptions *) heap->rd_options;

	return AutoVacuumingActive() && !RelationUsesLocalBuffers(heap) &&
		   (options == NULL || options->autovacuum.enabled);
}

/*
 * A context for one insert, which resets it when done.  It is kept in
 * ii_AmCache for the rest of the statement.
 */
MemoryContext
insert_scratch(IndexInfo *info)
{
	if (info->ii_AmCache == NULL)
		info->ii_AmCache = AllocSetContextCreate(
			info->ii_Context, "index insert", ALLOCSET_DEFAULT_SIZES);
	return info->ii_AmCache;
}
