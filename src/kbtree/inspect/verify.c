/*
 * verify.c
 *	  mvbt.verify for a kbtree: how its pages fit together, and with the table.
 *
 * Writers go on meanwhile, and we hold no lock between pages.  So a rule about
 * several pages counts as broken only if they all still are as we copied them,
 * which proves that there was a moment at which they were so together.
 */
#include "postgres.h"

#include <math.h>

#include "access/tableam.h"
#include "utils/memutils.h"

#include "kbtree/am.h"
#include "kbtree/inspect/inspect.h"
#include "kbtree/tree/tree.h"

typedef struct PageCopy
{
	BlockNumber block; /* InvalidBlockNumber until it is filled */
	bool deleted;
	Trie trie;
	PGAlignedBlock page;
} PageCopy;

/* The pages that a rule may be about */
typedef enum CopyRole
{
	PREVIOUS,
	CURRENT,
	PREVIOUS_CHILD,
	CHILD,
	COPY_ROLES
} CopyRole;

typedef struct Verifier
{
	const KbTree *tree;
	Relation heap;
	Snapshot snapshot;
	HeapCheck *entries;
	MemoryContext scratch;
	double nrows;
	PageCopy *copies[COPY_ROLES];
	LastRow last; /* of a unique index: the last that may be visible */
} Verifier;

static bool
is_unchanged(const Verifier *verifier, const PageCopy *copy)
{
	Buffer buffer;
	bool same;

	if (copy->block == InvalidBlockNumber)
		return true;
	buffer =
		page_lock(verifier->tree->store.index, copy->block, BUFFER_LOCK_SHARE);
	same = memcmp(BufferGetPage(buffer), copy->page.data, BLCKSZ) == 0;
	UnlockReleaseBuffer(buffer);
	return same;
}

/*
 * Raise index_corrupted if a rule about the copied pages fails and none of them
 * has changed since.  Otherwise return whether the rule holds.
 */
static bool
require_together(const Verifier *verifier, bool holds, const PageCopy *page,
				 const char *rule)
{
	if (holds)
		return true;
	for (int i = 0; i < COPY_ROLES; i++)
		if (!is_unchanged(verifier, verifier->copies[i]))
			return false;
	report_corruption(verifier->tree->store.index, page->block, rule);
}

/* Copy a page as CURRENT or CHILD.  The last one becomes the previous. */
static const PageCopy *
take_copy(Verifier *verifier, CopyRole role, BlockNumber block)
{
	PageCopy *copy = verifier->copies[role - 1];
	Buffer buffer =
		page_lock(verifier->tree->store.index, block, BUFFER_LOCK_SHARE);

	verifier->copies[role - 1] = verifier->copies[role];
	verifier->copies[role] = copy;
	memcpy(copy->page.data, BufferGetPage(buffer), BLCKSZ);
	UnlockReleaseBuffer(buffer);
	copy->block = block;
	copy->deleted = kb_page_is_deleted(copy->page.data);
	if (!copy->deleted)
		trie_open(&copy->trie, verifier->tree, copy->page.data, block);
	return copy;
}

/* The least key that a page shows: its first row or separator, or high key */
static bool
first_key(const Trie *trie, Key *key)
{
	Place place = {0};

	key->length = trie->type->nsort;
	if (trie->level == 0 && trie_read_next(trie, &place, &key->space.row))
		return true;
	if (trie->nrows + trie_has_high_key(trie) <= (trie->level > 0))
		return false;
	key_of_row(trie, trie->level > 0, key);
	return true;
}

static bool
starts_from(const Trie *trie, const Key *bound)
{
	Key first;

	return !first_key(trie, &first) ||
		   key_order(trie->type, bound, &first) <= 0;
}

