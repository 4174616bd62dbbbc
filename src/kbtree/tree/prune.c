/*
 * prune.c
 *	  Deleting pages from the tree.  Only VACUUM does, so one process at a time.
 *
 * The page to delete, the target, gives its key range and any entries to its
 * right sibling under the same parent.  This merge changes four pages, and so
 * takes a single WAL record.  A leaf must be empty for it, since a scan may
 * already have returned its rows.  An empty leaf that is its parent's last
 * child gets its turn when the parent has been merged with the next.
 *
 * A deleted page keeps its right link, for scans that are on their way to it,
 * until the store (core/storage/store.h) finds that none can be left.
 */
#include "postgres.h"

#include "storage/predicate.h"
#include "utils/memutils.h"

#include "core/compat.h"
#include "kbtree/tree/tree.h"

typedef struct Pruning
{
	const KbTree *tree;
	BufferAccessStrategy strategy;
	MemoryContext scratch;
	uint32 owner;		 /* of the deleted pages; 0 until there is one */
	BlockNumber chain;	 /* the page deleted last; each names the one before */
	uint32 npages;		 /* deleted so far */
	BlockNumber nblocks; /* when we began */
	uint8 *reached;		 /* a bit for each of those */
} Pruning;

/* The pages of one merge, in the order in which they are locked */
typedef enum MergePage
{
	LEFT,
	TARGET,
	RIGHT,
	PARENT,
	MERGE_PAGES
} MergePage;

typedef struct Merge
{
	Buffer buffers[MERGE_PAGES];
	Trie tries[MERGE_PAGES];
	RowSpace separator; /* between the target and its right sibling */
	int length;
	int position; /* in the parent, just past the right sibling's row */
} Merge;

/*
 * Hand the pages that this VACUUM or an interrupted one deleted to the store.
 */
static void
retire_deleted(const Store *store, BlockNumber chain, uint32 npages)
{
	MetaEdit edit;
	StoreMeta *meta = store_edit_begin(store, &edit);

	if (meta->building[KB_PRUNING_SLOT] != 0)
		store_retire(meta, meta->building[KB_PRUNING_SLOT], chain, npages);
	meta->building[KB_PRUNING_SLOT] = 0;
	store_edit_commit(store, &edit);
}

static void
make_deleted_page(Pruning *pruning, const Trie *trie, Page image)
{
	if (pruning->owner == 0)
		pruning->owner =
			store_begin_building(&pruning->tree->store, KB_PRUNING_SLOT);
	page_init(image, KB_PAGE_DELETED, trie->level, pruning->owner);
	page_tag(image)->right = trie->right;
	page_tag(image)->chain = pruning->chain;
	pruning->chain = trie->block;
	pruning->npages++;
}

/* Is a page so empty that it should be merged with a sibling? */
static bool
is_sparse(const Trie *trie)
{
	if (trie->level == 0)
		return trie->nrows + trie->ntail == 0;
	return trie->nrows == 1 || (trie->head->slots < BLCKSZ / 4 &&
								trie->nrows < kb_page_rows(trie->tree) / 4);
}

/*
 * Lock what it takes to delete a page.  Returns false if the page can't be
 * deleted now.  Either way the caller releases the valid ones of
 * merge->buffers.
 */
