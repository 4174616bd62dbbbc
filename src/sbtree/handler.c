/*
 * handler.c
 *	  The sbtree access method and its options.
 *
 * It has no scan that returns rows, so the planner makes no index path of it.
 * Queries reach it through the plan node in nodes/aggregate/.
 */
#include "postgres.h"

#include "access/reloptions.h"
#include "utils/guc.h"

#include "core/am/am.h"
#include "core/build/build.h"
#include "core/row/row.h"
#include "sbtree/am.h"
#include "sbtree/inspect/inspect.h"

static relopt_kind option_kind;

static Store
open_store(Relation index)
{
	return sbtree_open(index)->store;
}

/* Register the options and the kind of tree, when the library is loaded. */
void
sbtree_init(void)
{
	static const TreeKind kind = {.build = sbtree_build,
								  .open = open_store,
								  .verify = sbtree_verify,
								  .compact = sbtree_compact,
								  .describe_page = sbtree_describe_page,
								  .describe_tree = sbtree_describe_tree,
								  .draw = sbtree_draw};

	option_kind = add_reloption_kind();
	add_int_reloption(option_kind, "pending_limit",
					  "Size of the pending list, in kilobytes, past which a "
					  "writer folds it into the tree",
					  DEFAULT_PENDING_LIMIT, BLCKSZ / 1024, MAX_KILOBYTES,
					  ShareUpdateExclusiveLock);
	add_int_reloption(option_kind, "page_rows",
					  "Most entries on a page, for tests", PG_INT16_MAX, 4,
					  PG_INT16_MAX, ShareUpdateExclusiveLock);
	tree_kind_register(&kind);
}

/* Is this an sbtree index, or the partitioned parent of some? */
bool
is_sbtree(Relation index)
{
	return index->rd_indam && index->rd_indam->ambuild == sbtree_build;
}

static bytea *
sbtree_options(Datum options, bool validate)
{
	static const relopt_parse_elt table[] = {
		{"pending_limit", RELOPT_TYPE_INT, offsetof(SbOptions, pending_limit)},
		{"page_rows", RELOPT_TYPE_INT, offsetof(SbOptions, page_rows)}};

	return build_reloptions(options, validate, option_kind, sizeof(SbOptions),
							table, lengthof(table));
}

/*
 * The planner costs an index path before it finds that there is no way to run
 * it, so the result is never used.  The plan node's cost is in
 * nodes/aggregate/cost.c.
 */
static void
sbtree_cost(struct PlannerInfo *root, struct IndexPath *path, double loops,
			Cost *startup, Cost *total, Selectivity *selectivity,
			double *correlation, double *pages)
{
	*startup = *total = *correlation = *pages = 0;
	*selectivity = 1;
}

static IndexScanDesc
sbtree_begin_scan(Relation index, int nkeys, int norderbys)
{
	ereport(ERROR, (errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
					errmsg("an index using sbtree cannot return rows")));
	pg_unreachable();
}

static void
sbtree_rescan(IndexScanDesc scan, ScanKey keys, int nkeys, ScanKey orderbys,
			  int norderbys)
{
}

static void
sbtree_end_scan(IndexScanDesc scan)
{
}

PG_FUNCTION_INFO_V1(sbtree_handler);
Datum
sbtree_handler(PG_FUNCTION_ARGS)
{
	IndexAmRoutine *method = makeNode(IndexAmRoutine);

	method->amsupport = OPCLASS_NPROCS;
	method->amcanmulticol = true;
	method->amoptionalkey = true;
	method->amcaninclude = true;
	method->ampredlocks = true;
	method->amusemaintenanceworkmem = true;
	compat_allow_parallel_build(method);
	method->amparallelvacuumoptions = VACUUM_OPTION_NO_PARALLEL;

	method->ambuild = sbtree_build;
	method->ambuildempty = sbtree_build_empty;
	method->ambuildphasename = build_phase_name;
	method->aminsert = sbtree_insert;
	method->ambulkdelete = sbtree_bulk_delete;
	method->amvacuumcleanup = sbtree_vacuum_cleanup;
	method->amcostestimate = sbtree_cost;
	method->amoptions = sbtree_options;
	method->amvalidate = opclass_validate;
	method->ambeginscan = sbtree_begin_scan;
	method->amrescan = sbtree_rescan;
	method->amendscan = sbtree_end_scan;
	PG_RETURN_POINTER(method);
}
