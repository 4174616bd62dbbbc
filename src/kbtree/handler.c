/*
 * handler.c
 *	  What the kbtree access method can do.
 *
 * From PostgreSQL 18 on, the planner calls the handler for queries that have
 * nothing to do with us, so it must stay trivial.
 */
#include "postgres.h"

#include "core/build/build.h"
#include "kbtree/am.h"
#include "kbtree/index.h"
#include "kbtree/kbtree.h"

PG_FUNCTION_INFO_V1(kbtree_handler);

/* Every column is stored as it came, so an index-only scan can return it. */
static bool
kbtree_can_return(Relation index, int attribute)
{
	return true;
}

/* The access method's handler: returns its IndexAmRoutine. */
Datum
kbtree_handler(PG_FUNCTION_ARGS)
{
	IndexAmRoutine *method = makeNode(IndexAmRoutine);

	method->amstrategies = KB_SEEK_STRATEGY;
	method->amsupport = OPCLASS_NPROCS;
	method->amcanorder = true;
	method->amcanbackward = true;
	method->amcanunique = true;
	method->amcanmulticol = true;
	method->amoptionalkey = true;
	method->amsearcharray = true;
	method->amsearchnulls = true;
	method->amclusterable = true;
	method->amcanparallel = true;
	method->amcaninclude = true;
	method->ampredlocks = true;
	method->amparallelvacuumoptions = VACUUM_OPTION_PARALLEL_BULKDEL;
	compat_order_as_btree(method);
	compat_allow_parallel_build(method);

	method->ambuild = kbtree_build;
	method->ambuildempty = kbtree_build_empty;
	method->ambuildphasename = build_phase_name;
	method->aminsert = kbtree_insert;
	method->ambulkdelete = kbtree_bulk_delete;
	method->amvacuumcleanup = kbtree_vacuum_cleanup;
	method->amcanreturn = kbtree_can_return;
	method->amcostestimate = kbtree_cost_estimate;
	method->amoptions = kbtree_options;
	method->amvalidate = opclass_validate;
	method->ambeginscan = kbtree_begin_scan;
	method->amrescan = kbtree_rescan;
	method->amgettuple = kbtree_get_tuple;
	method->amgetbitmap = kbtree_get_bitmap;
	method->amendscan = kbtree_end_scan;
	method->ammarkpos = kbtree_mark_position;
	method->amrestrpos = kbtree_restore_position;
	method->amestimateparallelscan = kbtree_estimate_parallel_scan;
	method->aminitparallelscan = kbtree_init_parallel_scan;
	method->amparallelrescan = kbtree_parallel_rescan;
	PG_RETURN_POINTER(method);
}

static Store
open_store(Relation index)
{
	return kb_tree(index)->store;
}

/*
 * Make the kbtree known to the functions that take an index of any of our
 * methods, such as mvbt.verify.  Called once, when the library is loaded.
 */
void
kbtree_init(void)
{
	static const TreeKind kind = {.build = kbtree_build,
								  .open = open_store,
								  .verify = kbtree_verify,
								  .describe_page = kbtree_describe_page,
								  .describe_tree = kbtree_describe_tree,
								  .draw = kbtree_draw};

	tree_kind_register(&kind);
}