static bool
lock_for_merge(const KbTree *tree, BlockNumber left, BlockNumber block,
			   Merge *merge)
{
	Buffer *buffers = merge->buffers;
	Trie *target = &merge->tries[TARGET];
	Trie *parent = &merge->tries[PARENT];
	Probe probe;

	if (left == InvalidBlockNumber)
		buffers[TARGET] =
			kb_lock_live(tree, block, BUFFER_LOCK_EXCLUSIVE, NULL, target);
	else
	{
		buffers[LEFT] = kb_lock_live(tree, left, BUFFER_LOCK_EXCLUSIVE, NULL,
									 &merge->tries[LEFT]);
		if (!BufferIsValid(buffers[LEFT]) || merge->tries[LEFT].right != block)
			return false;
		buffers[TARGET] = kb_lock_sibling(tree, buffers[LEFT], target);
	}
	if (!BufferIsValid(buffers[TARGET]) || target->head->left != left ||
		(target->level == 0 && !is_sparse(target)))
		return false;
	buffers[RIGHT] =
		kb_lock_sibling(tree, buffers[TARGET], &merge->tries[RIGHT]);

	merge->length = trie_row(target, target->nrows, &merge->separator.row);
	probe_from_row(&probe, &merge->separator.row, merge->length, PROBE_AT);
	buffers[PARENT] =
		kb_descend(tree, &probe, target->level + 1, BUFFER_LOCK_EXCLUSIVE,
				   parent, &merge->position);
	return parent->level == target->level + 1 && merge->position >= 2 &&
		   trie_downlink(parent, merge->position - 1) == target->right &&
		   trie_downlink(parent, merge->position - 2) == block;
}

/*
 * Make the right sibling's new image, with the entries of both directory pages.
 * False if they don't fit.
 */
static bool
join_entries(const Merge *merge, Page image)
{
	const Trie *target = &merge->tries[TARGET];
	const Trie *right = &merge->tries[RIGHT];
	PageBuilder *builder = page_builder_create(
		right->tree, right->level, target->nrows + right->nrows + 1);
	PageLinks links = kb_links(right);
	RowSpace space;

	for (int i = 0; i < target->nrows; i++)
		page_builder_insert(builder, i, &space.row,
							trie_row(target, i, &space.row));
	page_builder_insert_downlink(builder, builder->nrows, &merge->separator.row,
								 merge->length, trie_downlink(right, 0));
	for (int i = 1; i < right->nrows + trie_has_high_key(right); i++)
		page_builder_insert(builder, builder->nrows, &space.row,
							trie_row(right, i, &space.row));
	builder->has_high_key = trie_has_high_key(right);
	links.left = target->head->left;
	return kb_encode_if_fits(builder, links, kb_page_rows(right->tree), image);
}

/*
 * Make the parent's new image, where the target's separator leads to the right
 * sibling.  False if it doesn't fit.
 */
static bool
drop_downlink(const Merge *merge, Page image)
{
	const Trie *parent = &merge->tries[PARENT];
	PageBuilder *builder = page_builder_from_page(parent);
	bool *to_remove = palloc0(builder->nrows + 1);
	RowSpace space;
	int length = page_builder_row(builder, merge->position - 2, &space.row);

	page_builder_insert_downlink(builder, merge->position, &space.row, length,
								 merge->tries[RIGHT].block);
	to_remove[merge->position - 2] = to_remove[merge->position - 1] = true;
	page_builder_remove(builder, to_remove);
	return kb_encode_if_fits(builder, kb_links(parent), KB_MAX_ROWS, image);
}

/*
 * Write the merge, unless a new image would overflow.  All pages stay locked.
 */
static void
write_merge(Pruning *pruning, const Merge *merge)
{
	const Trie *target = &merge->tries[TARGET];
	BlockNumber left = target->head->left;
	PGAlignedBlock images[MERGE_PAGES];
	Change change;

	Assert(buffer_is_locked_exclusively(merge->buffers[TARGET]));
	Assert(buffer_is_locked_exclusively(merge->buffers[RIGHT]));
	Assert(buffer_is_locked_exclusively(merge->buffers[PARENT]));
	Assert(target->level > 0 || is_sparse(target));
	change_begin(&change, pruning->tree->store.index);
	if (target->level == 0)
		change_bytes(&change, merge->buffers[RIGHT], HEAD_OFFSET(left), &left,
					 sizeof(left));
	else if (join_entries(merge, images[RIGHT].data))
		change_page(&change, merge->buffers[RIGHT], images[RIGHT].data);
	else
		return;
	if (!drop_downlink(merge, images[PARENT].data))
		return;
	change_page(&change, merge->buffers[PARENT], images[PARENT].data);
	PredicateLockPageCombine(pruning->tree->store.index, target->block,
							 target->right);
	make_deleted_page(pruning, target, images[TARGET].data);
	change_page(&change, merge->buffers[TARGET], images[TARGET].data);
	if (BufferIsValid(merge->buffers[LEFT]))
		change_bytes(&change, merge->buffers[LEFT],
					 PAGE_BODY_END + offsetof(PageTag, right), &target->right,
					 sizeof(BlockNumber));
	change_commit(&change);
	note_reshaping("merge", target->level);
}

