/*
 * merge.c
 *	  Converting heads into runs, and merging runs into fewer.
 *
 * A new run is written to pages that nothing links to.  One change of the
 * metapage then puts it in the place of its sources, so a scan sees each row in
 * one component or the other, and a crash or an error loses only the work.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "storage/indexfsm.h"
#include "utils/memutils.h"

#include "core/am/am.h"
#include "core/sort/sort.h"
#include "mvbt/merge/merge.h"

/* An inserter leaves longer chains of retired pages to VACUUM, as a rule. */
#define SMALL_RELEASE_PAGES 4096

/* How often a merge that is writing calls during_merge */
#define ROWS_BETWEEN_CHECKS 4096

/* Wait for a merge lock.  An error releases it, with the (sub)transaction. */
void
merge_lock(const Mvbt *mvbt, MergeLock lock)
{
	LockPage(mvbt->index, lock, ExclusiveLock);
}

static bool
merge_try_lock(const Mvbt *mvbt, MergeLock lock)
{
	return ConditionalLockPage(mvbt->index, lock, ExclusiveLock);
}

/* Release a merge lock. */
void
merge_unlock(const Mvbt *mvbt, MergeLock lock)
{
	Assert(merge_lock_is_held(mvbt, lock));
	UnlockPage(mvbt->index, lock, ExclusiveLock);
}

static int64
blocked_pages(const Mvbt *mvbt)
{
	return store_blocked_pages(&mvbt->store, mvbt->heap);
}

/* Put a finished run in the list, within an edit of the metapage. */
static void
list_run(MvbtMeta *meta, const Run *run, MergeLock lock)
{
	Assert(meta->store.building[lock] == run->owner);
	Assert(meta->nruns < MVBT_MAX_RUNS);
	meta->store.building[lock] = 0;
	if (run->nrows > 0)
		meta->runs[meta->nruns++] = *run;
}

/* Send inserts to a new head.  The old one stays searchable. */
static void
seal_head(const Mvbt *mvbt)
{
	Buffer root = store_allocate(&mvbt->store);
	PGAlignedBlock image;
	MetaEdit edit;
	MvbtMeta *meta = mvbt_edit_meta(mvbt, &edit);
	Change change;

	Assert(merge_lock_is_held(mvbt, MINOR_LOCK));
	Assert(meta->sealed.owner == 0);
	meta->sealed = meta->head;
	meta->head = EMPTY_HEAD(store_new_owner(&mvbt->store, &meta->store),
							BufferGetBlockNumber(root));
	meta->head_lowerings = 0;
	blink_init_root(image.data, meta->head.owner);
	change_begin(&change, mvbt->index);
	change_page(&change, root, image.data);
	change_bytes(&change, edit.buffer, PAGE_BODY_START, meta,
				 offsetof(MvbtMeta, runs));
	change_commit(&change);
	UnlockReleaseBuffer(edit.buffer);
	UnlockReleaseBuffer(root);
}

static void
announce_blocks(const Mvbt *mvbt, List *blocks)
{
	ListCell *cell;

	foreach(cell, blocks)
		RecordFreeIndexPage(mvbt->index, lfirst_oid(cell));
	IndexFreeSpaceMapVacuum(mvbt->index);
}

/*
 * Make a run of the sealed head.  Its pages are free at once, without waiting
 * for old snapshots, since a scan reads a head before it returns anything and
 * can start again.
 */
static void
convert_sealed(const Mvbt *mvbt, Head sealed)
{
	BlinkTree tree = mvbt_head_tree(mvbt, sealed);
	RunBuilder *builder =
		run_begin(mvbt, store_begin_building(&mvbt->store, MINOR_LOCK),
				  PRUNE_OPEN, rebuild_kilobytes());
	List *blocks = blink_freeze(&tree, run_add, builder);
	Run run = run_finish(builder);
	MetaEdit edit;
	MvbtMeta *meta = mvbt_edit_meta(mvbt, &edit);

	list_run(meta, &run, MINOR_LOCK);
	meta->sealed = (Head){0};
	store_edit_commit(&mvbt->store, &edit);
	note_reshaping("head becomes a run", 0);

	announce_blocks(mvbt, blocks);
	list_free(blocks);
}

static void
call_during_merge(const Mvbt *mvbt)
{
	if (mvbt->during_merge)
		mvbt->during_merge(mvbt);
}

/* Add each row of a run to the sort, once, unless VACUUM has removed it. */
static void
read_run(const Mvbt *mvbt, const Run *run, RankSort *sort,
		 BufferAccessStrategy strategy)
{
	BlockNumber block = run->chain;
	PGAlignedBlock copy;

	for (uint32 i = 0; i < run->npages; i++)
	{
		NodePage node;

		compat_vacuum_delay_point();
		call_during_merge(mvbt);
		node_copy_in_chain(&node, mvbt, run, block, strategy, copy.data);
		for (int row = 0; node.tag.level == 0 && row < node.columns.nrows;
			 row++)
		{
			RowSpace space;

			if (leaf_is_removed(&node, row) || !leaf_has_original(&node, row))
				continue;
			columns_get(&node.columns, row, 0, node.columns.type->ncolumns,
						&space.row);
			ranksort_add(sort, &space.row);
		}
		block = node.tag.chain;
	}
}

