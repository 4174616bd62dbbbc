/*
 * build.c
 *	  CREATE INDEX: scan the table, sort, and load.
 *
 * Each member of the crew sorts a range of keys and makes its leaves.  The
 * leader writes them all, so that they lie in the file in their order.
 */
#include "postgres.h"

#include "catalog/pg_type.h"

#include "core/build/building.h"
#include "core/build/parallel.h"
#include "core/sort/ranksort.h"
#include "kbtree/tree/load.h"

DECLARE_BUILD_WORKER(kb_build_worker);

typedef struct Build
{
	Crew *crew;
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

	kb_form_row(build->crew->index, tid, values, is_null, row);
	row_set(row, build->tree->leaf->ncolumns, is_alive, false);
	return true;
}

static void
sort_row(void *argument, const Row *row)
{
	ranksort_add(((Build *) argument)->sort, row);
}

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
						errtableconstraint(build->crew->heap, name)));
	}
	last_row_set(&build->last, tree, row);
}

static void
mail_leaf(void *crew, const char *image)
{
	mail_send(crew, CREW_LEADER, (Bytes){image, BLCKSZ});
}

static void
load_range(Build *build)
{
	Crew *crew = build->crew;
	Loader *loader = loader_begin(build->tree);
	PGAlignedBlock image;
	const Row *row;
	Bytes letter;

	if (crew->member != CREW_LEADER)
		loader_divert(loader, mail_leaf, crew);
	while ((row = ranksort_next(build->sort)) != NULL)
	{
		if (build->is_unique)
			check_unique(build, row);
		loader_add(loader, row);
		crew_count_loaded(crew);
	}
	if (crew->member != CREW_LEADER)
		loader_finish(loader);
	mail_deliver(crew);
	while (mail_receive(crew, &letter))
		loader_add_leaf(loader, memcpy(image.data, letter.data, BLCKSZ));
	if (crew->member == CREW_LEADER)
		loader_finish(loader);
}

static void
build_range(Crew *crew)
{
	Build build = {.crew = crew,
				   .tree = kb_tree(crew->index),
				   .is_unique = crew->info->ii_Unique};
	RowType *dealt = sorted_type(&build);

	/* Rows that may not have the same key must meet: deal without the TID. */
	dealt->nsort -= build.is_unique;
	build.sort = ranksort_begin(sorted_type(&build), crew->kilobytes);
	deal_rows(crew, &(RowDeal){dealt, form_row, sort_row, &build});
	crew_begin_phase(crew, PHASE_SORTING);
	ranksort_perform(build.sort);
	crew_begin_phase(crew, PHASE_LOADING);
	load_range(&build);
	ranksort_end(build.sort);
}

void
kb_build_worker(dsm_segment *segment, shm_toc *toc)
{
	crew_join(segment, toc, build_range);
}

IndexBuildResult *
kb_build(Relation heap, Relation index, IndexInfo *info)
{
	if (info->ii_Unique && build_is_first(index, info))
		kb_warn_of_unique_limits(heap, index);
	kb_create(kb_tree(index), MAIN_FORKNUM);
	return crew_build(heap, index, info, build_range, "kb_build_worker");
}

void
kb_buildempty(Relation index)
{
	kb_create(kb_tree(index), INIT_FORKNUM);
}
