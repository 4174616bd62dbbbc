/*
 * handler.c
 *	  What the mvbt access method can do, and its options.
 */
#include "postgres.h"

#include "access/reloptions.h"
#include "utils/lsyscache.h"

#include "core/am/am.h"
#include "core/build/build.h"
#include "core/row/row.h"
#include "mvbt/am.h"
#include "mvbt/mvbt.h"

static relopt_kind option_kind;

static Store
open_store(Relation index)
{
	Mvbt mvbt;

	mvbt_open(&mvbt, NULL, index);
	return mvbt.store;
}

static const TreeKind kind = {.build = mvbt_build,
							  .open = open_store,
							  .verify = mvbt_verify,
							  .compact = mvbt_compact,
							  .describe_page = mvbt_describe_page,
							  .describe_tree = mvbt_describe_tree,
							  .draw = mvbt_draw};

PG_FUNCTION_INFO_V1(mvbt_handler);

/* Register the options and the kind of tree, when the library is loaded. */
void
mvbt_init(void)
{
	option_kind = add_reloption_kind();
	add_int_reloption(option_kind, "head_pages",
					  "Size at which new rows are built into a run",
					  DEFAULT_HEAD_PAGES, 2, 4096, ShareUpdateExclusiveLock);
	add_int_reloption(option_kind, "page_capacity",
					  "Most entries on a page, for tests", 0, MIN_PAGE_CAPACITY,
					  COLUMNS_MAX_ROWS, AccessExclusiveLock);
	tree_kind_register(&kind);
}

static bytea *
mvbt_options(Datum options, bool validate)
{
	static const relopt_parse_elt fields[] = {
		{"head_pages", RELOPT_TYPE_INT, offsetof(MvbtOptions, head_pages)},
		{"page_capacity", RELOPT_TYPE_INT,
		 offsetof(MvbtOptions, page_capacity)}};

	return build_reloptions(options, validate, option_kind, sizeof(MvbtOptions),
							fields, lengthof(fields));
}

static bool
mvbt_can_return(Relation index, int attribute)
{
	Mvbt mvbt;

	mvbt_open(&mvbt, NULL, index);
	return !mvbt.layout->time.is_mapped || attribute <= mvbt.layout->nkeys ||
		   attribute > IndexRelationGetNumberOfKeyAttributes(index);
}

COMPAT_PERIOD_TRANSLATION(mvbt_translate, RANGE_OVERLAPS,
						  RANGE_OVERLAPS + MULTIRANGE_STRATEGY_OFFSET,
						  EITHER_WITHIN_STRATEGY)

/* The access method's handler function */
Datum
mvbt_handler(PG_FUNCTION_ARGS)
{
	IndexAmRoutine *am = makeNode(IndexAmRoutine);

	am->amsupport = OPCLASS_NPROCS;
	am->amcanmulticol = true;
	am->amoptionalkey = true;
	am->amsearcharray = true;
	am->ampredlocks = true;
	am->amsearchnulls = true;
	am->amcanparallel = true;
	am->amcaninclude = true;
	am->amusemaintenanceworkmem = true;
	compat_allow_parallel_build(am);
	compat_serve_period_keys(am, mvbt_translate);

	/* Merging compares keys, which may be unsafe in a parallel worker. */
	am->amparallelvacuumoptions = VACUUM_OPTION_NO_PARALLEL;

	am->ambuild = mvbt_build;
	am->ambuildempty = mvbt_build_empty;
	am->ambuildphasename = build_phase_name;
	am->aminsert = mvbt_insert;
	am->ambulkdelete = mvbt_bulk_delete;
	am->amvacuumcleanup = mvbt_vacuum_cleanup;
	am->amcanreturn = mvbt_can_return;
	am->amcostestimate = mvbt_cost_estimate;
	am->amoptions = mvbt_options;
	am->amvalidate = opclass_validate;
	am->ambeginscan = mvbt_begin_scan;
	am->amrescan = mvbt_rescan;
	am->amgettuple = mvbt_get_tuple;
	am->amgetbitmap = mvbt_get_bitmap;
	am->amendscan = mvbt_end_scan;
	am->amestimateparallelscan = mvbt_estimate_parallel_scan;
	am->aminitparallelscan = mvbt_init_parallel_scan;
	am->amparallelrescan = mvbt_parallel_rescan;
	PG_RETURN_POINTER(am);
}