static void
try_merge(Pruning *pruning, BlockNumber left, BlockNumber block)
{
	Merge merge = {0};

	if (lock_for_merge(pruning->tree, left, block, &merge))
		write_merge(pruning, &merge);
	for (int i = 0; i < MERGE_PAGES; i++)
		if (BufferIsValid(merge.buffers[i]))
			UnlockReleaseBuffer(merge.buffers[i]);
}

/* Walk along a level, finishing splits and merging sparse pages. */
static void
prune_level(Pruning *pruning, int level)
{
	const KbTree *tree = pruning->tree;
	BlockNumber block = kb_leftmost(tree, level);
	BlockNumber before_left = InvalidBlockNumber;
	CycleGuard guard = {0};
	Buffer buffer;
	Trie trie;

	while (block != KB_ROOT_BLOCK &&
		   (buffer = kb_lock_live(tree, block, BUFFER_LOCK_EXCLUSIVE,
								  pruning->strategy, &trie)) != InvalidBuffer)
	{
		BlockNumber left = trie.head->left;
		bool sparse = is_sparse(&trie);
		uint32 npages = pruning->npages;

		if (trie.block < pruning->nblocks)
			pruning->reached[trie.block / 8] |= 1 << trie.block % 8;
		kb_release(tree, buffer);
		if (sparse && trie.right != InvalidBlockNumber)
			try_merge(pruning, left, trie.block);

		/* A last child can't go, but it can take in its left sibling. */
		if (sparse && level > 0 && npages == pruning->npages &&
			left != InvalidBlockNumber)
			try_merge(pruning, before_left, left);
		if (npages == pruning->npages)
			before_left = left;

		block = trie.right;
		MemoryContextReset(pruning->scratch);
		cycle_guard_step(&guard, tree, block);
		compat_vacuum_delay_point();
	}
}

/*
 * If the root has a single child, move the child's entries up.  Not those of a
 * leaf, to which a scan may hold a link.  Returns the root's level.
 */
static int
shrink_root(Pruning *pruning)
{
	const KbTree *tree = pruning->tree;
	Trie root;
	Trie child;
	Buffer root_buffer =
		kb_lock_live(tree, KB_ROOT_BLOCK, BUFFER_LOCK_SHARE, NULL, &root);
	BlockNumber block;
	Buffer buffer;

	require_rule(BufferIsValid(root_buffer), tree->store.index, KB_ROOT_BLOCK,
				 "the root must never be deleted");
	block = root.level > 1 && root.nrows == 1 ? trie_downlink(&root, 0)
											  : InvalidBlockNumber;
	UnlockReleaseBuffer(root_buffer);
	buffer = kb_lock_live(tree, block, BUFFER_LOCK_EXCLUSIVE, NULL, &child);
	if (!BufferIsValid(buffer))
		return root.level;

	root_buffer =
		kb_lock_live(tree, KB_ROOT_BLOCK, BUFFER_LOCK_EXCLUSIVE, NULL, &root);
	if (root.nrows == 1 && root.level == child.level + 1 &&
		!trie_has_high_key(&child))
	{
		PGAlignedBlock images[2];
		Change change;

		make_deleted_page(pruning, &child, images[0].data);
		change_begin(&change, tree->store.index);
		change_page(&change, buffer, images[0].data);
		change_page(&change, root_buffer,
					memcpy(images[1].data, child.page, BLCKSZ));
		change_commit(&change);
		note_reshaping("root shrinks", child.level);
	}
	UnlockReleaseBuffer(root_buffer);
	UnlockReleaseBuffer(buffer);
	return root.level;
}

