/*
 * module.c
 *	  What happens when the library is loaded.
 *
 * Any query that opens one of our indexes loads the library, so this must
 * stay cheap and must not touch the catalogs.
 */
#include "postgres.h"

#include "fmgr.h"

#include "hooks.h"
#include "kbtree/kbtree.h"
#include "mvbt/mvbt.h"
#include "sbtree/sbtree.h"

PG_MODULE_MAGIC;

PGDLLEXPORT void _PG_init(void);

/* Registers the trees and their options, the settings and the hooks. */
void
_PG_init(void)
{
	mvbt_init();
	sbtree_init();
	kbtree_init();
	define_settings();
	install_hooks();
}
