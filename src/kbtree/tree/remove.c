/*
 * remove.c
 *	  Rewriting a leaf without some of its rows, on the same page.
 *
 * Fewer rows don't always take less room, since the trie and the tail lean on
 * each other.  But VACUUM must do without a new page.
 */
#include "postgres.h"

#include "kbtree/tree/tree.h"

/* Add a row to the tail of a page's image, if it has room. */
static bool
add_to_tail(const Trie *old, const Row *row, Page image)
{
	PageHeader header = (PageHeader) image;
	TailAddition addition;
	Probe probe;
	Place place;
	Trie trie;

	trie_open(&trie, old->tree, image, old->block);
	probe_from_row(&probe, row, trie.type->nsort, PROBE_AT);
	place = trie_place(&trie, &probe, trie_locate(&trie, &probe));
	if (!tail_prepare(&trie, row, place, &addition))
		return false;
	memcpy(image + HEAD_OFFSET(order) + place.tail, addition.order,
		   trie.ntail - place.tail + 1);
	memcpy(image + header->pd_lower, &addition.slot, sizeof(TailSlot));
	memcpy(image + addition.slot.offset, addition.packed.data, addition.size);
	header->pd_lower += sizeof(TailSlot);
	header->pd_upper = addition.slot.offset;
	return true;
}

/* A leaf's rows without some, which are given by their places in its order */
static PageBuilder *
builder_without(const Trie *trie, const bool *to_remove)
{
	PageBuilder *builder = page_builder_from_page(trie);

	page_builder_remove(builder, to_remove);
	return builder;
}

static int
place_of_row(const Trie *trie, int row)
{
	return row + tail_first_at(trie, row + 1);
}

/* The rows of the trie, the high key included, whose keys equal those of one */
static Range
rows_with_key_of(const Trie *trie, int row)
{
	RowSpace space;
	Probe probe;
	Range rows;

	trie_row(trie, row, &space.row);
	probe_from_row(&probe, &space.row, trie->tree->nkeys, PROBE_BEFORE);
	rows.from = trie_locate(trie, &probe);
	probe.end = PROBE_AFTER;
	rows.to = trie_locate(trie, &probe);
	return rows;
}

/*
 * A placeholder's TID must not widen the codes, so it is taken from among the
 * trie's.  With the page's first key it must not fall below the separator
 * either.
 */
static Datum
placeholder_tid(const Trie *trie, int row, bool has_first_key)
{
	Datum greatest = 0;

	if (has_first_key)
		return (trie_tid(trie, row) & ~(Datum) PG_UINT16_MAX) |
			   (MaxHeapTuplesPerPage + 1);
	for (int i = 0; i < trie->nrows; i++)
		greatest = Max(greatest, trie_tid(trie, i));
	return greatest & ~(Datum) PG_UINT16_MAX;
}

/* Keep the tail's donors that would go, unless another row has their keys. */
static void
keep_donors(const Trie *trie, PageBuilder *builder, bool *not_in_trie)
{
	for (int rank = 0; rank < trie->ntail; rank++)
	{
		const TailSlot *slot = tail_slot(trie, rank);
		bool is_needed = true;
		Range equal;

		if (slot->shared == 0 || slot->donor >= trie->nrows ||
			!not_in_trie[place_of_row(trie, slot->donor)])
			continue;
		equal = rows_with_key_of(trie, slot->donor);
		for (int row = equal.from; is_needed && row < equal.to; row++)
			is_needed = not_in_trie[place_of_row(trie, row)];
		if (!is_needed)
			continue;
		not_in_trie[place_of_row(trie, slot->donor)] = false;
		builder->columns[trie->tree->nkeys]
			.cells[place_of_row(trie, slot->donor)] =
			(int64) placeholder_tid(trie, slot->donor, equal.from == 0);
		builder->keeps_placeholders = true;
	}
}

/*
 * In the trie, one row of the tail can widen the codes of all others.  So if
 * the rows that stay don't fit a trie, those of the tail stay in the tail, and
 * their donors in the trie.  Neither then takes more room than before.
 */
static bool
encode_with_tail(const Trie *trie, const bool *to_remove, Page image)
{
	int nentries = trie->nrows + trie->ntail;
	bool *not_in_trie = palloc0(nentries + 1);
	PageBuilder *builder = page_builder_from_page(trie);
	Place place = {0};
	bool fits;

	for (int i = 0; i < nentries; i++)
		not_in_trie[i] =
			(next_item(trie, &place) & ITEM_IN_TAIL) || to_remove[i];
	keep_donors(trie, builder, not_in_trie);
	if (builder->keeps_placeholders)
		store_raise_version(&trie->tree->store);
	page_builder_remove(builder, not_in_trie);
	fits = kb_encode_if_fits(builder, kb_links(trie), KB_MAX_ROWS, image);
	place = (Place){0};
	for (int i = 0; fits && i < nentries; i++)
	{
		RowSpace space;

		trie_read_next(trie, &place, &space.row);
		if (not_in_trie[i] && !to_remove[i])
			fits = add_to_tail(trie, &space.row, image);
	}
	return fits;
}

/*
 * Remove the rows at some places in a leaf's order, among which must be all its
 * placeholders.  The leaf is exclusively locked, and is released.  It is split
 * only if a donor has left its rows to a twin, whose bytes are of no use to
 * them, or if a placeholder's TID lies just past what the codes' width allows.
 */
void
kb_remove_rows(const Trie *trie, Buffer buffer, const bool *to_remove)
{
	PGAlignedBlock image;

	Assert(trie->level == 0 && buffer_is_locked_exclusively(buffer));
	if (kb_encode_if_fits(builder_without(trie, to_remove), kb_links(trie),
						  KB_MAX_ROWS, image.data) ||
		encode_with_tail(trie, to_remove, image.data))
	{
		write_page(trie->tree->store.index, buffer, image.data);
		UnlockReleaseBuffer(buffer);
	}
	else
		kb_rewrite(trie->tree, buffer, builder_without(trie, to_remove),
				   InvalidBuffer, false);
}