/* Is every value that has rows on both sides of a boundary in its separator? */
static bool
spanning_values_are_lifted(const Trie *left, const Trie *right,
						   const Key *separator)
{
	Place place = {left->nrows, left->ntail};
	Key last = {.length = left->type->nsort};
	Key first;

	if (left->level > 0 || left->nrows + left->ntail == 0 ||
		right->nrows + right->ntail == 0)
		return true;
	if (left->ntail > 0 &&
		tail_slot(left, left->ntail - 1)->position == left->nrows)
		place.tail--;
	else
		place.row--;
	trie_read_next(left, &place, &last.space.row);
	first_key(right, &first);
	return key_common_length(left->type, separator, &first) >=
		   key_common_length(left->type, &last, &first);
}

static void
check_siblings(const Verifier *verifier, const PageCopy *left,
			   const PageCopy *right)
{
	Key separator;

	if (left->block == InvalidBlockNumber)
	{
		require_together(verifier, right->trie.head->left == InvalidBlockNumber,
						 right,
						 "the first page of a level must have no left link");
		return;
	}
	if (left->deleted)
		return;
	key_of_row(&left->trie, left->trie.nrows, &separator);
	require_together(verifier, right->trie.head->left == left->block, right,
					 "siblings must name each other");
	require_together(
		verifier,
		spanning_values_are_lifted(&left->trie, &right->trie, &separator), left,
		"a value whose suffixes span pages must be lifted above them");
	require_together(
		verifier, starts_from(&right->trie, &separator), right,
		"a page's keys must not be below its left sibling's high key");
}

/*
 * Check the pages under one downlink: the child, and those split off it since.
 */
static bool
check_child(Verifier *verifier, const Trie *parent, int number)
{
	const PageCopy *before = verifier->copies[CHILD];
	BlockNumber block = trie_downlink(parent, number);
	bool is_last = number + 1 == parent->nrows && !trie_has_high_key(parent);
	CycleGuard guard = {0};
	Key low;
	Key high;
	Key end;

	if (!require_together(
			verifier,
			before->block == InvalidBlockNumber || before->trie.right == block,
			verifier->copies[CURRENT],
			"downlinks must be in the order of the children's right links"))
		return false;
	key_of_row(parent, number, &low);
	if (!is_last)
		key_of_row(parent, number + 1, &high);
	for (;;)
	{
		const PageCopy *child = take_copy(verifier, CHILD, block);
		const Trie *trie = &child->trie;

		if (!require_together(
				verifier, !child->deleted && trie->level == parent->level - 1,
				child, "a downlink must lead to a live page one level down") ||
			!require_together(verifier, starts_from(trie, &low), child,
							  "a page's keys must not be below its separator"))
			return false;
		if (trie_has_high_key(trie))
			key_of_row(trie, trie->nrows, &end);
		if (!(trie->head->flags & HEAD_SPLIT_PENDING))
			return require_together(
				verifier,
				is_last ? !trie_has_high_key(trie)
						: trie_has_high_key(trie) &&
							  key_order(parent->type, &end, &high) == 0,
				child, "a page's high key must be the next separator above it");
		block = trie->right;
		cycle_guard_step(&guard, verifier->tree, block);
	}
}

static bool
is_visible(const Verifier *verifier, ItemPointerData tid)
{
	return table_index_fetch_tuple_check(verifier->heap, &tid,
										 verifier->snapshot, NULL);
}

static void
check_unique(Verifier *verifier, const Trie *trie, const Row *row,
			 ItemPointerData tid)
{
	const KbTree *tree = verifier->tree;

	if (last_row_has_key(&verifier->last, tree, row))
	{
		if (!is_visible(verifier, tid))
			return;
		trie_require(
			trie,
			!is_visible(
				verifier,
				tid_from_datum(trie->tree, trie->block,
							   verifier->last.space.row.values[tree->nkeys])),
			"a unique key must have one visible row");
	}
	last_row_set(&verifier->last, tree, row);
}

