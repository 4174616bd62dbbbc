/*
 * fold.c
 *	  Collecting a fold's changes, and publishing the new trees.
 *
 * The caller holds the fold lock from fold_begin to fold_end.  Only a build
 * needs none, since nobody else can write to its index yet.
 */
#include "postgres.h"

#include "utils/memutils.h"

#include "core/am/am.h"
#include "sbtree/fold/fold.h"
#include "sbtree/fold/walk.h"

/*
 * Start a fold into the largest run, with so much memory for sorting the
 * changes to each tree.  Its own memory context is current until fold_end.
 */
void
fold_begin_within(Fold *fold, const SbIndex *sb, int row_kilobytes,
				  int step_kilobytes)
{
	*fold = (Fold){.sb = sb};
	fold->context = AllocSetContextCreate(CurrentMemoryContext, "sbtree fold",
										  ALLOCSET_DEFAULT_SIZES);
	fold->outer = MemoryContextSwitchTo(fold->context);
	meta_read(sb, &fold->meta);
	fold->settled = fold->meta.settled;
	fold->rows = events_begin(row_kilobytes, NULL, NULL);
	fold->steps = changes_begin(sb, step_kilobytes, series_order);
}

/* The same with the memory that upkeep may use */
void
fold_begin(Fold *fold, const SbIndex *sb)
{
	int third = rebuild_kilobytes() / 3;

	fold_begin_within(fold, sb, third, 2 * third);
}

/* Add a row, or with a sign of -1 remove one that the target run has. */
static void
fold_change(Fold *fold, const Entry *entry, int sign)
{
	rows_add_change(fold->rows, entry, sign);
	changes_add_row(fold->steps, entry, sign);
	if (sign < 0)
	{
		fold->nremoved++;
		return;
	}
	fold->nadded++;
	fold->settled.heap_blocks =
		Max(fold->settled.heap_blocks,
			ItemPointerGetBlockNumberNoCheck(&entry->tid) + 1);
}

static void
take_entry(const Entry *entry, void *argument)
{
	if (!entry->is_removed)
		fold_change(argument, entry, 1);
}

static void
drop_entry(const Entry *entry, void *argument)
{
	fold_change(argument, entry, -1);
}

/*
 * Drop the target's removed rows.  Any fold that adds rows to it must, since
 * those may have the same TIDs.
 */
void
fold_drop_removed(Fold *fold)
{
	visit_removed_rows(fold->sb, fold->settled.runs[fold->target].rows,
					   drop_entry, fold);
}

/*
 * Add the rows of the oldest pages of the pending list, not as far as its tail.
 */
void
fold_take_pending(Fold *fold, uint32 npages)
{
	Assert(holds_fold_lock(fold->sb->index));
	Assert(fold->pending_taken == 0);
	fold->pending_taken = npages;
	fold->pending_head = fold->meta.pending_head;
	for (uint32 i = 0; i < npages; i++)
	{
		pending_close(fold->sb, fold->pending_head);
		blocks_add(&fold->replaced, fold->pending_head);
		fold->pending_head = pending_visit_page(fold->sb, fold->pending_head,
												NULL, take_entry, fold);
	}
}

/*
 * Add the rows of the whole pending list, which gets an empty tail if need be.
 */
void
fold_take_all_pending(Fold *fold)
{
	fold_take_pending(fold, pending_seal(fold->sb));
}

static void
take_runs(Fold *fold, uint32 first)
{
	const Settled *old = &fold->meta.settled;

	for (uint32 i = first; i < old->nruns; i++)
	{
		run_list_pages(fold->sb, &old->runs[i], &fold->replaced);
		rows_visit(fold->sb, old->runs[i].rows, take_entry, fold);
	}
}

/* Make a run the target, and add the rows of all smaller runs, which go. */
void
fold_take_runs_after(Fold *fold, uint32 target)
{
	Assert(holds_fold_lock(fold->sb->index));
	Assert(target < fold->settled.nruns);
	fold->target = target;
	fold->settled.nruns = target + 1;
	take_runs(fold, target + 1);
}

/*
 * Build the trees afresh from the settled rows.  That packs them, and makes all
 * extremes certain.  Call it before anything else is taken.
 */
void
fold_take_settled(Fold *fold)
{
	Assert(fold->replaced.count == 0);
	fold->settled = nothing_settled();
	take_runs(fold, 0);
}

/* Write the target's new trees, and move it up to its place by size. */
void
fold_write(Fold *fold)
{
	SbRun *runs = fold->settled.runs;
	SbRun run = runs[fold->target];
	uint32 at = fold->target;

	Assert(fold->target < fold->settled.nruns);
	run.rows = rows_fold(fold->sb, run.rows, fold->rows, &fold->replaced);
	run.steps = steps_fold(fold->sb, run.steps, fold->steps, &fold->replaced);
	run.nrows += fold->nadded - fold->nremoved;
	run.nremoved += fold->nremoved;
	for (; at > 0 && runs[at - 1].nrows < run.nrows; at--)
		runs[at] = runs[at - 1];
	runs[at] = run;
	fold->settled.classes |= fold->steps->classes;
}

/* Put what fold_write has written in the metapage, and retire the old pages. */
void
fold_commit(Fold *fold)
{
	MetaEdit edit;
	SbMeta *meta = (SbMeta *) store_edit_begin(&fold->sb->store, &edit);

	meta->settled = fold->settled;
	meta->generation++;
	if (fold->pending_taken > 0)
	{
		meta->pending_head = fold->pending_head;
		meta->pending_pages -= fold->pending_taken;
	}
	attempt_keep_pages(fold->sb->index);
	commit_and_retire(fold->sb, &edit, &fold->replaced);
}

/*
 * Write and commit the changes, if there are any.  The fold is counted as
 * unfinished meanwhile, so that VACUUM looks for its pages if it fails.
 */
void
fold_publish(Fold *fold)
{
	Assert(holds_fold_lock(fold->sb->index));
	if (fold->nadded + fold->nremoved == 0 && fold->replaced.count == 0)
		return;
	count_unfinished(fold->sb, 1);
	fold_write(fold);
	fold_commit(fold);
	count_unfinished(fold->sb, -1);
	note_reshaping(fold->settled.nruns < fold->meta.settled.nruns ? "runs merge"
				   : fold->settled.nruns > fold->meta.settled.nruns ? "new run"
																	: "fold",
				   0);
}

/* Free the fold's memory and files, and return to the caller's context. */
void
fold_end(Fold *fold, Relation heap)
{
	Assert(CurrentMemoryContext == fold->context);
	/* This frees nothing, but starts the wait for what we have retired. */
	if (fold->replaced.count > 0)
		store_release(&fold->sb->store, heap, 0);
	events_end(fold->rows);
	events_end(fold->steps->events);
	MemoryContextSwitchTo(fold->outer);
	MemoryContextDelete(fold->context);
}
