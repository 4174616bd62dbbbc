/*
 * index.c
 *	  Opening an index, and converting between its columns and our rows.
 */
#include "postgres.h"

#include "catalog/pg_type.h"

#include "core/am/am.h"
#include "mvbt/index.h"

StaticAssertDecl(PAGE_BODY_START + sizeof(MvbtMeta) <= PAGE_BODY_END,
				 "the metapage needs blocks of at least 8 kB");

static bool
meta_is_sane(const StoreMeta *meta)
{
	return ((const MvbtMeta *) meta)->nruns <= MVBT_MAX_RUNS;
}

/* The run that has this owner id; NULL if the metapage lists none */
Run *
mvbt_find_run(MvbtMeta *meta, uint32 owner)
{
	for (uint32 i = 0; i < meta->nruns; i++)
		if (meta->runs[i].owner == owner)
			return &meta->runs[i];
	return NULL;
}

static bool
owner_is_live(const StoreMeta *store_meta, uint32 owner)
{
	MvbtMeta *meta = (MvbtMeta *) store_meta;

	return owner == meta->head.owner || owner == meta->sealed.owner ||
		   mvbt_find_run(meta, owner) != NULL;
}

static const StoreFormat mvbt_format = {.magic = MVBT_MAGIC,
										.version = MVBT_FORMAT_VERSION,
										.meta_size = sizeof(MvbtMeta),
										.is_sane = meta_is_sane,
										.is_live = owner_is_live};

static RowType *
leaf_type(Relation index, int nkeys)
{
	int first_included = IndexRelationGetNumberOfKeyAttributes(index);
	int nattributes = IndexRelationGetNumberOfAttributes(index);
	RowType *type =
		rowtype_create(nkeys + LEAF_INCLUDED + nattributes - first_included);

	for (int i = 0; i < nkeys; i++)
		rowtype_add_attribute(type, index, i);
	rowtype_add_integer(type, INT8OID);
	rowtype_add_integer(type, INT4OID);
	rowtype_add_integer(type, INT2OID);
	type->nsort = type->ncolumns;
	rowtype_add_integer(type, INT8OID);
	rowtype_add_integer(type, INT2OID);
	for (int i = first_included; i < nattributes; i++)
		rowtype_add_attribute(type, index, i);
	return type;
}

static RowType *
directory_type(const RowType *leaf, int nkeys)
{
	RowType *type = rowtype_create(2 * nkeys + ENTRY_LEVEL + 1);

	for (int i = 0; i < 2 * nkeys; i++)
		rowtype_add(type, &leaf->columns[i % nkeys]);
	rowtype_add_integer(type, INT8OID);
	rowtype_add_integer(type, INT8OID);
	rowtype_add_integer(type, INT4OID);
	rowtype_add_integer(type, INT2OID);
	return type;
}

/* Raises an error for a definition that an mvbt can't serve. */
static const Layout *
layout_of(Relation index)
{
	void **slot = index_cache_slot(index);

	if (unlikely(*slot == NULL))
	{
		TimeColumns time = time_columns_of(index, true);
		MemoryContext old = MemoryContextSwitchTo(index->rd_indexcxt);
		Layout *layout = palloc(sizeof(Layout));

		require_time_classes(index, &time);
		layout->time = time;
		layout->nkeys = time.first;
		layout->leaf = leaf_type(index, layout->nkeys);
		layout->directory = directory_type(layout->leaf, layout->nkeys);
		layout->head_inner = blink_inner_type(layout->leaf);
		layout->store =
			store_of(index, &mvbt_format,
					 row_type_had_other_order(layout->leaf), NULL, 0);
		MemoryContextSwitchTo(old);
		*slot = layout;
	}
	return *slot;
}

/*
 * Fill in an Mvbt for an index that the caller has open.  Reads no page.  The
 * heap may be NULL unless rows are to be inserted, merged or verified.
 */
void
mvbt_open(Mvbt *mvbt, Relation heap, Relation index)
{
	const MvbtOptions *options;

	mvbt->index = index;
	mvbt->heap = heap;
	mvbt->layout = layout_of(index);
	mvbt->store = mvbt->layout->store;
	options = (const MvbtOptions *) index->rd_options;
	mvbt->head_pages = options ? options->head_pages : DEFAULT_HEAD_PAGES;
	mvbt->page_capacity = options ? options->page_capacity : 0;
	mvbt->during_merge = NULL;
}

/*
 * The instants at which a row of the leaf type holds; a BlinkSpanOf.  An
 * irregular period gets all of them, since a search may want it whatever its
 * window.
 */