static void
check_entries(Verifier *verifier, const Trie *trie)
{
	const KbTree *tree = verifier->tree;
	Place place = {0};
	RowSpace space;

	for (int i = 0; i < trie->nrows + trie->ntail; i++, verifier->nrows++)
	{
		int item = next_item(trie, &place);
		ItemPointerData tid;

		if (item_is_placeholder(trie, item))
			continue;
		tid = item_tid(trie, item);
		item_row(trie, item, &space.row);
		trie_require(trie,
					 !item_is_killed(trie, item) ||
						 verifier->snapshot->takenDuringRecovery ||
						 !is_visible(verifier, tid),
					 "a visible row's entry must not be killed");
		heapcheck_add(verifier->entries, &tid, &space.row, trie->block);
		if (tree->store.index->rd_index->indisunique &&
			kb_key_must_be_unique(tree, &space.row))
			check_unique(verifier, trie, &space.row, tid);
	}
}

/* Returns false if the level has ceased to be where we looked for it. */
static bool
check_level(Verifier *verifier, int level)
{
	BlockNumber block = kb_leftmost(verifier->tree, level);
	CycleGuard guard = {0};

	for (int i = 0; i < COPY_ROLES; i++)
		verifier->copies[i]->block = InvalidBlockNumber;
	while (block != InvalidBlockNumber)
	{
		const PageCopy *page = take_copy(verifier, CURRENT, block);
		const PageCopy *left = verifier->copies[PREVIOUS];
		MemoryContext old;

		if (!page->deleted && page->trie.level != level &&
			block == KB_ROOT_BLOCK && left->block == InvalidBlockNumber)
			return false;
		block = page_tag((Page) page->page.data)->right;
		cycle_guard_step(&guard, verifier->tree, block);
		if (page->deleted)
		{
			require_together(verifier,
							 left->block == InvalidBlockNumber || left->deleted,
							 page, "no page may link to a deleted one");
			continue;
		}
		trie_require(&page->trie, page->trie.level == level,
					 "siblings must be on one level");

		old = MemoryContextSwitchTo(verifier->scratch);
		verify_page(&page->trie);
		check_siblings(verifier, left, page);
		for (int i = 0; level > 0 && i < page->trie.nrows; i++)
			if (!check_child(verifier, &page->trie, i))
				verifier->copies[CHILD]->block = InvalidBlockNumber;
		MemoryContextSwitchTo(old);
		MemoryContextReset(verifier->scratch);
		if (level == 0)
			check_entries(verifier, &page->trie);
	}
	return true;
}

/*
 * The height is at most log N + k.  An interrupted VACUUM may leave the height
 * of rows that it has removed, so N is taken as no less than the file's pages.
 */
static void
check_height(const Verifier *verifier, int height)
{
	Relation index = verifier->tree->store.index;
	double size =
		Max(verifier->nrows, RelationGetNumberOfBlocks(index) - KB_ROOT_BLOCK);

	require_rule(height <= log2(size) + verifier->tree->nkeys, index,
				 KB_ROOT_BLOCK, "the height must be at most log N + k");
}

/*
 * Check every invariant of docs/internals/kbtree.md, and that the index has one
 * right entry for each row that the snapshot sees.  Raises index_corrupted at
 * the first fault.  The caller has locked both relations; pages are
 * share-locked one at a time.
 */
void
kbtree_verify(Relation heap, Relation index, Snapshot snapshot)
{
	Verifier verifier = {
		.tree = kb_tree(index), .heap = heap, .snapshot = snapshot};
	const PageCopy *root;
	int height;

	store_copy_meta(&verifier.tree->store);
	verifier.entries =
		heapcheck_begin(heap, index, verifier.tree->leaf, kb_form_row);
	verifier.scratch = AllocSetContextCreate(
		CurrentMemoryContext, "kbtree verify", ALLOCSET_DEFAULT_SIZES);
	for (int i = 0; i < COPY_ROLES; i++)
		verifier.copies[i] = palloc(sizeof(PageCopy));

	root = take_copy(&verifier, CURRENT, KB_ROOT_BLOCK);
	require_rule(!root->deleted && !trie_has_high_key(&root->trie), index,
				 KB_ROOT_BLOCK, "the root must be alone on its level");
	height = root->trie.level;
	for (int level = 0; level <= height; level++)
		while (!check_level(&verifier, level))
			;
	check_height(&verifier, height);
	heapcheck_compare(verifier.entries, snapshot);
	heapcheck_end(verifier.entries);
}
