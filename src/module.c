/*
 * module.c
 *	  What happens when the library is loaded.
 *
 * Any query that opens one of our indexes loads the library, so this must
 * stay cheap and must not touch the catalogs.
 */
#include "postgres.h"

#include "fmgr.h"
#include "utils/guc.h"

#include "core/storage/storage.h"
#include "kbtree/kbtree.h"
#include "mvbt/mvbt.h"
#include "nodes/aggregate/aggregate.h"
#include "planner/kbtreepaths.h"
#include "planner/periodpaths.h"
#include "versioning/versioning.h"

PG_MODULE_MAGIC;

PGDLLEXPORT void _PG_init(void);

void
_PG_init(void)
{
	fault_init();
	mvbt_init();
	period_paths_init();
	sbtree_init();
	aggregate_planner_init();
	kbtree_init();
	kbtree_paths_init();
	versioning_init();
	MarkGUCPrefixReserved("mvbt");
}