Span
row_instants(const RowType *type, const Row *row)
{
	Period period = row_period(&(Layout){.nkeys = type->nsort - LEAF_END}, row);

	if (!period_is_regular(&period))
		return ENDLESS_SPAN;
	return (Span){period.start, period_last(&period)};
}

/* Describe a head, sealed or not, for the functions of head/. */
BlinkTree
mvbt_head_tree(const Mvbt *mvbt, Head head)
{
	return (BlinkTree){.store = &mvbt->store,
					   .leaf_type = mvbt->layout->leaf,
					   .inner_type = mvbt->layout->head_inner,
					   .span_of = row_instants,
					   .owner = head.owner,
					   .root = head.root,
					   .max_rows = mvbt->page_capacity};
}

static void
count_row(const Row *row, void *count)
{
	(*(int64 *) count)++;
}

/*
 * Count the rows in the heads that a copy of the metapage lists.  The count is
 * too low if one is converted meanwhile.  No page may be locked.
 */
int64
mvbt_count_pending(const Mvbt *mvbt, const MvbtMeta *meta)
{
	Head heads[] = {meta->sealed, meta->head};
	KeySearch all;
	int64 count = 0;
	BlinkSearch search = {.keys = &all,
						  .window = ENDLESS_SPAN,
						  .visit = count_row,
						  .argument = &count};

	key_search_begin(&all, mvbt->layout->leaf, 0);
	key_search_finish(&all);
	for (Size i = 0; i < lengthof(heads); i++)
	{
		BlinkTree tree = mvbt_head_tree(mvbt, heads[i]);

		if (tree.owner != 0)
			blink_search(&tree, &search);
	}
	return count;
}

/*
 * Make a leaf row of the values that the server has computed for the index.
 * Raises an error if it is too large.  May allocate in the current context.
 */
void
mvbt_form_row(Relation index, ItemPointer tid, const Datum *values,
			  const bool *is_null, Row *row)
{
	const Layout *layout = layout_of(index);
	const RowType *type = layout->leaf;
	Period period = period_from_columns(&layout->time, values, is_null);
	Datum *fields = &row->values[layout->nkeys];
	int attribute = IndexRelationGetNumberOfKeyAttributes(index);

	row->nulls = 0;
	for (int i = 0; i < layout->nkeys; i++)
		row_set_input(type, row, i, values[i], is_null[i]);
	fields[LEAF_START] = Int64GetDatum(period.start);
	fields[LEAF_BLOCK] = Int64GetDatum((int32) ItemPointerGetBlockNumber(tid));
	fields[LEAF_OFFSET] = Int64GetDatum((int16) tid->ip_posid);
	fields[LEAF_END] = Int64GetDatum(period.end);
	fields[LEAF_FLAGS] = Int64GetDatum(period.flags);
	for (int i = leaf_column(layout, LEAF_INCLUDED); i < type->ncolumns;
		 i++, attribute++)
		row_set_input(type, row, i, values[attribute], is_null[attribute]);
	row_check_size(type, row, index);
}

/*
 * Make a directory's row for a child.  Its least keys are the first columns of
 * "low", and its greatest are those of "high" from high_offset on.  Values that
 * are passed by reference are not copied.
 */
void
mvbt_form_entry(const Layout *layout, const Row *low, const Row *high,
				int high_offset, Span life, TreeTop child, Row *entry)
{
	Datum *fields = &entry->values[entry_column(layout, 0)];

	entry->nulls = 0;
	for (int i = 0; i < layout->nkeys; i++)
	{
		row_set(entry, i, low->values[i], row_is_null(low, i));
		row_set(entry, layout->nkeys + i, high->values[high_offset + i],
				row_is_null(high, high_offset + i));
	}
	fields[ENTRY_FIRST] = Int64GetDatum(life.low);
	fields[ENTRY_LAST] = Int64GetDatum(life.high);
	fields[ENTRY_CHILD] = Int64GetDatum((int32) child.block);
	fields[ENTRY_LEVEL] = Int64GetDatum(child.level);
}

/*
 * Compare, in the index's order, the keys that two rows have from an offset on.
 * The offset is 0, or nkeys for the greatest keys of a directory's row.
 */
int
mvbt_compare_keys(const Layout *layout, const Row *a, int a_offset,
				  const Row *b, int b_offset)
{
	Assert(a_offset == 0 || a_offset == layout->nkeys);
	Assert(b_offset == 0 || b_offset == layout->nkeys);
	for (int i = 0; i < layout->nkeys; i++)
	{
		int order = cell_compare(&layout->leaf->columns[i], a, a_offset + i, b,
								 b_offset + i);

		if (order != 0)
			return order;
	}
	return 0;
}
