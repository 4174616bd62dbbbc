/*
 * insert.c
 *	  Adding a row, and folding the pending list when it has grown long.
 */
#include "postgres.h"

#include "nodes/execnodes.h"
#include "storage/predicate.h"
#include "utils/memutils.h"

#include "sbtree/fold.h"

/* Retired pages that may wait for reuse, for each page that a fold takes */
#define RETIRED_A_PENDING_PAGE 4

static bool
list_is_long(const SbIndex *sb, const SbMeta *meta)
{
	const SbOptions *options = (const SbOptions *) sb->index->rd_options;
	int limit = options ? options->pending_limit : DEFAULT_PENDING_LIMIT;

	return meta->pending_pages > (uint32) limit / (BLCKSZ / 1024);
}

/*
 * A long transaction, even the one that inserts, keeps retired pages from being
 * reused.  Folds then come ever more rarely, so that the file stays in
 * proportion to its rows.
 */
static bool
can_afford_fold(const SbMeta *meta)
{
	uint64 waiting = 0;

	for (uint32 i = 0; i < meta->store.nretired; i++)
		waiting += meta->store.retired[i].npages;
	return (uint64) meta->pending_pages * RETIRED_A_PENDING_PAGE >= waiting;
}

/* A writer never waits for a fold: if one is under way, the list grows on. */
static void
fold_if_due(const SbIndex *sb, Relation heap)
{
	SbMeta meta;
	Fold fold;

	meta_read(sb, &meta);
	if (!list_is_long(sb, &meta) || !fold_try_lock(sb->index))
		return;
	fold_begin(&fold, sb, heap);
	if (list_is_long(sb, &fold.meta) && can_afford_fold(&fold.meta))
	{
		fold_take_pending(&fold);
		fold_publish(&fold);
	}
	fold_end(&fold, heap);
	fold_unlock(sb->index);
}

bool
sbtree_insert(Relation index, Datum *values, bool *is_null, ItemPointer tid,
			  Relation heap, IndexUniqueCheck unique, bool unchanged,
			  IndexInfo *info)
{
	const SbIndex *sb = sbtree_open(index);
	StringInfoData entry;
	MemoryContext outer;
	bool grew;

	if (info->ii_AmCache == NULL)
		info->ii_AmCache = AllocSetContextCreate(
			info->ii_Context, "sbtree insert", ALLOCSET_DEFAULT_SIZES);
	outer = MemoryContextSwitchTo(info->ii_AmCache);
	initStringInfo(&entry);
	entry_form(sb, &entry, *tid, values, is_null);
	grew = pending_append(sb, bytes_of(&entry));

	/* A serializable reader has either found the entry or left its lock. */
	CheckForSerializableConflictIn(index, NULL, InvalidBlockNumber);
	if (grew)
		fold_if_due(sb, heap);
	MemoryContextSwitchTo(outer);
	MemoryContextReset(info->ii_AmCache);
	return false;
}
