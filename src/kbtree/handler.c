/*
 * handler.c
 *	  What the kbtree access method can do.
 *
 * From PostgreSQL 18 on, the planner calls the handler for queries that have
 * nothing to do with us, so it must stay trivial.
 */
#include "postgres.h"

#include "core/am/am.h"
#include "core/build/build.h"
#include "core/row/row.h"
#include "kbtree/index.h"

PG_FUNCTION_INFO_V1(kbtree_handler);

static bool
kb_canreturn(Relation index, int attribute)
{
	return true;
}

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
	method->amparallelvacuumoptions = VACUUM_OPTION_PARALLEL_BULKDEL;
	compat_order_as_btree(method);
	compat_allow_parallel_build(method);

	method->ambuild = kb_build;
	method->ambuildempty = kb_buildempty;
	method->ambuildphasename = build_phase_name;
	method->aminsert = kb_insert;
	method->ambulkdelete = kb_bulkdelete;
	method->amvacuumcleanup = kb_vacuumcleanup;
	method->amcanreturn = kb_canreturn;
	method->amcostestimate = kb_costestimate;
	method->amoptions = kb_options;
	method->amvalidate = opclass_validate;
	method->ambeginscan = kb_beginscan;
	method->amrescan = kb_rescan;
	method->amgettuple = kb_gettuple;
	method->amgetbitmap = kb_getbitmap;
	method->amendscan = kb_endscan;
	method->ammarkpos = kb_markpos;
	method->amrestrpos = kb_restrpos;
	method->amestimateparallelscan = kb_estimateparallelscan;
	method->aminitparallelscan = kb_initparallelscan;
	method->amparallelrescan = kb_parallelrescan;
	PG_RETURN_POINTER(method);
}

static Store
open_store(Relation index)
{
	return kb_tree(index)->store;
}

void
kbtree_init(void)
{
	static const TreeKind kind = {.build = kb_build,
								  .open = open_store,
								  .verify = kb_verify,
								  .describe_page = kb_describe_page,
								  .describe_tree = kb_describe_tree,
								  .draw = kb_draw};

	tree_kind_register(&kind);
}
