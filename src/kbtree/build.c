/*
 * build.c
 *	  CREATE INDEX: scan the table, sort, and load.
 */
#include "postgres.h"

#include "access/tableam.h"
#include "catalog/index.h"
#include "catalog/pg_type.h"
#include "commands/progress.h"
#include "miscadmin.h"
#include "pgstat.h"
#include "utils/memutils.h"

#include "core/building.h"
#include "kbtree/load.h"
#include "kbtree/ranksort.h"

typedef struct Build
{
	const KbTree *tree;
	Relation heap;
	bool is_unique;
	RankSort *sort;
	int64 nrows;
	MemoryContext scratch;

	/* The last live row loaded, if the index is unique */
	bool has_last;
	RowSpace last;
	PGAlignedBlock last_packed;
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

static void
sort_table_row(Relation index, ItemPointer tid, Datum *values, bool *is_null,
			   bool is_alive, void *argument)
{
	Build *build = argument;
	MemoryContext old = MemoryContextSwitchTo(build->scratch);
	RowSpace space;

	kb_form_row(index, tid, values, is_null, &space.row);
	row_set(&space.row, build->tree->leaf->ncolumns, is_alive, false);
	MemoryContextSwitchTo(old);
	ranksort_add(build->sort, &space.row);
	MemoryContextReset(build->scratch);
	build->nrows++;
}

static void
check_unique(Build *build, const Row *row)
{
	const KbTree *tree = build->tree;
	const char *name = RelationGetRelationName(tree->store.index);
	char *packed = build->last_packed.data;

	if (!row->values[tree->leaf->ncolumns] || !kb_key_must_be_unique(tree, row))
		return;
	if (build->has_last &&
		row_compare(tree->leaf, tree->nkeys, &build->last.row, row) == 0)
	{
		const char *key = kb_describe_key(tree, row);

		ereport(ERROR, (errcode(ERRCODE_UNIQUE_VIOLATION),
						errmsg("could not create unique index \"%s\"", name),
						key ? errdetail("Key %s is duplicated.", key)
							: errdetail("Duplicate keys exist."),
						errtableconstraint(build->heap, name)));
	}
	build->has_last = row_unpack(tree->leaf, tree->nkeys, packed,
								 packed + row_pack(tree->leaf, row, packed),
								 &build->last.row);
}

static void
load_sorted(Build *build)
{
	const int counters[] = {
		PROGRESS_CREATEIDX_SUBPHASE, PROGRESS_CREATEIDX_TUPLES_TOTAL,
		PROGRESS_SCAN_BLOCKS_TOTAL, PROGRESS_SCAN_BLOCKS_DONE};
	const int64 counts[] = {PHASE_LOADING, build->nrows, 0, 0};
	Loader *loader = loader_begin(build->tree);
	const Row *row;

	pgstat_progress_update_multi_param(lengthof(counters), counters, counts);
	for (int64 done = 1; (row = ranksort_next(build->sort)) != NULL; done++)
	{
		if (build->is_unique)
			check_unique(build, row);
		loader_add(loader, row);
		if (done % 1024 == 0 || done == build->nrows)
			pgstat_progress_update_param(PROGRESS_CREATEIDX_TUPLES_DONE, done);
	}
	loader_finish(loader);
}

IndexBuildResult *
kb_build(Relation heap, Relation index, IndexInfo *info)
{
	IndexBuildResult *result = palloc(sizeof(IndexBuildResult));
	MemoryContext context = AllocSetContextCreate(
		CurrentMemoryContext, "kbtree build", ALLOCSET_DEFAULT_SIZES);
	MemoryContext old = MemoryContextSwitchTo(context);
	Build build = {
		.tree = kb_tree(index), .heap = heap, .is_unique = info->ii_Unique};

	/* Say it when the index is made, not whenever it is rebuilt. */
	if (build.is_unique && (info->ii_Concurrent ||
							index->rd_createSubid != InvalidSubTransactionId))
		kb_warn_of_unique_limits(heap, index);
	kb_create(build.tree, MAIN_FORKNUM);
	build.scratch =
		AllocSetContextCreate(context, "kbtree row", ALLOCSET_DEFAULT_SIZES);
	build.sort = ranksort_begin(sorted_type(&build), maintenance_work_mem);

	pgstat_progress_update_param(PROGRESS_CREATEIDX_SUBPHASE, PHASE_SCANNING);
	result->heap_tuples = table_index_build_scan(heap, index, info, true, true,
												 sort_table_row, &build, NULL);
	result->index_tuples = (double) build.nrows;
	pgstat_progress_update_param(PROGRESS_CREATEIDX_SUBPHASE, PHASE_SORTING);
	ranksort_perform(build.sort);
	load_sorted(&build);

	ranksort_end(build.sort);
	MemoryContextSwitchTo(old);
	MemoryContextDelete(context);
	return result;
}

void
kb_buildempty(Relation index)
{
	kb_create(kb_tree(index), INIT_FORKNUM);
}