/* List a new run, and retire its sources, which are positions in "old". */
static void
replace_runs(const Mvbt *mvbt, const MvbtMeta *old, RunSet sources,
			 const Run *run, MergeLock lock)
{
	MetaEdit edit;
	MvbtMeta *meta = mvbt_edit_meta(mvbt, &edit);
	uint32 nkept = 0;

	for (uint32 i = 0; i < meta->nruns; i++)
	{
		const Run *listed = &meta->runs[i];
		bool is_source = false;

		for (uint32 j = 0; j < old->nruns; j++)
			is_source |=
				(sources & RUN_BIT(j)) && old->runs[j].owner == listed->owner;
		if (is_source)
			store_retire(&meta->store, listed->owner, listed->chain,
						 listed->npages);
		else
			meta->runs[nkept++] = *listed;
	}
	meta->nruns = nkept;
	list_run(meta, run, lock);
	store_edit_commit(&mvbt->store, &edit);
}

/*
 * Merge runs, given by their positions in a copy of the metapage.  The caller
 * holds the lock that keeps others from merging or vacuuming them.
 */
static void
merge_runs(const Mvbt *mvbt, const MvbtMeta *meta, RunSet sources,
		   MergeLock lock, Pruning pruning, BufferAccessStrategy strategy)
{
	MemoryContext context = AllocSetContextCreate(
		CurrentMemoryContext, "mvbt merge", ALLOCSET_DEFAULT_SIZES);
	MemoryContext old = MemoryContextSwitchTo(context);
	RankSort *sort =
		ranksort_begin_sharing(mvbt->layout->leaf, rebuild_kilobytes());
	RunBuilder *builder;
	const Row *row;
	Run run;

	Assert(sources != 0 && merge_lock_is_held(mvbt, lock));
	for (uint32 i = 0; i < meta->nruns; i++)
		if (sources & RUN_BIT(i))
			read_run(mvbt, &meta->runs[i], sort, strategy);
	ranksort_perform(sort);

	builder = run_begin(mvbt, store_begin_building(&mvbt->store, lock), pruning,
						ranksort_kilobytes_left(sort));
	for (int64 count = 0; (row = ranksort_next(sort)) != NULL; count++)
	{
		if (count % ROWS_BETWEEN_CHECKS == 0)
			call_during_merge(mvbt);
		run_add(row, builder);
	}
	ranksort_end(sort);
	run = run_finish(builder);

	replace_runs(mvbt, meta, sources, &run, lock);
	note_reshaping(lock == MINOR_LOCK ? "minor merge" : "major merge", 0);
	store_release(&mvbt->store, mvbt->heap, SMALL_RELEASE_PAGES);
	MemoryContextSwitchTo(old);
	MemoryContextDelete(context);
}

/*
 * Do one small merge if one is due, and return whether it was.  One for each
 * new run keeps up, and keeps waits short.  The caller holds the minor lock.
 */
static bool
merge_small(const Mvbt *mvbt)
{
	MvbtMeta *meta = mvbt_copy_meta(mvbt);
	RunSet sources = choose_small(mvbt, meta, blocked_pages(mvbt));

	if (sources != 0)
		merge_runs(mvbt, meta, sources, MINOR_LOCK, PRUNE_OPEN, NULL);
	pfree(meta);
	return sources != 0;
}

/*
 * Make a run of the head if it has at least so many leaves, and of one that an
 * error or a crash left sealed.  The caller holds the minor lock.
 */
static void
merge_head(const Mvbt *mvbt, double min_leaves)
{
	Assert(merge_lock_is_held(mvbt, MINOR_LOCK));
	for (bool done = false; !done;)
	{
		MvbtMeta *meta = mvbt_copy_meta(mvbt);
		BlinkTree head = mvbt_head_tree(mvbt, meta->head);

		/* Only claims can keep the list full; then the head must grow. */
		if (meta->nruns == MVBT_MAX_RUNS)
			done = !merge_small(mvbt);
		else if (meta->sealed.owner != 0)
			convert_sealed(mvbt, meta->sealed);
		else if (blink_count_leaves(&head) >= min_leaves)
		{
			seal_head(mvbt);
			convert_sealed(mvbt, meta->head);
			done = true;
		}
		else
			done = true;
		pfree(meta);
	}
}

/*
 * Claim the chosen runs and no others, and return a copy of the metapage.
 * Frees what the major lock's last holder left half built.  The caller holds
 * both locks.
 */
