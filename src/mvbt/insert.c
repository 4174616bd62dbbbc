/*
 * insert.c
 *	  Inserting a row: it goes into the head.
 *
 * An insert that finds the head full goes on to convert it into a run, and
 * perhaps to merge runs; see merge/merge.c.
 */
#include "postgres.h"

#include "nodes/execnodes.h"
#include "utils/memutils.h"

#include "mvbt/am.h"
#include "mvbt/merge/merge.h"

/*
 * Each lowering locks the metapage, so after so many we go to the very least.
 */
#define MAX_HEAD_LOWERINGS 32

static Head
current_head(const Mvbt *mvbt)
{
	Buffer buffer = InvalidBuffer;
	Head head =
		((MvbtMeta *) store_lock_meta(&mvbt->store, BUFFER_LOCK_SHARE, &buffer))
			->head;

	UnlockReleaseBuffer(buffer);
	return head;
}

/*
 * Lower the current head's first instant, before a row that starts then is
 * added.  A scan skips a head whose first instant is after its window, and so
 * skips an empty one.  Returns the current head.
 */
static Head
lower_head_first(const Mvbt *mvbt, int64 first)
{
	MetaEdit edit;
	MvbtMeta *meta = mvbt_edit_meta(mvbt, &edit);

	if (first < meta->head.first)
		meta->head.first =
			++meta->head_lowerings < MAX_HEAD_LOWERINGS ? first : PG_INT64_MIN;
	store_edit_commit(&mvbt->store, &edit);
	return meta->head;
}

/* The tree into which to insert a row.  May set *head to a newer head. */
static BlinkTree
tree_for_row(const Mvbt *mvbt, Head *head, const Row *row)
{
	int64 first = row_instants(mvbt->layout->leaf, row).low;
	BlinkTree tree;

	if (first < head->first)
		*head = lower_head_first(mvbt, first);
	tree = mvbt_head_tree(mvbt, *head);
	tree.prune = prune_head_leaf;
	tree.prune_argument = mvbt;
	return tree;
}

/* Kept from row to row of a statement */
typedef struct Inserter
{
	MemoryContext scratch;
	Head head;
} Inserter;

static Inserter *
inserter_of(const Mvbt *mvbt, IndexInfo *info)
{
	Inserter *inserter = info->ii_AmCache;

	if (inserter == NULL)
	{
		inserter = MemoryContextAlloc(info->ii_Context, sizeof(Inserter));
		inserter->scratch = AllocSetContextCreate(
			info->ii_Context, "mvbt insert", ALLOCSET_DEFAULT_SIZES);
		inserter->head = current_head(mvbt);
		info->ii_AmCache = inserter;
	}
	return inserter;
}

static void
check_for_readers(const Mvbt *mvbt, const Row *row)
{
	const Layout *layout = mvbt->layout;
	Period period = row_period(layout, row);

	if (layout->nkeys > 0)
		predicate_check_keys(mvbt->index, layout->leaf, layout->nkeys, row);
	else
		predicate_check_time(mvbt->index, &period);
}

static void
merge(void *mvbt)
{
	merge_after_inserts(mvbt, merge_worker_launch);
}

/*
 * aminsert: add a row to the head.  No page is locked on entry or exit.  The
 * result means nothing, since an mvbt is never unique.
 *
 * The head that the statement remembers may have been sealed since.  It is as
 * good as the new one until the row's leaf is frozen, and then it refuses the
 * row.
 */
bool
mvbt_insert(Relation index, Datum *values, bool *is_null, ItemPointer tid,
			Relation heap, IndexUniqueCheck unique, bool unchanged,
			IndexInfo *info)
{
	BlinkInsertion result;
	Inserter *inserter;
	MemoryContext old;
	BlinkTree tree;
	RowSpace space;
	Mvbt mvbt;

	mvbt_open(&mvbt, heap, index);
	inserter = inserter_of(&mvbt, info);
	old = MemoryContextSwitchTo(inserter->scratch);
	require_comparable(mvbt.layout->leaf, mvbt.layout->nkeys, values, is_null);
	mvbt_form_row(index, tid, values, is_null, &space.row);

	tree = tree_for_row(&mvbt, &inserter->head, &space.row);
	while ((result = blink_insert(&tree, &space.row)) == BLINK_REFUSED)
	{
		inserter->head = current_head(&mvbt);
		require_rule(inserter->head.owner != tree.owner, index, tree.root,
					 "only a sealed head may have frozen leaves");
		tree = tree_for_row(&mvbt, &inserter->head, &space.row);
	}

	check_for_readers(&mvbt, &space.row);
	if (result == BLINK_INSERTED_WITH_SPLIT &&
		blink_count_leaves(&tree) >= mvbt.head_pages)
		attempt_for_insert(index,
						   (OptionalWork){merge, merge_give_back, &mvbt});
	MemoryContextSwitchTo(old);
	MemoryContextReset(inserter->scratch);
	return false;
}