/* Does a search for the last key that a page covers lead to it? */
static bool
is_reachable(const Trie *trie)
{
	Probe probe = {.end = PROBE_AFTER};
	RowSpace high_key;
	Trie found;
	int position;

	if (trie_has_high_key(trie))
		probe_from_row(&probe, &high_key.row,
					   trie_row(trie, trie->nrows, &high_key.row),
					   PROBE_BEFORE);
	UnlockReleaseBuffer(kb_descend(trie->tree, &probe, trie->level,
								   BUFFER_LOCK_SHARE, &found, &position));
	return found.block == trie->block;
}

/*
 * A page that our walks did not reach is new, or else was written by a split
 * that never came to link it.  A split in progress holds the lock of the page
 * that our search must pass.
 */
static void
delete_if_orphan(Pruning *pruning, BlockNumber block)
{
	Relation index = pruning->tree->store.index;
	Buffer buffer =
		page_lock_bulk(index, block, BUFFER_LOCK_SHARE, pruning->strategy);
	PGAlignedBlock copy;
	Trie trie;

	memcpy(copy.data, BufferGetPage(buffer), BLCKSZ);
	UnlockReleaseBuffer(buffer);
	if (PageIsNew(copy.data) || kb_page_is_deleted(copy.data))
		return;
	trie_open(&trie, pruning->tree, copy.data, block);
	if (is_reachable(&trie))
		return;

	buffer = page_lock(index, block, BUFFER_LOCK_EXCLUSIVE);
	if (memcmp(copy.data, BufferGetPage(buffer), BLCKSZ) == 0)
	{
		make_deleted_page(pruning, &trie, copy.data);
		write_page(index, buffer, copy.data);
	}
	UnlockReleaseBuffer(buffer);
}

/*
 * Delete empty leaves, merge sparse directory pages, finish pending splits, and
 * lower the root.  Returns how many pages were deleted.  No page is locked on
 * entry or exit.  VACUUM's lock on the table keeps a second caller out.
 */
uint32
kb_prune(const KbTree *tree, BufferAccessStrategy strategy)
{
	Pruning pruning = {
		.tree = tree, .strategy = strategy, .chain = InvalidBlockNumber};
	MemoryContext old;
	uint32 npages;

	retire_deleted(&tree->store, InvalidBlockNumber, 0);
	pruning.nblocks = RelationGetNumberOfBlocks(tree->store.index);
	pruning.reached = palloc0(pruning.nblocks / 8 + 1);
	pruning.scratch = AllocSetContextCreate(
		CurrentMemoryContext, "kbtree prune", ALLOCSET_DEFAULT_SIZES);
	old = MemoryContextSwitchTo(pruning.scratch);
	do
	{
		int height = shrink_root(&pruning);

		/* Another round pays only if parents have merged. */
		prune_level(&pruning, 0);
		npages = pruning.npages;
		for (int level = 1; level < height; level++)
			prune_level(&pruning, level);
		shrink_root(&pruning);
	} while (pruning.npages > npages);
	for (BlockNumber block = KB_ROOT_BLOCK + 1; block < pruning.nblocks;
		 block++)
		if (!(pruning.reached[block / 8] >> block % 8 & 1))
			delete_if_orphan(&pruning, block);
	pfree(pruning.reached);
	MemoryContextSwitchTo(old);
	MemoryContextDelete(pruning.scratch);
	retire_deleted(&tree->store, pruning.chain, pruning.npages);
	return pruning.npages;
}
