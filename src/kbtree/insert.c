/*
 * insert.c
 *	  Adding a row to its leaf.
 *
 * Most rows go into the leaf's tail, in a small WAL record.  When the tail is
 * full, the leaf is rewritten with all its rows in the trie, which is called a
 * fold, and split if they don't fit.
 */
#include "postgres.h"

#include "storage/predicate.h"
#include "utils/memutils.h"

#include "kbtree/am.h"
#include "kbtree/tree/tree.h"

/* Write and log what tail_prepare has worked out.  The leaf stays locked. */
static void
append_to_tail(const Trie *trie, Buffer buffer, Place place,
			   const TailAddition *addition)
{
	Size lower = ((const PageHeaderData *) trie->page)->pd_lower;
	Change change;

	Assert(buffer_is_locked_exclusively(buffer));
	Assert(place.tail <= trie->ntail && trie->ntail < KB_MAX_TAIL);
	change_begin(&change, trie->tree->store.index);
	change_bounds(&change, buffer, lower + sizeof(TailSlot),
				  addition->slot.offset);
	change_bytes(&change, buffer, HEAD_OFFSET(order) + place.tail,
				 addition->order, trie->ntail - place.tail + 1);
	change_bytes(&change, buffer, lower, &addition->slot, sizeof(TailSlot));
	change_bytes(&change, buffer, addition->slot.offset, addition->packed.data,
				 addition->size);
	change_commit(&change);
}

/* One row on its way into the tree */
typedef struct Insertion
{
	Relation heap;
	const Row *row;
	IndexUniqueCheck check;
	bool is_new_version; /* of a row that had the same key */
} Insertion;

/*
 * Add the row at its place.  The leaf is exclusively locked, and is released.
 */
static void
add_to_leaf(const Trie *trie, Buffer buffer, const Insertion *insertion,
			Place place)
{
	int nentries = trie->nrows + trie->ntail;
	int newest = place.row + place.tail;
	bool appending = !trie_has_high_key(trie) && newest == nentries;
	TailAddition addition;
	PageBuilder *builder;

	Assert(buffer_is_locked_exclusively(buffer));
	Assert(trie->block == BufferGetBlockNumber(buffer));
	CheckForSerializableConflictIn(trie->tree->store.index, NULL, trie->block);
	if (nentries < kb_page_rows(trie->tree) &&
		tail_prepare(trie, insertion->row, place, &addition))
	{
		append_to_tail(trie, buffer, place, &addition);
		kb_release(trie->tree, buffer);
		return;
	}
	builder = page_builder_from_page(trie);
	page_builder_insert(builder, newest, insertion->row, trie->type->nsort);
	if (trie->head->kills != 0)
		newest = kb_drop_killed(builder, insertion->heap, trie, newest);
	if (trie->head->flags & HEAD_PLACEHOLDERS)
		newest = kb_drop_placeholders(builder, newest);
	if (insertion->is_new_version || insertion->check != UNIQUE_CHECK_NO)
		kb_drop_dead_versions(builder, insertion->heap, trie->block, newest);
	kb_rewrite(trie->tree, buffer, builder, InvalidBuffer, appending);
}

/*
 * From the first leaf that can hold a key, go to the one for the whole row.
 * Each is locked before the last is released, so that no check for the same
 * key can get ahead of us.
 */
static Buffer
move_right(Buffer buffer, const Probe *probe, Trie *trie, int *position)
{
	while ((*position = trie_locate(trie, probe)) > trie->nrows)
	{
		Buffer next = kb_lock_sibling(trie->tree, buffer, trie);

		UnlockReleaseBuffer(buffer);
		buffer = next;
	}
	return buffer;
}

/* Returns false if a partial unique check has found a possible duplicate. */
static bool
insert_row(const KbTree *tree, const Insertion *insertion)
{
	const Row *row = insertion->row;
	IndexUniqueCheck check = insertion->check;
	bool is_unique = true;
	Probe probe;
	Trie trie;
	Buffer buffer;
	int position;

	probe_from_row(&probe, row, tree->leaf->nsort, PROBE_AT);
	if (check != UNIQUE_CHECK_NO && kb_key_must_be_unique(tree, row))
		buffer = move_right(kb_lock_unique(tree, insertion->heap, row, check,
										   &is_unique, &trie),
							&probe, &trie, &position);
	else
		buffer = kb_descend(tree, &probe, 0, BUFFER_LOCK_EXCLUSIVE, &trie,
							&position);

	if (check == UNIQUE_CHECK_EXISTING)
		UnlockReleaseBuffer(buffer);
	else
		add_to_leaf(&trie, buffer, insertion,
					trie_place(&trie, &probe, position));
	return is_unique;
}

/*
 * aminsert: add a row, after the unique check that the caller asks for.
 * Returns false if a partial check has found a possible duplicate.  No page is
 * locked on entry or exit.
 */
bool
kbtree_insert(Relation index, Datum *values, bool *is_null, ItemPointer tid,
			  Relation heap, IndexUniqueCheck check, bool unchanged,
			  IndexInfo *info)
{
	const KbTree *tree = kb_checked_tree(index);
	MemoryContext old;
	RowSpace space;
	bool is_unique;

	old = MemoryContextSwitchTo(insert_scratch(info));
	kb_form_row(index, tid, values, is_null, &space.row);
	is_unique =
		insert_row(tree, &(Insertion){heap, &space.row, check, unchanged});
	predicate_check_keys(index, tree->leaf, tree->nkeys, &space.row);
	MemoryContextSwitchTo(old);
	MemoryContextReset(insert_scratch(info));

	return is_unique;
}
