/*
 * build.c
 *	  CREATE INDEX: scan the table, sort, and load.
 *
 * Each participant of the build scans part of the table, and sends every row to
 * the participant that owns its range of keys.  Each then sorts its range and
 * makes images of its leaves.  The leader writes them all, so that they lie in
 * the file in their order.  In a serial build the leader is the only
 * participant.
 */
#include "postgres.h"

#include "catalog/pg_type.h"

#include "core/build/build.h"
#include "core/sort/sort.h"
#include "kbtree/am.h"
#include "kbtree/tree/tree.h"

DECLARE_BUILD_WORKER(kbtree_build_worker);

typedef struct Build
{
	ParallelBuild *parallel;
	const KbTree *tree;
	bool is_unique;
	RankSort *sort;
	LastRow last; /* the last live one loaded, if the index is unique */
} Build;

/* A leaf's row, and for a unique index a last column: is the row alive? */
static RowType *
sorted_type(const Build *build)
{
	const RowType *leaf = build->tree->leaf;
	RowType *type = rowtype_create(leaf->ncolumns + 1);

	for (int i = 0; i < leaf->ncolumns; i++)
		rowtype_add(type, &leaf->columns[i]);
	if (build->is_unique)
		rowtype_add_integer(type, INT2OID);
	type->nsort = leaf->nsort;
	return type;
}

static bool
form_row(void *argument, ItemPointer tid, const Datum *values,
		 const bool *is_null, bool is_alive, Row *row)
{
	const Build *build = argument;

	kb_form_row(build->parallel->index, tid, values, is_null, row);
	row_set(row, build->tree->leaf->ncolumns, is_alive, false);
	return true;
}

static void
sort_row(void *argument, const Row *row)
{
	ranksort_add(((Build *) argument)->sort, row);
}

/* Rows come sorted, so a live duplicate follows the last live row. */
static void
check_unique(Build *build, const Row *row)
{
	const KbTree *tree = build->tree;
	const char *name = RelationGetRelationName(tree->store.index);

	if (!row->values[tree->leaf->ncolumns] || !kb_key_must_be_unique(tree, row))
		return;
	if (last_row_has_key(&build->last, tree, row))
	{
		const char *key = kb_describe_key(tree, row);

		ereport(ERROR, (errcode(ERRCODE_UNIQUE_VIOLATION),
						errmsg("could not create unique index \"%s\"", name),
						key ? errdetail("Key %s is duplicated.", key)
							: errdetail("Duplicate keys exist."),
						errtableconstraint(build->parallel->heap, name)));
	}
	last_row_set(&build->last, tree, row);
}

static void
send_leaf(void *parallel, const char *image)
{
	exchange_send(parallel, BUILD_LEADER, (Bytes){image, BLCKSZ});
}

/* Turn our sorted rows into leaves.  The leader then adds the workers' too. */
static void
load_range(Build *build)
{
	ParallelBuild *parallel = build->parallel;
	KbLoader *loader = kb_loader_begin(build->tree);
	PGAlignedBlock image;
	const Row *row;
	Bytes message;

	if (parallel->participant != BUILD_LEADER)
		kb_loader_divert(loader, send_leaf, parallel);
	while ((row = ranksort_next(build->sort)) != NULL)
	{
		if (build->is_unique)
			check_unique(build, row);
		kb_loader_add(loader, row);
		parallel_build_count_loaded(parallel);
	}
	if (parallel->participant != BUILD_LEADER)
		kb_loader_finish(loader);
	exchange_deliver(parallel);
	while (exchange_receive(parallel, &message))
		kb_loader_add_leaf(loader, memcpy(image.data, message.data, BLCKSZ));
	if (parallel->participant == BUILD_LEADER)
		kb_loader_finish(loader);
}

/* What each participant does */
static void
build_range(ParallelBuild *parallel)
{
	Build build = {.parallel = parallel,
				   .tree = kb_tree(parallel->index),
				   .is_unique = parallel->info->ii_Unique};
	RowType *partitioned = sorted_type(&build);

	/* Duplicates must meet in one participant: partition without the TID. */
	partitioned->nsort -= build.is_unique;
	build.sort = ranksort_begin(sorted_type(&build), parallel->kilobytes);
	partition_rows(parallel,
				   &(RowPartitioner){partitioned, form_row, sort_row, &build});
	parallel_build_begin_phase(parallel, PHASE_SORTING);
	ranksort_perform(build.sort);
	parallel_build_begin_phase(parallel, PHASE_LOADING);
	load_range(&build);
	ranksort_end(build.sort);
}

/* The entry point of a parallel worker. */
void
kbtree_build_worker(dsm_segment *segment, shm_toc *toc)
{
	parallel_build_join(segment, toc, build_range);
}

/* Write the metapage, the interlock pages, and a root with no rows. */
static void
create_empty_tree(const KbTree *tree, ForkNumber fork)
{
	PageBuilder *builder = page_builder_create(tree, 0, 0);
	PGAlignedBlock image;

	store_new_owner(&tree->store, store_init_meta(&tree->store, image.data));
	store_create(&tree->store, fork, image.data);
	page_builder_prepare(builder);
	page_builder_encode(builder, 0, 0, ROOT_LINKS, image.data);
	store_append(&tree->store, fork, image.data);
}

/*
 * ambuild: fill a new index from its table.  The server holds the locks on
 * both, and no one else uses the index yet.
 */
IndexBuildResult *
kbtree_build(Relation heap, Relation index, IndexInfo *info)
{
	if (info->ii_Unique && build_is_first(index, info))
		kb_warn_of_unique_limits(heap, index);
	create_empty_tree(kb_tree(index), MAIN_FORKNUM);
	return parallel_build_run(heap, index, info, build_range,
							  "kbtree_build_worker");
}

/* ambuildempty: write the init fork of an unlogged index. */
void
kbtree_build_empty(Relation index)
{
	create_empty_tree(kb_tree(index), INIT_FORKNUM);
}