MvbtMeta *
merge_claim(const Mvbt *mvbt, RunChooser choose)
{
	int64 blocked = blocked_pages(mvbt);
	MvbtMeta *copy = palloc(sizeof(MvbtMeta));
	MetaEdit edit;
	MvbtMeta *meta = mvbt_edit_meta(mvbt, &edit);
	RunSet chosen = choose(mvbt, meta, blocked);

	Assert(merge_lock_is_held(mvbt, MAJOR_LOCK));
	Assert(merge_lock_is_held(mvbt, MINOR_LOCK));
	for (uint32 i = 0; i < meta->nruns; i++)
		meta->runs[i].claimed = (chosen & RUN_BIT(i)) != 0;
	meta->store.building[MAJOR_LOCK] = 0;
	*copy = *meta;
	store_edit_commit(&mvbt->store, &edit);
	return copy;
}

static RunSet
claimed_runs(const MvbtMeta *meta)
{
	RunSet claimed = 0;

	for (uint32 i = 0; i < meta->nruns; i++)
		claimed |= meta->runs[i].claimed ? RUN_BIT(i) : 0;
	return claimed;
}

/*
 * Merge the claimed runs into one, if there are any.  "meta" is the copy from
 * when they were claimed.  The caller holds just the major lock, and keeps it.
 */
void
merge_claimed(const Mvbt *mvbt, const MvbtMeta *meta, Pruning pruning,
			  BufferAccessStrategy strategy)
{
	Assert(merge_lock_is_held(mvbt, MAJOR_LOCK));
	if (claimed_runs(meta) != 0)
		merge_runs(mvbt, meta, claimed_runs(meta), MAJOR_LOCK, pruning,
				   strategy);
}

/*
 * Make a run of the head if it has min_leaves, and claim the runs that "choose"
 * picks.  Returns a copy of the metapage.  The caller holds just the major
 * lock; we wait for the minor one, and release it again.
 */
MvbtMeta *
merge_begin_major(const Mvbt *mvbt, double min_leaves, RunChooser choose)
{
	MvbtMeta *meta;

	merge_lock(mvbt, MINOR_LOCK);
	pfree(merge_claim(mvbt, choose_none));
	merge_head(mvbt, min_leaves);
	meta = merge_claim(mvbt, choose);
	merge_unlock(mvbt, MINOR_LOCK);
	return meta;
}

/* Finish a large merge that has been claimed, and give up the major lock. */
static void
merge_large(const Mvbt *mvbt, const MvbtMeta *meta)
{
	store_release(&mvbt->store, mvbt->heap, PG_UINT32_MAX);
	merge_claimed(mvbt, meta, PRUNE_OPEN, NULL);
	merge_unlock(mvbt, MAJOR_LOCK);
}

/* The merge worker's job: one large merge, unless the major lock is taken. */
void
merge_in_worker(const Mvbt *mvbt)
{
	if (merge_try_lock(mvbt, MAJOR_LOCK))
		merge_large(mvbt,
					merge_begin_major(mvbt, mvbt->head_pages, choose_large));
}

/*
 * If the major lock is free, drop the claims that its last holder left, and
 * return true.  The caller holds the minor lock.
 */
static bool
drop_stale_claims(const Mvbt *mvbt)
{
	if (!merge_try_lock(mvbt, MAJOR_LOCK))
		return false;
	pfree(merge_claim(mvbt, choose_none));
	merge_unlock(mvbt, MAJOR_LOCK);
	return true;
}

/*
 * Free what errors have left half built, unless others hold the locks, and will
 * have done so themselves.
 */
void
merge_free_abandoned(const Mvbt *mvbt)
{
	if (!merge_try_lock(mvbt, MINOR_LOCK))
		return;
	drop_stale_claims(mvbt);
	store_abandon_building(&mvbt->store, MINOR_LOCK);
	merge_unlock(mvbt, MINOR_LOCK);
}

/* For OptionalWork.  The map may name pages that are in use. */
void
merge_give_back(void *mvbt, List *blocks)
{
	merge_free_abandoned(mvbt);
	announce_blocks(mvbt, blocks);
}

/*
 * Do what is due when an inserter has found the head full: convert it, do one
 * small merge, and kill expired rows.  If a large merge is due, ask "launch"
 * for a worker, and do it here only if the runs have become too many.
 *
 * An inserter never waits for either lock, since whoever holds one may be
 * waiting for a cursor of the inserter's.  Neither is held on entry or exit.
 */
void
merge_after_inserts(const Mvbt *mvbt, WorkerLauncher launch)
{
	MvbtMeta *meta;
	bool is_idle;
	bool has_major = false;

	if (!merge_try_lock(mvbt, MINOR_LOCK))
		return;
	is_idle = drop_stale_claims(mvbt);
	store_release(&mvbt->store, mvbt->heap, SMALL_RELEASE_PAGES);
	merge_head(mvbt, mvbt->head_pages);
	merge_small(mvbt);
	expire_runs(mvbt);

	meta = mvbt_copy_meta(mvbt);
	if (is_idle && choose_large(mvbt, meta, blocked_pages(mvbt)) != 0 &&
		inserter_must_merge(meta, launch(mvbt)))
		has_major = merge_try_lock(mvbt, MAJOR_LOCK);
	if (has_major)
		meta = merge_claim(mvbt, choose_large);
	merge_unlock(mvbt, MINOR_LOCK);
	if (has_major)
		merge_large(mvbt, meta);
}
