/*
 * resources.h
 *	  The memory, and the help from autovacuum, that a tree can count on.
 */
#ifndef MVBT_CORE_AM_RESOURCES_H
#define MVBT_CORE_AM_RESOURCES_H

#include "access/genam.h"

extern int rebuild_kilobytes(void);
extern bool autovacuum_tends(Relation heap);
extern MemoryContext insert_scratch(struct IndexInfo *info);

#endif /* MVBT_CORE_AM_RESOURCES_H */
