/*
 * index.c
 *	  What an index's definition and options mean for its tree.
 */
#include "postgres.h"

#include "access/reloptions.h"
#include "catalog/pg_type.h"

#include "core/am/am.h"
#include "kbtree/index.h"

#define DEFAULT_FILLFACTOR 90
#define MIN_PAGE_ROWS 4

typedef struct KbOptions
{
	int32 vl_len_;
	int fillfactor;
	int page_rows;
} KbOptions;

static bool
meta_is_sane(const StoreMeta *meta)
{
	return meta->next_owner > STORE_FIRST_OWNER;
}

/* The tree has one owner for life.  Deleted pages pass to others. */
static bool
owner_is_live(const StoreMeta *meta, uint32 owner)
{
	return owner == STORE_FIRST_OWNER;
}

static const StoreFormat kb_format = {.magic = KB_MAGIC,
									  .version = KB_FORMAT_VERSION,
									  .meta_size = sizeof(StoreMeta),
									  .is_sane = meta_is_sane,
									  .is_live = owner_is_live};

/* Work out a KbTree from the index's definition. */
static KbTree *
describe_tree(Relation index)
{
	int nattributes = IndexRelationGetNumberOfAttributes(index);
	KbTree *tree = palloc0(sizeof(KbTree));

	tree->nkeys = IndexRelationGetNumberOfKeyAttributes(index);
	tree->leaf = rowtype_create(nattributes + 1);
	tree->directory = rowtype_create(tree->nkeys + 2);

	for (int i = 0; i < tree->nkeys; i++)
		rowtype_add_attribute(tree->leaf, index, i);
	rowtype_add_integer(tree->leaf, INT8OID);
	for (int i = 0; i <= tree->nkeys; i++)
		rowtype_add(tree->directory, &tree->leaf->columns[i]);
	for (int i = tree->nkeys; i < nattributes; i++)
		rowtype_add_attribute(tree->leaf, index, i);
	rowtype_add_integer(tree->directory, INT8OID);
	tree->leaf->nsort = tree->directory->nsort = tree->nkeys + 1;
	tree->store = store_of(index, &kb_format,
						   row_type_had_other_order(tree->leaf), NULL, 0);

	tree->max_row_size =
		MAXALIGN_DOWN((TRIE_MAX_SIZE - TRIE_TIERS_START -
					   (nattributes + 2) * (Size) TIER_MAX_OVERHEAD) /
					  3);
	return tree;
}

/*
 * The index's KbTree, which is kept in its relcache entry.  Reads no page, so
 * it serves before the index is built.
 */
KbTree *
kb_tree(Relation index)
{
	void **cache = index_cache_slot(index);

	if (*cache == NULL)
	{
		MemoryContext old = MemoryContextSwitchTo(index->rd_indexcxt);

		*cache = describe_tree(index);
		MemoryContextSwitchTo(old);
	}
	return *cache;
}

/*
 * The same for an index that has been built.  The first call share-locks the
 * metapage for a moment, and raises an error if we cannot read this format.
 */
KbTree *
kb_checked_tree(Relation index)
{
	KbTree *tree = kb_tree(index);

	if (!tree->format_checked)
		pfree(store_copy_meta(&tree->store));
	tree->format_checked = true;
	return tree;
}

/*
 * Make a leaf's row of the executor's values.  Raises an error if the row is
 * too large.  May allocate in the current context.
 */
void
kb_form_row(Relation index, ItemPointer tid, const Datum *values,
			const bool *is_null, Row *row)
{
	const KbTree *tree = kb_tree(index);

	row->nulls = 0;
	for (int i = 0; i < tree->leaf->ncolumns - 1; i++)
		row_set_input(tree->leaf, row, i + (i >= tree->nkeys), values[i],
					  is_null[i]);
	row_set(row, tree->nkeys, tid_to_datum(tid), false);
	row_check_limit(tree->leaf, row, tree->max_row_size, index);
}

/* amoptions: parse the options of WITH (...). */
bytea *
kbtree_options(Datum options, bool validate)
{
	local_relopts known;

	init_local_reloptions(&known, sizeof(KbOptions));
	add_local_int_reloption(
		&known, "fillfactor",
		"Percentage to which builds and appends fill a leaf",
		DEFAULT_FILLFACTOR, 10, 100, offsetof(KbOptions, fillfactor));
	add_local_int_reloption(
		&known, "page_rows", "Most entries in a page, for tests", KB_MAX_ROWS,
		MIN_PAGE_ROWS, KB_MAX_ROWS, offsetof(KbOptions, page_rows));
	return build_local_reloptions(&known, options, validate);
}

/* The most entries that a page may have: the option page_rows. */
int
kb_page_rows(const KbTree *tree)
{
	const KbOptions *options =
		(const KbOptions *) tree->store.index->rd_options;

	return options ? options->page_rows : KB_MAX_ROWS;
}

/*
 * Where the trie ends on a leaf that is filled in order, going by fillfactor.
 */
Size
kb_fill_size(const KbTree *tree)
{
	const KbOptions *options =
		(const KbOptions *) tree->store.index->rd_options;

	return TRIE_MAX_SIZE *
		   (options ? options->fillfactor : DEFAULT_FILLFACTOR) / 100;
}
